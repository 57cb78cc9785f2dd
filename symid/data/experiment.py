"""A record's columns as the time, inputs and outputs that a method asks for, checked and ready to compute with."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from symid.data.reading import read_data
from symid.data.record import Array, Data
from symid.errors import DataError, listed

# A `Data`, a DataFrame, a dict of columns or a path.
DataLike = Any


@dataclass(frozen=True, eq=False)
class Experiment:
    """`inputs` and `outputs` have a row for each sample and a column for each name. Only outputs hold NaN."""

    data: Data
    time: Array
    inputs: Array
    outputs: Array
    has_time: bool

    @property
    def label(self) -> str:
        return self.data.label

    def __len__(self) -> int:
        return len(self.time)

    @cached_property
    def elapsed(self) -> Array:
        """Time since the first row, without the rounding noise of a clock that stands far from zero."""
        elapsed = self.time - self.time[0]
        if abs(self.time[0]) > 1e3 * elapsed[-1]:
            rounded = np.round(elapsed, -math.ceil(math.log10(4 * self._resolution)))
            if np.all(np.abs(rounded - elapsed) <= self._resolution):
                return rounded
        return elapsed

    @cached_property
    def interval(self) -> float | None:
        """The sample time, or None when the samples are not evenly spaced."""
        if len(self) < 2:
            return None
        interval = self.elapsed[-1] / (len(self) - 1)
        slack = 1e-9 * interval + 2 * self._resolution
        even = interval > 0 and np.all(np.abs(self.elapsed - interval * np.arange(len(self))) <= slack)
        return float(interval) if even else None

    @property
    def _resolution(self) -> float:
        return float(np.spacing(max(abs(self.time[0]), abs(self.time[-1]))))


def as_experiment(
    source: DataLike,
    inputs: Sequence[str],
    outputs: Sequence[str],
    *,
    need_time: bool = True,
    need_outputs: bool = True,
    dt: float | None = None,
) -> Experiment:
    """Match columns to names.

    Without a time column, rows are `dt` apart. When time is not needed, its order is not checked, and rows count from 0
    if there is none. Outputs that are not needed and not there are NaN.
    """
    data = source if isinstance(source, Data) else read_data(source)
    needed = [*(["t"] if need_time and dt is None else []), *inputs, *(outputs if need_outputs else [])]
    if missing := [name for name in needed if name not in data]:
        raise DataError(f"{data.label}: no column for {listed(missing)}; the columns are {listed(data.names)}")
    time = data["t"] if "t" in data else np.arange(len(data)) * (dt or 1.0)
    for name in [*(["t"] if need_time and "t" in data else []), *inputs]:
        if not np.isfinite(data[name]).all():
            raise DataError(f"{data.place(int(np.argmin(np.isfinite(data[name]))))}: '{name}' has no value")
    if need_time and (np.diff(time) < 0).any():
        raise DataError(f"{data.place(int(np.argmax(np.diff(time) < 0)) + 1)}: time runs backwards")

    def stacked(names: Sequence[str]) -> Array:
        columns = [data[name] if name in data else np.full(len(data), np.nan) for name in names]
        return np.column_stack(columns) if columns else np.empty((len(data), 0))

    return Experiment(data, time, stacked(inputs), stacked(outputs), "t" in data or dt is not None)


def several(sources: DataLike | Sequence[DataLike]) -> list[DataLike]:
    """One record or many, as a list."""
    records = list(sources) if isinstance(sources, list | tuple) else [sources]
    if not records:
        raise DataError("no data was given")
    return records
