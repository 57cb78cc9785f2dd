"""Profile-likelihood intervals: one unknown is moved while all others are fitted again."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice
from typing import Any

import numpy as np

from symid.analysis.uncertainty import Uncertainty
from symid.arrays import Array
from symid.compiler.dynamics.lanes import CPU_LANES
from symid.compiler.runtime.process import own_settings
from symid.errors import require_choice
from symid.estimation.batched import Descents
from symid.estimation.optimiser import Descent, minimise
from symid.estimation.point import Point
from symid.estimation.problem import Stop
from symid.estimation.starts import RandomStarts
from symid.results.summary import Result, Summary

_MOST_STEPS = 60
_RESTARTS = 12


@dataclass(frozen=True, repr=False, eq=False)
class Profile(Result):
    """`rises` is the rise of the cost, in units of the noise variance, at each of `values`.

    The interval ends where it passes `threshold`. An end that it never reaches is the unknown's
    bound, or infinite; NaN means that it could not be followed that far.
    """

    name: str
    estimate: float
    values: Array
    rises: Array
    threshold: float
    level: float
    interval: tuple[float, float]
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    def summary(self) -> Summary:
        low, high = self.interval
        text = f"{self.name} = {self.estimate:.5g}, {100 * self.level:g} % profile interval {low:.5g} to {high:.5g}"
        return Summary("", [text], self.warnings)


@own_settings()
def profile(uncertainty: Uncertainty, name: str, level: float) -> Profile:
    best = uncertainty.point
    objective, layout = best.objective, best.objective.layout
    require_choice("unknown", name, layout.names)
    uncertainty.require_intervals("a profile")
    index = layout.names.index(name)
    held, centre = np.arange(len(layout)) == index, float(best.x[index])
    stderr, _, half = map(float, uncertainty.spreads(held.astype(float), level))
    # Correlated residuals widen the profile by as much as they widen the symmetric interval. They never narrow it:
    # what the sandwich gains holds near the estimate, and a profile is asked for where that is not enough.
    if uncertainty.is_determined(held.astype(float)) and stderr > 0:
        reach = max(half / stderr, float(uncertainty.quantile(level)))
        half = reach * stderr
    else:
        reach, half = float(uncertainty.quantile(level)), abs(centre) or 1.0
    visited = {centre: 0.0}
    guesses = np.array([x if it.guess is None else it.guess for it, x in zip(layout.parameters, best.x, strict=True)])
    problem, starts, began = objective.problem(), RandomStarts(layout, best.x, seed=0), objective.work
    # Where the search for the interval ended on an inner fit that had not converged.
    unsure: list[float] = []

    def refitted(value: float, start: Array, iterations: int) -> Descent[Point] | None:
        x = np.where(held, value, start)
        point = objective.evaluate((own := problem.holding(held, x)).feasible(x))
        return None if point is None else minimise(own, point, most_iterations=iterations)

    def restarts(value: float, nearby: Array) -> Iterator[Array]:
        """Once those so far have cost as much as compiling would, the random ones run side by side."""
        yield from (best.x, guesses)
        drawn = (starts.around((nearby, best.x, guesses)[k % 3], 0.5, flips=0.3) for k in count())
        if (descents := Descents.of(objective, objective.work - began)) is None:
            yield from islice(drawn, _RESTARTS - 2)
            return
        tasks = (descents.task(np.where(held, value, x), held) for x in islice(drawn, CPU_LANES))
        lowest = min((report for _, report in descents.all(tasks)), key=lambda it: float(it.cost))
        yield from [lowest.values[: len(layout)]] * bool(np.isfinite(lowest.cost))

    def depth_of(descent: Descent[Point] | None) -> float:
        """The root of the rise, which is linear in the value for a linear model."""
        return (
            math.nan if descent is None else math.sqrt(max(descent.point.cost - best.cost, 0) / uncertainty.cost_scale)
        )

    def best_at(value: float, nearby: Array, expected: float) -> Descent[Point] | None:
        """A rise past the threshold is believed at once only if it is converged, and no steeper than `expected`."""
        found = refitted(value, nearby, 100)
        trusted = found is not None and found.stop in (Stop.OPTIMUM, Stop.EXACT) and depth_of(found) <= expected
        others = iter(() if trusted else restarts(value, nearby))
        while not depth_of(found) < reach and (start := next(others, None)) is not None:
            other = refitted(value, start, 200)
            if other is not None and not depth_of(found) <= depth_of(other):
                found = other
        if found is not None:
            visited[value] = (found.point.cost - best.cost) / uncertainty.cost_scale
        return found

    def is_ruled_out(value: float, nearby: Array) -> bool:
        x = np.where(held, value, nearby)
        return bool(objective.constraints and objective.constraints.broken(problem.holding(held, x).feasible(x)))

    def end(direction: int, bound: float) -> float:
        value, depth, x, step = centre, 0.0, best.x, min(half / 4, abs(centre) / 2 or math.inf)
        for _ in range(_MOST_STEPS):
            if value == bound:
                return bound
            further = value + direction * step if step < abs(bound - value) else bound
            # The symmetric interval says how fast the root of the rise would grow in a linear model.
            found = best_at(further, x, 1.1 * reach * abs(further - centre) / half)
            new_depth = depth_of(found)
            if found and new_depth >= reach and (new_depth - depth <= 0.35 * reach or step < 1e-6 * half):
                if not found.stop.converged:
                    unsure.append(further)
                return value + (further - value) * (reach - depth) / (new_depth - depth)
            if found is None and is_ruled_out(further, x) and abs(further - value) < 1e-4 * half:
                return value
            if found is None or new_depth >= reach:
                step = abs(further - value) / 2
                continue
            step *= min(0.25 * reach / max(new_depth - depth, 1e-12), 2.0)
            value, depth, x = further, new_depth, found.point.x
        if abs(value - centre) > 1e3 * abs(centre) or abs(bound - value) < 1e-3 * abs(bound - centre) < math.inf:
            return bound
        return math.nan

    interval = (end(-1, float(layout.lower[index])), end(1, float(layout.upper[index])))
    values = np.array(sorted(visited))
    rises = np.array([visited[value] for value in values])
    warnings = [
        f"the profile of {name} ends near {value:.5g} on a fit that did not converge, so the interval may be wider"
        for value in unsure
    ]
    if rises.min() < -0.5:
        warnings.append(
            f"the profile of {name} found a better fit at {values[np.argmin(rises)]:.5g}; fit again from there"
        )
    return Profile(name, centre, values, rises, reach**2, level, interval, tuple(warnings))
