"""The one optimiser, on the host: Levenberg-Marquardt or damped Gauss-Newton, with bounds, on any sum of squares.

Its rules are those of `steps.py`, which `traced/descent.py` follows too.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Generic

import numpy as np

from symid.arrays import Array
from symid.estimation.problem import E, Problem, Stop, reciprocal
from symid.estimation.squares import Triangle, triangle_of
from symid.estimation.steps import Region, judge, propose

# So many steps that together gain under this share of a variance; a 95 % interval spans 3.84 of those.
_CREEPING_STEPS, _CREEP = 50, 0.1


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

    `model_at` replaces the Gauss-Newton model of the cost, for Newton's method.
    """
    point, iterations, region = start, 0, Region.around(start)
    costs = deque([start.cost], _CREEPING_STEPS)
    with np.errstate(all="ignore"):
        while True:
            full = problem.full_step(point)
            if stop := problem.verdict(point, full):
                return Descent(point, stop, iterations)
            is_creeping = iterations >= _CREEPING_STEPS and costs[0] - point.cost < _CREEP * problem.variance(point)
            if is_creeping and problem.stops_creeping:
                return Descent(point, Stop.VALLEY, iterations)
            if iterations >= most_iterations:
                return Descent(point, Stop.ITERATIONS, iterations)
            model, better = model_at(point) if model_at else point.triangle, None
            while better is None and not region.is_stuck:
                region, trial = propose(problem, point, region, model, full, line_search)
                if not trial.worthwhile:
                    region = region.next_turn(problem, point)
                    continue
                found = problem.evaluate(problem.feasible(trial.x))
                region, accepted = judge(problem, point, region, trial, np.inf if found is None else found.cost)
                better = found if accepted else None
            if better is None:
                if problem.is_scaled or (better := _probe(problem, point)) is None:
                    return Descent(point, _why_stuck(problem, point), iterations)
                region = Region.around(better, region.scaling)
            point, iterations = better, iterations + 1
            costs.append(point.cost)
            problem.watch(point)


def _probe(problem: Problem[E], point: E) -> E | None:
    """Look along each axis, where slopes cannot be trusted: at a corner, or on a plateau."""
    spread = np.sqrt(problem.variance(point)) * reciprocal(point.triangle.norms)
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
    if problem.is_near_enough(point, full):
        return Stop.EXACT if point.cost <= problem.noise else Stop.OPTIMUM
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
