"""A record of data, matched to a model and laid out as a program's arguments.

Time counts from the first row, `t[k] - t[0]`. An operating point is an input's first value, or an output's mean over
the rows before any input changes.
"""

import hashlib
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import jax.numpy as jnp
import numpy as np
import sympy as sp

from symid.arrays import Array, noise_level
from symid.compiler.dynamics.timeline import RecordArrays
from symid.compiler.matching import by_condition, only_run, require_listed_outputs
from symid.compiler.symbolic.terms import Value
from symid.data.experiment import DataLike, Experiment, as_experiment, is_about_unmeasured, several
from symid.errors import DataError, InputWarning, listed
from symid.spec.algebra.timing import timed_parts
from symid.spec.model import FittedRecord, Model
from symid.spec.units import time_unit


def experiments_for(
    model: Model, data: DataLike | Sequence[DataLike], every_output: bool = True, like: Experiment | None = None
) -> list[Experiment]:
    """A record may lack the column of an output. With `every_output`, some other record must then have it."""
    names = [output.name for output in model.outputs]
    experiments = matched(model, data, optional=names, like=like)
    if every_output and not model._any_outputs:
        measured = np.any([np.isfinite(it.outputs).any(axis=0) for it in experiments], axis=0)
        if not measured.all():
            # A name that no file has is more likely a slip than an intention; this names the columns.
            _matched(model, experiments[0].data, True, list(compress(names, measured)))
    return experiments


def matched(
    model: Model,
    data: DataLike | Sequence[DataLike],
    need_outputs: bool = True,
    optional: Sequence[str] = (),
    like: Experiment | None = None,
) -> list[Experiment]:
    """With conditions, a record gives an experiment for each one in it. Units are `like` the first's by default."""
    model._require_form_in_time()
    found: list[Experiment] = []

    def next_of(record: DataLike) -> Experiment:
        return _matched(model, record, need_outputs, optional, found[0] if like is None and found else like)

    if not model.conditions:
        for record in several(data):
            found.append(next_of(record))
        return found
    for name, part in by_condition(model, several(data)):
        experiment = next_of(part)
        # Most outputs of a study are measured in few of its experiments.
        notes = tuple(it for it in experiment.notes if not is_about_unmeasured(it))
        found.append(require_listed_outputs(model, replace(experiment, condition=name, notes=notes)))
    return found


def experiment_for(model: Model, data: DataLike, need_outputs: bool = True, optional: Sequence[str] = ()) -> Experiment:
    model._require_form_in_time()
    assert not model.conditions, "a record may hold several conditions"
    return _matched(model, data, need_outputs, optional)


def under_one_condition(model: Model, data: DataLike) -> tuple[Model, Experiment]:
    """Return the plain model for a record of one experiment, and that experiment, which needs no outputs."""
    if not model.conditions:
        return model, experiment_for(model, data, need_outputs=False)
    [experiment] = matched(model, [only_run(model, data)], need_outputs=False)
    warn_of_timed_equilibrations(model, [experiment])
    return model.under(experiment.condition)._plain(), experiment


def _matched(
    model: Model, data: DataLike, need_outputs: bool, optional: Sequence[str], like: Experiment | None = None
) -> Experiment:
    inputs, outputs = ([signal.name for signal in signals] for signals in (model.inputs, model.outputs))
    experiment = data
    if not isinstance(data, Experiment):
        experiment = as_experiment(
            data,
            inputs,
            outputs,
            need_time=model.needs_time,
            need_outputs=need_outputs,
            dt=model.sample_time,
            # A column of errors may be blank where its output is, and a simulation can do without it.
            impulses=[it.name for it in model.inputs if it.hold == "impulse" or it.name in model.noise_only],
            optional=optional if need_outputs else [name for name in inputs if name in model.noise_only],
            holds={it.name: it.hold for it in model.inputs},
            units={it.name: it.unit for it in model.inputs}
            | {it.name: it.unit for it in model.outputs}
            | {"t": time_unit(model)},
            like=like,
        )
        experiment = _from_the_start(model, experiment)
    if model.kind == "discrete" and model.sample_time:
        intervals = np.diff(experiment.elapsed)
        if (wrong := np.abs(intervals / model.sample_time - 1) > 0.05).any():
            row = int(np.argmax(wrong))
            cause = (
                f"the time step is {intervals[row]:g}, but the model's sample_time is {model.sample_time:g} "
                "(see --resample)"
            )
            raise DataError(f"{experiment.data.place(row + 1)}: {cause}")
    return experiment


def _from_the_start(model: Model, experiment: Experiment) -> Experiment:
    first = float(experiment.time[0])
    if model.start_time is None or math.isclose(first, model.start_time, rel_tol=1e-12):
        return experiment
    if first < model.start_time:
        cause = f"the first row is at t = {first:.10g}, before the model's start_time of {model.start_time:.10g}"
        raise DataError(f"{experiment.data.place(0)}: {cause}. Leave the earlier rows out with --window")
    return experiment.begun_at(model.start_time, _held(model, experiment.inputs[0]))


def _held(model: Model, inputs: Any) -> Any:
    """A row of inputs as it stands between samples, when an impulse is over."""
    return inputs * np.array([signal.hold != "impulse" for signal in model.inputs], float)


def with_lead(model: Model, experiment: Experiment, inputs: Any, xp: Any) -> Any:
    """Other inputs for the data's rows, as inputs for the experiment's."""
    return xp.concatenate([_held(model, inputs[0])[None], inputs]) if experiment.lead else inputs


def start_warnings(model: Model, experiments: Sequence[Experiment]) -> list[str]:
    """Return warnings about the state in which the model begins these experiments."""
    return [*_late_start(model, experiments), *_timed_equilibrations(model, experiments)]


def warn_of_timed_equilibrations(model: Model, experiments: Sequence[Experiment]) -> None:
    """Warn as Python does, for a method whose result has no place for warnings."""
    for text in _timed_equilibrations(model, experiments):
        warnings.warn(f"{model.label}: {text}", InputWarning, 3)


def _timed_equilibrations(model: Model, experiments: Sequence[Experiment]) -> list[str]:
    """Return a warning for each equilibration in which something happens at a set time."""
    study = model._study or model
    # A record of one instant shows the equilibrium itself, and nothing that happens later can belong to it.
    lasting = [it for it in experiments if it.time[-1] > it.time[0]]
    names = dict.fromkeys(it.condition or model._condition for it in lasting) if study.conditions else {}
    stages = {stage.name: stage for name in names for stage in study._chain(name)[1:]}
    return [
        f"time runs on during the equilibration under '{name}', so what {listed(parts)} does at a set time has "
        f"already happened when a record begins. If it belongs to the record, switch it by a constant that '{name}' "
        "sets to 0"
        for name, stage in stages.items()
        if (parts := timed_parts(study, stage))
    ]


def _late_start(model: Model, experiments: Sequence[Experiment]) -> list[str]:
    """A warning if known initial values land on a first row that is well after 0, though 0 is not far off."""
    known = [it.initial for it in model.states if not (it.internal or it.initial in (None, sp.Symbol(f"{it.name}(0)")))]
    if not known or model.start_time is not None or model.kind != "continuous":
        return []
    for it in (it for it in experiments if len(it) > 1 and it.time[0] > 0):
        # Data from a plant at rest often begins one sample in, and that does no harm.
        least = (
            0.5 * np.diff(it.time).min() if any(start != 0 for start in known) else 1.5 * np.median(np.diff(it.time))
        )
        if least < it.time[0] <= 10 * it.elapsed[-1]:
            return [
                f"{it.label} begins at t = {it.time[0]:.10g}, and the initial values are taken to hold there. If they "
                f"hold at 0, put start_time = 0 at the top of the model file; if not, start_time = {it.time[0]:.10g}"
            ]
    return []


def record_of(model: Model, experiment: Experiment, size: int) -> RecordArrays:
    count = len(experiment)
    elapsed = experiment.elapsed if model.needs_time else np.arange(count, dtype=float)
    longest = float(np.diff(elapsed).max(initial=0.0)) or 1.0
    padded = np.concatenate([elapsed, elapsed[-1] + longest * np.arange(1, size - count + 1)])
    inputs = padded_inputs(model, experiment.inputs, size)
    start = experiment.time[0] if model.needs_time else 0.0
    lead = np.int64(experiment.lead) if any(it.hold == "smooth" for it in model.inputs) else None
    return RecordArrays(padded, inputs, np.float64(start), np.int64(count), np.float64(longest), lead)


def padded_inputs(model: Model, inputs: Any, size: int, xp: Any = np) -> Any:
    """A row for each input. It keeps its last value, at which the equations are finite; an impulse is over."""
    last = _held(model, inputs[-1])
    return xp.concatenate([inputs.T, xp.broadcast_to(last[:, None], (len(last), size - len(inputs)))], axis=1).copy()


def signature(experiment: Experiment) -> str:
    """A digest of a record's samples, by which a fitted model knows it again."""
    parts = (experiment.time, experiment.inputs, np.where(np.isnan(experiment.outputs), np.inf, experiment.outputs))
    return hashlib.sha256(b"".join(np.ascontiguousarray(part, "<f8").tobytes() for part in parts)).hexdigest()


def fitted_record(model: Model, experiment: Experiment) -> FittedRecord | None:
    return model.fitted_records.get(signature(experiment)) if model.fitted_records else None


def rows_at_rest(model: Model, experiment: Experiment) -> int:
    """How many rows come before the first change of an input; one if no input ever changes."""
    driving = np.array([signal.name not in model.noise_only for signal in model.inputs], bool)
    changed = ((experiment.inputs != experiment.inputs[0]) & driving).any(axis=1)
    return max(int(np.argmax(changed)), 1)


def rest_level(model: Model, experiment: Experiment, signal: str) -> float:
    """A signal's value at the operating point; zero for an output that was not measured."""
    inputs, outputs = ([part.name for part in parts] for parts in (model.inputs, model.outputs))
    if signal not in outputs:
        return float(experiment.inputs[0, inputs.index(signal)] if signal in inputs else experiment.time[0])
    column = experiment.outputs[:, outputs.index(signal)]
    measured = np.flatnonzero(np.isfinite(column))
    resting = measured[: max(int(np.searchsorted(measured, rows_at_rest(model, experiment))), 1)]
    return float(column[resting].mean()) if len(resting) else 0.0


def knowns_of(model: Model, experiment: Experiment) -> Array:
    levels = [rest_level(model, experiment, level.signal) for level in model.rest_levels]
    return np.array([*model.knowns.values(), *levels], dtype=float)


def resting_cells(model: Model, inputs: Value, outputs: Value) -> Value:
    """Of perhaps traced outputs, the cells that `rest_level` averages."""
    driving = np.array([signal.name not in model.noise_only for signal in model.inputs], bool)
    first_change = jnp.argmax(jnp.any((inputs != inputs[:1]) & driving[None], axis=1))
    rows, measured = jnp.arange(len(outputs))[:, None], jnp.isfinite(outputs)
    return measured & ((rows < first_change) | (rows == jnp.argmax(measured, axis=0)[None]))


def _rest_levels(model: Model, inputs: Value, outputs: Value | None) -> dict[str, Value]:
    levels = dict(zip((signal.name for signal in model.inputs), inputs[0], strict=True))
    if outputs is not None:
        cells = resting_cells(model, inputs, outputs)
        means = jnp.sum(jnp.where(cells, outputs, 0.0), axis=0) / jnp.maximum(jnp.sum(cells, axis=0, dtype=float), 1.0)
        levels |= zip((output.name for output in model.outputs), means, strict=True)
    return levels


def knowns_for(model: Model, knowns: Array, inputs: Value, outputs: Value | None = None) -> Value:
    """`knowns` with the operating points of other, perhaps traced, inputs and outputs."""
    if not model.rest_levels:
        return knowns
    levels, count = _rest_levels(model, inputs, outputs), len(model.knowns)
    own = [levels.get(level.signal, it) for level, it in zip(model.rest_levels, knowns[count:], strict=True)]
    return jnp.array([*knowns[:count], *own], float)


def suggested_values(model: Model, values: Array, inputs: Value, outputs: Value) -> list[Value]:
    """`values`, with what traced signals show of the initial states and operating points that have no guess."""
    levels = {f"{name}(rest)": it for name, it in _rest_levels(model, inputs, outputs).items()}
    for output, column in zip(model.outputs, outputs.T, strict=True):
        if output.equation.is_Symbol:
            levels.setdefault(f"{output.equation.name}(0)", column[jnp.argmax(jnp.isfinite(column))])
    shown = [levels.get(it.name, np.nan) if it.guess is None else np.nan for it in model.unknowns]
    return [jnp.where(jnp.isnan(own), value, own) for own, value in zip(shown, values, strict=True)]


def suggested_value(model: Model, experiment: Experiment, name: str) -> float | None:
    """What the data says about an unknown initial state, operating point or noise level, if it shows it directly."""
    if name.endswith("(rest)"):
        return rest_level(model, experiment, name.removesuffix("(rest)"))
    for column, output in zip(experiment.outputs.T, model.outputs, strict=True):
        if output.equation.is_Symbol and f"{output.equation.name}(0)" == name and np.isfinite(column).any():
            return float(column[np.isfinite(column)][0])
        if output.noise == sp.Symbol(name) and (level := noise_level(column[np.isfinite(column)])):
            return level
    return None
