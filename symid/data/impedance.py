"""The headers that potentiostats and analysers give a frequency response, such as `-Im(Z)/Ohm` and `Z''`."""

import copy
import re
from dataclasses import replace

from symid.data.columns.units import normalised
from symid.data.record import Data
from symid.errors import listed

_OF = r"(?:z[a-z0-9]{0,3}|h|g)"
_FORMS = {
    "f": r"f|freq\.?|frequency|frequenz",
    "im": rf"im(?:ag)?\.? ?\(?{_OF}\)?|z[ _]?im(?:ag)?|z ?(?:''|\")|im|imag(?:inary)?(?: part)?",
    "re": rf"re(?:al)?\.? ?\(?{_OF}\)?|z[ _]?re(?:al)?|z ?'|re|real(?: part)?",
    "magnitude": rf"\|{_OF}\||z ?mod|mod\(?z\)?|zmag|z|magnitude",
    "phase": rf"(?:phase|arg)(?: ?\({_OF}\)| of z| angle)?|z ?ph[sz]|zphase",
}
_HEADERS = {
    name: re.compile(rf"(-)? ?(?:{form})(?: ?[/(\[,] ?(.*?)[)\]]?| (ohm|hz|deg|ω))?") for name, form in _FORMS.items()
}
_TYPED = str.maketrans("\u2212\u2013\u2032\u2019\u201d", "--''\"")
_RIVALS = {
    "f": ("frequency", "w", "omega"),
    "re": ("real",),
    "im": ("imag",),
    "magnitude": ("db",),
    "phase": ("phase_rad",),
}
_PREFIXES = {"kHz": 1e3, "KHz": 1e3, "MHz": 1e6, "GHz": 1e9, "mHz": 1e-3}


def with_impedance_names(data: Data) -> tuple[Data, list[str]]:
    """With notes. A header with a minus sign is negated, also when `--column` names it without a factor of its own."""
    assigned, factors, told = dict(data._assigned), dict(data._factors), []
    columns = list(data._columns)
    for name, pattern in _HEADERS.items():
        found = {
            at: match
            for at, it in enumerate(data._columns)
            if (match := pattern.fullmatch(normalised(it.header).translate(_TYPED).casefold()))
        }
        given = next((it for it in (name, *_RIVALS[name]) if it in assigned), None)
        free = [at for at in found if at not in assigned.values()]
        if not given and len(free) != 1:
            continue
        key, at = (given, assigned[given]) if given else (name, free[0])
        if at not in found or key in factors:
            continue
        column, unit = data._columns[at], found[at][2] or data._columns[at].unit.casefold()
        # A header that says radians or decibels is left for the reader of responses to query.
        if not given and re.search("rad|db", unit):
            continue
        factor = next(
            (it for word, it in _PREFIXES.items() if name == "f" and word in f"{column.header} {column.unit}"), 1.0
        )
        sign = -1 if found[at][1] else 1
        if factor != 1:
            columns[at] = replace(column, values=factor * column.values, unit="Hz")
        if factor * sign != 1:
            assigned[key], factors[key] = at, sign
            told.append(f"'{key}' is {factor * sign:g} times column '{column.header}'")
        elif not given and found[at][0].partition(" ")[0] not in (name, *_RIVALS[name]):
            assigned[key] = at
    named = copy.copy(data)
    named._assigned, named._factors, named._columns = assigned, factors, tuple(columns)
    return named, [f"{data.label}: {listed(told)}"] * bool(told)
