"""Comparing a file's unit with a model's, through Pint. It is loaded only when the two are spelt differently."""

import re
from contextlib import suppress
from functools import cache
from itertools import islice, product
from typing import Any, NamedTuple

from symid.data.columns.unit_spellings import DEFINITIONS, readings, respelt, without_datum
from symid.data.columns.units import normalised

# Pint would work out any power of numbers that it is given.
_HARMLESS = re.compile(r"(1/)?(\(*[^\W\d]++(\^-?\d)?(\)(\^-?\d)?)*[/* ]*){1,6}")
_FACTOR = re.compile(r"([^\W\d]+)(\^-?\d)?")
_LONGEST, _MOST_READINGS = 60, 16
# To Pint any short word may be a prefix and a symbol: `cfm` is a centifermi, and `Yd` a yottaday.
_LONGEST_SYMBOL = 5
_USUAL_PREFIX = re.compile(r"|femto|pico|nano|micro|milli|centi|deci|deca|hecto|kilo|mega|giga|tera|kibi|mebi|gibi")
_TAKES_PREFIXES = re.compile(
    r"meter|gram|second|ampere(_hour)?|kelvin|mole|molar|liter|volt(_ampere)?|watt(_hour)?|joule|newton|pascal|hertz"
    r"|farad|henry|ohm|siemens|tesla|gauss|weber|coulomb|bar|torr|radian|degree|electron_volt|calorie|poise|stokes|lux"
    r"|lumen|candela|becquerel|curie|gray|sievert|dalton|katal|enzyme_unit|byte|bit|(force_)?pound|metric_ton"
)
# A ton is 907, 1000 or 1016 kg, and capitals hide whether M is milli or mega.
_AMBIGUOUS = re.compile(r"(?i:tons?)|M(OHM|VOLT|WATT)S?|M[ALl]")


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

    registry = pint.UnitRegistry()
    for definition in DEFINITIONS:
        registry.define(definition)
    return registry


def _pints_readings(word: str) -> list[str]:
    # Only a word may lose its capitals, since mV is not MV.
    if word == "dimensionless":
        return [word]
    for spelling in () if _AMBIGUOUS.fullmatch(word) else (word, word.lower()) if len(word) > 2 else (word,):
        for prefix, unit, _ in _registry().parse_unit_name(spelling)[:1]:
            is_usual = _USUAL_PREFIX.fullmatch(prefix) and _TAKES_PREFIXES.fullmatch(unit)
            if not prefix or is_usual or len(word) > _LONGEST_SYMBOL:
                return [spelling]
    return []


def _meanings(text: str) -> list[Any]:
    """Return the units of Pint that a text may mean, the likeliest first."""
    text = "dimensionless" if text == "1" else respelt(text[: _LONGEST + 1])
    if len(text) > _LONGEST or not _HARMLESS.fullmatch(text):
        return []
    # Engineers write J/kg K for J/(kg K).
    text = re.sub(r"/([^/*()]+ [^/*()]+)(?=$|[/*)])", r"/(\1)", text)
    # The power belongs to the last part of a word such as kgm2.
    choices = [
        [f"({it}){power}" if "/" in it else f"({it}{power})" for it in readings(word) or _pints_readings(word)]
        for word, power in _FACTOR.findall(text)
    ]
    template, found = _FACTOR.sub("{}", text), []
    for choice in islice(product(*choices), _MOST_READINGS):
        with suppress(Exception):  # Pint's parser fails in many ways.
            unit = _registry().parse_units(re.sub(r"(?<=[\w)]) (?=[\w(])|(?<=\))(?=\()", "*", template.format(*choice)))
            # Some, such as dB/m, are parsed and then cannot be used.
            _registry().get_dimensionality(unit)
            found.append(unit)
    return found


def _is_angular(unit: Any) -> bool:
    return "radian" in str(_registry().Quantity(1.0, unit).to_root_units().units)


def _with_turns(unit: Any, other: Any) -> Any:
    """Return a frequency as a speed of rotation, where that is the only thing it can mean. A hertz is no rad/s."""
    is_counted = str(unit) == "1 / minute" or ("turn" in str(other) and str(unit) in ("hertz", "1 / second"))
    return unit * _registry().turn if is_counted and _is_angular(other) else unit


def _comparable(source: str, target: str) -> tuple[Any, Any]:
    """Return the likeliest meanings of two units that measure the same thing."""
    given, wanted = _meanings(source), _meanings(target)
    if not (given and wanted):
        raise UnknownUnitError(f"symid does not know the unit {target if given else source}")
    for one, other in [*((it, wanted[0]) for it in given), *((given[0], it) for it in wanted[1:])]:
        pair = _with_turns(one, other), _with_turns(other, one)
        # To Pint a radian is 1, so that a hertz would be a radian per second.
        if one.dimensionality == other.dimensionality and _is_angular(pair[0]) == _is_angular(pair[1]):
            return pair
    raise IncomparableError


@cache
def conversion(source: str, target: str) -> Conversion | None:
    """Return what turns values in one unit into the other, or None if the two are the same or either is blank.

    Gauge and absolute pressures are a standard atmosphere apart.
    """
    source, target = normalised(source), normalised(target)
    if not (source and target) or source == target:
        return None
    try:
        given, wanted = _comparable(source, target)
    except UnknownUnitError:
        if source.casefold() == target.casefold():
            return None
        raise
    quantity = _registry().Quantity
    try:
        zero, one, two = (float(quantity(it, given).to(wanted).magnitude) for it in (0.0, 1.0, 2.0))
    except (TypeError, ValueError):  # Such as a level of temperature and a difference.
        raise IncomparableError from None
    if not abs(two - 2 * one + zero) <= 1e-9 * abs(two):
        raise IncomparableError
    factor, datums = one - zero, (without_datum(source)[1], without_datum(target)[1])
    if set(datums) == {"gauge", "absolute"}:
        zero = float(quantity(1.0 if datums[0] == "gauge" else -1.0, "atm").to(wanted).magnitude)
    found = Conversion(float(f"{factor:.13g}"), float(f"{zero:.13g}"))
    return None if found == (1, 0) else found


def is_zero_unsettled(source: str, target: str) -> bool:
    """Return whether one unit is a gauge pressure, and the other does not say where its zero is."""
    return bool(source and target) and {without_datum(normalised(it))[1] for it in (source, target)} == {"gauge", ""}
