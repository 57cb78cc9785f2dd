"""One file that holds many experiments, told apart by a column."""

from dataclasses import replace

import numpy as np

from symid.data.columns import names as naming
from symid.data.columns.column import shortened
from symid.data.record import Data
from symid.errors import DataError

Key = str | int | float


def groups(data: Data, by: str) -> dict[Key, Data]:
    """The rows of each value of the column, in the order of their first rows. They need not be adjacent."""
    position = naming.locate(f"{data.label}: --by {by}", data._columns, by)
    column = data._columns[position]
    if column.problem:
        data._values(position)
    words, of_words = np.unique(np.strings.strip(column.texts), return_inverse=True)
    numbers, codes = np.unique(column.values, return_inverse=True)
    codes[column.text_rows] = len(numbers) + of_words
    if (blank := np.setdiff1d(np.flatnonzero(np.isnan(column.values)), column.text_rows)).size:
        raise DataError(f"{data._cell(int(blank[0]), position)}: the cell is blank, so the row belongs to no group")
    keys: list[Key] = [int(it) if it.is_integer() else it for it in numbers.tolist()] + words.tolist()
    order = np.argsort(codes, kind="stable")
    members = sorted(np.split(order, np.flatnonzero(np.diff(codes[order])) + 1), key=lambda rows: rows[0])
    lines, found = data._provenance.lines, {}
    for rows in members:
        key, own = keys[codes[rows[0]]], data._first_row + rows
        label = f"{data.label} ({column.header or by} = {shortened(str(key))})"
        provenance = replace(data._provenance, lines=own + 1 if lines is None else lines[own])
        found[key] = Data._of(label, [it.at(rows) for it in data._columns], provenance, data._options)
    return found
