"""How the cells of a column were written, which their numbers do not tell: `1.1` is not `1.10`, nor `007` `7`."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np
from numpy.typing import NDArray

Codes = NDArray[np.int32]


def numbered(batches: Iterable[Iterable[str]]) -> tuple[Codes, list[str]]:
    """Return a number for each word, and the words by their numbers. This is far faster than sorting them."""
    numbers: defaultdict[str, int] = defaultdict(count().__next__)
    codes = [np.fromiter(map(numbers.__getitem__, batch), np.int32) for batch in batches]
    return np.concatenate([np.empty(0, np.int32), *codes]), list(numbers)


@dataclass(eq=False)
class Spelling:
    """The text of a whole column. Few columns are ever used as labels, so it is only worked out when asked for.

    `cells` gives the text in batches, or nothing if the source is gone. `lines` has the number of each row in the
    source, unless they count from 1.
    """

    cells: Callable[[], Iterable[Iterable[str]]]
    lines: NDArray[np.int64] | None = None

    def at(self, lines: NDArray[np.int64]) -> tuple[Codes, list[str]] | None:
        """Return a number for each of these lines, and the words that the numbers stand for."""
        codes, words = self._numbered
        if not len(codes):
            return None
        return codes[lines - 1 if self.lines is None else np.searchsorted(self.lines, lines)], words

    @cached_property
    def _numbered(self) -> tuple[Codes, list[str]]:
        return numbered(self.cells())
