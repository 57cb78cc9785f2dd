"""Comparing a file's unit with a model's, through Pint. It is loaded only when the two are spelt differently."""

import re
from functools import cache
from typing import Any, NamedTuple

from symid.data.columns.units import normalised

# Pint would work out any power of numbers that it is given.
_HARMLESS = re.compile(r"(1/)?\(?[^\W\d]+((\^|\*\*)?-?\d)?\)?([/* .]\(?[^\W\d]+((\^|\*\*)?-?\d)?\)?){0,4}")
_SPELLINGS = (
    (r"(?i)(°|º|deg(ree)?s? ?|\bo)c\b", "degC"),
    (r"(?i)(°|º|deg(ree)?s? ?|\bo)f\b", "degF"),
    (r"(?i)°k|degk", "K"),
    ("°", "degree"),
    ("%", "percent"),
    ("·", "*"),
    (r"(?i)ohms?\b", "ohm"),
    (r"\bNm\b", "N*m"),
    (r"(?i)\bsek(unden)?\b", "s"),
    (r"(?<=[a-zA-Z])(\d)\b", r"^\1"),
)


class Conversion(NamedTuple):
    """A value in the other unit is `factor*value + offset`."""

    factor: float
    offset: float


class IncomparableError(Exception):
    """Both units are known, and they measure different things."""


class UnknownUnitError(Exception):
    """The two units are spelt differently, and at least one cannot be read."""


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _parsed(text: str, beside: str) -> Any:
    # Beside a temperature these are no coulombs or farads.
    if text in ("C", "F") and re.search(r"(?i)deg|°|º|^k$|^[cf]$|celsius|kelvin|fahrenheit", beside):
        text = f"deg{text}"
    for pattern, spelling in _SPELLINGS:
        text = re.sub(pattern, spelling, text)
    # Only a word may lose its capitals, since mV is not MV.
    for spelling in (text, *[text.lower()] * (len(text) > 2)) if len(text) < 40 and _HARMLESS.fullmatch(text) else ():
        try:
            return _registry().parse_units(spelling)
        except Exception:  # Pint's parser fails in many ways.
            continue
    return None


@cache
def conversion(source: str, target: str) -> Conversion | None:
    """Return what turns values in one unit into the other, or None if the two are the same or either is blank."""
    source, target = normalised(source), normalised(target)
    if not (source and target) or source == target:
        return None
    given, wanted = _parsed(source, target), _parsed(target, source)
    if given is None or wanted is None:
        if source.casefold() == target.casefold():
            return None
        raise UnknownUnitError(f"symid does not know the unit {source if given is None else target}")
    quantity = _registry().Quantity
    # To Pint a radian is 1, so that a hertz would be a radian per second.
    has_angle = ["radian" in str(quantity(1.0, it).to_root_units().units) for it in (given, wanted)]
    if given.dimensionality != wanted.dimensionality or has_angle[0] != has_angle[1]:
        raise IncomparableError
    zero, one, two = (float(quantity(it, given).to(wanted).magnitude) for it in (0.0, 1.0, 2.0))
    if abs(two - 2 * one + zero) > 1e-9 * abs(two):
        raise IncomparableError
    found = Conversion(float(f"{one - zero:.13g}"), float(f"{zero:.13g}"))
    return None if found == (1, 0) else found
