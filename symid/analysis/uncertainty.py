"""The covariance of a fit's estimates, and the directions in which the data says nothing.

With `J = Q diag(s) V'` and `B = V diag(1/s)`, the textbook covariance is `variance * B B'`, and the honest one has the
sandwich of `noise/sandwich.py` between the two. Neither is formed on the way to a standard error, because the variance
of an unknown near 1e-170 is too small for a number.
"""

import math
from functools import cached_property

import numpy as np

from symid.analysis.noise.sandwich import Sandwich
from symid.analysis.noise.series import Series
from symid.arrays import Array, noise_level, root_mean_square
from symid.compiler.noisy import NoisyRunner
from symid.compiler.records import rows_at_rest
from symid.errors import SymidError
from symid.estimation.likelihood import drawn_within
from symid.estimation.point import Point
from symid.estimation.squares import RANK_TOLERANCE, triangle_of

LEVEL = 0.95
_MOST_COVARIATES = 4
# Errors whose white part is below this share of their size hold no noise.
_SMOOTH = 0.05


class Uncertainty:
    """`levels` has, for each record, what the size of the noise may follow, if that is not the outputs themselves."""

    def __init__(self, point: Point, levels: list[Array] | None = None) -> None:
        self.point, objective = point, point.objective
        self._levels = levels or [trace.outputs for trace in point.traces]
        weighting = objective.weighting
        robust = weighting.loss != "squares"
        is_reweighted = robust or objective.has_laplace
        triangle = triangle_of(lambda: point.blocks(robust=False), len(point.x)) if is_reweighted else point.triangle
        self.norms = np.where(triangle.norms > 1e-300, triangle.norms, 1.0)
        _, values, vectors = np.linalg.svd(triangle.factor / self.norms)
        kept = values > max(RANK_TOLERANCE, 0.01 * objective.precision)
        self.condition = float(1 / values[-1]) if kept.all() and len(values) else np.inf if len(values) else 1.0
        self._null = vectors[~kept]
        self.basis = vectors[kept].T / values[kept] / self.norms[:, None]
        self.freedom = int(objective.counts.sum()) + len(objective.priors) - int(kept.sum())
        residuals = point.residuals_by_output()
        fits_noise = any(it.name in objective.model.noise_only for it in objective.layout.parameters)
        self._stated = [
            o for o, group in enumerate(weighting.groups) if group < 0 and not (fits_noise and objective.modelled[o])
        ]
        # How much larger the residuals are than the noise that the model states.
        self.misfit = 1.0
        if (count := sum(len(residuals[o]) for o in self._stated)) and self.freedom > 0:
            freedom = count * self.freedom / objective.counts.sum()
            ratio = sum(weighting.cost(residuals[o]) for o in self._stated) / freedom
            self.misfit = float(np.sqrt(ratio)) if ratio > 1 + 4 * np.sqrt(2 / freedom) else 1.0
        self._is_stated = len(self._stated) == len(residuals) and self.misfit == 1
        # The variance that the textbook takes the pull of a residual to have, and the slope of that pull.
        self._pull, slope = weighting.variance_factors(np.concatenate(residuals)) if robust else (self.misfit**2, 1.0)
        if objective.is_minimax or (self.freedom <= 0 and not self._is_stated):
            self._pull = np.nan
        elif not objective.depends_on_noise and (weighting.groups >= 0).all():
            self._pull = point.cost / self.freedom
        self.variance = self._pull / slope**2
        # A rise of the cost divided by this is chi-squared.
        self.cost_scale = self._pull / slope

    def require_intervals(self, what: str) -> None:
        if self.point.objective.is_minimax:
            raise SymidError(f"{what} needs noise of a known kind, and the loss 'max' has none; fit the squares for it")

    def is_determined(self, gradient: Array) -> bool:
        """Whether a function of the unknowns with this gradient is the same along all that the data does not see."""
        if self.point.has_vanished and not self._is_stated:
            return False
        if not len(self._null):
            return True
        scaled = gradient / self.norms
        return math.hypot(*self._null @ scaled) <= 1e-4 * math.hypot(*scaled)

    @property
    def is_rounding(self) -> bool:
        """Whether the residuals are too small to say anything about noise."""
        point, objective = self.point, self.point.objective
        if objective.asked_precision and all(
            # Made-up data holds the smooth error of the integrator that made it, and no noise.
            noise_level(errors) <= _SMOOTH * root_mean_square(errors)
            and root_mean_square(errors) < 10 * objective.asked_precision * peak
            for (_, errors), peak in zip(point.errors_by_output(), objective.peaks, strict=True)
            if len(errors)
        ):
            return True
        if objective.is_likelihood:
            return point.is_exact
        return bool(point.cost <= 100 * objective.problem().noise or not self.variance > 0)

    def noise_like(self, k: int) -> Array:
        """Record `k`'s residuals, with a value drawn for each reading that only bounds the signal."""
        point, objective = self.point, self.point.objective
        residuals = point.residuals[k]
        if objective.is_likelihood and (cells := objective.intervals[k].cells).any():
            bounds = objective.intervals[k].standardised(
                point.centre(k)[0], point.spread(k) * objective.weighting.noise
            )
            residuals = residuals.copy()
            residuals[cells] = -drawn_within(*bounds, np.random.default_rng(k))
        return residuals

    def standardised(self, k: int, changes: Array) -> Array:
        """Changes of record `k`'s outputs, in the units of its series' residuals."""
        return self.point.weighted(k, changes) / math.sqrt(self.variance)

    @cached_property
    def sandwich(self) -> Sandwich:
        point, objective = self.point, self.point.objective
        model, series, usable = objective.model, [], self._pull > 0
        # What a bound kept the fit from absorbing is no pattern of the noise.
        unfinished = point.triangle.gradient @ self.basis * (not objective.has_laplace)
        resting = {level.signal for level in model.rest_levels}
        for k, experiment in enumerate(objective.experiments):
            residuals = self.noise_like(k)
            if objective.weighting.loss != "squares":
                residuals = residuals * objective.weighting.trust(residuals)
            jacobian = point.slopes(k)
            weights = (
                None if objective.is_plain[k] or objective.error_filter else point.weighted(k, np.ones(residuals.shape))
            )
            factor, lift = self._of_record(k)
            basis = point.weighted(
                k, (jacobian.reshape(residuals.size, -1) @ factor).reshape(*residuals.shape, len(lift))
            )
            residuals = (residuals - basis @ (lift @ unfinished)) / (math.sqrt(self._pull) if usable else np.inf)
            for o, (output, measured) in enumerate(zip(model.outputs, objective.measured[k].T, strict=True)):
                rows = np.flatnonzero(measured)
                picked = slice(None) if len(rows) == len(measured) else rows
                shift, count = None, 0
                if output.name in resting and len(rows):
                    count = max(int(np.searchsorted(rows, rows_at_rest(model, experiment))), 1)
                    shift = point.weighted(k, np.ones(residuals.shape))[picked, o]
                    if objective.is_prediction:
                        shift = self._through_filter(k, output.name)[picked, o]
                # Under feedback a row's input holds that row's noise, so the one before is taken.
                earlier = np.maximum(rows - bool(model.states or model.delays), 0)
                inputs = list(experiment.inputs[earlier, :_MOST_COVARIATES].T)
                own = residuals[picked, o], np.ascontiguousarray(basis[picked, o]), lift, self._levels[k][picked, o]
                series.append(
                    Series(o, k, rows, *own, inputs, shift, count, None if weights is None else weights[picked, o])
                )
        return Sandwich(series, self.basis.shape[1], self._stated, examine=usable and not self.is_rounding)

    def _of_record(self, k: int) -> tuple[Array, Array]:
        """The rows of `B` for record `k`'s unknowns, as a narrow factor times orthonormal rows."""
        rows = self.basis[self.point.objective.layout.columns[k]]
        if len(rows) >= rows.shape[1]:
            return rows, np.eye(rows.shape[1])
        sizes = np.abs(rows).max(axis=1, keepdims=True) + 1e-300
        lift, factor = np.linalg.qr((rows / sizes).T)
        return factor.T * sizes, lift.T

    def _through_filter(self, k: int, output: str) -> Array:
        """How a Kalman filter's residuals change with an output's operating point."""
        point, runner = self.point, self.point.objective.responders[k]
        assert isinstance(runner, NoisyRunner)
        model, step = runner.model, 1e-3 * float(np.min(point.objective.weighting.noise))
        knowns = runner.knowns.copy()
        knowns[len(model.knowns) + [level.signal for level in model.rest_levels].index(output)] += step
        moved = NoisyRunner(model, runner.experiment, integrator=runner.integrator, knowns=knowns)
        noise = moved.run(point.x[point.objective.layout.columns[k]]).noise
        assert noise is not None
        return point.weighted(k, np.nan_to_num(noise.centre - point.centre(k)[0]) / step)

    @property
    def is_coloured(self) -> bool:
        return bool(self.sandwich.coloured)

    @property
    def is_noise_known(self) -> bool:
        return self._is_stated and not self.sandwich.has_pattern

    def covariance(self, scales: Array | float = 1.0) -> Array:
        """The honest covariance of the unknowns times `scales`."""
        basis = (self.basis.T * scales).T
        with np.errstate(over="ignore", invalid="ignore"):
            return self.variance * basis @ self.sandwich.inflation @ basis.T

    def quantile(self, level: float, freedom: Array | None = None) -> Array:
        """Student's, unless the noise is as the model states it."""
        from scipy.special import stdtrit

        return stdtrit(1e12 if self.is_noise_known else self.freedom if freedom is None else freedom, (1 + level) / 2)

    def spreads(self, gradient: Array, level: float = LEVEL, record: int | None = None) -> tuple[Array, Array, Array]:
        """For gradients along the last axis: the textbook standard error, the honest one, and half the interval.

        With a `record`, the gradients are by its unknowns alone.
        """
        factor, lift = (self.basis, None) if record is None else self._of_record(record)
        with np.errstate(all="ignore"):
            projected = gradient @ factor
            length = np.hypot.reduce(projected, axis=-1, initial=0.0)
            direction = projected / np.where(length > 0, length, 1.0)[..., None]
            widening, freedom = self.sandwich.widening(direction, self.freedom, lift)
            white = np.sqrt(self.variance) * length
            honest = white * np.sqrt(widening)
            return white, honest, self.quantile(level, freedom) * honest
