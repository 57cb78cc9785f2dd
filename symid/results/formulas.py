"""The one rule for how many digits the numbers of a printed formula need."""

from collections.abc import Callable
from typing import Any

import numpy as np

from symid.arrays import Array

TABLE_DIGITS, FORMULA_DIGITS, ALL_DIGITS = 5, 6, 17
# A formula that has to be simulated is judged on so many rows, which bounds the cost of printing it.
JUDGED_ROWS = 20_000
# Rounding may move a formula's values by this share of their size, and by this share of the fit's own error.
_SHARE_OF_SIZE, _SHARE_OF_ERROR = 1e-4, 0.1
# Below this share of their size, the values are no more exact than the arithmetic that computes them.
_ARITHMETIC = 1e-11


def to_digits(values: Any, digits: int) -> Array:
    """Return the numbers that a reader gets back when `values` are printed with so many significant digits."""
    return np.reshape([float(f"{value:.{digits}g}") for value in np.ravel(values)], np.shape(values))


def digits_needed(
    evaluate: Callable[[int], Any], size: Any = None, error: Any = np.inf, fewest: int = FORMULA_DIGITS
) -> int:
    """Return the fewest significant digits with which a printed formula still gives the result's values.

    Parameters
    ----------
    evaluate
        Gives the formula's values, a row for each sample, when its numbers are rounded to so many digits.
    size
        What a change of the values is compared with. By default it is the range of each column.
    error
        The root mean square error of the fit, if there was one.
    fewest
        The digits that are printed in any case.
    """
    with np.errstate(all="ignore"):
        exact = np.asarray(evaluate(ALL_DIGITS))
        finite = np.isfinite(exact)
        if not finite.any():
            return fewest
        if size is None:
            low, high = exact.min(0, where=finite, initial=np.inf), exact.max(0, where=finite, initial=-np.inf)
            size = np.where(high > low, high - low, np.abs(high))
        allowed = np.maximum(np.fmin(_SHARE_OF_SIZE * size, _SHARE_OF_ERROR * error), _ARITHMETIC * size)
        for digits in range(fewest, ALL_DIGITS):
            if np.all(np.abs(evaluate(digits) - exact) <= allowed, where=finite):
                return digits
    return ALL_DIGITS


def digits_between(*levels: float) -> int:
    """Return the digits that keep the differences between these numbers."""
    return digits_needed(lambda digits: to_digits(levels, digits))


def digits_of_root(root: complex, fewest: int) -> int:
    """Return the digits that show a root in z, and three of its distance from 1, which sets how slow it is."""
    distance = abs(1 - root.real)
    return max(fewest, 2 - int(np.floor(np.log10(distance)))) if _ARITHMETIC < distance < 1 else fewest
