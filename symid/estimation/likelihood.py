"""The likelihood of cells whose noise has a model, in the form of least squares.

A reading `y` with centre `m` and spread `s` has `r = (m - y)/s`, and adds `loss(r) + 2 log s` to the cost, which is
minus twice the log-likelihood. Fisher's scoring minimises that with two rows for each cell:

    residual r                          with the Jacobian dm/s
    residual (1 - r loss'(r)/2)/sqrt(2)     with the Jacobian sqrt(2) ds/s

They give the exact gradient, and the expected Hessian. A reading that only places the signal between `a` and `b`
adds `-2 log(Phi((b - m)/s) - Phi((a - m)/s))` instead, and gets rows with the slopes of that.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symid.arrays import Array
from symid.estimation.weighting import Weighting
from symid.spec.parts import Sensor

_LEAST_INFORMATION = 1e-8


class Terms(NamedTuple):
    """Of each cell. `information` is the share of a plain reading's, and weights the two rows."""

    residuals: Array
    spread_residuals: Array
    information: Array
    # What the cost holds besides the loss of the residuals.
    extra: Array


class Intervals(NamedTuple):
    """The cells in which a reading only bounds the signal, and the bounds."""

    cells: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, measured: Array, sensors: Sequence[Sensor]) -> "Intervals":
        least, most, step = np.array([(it.min, it.max, it.resolution) for it in sensors]).T
        low = np.where(measured <= least, -np.inf, np.minimum(measured, most) - step / 2)
        high = np.where(measured >= most, np.inf, np.maximum(measured, least) + step / 2)
        return cls(low < high, low, high)

    def standardised(self, centre: Array, std: Array) -> tuple[Array, Array]:
        rows = slice(len(centre))
        low, high = (((it[rows] - centre) / std)[self.cells[rows]] for it in (self.low, self.high))
        return low, high


def terms(errors: Array, std: Array, centre: Array, intervals: Intervals, weighting: Weighting) -> Terms:
    residuals = errors / std
    spread = (1 - weighting.trust(residuals) * residuals**2) / math.sqrt(2)
    information, extra = np.ones(errors.shape), 2 * np.log(std)
    if (cells := intervals.cells[: len(errors)]).any():
        log_chance, mean, square = _truncated(*intervals.standardised(centre, std))
        information[cells] = share = np.clip(1 - (square - mean**2), _LEAST_INFORMATION, 1.0)
        residuals[cells], spread[cells] = -mean / np.sqrt(share), (1 - square) / np.sqrt(2 * share)
        extra[cells] = -2 * log_chance - residuals[cells] ** 2
    return Terms(residuals, spread, information, extra)


def _mirrored(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The same interval on the side of zero where the normal distribution keeps its digits, and which side it was."""
    side = np.where(low > -high, -1.0, 1.0)
    return np.minimum(side * low, side * high), np.maximum(side * low, side * high), side


def _truncated(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The log of the chance that a standard normal variable is in each interval; its mean and mean square if so."""
    from scipy.special import log_ndtr

    low, high, side = _mirrored(low, high)
    log_chance = log_ndtr(high) + np.log(-np.expm1(log_ndtr(low) - log_ndtr(high)))
    at_low, at_high = (np.exp(-(end**2) / 2 - log_chance) / math.sqrt(2 * math.pi) for end in (low, high))
    return log_chance, side * (at_low - at_high), 1 + np.nan_to_num(low * at_low) - high * at_high


def drawn_within(low: Array, high: Array, random: np.random.Generator) -> Array:
    """A standard normal value from each interval. If the model is right, these are as good as the noise itself."""
    from scipy.special import log_ndtr, ndtri_exp

    low, high, side = _mirrored(low, high)
    share = random.random(len(low))
    return np.asarray(side * ndtri_exp(np.logaddexp(np.log(share) + log_ndtr(high), np.log1p(-share) + log_ndtr(low))))
