"""One column of a record: its numbers, and what stands in the way of using them."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from symid.arrays import Array

RowNumbers = NDArray[np.int64]

# Timestamps and dates are seconds since the first one, and clock times are seconds.
Kind = Literal["number", "timestamp", "date", "clock", "text"]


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

    def __post_init__(self) -> None:
        self.values.flags.writeable = False

    def fault(self, allow_infinite: bool = False) -> tuple[int, str] | None:
        """The first row that cannot be computed with, and why."""
        if self.problem:
            return self.problem
        if len(self.text_rows):
            what = "a number" if self.kind in ("number", "text") else "a date or time that can be read"
            return int(self.text_rows[0]), f"'{shortened(self.texts[0])}' is not {what}"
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


def shortened(text: str, length: int = 60) -> str:
    """A user's text, fit to be quoted in a message."""
    text = " ".join(text[: 4 * length].split())
    return text if len(text) <= length else text[: length - 3] + "..."
