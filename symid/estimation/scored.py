"""A record that is run from its start, but scored only from a later row on."""

import numpy as np

from symid.arrays import Array
from symid.compiler.noisy import NoisyRunner
from symid.compiler.runner import CellNoise, Trace
from symid.compiler.studies.runner import AnyRunner
from symid.data.experiment import Experiment


class Scored:
    """`experiment` is the end of the runner's, and may have fewer readings."""

    def __init__(self, runner: AnyRunner, experiment: Experiment) -> None:
        self.runner, self.experiment = runner, experiment
        self.operating_point, self.tolerance = runner.operating_point, runner.tolerance
        self.work, self.integrator, self.is_exact = runner.work, runner.integrator, runner.is_exact
        # Of the last run, as a share of each output's size.
        self.error = 0.0

    @classmethod
    def after(cls, runner: AnyRunner, rows: int) -> "Scored":
        """With all rows, of which the first are blank."""
        return cls(runner, runner.experiment.blanked(0, rows))

    @property
    def is_whole(self) -> bool:
        """Whether every reading that the runner sees is scored."""
        return np.array_equal(self.experiment.outputs, self.runner.experiment.outputs, equal_nan=True)

    def on(self, experiment: Experiment) -> "Scored":
        return Scored(self.runner, experiment)

    def run(self, values: Array, *, count: int | None = None, trial: bool = False) -> Trace:
        trace, self.error = self.runner.verified(values, self.runner.run(values, trial=trial))
        return self._end_of(trace)

    def free_run(self, values: Array) -> Trace:
        assert isinstance(self.runner, NoisyRunner)
        return self._end_of(self.runner.free_run(values))

    def verified(self, values: Array, trace: Trace) -> tuple[Trace, float]:
        return trace, self.error

    def _end_of(self, trace: Trace) -> Trace:
        rows = slice(-len(self.experiment), None)
        noise = trace.noise and CellNoise._make([*(part[rows] for part in trace.noise[:4]), None])
        return trace._replace(outputs=trace.outputs[rows], jacobian=trace.jacobian[rows], noise=noise)
