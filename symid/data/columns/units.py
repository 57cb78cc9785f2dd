"""Telling a unit from a name."""

import re
import unicodedata
from functools import lru_cache

from symid.data.columns.unit_spellings import readings, respelt

_TIME = re.compile(
    r"[mμunk]?(s|sec|secs|sek)|(milli|micro|nano)?seconds?|sekunden|mins?|minutes?|h|hrs?|hours?|d|days?|weeks?|months?"
    r"|a|y|yrs?|years?|utc|gmt|local|h*:?m+:s+(\.[sf0]+)?|h+:m+",
    re.IGNORECASE,
)
_SIMPLE = re.compile(
    r"([pnμumcdhkMG]?(m|g|l|L|V|A|W|Wh|Ah|VA|J|N|Nm|Pa|Hz|F|H|K|S|Ω|mol|M|bar|rad|[Oo]hms?)|[mμ]T|C|G"
    r"|(?i:[mk]?(v|hz|pa)|ma|kw|kg|[°o][cf]|°|deg(ree)?s?[cfk]?|celsius|kelvin|fahrenheit|volts?|amps?|amperes?|watts?"
    r"|met(er|re)s?|rpm|psi[ag]?|atm|torr|mmhg|ppm|ppb|db|lux|lx|ft|in|lbf?|gal|gpm|mph|bits?|counts?|percent|pct|%rh"
    r"|a\.?u\.?|p\.?u\.?|ts|rn))\^?-?\d?|[%‰#1-]"
)
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12, "second": 1.0, "millisecond": 1e-3}
_SECONDS |= {"microsecond": 1e-6, "nanosecond": 1e-9, "minute": 60.0, "hour": 3600.0, "day": 86400.0, "week": 604800.0}
_SINCE = re.compile(r"(?i)(\w+) +(?:since|after|from) +(.+)")
_BRACKETED = re.compile(r"(.*?)\s*[(\[{<](.*)[)\]}>]")
_SUBSCRIPTS = ("in", "min", "ts", "rn", "count", "bar", "rev", "foot", "hp", "cp", "cc", "as", "vs", "ws")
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


def seconds_in(unit: str) -> float | None:
    """Return the length of a unit of time, or None if it is none or has no fixed length."""
    word = normalised(unit).removesuffix(".")
    known = (
        _SECONDS.get(it.casefold().removesuffix("s") if len(it) > 2 else it.casefold())
        for it in (word, *readings(word))
    )
    return next(filter(None, known), None)


def is_time_unit(text: str) -> bool:
    return text != "A" and bool(_TIME.fullmatch(text) or seconds_in(text))


def since(text: str) -> tuple[str, str] | None:
    """Return the unit and the moment in a text such as `hours since 2024-03-01`."""
    match = _SINCE.fullmatch(text.strip())
    return (match[1], match[2]) if match and is_time_unit(match[1]) else None


@_remembered
def is_unit(text: str) -> bool:
    text = normalised(text[:60])
    if since(text):
        return True
    # This is between two phases of a supply.
    if re.fullmatch(r"[A-Z]-[A-Z]", text := text[:40]):
        return False
    as_written = re.split(r"[/*· ]", re.sub(r"(?i)(deg|°) ", r"\1", text))
    respelt_factors = re.split(r"[/* ]", re.sub(r"[()]", "", respelt(text)))
    return all(map(_is_factor, as_written)) or (
        _has_balanced_brackets(text) and all(_is_factor(it) or _is_unit_word(it) for it in respelt_factors)
    )


def _is_factor(text: str) -> bool:
    return bool(_SIMPLE.fullmatch(text)) or is_time_unit(re.sub(r"\^?-?\d$", "", text))


def _is_unit_word(text: str) -> bool:
    # A single letter is too often a name.
    word = text.partition("^")[0]
    return len(word) > 1 and bool(readings(word))


def _has_balanced_brackets(text: str) -> bool:
    return text.count("(") == text.count(")")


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
