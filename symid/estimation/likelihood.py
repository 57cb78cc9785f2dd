"""The likelihood of cells whose noise has a model, in the form of least squares.

A reading `y` with centre `m` and spread `s` has `r = (m - y)/s`, and adds `loss(r) + 2 log s` to the cost, which is
minus twice the log-likelihood. Fisher's scoring minimises that with two rows for each cell:

    residual r                          with the Jacobian dm/s
    residual (1 - r loss'(r)/2)/sqrt(2)     with the Jacobian sqrt(2) ds/s

They give the exact gradient, and the expected Hessian. A reading that only places the signal between `a` and `b`
adds `-2 log(Phi((b - m)/s) - Phi((a - m)/s))` instead. That is convex in the two standardised ends, and its Hessian
by them gives the rows. They tilt the first row towards `ds`, since a reading near one end tells only `(a - m)/s`.

Laplace noise adds `2 |r| + 2 log s`, and its rows have the residuals `sign(r)` and `1 - |r|`. Those give error bars. A
descent weights the first by `1/|r|`, since the expected curvature would not see the corner at zero.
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
    """Of each cell. The Jacobians are `root * (dm + tilt ds)/s` and `spread_root * ds/s`."""

    residuals: Array
    spread_residuals: Array
    root: Array
    spread_root: Array
    tilt: Array
    # What the cost holds besides the loss of the residuals.
    extra: Array


class Intervals(NamedTuple):
    """The cells in which a reading only bounds the signal, and the bounds."""

    cells: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, measured: Array, sensors: Sequence[Sensor]) -> "Intervals":
        low, high = np.stack([it.bounds(column) for it, column in zip(sensors, measured.T, strict=True)], axis=-1)
        return cls(low < high, low, high)

    def standardised(self, centre: Array, std: Array) -> tuple[Array, Array]:
        rows = slice(len(centre))
        low, high = (((it[rows] - centre) / std)[self.cells[rows]] for it in (self.low, self.high))
        return low, high


def rounded_size(residuals: Array) -> Array:
    """`|r|`, without its corner."""
    return np.hypot(residuals, 1e-4)


def terms(
    errors: Array, std: Array, centre: Array, intervals: Intervals, weighting: Weighting, laplace: Array
) -> Terms:
    residuals = errors / std
    spread = (1 - weighting.trust(residuals) * residuals**2) / math.sqrt(2)
    found = Terms(residuals, spread, 1 + 0 * std, math.sqrt(2) + 0 * std, 0 * std, 2 * np.log(std))
    if (cells := intervals.cells[: len(errors)]).any():
        for whole, part in zip(found, _of_intervals(*intervals.standardised(centre, std)), strict=True):
            whole[cells] = part
    if laplace.any():
        signs, sizes = residuals / rounded_size(residuals), rounded_size(residuals)
        extra = found.extra + 2 * sizes - signs**2 + math.log(2 / math.pi)
        own = Terms(signs, 1 - signs * residuals, found.root, found.root, found.tilt, extra)
        found = Terms(*(np.where(laplace, a, b) for a, b in zip(own, found, strict=True)))
    return found


def restricted(found: Terms, leverages: Array) -> Terms:
    """Return the terms once a diffuse start has used up these shares of the cells' information about their spreads."""
    # A start that is still far from its readings needs the curvature that they would have had.
    kept = np.clip(found.residuals**2, np.maximum(1 - leverages, _LEAST_INFORMATION), 1.0)
    roots = found.spread_root * kept
    return found._replace(
        spread_residuals=(found.spread_residuals * found.spread_root - leverages) / roots, spread_root=roots
    )


def _of_intervals(low: Array, high: Array) -> Terms:
    from scipy.special import log_ndtr

    a, b, side = _mirrored(low, high)
    log_chance = log_ndtr(b) + np.log(-np.expm1(log_ndtr(a) - log_ndtr(b)))
    at_a, at_b = (np.exp(-(end**2) / 2 - log_chance) / math.sqrt(2 * math.pi) for end in (a, b))
    a = np.where(np.isfinite(a), a, 0.0)
    # The slopes and the Hessian of half the cost: by the ends, and then by the centre and the spread.
    by_centre, by_spread = at_b - at_a, b * at_b - a * at_a
    aa, ab, bb = at_a * (at_a - a), -at_a * at_b, at_b * (at_b + b)
    centres = np.clip(aa + 2 * ab + bb, _LEAST_INFORMATION, 1.0)
    tilt = (a * aa + (a + b) * ab + b * bb) / centres
    spreads = np.clip(a**2 * aa + 2 * a * b * ab + b**2 * bb - tilt**2 * centres, _LEAST_INFORMATION, 2.0)
    root, spread_root = np.sqrt(centres), np.sqrt(spreads)
    residuals, of_spread = side * by_centre / root, (by_spread - tilt * by_centre) / spread_root
    return Terms(residuals, of_spread, root, spread_root, side * tilt, -2 * log_chance - residuals**2)


def _mirrored(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The same interval on the side of zero where the normal distribution keeps its digits, and which side it was."""
    side = np.where(low > -high, -1.0, 1.0)
    return np.minimum(side * low, side * high), np.maximum(side * low, side * high), side


def drawn_within(low: Array, high: Array, random: np.random.Generator) -> Array:
    """A standard normal value from each interval. If the model is right, these are as good as the noise itself."""
    from scipy.special import log_ndtr, ndtri_exp

    low, high, side = _mirrored(low, high)
    share = random.random(len(low))
    return np.asarray(side * ndtri_exp(np.logaddexp(np.log(share) + log_ndtr(high), np.log1p(-share) + log_ndtr(low))))
