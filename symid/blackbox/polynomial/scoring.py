"""Running a difference equation on records, to score it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from symid.arrays import Array
from symid.assessment.validation import CONTINUED, Run, Visited, starts_of
from symid.blackbox.polynomial.difference import DifferenceEquations
from symid.data.experiment import Experiment
from symid.results.overlay import pooled_scores
from symid.results.scores import Score


@dataclass(frozen=True, eq=False)
class Simulator:
    """The equations with the constant that is added to them in each fitted record."""

    equations: DifferenceEquations
    offsets: Array

    def simulate(self, experiment: Experiment, initial: Array, like: int) -> Array:
        shape = self.equations.memory, experiment.outputs.shape[1]
        return self.equations.simulate(experiment.inputs, self.offsets[like], initial.reshape(shape))

    def initial_state(self, experiment: Experiment, near: Visited | None, like: int = 0) -> Array:
        return self.equations.initial_state(experiment.inputs, experiment.outputs, self.offsets[like], near)

    def states(self, run: Run) -> Array:
        return self.equations.states(run.experiment.inputs, run.simulated)

    def fitted(self, experiments: Sequence[Experiment]) -> list[Run]:
        """Return the runs on the records that were fitted, each from the initial state that suits it best."""
        with np.errstate(all="ignore"):
            starts = [self.initial_state(it, None, k) for k, it in enumerate(experiments)]
            return [
                Run(it, self.simulate(it, initial, k), initial, "fitted to each record")
                for k, (it, initial) in enumerate(zip(experiments, starts, strict=True))
            ]

    def predicted(self, experiments: Sequence[Experiment], runs: Sequence[Run], horizon: int) -> list[Array]:
        """Return the predictions for the rows of each run, which are the last ones of its whole experiment."""
        found = []
        for k, (it, run) in enumerate(zip(experiments, runs, strict=True)):
            # A fresh record has the offset of the first.
            offset = self.offsets[k if run.start == CONTINUED or it is run.experiment else 0]
            with np.errstate(all="ignore"):
                found.append(self.equations.predict(it.inputs, it.outputs, offset, horizon)[-len(run.experiment) :])
        return found


def scores_of(
    runs: Sequence[Run], predicted: Sequence[Array], outputs: Sequence[str], horizon: int
) -> dict[str, dict[str, Score]]:
    """Return each output's scores, by kind."""
    free = [it.overlay() for it in runs]
    ahead = [
        replace(it, measured=np.where(np.isnan(own), np.nan, it.measured), simulated=own, kind="prediction")
        for it, own in zip(free, predicted, strict=True)
    ]
    simulation, prediction = pooled_scores(free, outputs, starts_of(runs)), pooled_scores(ahead, outputs, "not needed")
    return {
        name: {"simulation": simulation[name], "prediction": replace(prediction[name], horizon=horizon)}
        for name in outputs
    }
