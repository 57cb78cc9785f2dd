"""Signals with times of their own. They stay apart until a method says which it needs, and how inputs are held."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from symid.arrays import Array
from symid.data.columns.column import Column, RowNumbers
from symid.data.columns.quantities import IncomparableError, UnknownUnitError, conversion
from symid.data.columns.units import seconds_in
from symid.errors import DataError


@dataclass(frozen=True, eq=False)
class Signal:
    """Its readings, in the order of the file. `lines` are their numbers in `source`, such as `log.csv, line`."""

    column: Column
    clock: Column
    source: str
    lines: RowNumbers

    def place(self, row: int) -> str:
        return f"{self.source} {self.lines[row]}"

    def readings(self) -> tuple[Array, Array, RowNumbers, list[str]]:
        """The times, in order, the values and the lines of those that have a value; and notes."""
        column, time = self.column.as_used, self.clock.values
        for it in (self.clock, column):
            if fault := it.fault():
                raise DataError(f"{self.place(fault[0])}, '{it.header}': {fault[1]}")
        rows = np.flatnonzero(~np.isnan(column.values))
        if (blank := np.isnan(time[rows])).any():
            raise DataError(f"{self.place(int(rows[blank.argmax()]))}: a reading of '{column.header}' has no time")
        notes = []
        if (falls := np.diff(time[rows]) < 0).any():
            # Many historians list the newest reading first.
            if (np.diff(time[rows]) > 0).any():
                notes.append(
                    f"{self.place(int(rows[falls.argmax() + 1]))}: the readings of '{column.header}' are out of "
                    "order, and were sorted by time"
                )
            rows = rows[np.argsort(time[rows], kind="stable")]
        is_last = np.diff(time[rows], append=np.inf) > 0
        if count := int(np.sum(~is_last[:-1] & (np.diff(column.values[rows]) != 0))):
            place = self.place(int(rows[is_last.argmin()]))
            notes.append(
                f"{place}: {count} reading(s) of '{column.header}' share their time with a later one, which is "
                "taken instead"
            )
        rows = rows[is_last]
        return time[rows], column.values[rows], self.lines[rows], notes


@dataclass(frozen=True, eq=False)
class Apart:
    """`--column` counts the places of `signals`, where None stands for a clock. All clocks have one origin and unit.

    If it `is_optional`, the table also makes sense as it stands.
    """

    signals: Sequence[Signal | None]
    form: str
    is_optional: bool = False
    notes: tuple[str, ...] = ()

    @property
    def present(self) -> list[Signal]:
        return [it for it in self.signals if it]

    @property
    def catalogue(self) -> list[Column]:
        return [it.column if it else Column("(clock)", np.zeros(0)) for it in self.signals]


def aligned(label: str, clocks: Sequence[Column]) -> list[Column]:
    """Timestamps count from the earliest of all, and numbers take the unit of the first."""
    if all(it.origin for it in clocks) and any(it.kind != "number" for it in clocks):
        clocks = [_as_timestamps(it) for it in clocks]
    kinds = {"timestamp" if it.kind == "date" else it.kind for it in clocks}
    if len(kinds) > 1:
        raise DataError(
            f"{label}: some signals are timed by a {' and some by a '.join(sorted(kinds))}, so they cannot be lined up"
        )
    if kinds == {"timestamp"}:
        if len({it.is_zoned for it in clocks}) > 1:
            raise DataError(
                f"{label}: only some of the timestamps state their zone; give that of the others with --timezone"
            )
        first = min(clocks, key=lambda it: it.epoch)
        shared = {"epoch": first.epoch, "origin": first.origin, "kind": "timestamp"}
        return [replace(it, values=np.round(it.values + (it.epoch - first.epoch) / 1e9, 7), **shared) for it in clocks]  # type: ignore[arg-type]
    unit, found = next(filter(None, (it.stated_unit for it in clocks)), ""), []
    for it in clocks:
        try:
            change = conversion(it.stated_unit, unit)
        except (IncomparableError, UnknownUnitError):
            raise DataError(
                f"{label}: the times are in {unit} and in {it.stated_unit}, so they cannot be lined up"
            ) from None
        # Rounded, so that 100 ms and 0.1 s are one instant.
        values = np.round(it.values * change.factor, 12) if change else it.values
        found.append(replace(it, values=values, unit=unit))
    return _from_one_origin(found, seconds_in(unit))


def _as_timestamps(clock: Column) -> Column:
    if clock.kind != "number" or not (seconds := seconds_in(clock.stated_unit)) or np.isnan(first := clock.values[0]):
        return clock
    epoch = clock.epoch + round(first * seconds * 1e6) * 1000
    origin = f"{np.datetime_as_string(np.datetime64(epoch // 1000, 'us'), 'auto')} UTC"
    return replace(
        clock, values=(clock.values - first) * seconds, kind="timestamp", unit="", epoch=epoch, origin=origin
    )


def _from_one_origin(clocks: list[Column], seconds: float | None) -> list[Column]:
    """Return the clocks, with those that count from a stated moment counting from the earliest of these."""
    if not seconds or not (first := min((it for it in clocks if it.origin), key=lambda it: it.epoch, default=None)):
        return clocks
    return [
        replace(
            it,
            values=np.round(it.values + (it.epoch - first.epoch) / 1e9 / seconds, 12),
            epoch=first.epoch,
            origin=first.origin,
        )
        if it.origin and any(other.origin and other.epoch != it.epoch for other in clocks)
        else it
        for it in clocks
    ]
