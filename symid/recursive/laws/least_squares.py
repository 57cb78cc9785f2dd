"""The estimators that carry a covariance: RLS, LDDIF and the continuous-time least-squares law."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from symid.arrays import Array
from symid.compiler.runtime.dense import matmul
from symid.compiler.symbolic.terms import Value
from symid.recursive.laws import factor
from symid.recursive.laws.law import Correction, Evidence, Law, Novelty, faded_length, normaliser
from symid.recursive.laws.settings import as_matrix, frozen_matrix, require_count, require_number

# Variances for a regressor of size 1. Dividing by the regressor's size makes the results independent of units.
_FIRST, _CAUTIOUS, _CEILING, _CORRECTION = 1e9, 1e3, 1e6, 0.01
# The factor of a parameter whose regressor has been zero so far, and so has no size yet.
_UNSEEN = 1e75
_RENEWAL = 1e4
# The share of the correction that is added while the errors show no change. It is about as noisy as forgetting is.
_CALM = 0.01
_UPDATES_BETWEEN_FLOORS = 8


class Memory(NamedTuple):
    root: Value
    # Sums of |phi| and |phi|**3. Their ratio is a squared size that quiet stretches do not wear down.
    moments: Value
    # The estimate from before its regressor first moved.
    anchor: Value
    updates: Value  # since the last reset or floor
    # The factor of the covariance below which directional forgetting must not fall, if it needs one.
    reference: Value = None


@dataclass(frozen=True, kw_only=True)
class CovarianceLaw(Law):
    covariance: Any = None

    def __post_init__(self) -> None:
        if self.covariance is not None:
            object.__setattr__(self, "covariance", frozen_matrix("covariance", self.covariance))

    @property
    def forgets(self) -> bool:
        raise NotImplementedError

    @property
    def holds(self) -> bool:
        return self.forgets and self.covariance is None

    def start(self, size: int, columns: int, spread: Array) -> Memory:
        root: Value = (
            np.diag(np.where(spread > 0, spread, _UNSEEN)) if self.covariance is None else self._given_root(size)
        )
        return Memory(root, np.zeros((2, size)), np.zeros((size, columns)), np.zeros(()))

    def _given_root(self, size: int) -> Value:
        return np.linalg.cholesky(as_matrix("covariance", self.covariance, size))

    def step(self, estimate: Value, memory: Memory, sample: Evidence) -> Correction:
        regressors = [row * self._weight(row, sample.dt) for row in sample.regressor]
        sizes = jnp.abs(jnp.stack(regressors))
        moments = memory.moments + jnp.stack([jnp.sum(sizes, axis=0), jnp.sum(sizes**3, axis=0)])
        seen = moments[1] > 0
        unit = jnp.where(seen, moments[0] / jnp.where(seen, moments[1], 1.0), 0.0)
        spread = 0.0 if sample.spread is None else sample.spread
        anchor = jnp.where((memory.moments[1] > 0)[:, None], memory.anchor, estimate)
        memory = self._reset(memory._replace(moments=moments, anchor=anchor), estimate, sample, unit)
        root, change = memory.root, jnp.zeros_like(estimate)
        ceiling = jnp.where(spread > 0, spread**2, _CEILING * unit)
        if self.covariance is None:
            # A regressor that began as mere noise gave a far too weak prior. It is renewed when the signal comes.
            first = jnp.where(seen, jnp.where(jnp.any(spread > 0), _CAUTIOUS, _FIRST) * unit, jnp.inf)
            offset = estimate - memory.anchor
            first = jnp.where(spread > 0, jnp.inf, first)
            root, left = factor.capped(root, first, _RENEWAL, offset)
            change = left - offset
            if memory.reference is not None:
                memory = memory._replace(reference=factor.capped(memory.reference, first, _RENEWAL)[0])
        else:
            ceiling = jnp.maximum(ceiling, factor.variances(self._given_root(len(root))))
        if sample.idle is not None:
            ceiling = jnp.where(sample.idle, (1 - self.retention(sample.dt)) * unit, ceiling)
        limit = jnp.maximum(ceiling, factor.variances(root))

        growth = self._growth(sample.dt) * (1.0 if sample.growth is None else sample.growth)
        if not (isinstance(growth, float) and growth == 1):
            root = factor.capped(root * jnp.sqrt(growth), limit)[0]
        innovations, leverages = [], []
        for row, regressor in enumerate(regressors):
            error = sample.error_after(row, change) * self._weight(sample.regressor[row], sample.dt)
            root, gain, leverage = factor.measured(root, regressor, self._directional)
            change += gain[:, None] * error
            innovations.append(error / jnp.sqrt(1 + leverage))
            leverages.append(leverage)
        metric = matmul(root, root.T)
        memory = self._corrected(memory._replace(root=root), sample, unit, limit)
        return Correction(estimate + change, memory, metric, jnp.stack(innovations), jnp.stack(leverages))

    @property
    def _directional(self) -> float:
        return 1.0

    def _growth(self, dt: Value) -> Value:
        return 1 / self.retention(dt)

    def _weight(self, regressor: Value, dt: Value) -> Value:
        return 1.0

    def _reset(self, memory: Memory, estimate: Value, sample: Evidence, unit: Value) -> Memory:
        return memory

    def _corrected(self, memory: Memory, sample: Evidence, unit: Value, limit: Value) -> Memory:
        return memory


@dataclass(frozen=True, kw_only=True)
class RLS(CovarianceLaw):
    """Recursive least squares with exponential forgetting and covariance resetting.

    Args:
        forgetting: The weight of the past at each sample. With 1, the estimate is the batch one.
        covariance: The first covariance: a number, a diagonal or a matrix. By default it suits the signals' sizes.
        reset_every: Reset the covariance after this many updates.
        reset_error: Reset it when a prediction error is larger than this.
    """

    name: ClassVar[str] = "rls"
    forgetting: float = 0.985
    reset_every: int | None = None
    reset_error: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("forgetting", self.forgetting, most=1)
        if self.reset_every is not None:
            require_count("reset_every", self.reset_every, 1, 10**12)
        if self.reset_error is not None:
            require_number("reset_error", self.reset_error)

    @property
    def forgets(self) -> bool:
        return self.forgetting < 1

    @property
    def holds(self) -> bool:
        return (self.forgets or bool(self.reset_every or self.reset_error)) and self.covariance is None

    def retention(self, dt: Value) -> Value:
        return max(float(self.forgetting), 1e-12)

    def _reset(self, memory: Memory, estimate: Value, sample: Evidence, unit: Value) -> Memory:
        if self.reset_every is None and self.reset_error is None:
            return memory
        size = len(estimate)
        # A fresh estimate needs as many samples as parameters before its errors mean anything.
        surprised = (sample.largest_error > (self.reset_error or jnp.inf)) & (memory.updates >= 2 * size)
        due = surprised | (memory.updates >= (self.reset_every or jnp.inf))
        if self.covariance is None:
            spread = 0.0 if sample.spread is None else sample.spread
            fresh = jnp.eye(size) * jnp.where(
                spread > 0, spread, jnp.where(unit > 0, (_CEILING * unit) ** 0.5, _UNSEEN)
            )
        else:
            fresh = jnp.asarray(self._given_root(size))
        return memory._replace(
            root=jnp.where(due, fresh, memory.root),
            anchor=jnp.where(due, estimate, memory.anchor),
            updates=jnp.where(due, 0.0, memory.updates) + 1,
        )


@dataclass(frozen=True, kw_only=True)
class LDDIF(CovarianceLaw):
    """Least squares that forgets only in the direction of the new regressor, with Bittanti's correction.

    Args:
        forgetting: The weight of the past in that direction.
        correction: What each sample adds to the diagonal of the covariance: more follows faster, and is noisier.
            By default 0.01 for signals of size 1, scaled to the signals, and a hundredth of that while the errors of a
            difference equation show no change; 0 for a model file.
        covariance: The first covariance: a number, a diagonal or a matrix. By default it suits the signals' sizes.
    """

    name: ClassVar[str] = "lddif"
    forgetting: float = 0.985
    correction: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("forgetting", self.forgetting, most=1)
        if self.correction is not None:
            require_number("correction", self.correction, zero=True, most=1e100)
        elif self.forgetting == 1:
            object.__setattr__(self, "correction", 0.0)

    @property
    def forgets(self) -> bool:
        return self.forgetting < 1 or self.correction != 0

    def retention(self, dt: Value) -> Value:
        return min(float(self.forgetting), 0.995) if self.correction else float(self.forgetting)

    @property
    def _directional(self) -> float:
        return self.forgetting

    def _growth(self, dt: Value) -> Value:
        return 1.0

    def start(self, size: int, columns: int, spread: Array) -> Memory:
        memory = super().start(size, columns, spread)
        return memory._replace(reference=memory.root) if self.forgets and self.correction == 0 else memory

    def _corrected(self, memory: Memory, sample: Evidence, unit: Value, limit: Value) -> Memory:
        if not self.forgets:
            return memory
        if self.correction == 0:
            memory = self._floored(memory, sample, unit, limit)
        elif self.correction:
            memory = memory._replace(root=factor.widened(memory.root, self.correction**0.5 * jnp.eye(len(unit))))
        else:
            added = self._scaled_correction(sample.novelty, unit)
            if sample.idle is not None:
                added = jnp.where(sample.idle, 0.0, added)
            limit = jnp.maximum(limit, _CEILING * factor.variances(added))
            memory = memory._replace(root=factor.widened(memory.root, added))
        return memory._replace(root=factor.capped(memory.root, limit)[0])

    def _scaled_correction(self, novelty: Novelty | None, unit: Value) -> Value:
        """Its factor. It is tied to the forgetting, so that one setting chooses between speed and noise."""
        if novelty is not None:
            fast = jnp.where(novelty.squares > 0, jnp.clip(1 / novelty.squares, unit, 1e12 * unit), unit)
            unit = jnp.maximum(novelty.alarm**2 * fast, _CALM * unit)
            # With the inputs at rest, a correction would only let the noise carry the estimate away.
            unit *= novelty.liveliness**2
        steps = (1 - self.forgetting) / 0.015 * jnp.sqrt(_CORRECTION * unit)
        added = jnp.eye(len(unit)) * steps
        if novelty is None or novelty.centre is None:
            return added
        # A plant changes around its operating point, so the constant must move with the other coefficients.
        return added - (np.arange(len(unit)) == len(unit) - 1)[:, None] * novelty.centre * steps

    def _floored(self, memory: Memory, sample: Evidence, unit: Value, limit: Value) -> Memory:
        """Left alone, directional forgetting lets all directions but one shrink for ever, and stops following them.

        So the covariance is held above that of plain least squares with a much longer memory.
        """
        fading = (1 - self.forgetting) / (2 * len(unit))
        growth = 1.0 if sample.growth is None else sample.growth
        before = factor.variances(memory.reference) * growth
        most = jnp.minimum(limit, jnp.maximum(before, _CAUTIOUS * (1 - self.forgetting) * unit))
        reference = factor.capped(memory.reference * jnp.sqrt(growth / (1 - fading)), most)[0]
        for regressor in sample.regressor:
            reference = factor.measured(reference, regressor)[0]
        count = (memory.updates + 1) % _UPDATES_BETWEEN_FLOORS
        root = lax.cond(count == 0, factor.floored, lambda root, _: root, memory.root, reference)
        return memory._replace(root=root, reference=reference, updates=count)


@dataclass(frozen=True, kw_only=True)
class LeastSquares(CovarianceLaw):
    """The adaptive law `theta' = P e phi/m**2`, `P' = rate P - P phi phi' P/m**2`, solved exactly over each sample.

    Args:
        forgetting_rate: Per unit of time. 0 is pure least squares.
        normalisation: `alpha` in `m**2 = 1 + alpha phi' phi`.
        covariance: The first covariance: a number, a diagonal or a matrix. By default it suits the signals' sizes.
    """

    name: ClassVar[str] = "least-squares"
    needs_time: ClassVar[bool] = True
    forgetting_rate: float = 0.0
    normalisation: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("forgetting_rate", self.forgetting_rate, zero=True)
        require_number("normalisation", self.normalisation, zero=True)

    @property
    def forgets(self) -> bool:
        return self.forgetting_rate > 0

    def retention(self, dt: Value) -> Value:
        return jnp.maximum(jnp.exp(-self.forgetting_rate * dt), 1e-12) if self.forgets else 1.0

    def _weight(self, regressor: Value, dt: Value) -> Value:
        return jnp.sqrt(faded_length(self.forgetting_rate, dt) / normaliser(self.normalisation, regressor))
