"""The one data type: named columns of one experiment."""

import copy
import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from symid.arrays import Array
from symid.data.columns import names as naming
from symid.data.columns.column import Column, RowNumbers, shortened
from symid.data.columns.frames import columns_of, frame_pairs
from symid.data.columns.groups import Key, rows_by_value
from symid.data.columns.names import TIME
from symid.data.columns.options import Options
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
        self._assigned = naming.assign(label, columns, options.columns)
        self._first_row = 0
        # The value that all these rows have in the column that told them from others.
        self._group: str | None = None
        if options.dt is not None and TIME in self._assigned:
            raise DataError(f"{label}: both --dt and --column t=... say what the time is; give one of them")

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
            raise DataError(f"{self.label}: there is no column '{name}'; {naming.inventory(self._columns)}")
        if name == TIME and self._options.dt is not None:
            return self._counted_time(self._options.dt)
        return self._values(self._assigned[name] if name in self._assigned else self._positions[name], True)

    def place(self, row: int) -> str:
        """Where a row (counted from 0) stands, for messages."""
        lines, row = self._provenance.lines, self._first_row + row
        return f"{self.label}, {self._provenance.line_word} {row + 1 if lines is None else lines[row]}"

    def window(self, start: float | None = None, stop: float | None = None) -> "Data":
        """The rows with `start <= t <= stop`. None leaves an end open. Timestamps count seconds from the first row."""
        if not all(end is None or (isinstance(end, Real) and end == end) for end in (start, stop)):
            raise DataError(f"{self.label}: the ends of a window must be numbers, not {start!r} and {stop!r}")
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
        cut = round(fraction * len(self))
        if not 0 < cut < len(self):
            raise DataError(f"{self.label}: splitting {len(self)} rows at {fraction:g} leaves one part empty")
        return self._part(0, cut), self._part(cut, len(self))

    def by(self, column: str) -> list["Data"]:
        """An experiment for each value in the column. With conditions, that value names its condition."""
        return list(self._groups(column).values())

    def _groups(self, column: str) -> dict[Key, "Data"]:
        """In the order of their first rows. A group's rows need not be adjacent."""
        position = naming.locate(f"{self.label}: --by {column}", self._columns, column)
        cells, lines, found = self._columns[position], self._provenance.lines, {}
        if cells.problem:
            self._values(position)
        if (blank := np.setdiff1d(np.flatnonzero(np.isnan(cells.values)), cells.text_rows)).size:
            raise DataError(f"{self._cell(int(blank[0]), position)}: the cell is blank, so the row belongs to no group")
        for key, rows in rows_by_value(cells).items():
            own, label = self._first_row + rows, f"{self.label} ({cells.header or column} = {shortened(str(key))})"
            provenance = replace(self._provenance, lines=own + 1 if lines is None else lines[own])
            found[key] = Data._of(label, [it.at(rows) for it in self._columns], provenance, self._options)
            found[key]._group = str(key)
        return found

    def fingerprint(self) -> str:
        """A digest of the names, the numbers and the options that give them their meaning."""
        digest = hashlib.sha256()
        for name, column in zip(self.names, self._columns, strict=True):
            digest.update(name.encode(errors="replace") + b"\0")
            digest.update(np.where(np.isnan(column.values), np.nan, column.values).astype("<f8").tobytes())
        if self._assigned or self._options.dt or self._options.fill:
            meaning = sorted(self._assigned.items()), float(self._options.dt or 0), self._options.fill
            digest.update(repr(meaning).encode())
        return digest.hexdigest()

    def to_frame(self) -> "pd.DataFrame":
        """Every column, with the names and the time given when reading. Text stays text."""
        import pandas as pd

        given = {position: name for name, position in self._assigned.items()}
        frame: dict[str, Any] = {} if self._options.dt is None else {TIME: self[TIME]}
        for name, position in self._positions.items():
            column = self._columns[position]
            cells: np.ndarray = self._values(position, True) if column.problem else column.values
            if len(column.text_rows):
                cells = cells.astype(object)
                cells[column.text_rows] = column.texts
            displaced = name in self._assigned or name in frame
            frame[given.get(position, f"{name} #{position + 1}" if displaced else name)] = cells
        return pd.DataFrame(frame)

    def __repr__(self) -> str:
        return f"<Data {self.label!r}: {len(self)} rows of {', '.join(self.names)}>"

    def _cell(self, row: int, position: int) -> str:
        header = self._columns[position].header
        return f"{self.place(row)}, column {repr(header) if header else position + 1}"

    def _values(self, position: int, allow_infinite: bool = False) -> Array:
        if fault := self._columns[position].fault(allow_infinite):
            raise DataError(f"{self._cell(fault[0], position)}: {fault[1]}")
        return self._columns[position].values

    def _time(self, position: int, ordered: bool = True) -> Array:
        time = self._values(position)
        if (blank := np.isnan(time)).any():
            raise DataError(f"{self._cell(int(blank.argmax()), position)}: the time is missing")
        if ordered and (backwards := time[1:] < time[:-1]).any():
            row = int(backwards.argmax()) + 1
            raise DataError(
                f"{self._cell(row, position)}: time runs backwards, from {time[row - 1]:.15g} to {time[row]:.15g}. "
                "Rows must be in order of time, with each experiment in a file of its own"
            )
        return time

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
        return part


def _spacing(value: float) -> float:
    return float(np.spacing(abs(float(value)))) if np.isfinite(value) else 0.0
