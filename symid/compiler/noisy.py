"""Running a model whose noise has a model too. Each cell is then a normal variable with a centre and a spread:

    y[k] ~ N(centre[k](p), std[k](p)^2)

Without process noise these are the output and its `noise`. With it they come from the Kalman filter.
"""

from dataclasses import replace

import numpy as np

from symid.arrays import Array
from symid.compiler.diffuse import DiffuseStart, generic_trace, inside_limits
from symid.compiler.dynamics.kalman import BLANK, INNOVATION, READING, with_noise_outputs
from symid.compiler.failure import failure
from symid.compiler.records import knowns_of
from symid.compiler.runner import DEFAULT_TOLERANCE, CellNoise, Runner, Trace
from symid.data.experiment import Experiment
from symid.errors import SimulationError
from symid.spec.language.functions import value_of
from symid.spec.model import Model


class NoisyRunner:
    """As a `Runner`, with `Trace.noise`. Given `innovations`, a filter makes up its own readings from them."""

    def __init__(
        self,
        model: Model,
        experiment: Experiment,
        *,
        integrator: str = "auto",
        tolerance: float = DEFAULT_TOLERANCE,
        knowns: Array | None = None,
        innovations: Array | None = None,
        smoothing: bool = False,
    ) -> None:
        model = model._plain(experiment.condition)
        self.model, self.experiment, self.tolerance = model, experiment, tolerance
        self.knowns = knowns_of(model, experiment) if knowns is None else knowns
        larger, measured = with_noise_outputs(model, smoothing), experiment.outputs
        inputs, self._measured = experiment.inputs, np.isfinite(measured)
        self.corrects = inside_limits(model, measured)
        if model.process_noise:
            kinds = np.where(self.corrects, READING if innovations is None else INNOVATION, BLANK)
            inputs = np.hstack([inputs, np.nan_to_num(measured if innovations is None else innovations), kinds])
        cells = np.full((len(experiment), len(larger.outputs)), np.nan)
        cells[:, : 3 * measured.shape[1]] = np.tile(measured, 3)
        self.whole = Runner(
            larger,
            replace(experiment, inputs=inputs, outputs=cells),
            integrator=integrator,
            tolerance=tolerance,
            knowns=self.knowns,
            gradients=not smoothing,
        )
        self.operating_point = self.whole.operating_point

    @property
    def work(self) -> float:
        return self.whole.work

    @property
    def integrator(self) -> str:
        return self.whole.integrator

    @property
    def is_exact(self) -> bool:
        return self.whole.is_exact

    @property
    def error(self) -> float:
        return self.whole.error

    def on(self, experiment: Experiment) -> "NoisyRunner":
        return NoisyRunner(self.model, experiment, integrator=self.integrator, tolerance=self.tolerance)

    def run(self, values: Array, *, count: int | None = None, trial: bool = False) -> Trace:
        return self._split(self.whole.run(values, count=count, trial=trial))

    def free_run(self, values: Array) -> Trace:
        """The model without its filter."""
        plain = Runner(self.model, self.experiment, tolerance=self.tolerance, knowns=self.knowns, gradients=False)
        return plain.verified(values, plain.run(values, trial=True))[0]

    def diffuse_start(self, values: Array) -> DiffuseStart | None:
        """Return the diffuse start that a fit to this record alone has, if any. `values` may hold NaN."""
        if not self.model.process_noise:
            return None
        lower, upper = np.reshape([(it.min, it.max) for it in self.model.unknowns], (-1, 2)).T
        trace = generic_trace(self.run, np.clip(np.nan_to_num(values, nan=1.0), lower, upper), lower, upper)
        if not trace.ok:
            raise self.failure(values, "at its guess")
        start = DiffuseStart.of(self.model, self.experiment.outputs, trace, lower < upper)
        return None if start.is_empty else start

    def verified(self, values: Array, trace: Trace) -> tuple[Trace, float]:
        assert trace.noise is not None
        whole, error = self.whole.verified(values, trace.noise.whole)
        return trace if whole is trace.noise.whole else self._split(whole), error

    def _split(self, whole: Trace) -> Trace:
        outputs, centres, spreads = np.split(whole.outputs[:, : 3 * len(self.model.outputs)], 3, axis=1)
        jacobian, of_centres, of_spreads = np.split(whole.jacobian[:, : 3 * len(self.model.outputs)], 3, axis=1)
        measured = self._measured[: len(outputs)]
        ok = whole.ok and bool(np.all(spreads[measured] > 0))
        noise = CellNoise(centres, of_centres, spreads, of_spreads, whole)
        return Trace(outputs, jacobian, whole.status, ok, whole.replay, noise=noise)

    def failure(self, values: Array, occasion: str) -> SimulationError:
        model, experiment = self.model, self.experiment
        trace = self.run(values)
        assert trace.noise is not None
        bad = self._measured & ~((trace.noise.std > 0) & np.isfinite(trace.noise.std_jacobian).all(axis=2))
        row, column = np.argwhere(bad)[0] if bad.any() else (0, 0)
        if bad.any() and np.isfinite(trace.outputs[row, column]):
            value = trace.noise.std[row, column]
            found = "negative" if value < 0 else "zero" if value == 0 else "not a finite, smooth number"
            return SimulationError(
                f"{model.label}: the noise of '{model.outputs[column].name}' is {found} {occasion}, at "
                f"{experiment.data.place(row)}. It is a standard deviation, and must be above zero"
            )
        plain = Runner(model, experiment, knowns=self.knowns, tolerance=self.tolerance)
        if not (free := plain.run(values)).ok:
            return failure(plain, values, free, occasion)
        return SimulationError(f"{model.label}: the Kalman filter breaks down on {experiment.label} {occasion}")


def require_process_noise_above_zero(model: Model, values: Array) -> None:
    """Of those levels that are constant. The filter sees only their squares."""
    given = {**model.knowns, **{it.name: x for it, x in zip(model.unknowns, values, strict=True)}}
    for state, level in model.process_noise.items():
        if {it.name for it in level.free_symbols} <= given.keys() and value_of(level, given) < 0:
            raise SimulationError(f"{model.label}: the process noise of '{state}' is negative at its guess")
