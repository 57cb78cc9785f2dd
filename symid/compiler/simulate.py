"""`symid.simulate`: a model's response to a record's inputs, checked against the tolerance."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from symid.arrays import Array
from symid.compiler.compile import guesses, require_values
from symid.compiler.dynamics.traits import INTEGRATORS
from symid.compiler.failure import failure
from symid.compiler.records import experiment_for, fitted_record, late_starts
from symid.compiler.runner import DEFAULT_TOLERANCE, Runner, Trace
from symid.compiler.runtime.devices import on_device
from symid.data.experiment import DataLike, Experiment
from symid.results.summary import Result, Summary, Table
from symid.spec.loading import ModelLike, load
from symid.spec.model import Model

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Result):
    """`outputs[name]` and `jacobian[output][parameter]` have an entry for each time in `t`."""

    t: Array
    outputs: dict[str, Array]
    jacobian: dict[str, dict[str, Array]]
    integrator: str
    warnings: tuple[str, ...]

    def columns(self) -> dict[str, Array]:
        slopes = {f"d{y}/d{name}": column for y, columns in self.jacobian.items() for name, column in columns.items()}
        return {"t": self.t, **self.outputs, **slopes}

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.columns())

    def to_dict(self) -> dict[str, Any]:
        jacobian = {"jacobian": self.jacobian} if self.jacobian else {}
        return {
            "t": self.t,
            "outputs": self.outputs,
            **jacobian,
            "integrator": self.integrator,
            "warnings": self.warnings,
        }

    def summary(self) -> Summary:
        rows = [(name, y[0], y[-1], np.fmin.reduce(y), np.fmax.reduce(y)) for name, y in self.outputs.items()]
        title = f"Simulation of {len(self.t)} samples by {INTEGRATORS[self.integrator]}"
        return Summary(title, [Table(("Output", "First", "Last", "Lowest", "Highest"), rows)], self.warnings)


def simulate(
    model: ModelLike,
    data: DataLike,
    *,
    jacobian: bool = False,
    tolerance: float = DEFAULT_TOLERANCE,
    integrator: str = "auto",
    device: str | None = None,
) -> Simulation:
    """Simulate a model at its guesses, or a fit at its estimates. The data needs no output columns."""
    model = load(model)
    with on_device(device):
        return _simulation(model, experiment_for(model, data, need_outputs=False), jacobian, tolerance, integrator)


def _simulation(model: Model, experiment: Experiment, jacobian: bool, tolerance: float, integrator: str) -> Simulation:
    values = guesses(model, experiment)
    # The noise has no part in a simulation.
    values = require_values(
        model, np.where([it.name in model.noise_only for it in model.unknowns], np.nan_to_num(values), values)
    )
    fitted = fitted_record(model, experiment) if (tolerance, integrator) == (DEFAULT_TOLERANCE, "auto") else None
    warnings: list[str] = []
    if fitted:
        # The very steps of the fit give its very numbers.
        runner = Runner(model, experiment, integrator=fitted.integrator)
        trace = runner.replay(values, np.array(fitted.controls))
    if not fitted or not trace.ok:
        runner = Runner(model, experiment, integrator=integrator, tolerance=tolerance, gradients=jacobian)
        trace, warnings = checked_run(runner, values)
    names = [output.name for output in model.outputs]
    levels = {
        part.name for part in (*model.rest_levels, *model.record_parameters) if getattr(part, "guess", None) is None
    }
    warnings += [
        f"{experiment.label} has no values of '{name}' to take its operating point from, so it is shown as a deviation"
        for name, column in zip(names, experiment.outputs.T, strict=True)
        if f"{name}(rest)" in levels and np.isnan(column).all()
    ]
    warnings += [
        f"{experiment.data.place(int(np.argmax(blank)))}: '{name}' has no finite value here, where it was not measured"
        for name, blank in zip(names, np.isnan(trace.outputs).T, strict=True)
        if blank.any()
    ]
    warnings += late_starts(model, [experiment])
    rows = slice(experiment.lead, None)
    unknowns = [unknown.name for unknown in model.unknowns]
    slopes = {y: dict(zip(unknowns, trace.jacobian[rows, i].T, strict=True)) for i, y in enumerate(names) if jacobian}
    outputs = dict(zip(names, trace.outputs[rows].T, strict=True))
    return Simulation(experiment.time[rows], outputs, slopes, runner.integrator, (*experiment.notes, *warnings))


def checked_run(runner: Runner, values: Array) -> tuple[Trace, list[str]]:
    """A simulation that must succeed, with a warning if it misses the tolerance."""
    trace, error = runner.verified(values, runner.run(values))
    if not trace.ok:
        raise failure(runner, values, trace, "at its guess")
    return trace, accuracy_warnings(runner.experiment, runner.tolerance, error)


def accuracy_warnings(experiment: Experiment, tolerance: float, error: float) -> list[str]:
    if error <= 10 * tolerance:
        return []
    found = (
        f"differs by {error:.1g} of a signal's size from a finer one" if np.isfinite(error) else "could not be checked"
    )
    return [f"the simulation of {experiment.label} {found}; the model may be chaotic or sit on a switch"]
