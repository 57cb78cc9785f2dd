"""The covariance of the estimates, and the directions in which the data says nothing."""

import math
from functools import cached_property

import numpy as np

from symid.analysis import colour
from symid.arrays import Array
from symid.compiler.records import rows_at_rest
from symid.estimation.objective import Point
from symid.estimation.squares import RANK_TOLERANCE, triangle_of

LEVEL = 0.95


class Uncertainty:
    """The textbook covariance is `variance * B B'`, and the honest one `variance * B inflation B'`.

    The latter also allows for correlated residuals and a measured operating point. Neither is formed on the way to a
    standard error, because the variance of an unknown near 1e-170 is too small for a number.
    """

    def __init__(self, point: Point) -> None:
        self.point, objective = point, point.objective
        weighting = objective.weighting
        robust = weighting.loss != "squares"
        triangle = triangle_of(lambda: point.blocks(robust=False), len(point.x)) if robust else point.triangle
        self.norms = np.where(triangle.norms > 1e-300, triangle.norms, 1.0)
        _, values, vectors = np.linalg.svd(triangle.factor / self.norms)
        kept = values > max(RANK_TOLERANCE, 0.01 * objective.precision)
        self.condition = float(1 / values[-1]) if kept.all() and len(values) else np.inf if len(values) else 1.0
        self._null = vectors[~kept]
        self.freedom = int(objective.counts.sum()) + len(objective.priors) - int(kept.sum())
        self._residuals = point.residuals_by_output()
        # How much larger the residuals are than the noise that the model states.
        self.misfit = 1.0
        stated = [part for part, group in zip(self._residuals, weighting.groups, strict=True) if group < 0]
        if stated and (count := sum(map(len, stated))) and self.freedom > 0:
            freedom = count * self.freedom / objective.counts.sum()
            ratio = sum(map(weighting.cost, stated)) / freedom
            self.misfit = float(np.sqrt(ratio)) if ratio > 1 + 4 * np.sqrt(2 / freedom) else 1.0
        self._is_stated = len(stated) == len(self._residuals) and self.misfit == 1
        self.variance = weighting.variance_factor(np.concatenate(self._residuals)) if robust else self.misfit**2
        if self.freedom <= 0 and not self._is_stated:
            self.variance = np.nan
        elif not objective.depends_on_noise and not stated:
            self.variance = point.cost / self.freedom
        self._basis = vectors[kept].T / values[kept] / self.norms[:, None]

    def is_determined(self, gradient: Array) -> bool:
        """Whether a function of the unknowns with this gradient is the same all along the directions that
        the data does not see.
        """
        if not len(self._null):
            return True
        scaled = gradient / self.norms
        return math.hypot(*self._null @ scaled) <= 1e-4 * math.hypot(*scaled)

    @cached_property
    def _series(self) -> list[list[Array]]:
        objective, scale = self.point.objective, np.sqrt(self.variance)
        pairs = list(zip(self.point.residuals, objective.measured, strict=True))
        trust = objective.weighting.trust
        return [
            [(r[:, o] * trust(r[:, o]))[mask[:, o]] / scale for r, mask in pairs] for o in range(len(objective.counts))
        ]

    @cached_property
    def orders(self) -> list[int]:
        """For each output, the order of the autoregression that its residuals call for."""
        if self.point.cost <= self.point.objective.problem().noise or not self.variance > 0:
            return [0] * len(self._residuals)
        return [colour.order_of(parts) for parts in self._series]

    @property
    def is_coloured(self) -> bool:
        return any(self.orders)

    def lag_one(self) -> float:
        """The strongest correlation of neighbouring residuals in any output."""
        covariances = [
            colour.autocovariance(parts, 1) for parts, order in zip(self._series, self.orders, strict=True) if order
        ]
        return float(max((it[1] / it[0] for it in covariances), key=abs, default=0.0))

    @cached_property
    def _inflation(self) -> Array:
        point, objective = self.point, self.point.objective
        levels = {level.signal for level in objective.model.rest_levels}
        resting = [o for o, output in enumerate(objective.model.outputs) if output.name in levels]
        if not self._basis.size or not (self.is_coloured or resting):
            return np.eye(self._basis.shape[1])
        series: list[list[colour.Series]] = [[] for _ in self.orders]
        total = np.zeros((self._basis.shape[1],) * 2)
        for k, columns in enumerate(objective.layout.columns):
            basis = point.weighted(k, point.traces[k].jacobian @ self._basis[columns])
            for o, rows in enumerate(objective.measured[k].T):
                if rows.any():
                    part = np.ascontiguousarray(basis[:, o]) if rows.all() else basis[rows, o]
                    series[o].append((self._series[o][k], part))
            for o in resting:
                # The operating point is a mean of a few noisy samples, and its error shifts every residual alike.
                shift = basis[:, o].sum(axis=0)
                total += np.outer(shift, shift) / (1 if self.orders[o] else rows_at_rest(objective.experiments[k]))
        # Correlation is never taken as a reason for a narrower interval.
        values, vectors = np.linalg.eigh(colour.inflation(series, self.orders, len(total)))
        return total + vectors * np.maximum(values, 1.0) @ vectors.T

    def covariance(self, scales: Array | float = 1.0) -> Array:
        """The honest covariance of the unknowns times `scales`."""
        basis = (self._basis.T * scales).T
        with np.errstate(over="ignore", invalid="ignore"):
            return self.variance * basis @ self._inflation @ basis.T

    def quantile(self, level: float, widening: Array | float = 1.0) -> Array:
        """Student's. Correlated residuals, which widen a variance, hold that many times fewer independent values."""
        from scipy.special import stdtrit

        freedom = np.maximum(self.freedom / widening, min(self.freedom, 3))
        return stdtrit(1e12 if self._is_stated and not self.is_coloured else freedom, (1 + level) / 2)

    def spreads(self, gradient: Array, level: float = LEVEL) -> tuple[Array, Array, Array]:
        """For gradients along the last axis: the textbook standard error, the honest one, and half the interval."""
        with np.errstate(all="ignore"):
            projected = gradient @ self._basis
            length = np.hypot.reduce(projected, axis=-1, initial=0.0)
            direction = projected / np.where(length > 0, length, 1.0)[..., None]
            widening = np.where(length > 0, np.sum(direction @ self._inflation * direction, axis=-1), 1.0)
            white = np.sqrt(self.variance) * length
            honest = white * np.sqrt(widening)
            return white, honest, self.quantile(level, widening if self.is_coloured else 1.0) * honest
