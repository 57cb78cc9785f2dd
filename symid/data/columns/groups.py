"""One file that holds many experiments, told apart by a column."""

from collections import defaultdict
from itertools import count

import numpy as np

from symid.arrays import Array
from symid.data.columns.column import Column

Key = str | int | float

_ROWS_AT_ONCE = 100_000


def rows_by_value(column: Column) -> dict[Key, Array]:
    """In the order of their first rows. Words are numbered as they come, which is far faster than sorting them."""
    numbers, codes = np.unique(np.delete(column.values, column.text_rows), return_inverse=True)
    whole = np.zeros(len(column.values), np.int32)
    whole[np.delete(np.arange(len(whole)), column.text_rows)] = codes
    words: defaultdict[str, int] = defaultdict(count(len(numbers)).__next__)
    for first in range(0, len(column.texts), _ROWS_AT_ONCE):
        part = slice(first, first + _ROWS_AT_ONCE)
        whole[column.text_rows[part]] = [words[it] for it in np.strings.strip(column.texts[part]).tolist()]
    keys: list[Key] = [int(it) if it.is_integer() else it for it in numbers.tolist()] + list(words)
    order = np.argsort(whole.astype(np.min_scalar_type(len(keys))), kind="stable")
    members = sorted(np.split(order, np.flatnonzero(np.diff(whole[order])) + 1), key=lambda rows: rows[0])
    return {keys[whole[rows[0]]]: rows for rows in members}
