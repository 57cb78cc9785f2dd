"""Columns from what Python programs hold: arrays, lists and DataFrames."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from symid.data.column import Column
from symid.data.options import Options
from symid.errors import DataError, listed


def columns_of(pairs: Sequence[tuple[Any, Any]], options: Options) -> list[Column]:
    columns = []
    for name, values in pairs:
        try:
            array = np.array(values, dtype=float)
        except (TypeError, ValueError) as error:
            raise DataError(f"data: column '{name}' is not numeric: {error}") from None
        if array.ndim != 1:
            raise DataError(f"data: column '{name}' must be one-dimensional, not of shape {array.shape}")
        columns.append(Column(str(name).strip(), array))
    if len({len(column.values) for column in columns}) > 1:
        lengths = listed(f"{column.header} has {len(column.values)}" for column in columns)
        raise DataError(f"data: the columns differ in length: {lengths}")
    return columns
