"""The array type that every layer shares."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Of numbers, indices or flags.
Array = NDArray[Any]


def root_mean_square(values: Array) -> float:
    """Also of values whose squares would leave the range of numbers. NaN if there are none."""
    if not len(values):
        return math.nan
    with np.errstate(all="ignore"):
        if 1e-100 < (plain := math.sqrt(values @ values / len(values))) < 1e100:
            return plain
        return float(np.hypot.reduce(values / math.sqrt(len(values)), initial=0.0))


def column_sizes(matrix: Array) -> Array:
    norms = np.linalg.norm(matrix, axis=0)
    return np.where(norms > 0, norms, 1.0)


def robust_std(values: Array) -> float:
    """The standard deviation of normal values around zero, from the median of their sizes."""
    return float(1.4826 * np.median(np.abs(values)))


def noise_level(values: Array) -> float:
    """The standard deviation of white noise, from second differences, which a smooth response hardly reaches."""
    return robust_std(np.diff(values, 2)) / math.sqrt(6) if len(values) > 2 else 0.0
