"""How well a model's outputs match the measured ones, as every method reports it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from symid.arrays import Array, root_mean_square
from symid.results.labels import Labels
from symid.results.summary import Table, rounded


@dataclass(frozen=True)
class Score:
    """`fit_percent` is 100 for a perfect match and 0 for the mean; `errn` is the error as a percentage of the signal.

    `kind` is "simulation", "frequency response", or "prediction" from the outputs `horizon` rows before.
    `initial_state` says in words where the simulation's came from.
    """

    rmse: float
    fit_percent: float
    errn: float
    samples: int
    unit: str = ""
    kind: str = "simulation"
    initial_state: str = "not needed"
    horizon: int | None = None
    # The header of the measured column, if it says more than the name.
    column: str = ""

    def labelled(self, labels: Labels, name: str) -> "Score":
        return replace(self, unit=labels.unit(name) or self.unit, column=labels.header(name))

    @property
    def sse(self) -> float:
        return self.rmse * self.rmse * self.samples if self.samples else 0.0


def score(
    measured: Array,
    errors: Array,
    *,
    unit: str = "",
    kind: str = "simulation",
    initial_state: str = "not needed",
    horizon: int | None = None,
) -> Score:
    """Over the rows that were measured. The figures are NaN if there are none, or if an error is not finite."""
    rows = np.isfinite(measured)
    measured, rmse = measured[rows], root_mean_square(errors[rows])
    if not math.isfinite(rmse):
        return Score(math.nan, math.nan, math.nan, len(measured), unit, kind, initial_state, horizon)
    spread, size = root_mean_square(measured - measured.mean()), root_mean_square(measured)
    spread *= spread > 1e-14 * size
    fit, errn = 100 * (1 - rmse / spread) if spread else math.nan, 100 * rmse / size if size else math.nan
    return Score(rmse, fit, errn, len(measured), unit, kind, initial_state, horizon)


def score_table(scores: Iterable[tuple[str, Score]], caption: str = "") -> Table:
    """The kind of each score is shown if any is of a prediction."""
    pairs = list(scores)
    mixed = any(it.horizon for _, it in pairs)
    rows = [
        (
            name,
            it.column,
            (f"{it.horizon}-step {it.kind}" if it.horizon else it.kind) * mixed,
            *(rounded(it.rmse, 4), it.unit, rounded(it.fit_percent, 4), rounded(it.errn, 3), it.samples),
        )
        for name, it in pairs
    ]
    return Table(("Output", "Column", "Score of", "RMSE", "Unit", "Fit %", "errn %", "Samples"), rows, caption)
