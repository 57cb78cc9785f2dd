"""The search for a linear model behind the dead times that its records show."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

from symid.blackbox.dead_times import Tap
from symid.blackbox.learnt.alignment import Alignment
from symid.blackbox.statespace.search import Fitter, Search, search

# Held-out errors within this factor of one another are as good.
_AS_GOOD = 1.03
# In rows: how far a dead time is moved at a time, and at most.
_MOVES, _REACH = (-1, 1, -2, 2, -4, -8), 24
# The share of a fit's cost, times the number of values, that moving a dead time must save. Chance saves about 1.
_WORTH_MOVING = 4.0
_ITERATIONS = 10
# A dead time of fewer rows is within the reach of a subspace estimate, so states of any number may do better.
_SPANNED = 60


def search_with_delays(
    alignment: Alignment, predicts: bool, closed: bool, order: int | None, most: int, show: Callable[[str], None]
) -> tuple[Alignment, Search | None]:
    """Return the best model, with the alignment of the records that it describes.

    A chain of lags also begins slowly, so the dead times stay only if they give a better model or a smaller one.
    """

    def searched(own: Alignment, highest: int = most) -> Search | None:
        records = own.aligned()
        has_room = (order or 1) <= Fitter(records.held_in(), predicts, closed).most_order
        return search(records, predicts, closed, order, min(most, highest), show) if has_room else None

    undelayed = replace(alignment, taps={})
    if not alignment.taps or (found := searched(alignment)) is None:
        return undelayed, searched(undelayed)
    show("Fitting the dead times")
    moved = alignment if predicts else _polished(alignment, _order(found))
    if moved.taps != alignment.taps and (again := searched(moved)):
        alignment, found = moved, again
    # A dead time counts as one state more, since it is one more number to fit.
    rival = _order(found) + 1
    plain = searched(undelayed, most if max(tap.delay for tap in alignment.taps) < _SPANNED else rival)
    if plain and _error(plain) <= _error(found) * (_AS_GOOD if _order(plain) <= rival else 1 / _AS_GOOD):
        return undelayed, plain
    return alignment, found


def _order(found: Search) -> int:
    return len(found.plant.poles)


def _error(found: Search) -> float:
    # Below this, errors are rounding.
    return found.errors[_order(found)] + 1e-6


def _polished(alignment: Alignment, order: int) -> Alignment:
    """Return the alignment with each dead time moved to where a model of this order simulates best.

    The first rows of a slow response are lost in the noise, and only its shape tells where it began.
    """
    first, outputs = tuple(alignment.taps), list(alignment.taps.values())
    longest = max(tap.delay for tap in first) + _REACH

    def aligned_by(taps: tuple[Tap, ...]) -> Alignment:
        return replace(alignment, taps=dict(zip(taps, outputs, strict=True)))

    @cache
    def cost(taps: tuple[Tap, ...], order: int) -> float:
        fitter = Fitter(aligned_by(taps).aligned(longest), False, False, order)
        starts = [fitter.estimate(it, order) for it in fitter.variants[:2] if len(fitter.subspace(it).values) >= order]
        steps = fitter.steps_within(0.5, order, _ITERATIONS)
        found = min((fitter.refinement.refined(it, steps)[1] for it in starts), default=float("inf"))
        return found / fitter.refinement.target.size + 1e-12

    def moved(taps: tuple[Tap, ...], k: int, rows: int) -> list[tuple[Tap, ...]]:
        tap = taps[k]._replace(delay=taps[k].delay + rows)
        is_allowed = tap.delay > 0 and abs(tap.delay - first[k].delay) <= _REACH and tap not in taps
        return [(*taps[:k], tap, *taps[k + 1 :])] if is_allowed else []

    best, chance = first, _WORTH_MOVING / (alignment.records.rows * alignment.records.y[0].shape[1])
    for k in (k for k, tap in enumerate(first) if tap.delay):
        while True:
            # A state that only delays its input is better a row of dead time.
            leaner = [(it, order - rows) for rows in (3, 2, 1) if rows < order for it in moved(best, k, rows)]
            shifted = [(it, order) for rows in _MOVES for it in moved(best, k, rows)]
            now = cost(best, order)
            found = next((it for it in leaner if cost(*it) < now * (1 + 2 * chance * (order - it[1]))), None)
            found = found or next(
                (it for it in sorted(shifted, key=lambda it: cost(*it)) if cost(*it) < now * (1 - chance)), None
            )
            if found is None:
                break
            best, order = found
    return aligned_by(best)
