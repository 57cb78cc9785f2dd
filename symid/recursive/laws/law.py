"""What every estimator is given for one sample, and what it gives back."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from symid.arrays import Array
from symid.compiler.runtime.dense import matmul
from symid.compiler.symbolic.terms import Value


class Novelty(NamedTuple):
    """What a structure can tell about how its regressor moves."""

    # The squared size of what is new in each entry, or 0 if that is not known.
    squares: Value
    # For each entry, from 1 down to 0 as it comes to rest.
    liveliness: Value
    # If the last entry is a constant, the recent mean of the others, followed by 0.
    centre: Value = None
    # From 0 to 1: how plainly the latest errors say that the plant has changed, or the estimate is still on its way.
    alarm: Value = 1.0


class Evidence(NamedTuple):
    """Weighted equations, zero where a measurement is missing. The columns of the estimate share each regressor."""

    regressor: Value  # (equations, size)
    error: Value  # (equations, columns), at the estimate before this sample
    largest_error: Value  # without weights
    dt: Value
    # How far each parameter may be from its guess, or 0 if that is not known. None for a plain regression.
    spread: Value = None
    # The factor by which the errors have just grown.
    growth: Value = None
    novelty: Novelty | None = None
    # Entries that rest while others move. Forgetting must leave their variances alone.
    idle: Value = None

    def error_after(self, row: int, change: Value) -> Value:
        return self.error[row] - matmul(self.regressor[row], change)


class Correction(NamedTuple):
    estimate: Value  # (size, columns)
    memory: Any
    # The gain matrix. A projection must use the same one, or it could make the estimator diverge.
    metric: Value
    # For each equation, the error that is left for the noise to explain, and the leverage `phi' P phi`.
    innovation: Value
    leverage: Value


@dataclass(frozen=True)
class Law:
    """Base of the estimators: settings, and a pure step on a memory of the estimator's own."""

    name: ClassVar[str]
    needs_time: ClassVar[bool] = False

    @property
    def holds(self) -> bool:
        """Whether the law pauses while the plant rests. One that runs as it was published does not."""
        return False

    def start(self, size: int, columns: int, spread: Array) -> Any:
        raise NotImplementedError

    def step(self, estimate: Value, memory: Any, sample: Evidence) -> Correction:
        raise NotImplementedError

    def retention(self, dt: Value) -> Value:
        """The share of the past that one sample keeps."""
        return 0.99


def normaliser(normalisation: float, regressor: Value) -> Value:
    """The signal `m**2` of the adaptive laws."""
    return 1 + normalisation * jnp.sum(regressor**2) if normalisation else 1.0


def faded_length(rate: Value, dt: Value) -> Value:
    """The integral of `exp(-rate*t)` from 0 to `dt`."""
    return jnp.where(rate > 0, -jnp.expm1(-rate * dt) / jnp.where(rate > 0, rate, 1.0), dt)
