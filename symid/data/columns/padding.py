"""Rows after the end of a run: reads that were never made, or the rest of an array that was made too long."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from symid.data.columns import names as naming
from symid.data.columns.clocks import MIDNIGHT_NOTE
from symid.data.columns.column import Column
from symid.data.columns.stamps import DAY


def rows_before_padding(columns: Sequence[Column], assigned: int | None) -> int:
    """Return how many rows are samples. Padding has no time or one that fell back, and holds blanks or zeros.

    `assigned` is the position of the time column, if the user gave it.
    """
    count = len(columns[0].values)
    # Further to the right, a column `T` is more likely a temperature.
    matches = naming.match(columns, (), {}, need_time=columns[0].header == "T")
    at = matches.found.get(naming.TIME) if assigned is None else assigned
    if at is None or columns[at].problem:
        return count
    time = columns[at].values
    if count < 3 or time[-1] > time[-2]:
        return count
    is_idle = np.isnan(time) | (time == time[-1] if np.isfinite(time[-1]) else time == 0)
    stop = count - int(is_idle[::-1].argmin())
    if stop < 2 or stop == count or not all(_is_idle(it, stop, time[-1]) for it in columns if it is not columns[at]):
        return count
    # A text in place of a time is reported where the time is used.
    if set(columns[at].texts[columns[at].text_rows >= stop]) - {"0"}:
        return count
    if np.isnan(time[-1]) or (_is_midnight(columns[at]) and count - stop > 1):
        return stop
    # One row of zeros is a sample, unless it alone is out of order.
    is_marked = count - stop > 1 or bool((time[1:stop] >= time[: stop - 1]).all() and time[stop - 1] > time[0])
    return stop if time[-1] < time[stop - 1] and time[-1] <= np.nanmin(time[:stop]) and is_marked else count


def without_padding(column: Column, stop: int) -> Column:
    """Return the first rows, and no word of a midnight that only the padding passed."""
    kept = column.part(0, stop)
    is_one_day = column.kind == "clock" and not (kept.values >= DAY).any()
    return replace(kept, notes=tuple(it for it in kept.notes if it != MIDNIGHT_NOTE)) if is_one_day else kept


def _is_midnight(clock: Column) -> bool:
    """Return whether the last time of day is 0:00:00, which after a long run was taken to be on the next day."""
    return clock.kind == "clock" and clock.values[-1] % DAY == 0 and clock.values[-1] == clock.values[-2]


def _is_idle(column: Column, stop: int, filler: float) -> bool:
    """Return whether a column says nothing new from the row `stop` on."""
    if (texts := column.texts[column.text_rows >= stop]).size:
        return bool(stop - 1 in column.text_rows and (texts == column.texts[column.text_rows == stop - 1]).all())
    values, rest = column.values, column.values[stop:]
    if (np.isnan(rest) | (rest == 0) | (rest == filler)).all():
        return True
    # A setting, or the number of the row.
    return bool((values == values[0]).all() or (values[1:] == values[:-1] + 1).all())
