"""Profile-likelihood intervals: one unknown is moved while all others are fitted again."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from symid.analysis.uncertainty import Uncertainty
from symid.data.record import Array
from symid.errors import require_choice
from symid.estimation.optimiser import minimise
from symid.summary import Result, Summary

_MOST_STEPS = 40


@dataclass(frozen=True, repr=False, eq=False)
class Profile(Result):
    """`rises` is the rise of the cost, in units of the noise variance, at each of `values`.

    The interval ends where it passes `threshold`. An end that it never reaches is the unknown's
    bound, or infinite; NaN means that the model could not be simulated that far.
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


def profile(uncertainty: Uncertainty, name: str, level: float) -> Profile:
    best = uncertainty.point
    objective, layout = best.objective, best.objective.layout
    require_choice("unknown", name, layout.names)
    index = layout.names.index(name)
    held, centre = np.arange(len(layout)) == index, float(best.x[index])
    stderr, _, half = map(float, uncertainty.spreads(held.astype(float), level))
    # Correlated residuals widen the profile by as much as they widen the symmetric interval.
    if uncertainty.is_determined(held.astype(float)) and stderr > 0:
        reach = half / stderr
    else:
        reach, half = float(uncertainty.quantile(level)), abs(centre) or 1.0
    visited = {centre: 0.0}

    def depth_at(value: float, nearby: Array) -> tuple[float, Array]:
        """The root of the rise, which is linear in the value for a linear model."""
        x = np.where(held, value, nearby)
        if (point := objective.evaluate(x)) is None:
            return math.nan, nearby
        point = minimise(objective.problem().holding(held, x), point, most_iterations=100).point
        visited[value] = (point.cost - best.cost) / uncertainty.variance
        return math.sqrt(max(visited[value], 0.0)), point.x

    def end(direction: int, bound: float) -> float:
        value, depth, x, step = centre, 0.0, best.x, min(half / 4, abs(centre) / 2 or math.inf)
        for _ in range(_MOST_STEPS):
            if value == bound:
                return bound
            further = value + direction * step if step < abs(bound - value) else bound
            new_depth, new_x = depth_at(further, x)
            if new_depth >= reach and new_depth - depth <= 0.35 * reach:
                return value + (further - value) * (reach - depth) / (new_depth - depth)
            if not new_depth < reach:
                step = abs(further - value) / 2
                continue
            step *= min(0.25 * reach / max(new_depth - depth, 1e-12), 2.0)
            value, depth, x = further, new_depth, new_x
        if abs(value - centre) > 1e3 * abs(centre) or abs(bound - value) < 1e-3 * abs(bound - centre) < math.inf:
            return bound
        return value if new_depth >= reach else math.nan

    interval = (end(-1, float(layout.lower[index])), end(1, float(layout.upper[index])))
    values = np.array(sorted(visited))
    rises = np.array([visited[value] for value in values])
    better = [f"the profile of {name} found a better fit at {values[np.argmin(rises)]:.5g}; fit again from there"]
    return Profile(name, centre, values, rises, reach**2, level, interval, tuple(better if rises.min() < -0.5 else ()))
