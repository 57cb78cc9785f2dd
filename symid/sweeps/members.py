"""The members of a sweep: grids and Sobol samples of named values."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from symid.arrays import Array
from symid.errors import SymidError, listed

MOST_MEMBERS = 10_000_000


def require_size(count: int) -> None:
    if not 1 <= count <= MOST_MEMBERS:
        raise SymidError(f"a sweep has from 1 member to the limit of {MOST_MEMBERS:,}, not {count:,}")


def _values(name: str, values: Any) -> Array:
    try:
        column = np.atleast_1d(np.array(values, dtype=float))
    except (TypeError, ValueError):
        raise SymidError(f"the values of '{name}' must be numbers") from None
    if column.ndim != 1 or not len(column):
        raise SymidError(f"the values of '{name}' must be a flat list of one or more, not of shape {column.shape}")
    return column


def as_columns(given: Mapping[str, Any] | None) -> dict[str, Array]:
    """Columns of equal length; a single value stands for all."""
    columns = {str(name): _values(name, values) for name, values in ({} if given is None else given).items()}
    if len({len(column) for column in columns.values()} - {1}) > 1:
        lengths = listed(f"{name} has {len(column)}" for name, column in columns.items())
        raise SymidError(f"each name needs a value for every member, but {lengths}; symid.grid gives all combinations")
    return dict(zip(columns, np.broadcast_arrays(*columns.values()), strict=True))


def grid(values: Mapping[str, Any] | None = None, /, **named: Any) -> dict[str, Array]:
    """Every combination of the values, the last name varying fastest."""
    axes = {name: _values(name, given) for name, given in {**(values or {}), **named}.items()}
    require_size(math.prod(map(len, axes.values())))
    return {name: column.ravel() for name, column in zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True)}


def sobol(ranges: Mapping[str, tuple[Any, ...]], count: int, *, seed: int = 0) -> dict[str, Array]:
    """`count` points that fill the ranges evenly. A range is `(low, high)` or `(low, high, "log")`."""
    require_size(count)
    columns = {}
    for (name, (low, high, *scale)), shares in zip(ranges.items(), unit_sobol(len(ranges), count, seed).T, strict=True):
        if scale not in ([], ["log"]) or not (0 if scale else -math.inf) < low < high < math.inf:
            raise SymidError(f"the range of '{name}' must be (low, high), or (low, high, 'log') with low above zero")
        columns[name] = low * (high / low) ** shares if scale else low + (high - low) * shares
    return columns


def unit_sobol(dimensions: int, count: int, seed: int) -> Array:
    from scipy.stats import qmc

    with warnings.catch_warnings():
        # Any count will do; a power of two is only the most even.
        warnings.filterwarnings("ignore", "The balance properties")
        return qmc.Sobol(dimensions, rng=seed).random(count)
