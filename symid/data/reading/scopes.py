"""Which variables of a MATLAB, HDF5 or NumPy file speak of which.

A variable has a path such as `run.y`, and an attribute one such as `run@dt`. Either speaks of the arrays in its own
structure or group, and of those further inside. `controller.Ts` is not the sample time of `y`.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from symid.data.columns import names as naming
from symid.data.columns.column import Column
from symid.data.columns.units import split_unit
from symid.data.reading.timebase import Setting, made_time, setting_in

# A structure of such a name describes the data beside it.
_DESCRIPTION = re.compile(r"(?i)meta(_?data)?|info|header|hdr|attrs|attributes|properties|acq(uisition)?|daq")
# A rate that is stored in single precision, or typed with four digits, agrees with its interval this well.
_AGREEMENT = 1e-3
_MOST_LISTED = 3


def owner(path: str) -> str:
    """Return the structure or group that holds a variable, or what an attribute is attached to."""
    return path.rpartition("@" if "@" in path else ".")[0]


def by_nearness(paths: Iterable[str]) -> Callable[[str], list[list[str]]]:
    """Return a function that gives those of the variables that speak of an array, in ranks from the nearest."""
    inside: dict[str, list[str]] = defaultdict(list)
    describing: dict[str, list[str]] = defaultdict(list)
    for path in paths:
        inside[scope := owner(path)].append(path)
        if _DESCRIPTION.fullmatch(scope.rpartition(".")[2]):
            describing[owner(scope)].append(path)

    def ranks(array: str) -> list[list[str]]:
        parts = array.split(".")
        scopes = (".".join(parts[:depth]) for depth in range(len(parts), -1, -1))
        return [found[scope] for scope in scopes for found in (inside, describing) if scope in found]

    return ranks


def settings_among(arrays: Mapping[str, np.ndarray], units: Mapping[str, str]) -> dict[str, Setting]:
    """Return the sample times, rates and starts among the single values, by their paths."""
    found = {}
    for path, value in arrays.items():
        name = re.split("[.@]", path)[-1]
        if value.ndim or value.dtype.kind not in "iufU":
            continue
        name, unit = split_unit(re.sub(r"_(m?s)$", r" (\1)", name))
        setting = setting_in(f"{name} = {value} {unit or units.get(path, '')}")
        # MATLAB gives a continuous system a sample time of 0, and an unknown one -1.
        if setting and np.isfinite(setting.value) and (setting.kind == "start" or setting.value > 0):
            found[path] = setting._replace(text=f"{path.lstrip('@')} = {value} {units.get(path, '')}".strip())
    # x0 is an initial state, unless the increment is also that of an axis x.
    names = {path: re.split("[.@]", path)[-1].casefold() for path in found}
    has_axis = any("x" in names[path] for path, setting in found.items() if setting.kind == "interval")
    return {path: setting for path, setting in found.items() if has_axis or names[path] != "x0"}


def clocks_of(columns: Sequence[Column], paths: Sequence[str], settings: Mapping[str, Setting]) -> list[Column | None]:
    """Return each column's clock: the nearest vector of times, or else one made from the nearest sample time.

    A vector of times is its own clock.
    """
    vectors = _time_vectors(columns, paths)
    ranks = by_nearness([*vectors, *(path for path, setting in settings.items() if setting.kind == "interval")])
    starts = {owner(path): setting.value for path, setting in settings.items() if setting.kind == "start"}
    # Each of many channels may state the same sample time.
    made: dict[tuple[float, ...], Column] = {}

    def clock(array: str) -> Column | None:
        if not (closest := next(iter(ranks(array)), None)):
            return None
        if closest[0] in vectors:
            return vectors[closest[0]]
        intervals, start = [settings[path] for path in closest], starts.get(owner(closest[0]), 0.0)
        if (key := (start, *(it.value for it in intervals))) not in made:
            made[key] = _made(intervals, start, len(columns[0].values))
        return made[key]

    clocks = [clock(path) for path in paths]
    by_owner: dict[str, set[Column]] = {}
    for path, own in zip(paths, clocks, strict=True):
        by_owner.setdefault(owner(path), set()).update(filter(None, [own]))
    # Often only one array of a group carries the attribute.
    shared = {scope: next(iter(own)) for scope, own in by_owner.items() if len(own) == 1}
    return [own or shared.get(owner(path)) for path, own in zip(paths, clocks, strict=True)]


def _time_vectors(columns: Sequence[Column], paths: Sequence[str]) -> dict[str, Column]:
    """Return the column of times in each structure that has one, by its path."""
    members: dict[str, list[int]] = {}
    for at, path in enumerate(paths):
        members.setdefault(owner(path), []).append(at)
    found = {}
    for own in members.values():
        bare = [replace(columns[at], header=columns[at].header.rpartition(".")[2], other_headers=()) for at in own]
        # A first vector `T` that rises is more likely a time than a temperature.
        takes_capital = bare[0].header == "T" and bool((np.diff(bare[0].values) > 0).all())
        matches = naming.match(bare, (), {}, need_time=takes_capital)
        for at in [matches.found[naming.TIME]] if matches.found else matches.rivals.get(naming.TIME, [])[:1]:
            if not np.isnan(bare[at].values).all():
                found[paths[own[at]]] = columns[own[at]]
    return found


def _made(intervals: Sequence[Setting], start: float, count: int) -> Column:
    interval, *others = intervals
    clock = made_time(interval, start, np.arange(count))
    if rival := next((it for it in others if abs(it.value / interval.value - 1) > _AGREEMENT), None):
        return replace(clock, problem=(0, f"'{interval.text}' and '{rival.text}' disagree; give the right one as --dt"))
    return clock


def about_others(settings: Mapping[str, Setting]) -> list[str]:
    """Return a note on the sample times in a file, for a table that none of them speaks of."""
    others = [f"'{setting.text}'" for setting in settings.values() if setting.kind == "interval"]
    listing = ", ".join(others[:_MOST_LISTED])
    return [f"no sample time is taken from another structure or group ({listing}); --dt gives one"] if others else []
