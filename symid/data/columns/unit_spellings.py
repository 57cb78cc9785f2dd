"""Units as engineers write them, in the words of Pint. Left alone, Pint reads `Min` as mega-inches."""

import re
from functools import lru_cache
from typing import Literal

Datum = Literal["gauge", "absolute", ""]

# Amounts of gas are no volumes, and these three families refer to different temperatures.
DEFINITIONS = (
    "normal_liter = [normal_volume]",
    "normal_cubic_meter = 1000 * normal_liter",
    "standard_liter_of_gas = [standard_volume]",
    "standard_cubic_foot = [standard_imperial_volume]",
    "water_column = 1000 * kilogram / meter ** 3 * standard_gravity",
    "parts_per_billion = 1e-9",
    "metric_horse_power = 75 * force_kilogram * meter / second",
)

_PRESSURE = r"m?bar|psi|[khm]?pa|kgf?/cm2"
_WITH_DATUM = re.compile(
    rf"(?i)({_PRESSURE})[ _,-]?[(\[]?(?:(?P<gauge>g|gauge|gage|rel|ü)|(?P<absolute>a|abs|absolute)|d|diff)\.?[)\]]?"
)
# Replaced in this order, before the text is cut into words.
_PHRASES = tuple(
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        ("[\u2212\u2013]", "-"),
        (r"(?i)[ _]per[ _]", "/"),
        (r"(?i)^per[ _]|^/", "1/"),
        (r"(?i)(°|\u030a|\bdeg(ree)?s?\.?|\bgrad|\bo)[ _]?(c|celsius)\b", "degC"),
        (r"(?i)(°|\u030a|\bdeg(ree)?s?\.?|\bo)[ _]?(f|fahrenheit)\b", "degF"),
        (r"(?i)(°|\bdeg(ree)?s?\.?)[ _]?(k|kelvin)\b", "K"),
        (r"(?i)(°|\bdeg(ree)?s?\.?) ?r\b", "degR"),
        (r"°|^o(?=/|$)", "deg"),
        (r"(?i)% ?(rh|r\.h\.|rf)$|%", "percent"),
        ("‰", "permille"),
        (r"/mn$", "/min"),
        (r"(?i)^(r|u|tr|t?ours?|giri|omw)(?=/(min|s|sec)\.?$)", "rev"),
        (r"(?i)^l/m$", "l/min"),
        (r"(?i)^t(?=/(h|hr|d|day)$)", "tonne"),
        (r"(?i)\bsq\.? ?(ft|in|m)\b", r"\g<1>2"),
        (r"(?i)\bcu\.? ?(ft|in|m)\b", r"\g<1>3"),
        (r"(?i)^kg[-.·]cm$", "kgf cm"),
        (r"(?i)^kg/cm\^?2$", "kgf/cm2"),
        (r"\b[Nn]m\^?3\b(?=/)|^Nm\^?3$", "normal_cubic_meter"),
        (r"(?i)\b(mm|cm|m|in|ft)\.? ?(h2o|w\.?c\b\.?|w\.?g\b\.?|ws\b)", r"\1 water_column"),
        (r"(?i)\b(mm|cm|in)\.? hg\b", r"\1Hg"),
        (r"(?i)^([mk]?[va])[ _]?\(?(dc|ac|rms|eff)\)?$", r"\1"),
        (r"^(?:[μu]e|με)$", "microstrain"),
        # In a name, as in flow_l_min, the underscore stands for a stroke.
        (r"(?i)^([mk]?g|m?l|m3|[mck]?m|ft|rad|deg|rev)_(?=(s|sec|min|h|hr)2?$)", r"\1/"),
    )
)

# Each word has its readings in order of likelihood. The unit that it is compared with settles which is meant.
_EXACT = {
    "C": "degC|coulomb",
    "F": "degF|farad",
    "S": "siemens|second",
    "H": "henry|hour",
    "D": "day",
    "g": "gram|standard_gravity",
    "G": "gauss|standard_gravity",
    "mg": "milligram|millistandard_gravity",
    "mS": "millisiemens|millisecond",
    "uS": "microsiemens|microsecond",
    "μS": "microsiemens|microsecond",
    "Ms": "millisecond",
    "MS": "millisecond",
    "Mm": "millimeter",
    "MM": "millimeter",
    "nm": "nanometer|N m",
    "NM": "N m",
    "NMM": "N mm",
    "Mhz": "megahertz",
    "MHZ": "megahertz",
    "KA": "kiloampere",
    "mK": "millikelvin|m K",
    "kn": "kilonewton|knot",
    "a": "year|ampere",
    "v": "volt",
    "w": "watt",
    "mv": "millivolt",
    "ma": "milliampere",
    "mw": "milliwatt",
    "Mpa": "megapascal",
    "MPA": "megapascal",
    "mpa": "megapascal",
    "PS": "metric_horse_power",
    "Nl": "normal_liter",
    "NL": "normal_liter",
}
_CASELESS = {
    "s|secs?|seconds?|sek|sekunden?": "second",
    "msecs?|msek|millis|millisecs?": "millisecond",
    "[uμ]secs?|micros|microsecs?": "microsecond",
    "nsecs?": "nanosecond",
    "mins?|minut(es?|en)": "minute",
    "h|hrs?|hours?|stunden?": "hour",
    "d|days?|tage": "day",
    "wks?|weeks?": "week",
    "y|yrs?|years?": "year",
    "revs?|revolutions?": "revolution",
    "rpm|upm": "revolution/minute",
    "krpm": "kilorevolution/minute",
    "rps": "revolution/second",
    "rads?|radians?": "radian",
    "degs?|degrees?": "degree",
    "dps": "degree/second",
    "degc|celsius|centigrade": "degC",
    "degf|fahrenheit": "degF",
    "in|inch|inches": "inch",
    "ft|feet|foot": "foot",
    "yds?": "yard",
    "mils?|thou": "thou",
    "microns?": "micrometer",
    "km": "kilometer",
    "cm": "centimeter",
    "kph|kmh|kmph": "kilometer/hour",
    "mph": "mile/hour",
    "fpm": "foot/minute",
    "ips": "inch/second",
    "kgs?": "kilogram",
    "lbs?": "pound|force_pound",
    "lbm": "pound",
    "lbf": "force_pound",
    "oz": "ounce|force_ounce",
    "kgf": "force_kilogram",
    "kn": "kilonewton",
    "knm": "kN m",
    "ftlb[fs]?|lb[fs]?ft": "foot force_pound",
    "inlb[fs]?|lb[fs]?in": "inch force_pound",
    "ozin|inoz": "inch force_ounce",
    "tonnes?": "metric_ton",
    "tph": "metric_ton/hour",
    "pa": "pascal",
    "kpa": "kilopascal",
    "hpa": "hectopascal",
    "bars?": "bar",
    "mbar": "millibar",
    "psi": "psi",
    "ksi": "kilopsi",
    "torr": "torr",
    "mtorr": "millitorr",
    "mmhg": "mmHg",
    "inhg": "inHg",
    "lt?rs?|lit(er|re)s?": "liter",
    "cc": "milliliter",
    "gals?|gallons?": "gallon",
    "lpm": "liter/minute",
    "lph": "liter/hour",
    "lps": "liter/second",
    "(us)?gpm": "gallon/minute",
    "igpm": "imperial_gallon/minute",
    "gph": "gallon/hour",
    "gpd": "gallon/day",
    "mgd": "megagallon/day",
    "bbl": "oil_barrel",
    "bpd": "oil_barrel/day",
    "cfm": "foot^3/minute",
    "cfs": "foot^3/second",
    "cmh": "meter^3/hour",
    "sccm": "millistandard_liter_of_gas/minute",
    "slp?m": "standard_liter_of_gas/minute",
    "scfm": "standard_cubic_foot/minute",
    "scfh": "standard_cubic_foot/hour",
    "nlpm": "normal_liter/minute",
    "normal_cubic_meter": "normal_cubic_meter",
    "water_column": "water_column",
    "volts?": "volt",
    "kv": "kilovolt",
    "amps?|amperes?": "ampere",
    "mamps?": "milliampere",
    "ahr?": "ampere hour",
    "mahr?": "milliampere hour",
    "ohms?": "ohm",
    "k(ohms?|ω)": "kiloohm",
    "kw": "kilowatt",
    "kwhr?": "kilowatt hour",
    "kva": "kilovolt ampere",
    "kj": "kilojoule",
    "b?hp": "horsepower",
    "btu": "Btu",
    "hz": "hertz",
    "khz": "kilohertz",
    "cp": "centipoise",
    "cst": "centistokes",
    "pct|percent": "percent",
    "permille": "permille",
    "ppm": "ppm",
    "ppb": "parts_per_billion",
    "(micro|[uμ])strain": "ppm",
}
_ANY_CASE = re.compile("|".join(f"(?P<_{number}>{it})" for number, it in enumerate(_CASELESS)), re.IGNORECASE)
_READINGS = list(_CASELESS.values())
# Products that are written as one word, such as mNm, Pas and kgK.
_PRODUCT = re.compile(r"([μumckKM]?N|da?N|kgf?)([mc]?m)(s?)|([mk]?N|[mk]?Pa|m?[VAW])(s)()|(k?g|k?mol)(K)()")
# The case of the prefix matters, and that of the name does not.
_PREFIXED = re.compile(r"([mM])((?i:ohms?|volts?|watts?))")


def without_datum(text: str) -> tuple[str, Datum]:
    """Return a unit such as `barg` or `kPa (abs)` as the plain unit, and what its zero is."""
    if not (match := _WITH_DATUM.fullmatch(text)) or text.casefold() == "pad":
        return text, ""
    return match[1], "gauge" if match["gauge"] else "absolute" if match["absolute"] else ""


@lru_cache(maxsize=1024)
def respelt(text: str) -> str:
    """Return a unit as words with powers such as `^-1`, joined by spaces, `*` and `/`."""
    text = without_datum(text)[0]
    for pattern, replacement in _PHRASES:
        text = pattern.sub(replacement, text)
    text = re.sub(r"(?<=[^\W\d])(?:\^|\*\*)?\(?(-?\d)(?!\d)(?:(?<=\(\d)\)|(?<=\(-\d)\))?", r"^\1 ", text)
    text = re.sub(r"[·⋅•\u00d7]|(?<=[^\W\d])[-.](?!\d)|(?<= )[-.](?=[^\W\d])", " ", text)
    return " ".join(re.sub(r" *([/*)]) *", r"\1", text).split())


def readings(word: str) -> list[str]:
    """Return what a word may mean, the likeliest first, or nothing if it is left to Pint."""
    if word in _EXACT:
        return _EXACT[word].split("|")
    if product := _PRODUCT.fullmatch(word):
        first, *others = filter(None, product.groups())
        return [" ".join([first.replace("K", "k"), *others])]
    if prefixed := _PREFIXED.fullmatch(word):
        return [] if word.isupper() else [{"m": "milli", "M": "mega"}[prefixed[1]] + prefixed[2].lower()]
    match = _ANY_CASE.fullmatch(word)
    return _READINGS[int(str(match.lastgroup)[1:])].split("|") if match else []
