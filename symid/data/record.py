"""The one data type: named columns of one experiment."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from symid.errors import DataError, listed

if TYPE_CHECKING:
    import pandas as pd

Array = NDArray[np.float64]


class Data:
    """One experiment: `Data(t=t, u=u, y=y)`, or `Data({"Time (s)": t, ...})`. NaN marks a missing value.

    The arrays are copied and cannot be changed afterwards.
    """

    def __init__(self, columns: Mapping[str, Any] | None = None, /, **named: Any) -> None:
        self.label = "data"
        self._columns = {str(name): _column(name, values) for name, values in {**(columns or {}), **named}.items()}
        lengths = {name: len(values) for name, values in self._columns.items()}
        if len(set(lengths.values())) > 1:
            raise DataError(f"data: the columns differ in length: {listed(f'{k} has {n}' for k, n in lengths.items())}")
        if not any(lengths.values()):
            raise DataError("data: there are no rows")

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._columns)

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def __getitem__(self, name: str) -> Array:
        if name not in self._columns:
            raise DataError(f"{self.label}: there is no column '{name}'; the columns are {listed(self.names)}")
        return self._columns[name]

    def place(self, row: int) -> str:
        """Where a row (counted from 0) stands, for messages."""
        return f"{self.label}, data row {row + 1}"

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for name, values in self._columns.items():
            digest.update(name.encode() + b"\0" + np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())
        return digest.hexdigest()

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self._columns)

    def __repr__(self) -> str:
        return f"<Data {self.label!r}: {len(self)} rows of {', '.join(self.names)}>"


def _column(name: str, values: Any) -> Array:
    try:
        column = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"data: column '{name}' is not numeric: {error}") from None
    if column.ndim != 1:
        raise DataError(f"data: column '{name}' must be one-dimensional, not of shape {column.shape}")
    column.flags.writeable = False
    return column
