"""`symid.simulate`: a model's response to a record's inputs, checked against the tolerance."""

from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from symid.arrays import Array
from symid.compiler.compile import guesses, require_values
from symid.compiler.dynamics.traits import INTEGRATORS
from symid.compiler.failure import failure
from symid.compiler.matching import listed_outputs
from symid.compiler.noisy import NoisyRunner
from symid.compiler.records import experiment_for, fitted_record, matched, start_warnings
from symid.compiler.runner import DEFAULT_TOLERANCE, Runner, Trace
from symid.compiler.runtime.devices import on_device
from symid.compiler.studies.agreement import agreement
from symid.compiler.studies.runner import AnyRunner, NoisyStudyRunner, StudyRunner, has_one_core, on_all_cores
from symid.data.experiment import DataLike, Experiment
from symid.results.labels import Labels
from symid.results.ranges import beyond_range
from symid.results.summary import Result, Summary, Table
from symid.spec.loading import ModelLike, load
from symid.spec.model import Model
from symid.spec.parts import Input, Output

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
    # With conditions: that of each row; and, if the model states its noise, how well it agrees with the measurements.
    conditions: Array | None = None
    chi2: float | None = None
    log_likelihood: float | None = None
    _labels: Labels = field(default_factory=Labels)

    def columns(self) -> dict[str, Array]:
        slopes = {f"d{y}/d{name}": column for y, columns in self.jacobian.items() for name, column in columns.items()}
        return ({} if self.conditions is None else {"condition": self.conditions}) | {
            "t": self.t,
            **self.outputs,
            **slopes,
        }

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.columns())

    def to_dict(self) -> dict[str, Any]:
        jacobian = {"jacobian": self.jacobian} if self.jacobian else {}
        return {
            "t": self.t,
            "outputs": self.outputs,
            **jacobian,
            **{key: it for key in ("conditions", "chi2", "log_likelihood") if (it := getattr(self, key)) is not None},
            "integrator": self.integrator,
            "warnings": self.warnings,
        }

    def summary(self) -> Summary:
        rows = [(name, y[0], y[-1], np.fmin.reduce(y), np.fmax.reduce(y)) for name, y in self.outputs.items()]
        title = f"Simulation of {len(self.t)} samples by {INTEGRATORS[self.integrator]}"
        return Summary(
            title, [Table(("Output", "First", "Last", "Lowest", "Highest"), rows), self._agreement], self.warnings
        )

    @property
    def _agreement(self) -> str:
        return "" if self.chi2 is None else f"Chi-square {self.chi2:.7g}, log-likelihood {self.log_likelihood:.7g}"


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
        if model.conditions:
            return _of_study(model, matched(model, data, need_outputs=False), jacobian, tolerance, integrator)
        return _simulation(model, experiment_for(model, data, need_outputs=False), jacobian, tolerance, integrator)


def _of_study(
    model: Model, experiments: list[Experiment], jacobian: bool, tolerance: float, integrator: str
) -> Simulation:
    values = [_nominal_values(model, it) for it in experiments]
    is_scored = all(isinstance(it.noise, float | sp.Expr) and not it.sensor.is_limited for it in model.outputs)
    is_scored &= bool(np.isfinite(values).all()) and any(np.isfinite(it.outputs).any() for it in experiments)
    is_scored &= not model.process_noise
    options: dict[str, Any] = {"integrator": integrator, "tolerance": tolerance}
    if has_one_core(model):
        kind: Any = partial(NoisyStudyRunner if is_scored else StudyRunner, gradients=jacobian)
    else:
        kind = NoisyRunner if is_scored else partial(Runner, gradients=jacobian)
    runners = [kind(model, it, **options) for it in experiments]
    runs = on_all_cores(lambda it: checked_run(it[0], _of_plant(model, it[1])), zip(runners, values, strict=True))
    pairs = [(it, trace) for it, (trace, _) in zip(experiments, runs, strict=True)]
    # An output that is not listed under a condition has no meaning there.
    outputs = np.concatenate(
        [np.where(listed_outputs(model, it), trace.outputs, np.nan)[it.lead :] for it, trace in pairs]
    )
    derivatives = np.concatenate([trace.jacobian[it.lead :] for it, trace in pairs])
    names, unknowns = ([it.name for it in parts] for parts in (model.outputs, model.unknowns))
    warnings = [*(note for it in experiments for note in it.notes), *(text for _, texts in runs for text in texts)]
    chi2, likelihood = np.sum([agreement(model, *it) for it in pairs], axis=0).tolist() if is_scored else (None, None)
    return Simulation(
        np.concatenate([it.time[it.lead :] for it in experiments]),
        dict(zip(names, outputs.T, strict=True)),
        {y: dict(zip(unknowns, derivatives[:, i].T, strict=True)) for i, y in enumerate(names) if jacobian},
        runners[0].integrator,
        tuple(dict.fromkeys([*warnings, *start_warnings(model, experiments)])),
        np.repeat([it.condition for it in experiments], [len(it) - it.lead for it in experiments]),
        chi2,
        likelihood,
        experiments[0].labels,
    )


def _nominal_values(model: Model, experiment: Experiment) -> Array:
    """Return the value of each unknown in a simulation: its nominal value, or else its guess."""
    nominal = np.array([it.nominal for it in model.unknowns], float)
    return np.where(np.isnan(nominal), guesses(model, experiment), nominal)


def _of_plant(model: Model, values: Array) -> Array:
    """The noise has no part in a simulation."""
    is_noise = [it.name in model.noise_only for it in model.unknowns]
    return require_values(model, np.where(is_noise, np.nan_to_num(values), values))


def _simulation(model: Model, experiment: Experiment, jacobian: bool, tolerance: float, integrator: str) -> Simulation:
    values = _of_plant(model, _nominal_values(model, experiment))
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
    warnings += [*start_warnings(model, [experiment]), *outside_ranges(model, experiment, trace.outputs)]
    rows = slice(experiment.lead, None)
    unknowns = [unknown.name for unknown in model.unknowns]
    slopes = {y: dict(zip(unknowns, trace.jacobian[rows, i].T, strict=True)) for i, y in enumerate(names) if jacobian}
    outputs = dict(zip(names, trace.outputs[rows].T, strict=True))
    return Simulation(
        experiment.time[rows],
        outputs,
        slopes,
        runner.integrator,
        (*experiment.notes, *warnings),
        _labels=experiment.labels,
    )


def outside_ranges(model: Model, experiment: Experiment, simulated: Array) -> list[str]:
    parts: list[Input | Output] = [*model.inputs, *model.outputs]
    signals = zip(parts, (*experiment.inputs.T, *simulated.T), strict=True)
    return list(beyond_range(((it.name, values, it.range) for it, values in signals), experiment.data.place))


def checked_run(runner: AnyRunner, values: Array) -> tuple[Trace, list[str]]:
    """A simulation that must succeed, with a warning if it misses the tolerance."""
    trace, error = runner.verified(values, runner.run(values))
    if not trace.ok:
        occasion = "at its guess"
        raise (
            failure(runner, values, trace, occasion) if isinstance(runner, Runner) else runner.failure(values, occasion)
        )
    return trace, accuracy_warnings(runner.experiment, runner.tolerance, error)


def accuracy_warnings(experiment: Experiment, tolerance: float, error: float) -> list[str]:
    if error <= 10 * tolerance:
        return []
    found = (
        f"differs by {error:.1g} of a signal's size from a finer one" if np.isfinite(error) else "could not be checked"
    )
    return [f"the simulation of {experiment.label} {found}; the model may be chaotic or sit on a switch"]
