"""The rules of the trust region: which point to try next, and what to make of its cost.

Near `x`, the residuals are taken as linear, `r + J d`. Each step solves

    minimise |r + J d|^2    with |d / units| <= radius and lower <= x + d <= upper

The radius grows when the cost falls by over 3/4 of what was predicted, and shrinks under 1/4.

Three scalings take turns. Relative steps, multiplying for positive unknowns, are the safer far from the optimum. Steps
scaled by the Jacobian's columns can reach a bound or grow an unknown from nothing. If neither has arrived, a third
moves every unknown by factors: the valley of `a*exp(b*x)` is straight in `log(a)`, and may be hundreds of decades long.

All of this works on numpy's arrays and on JAX's.
"""

from typing import Any, NamedTuple

import numpy as np

from symid.arrays import Array
from symid.estimation.control import either, length, library
from symid.estimation.problem import Problem, reciprocal
from symid.estimation.squares import Evaluation, Triangle

_RELATIVE, _BY_EFFECT, _LOGARITHMIC = _SCALINGS = range(3)
_STEPS_PER_TURN = _TRIES_PER_STEP = 40
_SLOW_STEPS = 6


class Region(NamedTuple):
    """The trust region during one scaling's turn."""

    scaling: Any
    # Turns in a row that have gained nothing.
    idle: Any
    first_cost: Any
    first_squares: Any
    radius: Any
    # Fading memories of each unknown's size, and of its effect.
    sizes: Array
    norms: Array
    # Bounds on which the model could not be simulated, such as a time constant of zero.
    unreachable: Array
    # How often in a row each unknown was sent to a bound that multiplying never reaches.
    pushes: Array
    steps: Any = 0
    slow_steps: Any = 0
    tries: Any = 0

    @classmethod
    def around(cls, point: Evaluation, scaling: Any = _RELATIVE, idle: Any = 0) -> "Region":
        zeros = library(point.x).zeros(len(point.x))
        return cls(scaling, idle, point.cost, point.squares, 1.0, zeros, zeros, zeros > 0, zeros)

    def next_turn(self, problem: Problem[Any], point: Evaluation) -> "Region":
        is_idle = self.first_cost - point.cost <= 1e-4 * problem.variance(point)
        return self.around(point, (self.scaling + 1) % len(_SCALINGS), (self.idle + 1) * is_idle)

    @property
    def is_stuck(self) -> Any:
        return self.idle >= len(_SCALINGS)


class Trial(NamedTuple):
    """If it is not `worthwhile`, the scaling's turn is over."""

    x: Array
    expected_gain: Any
    length: Any
    worthwhile: Any


def propose(
    problem: Problem[Any], point: Evaluation, region: Region, model: Triangle, full: Array, line_search: bool = False
) -> tuple[Region, Trial]:
    """`full` is the step without a radius. A `line_search` shortens that, instead of damping it."""
    x, xp, is_logarithmic = point.x, library(point.x), region.scaling == _LOGARITHMIC
    multiplied = (x != 0) & (is_logarithmic | ((region.scaling == _RELATIVE) & (problem.lower >= 0) & (x > 0)))
    multiplied &= not problem.is_scaled
    region = either(xp, region.tries == 0, lambda: _arrived(region, point, full, multiplied), lambda: region)
    by_effect = xp.sqrt(region.first_squares) * reciprocal(region.norms)
    units = xp.where((region.scaling != _BY_EFFECT) & (region.sizes > 0), region.sizes, by_effect)
    units = xp.ones(len(x)) if problem.is_scaled else units
    bounds = xp.array([problem.lower, problem.upper])
    room = (bounds - x) * xp.where(region.unreachable, 0.9, 1.0)
    low, high = either(
        xp,
        multiplied.any(),
        lambda: xp.where(multiplied, x * _stretch_to(bounds / x, is_logarithmic), room),
        lambda: room,
    )
    if line_search:
        step = xp.clip(full, low, high)
        step = step * xp.minimum(1.0, region.radius / length(xp, step / units))
    else:
        step = model.step(units, low, high, region.radius)
    expected, variance = model.gain(step), problem.variance(point)
    worthwhile = expected > xp.maximum(1e-2 * problem.closeness**2 * variance, 2e-16 * point.cost)
    if problem.has_corners:
        # Steps this far below a standard error only creep towards a corner.
        worthwhile &= xp.sum((model.factor @ step) ** 2) >= 1e-4 * xp.minimum(variance, point.triangle.gain(full))
    worthwhile &= (region.steps < _STEPS_PER_TURN) & (region.tries < _TRIES_PER_STEP)
    worthwhile &= (region.slow_steps < _SLOW_STEPS) & (region.pushes <= 4).all()
    added = xp.where(step <= problem.lower - x, problem.lower, x + step)
    moved = xp.where(multiplied, x * _factor_for(step / x, is_logarithmic), added)
    moved = xp.minimum(xp.maximum(moved, problem.lower), problem.upper)
    return region, Trial(moved, expected, length(xp, step / units), worthwhile)


def judge(problem: Problem[Any], point: Evaluation, region: Region, trial: Trial, cost: Any) -> tuple[Region, Any]:
    """The region after a trial, and whether to move there. The `cost` is infinite if the model failed."""
    x, xp, fall = point.x, library(point.x), point.cost - cost
    share = fall / trial.expected_gain

    def widened() -> Region:
        return region._replace(radius=xp.maximum(region.radius, 3 * trial.length * (share > 0.75)))

    def narrowed() -> Region:
        landed = (trial.x != x) & ((trial.x <= problem.lower) | (trial.x >= problem.upper)) & ~region.unreachable
        landed &= xp.isinf(cost)
        shorter = xp.minimum(region.radius, trial.length) * xp.where(share > -1, 0.5, 0.25)
        return region._replace(
            unreachable=region.unreachable | landed, radius=xp.where(landed.any(), region.radius, shorter)
        )

    after, accepted = either(xp, share >= 0.25, widened, narrowed), share > 1e-4
    is_slow = fall < xp.maximum(problem.closeness**2, 1e-7) * problem.variance(point)
    moved = after._replace(steps=after.steps + 1, slow_steps=(after.slow_steps + 1) * is_slow, tries=0)
    return either(xp, accepted, lambda: moved, lambda: after._replace(tries=after.tries + 1)), accepted


def _arrived(region: Region, point: Evaluation, full: Array, multiplied: Array) -> Region:
    """The memories, brought up to date at a new point."""
    x, xp, norms = point.x, library(point.x), point.triangle.norms
    is_weak = xp.abs(x) * norms < 0.03 * xp.sqrt(point.squares)
    return region._replace(
        pushes=(region.pushes + 1) * (multiplied & (1 + full / x <= 1e-9) & is_weak),
        norms=xp.maximum(norms, 0.5 * region.norms),
        # An unknown that passes through zero keeps some of the size it had.
        sizes=xp.maximum(xp.abs(x), xp.where(multiplied, 0.0, 0.5 * region.sizes)),
    )


def _factor_for(stretch: Array, is_logarithmic: Any) -> Array:
    """`exp`. In relative steps it is tamed beyond one, so that a step of any size gives a factor of that order."""
    xp = library(stretch)
    size = xp.abs(stretch)
    return xp.where(is_logarithmic | (size <= 1), xp.exp(size), np.e * size) ** xp.sign(stretch)


def _stretch_to(factor: Array, is_logarithmic: Any) -> Array:
    """The inverse. A bound at or beyond zero is infinitely far."""
    xp = library(factor)
    size = xp.where(factor > 0, xp.maximum(factor, 1 / factor), np.inf)
    return xp.sign(factor - 1) * xp.where(is_logarithmic | (size <= np.e), xp.log(size), size / np.e)
