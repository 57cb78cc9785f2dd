"""One table of a text file or a sheet, as its rows are gathered."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from symid.data.columns.column import RowNumbers, shortened
from symid.data.columns.conversion import Part, RawColumn, as_part
from symid.data.reading.tables.headers import Header
from symid.data.reading.tables.rows import EMPTY, TEXT, VALUE, Row

MOST_SETTINGS = 200
_ROWS_IN_A_PART = 20_000
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|median|std|stdev|min|max|count)\W*", re.I
)


@dataclass
class Tally:
    """How many lines something happened to, and the first of them."""

    count: int = 0
    first: int = 0

    def add(self, line: int, count: int = 1) -> None:
        self.first = self.first or line
        self.count += count

    def __bool__(self) -> bool:
        return self.count > 0

    def __str__(self) -> str:
        return f"line {self.first}" + (f" and {self.count - 1} more" if self.count > 1 else "")


@dataclass(eq=False)
class RawTable:
    """`problem` is raised only if this table is the one that is wanted.

    `key` is the first column with a value, and `labelled` says that every row begins with text.
    """

    first: Row
    header: Header | None
    spaced: bool
    title: str = ""
    problem: str = ""
    notes: list[str] = field(default_factory=list)
    length: int = 0
    last_line: int = 0
    gaps: Tally = field(default_factory=Tally)
    repeats: Tally = field(default_factory=Tally)
    _short: Tally = field(default_factory=Tally)
    _overhanging: Tally = field(default_factory=Tally)
    _rows: list[Row] = field(default_factory=list)
    _lines: list[RowNumbers] = field(default_factory=list)

    def __post_init__(self) -> None:
        names = self.header.names if self.header else []
        named = max((at + 1 for at, name in enumerate(names) if name), default=0)
        self.width = max(named, len(self.first.cells))
        self.key = max(self.first.kinds.find(VALUE), 0)
        self.numeric = {at for at, kind in enumerate(self.first.kinds) if kind == VALUE}
        self.labelled = True
        self.last = self.first
        self._known_width = max(named, len(self.first.kinds))
        self._parts: list[list[Part]] = [[] for _ in range(self.width)]

    @property
    def first_line(self) -> int:
        return self.header.line if self.header else self.first.line

    @property
    def is_settings(self) -> bool:
        """Whether it looks like a list such as `Sample rate, 100`."""
        return self.labelled and self.length <= MOST_SETTINGS and (self.header is None or len(self.numeric) <= 1)

    @staticmethod
    def is_summary(label: str) -> bool:
        return bool(_SUMMARY.fullmatch(label))

    def fits(self, row: Row) -> bool:
        """Whether a row continues the table, be it with a bad cell or two."""
        if row.starts_with_text and self.is_summary(row.filled[0]):
            return False
        if row.kinds[self.key : self.key + 1] == VALUE:
            return True
        kinds = [kind for at, kind in enumerate(row.kinds) if at in self.numeric]
        if VALUE not in row.kinds:
            return TEXT not in row.kinds
        return TEXT not in kinds or (kinds.count(VALUE) > kinds.count(TEXT) and len(row.cells) == len(self.first.cells))

    def add(self, row: Row) -> None:
        count, expected = len(row.cells), len(self.first.cells)
        if count != expected:
            lacks_values = count <= max(self.numeric, default=0)
            if VALUE in row.kinds[self._known_width :] or (self.spaced and lacks_values):
                self._refuse(row)
            elif lacks_values:
                self._short.add(row.line)
            elif len(row.kinds) > self.width:
                self._overhanging.add(row.line)
        if row.kinds != self.first.kinds:
            self.numeric.update(at for at, kind in enumerate(row.kinds[: self.width]) if kind == VALUE)
        self.labelled = self.labelled and row.starts_with_text
        self.length += 1
        self.last, self.last_line = row, row.line
        self._rows.append(row)
        if len(self._rows) >= _ROWS_IN_A_PART:
            self._pack()

    def add_block(self, line: int, count: int, parts: Sequence[Part]) -> None:
        """Add `count` consecutive lines that are known to fit, as a part for each column."""
        self._pack()
        for at, column in enumerate(self._parts):
            column.append(parts[at] if at < len(parts) else "\n" * (count - 1))
        self._lines.append(np.arange(line, line + count))
        self.length += count
        self.last_line = line + count - 1

    def extend(self, other: "RawTable") -> None:
        """Add the rows of a later table, whose columns are matched by their names."""
        assert self.header is not None and other.header is not None
        self._pack()
        lines, theirs = other.lines(), dict(zip(other.header.names, other._parts, strict=False))
        own = [*self.header.names, *[""] * self.width][: self.width]
        names = own + [name for name in theirs if name and name not in own]
        self._parts += [["\n" * (self.length - 1)] for _ in names[self.width :]]
        for name, column in zip(names, self._parts, strict=True):
            column += theirs[name] if name and name in theirs else ["\n" * (other.length - 1)]
        self.header, self.width = replace(self.header, names=names), len(names)
        self._lines.append(lines)
        self.length += other.length
        self.last_line, self.problem = other.last_line, self.problem or other.problem

    def take_rows(self) -> list[Row]:
        """Hand over the rows gathered so far, and forget them."""
        rows, self._rows = self._rows, []
        return rows

    def lines(self) -> RowNumbers:
        self._pack()
        return np.concatenate(self._lines)

    def described(self, at: int, parts: list[Part]) -> RawColumn:
        def entry(cells: Sequence[str]) -> str:
            return cells[at] if at < len(cells) else ""

        if self.header is None:
            return RawColumn("", parts)
        others = tuple(filter(None, map(entry, self.header.others)))
        return RawColumn(entry(self.header.names), parts, entry(self.header.units), others)

    def columns(self) -> dict[int, RawColumn]:
        """Return the columns that have a name or a cell, by their places in a row."""
        self._pack()
        columns = (self.described(at, parts) for at, parts in enumerate(self._parts))
        return {at: column for at, column in enumerate(columns) if column.header or not column.is_empty()}

    def remarks(self) -> list[str]:
        tallies = (
            (self._short, "fewer cells than the first row; the last columns are taken as missing"),
            (self._overhanging, "skipped text beyond the last column"),
            (self.repeats, "skipped a repeat of the header; the rows around it are taken as one experiment"),
        )
        counted = [f"{tally}: {what}" for tally, what in tallies if tally]
        if self.gaps and self.length > 2 and self.last_line - self.gaps.first == self.gaps.count:
            counted.append(f"line {self.last_line} is read as a sample, although it stands apart, as a total might")
        return [*(self.header.notes if self.header else ()), *self.notes, *counted]

    def _refuse(self, row: Row) -> None:
        count = len(row.kinds.rstrip(EMPTY))
        if count > self._known_width:
            cause = "a cell may hold the separator, as a decimal comma does, without quotes around it"
        else:
            cause = "with spaces as separators, a missing value must be written out, as NaN"
        self.problem = self.problem or (
            f"line {row.line}: '{shortened(row.text)}' has {count} cells, not {self._known_width}; {cause}"
        )

    def _pack(self) -> None:
        if rows := self.take_rows():
            for at, column in enumerate(self._parts):
                column.append(as_part([row.cells[at] if at < len(row.cells) else "" for row in rows]))
            self._lines.append(np.array([row.line for row in rows]))
