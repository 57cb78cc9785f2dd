"""The corners that explain a response to a held input, once its aliases are allowed for.

Aliases bend the upper end of such a response, and corners that are read off the plot mimic them.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from symid.data.spectrum import hold_gain, with_aliases
from symid.linear.asymptotes import MOST_CORNERS, Asymptotes, Corner
from symid.linear.vector_fitting import Measured, Modes

_MOST_FREQUENCIES = 150


def held_errors(guess: Asymptotes, measured: Measured, interval: float) -> Any:
    """`measured` has the hold's own gain divided out."""
    at, summed = with_aliases(measured.omega, interval, not guess.delay)
    return summed(guess.response(at)) / hold_gain(measured.omega, interval) - measured.gain


def held_corners(plotted: Asymptotes, modes: Modes, measured: Measured, interval: float) -> Asymptotes:
    """From both first guesses, corners and the delay come and go for as long as the criterion falls."""
    count = len(measured.omega)
    # Slow corners show in the first few rows only.
    rows = np.unique(np.geomspace(1, count, _MOST_FREQUENCIES).round().astype(int) - 1)
    few = Measured(measured.omega[rows], measured.gain[rows], measured.weights[rows] * np.sqrt(np.gradient(rows)))

    def scored(guess: Asymptotes) -> tuple[float, Asymptotes]:
        found = guess.fitted(lambda it: held_errors(it, few, interval) * few.weights)
        return measured.criterion(held_errors(found, measured, interval), found.count), found

    def descended(start: Asymptotes) -> tuple[float, Asymptotes]:
        score, best = scored(start)
        while True:
            for trials in (_simpler(best), _richer(best, interval)):
                each = (scored(it) for it in trials if it.excess <= 0)
                least, found = min(each, key=lambda it: it[0], default=(score, best))
                if least < score - 1:
                    score, best = least, found
                    break
            else:
                return score, best

    starts = [plotted, *([_factored(modes)] if len(modes.poles) <= MOST_CORNERS // 2 + 1 else [])]
    return min(map(descended, starts), key=lambda it: it[0])[1]


def _factored(modes: Modes) -> Asymptotes:
    corners: list[Corner] = [
        (float(-np.sign(it.real) / abs(it)), float(abs(it.real) / abs(it)) if it.imag else None, power)
        for roots, power in ((modes.poles, -1), (modes.zeros, 1))
        for it in roots
        if it.imag >= 0 and it.real
    ]
    return Asymptotes(0, modes.static_gain, modes.delay, corners)


def _simpler(guess: Asymptotes) -> Iterator[Asymptotes]:
    if guess.delay:
        yield replace(guess, delay=0.0)
    for k, (time, damping, power) in enumerate(guess.corners):
        others = guess.corners[:k] + guess.corners[k + 1 :]
        yield replace(guess, corners=others)
        if damping is not None:
            yield replace(guess, corners=[*others, (time * max(2 * damping, 1), None, power)])
        if damping is None and power * guess.slope < 0:
            # A very slow zero undoes an integrator, and a very slow pole a derivative.
            yield Asymptotes(guess.slope + power, guess.size * time**power, guess.delay, others)
        # A pole and a zero may only go together.
        for j in (j for j in range(k, len(others)) if others[j][2] != power):
            yield replace(guess, corners=others[:j] + others[j + 1 :])


def _richer(guess: Asymptotes, interval: float) -> Iterator[Asymptotes]:
    if not guess.delay:
        yield replace(guess, delay=interval / 2)
    elif len(guess.corners) + 2 <= MOST_CORNERS:
        # An inverse response passes for a delay.
        mirrored: list[Corner] = [(guess.delay / 2, None, -1), (-guess.delay / 2, None, 1)]
        yield replace(guess, delay=0.0, corners=[*guess.corners, *mirrored])
    if len(guess.corners) < MOST_CORNERS:
        added: list[Corner] = [(interval / 2, None, -1), (interval / 2, None, 1), (-interval / 2, None, 1)]
        yield from (replace(guess, corners=[*guess.corners, it]) for it in added)
