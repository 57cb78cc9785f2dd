"""The one rule for choosing among models: the simplest that is not clearly worse on rows that were held out.

This is the one-standard-error rule (Breiman and others, 1984), on differences that are paired by stretch of rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symid.arrays import Array


class HeldOut(NamedTuple):
    """A model's error on rows that it was not fitted to, and the same for each stretch of those rows."""

    error: float
    by_stretch: Array = np.zeros(1)


class Margin(NamedTuple):
    """How much worse than the best a model may be: so many `standard_errors` of the difference.

    That is kept between the shares `least` and `most` of the best error. Errors closer than `rounding` are equal.
    """

    standard_errors: float = 1.0
    least: float = 0.0
    most: float = 0.5
    rounding: float = 0.0


def is_clearly_worse(one: HeldOut, best: HeldOut, margin: Margin) -> bool:
    """Return whether `one` misses the held-out rows by more than `best` does, beyond the margin."""
    with np.errstate(all="ignore"):
        chance = np.nan_to_num(np.std(one.by_stretch - best.by_stretch) / np.sqrt(len(best.by_stretch)))
        allowed = np.clip(margin.standard_errors * chance, margin.least * best.error, margin.most * best.error)
    return not one.error <= best.error + allowed + margin.rounding


def simplest(candidates: Sequence[HeldOut], margin: Margin) -> int:
    """Return the place of the first candidate that is not clearly worse than the best. They come simplest first."""
    best = min(candidates, key=lambda it: it.error)
    return next((k for k, it in enumerate(candidates) if not is_clearly_worse(it, best, margin)), 0)
