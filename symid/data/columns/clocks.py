"""Dates and clock readings to elapsed seconds: the order of day and month, time zones, and changes of the clocks."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from symid.arrays import Array
from symid.data.columns.clock_changes import find_jump, offset
from symid.data.columns.column import Kind, RowNumbers
from symid.data.columns.options import Options
from symid.data.columns.stamps import DAY, Flags, Stamps
from symid.errors import listed

_QUARTER = 900
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_AT_A_CHANGE = (
    "is out of step, as at a daylight-saving change. Give the zone, as in --timezone Europe/Berlin, or "
    "--timezone UTC if the clock was not changed"
)
MIDNIGHT_NOTE = "the clock passes midnight, and the later rows are taken to be on the next day"


class _UnsettledError(Exception):
    """Arguments: the index among the valid rows, and what is wrong with that cell."""


@dataclass(frozen=True)
class Clock:
    """`values` is NaN in the rows that are not `valid`."""

    values: Array
    valid: Flags
    kind: Kind
    problem: tuple[int, str] | None = None
    notes: tuple[str, ...] = ()
    epoch: int = 0
    is_zoned: bool = False


def timeline(stamps: Stamps, options: Options, cell: Callable[[int], str]) -> Clock:
    """`cell` gives a row's text, for messages."""
    if 2 * (stamps.valid & stamps.dated).sum() < stamps.valid.sum():
        return _clock_times(stamps, cell)
    orders = [options.date_order] if options.date_order else sorted(stamps.orders)
    readings = {order: stamps.days(order) for order in (orders if stamps.loose.any() else ["ymd"])}
    usable = stamps.valid & stamps.dated
    counts = {order: int((exists & usable).sum()) for order, (_, exists) in readings.items()}
    best = [order for order, count in counts.items() if count == max(counts.values())]
    days, exists = readings[best[0]]
    valid = usable & exists
    kind: Kind = "timestamp" if stamps.has_clock else "date"
    values = np.full(len(valid), np.nan)
    if not valid.any():
        return Clock(values, valid, kind)
    notes: tuple[str, ...] = ()
    try:
        for order in best[1:]:
            shift = (readings[order][0] - days)[valid]
            if (shift != shift[0]).any():
                choices = listed((f"{order} ({_ORDER_NAMES[order]})" for order in best), "or")
                raise _UnsettledError(int((shift != 0).argmax()), f"is an ambiguous date. Give --date-order {choices}")
        seconds, zoned = (days * DAY + stamps.seconds)[valid], stamps.zoned[valid]
        if options.timezone and stamps.has_clock:
            seconds = seconds - _offsets(seconds, zoned, ZoneInfo(options.timezone))
        elif zoned.any() != zoned.all() or len(stamps.zone_names) > 1:
            reason = "has no known offset from UTC, and other rows are in another zone. Give its zone with --timezone"
            raise _UnsettledError(int(zoned.argmin()), reason)
        elif stamps.has_clock and not zoned.any() and (jump := find_jump(seconds)):
            if jump.is_at_a_change:
                raise _UnsettledError(jump.row, _AT_A_CHANGE)
            after = cell(int(np.flatnonzero(valid)[jump.row]))
            notes = (f"'{after}' is an hour out of step. It is read as it stands; check that the clock was not set",)
    except _UnsettledError as doubt:
        row = int(np.flatnonzero(valid)[doubt.args[0]])
        return Clock(values, valid, kind, (row, f"'{cell(row)}' {doubt.args[1]}"))
    nanoseconds = stamps.nanoseconds[valid]
    values[valid] = _as_seconds(seconds - seconds[0], nanoseconds - nanoseconds[0])
    epoch = int(seconds[0]) * 10**9 + int(nanoseconds[0])
    return Clock(values, valid, kind, notes=notes, epoch=epoch, is_zoned=bool(options.timezone or zoned.any()))


def _as_seconds(seconds: RowNumbers, nanoseconds: RowNumbers) -> Array:
    # One division of a whole number gives the same float as the decimal written out.
    return np.asarray((seconds * 1e9 + nanoseconds) / 1e9, dtype=np.float64)


def _clock_times(stamps: Stamps, cell: Callable[[int], str]) -> Clock:
    valid = stamps.valid & ~stamps.dated
    values = np.full(len(valid), np.nan)
    if (row := stamps.short_clock) is not None:
        reason = "may be hours and minutes or minutes and seconds. Give --time-format %H:%M or --time-format %M:%S"
        return Clock(values, valid, "clock", (row, f"'{cell(row)}' {reason}"))
    seconds = stamps.seconds[valid]
    # A fall from evening to morning is midnight; any other is left to be reported as time running backwards.
    midnights = np.cumsum((np.diff(seconds, prepend=seconds[0]) < -DAY / 2) & (seconds.max() <= DAY))
    values[valid] = _as_seconds(seconds + DAY * midnights, stamps.nanoseconds[valid])
    return Clock(values, valid, "clock", notes=(MIDNIGHT_NOTE,) if midnights[-1] else ())


def _offsets(local: RowNumbers, zoned: Flags, zone: ZoneInfo) -> RowNumbers:
    """Seconds ahead of UTC. The hour that comes twice is told apart by where the clock falls back."""
    quarters, which = np.unique(local // _QUARTER, return_inverse=True)
    table = np.empty((2, len(quarters)), np.int64)
    for index, quarter in enumerate(np.clip(quarters, -6e7, 2.8e8).tolist()):
        moment = datetime(1970, 1, 1) + timedelta(seconds=quarter * _QUARTER)
        table[:, index] = [offset(zone, moment, fold) for fold in (0, 1)]
    early, late = np.where(zoned, 0, table[:, which])
    if (skipped := early < late).any():
        raise _UnsettledError(
            int(skipped.argmax()), f"does not exist in {zone}, whose clocks skip it. Check --timezone"
        )
    twice = np.flatnonzero(early > late)
    # Where the newest row comes first, so does the second of the two hours.
    if len(twice) and np.sign(np.diff(local)).sum() < 0:
        local, early, late = -local, late, early
    for run in np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1) if len(twice) else ():
        steps = np.diff(local[run])
        falls = np.flatnonzero(steps < 0) if (steps < 0).any() or len(run) > 2 else np.flatnonzero(steps == 0)
        if len(falls):
            early[run[falls[0] + 1 :]] = late[run[0]]
        elif run[0] == 0:
            early[run] = late[run]
        elif run[-1] != len(local) - 1:
            raise _UnsettledError(int(run[0]), f"comes twice in {zone}, and nothing tells which. Write its UTC offset")
    return np.asarray(early)
