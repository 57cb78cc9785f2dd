"""The one optimiser: Levenberg-Marquardt or damped Gauss-Newton, with bounds, on any sum of squares.

Near `x`, the residuals are taken as linear, `r + J d`. Each step solves

    minimise |r + J d|^2    with |d / units| <= radius and lower <= x + d <= upper

The radius grows when the cost falls by over 3/4 of what was predicted, and shrinks under 1/4. The optimum is reached
when the step without a radius would gain less than `closeness^2` times the residuals' variance: that step is then
shorter than `closeness` standard errors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from symid.arrays import Array
from symid.estimation.squares import Evaluation, Triangle, bounded_step, triangle_of

E = TypeVar("E", bound=Evaluation)

_ITERATIONS_PER_SCALING = 40
_SLOW_STEPS = 6
_SCALINGS = ("relative", "by effect", "logarithmic")


class Stop(Enum):
    OPTIMUM = "no step can lower the error any more"
    EXACT = "the model matches the data to rounding or integration error"
    CORNER = "no nearby point is better; the error has a corner there"
    FLAT = "no nearby point is better; the error is flat there"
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
    # Is shown each point that a descent moves to.
    watch: Callable[[E], None] = lambda point: None

    def holding(self, held: Array, x: Array) -> "Problem[E]":
        return replace(self, lower=np.where(held, x, self.lower), upper=np.where(held, x, self.upper))

    def variance(self, point: Evaluation) -> float:
        return point.squares / max(self.freedom, 1.0)

    def full_step(self, point: Evaluation) -> Array:
        units = _reciprocal(point.triangle.norms)
        return bounded_step(point.triangle, units, self.lower - point.x, self.upper - point.x)

    def verdict(self, point: Evaluation, full: Array) -> Stop | None:
        gain = point.triangle.gain(full)
        if gain <= self.closeness**2 * self.variance(point) or np.all(np.abs(full) <= 1e-14 * np.abs(point.x)):
            return Stop.OPTIMUM if point.cost > self.noise else Stop.EXACT
        return Stop.EXACT if point.cost <= self.noise and gain <= 1e-6 * self.noise else None


@dataclass(frozen=True)
class Descent(Generic[E]):
    point: E
    stop: Stop
    iterations: int


def minimise(
    problem: Problem[E],
    start: E,
    *,
    most_iterations: int = 1000,
    line_search: bool = False,
    model_at: Callable[[E], Triangle] | None = None,
) -> Descent[E]:
    """Descend from `start`. `line_search` shortens the Gauss-Newton step instead of damping it.

    Two scalings take turns. Relative steps, multiplying for positive unknowns, are the safer far from
    the optimum. Steps scaled by the Jacobian's columns can reach a bound or grow an unknown from nothing.
    If neither has arrived, a third moves every unknown by factors: the valley of `a*exp(b*x)` is straight in `log(a)`,
    and may be hundreds of decades long. `model_at` replaces the Gauss-Newton model of the cost, for Newton's method.
    """
    point, iterations, idle = start, 0, 0
    with np.errstate(all="ignore"):
        for turn in range(most_iterations + len(_SCALINGS)):
            stepper = _Stepper(problem, point, _SCALINGS[turn % len(_SCALINGS)], line_search)
            before, slow = point.cost, 0
            for _ in range(_ITERATIONS_PER_SCALING):
                full = problem.full_step(point)
                if stop := problem.verdict(point, full):
                    return Descent(point, stop, iterations)
                if iterations >= most_iterations:
                    return Descent(point, Stop.ITERATIONS, iterations)
                if stepper.is_heading_for_zero(point, full):
                    break
                if (better := stepper.advance(point, model_at(point) if model_at else point.triangle, full)) is None:
                    break
                small = point.cost - better.cost < max(problem.closeness**2, 1e-7) * problem.variance(point)
                point, iterations, slow = better, iterations + 1, slow + 1 if small else 0
                problem.watch(point)
                if slow >= _SLOW_STEPS:
                    break
            idle = idle + 1 if before - point.cost <= 1e-4 * problem.variance(point) else 0
            if idle >= len(_SCALINGS):
                if (better := _probe(problem, point)) is None:
                    return Descent(point, _why_stuck(problem, point), iterations)
                point, iterations, idle = better, iterations + 1, 0
    return Descent(point, Stop.ITERATIONS, iterations)


class _Stepper(Generic[E]):
    """A trust region in one scaling."""

    def __init__(self, problem: Problem[E], point: E, scaling: str, line_search: bool) -> None:
        self.problem, self.line_search = problem, line_search
        self.relative, self.logarithmic = scaling != "by effect", scaling == "logarithmic"
        self.sizes = np.zeros(len(point.x))
        self.norms = np.zeros(len(point.x))
        self.radius = 1.0
        # Bounds on which the model could not be simulated, such as a time constant of zero.
        self.unreachable = np.zeros(len(point.x), bool)
        self.pushes = np.zeros(len(point.x), int)
        self.first_squares = point.squares

    def _multiplied(self, x: Array) -> Array:
        return x != 0 if self.logarithmic else self.relative & (self.problem.lower >= 0) & (x > 0)

    def is_heading_for_zero(self, point: E, full: Array) -> bool:
        """Whether an unknown with little effect left keeps being sent to a bound that multiplying never reaches."""
        x = point.x
        weak = np.abs(x) * point.triangle.norms < 0.03 * np.sqrt(point.squares)
        sent = self._multiplied(x) & (1 + full / x <= 1e-9) & weak
        self.pushes = np.where(sent, self.pushes + 1, 0)
        return bool((self.pushes > 4).any())

    def _units(self, point: E) -> Array:
        self.norms = np.maximum(point.triangle.norms, 0.5 * self.norms)
        by_effect = np.sqrt(self.first_squares) * _reciprocal(self.norms)
        if not self.relative:
            return by_effect
        # An unknown that passes through zero keeps some of the size it had.
        self.sizes = np.maximum(np.abs(point.x), np.where(self._multiplied(point.x), 0.0, 0.5 * self.sizes))
        return np.where(self.sizes > 0, self.sizes, by_effect)

    def advance(self, point: E, model: Triangle, full: Array) -> E | None:
        problem, x, units = self.problem, point.x, self._units(point)
        multiplied = self._multiplied(x)
        for _ in range(40):
            low, high = problem.lower - x, problem.upper - x
            low, high = (np.where(self.unreachable, 0.9 * room, room) for room in (low, high))
            if multiplied.any():
                low = np.where(multiplied, x * self._stretch_to(problem.lower / x), low)
                high = np.where(multiplied, x * self._stretch_to(problem.upper / x), high)
            if self.line_search:
                step = np.clip(full, low, high)
                step *= min(1.0, self.radius / np.linalg.norm(step / units))
            else:
                step = bounded_step(model, units, low, high, self.radius)
            expected, length = model.gain(step), float(np.linalg.norm(step / units))
            # Steps this far below a standard error only creep towards a corner.
            creeping = problem.has_corners and np.sum((model.factor @ step) ** 2) < 1e-4 * min(
                problem.variance(point), point.triangle.gain(full)
            )
            if creeping or not expected > max(
                1e-2 * problem.closeness**2 * problem.variance(point), 2e-16 * point.cost
            ):
                return None
            moved = np.where(multiplied, x * self._factor_for(step / x), x + step)
            moved = np.where(step <= (problem.lower - x), np.where(multiplied, moved, problem.lower), moved)
            trial = problem.evaluate(np.clip(moved, problem.lower, problem.upper))
            share = -np.inf if trial is None else (point.cost - trial.cost) / expected
            if share > 0.75:
                self.radius = max(self.radius, 3 * length)
            elif share < 0.25:
                landed = (moved != x) & ((moved <= problem.lower) | (moved >= problem.upper)) & ~self.unreachable
                if trial is None and landed.any():
                    self.unreachable |= landed
                else:
                    self.radius = min(self.radius, length) * (0.5 if share > -1 else 0.25)
            if share > 1e-4:
                return trial
        return None

    def _factor_for(self, stretch: Array) -> Array:
        """`exp`. In relative steps it is tamed beyond one, so that a step of any size gives a factor of that order."""
        size = np.abs(stretch)
        return np.where(self.logarithmic | (size <= 1), np.exp(size), np.e * size) ** np.sign(stretch)

    def _stretch_to(self, factor: Array) -> Array:
        """The inverse. A bound at or beyond zero is infinitely far."""
        size = np.where(factor > 0, np.maximum(factor, 1 / factor), np.inf)
        return np.sign(factor - 1) * np.where(self.logarithmic | (size <= np.e), np.log(size), size / np.e)


def _reciprocal(norms: Array) -> Array:
    return 1 / np.where(norms > 1e-300, norms, 1.0)


def _probe(problem: Problem[E], point: E) -> E | None:
    """Look along each axis, where slopes cannot be trusted: at a corner, or on a plateau."""
    spread = np.sqrt(problem.variance(point)) * _reciprocal(point.triangle.norms)
    spread = np.where(point.x != 0, np.minimum(spread, 0.1 * np.abs(point.x)), spread)
    for index in np.flatnonzero(problem.lower < problem.upper):
        for multiple in (1.0, -1.0, 8.0, -8.0):
            x = point.x.copy()
            x[index] = np.clip(x[index] + multiple * spread[index], problem.lower[index], problem.upper[index])
            trial = problem.evaluate(x) if x[index] != point.x[index] else None
            if trial is not None and trial.cost < point.cost - max(0.05 * problem.variance(point), problem.noise):
                return trial
    return None


def _why_stuck(problem: Problem[E], point: E) -> Stop:
    full = problem.full_step(point)
    if point.cost <= problem.noise:
        return Stop.EXACT
    if point.triangle.gain(full) <= max(1e-2 * problem.variance(point), problem.noise):
        return Stop.OPTIMUM
    if problem.has_corners:
        return Stop.CORNER
    # The promised gain lies so far away that the slope says nothing about it.
    return Stop.FLAT if np.any(np.abs(full) > np.abs(point.x)) else Stop.STALLED


@dataclass(frozen=True)
class Residuals:
    """An `Evaluation` made from plain arrays, for methods that compute their own residuals."""

    x: Array
    cost: float
    residual: Array
    jacobian: Array

    @property
    def squares(self) -> float:
        return self.cost

    @cached_property
    def triangle(self) -> Triangle:
        return triangle_of(lambda: [(self.residual, self.jacobian, np.arange(len(self.x)), 1.0)], len(self.x))


def least_squares(
    function: Callable[[Array], tuple[Array, Array] | None],
    start: Array,
    lower: Array | float = -np.inf,
    upper: Array | float = np.inf,
    *,
    noise: float = 0.0,
    most_iterations: int = 1000,
) -> Descent[Residuals] | None:
    """Minimise residuals that `function` gives with their Jacobian. None if it fails at the start."""

    def evaluate(x: Array) -> Residuals | None:
        if (both := function(x)) is None or not np.isfinite(both[0] @ both[0] + both[1].sum()):
            return None
        return Residuals(x, float(both[0] @ both[0]), *both)

    if (first := evaluate(np.array(start, dtype=float))) is None:
        return None
    bounds = (np.broadcast_to(np.asarray(bound, float), first.x.shape) for bound in (lower, upper))
    problem = Problem(evaluate, next(bounds), next(bounds), len(first.residual) - len(first.x), noise)
    return minimise(problem, first, most_iterations=most_iterations)
