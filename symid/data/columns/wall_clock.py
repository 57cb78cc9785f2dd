"""A column that is named like a time, checked against the timestamps beside it.

Such a column may count rows, or millionths of a day under the name `ms`; it may wrap around, or stand still in a pause.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from symid.arrays import Array
from symid.data.columns import names as naming
from symid.data.columns.column import Column
from symid.data.columns.options import Options
from symid.data.columns.units import seconds_in

# The seconds in each unit that a column without a stated one may count in.
_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0}
_UNITS |= {"week": 604800.0, "month": 2629800.0, "year": 31557600.0}
_MILLIONTH_OF_A_DAY = 0.0864
# A logger's own oscillator is off by up to 1 %, and a stamp may be set some hundredths of a second late.
_DRIFT, _LATENCY = 0.02, 0.05
# The seconds from 1970 to the years 2000 and 2100.
_THIS_CENTURY = (9.4e8, 4.1e9)


def with_true_time(columns: Sequence[Column], options: Options) -> list[Column]:
    """Return the columns, with those marked that would be taken as the time although timestamps contradict them."""
    columns = [replace(it, is_contradicted=False) if it.is_contradicted else it for it in columns]
    walls = [at for at, it in enumerate(columns) if _is_wall_clock(it)]
    while walls and options.dt is None and naming.TIME not in options.columns:
        at = naming.match(columns, (), {}, need_time=False).found.get(naming.TIME)
        if at is None or at in walls or columns[at].kind in ("timestamp", "date"):
            break
        outcomes = [_compared(columns[at], columns[wall]) for wall in walls]
        columns[at], wall = next((it for it in outcomes if it[1] is None), outcomes[0])
        if wall is None:
            break
        columns[walls[0]] = wall
    return columns


def _is_wall_clock(column: Column) -> bool:
    first = column.values[0]
    is_unix = column.kind == "number" and _THIS_CENTURY[0] < first < _THIS_CENTURY[1] and naming.is_stamp_word(column)
    return (column.kind == "timestamp" or is_unix) and not column.fault() and bool(np.ptp(column.values) > 0)


def _compared(clock: Column, wall: Column) -> tuple[Column, Column | None]:
    """Return the clock with what was learnt of it, and the wall clock if that is to take its place."""
    if np.isnan(clock.values).all():
        return _replaced(clock, wall, "holds no times")
    if clock.fault():
        return clock, None
    own, steps = np.diff(clock.values), np.diff(wall.values)
    # Stamps that fall while the time rises belong to other runs, or to a clock that was set.
    if np.isnan(own).any() or ((steps < 0) & (own >= 0)).any() or not (steps > 0).any():
        return clock, None
    tick = _LATENCY if (wall.values % 1).any() else 1.0 if (steps % 60).any() else 60.0
    # A stamp that is the same for most rows tells when a run began, or when a buffer was sent.
    is_fine = 2 * np.count_nonzero(steps[own != 0]) >= np.count_nonzero(own)
    # After a pause, a time that starts again belongs to a new run.
    if is_fine and ((own < 0) & (steps > 0) & (steps <= np.median(steps[steps > 0]) + tick)).any():
        return _replaced(clock, wall, "runs backwards")
    counted, span = own[own >= 0].sum(), steps[own >= 0].sum()
    slack = 2 * tick * (1 + np.count_nonzero(own < 0)) + _DRIFT * span
    stated = seconds_in(clock.stated_unit)
    units = {clock.stated_unit: stated} if stated else _UNITS
    fitting = [unit for unit, seconds in units.items() if abs(counted * seconds - span) <= slack]
    if not stated and len(fitting) == 1 and fitting != ["s"] and span > 2 * slack:
        return _noted(replace(clock, unit=fitting[0]), f"by '{wall.header}', its unit is {fitting[0]}"), None
    if fitting or not span:
        return clock, None
    spans = f"spans {counted:.4g}{clock.stated_unit and ' '}{clock.stated_unit} in {span:.4g} s"
    finer = _rescaled(clock, wall, tick)
    if finer is not None or (is_fine and _is_logged(own, steps)):
        return _replaced(clock, wall if finer is None else replace(wall, values=finer), spans)
    return _noted(clock, _about_rival(spans, wall)), None


def _rescaled(clock: Column, wall: Column, tick: float) -> Array | None:
    """Return the clock's finer times, if it keeps pace with the wall clock in another unit than its own."""
    for seconds in (*_UNITS.values(), _MILLIONTH_OF_A_DAY):
        finer = wall.values[0] + np.round((clock.values - clock.values[0]) * seconds, 3)
        if np.ptp(wall.values) > 4 * tick and np.ptp(finer - wall.values) <= tick:
            stamps = np.unique(wall.values)
            is_even = len(stamps) == len(np.unique(finer)) and not np.ptp(np.diff(stamps))
            return wall.values if is_even or tick == _LATENCY else finer
    return None


def _is_logged(own: Array, steps: Array) -> bool:
    """Return whether a time rises like a logger's: by equal steps, or in proportion to the wall clock.

    The times of samples that were taken by hand do neither, and their stamps may tell when they were analysed.
    """
    rises = (own > 0) & (steps > 0)
    # A time of day that is written as 91520 leaps at every minute, but keeps pace between.
    if not rises.any() or np.mean(own[rises] == steps[rises]) > 0.5:
        return True
    return any(np.mean(np.abs(it / np.median(it) - 1) < 0.1) > 0.8 for it in (own[rises], own[rises] / steps[rises]))


def _replaced(clock: Column, wall: Column, fault: str) -> tuple[Column, Column | None]:
    # This is the model's own name for time, so the user has chosen the column.
    if clock.header == naming.TIME:
        return _noted(clock, _about_rival(fault, wall)), None
    note = f"it is the time, since '{clock.header}' {fault}; --column t=HEADER overrides that"
    return replace(clock, is_contradicted=True), _noted(wall, note)


def _about_rival(fault: str, wall: Column) -> str:
    return f"it {fault} by '{wall.header}'; if that is the time, name it with --column t=HEADER"


def _noted(column: Column, note: str) -> Column:
    return replace(column, notes=(*column.notes, note))
