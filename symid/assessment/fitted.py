"""What the assessment needs of a fitted model, whichever method found it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from symid.analysis.noise.sandwich import Sandwich
from symid.arrays import Array
from symid.data.experiment import Experiment


@dataclass(frozen=True, eq=False)
class Observed:
    """One record: `inputs`, `measured` and `modelled` have a row for each of `time`. `place` names a row."""

    time: Array
    inputs: Array
    measured: Array
    modelled: Array
    place: Callable[[int], str]

    @classmethod
    def of(cls, experiment: Experiment, modelled: Array, outputs: slice | list[int] = slice(None)) -> "Observed":
        """Return the experiment beside the model's values, with only some of its `outputs`."""
        measured = experiment.outputs[:, outputs]
        return cls(experiment.time, experiment.inputs, measured, modelled[:, outputs], experiment.data.place)


# From a record's number and other inputs for it to the change of its residuals; None if that cannot be simulated.
Response = Callable[[int, Array], Array | None]


@dataclass(frozen=True, eq=False)
class Case:
    """Residuals to examine. The series of `sandwich` hold model less measurement, and are numbered as `records` are.

    `predicts` says that the model looks at earlier outputs, so that its errors should be white. Without `has_time`,
    the records' `time` only counts their rows.
    """

    records: Sequence[Observed]
    inputs: Sequence[str]
    outputs: Sequence[str]
    sandwich: Sandwich
    is_dynamic: bool
    predicts: bool = False
    has_time: bool = True
    # Whether the rows are the frequencies of a response. Its one input is their rank.
    is_spectrum: bool = False
    respond: Response | None = None
    # From a record's number and some of the `held` inputs to the change of its residuals if those were smooth.
    respond_smoothly: Callable[[int, Sequence[int]], Array | None] | None = None
    # The inputs that the model holds between samples, and whether the user said so.
    held: Mapping[int, bool] = field(default_factory=dict)
    # The codes that the method already allows for: for all outputs, and as (code, output).
    allowed: Collection[str | tuple[str, int]] = ()

    def allows(self, code: str, output: int) -> bool:
        return code in self.allowed or (code, output) in self.allowed


class Simulated(NamedTuple):
    """One record's outputs, (rows, outputs), and their Jacobian by that record's unknowns on a third axis."""

    outputs: Array
    jacobian: Array


# Each estimate by name, with its gradient by the unknowns.
Quantities = dict[str, tuple[float, Array]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Plant:
    """A fitted model that can be run on other inputs and refitted, so that remedies can be tried around it.

    A refit minimises the squares of `weights * (outputs - targets)` over the unknowns `x`, between `lower` and `upper`.
    Equal bounds hold an unknown. Record `k` uses the unknowns `x[columns[k]]`.
    """

    records: Sequence[Observed]
    inputs: Sequence[str]
    outputs: Sequence[str]
    # From a record's number, its unknowns and its inputs to its outputs; None if that cannot be simulated.
    simulate: Callable[[int, Array, Array], Simulated | None]
    quantities: Callable[[Array], Quantities]
    x: Array
    lower: Array
    upper: Array
    columns: Sequence[Array]
    # The user's guesses, if the fit is so poor that they may be the better start for a remedy.
    guesses: Array | None = None
    # For each record, (rows, outputs). A blank cell has the weight 0.
    weights: Sequence[Array]
    targets: Sequence[Array]
    # For each prior: its unknown's place, its mean and its standard deviation.
    priors: Sequence[tuple[int, float, float]] = ()
    # The places of the unknowns, by name, that could differ between experiments.
    shared: Mapping[str, int] = field(default_factory=dict)
    # For each record and output: the number of first readings whose mean is the operating point.
    resting: Mapping[tuple[int, int], int] = field(default_factory=dict)
    # The residuals at `x`, if `x` already minimises these squares.
    case: Case | None = None
    # The codes that the method already allows for, as in `Case`.
    allowed: Collection[str | tuple[str, int]] = ()
    is_dynamic: bool = True
    has_time: bool = True
    is_discrete: bool = False
    # Whether `simulate` can take other inputs than the recorded ones.
    takes_inputs: bool = True
    # Whether each output is a prediction from the readings before it. Nothing can then be put after the plant.
    predicts: bool = False
    # Whether the inputs were zero before the first row, and not at their first values.
    starts_from_zero: bool = False
    # Whether the first rows suggest that its transfer blocks need an operating point.
    lacks_operating_point: bool = False
    # Whether a refit leaves the dynamics as they are. Any fault has bent those, and its remedy cannot bend them back.
    is_rigid: bool = False
    # Whether a lag before it is the same as one after it.
    is_linear: bool = False
    # Of a frequency response: the output that was measured. `time` is then the angular frequency, and the two `outputs`
    # are the parts of a complex gain.
    measured_output: str = ""
    # The inputs that are not held between samples, by number: "linear", "smooth" or "impulse".
    holds: Mapping[int, str] = field(default_factory=dict)
    # From a record's number and some held inputs to the change of its outputs if those were smooth.
    change_if_smooth: Callable[[int, Sequence[int]], Array | None] | None = None
    time_unit: str = ""
    # The relative error of the outputs.
    precision: float = 1e-13
    # How often each record may be simulated, in all.
    most_runs: int = 1500

    @property
    def is_frequency_response(self) -> bool:
        return bool(self.measured_output)


def measured_cells(records: Sequence[Observed]) -> tuple[list[Array], list[Array]]:
    """Return the weights and targets under which each output counts by the size of its errors."""
    known = [np.isfinite(it.measured) & np.isfinite(it.modelled) for it in records]
    errors = np.vstack(
        [np.where(rows, it.measured - it.modelled, 0.0) for it, rows in zip(records, known, strict=True)]
    )
    sizes = np.hypot.reduce(errors, axis=0) / np.sqrt(np.maximum(np.vstack(known).sum(axis=0), 1))
    return [rows / np.where(sizes > 0, sizes, 1.0) for rows in known], [np.nan_to_num(it.measured) for it in records]


def linear_plant(case: Case, matrix: Array, estimates: Mapping[str, float], weights: Array, targets: Array) -> Plant:
    """Return the plant of one record and one output, which changes by `matrix` times the change of the estimates."""
    x, modelled = np.array(list(estimates.values()), float), case.records[0].modelled
    return Plant(
        records=case.records,
        inputs=case.inputs,
        outputs=case.outputs,
        simulate=lambda _, values, __: Simulated(modelled + (matrix @ (values - x))[:, None], matrix[:, None]),
        quantities=lambda values: dict(zip(estimates, zip(values.tolist(), np.eye(len(x)), strict=True), strict=True)),
        x=x,
        lower=np.full(len(x), -np.inf),
        upper=np.full(len(x), np.inf),
        columns=[np.arange(len(x))],
        weights=[weights[:, None]],
        targets=[targets[:, None]],
        is_dynamic=case.is_dynamic,
        has_time=case.has_time,
        takes_inputs=False,
    )


@dataclass(frozen=True, eq=False)
class Subject:
    """The residuals of a result, and its plant if it has one, which is only made once a check has found something."""

    cases: Sequence[Case] = ()
    plant: Callable[[], Plant | None] = lambda: None
