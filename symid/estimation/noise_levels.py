"""Parameters of the noise that the likelihood sees only squared.

Their sign is arbitrary, and at zero their slope is zero whether or not the data wants them there. So a descent that
has stepped onto zero stays there.
"""

from dataclasses import replace

import numpy as np

from symid.arrays import Array
from symid.estimation.optimiser import Descent, minimise
from symid.estimation.point import Point

_SHARES_OF_THE_START = 10.0 ** -np.arange(0.0, 4.0)
# Below this share of its start, a level has too little slope to recover.
_VANISHED = 0.01


def tidied(descent: Descent[Point], start: Array) -> Descent[Point]:
    """With each such parameter of the sign that it started with, and off zero if that fits better."""
    objective = descent.point.objective
    layout = objective.layout
    own = [i for i, it in enumerate(layout.parameters) if it.name in objective.model.noise_only and start[i]]

    def moved(index: int, value: float) -> Point | None:
        x = np.where(np.arange(len(layout)) == index, value, descent.point.x)
        return objective.evaluate(np.clip(x, layout.lower, layout.upper))

    for i in own:
        if abs(descent.point.x[i]) < 1e-4 * abs(start[i]):
            tried = filter(None, (moved(i, share * start[i]) for share in _SHARES_OF_THE_START))
            if (best := min(tried, key=lambda it: it.cost, default=None)) and best.cost < descent.point.cost - 1e-6:
                again = minimise(objective.problem(), best)
                descent = replace(again, iterations=descent.iterations + again.iterations)
    for i in own:
        mirrored = moved(i, -descent.point.x[i]) if descent.point.x[i] * start[i] < 0 else None
        if mirrored and mirrored.cost < descent.point.cost + 1e-6:
            descent = replace(descent, point=mirrored)
    return descent


def lifted(descent: Descent[Point], start: Array) -> Descent[Point]:
    """Return the point with each such parameter that has all but vanished back at its start, for another objective."""
    objective, x = descent.point.objective, descent.point.x
    is_noise = np.array([it.name in objective.model.noise_only for it in objective.layout.parameters], bool)
    moved = np.where(is_noise & (np.abs(x) < _VANISHED * np.abs(start)), start, x)
    return replace(descent, point=objective.evaluate(moved) or descent.point)
