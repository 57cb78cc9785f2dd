"""The one data type: named columns of one experiment."""

import copy
import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from symid.arrays import Array
from symid.data.apart.clocks import by_clock, clock_places
from symid.data.apart.signals import Apart
from symid.data.apart.tags import by_tag
from symid.data.columns import names as naming
from symid.data.columns.column import Column, RowNumbers, shortened
from symid.data.columns.frames import columns_of, frame_pairs
from symid.data.columns.groups import BLANK, Key, keys_of, rows_by_label
from symid.data.columns.names import TIME
from symid.data.columns.options import Options
from symid.data.columns.padding import rows_before_padding, without_padding
from symid.data.columns.wall_clock import with_true_time
from symid.errors import DataError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Provenance:
    """Where the rows came from: `lines` has each row's number in the source, which calls it a `line_word`.

    `details` say how the source was understood, `notes` what its user should be warned of, and `gaps` where lines
    without data were passed over, which matters when time is counted in rows.
    """

    lines: RowNumbers | None = None
    line_word: str = "data row"
    details: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    gaps: str = ""
    # The signals that a table of readings was made from.
    apart: Apart | None = None
    # Whether outputs were read at their own times, so that a blank cell is no missing value.
    is_joined: bool = False


class Data:
    """One experiment: `Data(t=t, u=u, y=y)`, or `Data({"Time (s)": t, ...})`. NaN marks a missing value.

    The arrays are copied and cannot be changed afterwards.
    """

    def __init__(self, columns: Mapping[str, Any] | None = None, /, **named: Any) -> None:
        if columns is not None and not hasattr(columns, "items"):
            raise DataError(f"data: expected columns by name, as in Data(t=t, y=y), not {type(columns).__name__}")
        given = frame_pairs(columns) if hasattr(columns, "columns") else (columns or {}).items()
        pairs = [*given, *named.items()]
        self._hold("data", columns_of(pairs, Options()), Provenance(), Options())

    @classmethod
    def _of(cls, label: str, columns: Sequence[Column], provenance: Provenance, options: Options) -> "Data":
        data = cls.__new__(cls)
        data._hold(label, columns, provenance, options)
        return data

    def _hold(self, label: str, columns: Sequence[Column], provenance: Provenance, options: Options) -> None:
        if not columns or not len(columns[0].values):
            raise DataError(f"{label}: there are no rows")
        self.label = label
        self._columns = tuple(columns)
        self._positions = {name: position for position, name in enumerate(naming.unique_names(columns))}
        self._provenance = provenance
        self._options = options
        self._first_row = 0
        # Of signals that are apart, which are cut only once they are joined.
        self._window: tuple[float | None, float | None] = (None, None)
        # Whether `--column` names tags, and not columns.
        self._picks_tags = False
        own = {name: it for name, it in options.columns.items() if name == TIME}
        self._assigned, self._factors = naming.assign(label, columns, own)
        try:
            self._assigned, self._factors = naming.assign(
                label, columns, options.columns if provenance.apart is None else own
            )
        except DataError:
            if self._apart is None:
                raise
            self._picks_tags = True
        if self._picks_tags or provenance.apart:
            self._picked()
        # The label that all these rows have in the column that told them from others.
        self._group: str | None = None
        if options.dt is not None and TIME in self._assigned:
            raise DataError(f"{label}: both --dt and --column t=... say what the time is; give one of them")

    @property
    def _whereabouts(self) -> tuple[str, RowNumbers]:
        """What a row's number follows in a message, and each row's."""
        lines, rows = self._provenance.lines, self._first_row + np.arange(len(self))
        return f"{self.label}, {self._provenance.line_word}", rows + 1 if lines is None else lines[rows]

    @cached_property
    def _apart(self) -> Apart | None:
        """The signals, if they have times of their own."""
        if (
            self._provenance.apart
            or self._provenance.is_joined
            or self._options.dt is not None
            or len(self._columns) < 3
        ):
            return self._provenance.apart
        if TIME not in self._assigned and (places := clock_places(self._columns)):
            return by_clock(self.label, self._columns, places, *self._whereabouts)
        own = {name: at for name, at in self._assigned.items() if name == TIME}
        time = naming.match(self._columns, (), own, need_time=False).found.get(TIME)
        return None if time is None else by_tag(self._columns, time, *self._whereabouts)

    def _picked(self) -> tuple[dict[str, int], dict[str, float]]:
        """What `--column` says of the signals that are apart."""
        assert self._apart is not None
        wanted = {name: it for name, it in self._options.columns.items() if name != TIME}
        return naming.assign(self.label, self._apart.catalogue, wanted)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._positions)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was skipped or assumed while reading."""
        return self._provenance.notes

    def __len__(self) -> int:
        return len(self._columns[0].values)

    def __iter__(self) -> Iterator[str]:
        return iter(self._positions)

    def __contains__(self, name: str) -> bool:
        return name in self._positions or name in self._assigned or (name == TIME and self._options.dt is not None)

    def __getitem__(self, name: str) -> Array:
        """A column by its exact header, or by the name given to it when reading."""
        if name not in self:
            if self._apart and (own := [it for it in self._apart.present if it.column.header == name]):
                return own[0].readings()[1]
            raise DataError(f"{self.label}: there is no column '{name}'; {naming.inventory(self._columns)}")
        if name == TIME and self._options.dt is not None:
            return self._counted_time(self._options.dt)
        return self._scaled(
            name, self._values(self._assigned[name] if name in self._assigned else self._positions[name], True)
        )

    def _scaled(self, name: str, values: Array) -> Array:
        return values * self._factors[name] if name in self._factors else values

    def place(self, row: int) -> str:
        """Where a row (counted from 0) stands, for messages."""
        lines, row = self._provenance.lines, self._first_row + row
        return f"{self.label}, {self._provenance.line_word} {row + 1 if lines is None else lines[row]}"

    def window(self, start: float | None = None, stop: float | None = None) -> "Data":
        """The rows with `start <= t <= stop`. None leaves an end open. Timestamps count seconds from the first row."""
        if not all(end is None or (isinstance(end, Real) and end == end) for end in (start, stop)):
            raise DataError(f"{self.label}: the ends of a window must be numbers, not {start!r} and {stop!r}")
        if self._apart is None:
            return self._rows_within(start, stop)
        part = copy.copy(self)
        if self._apart.is_optional and not self._picks_tags:
            with suppress(DataError):
                part = self._rows_within(start, stop)
        (first, last), part._apart = self._window, self._apart
        part._window = (
            max((it for it in (first, start) if it is not None), default=None),
            min((it for it in (last, stop) if it is not None), default=None),
        )
        return part

    def _rows_within(self, start: float | None, stop: float | None) -> "Data":
        if self._options.dt is None:
            matches = naming.match(self._columns, (), self._assigned, need_time=True)
            naming.require(self.label, self._columns, matches, [TIME])
            time = self._time(matches.found[TIME])
        else:
            time = self[TIME]
        # 3 * 0.1 is a little more than 0.3, and belongs in a window that ends there.
        first = 0 if start is None else int(np.searchsorted(time, start - 2 * _spacing(start), "left"))
        last = len(self) if stop is None else int(np.searchsorted(time, stop + 2 * _spacing(stop), "right"))
        if first >= last:
            ends = ":".join("" if end is None else f"{end:.15g}" for end in (start, stop))
            raise DataError(
                f"{self.label}: the window {ends} holds no rows; time runs from {time[0]:.15g} to {time[-1]:.15g}"
            )
        return self._part(first, last)

    def split(self, fraction: float) -> tuple["Data", "Data"]:
        """The first `fraction` of the rows, for fitting, and the rest, for validation."""
        if not (isinstance(fraction, Real) and 0 < fraction < 1):
            raise DataError(f"{self.label}: the fraction to split at must lie between 0 and 1, not {fraction}")
        if self._apart and (self._picks_tags or not self._apart.is_optional):
            times = np.concatenate([it.clock.values for it in self._apart.present]) * self._factors.get(TIME, 1.0)
            first, last = self._window
            at = float(
                np.nanquantile(
                    times[
                        (times >= (-np.inf if first is None else first)) & (times <= (np.inf if last is None else last))
                    ],
                    fraction,
                )
            )
            return self.window(None, at - 8 * _spacing(at)), self.window(at, None)
        cut = round(fraction * len(self))
        if not 0 < cut < len(self):
            raise DataError(f"{self.label}: splitting {len(self)} rows at {fraction:g} leaves one part empty")
        return self._part(0, cut), self._part(cut, len(self))

    def by(self, column: str) -> list["Data"]:
        """Return an experiment for each label in the column. With conditions, that label names its condition.

        Labels are compared as text, so `1.1` is not `1.10`.
        """
        return list(self._groups(column).values())

    def _groups(self, column: str) -> dict[Key, "Data"]:
        """In the order of their first rows. A group's rows need not be adjacent."""
        position = naming.locate(f"{self.label}: --by {column}", self._columns, column)
        lines, header = self._whereabouts[1], self._columns[position].header or column
        groups, found = rows_by_label(self._columns[position], lines, self._options.missing), {}
        if BLANK in groups:
            place = self._cell(int(groups[BLANK][0]), position)
            raise DataError(f"{place}: the cell is blank, so the row belongs to no group")
        for key, (name, rows) in zip(keys_of(list(groups)), groups.items(), strict=True):
            label = f"{self.label} ({header} = {shortened(name)})"
            provenance = replace(self._provenance, lines=lines[rows], apart=None)
            columns = [it.at(rows) for it in self._columns]
            # A time that starts again in each group is at odds with the timestamps only in the whole file.
            if any(it.is_contradicted for it in columns):
                columns = with_true_time(columns, self._options)
            found[key] = Data._of(label, *unpadded(label, columns, provenance, self._options), self._options)
            found[key]._group = name
        return found

    def _only(self, rows: Array) -> "Data":
        """Return the table with only the rows of these numbers, which keep their places in messages."""
        part = copy.copy(self)
        part._columns, part._first_row = tuple(it.at(rows) for it in self._columns), 0
        part._provenance = replace(self._provenance, lines=self._whereabouts[1][rows])
        vars(part).pop("_apart", None)
        return part

    def _with_note(self, note: str) -> "Data":
        noted = copy.copy(self)
        noted._provenance = replace(self._provenance, notes=(*self.notes, f"{self.label}: {note}"))
        return noted

    def _without_spelling(self) -> "Data":
        """Return a copy that is light enough to send to a worker, since a spelling holds a whole file's text."""
        light = copy.copy(self)
        light._columns = tuple(
            replace(column, spelling=None) if column.spelling else column for column in self._columns
        )
        vars(light).pop("_apart", None)
        return light

    def fingerprint(self) -> str:
        """A digest of the names, the numbers and the options that give them their meaning."""
        digest = hashlib.sha256()
        for name, column in zip(self.names, self._columns, strict=True):
            digest.update(name.encode(errors="replace") + b"\0")
            digest.update(np.where(np.isnan(column.values), np.nan, column.values).astype("<f8").tobytes())
        if self._assigned or self._options.dt or self._options.fill:
            meaning = sorted(self._assigned.items()), float(self._options.dt or 0), self._options.fill
            digest.update(repr(meaning).encode())
        if extra := [it for it in (self._factors, self._options.resample, self._options.convert_units) if it]:
            digest.update(repr(extra).encode())
        return digest.hexdigest()

    def to_frame(self) -> "pd.DataFrame":
        """Every column, with the names and the time given when reading. Text stays text."""
        import pandas as pd

        frame: dict[str, Any] = {} if self._options.dt is None else {TIME: self[TIME]}
        for name, position in self._positions.items():
            column = self._columns[position]
            cells: np.ndarray = self._values(position, True) if column.problem else column.values
            if len(column.text_rows):
                cells = cells.astype(object)
                cells[column.text_rows] = column.texts
            displaced = name in self._assigned or name in frame
            given = [it for it, at in self._assigned.items() if at == position]
            for key in given or [f"{name} #{position + 1}" if displaced else name]:
                frame[key] = self[key] if key in given and key in self._factors else cells
        return pd.DataFrame(frame)

    def __repr__(self) -> str:
        return f"<Data {self.label!r}: {len(self)} rows of {', '.join(self.names)}>"

    def _cell(self, row: int, position: int) -> str:
        header = self._columns[position].header
        return f"{self.place(row)}, column {repr(header) if header else position + 1}"

    def _values(self, position: int, allow_infinite: bool = False) -> Array:
        column = self._columns[position].as_used
        if fault := column.fault(allow_infinite):
            raise DataError(f"{self._cell(fault[0], position)}: {fault[1]}")
        return column.values

    def _time(self, position: int, ordered: bool = True) -> Array:
        time = self._scaled(TIME, self._values(position))
        if (blank := np.isnan(time)).any():
            raise DataError(f"{self._cell(int(blank.argmax()), position)}: the time is missing")
        if ordered and (backwards := time[1:] < time[:-1]).any():
            row = int(backwards.argmax()) + 1
            raise DataError(
                f"{self._cell(row, position)}: time runs backwards, from {time[row - 1]:.15g} to {time[row]:.15g}. "
                f"Rows must be in order of time, with each experiment in a file of its own{self._other_order(time)}"
            )
        return time

    def _other_order(self, time: Array) -> str:
        """The way out, where the table shows one."""
        if (np.diff(time) <= 0).all():
            return ". The newest row comes first here; --join, also with one file, sorts the rows"
        clocks = (it for it in self._columns if it.kind in ("timestamp", "clock") or naming.is_elapsed(it))
        rising = (it for it in clocks if (np.diff(it.values) >= 0).all() and it.values[-1] > it.values[0])
        other = next(rising, None)
        return f". If '{shortened(other.header)}' is the time, name it with --column t=HEADER" if other else ""

    def _counted_time(self, dt: float) -> Array:
        return np.arange(self._first_row, self._first_row + len(self), dtype=np.float64) * float(dt)

    def _with_first_row_twice(self) -> "Data":
        rows, lines = np.append(0, np.arange(len(self))), self._provenance.lines
        own = self._first_row + rows
        provenance = replace(self._provenance, lines=own + 1 if lines is None else lines[own])
        data = Data._of(self.label, [it.at(rows) for it in self._columns], provenance, self._options)
        data._group = self._group
        return data

    def _part(self, start: int, stop: int) -> "Data":
        part = copy.copy(self)
        part._columns = tuple(column.part(start, stop) for column in self._columns)
        part._first_row += start
        vars(part).pop("_apart", None)
        return part


def unpadded(
    label: str, columns: Sequence[Column], provenance: Provenance, options: Options
) -> tuple[Sequence[Column], Provenance]:
    """Return a table without the rows that pad it after the end of its run."""
    if not columns or options.dt is not None or provenance.apart:
        return columns, provenance
    assigned, _ = naming.assign(label, columns, {name: it for name, it in options.columns.items() if name == TIME})
    if (stop := rows_before_padding(columns, assigned.get(TIME))) == (count := len(columns[0].values)):
        return columns, provenance
    place = f"{label}, {provenance.line_word} {stop + 1 if provenance.lines is None else provenance.lines[stop]}"
    note = f"{place}: left out the last {count - stop} row(s), which only pad the table"
    return [without_padding(it, stop) for it in columns], replace(provenance, notes=(*provenance.notes, note))


def _spacing(value: float) -> float:
    return float(np.spacing(abs(float(value)))) if np.isfinite(value) else 0.0
