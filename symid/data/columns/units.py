"""Telling a unit from a name."""

import re
import unicodedata
from functools import lru_cache

_TIME = re.compile(
    r"[mμunk]?(s|sec|secs|sek)|(milli|micro|nano)?seconds?|sekunden|mins?|minutes?|h|hrs?|hours?|d|days?|weeks?|months?"
    r"|a|y|yrs?|years?|utc|gmt|local|h*:?m+:s+(\.[sf0]+)?|h+:m+",
    re.IGNORECASE,
)
_SIMPLE = re.compile(
    r"([pnμumcdhkMG]?(m|g|l|L|V|A|W|Wh|Ah|VA|J|N|Nm|Pa|Hz|F|H|K|S|Ω|mol|M|bar|rad|[Oo]hms?)|[mμ]T|C"
    r"|(?i:[mk]?(v|hz|pa)|ma|kw|kg|[°o][cf]|°|deg(ree)?s?[cfk]?|celsius|kelvin|fahrenheit|volts?|amps?|amperes?|watts?"
    r"|met(er|re)s?|rpm|psi[ag]?|atm|torr|mmhg|ppm|ppb|db|lux|lx|ft|in|lbf?|gal|gpm|mph|bits?|counts?|percent|pct|%rh"
    r"|a\.?u\.?|p\.?u\.?|ts|rn))\^?-?\d?|[%‰#1-]"
)
_BRACKETED = re.compile(r"(.*?)\s*[(\[{<](.*)[)\]}>]")
_SUBSCRIPTS = ("in", "min", "ts", "rn", "count", "bar")
_JOINT = re.compile(r" ?/ ?|, ?| in |_| ")
# The records of a fleet have the same headers.
_remembered = lru_cache(maxsize=1024)


@_remembered
def normalised(text: str) -> str:
    """Text without the differences that cannot be seen."""
    visible = (letter for letter in unicodedata.normalize("NFKC", text) if unicodedata.category(letter) != "Cf")
    return " ".join("".join(visible).split())


def unbracketed(text: str) -> str:
    return text[1:-1].strip() if text.startswith(tuple("([{<")) and text.endswith(tuple(")]}>")) else text


def is_time_unit(text: str) -> bool:
    return text != "A" and bool(_TIME.fullmatch(text))


@_remembered
def is_unit(text: str) -> bool:
    text = re.sub(r"(?i)(deg|°) ", r"\1", normalised(text[:40]))
    factors = re.split(r"[/*· ]", text)
    return all(_SIMPLE.fullmatch(factor) or is_time_unit(re.sub(r"\^?-?\d$", "", factor)) for factor in factors)


@_remembered
def split_unit(header: str) -> tuple[str, str]:
    """`Time (s)`, `Time [s]`, `Time/s`, `Time, s` and `time_s` as a name and a unit."""
    header = normalised(header[:200])
    if (match := _BRACKETED.fullmatch(header)) and match[1] and not match[2].isdigit():
        return match[1], match[2].strip()
    for joint in _JOINT.finditer(header, 1):
        name, unit = header[: joint.start()], header[joint.end() :]
        # T_h, Q_in and y_min have subscripts, not units.
        is_time = name == "t" or name.casefold().endswith("time")
        subscript = joint[0] in "_ " and not is_time and (len(unit) == 1 or unit.casefold() in _SUBSCRIPTS)
        if is_unit(unit) and not subscript and not unit[0].isdigit():
            return name, unit
    return header, ""
