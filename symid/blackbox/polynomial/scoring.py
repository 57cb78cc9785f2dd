"""Running a difference equation on records, to score it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from symid.analysis.initial_rows import flatters, in_words, rows_for
from symid.arrays import Array
from symid.blackbox.polynomial.difference import DifferenceEquations
from symid.data.experiment import Experiment
from symid.results.scores import Score, score


@dataclass(frozen=True, eq=False)
class ScoredRecord:
    """One record with the model's outputs for it: (rows, outputs). `start` says where `initial` came from."""

    experiment: Experiment
    offset: Array
    initial: Array
    simulated: Array
    predicted: Array
    start: str


def run(
    equations: DifferenceEquations, experiment: Experiment, offset: Array, horizon: int, rows: int | None = None
) -> ScoredRecord:
    """The initial state is fitted to the first `rows`, which are then blanked, or else to all."""
    u, y = experiment.inputs, experiment.outputs
    with np.errstate(all="ignore"):
        initial = equations.initial_state(u[:rows], y[:rows], offset)
        simulated, predicted = equations.simulate(u, offset, initial), equations.predict(u, y, offset, horizon)
    start = in_words(rows) if rows else "fitted to each record"
    return ScoredRecord(
        experiment.blanked(0, rows) if rows else experiment, offset, initial, simulated, predicted, start
    )


def continued(equations: DifferenceEquations, fitted: ScoredRecord, whole: Experiment, horizon: int) -> ScoredRecord:
    """The rest of a record whose first part was fitted."""
    cut = len(fitted.experiment)
    with np.errstate(all="ignore"):
        simulated = equations.simulate(whole.inputs, fitted.offset, fitted.initial)[cut:]
        predicted = equations.predict(whole.inputs, whole.outputs, fitted.offset, horizon)[cut:]
    start = "carried on from the fitted part"
    return ScoredRecord(whole.rows(cut, len(whole)), fitted.offset, fitted.initial, simulated, predicted, start)


def unflattering(equations: DifferenceEquations, runs: list[ScoredRecord], horizon: int) -> list[ScoredRecord]:
    states = len(equations.poles())
    rows = rows_for(states, [it.experiment for it in runs], equations.memory + 2 * states // len(equations.noise))
    if rows is None:
        return runs
    limited = [run(equations, it.experiment, it.offset, horizon, rows) for it in runs]
    generous = [replace(it, experiment=other.experiment) for it, other in zip(runs, limited, strict=True)]
    errors = ([it["simulation"].rmse for it in scores_of(each, horizon)] for each in (runs, generous, limited))
    return limited if flatters(*errors) else runs


def scores_of(runs: Sequence[ScoredRecord], horizon: int) -> list[dict[str, Score]]:
    """For each output, by kind."""
    measured = np.vstack([it.experiment.outputs for it in runs])
    simulated, predicted = np.vstack([it.simulated for it in runs]), np.vstack([it.predicted for it in runs])
    start = ", or ".join(dict.fromkeys(it.start for it in runs))
    return [
        {
            "simulation": score(y, y - free, initial_state=start),
            "prediction": score(np.where(np.isnan(ahead), np.nan, y), y - ahead, kind="prediction", horizon=horizon),
        }
        for y, free, ahead in zip(measured.T, simulated.T, predicted.T, strict=True)
    ]
