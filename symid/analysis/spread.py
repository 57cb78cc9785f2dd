"""Error bars for any sum of squares that is given as plain arrays."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from symid.analysis.noise.sandwich import Sandwich
from symid.analysis.noise.series import Series
from symid.arrays import Array, column_sizes, root_mean_square
from symid.results.estimates import UNDETERMINED, Estimate

RANK_TOLERANCE = 1e-10
# Errors below this share of the values say nothing about noise.
_ROUNDING = 1e-8


class Part(NamedTuple):
    """The rows of one record that a regression used: the model's values there, and the measured ones less those.

    If the errors were multiplied by `weights`, so was the Jacobian. The mean of the first `resting` rows was subtracted
    from all as a baseline. By default the parts are the records, in their order.
    """

    rows: Array
    modelled: Array
    errors: Array
    resting: int = 0
    weights: Array | None = None
    output: int = 0
    record: int | None = None


class Spread:
    """The covariance of least-squares estimates, from the parts and their stacked Jacobian.

    Further rows of the Jacobian are those of priors. `spent` counts unknowns that were eliminated beforehand, and the
    first `unfitted` rows took no part in the fit. Errors below `rounding` times the values are taken for none.
    """

    def __init__(
        self, parts: Sequence[Part], jacobian: Array, *, spent: int = 0, unfitted: int = 0, rounding: float = _ROUNDING
    ) -> None:
        self._sizes = column_sizes(jacobian)
        left, values, right = np.linalg.svd(jacobian / self._sizes, full_matrices=False)
        kept = values > RANK_TOLERANCE * values.max(initial=0.0)
        errors = np.concatenate([it.errors for it in parts])
        modelled = np.concatenate([it.modelled if it.weights is None else it.modelled * it.weights for it in parts])
        self._seen, basis = right[kept], left[: len(errors), kept]
        self._freedom = len(jacobian) - int(kept.sum()) - spent - unfitted
        squares = float(errors[unfitted:] @ errors[unfitted:])
        self.noise = math.sqrt(squares / self._freedom) if self._freedom > 0 else math.nan
        self._factor = self.noise * self._seen.T / values[kept] / self._sizes[:, None]
        self.is_rounding = not self.noise > rounding * root_mean_square(modelled)
        # The sandwich counts only the unknowns that it sees.
        unit = self.noise * math.sqrt(self._freedom / (self._freedom + spent)) if self.noise > 0 else math.inf
        bases = np.split(basis, np.cumsum([len(it.rows) for it in parts])[:-1])
        absorbed = errors @ basis
        series, lift = [], np.eye(basis.shape[1])
        for k, (it, own) in enumerate(zip(parts, bases, strict=True)):
            weights = np.ones(len(own)) if it.weights is None else it.weights
            series.append(
                Series(
                    output=it.output,
                    record=k if it.record is None else it.record,
                    rows=it.rows,
                    residuals=(own @ absorbed - it.errors) / unit,
                    basis=own,
                    lift=lift,
                    level=it.modelled,
                    shift=weights if it.resting else None,
                    resting=it.resting,
                    weights=it.weights,
                )
            )
        self.sandwich = Sandwich(series, basis.shape[1], examine=not self.is_rounding)

    def estimate(self, value: float, gradient: Array) -> Estimate:
        """Return a function of the unknowns, by first-order propagation."""
        scaled = gradient / self._sizes
        if not np.linalg.norm(scaled - self._seen.T @ (self._seen @ scaled)) <= 1e-4 * np.linalg.norm(scaled):
            return Estimate(float(value), status=UNDETERMINED)
        weights = gradient @ self._factor
        white = math.hypot(*weights)
        widening, freedom = self.sandwich.widening(weights / white, self._freedom) if white > 0 else (1.0, 1.0)
        corrected = white * math.sqrt(widening)
        half = float(stdtrit(freedom, 0.975)) * corrected
        return Estimate(float(value), white, corrected, (float(value - half), float(value + half)))
