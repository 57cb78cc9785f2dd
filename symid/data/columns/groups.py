"""One file that holds many experiments, told apart by a column."""

import numpy as np

from symid.arrays import Array
from symid.data.columns.column import Column

Key = str | int | float


def rows_by_value(column: Column) -> dict[Key, Array]:
    words, of_words = np.unique(np.strings.strip(column.texts), return_inverse=True)
    numbers, codes = np.unique(column.values, return_inverse=True)
    codes[column.text_rows] = len(numbers) + of_words
    keys: list[Key] = [int(it) if it.is_integer() else it for it in numbers.tolist()] + words.tolist()
    order = np.argsort(codes, kind="stable")
    members = sorted(np.split(order, np.flatnonzero(np.diff(codes[order])) + 1), key=lambda rows: rows[0])
    return {keys[codes[rows[0]]]: rows for rows in members}
