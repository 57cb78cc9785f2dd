"""Linear least squares whatever the units of the columns, and error bars for any sum of squares."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from symid.analysis.noise.sandwich import Sandwich
from symid.analysis.noise.series import Series
from symid.arrays import Array, column_sizes, root_mean_square
from symid.results.estimates import UNDETERMINED, Estimate

_RANK_TOLERANCE = 1e-10
# Errors below this share of the values say nothing about noise.
_ROUNDING = 1e-8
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


class Part(NamedTuple):
    """The rows of one record that a regression used: the model's values there, and the measured ones less those."""

    rows: Array
    modelled: Array
    errors: Array


class Spread:
    """The covariance of least-squares estimates, from each record's part and their stacked Jacobian.

    `spent` counts unknowns that were eliminated beforehand. The mean of the first `resting` rows was subtracted from
    all as a baseline. The first `unfitted` rows took no part in the fit.
    """

    def __init__(
        self, parts: Sequence[Part], jacobian: Array, *, spent: int = 0, resting: int = 0, unfitted: int = 0
    ) -> None:
        self._sizes = column_sizes(jacobian)
        left, values, right = np.linalg.svd(jacobian / self._sizes, full_matrices=False)
        kept = values > _RANK_TOLERANCE * values.max(initial=0.0)
        self._seen, basis = right[kept], left[:, kept]
        self._freedom = len(jacobian) - int(kept.sum()) - spent - unfitted
        errors, modelled = (np.concatenate([getattr(it, name) for it in parts]) for name in ("errors", "modelled"))
        squares = float(errors[unfitted:] @ errors[unfitted:])
        self.noise = math.sqrt(squares / self._freedom) if self._freedom > 0 else math.nan
        self._factor = self.noise * self._seen.T / values[kept] / self._sizes[:, None]
        self.is_rounding = not self.noise > _ROUNDING * root_mean_square(modelled)
        # The sandwich counts only the unknowns that it sees.
        unit = self.noise * math.sqrt(self._freedom / (self._freedom + spent)) if self.noise > 0 else math.inf
        bases = np.split(basis, np.cumsum([len(it.rows) for it in parts])[:-1])
        absorbed = errors @ basis
        series, lift = [], np.eye(basis.shape[1])
        for k, (it, own) in enumerate(zip(parts, bases, strict=True)):
            residuals, shift = (own @ absorbed - it.errors) / unit, np.ones(len(own)) if resting else None
            series.append(Series(0, k, it.rows, residuals, own, lift, it.modelled, (), shift, resting))
        self.sandwich = Sandwich(series, basis.shape[1], examine=not self.is_rounding)

    def estimate(self, value: float, gradient: Array) -> Estimate:
        """A function of the unknowns, by first-order propagation."""
        scaled = gradient / self._sizes
        if not np.linalg.norm(scaled - self._seen.T @ (self._seen @ scaled)) <= 1e-4 * np.linalg.norm(scaled):
            return Estimate(float(value), status=UNDETERMINED)
        weights = gradient @ self._factor
        white = math.hypot(*weights)
        widening, freedom = self.sandwich.widening(weights / white, self._freedom) if white > 0 else (1.0, 1.0)
        corrected = white * math.sqrt(widening)
        half = float(stdtrit(freedom, 0.975)) * corrected
        return Estimate(float(value), white, corrected, (float(value - half), float(value + half)))


def folded(equation: str) -> str:
    """An equation on as many lines as it needs, broken only before a sign."""
    lines = [""]
    for term in re.split(r"(?= [-+=] )", equation):
        lines += ["   "] * (len(lines[-1] + term) > _LINE_LENGTH)
        lines[-1] += term
    return "\n".join(lines)
