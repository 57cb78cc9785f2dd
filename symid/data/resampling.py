"""Evenly spaced rows for the methods that need them. This is the only place where outputs are interpolated."""

from collections.abc import Sequence

import numpy as np

from symid.arrays import Array
from symid.data.columns.column import RowNumbers
from symid.errors import DataError

MOST_ROWS = 50_000_000
# A gap between readings of so many usual steps is left empty.
_GAP = 3.0


def grid_for(label: str, time: Array, interval: float) -> tuple[Array, RowNumbers]:
    """With the last old row at or before each new one."""
    if not 1 <= (steps := (time[-1] - time[0]) / interval + 1e-9) < MOST_ROWS:
        raise DataError(
            f"{label}: --resample {interval:g} must give from 2 to {MOST_ROWS:,} rows, and the record lasts "
            f"{time[-1] - time[0]:g}"
        )
    grid = time[0] + interval * np.arange(int(steps) + 1)
    return grid, np.searchsorted(time, grid + 1e-9 * interval, "right") - 1


def input_on(grid: Array, time: Array, values: Array, hold: str) -> Array:
    """A held input gives its mean over each new interval, so that no pulse is lost."""
    interval = grid[1] - grid[0]
    if hold == "impulse":
        return np.bincount(
            np.minimum(np.round((time - grid[0]) / interval).astype(int), len(grid) - 1), values, len(grid)
        )
    if hold != "zero":
        return np.interp(grid, time, values)
    edges = np.append(grid, grid[-1] + interval)
    first, last = (np.searchsorted(time, edges + it * interval, "right") - 1 for it in (1e-9, -1e-9))
    areas = np.append(0.0, np.cumsum(np.diff(time) * (values[:-1] - values[0])))
    means = values[0] + np.diff(areas[first] + (edges - time[first]) * (values[first] - values[0])) / interval
    changes = np.append(0, np.cumsum(np.diff(values) != 0))
    return np.where(changes[first[:-1]] == changes[last[1:]], values[first[:-1]], means)


def output_on(grid: Array, time: Array, values: Array) -> tuple[Array, float]:
    """With the usual step between its readings."""
    time, values, interval = time[np.isfinite(values)], values[np.isfinite(values)], grid[1] - grid[0]
    if len(time) < 2:
        return np.full(len(grid), np.nan), 0.0
    usual, slack = float(np.median(np.diff(time))), 1e-6 * interval
    before, after = np.searchsorted(time, grid + slack, "right") - 1, np.searchsorted(time, grid - slack)
    is_near = time[np.minimum(after, len(time) - 1)] - time[before] <= _GAP * max(usual, interval)
    return np.where((before >= 0) & (after < len(time)) & is_near, np.interp(grid, time, values), np.nan), usual


def remarks(label: str, rows: int, grid: Array, outputs: Sequence[str], steps: Sequence[float]) -> list[str]:
    interval = grid[1] - grid[0]
    notes = [f"{label}: resampled {rows} rows to {len(grid)}, {interval:g} apart, with the outputs interpolated"]
    for name, usual in zip(outputs, steps, strict=True):
        if usual > 1.5 * interval:
            notes.append(
                f"{label}: '{name}' was read only every {usual:g}, so most of its rows are made up, and error "
                "bars are too narrow"
            )
    return notes
