"""Linear least squares whatever the units of the columns, and error bars for any sum of squares."""

import math
import re
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from symid.analysis import colour
from symid.arrays import Array, column_sizes
from symid.results.estimates import UNDETERMINED, Estimate

_RANK_TOLERANCE = 1e-10
_LINE_LENGTH = 98


def solve(matrix: Array, target: Array) -> Array:
    """The least-squares solution; the shortest one if the columns are dependent."""
    sizes = column_sizes(matrix)
    return np.linalg.lstsq(matrix / sizes, target, rcond=_RANK_TOLERANCE)[0] / sizes


def solve_instrumental(matrix: Array, target: Array, instruments: Array) -> Array:
    """The solution whose residuals are uncorrelated with the instruments."""
    basis = span(instruments)
    return solve(basis.T @ matrix, basis.T @ target)


def span(matrix: Array) -> Array:
    """An orthonormal basis of the columns."""
    left, values, _ = np.linalg.svd(matrix / column_sizes(matrix), full_matrices=False)
    return left[:, values > _RANK_TOLERANCE * values.max(initial=0.0)]


class Spread:
    """The covariance of least-squares estimates, from the residuals of each record and their stacked Jacobian.

    `spent` counts unknowns that were eliminated beforehand. `resting` is the number of samples in a baseline that
    was subtracted from all rows. `correlated` is False where the order of the rows means nothing.
    """

    def __init__(
        self, residuals: Sequence[Array], jacobian: Array, *, spent: int = 0, resting: int = 0, correlated: bool = True
    ) -> None:
        self._sizes = column_sizes(jacobian)
        left, values, right = np.linalg.svd(jacobian / self._sizes, full_matrices=False)
        kept = values > _RANK_TOLERANCE * values.max(initial=0.0)
        self._seen, basis = right[kept], left[:, kept]
        self.is_singular = int(kept.sum()) < jacobian.shape[1]
        self._freedom = len(jacobian) - int(kept.sum()) - spent
        variance = sum(part @ part for part in residuals) / self._freedom if self._freedom > 0 else math.nan
        self._factor = math.sqrt(variance) * self._seen.T / values[kept] / self._sizes[:, None]
        scaled = [part / math.sqrt(variance) for part in residuals] if variance > 0 and correlated else []
        self._order = colour.order_of(scaled) if scaled else 0
        self._inflation = np.eye(basis.shape[1])
        if self._order:
            parts = np.split(basis, np.cumsum([len(part) for part in scaled])[:-1])
            series = [list(zip(scaled, parts, strict=True))]
            self._inflation = colour.inflation(series, [self._order], basis.shape[1])
        self._shift = basis.sum(axis=0) / math.sqrt(1 if self._order else resting) if resting else 0 * values[kept]

    def estimate(self, value: float, gradient: Array) -> Estimate:
        """A function of the unknowns, by first-order propagation."""
        scaled = gradient / self._sizes
        if not np.linalg.norm(scaled - self._seen.T @ (self._seen @ scaled)) <= 1e-4 * np.linalg.norm(scaled):
            return Estimate(float(value), status=UNDETERMINED)
        weights = gradient @ self._factor
        white = float(weights @ weights)
        coloured = max(float(weights @ self._inflation @ weights), white)
        corrected = math.sqrt(coloured + (weights @ self._shift) ** 2)
        # Correlated residuals hold fewer independent values.
        freedom = max(self._freedom * white / coloured, min(self._freedom, 3)) if coloured > 0 else self._freedom
        half = float(stdtrit(freedom, 0.975)) * corrected
        return Estimate(float(value), math.sqrt(white), corrected, (float(value - half), float(value + half)))


def folded(equation: str) -> str:
    """An equation on as many lines as it needs, broken only before a sign."""
    lines = [""]
    for term in re.split(r"(?= [-+=] )", equation):
        lines += ["   "] * (len(lines[-1] + term) > _LINE_LENGTH)
        lines[-1] += term
    return "\n".join(lines)
