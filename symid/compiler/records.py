"""A record of data, matched to a model and laid out as a program's arguments.

Time counts from the first row, `t[k] - t[0]`. An operating point is an input's first value, or an output's mean over
the rows before any input changes.
"""

import hashlib
from collections.abc import Sequence
from itertools import compress

import numpy as np
import sympy as sp

from symid.arrays import Array, noise_level
from symid.compiler.dynamics.timeline import RecordArrays
from symid.data.experiment import DataLike, Experiment, as_experiment, several
from symid.errors import DataError
from symid.spec.model import FittedRecord, Model


def experiments_for(model: Model, data: DataLike | Sequence[DataLike], every_output: bool = True) -> list[Experiment]:
    """A record may lack the column of an output. With `every_output`, some other record must then have it."""
    names, records = [output.name for output in model.outputs], several(data)
    experiments = [experiment_for(model, record, optional=names) for record in records]
    if every_output:
        measured = np.any([np.isfinite(it.outputs).any(axis=0) for it in experiments], axis=0)
        if not measured.all():
            # A name that no file has is more likely a slip than an intention; this names the columns.
            experiment_for(model, experiments[0].data, optional=list(compress(names, measured)))
    return experiments


def experiment_for(model: Model, data: DataLike, need_outputs: bool = True, optional: Sequence[str] = ()) -> Experiment:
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
        )
    if model.kind == "discrete" and model.sample_time:
        intervals = np.diff(experiment.elapsed)
        if (wrong := np.abs(intervals / model.sample_time - 1) > 0.05).any():
            row = int(np.argmax(wrong))
            cause = f"the time step is {intervals[row]:g}, but the model's sample_time is {model.sample_time:g}"
            raise DataError(f"{experiment.data.place(row + 1)}: {cause}")
    return experiment


def record_of(model: Model, experiment: Experiment, size: int) -> RecordArrays:
    count = len(experiment)
    elapsed = experiment.elapsed if model.needs_time else np.arange(count, dtype=float)
    longest = float(np.diff(elapsed).max(initial=0.0)) or 1.0
    padded = np.concatenate([elapsed, elapsed[-1] + longest * np.arange(1, size - count + 1)])
    inputs = np.zeros((len(model.inputs), size))
    inputs[:, :count] = experiment.inputs.T
    start = experiment.time[0] if model.needs_time else 0.0
    return RecordArrays(padded, inputs, np.float64(start), np.int64(count), np.float64(longest))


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
