"""`symid.track`: a whole record through a tracker."""

from collections.abc import Mapping, Sequence

import numpy as np

from symid.arrays import Array
from symid.compiler.matching import only_run
from symid.compiler.runtime.process import own_settings
from symid.data.columns import names as naming
from symid.data.columns.names import TIME
from symid.data.experiment import DataLike, as_experiment
from symid.data.reading.reader import read_data
from symid.data.record import Data
from symid.errors import DataError
from symid.files import PathLike
from symid.recursive import excitation
from symid.recursive.findings import Findings, Trajectory, followed
from symid.recursive.laws.law import Law
from symid.recursive.laws.projection import Constraint
from symid.recursive.laws.settings import require_count
from symid.recursive.result import Tracking
from symid.recursive.structures.physical import Physical
from symid.recursive.structures.polynomials import ARX, JITTER
from symid.recursive.structures.structure import Structure
from symid.recursive.tracker import Bounds, Tracker
from symid.recursive.updating.state import TrackerState
from symid.spec.loading import ModelLike

_MOST_OFF_GRID = 0.2


def track(
    model: ModelLike | Structure,
    data: DataLike,
    estimator: Law | str = "lddif",
    *,
    start: Mapping[str, float] | Sequence[float] | None = None,
    bounds: Bounds | None = None,
    constraint: Constraint | None = None,
    integrator: str = "auto",
    excitation_window: int | None = None,
    resume: TrackerState | PathLike | None = None,
) -> Tracking:
    """Follow a model's parameters along a record.

    Args:
        model: A model as for `symid.load`, or an `ARX` or a `Regression` from `symid.recursive`.
        data: One record. Rows with a missing input or output are skipped.
        estimator: An estimator from `symid.recursive`, or its name: `"lddif"`, `"rls"`, `"least-squares"`,
            `"gradient"` or `"integral-gradient"`.
        start, bounds, constraint, integrator: As for `symid.recursive.Tracker`.
        excitation_window: The number of samples over which excitation is judged.
        resume: A state, or a saved one, from which to go on.
    """
    tracker = Tracker(model, estimator, start=start, bounds=bounds, constraint=constraint, integrator=integrator)
    state = tracker.init() if resume is None else resume if isinstance(resume, TrackerState) else tracker.load(resume)
    return track_record(tracker, state, data, excitation_window)


def window_for(tracker: Tracker, length: int | None) -> int:
    size = len(followed(tracker._structure)[0])
    if length is None:
        return max(200, 20 * size)
    require_count("the excitation window", length, size, excitation.MOST_WINDOW)
    return length


def time_shift(tracker: Tracker, state: TrackerState, first: float, step: float | None, label: str) -> float:
    """What to add to a record's times so that it follows a resumed state. `step` is given if they are only counted."""
    if np.isnan(last := float(state.internal.time)):
        return 0.0
    if step is not None:
        return last + step - first
    if first <= last and tracker._clocked:
        raise DataError(f"{label}: it begins at t = {first:.12g}, but the resumed state is already at t = {last:.12g}")
    return 0.0


def refuse_unused(findings: Findings, label: str) -> None:
    counts, structure = findings.counts, findings.tracker._structure
    if counts.used or counts.failed:
        return
    cause = "a sample needs its inputs and outputs, and those of the samples that it looks back on"
    if isinstance(structure, ARX) and structure.continuous:
        cause = (
            f"the filter needs {structure.settling_time:g} units of time without a gap longer than its time constant"
        )
    raise DataError(f"{label}: none of its {counts.rows} rows could be used: {cause}")


@own_settings()
def track_record(tracker: Tracker, state: TrackerState, source: DataLike, window: int | None) -> Tracking:
    structure, window = tracker._structure, window_for(tracker, window)
    data = source if isinstance(source, Data) else read_data(source)
    if isinstance(structure, Physical) and structure.model._study:
        data = only_run(structure.model._study, data)
    # Read as outputs, inputs may be missing too.
    inputs = tracker.inputs if data._options.fill or data._options.resample or data._apart else ()
    outputs = (*tracker.inputs[len(inputs) :], *tracker.outputs)
    need_time = tracker._needs_time and not structure.sample_time
    experiment = as_experiment(
        data, inputs, outputs, need_time=need_time, impulses=structure.impulses, optional=structure.optional
    )
    data = experiment.data
    signals, time = np.hstack([experiment.inputs, experiment.outputs]), experiment.time
    step = data._options.dt
    if not experiment.has_time:
        step = structure.sample_time or 1.0
        time = step * time
        if tracker._clocked:
            _refuse_unreadable_time(data)
    time = time + time_shift(tracker, state, time[0], step, data.label)
    if tracker._clocked:
        _check_times(tracker, data, time)
    driving, measured = np.split(signals, [len(tracker.inputs)], axis=1)
    state, history = tracker.run(state, driving, measured, time)

    rows = Trajectory(time, measured, *history, driving)
    regressors = rows.regressor[..., followed(structure)[0]]
    findings = Findings(
        tracker, state, Trajectory(*(part[-window:] for part in rows)), excitation.mean_square(regressors)
    )
    refuse_unused(findings, data.label)
    warnings = (*experiment.notes, *findings.warnings(), *findings.lapses(rows))
    return Tracking(
        *(tracker, state, data.label, window, warnings, rows, findings),
        *(lambda: excitation.levels(regressors, window), rows, experiment.notes, experiment.labels),
    )


def _refuse_unreadable_time(data: Data) -> None:
    """A record may have no time column, but a damaged one would hide its gaps."""
    if TIME in (found := naming.match(data._columns, [], data._assigned, need_time=False).found):
        data._time(found[TIME])


def _check_times(tracker: Tracker, data: Data, time: Array) -> None:
    structure, intervals = tracker._structure, np.diff(time)
    if not len(intervals):
        return
    if (intervals < 0).any():
        raise DataError(f"{data.place(int(np.argmax(intervals < 0)) + 1)}: time runs backwards")
    usual = structure.sample_time or float(np.median(intervals))
    if isinstance(structure, ARX) and structure.continuous:
        if usual > 1.001 * structure.filter_time:
            raise DataError(
                f"{data.label}: the filter time, {structure.filter_time:g}, is below the sample time, {usual:g}"
            )
    elif isinstance(structure, ARX) or structure.sample_time:
        off_grid = np.abs(intervals - usual) > (0.05 if structure.sample_time else JITTER) * usual
        if off_grid.mean() > _MOST_OFF_GRID:
            row = int(off_grid.argmax())
            raise DataError(
                f"{data.place(row + 1)}: the time step is {intervals[row]:g}, not {usual:g}, and so are "
                f"{off_grid.mean():.0%} of the steps; uneven samples need a continuous-time model, or --filter-time"
            )
