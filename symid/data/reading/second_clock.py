"""What other columns say about the time column: finer times, or the fraction of each second."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from symid.data.columns import names as naming
from symid.data.columns.column import Column
from symid.data.columns.options import Options
from symid.data.columns.units import seconds_in

_FRACTION = re.compile(r"(?:(?P<long>milli|micro|nano)(?:tm|s|secs?|seconds?)?|(?P<short>[muμn])s(?:ecs?)?)")
_PARTS_OF_A_SECOND = {"milli": 1e3, "m": 1e3, "micro": 1e6, "u": 1e6, "μ": 1e6, "nano": 1e9, "n": 1e9}
_WHOLE_SECONDS = re.compile(r"secs?|seconds?")


def with_second_clock(columns: Sequence[Column], options: Options) -> Sequence[Column]:
    walls = [it for it in columns if it.kind in ("timestamp", "clock")]
    if options.dt is not None or naming.TIME in options.columns or not (walls or any(map(_parts_of_a_second, columns))):
        return columns
    at = naming.match(columns, (), {}, need_time=True).found.get(naming.TIME)
    if at is None or (clock := columns[at]).fault():
        return columns
    if clock in walls:
        found = (
            _by_elapsed_time(clock, columns) or _with_fraction(clock, columns[at + 1 :]) or _if_coarse(clock, columns)
        )
    else:
        counts_seconds = _WHOLE_SECONDS.fullmatch(naming.folded_name(clock))
        found = _with_fraction(clock, columns[at + 1 :]) if counts_seconds else None
    return [*columns[:at], found or clock, *columns[at + 1 :]]


def _noted(clock: Column, note: str) -> Column:
    return replace(clock, notes=(*clock.notes, note))


def _is_whole(column: Column) -> bool:
    return bool((np.round(column.values) == column.values).all())


def _elapsed_times(clock: Column, columns: Sequence[Column]) -> list[Column]:
    """The columns that might be finer than a clock that rises in whole seconds."""
    if not (len(clock.values) > 1 and (np.diff(clock.values) >= 0).all() and _is_whole(clock)):
        return []
    others = (it for it in columns if it.kind in ("number", "clock") and it is not clock)
    return [it for it in others if naming.is_elapsed(it) and not it.fault()]


def _by_elapsed_time(clock: Column, columns: Sequence[Column]) -> Column | None:
    steps = np.diff(clock.values)
    tick = 60.0 if steps.any() and not (steps % 60).any() else 1.0
    for it in _elapsed_times(clock, columns):
        stated = seconds_in(it.stated_unit)
        for factor in [stated] if stated else (1.0, 1e-3, 1e-6, 60.0, 3600.0):
            finer = clock.values[0] + np.round((it.values - it.values[0]) * factor, 9)
            apart = finer - clock.values
            agrees = (np.diff(finer) >= 0).all() and np.ptp(apart) <= 1.5 * tick + 2e-4 * np.ptp(finer)
            if agrees and apart.any() and np.count_nonzero(np.diff(finer)) >= np.count_nonzero(steps):
                note = f"it is too coarse, so the times are those of '{it.header}', which agrees with it"
                return _noted(replace(clock, values=finer), note)
    return None


def _parts_of_a_second(column: Column) -> float | None:
    """Of a column that is called nothing but `ms` or the like. `Delay ms` is a signal."""
    named = _FRACTION.fullmatch(column.header.casefold())
    return _PARTS_OF_A_SECOND[named["long"] or named["short"]] if named else None


def _with_fraction(clock: Column, following: Sequence[Column]) -> Column | None:
    beside = next((it for it in following if it.kind != "date"), None)
    if beside is None or not (parts := _parts_of_a_second(beside)) or beside.fault():
        return None
    if not (_is_whole(clock) and _is_whole(beside) and 0 <= beside.values.min() < beside.values.max() < parts):
        return None
    finer = replace(clock, values=clock.values + beside.values / parts)
    return _noted(finer, f"'{beside.header}' is added to it, as the fraction of each second")


def _if_coarse(clock: Column, columns: Sequence[Column]) -> Column | None:
    timed, steps = _elapsed_times(clock, columns), np.diff(clock.values)
    if not timed or 2 * np.count_nonzero(steps) > len(steps):
        return None
    hint = f"if '{timed[0].header}' is finer, name it with --column t=HEADER"
    return _noted(clock, f"most rows share their time with another; {hint}")
