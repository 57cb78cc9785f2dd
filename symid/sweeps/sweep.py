"""`symid.sweep`: sensitivity measures for many parameter sets, many input signals, or their product."""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from symid.arrays import Array
from symid.batches import workers
from symid.compiler.compile import guesses, require_values
from symid.compiler.dynamics.lanes import CPU_LANES
from symid.compiler.integrators.assembly import Recipe, takes_lanes
from symid.compiler.layout import Layout
from symid.compiler.records import experiment_for, matched, signature, warn_of_timed_equilibrations
from symid.compiler.runner import DEFAULT_TOLERANCE, Runner
from symid.compiler.runtime.process import own_settings
from symid.data.experiment import DataLike, Experiment
from symid.data.signals.signal import Signal
from symid.errors import ModelError, SymidError, listed, require_choice
from symid.files import PathLike
from symid.spec.loading import ModelLike, load
from symid.spec.model import Model
from symid.sweeps.chunks import ChunkStore
from symid.sweeps.information import Batch
from symid.sweeps.members import as_columns, require_size
from symid.sweeps.operating_point import resting_outputs
from symid.sweeps.plan import Plan, SweepJob

if TYPE_CHECKING:
    import pandas as pd

Noise = Mapping[str, float] | float | None

# Numbers held at once for one chunk: its generated signals and its sums.
_CHUNK_NUMBERS = {"cpu": 1_000_000, "gpu": 100_000_000}
_FLOAT32_TOLERANCE = 1e-4


@own_settings()
def sweep(
    model: ModelLike,
    data: DataLike | Sequence[DataLike] | Signal,
    *,
    parameters: Mapping[str, Any] | None = None,
    settings: Mapping[str, Any] | None = None,
    noise: Noise = None,
    dtype: str = "float64",
    device: str | None = None,
    store: PathLike | None = None,
    client: Any = None,
    chunk_size: int | None = None,
    integrator: str = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    progress: Callable[[str], None] | None = None,
) -> "pd.DataFrame":
    """A row of measures for each member. A member that cannot be simulated has `ok` False, and NaN.

    data: a record, a list of them, or a `Signal`, which is applied under each of the model's conditions. The measures
        are those of all the experiments together.
    parameters: for each parameter or constant that varies, a value for every parameter set.
    settings: the same for the settings of `data`, if that is a `Signal`. With both, each signal meets each set.
    noise: the outputs' standard deviations, which adds predicted standard errors.
    dtype: "float64" or "float32". device: "cpu" or "gpu"; by default a GPU if there is one and the sweep is large.
    store: a folder for finished chunks. The same call resumes from it.
    client: a Dask client, to run on a cluster.
    """
    import pandas as pd

    model, sets, signals = load(model), as_columns(parameters), as_columns(settings)
    counts = [len(next(iter(columns.values()), [0])) for columns in (sets, signals)]
    require_size(total := counts[0] * counts[1])
    platform = workers.platform_for(total, device, client)
    job = job_for(model, data, sets, signals, noise, dtype, platform, integrator, tolerance)
    size = min(_chunk_size(plan, total, platform, chunk_size) for plan in job.plans)
    # A constant may share its name with a measure.
    varied = [f"parameter.{name}" if name in (*job.columns, *signals) else name for name in sets] + list(signals)
    columns = [*varied, *job.columns]
    rests = job.noise is not None and bool(resting_outputs(model).any())
    chunks = ChunkStore(store, _fingerprint(job, sets, signals), columns, size, rests) if store else None
    job = job.in_chunks_of(size := chunks.chunk_size if chunks else size)
    table = np.empty((total, len(columns)))
    for place, column in enumerate(
        [*(np.tile(it, counts[1]) for it in sets.values()), *(np.repeat(it, counts[0]) for it in signals.values())]
    ):
        table[:, place] = column
    views = [table[first : first + size] for first in range(0, total, size)]
    missing = []
    for number, view in enumerate(views):
        if chunks and (stored := chunks.load(number, len(view))) is not None:
            view[:] = stored
        else:
            missing.append(number)
    members = ((number, views[number][:, : len(varied)].copy()) for number in missing)
    done = total - sum(len(views[number]) for number in missing)
    for number, rows in workers.results(job, members, client):
        views[number][:, len(varied) :], done = rows, done + len(rows)
        if chunks:
            chunks.save(number, views[number])
        if progress:
            progress(f"Swept {done:,} of {total:,} members")
    return pd.DataFrame(table, columns=columns, copy=False).astype({"ok": bool})


def job_for(
    model: Model,
    data: DataLike | Sequence[DataLike] | Signal,
    sets: Mapping[str, Array],
    signals: Mapping[str, Array],
    noise: Noise = None,
    dtype: str = "float64",
    device: str = "cpu",
    integrator: str = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
) -> SweepJob:
    require_choice("dtype", dtype, ("float64", "float32"))
    signal = data if isinstance(data, Signal) else None
    if signal:
        signal._check(signals, [it.name for it in model.inputs if it.name not in model.noise_only])
        data = signal.replace(**{name: column[0] for name, column in signals.items()})
    elif signals:
        raise SymidError("settings can only vary when the data is a symid.Signal")
    model, runs = _planned_runs(model, data)
    _require_variable(model, sets)
    typical = {name: np.median(it[np.isfinite(it)]) for name, it in sets.items() if np.isfinite(it).any()}
    tolerance = max(tolerance, _FLOAT32_TOLERANCE) if dtype == "float32" else tolerance
    plans = []
    for plain, experiment in runs:
        guessed = zip(plain.unknowns, guesses(plain, experiment), strict=True)
        values = require_values(plain, np.array([typical.get(it.name, guess) for it, guess in guessed]))
        runner = Runner(plain, experiment, integrator=integrator, tolerance=tolerance)
        batch = Batch(plain, _recipe(runner, values, dtype), signal, tuple(signals), experiment.lead)
        how = (runner.controls(effort=1), noise_levels(plain, noise), integrator, tolerance, dtype, device, CPU_LANES)
        plans.append(Plan(batch, experiment, values, (*sets, *signals), *how))
    return SweepJob(plans, Layout(model, range(len(plans))))


def _planned_runs(
    model: Model, data: DataLike | Sequence[DataLike] | Signal
) -> tuple[Model, list[tuple[Model, Experiment]]]:
    """Return the plant under the conditions that the data has, and each experiment with its plain model.

    A signal is applied under every condition.
    """
    if isinstance(data, Signal):
        model = model.under(*model._measured_conditions) if model.conditions else model
        model = model.for_planning()
        plains = [model._plain(name).for_planning() for name in model._measured_conditions or [""]]
        runs = [(it, experiment_for(it, record_for(it, data), need_outputs=False)) for it in plains]
    else:
        model = model.for_planning()
        experiments = matched(model, data, need_outputs=False)
        model = model.under(*(it.condition for it in experiments)) if model.conditions else model
        runs = [(model._plain(it.condition).for_planning(), it) for it in experiments]
        names = [signal.name for signal in model.inputs]
        runs = [
            (plain, replace(it, inputs=it.inputs[:, [names.index(u.name) for u in plain.inputs]])) for plain, it in runs
        ]
    for plain, experiment in runs:
        warn_of_timed_equilibrations(plain, [experiment])
    return model, runs


def _require_variable(model: Model, names: Iterable[str]) -> None:
    if not model.unknowns:
        raise ModelError(f"{model.label}: the model has no unknown parameters to be sensitive to")
    for name in names:
        require_choice("parameter or constant", name, [*(it.name for it in model.unknowns), *model.knowns])
        if name in model._sizes:
            raise ModelError(f"{model.label}: '{name}' is in an index, so it sets the equations and cannot be swept")
        if name in model._overridden:
            raise ModelError(f"{model.label}: every condition sets '{name}', so varying it would change nothing")


def _recipe(runner: Runner, values: Array, dtype: str) -> Recipe:
    """Return the recipe of the batch. A typical member chooses the integrator and the first number of steps."""
    if not runner.is_exact:
        runner.verified(values, runner.run(values))
    if dtype == "float32" and (runner.integrator in ("adaptive", "stiff", "bdf") or runner.model._stage):
        cause = "starts from an equilibrium, which needs" if runner.model._stage else "needs adaptive steps, which need"
        raise SymidError(f"{runner.model.label}: this model {cause} float64")
    return runner.recipe(lanes=True, even=False) if takes_lanes(runner.model, runner.integrator) else runner.recipe()


def record_for(model: Model, signal: Signal) -> DataLike:
    """The signal on each of the model's inputs."""
    if not model.inputs:
        raise ModelError(f"{model.label}: the model has no input to apply a signal to")
    if model.start_time:
        raise ModelError(f"{model.label}: a generated signal begins at 0, so start_time must be 0 or left out")
    inputs = [it.name for it in model.inputs]
    signal._check(signal.settings, inputs)
    return signal._as_data(inputs, rests_first=bool(model.rest_levels))


def noise_levels(model: Model, noise: Noise) -> Array | None:
    """Each output's standard deviation, as given or else as the model states it."""
    names = [output.name for output in model.outputs]
    levels = model.stated_noise()
    for name, level in (
        noise if isinstance(noise, Mapping) else {} if noise is None else dict.fromkeys(names, noise)
    ).items():
        require_choice("output", name, names)
        if not 0 < level < np.inf:
            raise SymidError(f"the noise level of '{name}' must be above zero, not {level:g}")
        levels[name] = level
    if missing := [name for name in names if name not in levels]:
        if noise is not None:
            raise SymidError(f"give a noise level for {listed(missing)} too")
        return None
    return np.array([levels[name] for name in names], float)


def _chunk_size(plan: Plan, total: int, platform: str, asked: int | None) -> int:
    if asked is not None:
        if asked < 1:
            raise SymidError(f"the chunk size must be 1 or more, not {asked}")
        return min(asked, total)
    model, samples = plan.batch.model, len(plan.experiment)
    each = len(model.outputs) * len(model.unknowns) ** 2 + samples * (len(model.inputs) if plan.batch.varied else 1)
    # Several chunks even for a small sweep, so that every core has one; and few sizes, so that few programs are
    # compiled.
    size = min(
        _CHUNK_NUMBERS.get(platform, _CHUNK_NUMBERS["gpu"]) // each, total // 8 if platform == "cpu" else 2 * total
    )
    return CPU_LANES * 2 ** max((size // CPU_LANES).bit_length() - 1, 0)


def _fingerprint(job: SweepJob, sets: Mapping[str, Array], signals: Mapping[str, Array]) -> str:
    """Of what the user gave, and not of how it is computed, so that a later symid can resume the store."""
    plan = job.plans[0]
    signal, noise = plan.batch.signal, None if plan.noise is None else plan.noise.tolist()
    source = (
        [signal.kind, signal.samples, signal.dt, signal.seed, signal.settings] if signal else signature(plan.experiment)
    )
    given = [plan.batch.model.to_dict(), source, plan.names, noise, plan.dtype, plan.integrator, plan.tolerance]
    if len(job.plans) > 1:
        given += [[signature(it.experiment), it.batch.model._condition] for it in job.plans]
    digest = hashlib.sha256(json.dumps(given, sort_keys=True).encode())
    for column in (*sets.values(), *signals.values()):
        digest.update(f"{len(column)}:".encode() + column.astype("<f8").tobytes())
    return digest.hexdigest()
