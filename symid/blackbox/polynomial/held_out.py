"""Choosing orders by how they simulate rows that they were not fitted to."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from symid.assessment.selection import HeldOut, Margin, simplest
from symid.blackbox.polynomial.difference import Orders
from symid.blackbox.polynomial.orders import Trial

_LADDER = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30)
_SHOWN, _PATIENCE = 6, 4
# A later candidate must lower the error by 2 % to 15 %, as its standard error says.
_WORTHWHILE = Margin(standard_errors=1.5, least=0.02, most=0.15, rounding=1e-7)

# None if the orders cannot be fitted.
Judge = Callable[[Orders], HeldOut | None]


def by_simulation(trials: Sequence[Trial], most: int, judge: Judge) -> list[Trial]:
    """The best first. `trials` are the best by BIC, whose winner stays unless it is clearly beaten."""
    first, scores = trials[0].orders, dict[Orders, HeldOut]()

    def best() -> Orders:
        ranked = sorted(scores, key=lambda it: (it != first, it.na + sum(it.nb)))
        return ranked[simplest([scores[it] for it in ranked], _WORTHWHILE)]

    def add(candidates: Sequence[Orders]) -> None:
        scores.update({it: found for it in candidates if it not in scores and (found := judge(it))})

    add([it.orders for it in trials])
    if first not in scores:
        return list(trials)
    idle = 0
    for order in (it for it in _LADDER if it <= most):
        least = min(it.error for it in scores.values())
        add(list(_of_order(order, first, most)))
        idle = 0 if order <= first.na or min(it.error for it in scores.values()) < 0.99 * least else idle + 1
        if idle >= _PATIENCE:
            break
    excess, chosen = {it.orders: it.excess for it in trials}, best()
    ranked = sorted(scores, key=lambda it: (it != chosen, it != first, scores[it].error))[:_SHOWN]
    return [Trial(it, excess.get(it, np.nan), scores[it].error) for it in ranked]


def _of_order(order: int, like: Orders, most: int) -> Iterator[Orders]:
    """With the delays found so far, and with a sample less, since too low an order often shifts them."""
    for nk in dict.fromkeys((like.nk, tuple(max(it - 1, 0) for it in like.nk))):
        for nb in dict.fromkeys((order, min(2 * order, most))):
            yield Orders(order, (nb,) * len(nk), nk, *(order * bool(it) for it in (like.nc, like.nd)))
