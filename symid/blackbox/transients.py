"""Records of one short disturbance of a plant at rest, such as a hammer blow, a pulse or a step.

Such an input cannot be told from an initial state, unless it is known that the plant was at rest before it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symid.arrays import Array

# The inputs move within this share of the rows, and have stopped before the last such share.
_BUSY, _QUIET = 1 / 3, 1 / 4
# An input moves where it is further from its level than so many times its noise, and than this share of its range.
_NOISES, _SHARE = 7.0, 0.02
# An input whose noise is more than this share of its range is a random one.
_MOST_NOISE = 0.06
_FEWEST_QUIET_ROWS = 3


class Transient(NamedTuple):
    """The levels of the inputs and outputs `before` the row `first` and from the row `quiet` on.

    If it `is_guessed`, the record begins too late to show whether the inputs made a pulse or a step.
    """

    first: int
    quiet: int
    before: Array
    after: Array
    is_guessed: bool


def transients_of(u: Sequence[Array], y: Sequence[Array]) -> list[Transient]:
    """Return how each record leaves its rest and comes back; nothing unless they all do."""
    ranges = np.ptp(np.vstack(u), axis=0)
    found = [_transient(*both, ranges) for both in zip(u, y, strict=True)]
    return [it for it in found if it] if all(found) else []


def _transient(u: Array, y: Array, ranges: Array) -> Transient | None:
    both, inputs, quiet = np.hstack([u, y]), u.shape[1], len(u) - int(_QUIET * len(u))
    if len(u) - quiet < 2 * _FEWEST_QUIET_ROWS:
        return None
    after, noise = both[quiet:].mean(axis=0), np.diff(u[quiet:], axis=0).std(axis=0) / np.sqrt(2)
    least = np.maximum(_NOISES * noise, _SHARE * ranges)
    begun, unfinished = (np.flatnonzero((np.abs(u - it) > least).any(axis=1)) for it in (u[0], after[:inputs]))
    if (noise > _MOST_NOISE * ranges).any() or not len(begun) or not len(unfinished):
        return None
    first, last = int(begun[0]), int(unfinished[-1])
    if last >= quiet or last - first > _BUSY * len(u):
        return None
    swing, tail = np.abs(y - after[inputs:]).max(axis=0), y[quiet:].std(axis=0)
    if (y[:first].std(axis=0) > np.maximum(2 * tail, _SHARE * swing)).any():
        return None
    if first >= _FEWEST_QUIET_ROWS:
        return Transient(first, quiet, np.median(both[:first], axis=0), after, False)
    # If the outputs end near where they began, the inputs are taken to have done so too.
    is_pulse = unfinished[0] > 0 or (np.abs(y[0] - after[inputs:]) < swing / 2).all()
    return Transient(first, quiet, after if is_pulse else both[0], after, bool(unfinished[0] == 0))
