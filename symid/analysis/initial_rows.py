"""How many rows of a validation record go to its initial state.

Many states that are fitted to a whole record take up part of the model's error, and the score then flatters. They are
fitted to the first rows instead, and those are not scored.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from symid.data.experiment import Experiment
from symid.errors import DataError, whole_number

# A number of rows, "all", or None for all unless that flatters.
InitialSamples = int | str | None

_HARMLESS_STATES = 2
_ROWS_FOR_A_STATE = 10
_FEWEST_ROWS = 15
# The share of an error that a fit to all rows must take away to count as flattering.
_FLATTERING = 0.03


def initial_rows(asked: InitialSamples, experiments: Sequence[Experiment]) -> int | None:
    if asked is None or asked == "all":
        return None
    rows = whole_number("the number of initial samples", asked, 1, 10**9)
    for it in experiments:
        for part, problem in ((it.outputs[:rows], "among"), (it.outputs[rows:], "to score after")):
            if np.isnan(part).all():
                raise DataError(f"{it.label}: there is no measured value {problem} the {rows} initial samples")
    return rows


def rows_for(states: int, experiments: Sequence[Experiment], fewest: int = 0) -> int | None:
    """Enough to find so many states from; None if they are harmless, or too little would be left to score."""
    if states <= _HARMLESS_STATES or not experiments:
        return None
    measured = [np.flatnonzero(np.isfinite(it.outputs).any(axis=1)) for it in experiments]
    shortest, outputs = min(map(len, measured)), experiments[0].outputs.shape[1]
    count = min(max(_ROWS_FOR_A_STATE * states // outputs, shortest // 10, _FEWEST_ROWS, fewest), shortest // 4)
    if count < max(2 * states / outputs, _FEWEST_ROWS, fewest):
        return None
    rows = max(int(it[count]) for it in measured)
    return rows if all(it[-1] >= rows for it in measured) else None


def flatters(after_all: Iterable[float], on_later_rows: Iterable[float], after_first: Iterable[float]) -> bool:
    """From each output's error after a fit to all rows, on all and on the later ones, and after a fit to the first."""
    return any(min(a, b) < (1 - _FLATTERING) * c for a, b, c in zip(after_all, on_later_rows, after_first, strict=True))


def in_words(rows: int | None) -> str:
    return f"refitted to the first {rows} rows, which are not scored" if rows else "refitted"
