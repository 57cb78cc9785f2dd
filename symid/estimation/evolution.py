"""A search by a whole population, for costs with many minima or with plateaus: SciPy's differential evolution.

It needs a box. An unknown without both bounds ranges over two decades either side of its guess. A positive range of
over a decade is searched in the logarithm.
"""

import math

import numpy as np

from symid.arrays import Array
from symid.errors import ModelError, listed
from symid.estimation.batched import points_at
from symid.estimation.minimax import largest_residual
from symid.estimation.objective import Objective
from symid.estimation.point import Point

_DECADES = 2
_GENERATIONS = 300
_MEMBERS_PER_UNKNOWN = 15


def evolved(objective: Objective, guesses: Array, start: Array, seed: int, generations: int | None) -> Array:
    """The best member."""
    from scipy.optimize import differential_evolution
    from scipy.stats import qmc

    low, high = _box(objective, guesses)
    by_factors = (low > 0) & (high > 10 * low)

    def coded(x: Array) -> Array:
        return np.where(by_factors, np.log(np.where(by_factors, x, 1.0)), x)

    def decoded(z: Array) -> Array:
        return np.clip(np.where(by_factors, np.exp(z * by_factors), z), low, high)

    def costs(members: Array) -> Array:
        points = list(points_at(objective, decoded(members.T)))
        found = np.array([_cost(it) for it in points])
        best = points[int(np.argmin(found))]
        objective.monitor.begin(f"Evolving: best RMSE {best.rmse_in_words()}" if best else "Evolving")
        return found

    ends = coded(low), coded(high)
    size = 2 ** max(math.ceil(math.log2(_MEMBERS_PER_UNKNOWN * len(start))), 6)
    population = ends[0] + (ends[1] - ends[0]) * qmc.Sobol(len(start), rng=seed).random(size)
    population[0] = coded(np.clip(start, low, high))
    with np.errstate(all="ignore"):
        found = differential_evolution(
            costs,
            list(zip(*ends, strict=True)),
            # Not around the best member, which would give up the other valleys early.
            strategy="rand1bin",
            maxiter=_GENERATIONS if generations is None else generations,
            # Until the members agree to about a standard error, or are all next to exact.
            tol=0 if objective.is_likelihood else min(3 / objective.counts.sum(), 1e-3),
            atol=1 if objective.is_likelihood else 1e-7 * (1 if objective.is_minimax else objective.counts.sum()),
            recombination=0.9,
            rng=seed,
            polish=False,
            init=population,
            updating="deferred",
            vectorized=True,
        )
    return decoded(found.x)


def _cost(point: Point | None) -> float:
    if point is None:
        return math.inf
    return largest_residual(point) ** 2 if point.objective.is_minimax else point.cost


def _box(objective: Objective, guesses: Array) -> tuple[Array, Array]:
    layout = objective.layout
    is_boxed = np.isfinite(layout.lower) & np.isfinite(layout.upper)
    ends = np.sort(guesses * 10.0 ** np.array([[-_DECADES], [_DECADES]]), axis=0)
    # Initial states and offsets are usually read off the data, and may have either sign.
    reach = np.maximum(np.abs(guesses), objective.peaks.max())
    low, high = np.where(layout.of_record, [guesses - reach, guesses + reach], ends)
    if (unknown := ~is_boxed & ~(low < high)).any():
        names = listed(name for name, it in zip(layout.names, unknown, strict=True) if it)
        raise ModelError(f"{objective.model.label}: the method 'evolution' needs a range for {names}; give min and max")
    return np.where(is_boxed, layout.lower, np.fmax(low, layout.lower)), np.where(
        is_boxed, layout.upper, np.fmin(high, layout.upper)
    )
