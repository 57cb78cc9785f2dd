"""What an optimiser is asked to do, and when it has done it.

The optimum is reached when the step without a trust region would gain less than `closeness^2` times the residuals'
variance: that step is then shorter than `closeness` standard errors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, Generic, TypeVar

import numpy as np

from symid.arrays import Array
from symid.estimation.control import library
from symid.estimation.squares import Evaluation

E = TypeVar("E", bound=Evaluation)


class Stop(Enum):
    OPTIMUM = "no step can lower the error any more"
    EXACT = "the model matches the data to rounding or integration error"
    CORNER = "no nearby point is better; the error has a corner there"
    FLAT = "no nearby point is better; the error is flat there"
    VALLEY = "further steps only creep along a valley, by far less than the noise could tell"
    STALLED = "no step lowers the error, although its slope is not zero"
    ITERATIONS = "the limit on iterations was reached"
    INTERRUPTED = "it was interrupted; these are the best values so far"
    UNSTABLE = (
        "short stretches fit far better than any whole simulation that was found. If the plant is unstable or "
        "chaotic, use --segments; if not, check the model and the size of the guesses"
    )

    @property
    def converged(self) -> bool:
        return self not in (Stop.STALLED, Stop.ITERATIONS, Stop.INTERRUPTED, Stop.UNSTABLE)


@dataclass(frozen=True)
class Problem(Generic[E]):
    """`evaluate` gives None where the model cannot be simulated. Equal bounds hold an unknown."""

    evaluate: Callable[[Array], E | None]
    lower: Array
    upper: Array
    # The number of residuals less the number of unknowns.
    freedom: float
    # The squared length of the error with which the residuals are computed.
    noise: float
    # The optimum is reached when a full step would be shorter than this many standard errors.
    closeness: float = 1e-5
    has_corners: bool = False
    # Whether a descent may end once it gains too little to matter, although it has not arrived.
    stops_creeping: bool = False
    # Whether the unknowns are all of like size and effect, as the weights of a network are.
    is_scaled: bool = False
    # Is shown each point that a descent moves to.
    watch: Callable[[E], None] = lambda point: None
    # From a point and bounds to a nearby one that keeps the constraints between unknowns, if there are any.
    restore: Callable[[Array, Array, Array], Array] | None = None

    def holding(self, held: Array, x: Array) -> "Problem[E]":
        return replace(self, lower=np.where(held, x, self.lower), upper=np.where(held, x, self.upper))

    def also_watched_by(self, watch: Callable[[E], None]) -> "Problem[E]":
        def both(point: E) -> None:
            self.watch(point)
            watch(point)

        return replace(self, watch=both)

    def feasible(self, x: Array) -> Array:
        return x if self.restore is None else self.restore(x, self.lower, self.upper)

    def variance(self, point: Evaluation) -> Any:
        return point.squares / library(point.x).maximum(self.freedom, 1.0)

    def full_step(self, point: Evaluation) -> Array:
        return point.triangle.step(reciprocal(point.triangle.norms), self.lower - point.x, self.upper - point.x)

    def has_arrived(self, point: Evaluation, full: Array) -> Any:
        gain = point.triangle.gain(full)
        is_rounding = (abs(full) <= 1e-14 * abs(point.x)).all()
        is_exact = (point.cost <= self.noise) & (gain <= 1e-6 * self.noise)
        return (gain <= self.closeness**2 * self.variance(point)) | is_rounding | is_exact

    def is_near_enough(self, point: Evaluation, full: Array) -> Any:
        """For a point from which no step succeeds."""
        gain = point.triangle.gain(full)
        return (point.cost <= self.noise) | (gain <= 1e-2 * self.variance(point)) | (gain <= self.noise)

    def verdict(self, point: Evaluation, full: Array) -> Stop | None:
        if not self.has_arrived(point, full):
            return None
        return Stop.OPTIMUM if point.cost > self.noise else Stop.EXACT


def reciprocal(norms: Array) -> Array:
    return 1 / library(norms).where(norms > 1e-300, norms, 1.0)
