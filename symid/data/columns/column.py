"""One column of a record: its numbers, and what stands in the way of using them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from symid.arrays import Array
from symid.data.columns.spelling import Spelling
from symid.data.columns.units import is_time_unit, is_unit, split_unit

RowNumbers = NDArray[np.int64]

# Timestamps and dates are seconds since the first one, and clock times are seconds.
Kind = Literal["number", "timestamp", "date", "clock", "text"]

SWITCHES = dict.fromkeys(("on", "open", "opened", "yes", "running", "active"), 1.0)
SWITCHES |= dict.fromkeys(("off", "closed", "close", "shut", "no", "stopped", "inactive"), 0.0)


@dataclass(frozen=True, eq=False)
class Column:
    """Faults are kept, not raised, because a column that nobody uses may hold anything.

    Cells of text are NaN in `values`; `texts` has what they said and `text_rows` where. `problem` is a row and a
    reason why the column cannot be read without the user's help. `notes` are for whoever uses the column.
    """

    header: str
    values: Array
    kind: Kind = "number"
    unit: str = ""
    other_headers: tuple[str, ...] = ()
    origin: str = ""
    text_rows: RowNumbers = field(default_factory=lambda: np.empty(0, np.int64))
    texts: np.ndarray = field(default_factory=lambda: np.empty(0, np.dtypes.StringDType()))
    problem: tuple[int, str] | None = None
    notes: tuple[str, ...] = ()
    # Of timestamps, and of numbers that count from an `origin`: its nanoseconds from 1970, and whether it is in UTC.
    epoch: int = 0
    is_zoned: bool = False
    # None if the values and the texts say all.
    spelling: Spelling | None = None
    # Whether it is named like a time, but timestamps show that it is none.
    is_contradicted: bool = False

    def __post_init__(self) -> None:
        self.values.flags.writeable = False

    @cached_property
    def stated_unit(self) -> str:
        """Brackets hold other things too, so only what looks like a unit counts."""
        if self.kind not in ("number", "text"):
            return "s"
        return self.unit or (own if is_unit(own := split_unit(self.header)[1]) and own not in ("-", "1", "#") else "")

    @property
    def counted_from(self) -> str:
        """What a time with an origin counts, such as `seconds after 2024-03-01 10:00`."""
        return self.origin and f"{self.unit if self.kind == 'number' else 'seconds'} after {self.origin}"

    @property
    def may_be_time(self) -> bool:
        unit = split_unit(self.header)[1] or self.unit
        return not unit or is_time_unit(unit) or not is_unit(unit)

    @cached_property
    def as_used(self) -> "Column":
        """With the states of a switch as 1 and 0. They stay words until then, since they may name groups."""
        if (
            not len(self.texts)
            or self.kind not in ("number", "text")
            or not np.isin(np.strings.lower(self.texts[:100]), list(SWITCHES)).any()
        ):
            return self
        words, values, said = np.strings.lower(self.texts), self.values.copy(), list[str]()
        for word, value in SWITCHES.items():
            if (rows := self.text_rows[words == word]).size:
                values[rows], said = value, [*said, f"'{word}' as {value:g}"]
        left, notes = np.isnan(values[self.text_rows]), (*self.notes, f"read {' and '.join(said)}")
        return replace(
            self, values=values, kind="number", text_rows=self.text_rows[left], texts=self.texts[left], notes=notes
        )

    def fault(self, allow_infinite: bool = False) -> tuple[int, str] | None:
        """The first row that cannot be computed with, and why."""
        if self.problem:
            return self.problem
        if len(self.text_rows):
            what = "a number" if self.kind in ("number", "text") else "a date or time that can be read"
            return int(self.text_rows[0]), f"'{shortened(self.texts[0])}' is not {what}{missing_hint(self.texts[0])}"
        if not allow_infinite and (infinite := np.isinf(self.values)).any():
            row = int(infinite.argmax())
            return row, f"'{self.values[row]}' is not a finite number"
        return None

    def part(self, start: int, stop: int) -> "Column":
        inside = (self.text_rows >= start) & (self.text_rows < stop)
        return replace(
            self,
            values=self.values[start:stop],
            text_rows=self.text_rows[inside] - start,
            texts=self.texts[inside],
            problem=self.problem and (self.problem[0] - start, self.problem[1]),
        )

    def at(self, rows: RowNumbers) -> "Column":
        """These rows, in rising order."""
        places = np.searchsorted(self.text_rows, rows)
        is_text = np.searchsorted(self.text_rows, rows, "right") > places
        return replace(
            self,
            values=self.values[rows],
            text_rows=np.flatnonzero(is_text),
            texts=self.texts[places[is_text]],
            problem=self.problem and (min(int(np.searchsorted(rows, self.problem[0])), len(rows) - 1), self.problem[1]),
        )


def missing_hint(cell: str) -> str:
    """For a status such as `Bad` or `I/O Timeout`."""
    is_word = (
        len(cell) <= 40
        and cell.isprintable()
        and "'" not in cell
        and "(not " not in cell
        and sum(map(str.isalpha, cell)) > len(cell) / 3
    )
    return f"; if it means that there is no value, give --missing '{cell}'" * is_word


def shortened(text: str, length: int = 60) -> str:
    """A user's text, fit to be quoted in a message."""
    text = " ".join(text[: 4 * length].split())
    return text if len(text) <= length else text[: length - 3] + "..."
