"""Checks on the numbers that tune an estimator."""

import math
import numbers
from typing import Any

import numpy as np

from symid.arrays import Array
from symid.errors import SymidError

MOST_PARAMETERS = 200


def require_number(name: str, value: Any, *, zero: bool = False, most: float = math.inf) -> None:
    """Refuse all but a finite number above 0, or from 0 if `zero`, up to `most`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not real or not 0 <= value <= most or (value == 0 and not zero):
        limit = f" and at most {most:g}" if most < math.inf else ""
        raise SymidError(f"{name} must be a number {'of 0 or more' if zero else 'above 0'}{limit}, not {value!r}")


def require_count(name: str, value: Any, least: int, most: int) -> None:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or not least <= int(value) <= most:
        raise SymidError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")


def frozen_matrix(name: str, value: Any) -> Any:
    """A checked copy of a number, a diagonal or a symmetric positive definite matrix, as a float or tuples."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise SymidError(f"{name} must be a number, a list of numbers or a matrix, not {value!r}") from None
    if array.ndim < 2:
        for entry in array.ravel().tolist():
            require_number(name, entry, most=1e100)
        return tuple(array.tolist()) if array.ndim else float(array)
    if array.ndim == 2 and array.shape == array.T.shape and np.isfinite(array).all() and (np.diag(array) > 0).all():
        scaled = array / np.sqrt(np.outer(np.diag(array), np.diag(array)))
        if np.allclose(scaled, scaled.T) and np.linalg.eigvalsh(scaled).min(initial=1.0) > 1e-15:
            return tuple(map(tuple, ((array + array.T) / 2).tolist()))
    raise SymidError(f"{name} must be a symmetric positive definite matrix")


def as_matrix(name: str, value: Any, size: int) -> Array:
    array = np.array(value)
    if array.ndim and len(array) != size:
        raise SymidError(f"{name} has {len(array)} entries, but the regressor has {size}")
    return array if array.ndim == 2 else np.diag(array * np.ones(size))
