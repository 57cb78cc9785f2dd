"""Choosing orders and delays by Schwarz's criterion. All candidates of a search are scored on the same rows."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from symid.analysis.noise.autoregression import innovations, order_of
from symid.arrays import Array
from symid.blackbox.polynomial.difference import Orders, radius
from symid.blackbox.polynomial.lagged import LaggedRegression, Records
from symid.blackbox.polynomial.prediction_error import prediction_error
from symid.blackbox.regression import solve

# Errors below this share of the output's variance are rounding, and no reason for more coefficients.
_EXACT = 1e-18
_SHOWN = 6
_GROWING = 20.0


@dataclass(frozen=True)
class Trial:
    """`excess` is how much worse the criterion is than the best; under about 2 the data cannot tell them apart.

    `held_out` is the error in simulating the last rows without having seen them, as a share of the outputs' spread.
    """

    orders: Orders
    excess: float
    held_out: float = math.nan


def search_orders(
    records: Records, structure: str, most: int, longest: int, noise_orders: Callable[[int], tuple[int, int]]
) -> list[Trial]:
    """The best candidates, best first. `noise_orders` gives NC and ND for an NA."""
    inputs, first = records.u[0].shape[1], max(most, longest + most - 1)
    widest = Orders(most, (first + 1,) * inputs, (0,) * inputs)
    scores = _search_arx(records, widest, structure == "arx", most, longest)
    if structure != "arx":
        scores = _search_iterative(records, structure, min(scores, key=scores.__getitem__), most, longest, noise_orders)
    ranked = sorted(scores, key=scores.__getitem__)[:_SHOWN]
    return [Trial(orders, scores[orders] - scores[ranked[0]]) for orders in ranked]


def _criterion(regression: LaggedRegression, cost: float, size: int) -> float:
    rows = len(regression.target)
    floor = _EXACT * float(regression.target @ regression.target) + 1e-300
    # The last term keeps short records from being fitted exactly.
    return rows * math.log(cost + floor) + size * math.log(rows) + 2 * size * (size + 1) / max(rows - size - 1, 1)


def _whitened(residuals: list[Array]) -> tuple[float, int]:
    """The squared errors that an autoregression leaves, and its order. Else every order would gain from slow noise."""
    order = order_of(residuals)
    return float(sum(part @ part for part in innovations(residuals, order))), order


def _search_arx(records: Records, widest: Orders, coupled: bool, most: int, longest: int) -> dict[Orders, float]:
    """Every combination for one input; for several, one input after another until nothing improves."""
    regressions = [LaggedRegression(records, widest, i, coupled) for i in range(records.y[0].shape[1])]
    # Every candidate is a subset of these columns, so one factorisation serves them all.
    factors = [np.asarray(np.linalg.qr(it.table, mode="r")) for it in regressions]
    scores: dict[Orders, float] = {}

    def score(orders: Orders) -> float:
        if orders not in scores:
            scores[orders] = 0.0
            for regression, factor in zip(regressions, factors, strict=True):
                columns = [j * most + lag for j in range(len(regression.sources)) for lag in range(orders.na)]
                columns += [regression.poles + j * widest.nb[0] + lag for j, lag in orders.input_lags]
                columns += range(regression.size - records.offsets, regression.size)
                left = factor[:, -1] - factor[:, columns] @ solve(factor[:, columns], factor[:, -1])
                scores[orders] += _criterion(regression, float(left @ left), len(columns))
        return scores[orders]

    inputs = len(widest.nb)
    best = Orders(most, (most,) * inputs, (min(1, longest),) * inputs)
    for _ in range(4):
        before = best
        for j in range(inputs):
            grid = product(range(most + 1), range(1, most + 1), range(longest + 1))
            best = min([_with_input(best, j, na, nb, nk) for na, nb, nk in grid], key=score)
        if best == before:
            break
    return scores


def _with_input(orders: Orders, j: int, na: int, nb: int, nk: int) -> Orders:
    return Orders(na, (*orders.nb[:j], nb, *orders.nb[j + 1 :]), (*orders.nk[:j], nk, *orders.nk[j + 1 :]))


def _search_iterative(
    records: Records,
    structure: str,
    hint: Orders,
    most: int,
    longest: int,
    noise_orders: Callable[[int], tuple[int, int]],
) -> dict[Orders, float]:
    """Move to the best neighbour while there is a better one, starting from the delays of the ARX search."""
    first, scores = max(most, min(max(hint.nk) + most, longest) + most - 1), {}

    @cache
    def score(plant: Orders) -> float:
        orders = Orders(plant.na, plant.nb, plant.nk, *noise_orders(plant.na))
        total = 0.0
        for i in range(records.y[0].shape[1]):
            regression = LaggedRegression(records, orders, i, False, first)
            found = prediction_error(regression, "oe" if structure == "iv" else structure, iterations=12)
            if found is None:
                return math.inf
            cost, extra = _whitened(found.residuals) if structure in ("oe", "iv") else (found.cost, 0)
            total += _criterion(regression, cost, len(found.theta) + found.spent + extra)
            # A growing mode and its initial state can mimic a drift; an integrator stays much nearer to the circle.
            if radius(regression.denominator(found.theta)) > 1 + 0.5 / len(regression.target):
                total += _GROWING
        scores[orders] = total
        return total

    def neighbours(orders: Orders) -> Iterator[Orders]:
        moves = ((1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (0, 1, -1), (1, 0, -1), (1, 1, -1))
        for j, move, sign in product(range(len(orders.nb)), moves, (1, -1)):
            na, nb, nk = (
                now + sign * by for now, by in zip((orders.na, orders.nb[j], orders.nk[j]), move, strict=True)
            )
            if 0 <= na <= most and 1 <= nb <= most and 0 <= nk <= longest and nk + nb - 1 <= first:
                yield _with_input(orders, j, na, nb, nk)

    best = min((Orders(n, (n,) * len(hint.nk), hint.nk) for n in range(1, min(most, 4) + 1)), key=score)
    while (better := min([best, *neighbours(best)], key=score)) != best:
        best = better
    return scores or {hint: 0.0}
