"""A step test as the assessment needs it: its residuals, and a plant to try remedies on."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from symid.analysis.spread import Spread
from symid.arrays import Array
from symid.assessment.catalogue import Method
from symid.assessment.checks.inputs import interval_means
from symid.assessment.fitted import Case, Observed, Plant, Quantities, Simulated, Subject, measured_cells
from symid.blackbox.step.bump import Bump
from symid.blackbox.step.drive import Drive
from symid.blackbox.step.process import Process
from symid.blackbox.step.refinement import ProcessStructure, bounds_of

STEP = Method(
    remedies={
        "dynamics": "Try --structure best, or another from the table",
        "drift": "Fit a sloping baseline with --drift",
        "offset": "Fit the baseline with --drift",
    }
)


def subject_of(bump: Bump, structure: ProcessStructure, process: Process, spread: Spread, is_optimal: bool) -> Subject:
    """Return the residuals of the process, and the plant of its structure."""
    if spread.is_rounding:
        return Subject()

    def respond(_: int, inputs: Array) -> Array:
        return _response_to_changes(bump, process, inputs)[:1].T / spread.noise

    def respond_smoothly(k: int, numbers: Sequence[int]) -> Array:
        return respond(k, interval_means(bump.input[:, None], numbers))

    it, simulated = bump.experiment, bump.simulate_record(process)[:, None]
    is_logged = np.array_equal(bump.input, it.inputs[:, 0])
    case = Case(
        [Observed(it.time, bump.input[:, None], it.outputs, simulated, it.data.place)],
        ["u"],
        ["y"],
        spread.sandwich,
        is_dynamic=True,
        respond=respond if is_logged else None,
        respond_smoothly=respond_smoothly,
        held={0: False} if is_logged else {},
    )
    return Subject([case], partial(_plant, bump, structure, process, case, is_optimal))


def _response_to_changes(bump: Bump, process: Process, inputs: Array) -> Array:
    """Return what other inputs add to the response in each row, and then its derivatives."""
    changes = inputs[:, 0] - bump.input
    # The plant rested at the mean of the inputs before the step, unless the record begins at the step.
    changes = np.diff(changes, prepend=changes[: bump.row].mean() if bump.row else 0.0)
    if not changes.any():
        return np.zeros((1 + len(process.x), len(changes)))
    return Drive(bump.clock, changes, bump.clock, bump.drive.spacing).response(process.step_response)


def _plant(bump: Bump, structure: ProcessStructure, process: Process, case: Case, is_optimal: bool) -> Plant:
    """The unknowns are those of the structure, and then the baseline's level and slope, which `--drift` lets go."""
    free, line = list(structure.free), np.column_stack([np.ones(len(bump.clock)), bump.clock])
    drive = Drive(bump.drive.times, bump.drive.sizes, bump.clock, bump.drive.spacing)

    def process_at(values: Array) -> Process:
        x = process.x
        x[free] = values[:-2]
        return process.at(x)

    def simulate(_: int, values: Array, inputs: Array) -> Simulated:
        own = process_at(values)
        rows = drive.response(own.step_response) + _response_to_changes(bump, own, inputs)
        return Simulated((rows[0] + line @ values[-2:])[:, None], np.hstack([rows[1:][free].T, line])[:, None])

    def quantities(x: Array) -> Quantities:
        found = {name: (value, np.pad(it[free], (0, 2))) for name, (value, it) in process_at(x).parameters().items()}
        return found | {"drift": (x[-1], np.eye(len(x))[-1])}

    baseline, (lower, upper) = np.array([bump.baseline, bump.slope or 0.0]), bounds_of(bump, structure)
    room, (weights, targets) = 0.0 if bump.slope is None else np.inf, measured_cells(case.records)
    return Plant(
        records=case.records,
        inputs=case.inputs,
        outputs=case.outputs,
        simulate=simulate,
        quantities=quantities,
        x=np.append(process.x[free], baseline),
        lower=np.append(lower[free], baseline - room),
        upper=np.append(upper[free], baseline + room),
        columns=[np.arange(len(free) + 2)],
        weights=weights,
        targets=targets,
        resting={(0, 0): bump.resting_samples} if bump.slope is None else {},
        case=case if is_optimal else None,
        is_linear=True,
        time_unit=bump.experiment.labels.unit("t"),
    )
