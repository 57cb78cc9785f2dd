"""The one pure update, which joins a structure, an estimator, the weights and the projection."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from symid.arrays import Array
from symid.compiler.runtime.dense import matmul
from symid.compiler.symbolic.terms import Value
from symid.recursive.laws.factor import variances
from symid.recursive.laws.law import Correction, Evidence, Law
from symid.recursive.laws.least_squares import CovarianceLaw
from symid.recursive.laws.projection import Constraint, projected
from symid.recursive.structures.rest import Rest
from symid.recursive.structures.structure import Sample, Structure
from symid.recursive.updating.noise import ErrorSums, Levels
from symid.recursive.updating.state import TrackerState

# With more leverage than this, a sample only settles a parameter and says nothing about the noise.
_MOST_LEVERAGE = 1e4
# How near a nonlinear model's parameter may come to its bound, as a share of the distance at the start.
MARGIN = 1e-6
# Of the level at rest, for an estimator that resets in place of forgetting.
_RETENTION = 0.985


class Counts(NamedTuple):
    rows: Any
    used: Any
    failed: Any
    off_grid: Any


class Internal(NamedTuple):
    law: Any
    structure: Any
    levels: Levels | None
    residuals: ErrorSums
    time: Value
    counts: Value
    # None for a plant without inputs, which only its own noise can drive.
    rest: Rest | None


def _finite(tree: Any) -> Value:
    return jnp.isfinite(sum(jnp.sum(0 * leaf) for leaf in jax.tree.leaves(tree)))


@dataclass(frozen=True, eq=False)
class Update:
    structure: Structure
    law: Law
    start: Array
    lower: Array
    upper: Array
    constraint: Constraint | None
    dt: float | None
    # The stated noise of each output, or 0.
    noise: Array
    # The standard deviation of each parameter's prior, or 0. None when the outputs have fixed weights.
    priors: Array | None

    @property
    def can_rest(self) -> bool:
        """With an equation for each parameter, a constant input is excitation enough."""
        structure = self.structure
        equations = len(structure.outputs) // structure.columns
        return bool(structure.inputs) and structure.size - len(structure.hidden) > equations

    @property
    def holds(self) -> bool:
        return self.can_rest and self.law.holds

    def first_state(self) -> TrackerState:
        structure, outputs = self.structure, len(self.structure.outputs)
        spread = np.zeros(structure.size) if self.priors is None else np.asarray(self._spread(self.start, np))
        blank = np.full((outputs // structure.columns, structure.size), np.nan)
        internal = Internal(
            self.law.start(structure.size, structure.columns, spread),
            structure.start(),
            None if self.priors is None else Levels.empty(outputs),
            ErrorSums.empty(outputs),
            np.full((), np.nan),
            np.zeros(len(Counts._fields)),
            Rest.empty(len(structure.inputs), outputs, blank.shape) if structure.inputs else None,
        )
        return TrackerState(self.start, self.start * np.nan, np.full(outputs, np.nan), blank, internal)

    def _spread(self, estimate: Value, xp: Any = jnp) -> Value:
        """A guess is taken to be right within its own size. A linear model needs no such help."""
        assert self.priors is not None
        guessed = (self.start != 0) & (not self.structure.linear)
        sizes = xp.where(guessed, xp.maximum(np.abs(self.start), xp.abs(estimate)), 0.0)
        return xp.where(self.priors > 0, self.priors, xp.minimum(sizes, self.upper - self.lower))

    def __call__(self, state: TrackerState, inputs: Value, outputs: Value, time: Value) -> TrackerState:
        """`time` is NaN for a sample that follows the last by the usual interval."""
        structure, law, old = self.structure, self.law, state.internal
        inputs, outputs = (jnp.where(jnp.isfinite(values), values, jnp.nan) for values in (inputs, outputs))
        given, usual = jnp.isfinite(time), self.dt or 1.0
        dt = jnp.maximum(jnp.where(given, time - old.time, usual + 0 * old.time), 0.0)
        time = jnp.where(given, time, jnp.where(jnp.isnan(old.time), 0.0, old.time + usual))
        row = Sample(inputs, outputs, time, dt)
        seen = structure.observe(old.structure, state.estimate.reshape(structure.columns, -1).T, row)
        if (rest := old.rest) is not None:
            drive = structure.drive(seen.memory, row)
            rest = rest.after(drive, outputs, seen.regressor, seen.error.ravel(), structure.measured_terms)
        present = jnp.all(jnp.isfinite(seen.error), axis=1) & jnp.all(jnp.isfinite(seen.regressor), axis=1)
        error, regressor = (jnp.where(present[:, None], part, 0.0) for part in (seen.error, seen.regressor))
        dt = jnp.where(jnp.isnan(dt), self.dt or 0.0, dt)

        sample, levels, relative = self._weighted(regressor, error, present, outputs, dt, old.levels, seen.estimate)
        if (novelty := structure.novelty(seen.memory, rest, seen.estimate)) is not None:
            # Errors that follow one another are those of an estimate that lags behind a slow change.
            alarm = jnp.maximum(novelty.alarm, jnp.any(old.residuals.correlation() > 0))
            sample = sample._replace(novelty=novelty._replace(alarm=alarm))
        if self.holds and len(structure.inputs) > 1:
            sample = sample._replace(idle=rest.idle(seen.estimate, structure.measured_terms))
        step, learning = law.step(seen.estimate, old.law, sample), present
        if self.holds:
            # The covariance and the noise levels stay too, so nothing is forgotten and nothing leaps afterwards.
            held = (self._held(step, seen.estimate, rest, error, dt)._replace(memory=old.law), old.levels)
            step, levels = jax.tree.map(partial(jnp.where, rest.length > 0), held, (step, levels))
            learning &= rest.length == 0
        estimate = self._admissible(step, seen.estimate)
        counts = jnp.repeat(
            learning & (step.leverage < _MOST_LEVERAGE) & (dt > 0 if law.needs_time else True), structure.columns
        )
        residuals = old.residuals.after(step.innovation.ravel(), counts, law.retention(dt))
        # Nothing that is not finite is ever let into the state.
        sound = _finite((estimate, step.memory, residuals.sums))
        used = jnp.any(present) & sound
        estimate, memory, levels, residuals = jax.tree.map(
            lambda new, kept: jnp.where(used, new, kept),
            (estimate, step.memory, levels, residuals),
            (seen.estimate, old.law, old.levels, old.residuals),
        )
        stderr = state.stderr
        if isinstance(law, CovarianceLaw):
            squares = residuals.variances(pooled=structure.columns == 1)[:, None] * variances(memory.root)
            stderr = jnp.where(memory.moments[1] > 0, jnp.sqrt(squares), jnp.nan).ravel()
        events = jnp.array(Counts(True, used, seen.failed | (jnp.any(present) & ~sound), seen.off_grid), float)
        moved = structure.corrected(seen.memory, estimate - seen.estimate)
        internal = Internal(memory, moved, levels, residuals, time, old.counts + events, rest)
        shown = jnp.where(used, regressor * relative[:, None], jnp.nan)
        return TrackerState(estimate.T.ravel(), stderr, seen.prediction, shown, internal)

    def _held(self, step: Correction, estimate: Value, rest: Rest, error: Value, dt: Value) -> Correction:
        """Follow only the outputs' levels, at the rate whose noise is what the covariance allows for."""
        share = 1 - (self.law.retention(dt) if getattr(self.law, "forgets", True) else _RETENTION) ** 2
        change = share * matmul(rest.level_gain(self.structure.measured_terms).T, error)
        # With a diagonal metric, a bound on one parameter moves no other.
        return step._replace(estimate=estimate + change, metric=step.metric * jnp.eye(len(estimate)))

    def _weighted(
        self, regressor: Value, error: Value, present: Value, outputs: Value, dt: Value, levels: Any, estimate: Value
    ) -> tuple[Evidence, Levels | None, Value]:
        """The sample, the noise levels after it, and the weights as shares of the largest."""
        spread = growth = None
        weights: Value
        if self.priors is None:
            weights = 1 / self.noise if self.noise.all() else np.ones(len(error))
        else:
            levels, weights, growth = levels.after(jnp.where(present, error[:, 0], jnp.nan), outputs, self.noise)
            spread = self._spread(estimate[:, 0])
            if self.law.needs_time:
                # The prior is meant against samples, whatever the unit of time.
                weights /= jnp.sqrt(jnp.where(dt > 0, dt, 1.0))
        sample = Evidence(
            regressor * weights[:, None], error * weights[:, None], jnp.max(jnp.abs(error)), dt, spread, growth
        )
        return sample, levels, weights / jnp.maximum(jnp.max(weights), 1e-300) if len(error) > 1 else jnp.ones(1)

    def _admissible(self, step: Correction, previous: Value) -> Value:
        if self.constraint is None and not np.isfinite([self.lower, self.upper]).any():
            return step.estimate
        lower: Value
        upper: Value
        before, lower, upper = previous.T.ravel(), self.lower, self.upper
        if not self.structure.linear:
            # Such a model often has no meaning on a bound, as with a time constant of 0. So it goes at most half way.
            lower, upper = (
                jnp.where(
                    np.isfinite(bound),
                    edge + side * jnp.maximum(side * (before - edge) / 2, MARGIN * np.abs(self.start - edge)),
                    bound,
                )
                for bound, side in ((lower, 1), (upper, -1))
                for edge in [np.where(np.isfinite(bound), bound, 0.0)]
            )
        columns = self.structure.columns
        metric = jnp.kron(jnp.eye(columns), step.metric) if columns > 1 else step.metric
        found = projected(
            step.estimate.T.ravel(), before, metric, jnp.asarray(lower), jnp.asarray(upper), self.constraint
        )
        return found.reshape(columns, -1).T
