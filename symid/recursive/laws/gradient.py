"""The gradient laws. Each step is exact or implicit, so no gain and no sample time makes it unstable."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from symid.arrays import Array
from symid.compiler.runtime.dense import matmul, solve
from symid.compiler.symbolic.terms import Value
from symid.recursive.laws.law import Correction, Evidence, Law, faded_length, normaliser
from symid.recursive.laws.settings import as_matrix, frozen_matrix, require_number


class Memory(NamedTuple):
    # Times the gain, this tells how many time constants each direction has had to converge.
    exposure: Value


class IntegralMemory(NamedTuple):
    exposure: Value
    curvature: Value
    # The cost's gradient `R theta + Q` at `anchor`. Unlike `Q`, it carries no rounding error into unexcited directions.
    slope: Value
    anchor: Value


@dataclass(frozen=True, kw_only=True)
class GradientLaw(Law):
    needs_time: ClassVar[bool] = True
    gain: Any = 1.0
    normalisation: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "gain", frozen_matrix("gain", self.gain))
        require_number("normalisation", self.normalisation, zero=True)

    def gain_matrix(self, size: int) -> Array:
        return as_matrix("gain", self.gain, size)


@dataclass(frozen=True, kw_only=True)
class Gradient(GradientLaw):
    """The adaptive law `theta' = gain e phi/m**2`, which descends the instantaneous cost.

    Args:
        gain: Per unit of time: a number, a diagonal or a matrix.
        normalisation: `alpha` in `m**2 = 1 + alpha phi' phi`.
    """

    name: ClassVar[str] = "gradient"

    def start(self, size: int, columns: int, spread: Array) -> Memory:
        return Memory(np.zeros_like(self.gain_matrix(size)))

    def step(self, estimate: Value, memory: Memory, sample: Evidence) -> Correction:
        gain = jnp.asarray(self.gain_matrix(len(estimate)))
        change, exposure = jnp.zeros_like(estimate), memory.exposure
        for row, regressor in enumerate(sample.regressor):
            direction = matmul(regressor, gain)
            # With the regressor held, the error decays exponentially at this rate.
            rate = jnp.sum(direction * regressor)
            length = faded_length(rate, sample.dt / normaliser(self.normalisation, regressor))
            change += (length * direction)[:, None] * sample.error_after(row, change)
            exposure += length * regressor[:, None] * regressor
        return Correction(estimate + change, Memory(exposure), gain, sample.error, jnp.zeros(len(sample.error)))


@dataclass(frozen=True, kw_only=True)
class IntegralGradient(GradientLaw):
    """The adaptive law `theta' = -gain (R theta + Q)`, which descends the integral of the squared error.

    `R' = -rate R + phi phi'/m**2` and `Q' = -rate Q - z phi/m**2`.

    Args:
        gain: A number, a diagonal or a matrix.
        forgetting_rate: Per unit of time.
        normalisation: `alpha` in `m**2 = 1 + alpha phi' phi`.
    """

    name: ClassVar[str] = "integral-gradient"
    forgetting_rate: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("forgetting_rate", self.forgetting_rate, zero=True)

    def start(self, size: int, columns: int, spread: Array) -> IntegralMemory:
        square, tall = np.zeros_like(self.gain_matrix(size)), np.zeros((size, columns))
        return IntegralMemory(square, square, tall, tall)

    def step(self, estimate: Value, memory: IntegralMemory, sample: Evidence) -> Correction:
        size, dt = len(estimate), sample.dt
        kept, length = jnp.exp(-self.forgetting_rate * dt), faded_length(self.forgetting_rate, dt)
        slope = kept * (memory.slope + matmul(memory.curvature, estimate - memory.anchor))
        curvature = kept * memory.curvature
        for regressor, error in zip(sample.regressor, sample.error, strict=True):
            weighted = (length / normaliser(self.normalisation, regressor) * regressor)[:, None]
            curvature, slope = curvature + weighted * regressor, slope - weighted * error
        # Implicit Euler. A gain so high that rounding would drown its inverse is lowered.
        gain = self.gain_matrix(size)
        matrix = np.linalg.inv(gain) * (1 + 1e-12 * dt * jnp.sum(gain * curvature)) + dt * curvature
        scale = jnp.sum(matrix * jnp.eye(size), axis=1) ** -0.5
        metric = scale[:, None] * solve(scale[:, None] * matrix * scale, jnp.eye(size)) * scale
        memory = IntegralMemory(memory.exposure + dt * curvature, curvature, slope, estimate)
        return Correction(
            estimate - dt * matmul(metric, slope), memory, metric, sample.error, jnp.zeros(len(sample.error))
        )
