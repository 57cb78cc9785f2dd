"""Running a model on one record, with the cheapest integrator that meets the tolerance.

An integrator that takes too many steps hands over to the next. Step control bounds the error of each step and not
their sum, so a result is verified against a finer run: `max |y - y finer| <= tolerance * max |y|` for each output.
"""

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from symid.arrays import Array
from symid.compiler.dynamics.large import LargePlant, LargeSystem
from symid.compiler.dynamics.system import known_symbols
from symid.compiler.dynamics.timeline import RecordArrays
from symid.compiler.dynamics.traits import INTEGRATORS, has_plain_outputs, traits_of
from symid.compiler.integrators.assembly import Recipe, assemble
from symid.compiler.integrators.march import Outcome, Status
from symid.compiler.records import knowns_for, knowns_of, record_of
from symid.compiler.runtime.programs import Program, padded_size, remembered
from symid.compiler.symbolic.terms import Value
from symid.data.experiment import Experiment
from symid.errors import SymidError, listed, require_choice
from symid.spec.model import Model

DEFAULT_TOLERANCE = 1e-6
TIGHTEST = 1e-13
# Steps allowed for each row, and for the record, before the next integrator is tried.
_BUDGETS = {"rk4": (40, 30_000), "adaptive": (50, 20_000), "stiff": (100, 20_000), "bdf": (100, 20_000)}
_LAST_RESORT = 50
# The fastest rate times the sample interval, past which implicit steps are the cheaper.
_STIFF = 30
# With fewer, starting again costs a multistep method more than it saves.
_ROWS_PER_JUMP = 10
# Rough costs, for counting work without a clock. A call includes what an optimiser does with its result.
_SECONDS_PER_CALL = 4e-4
_SECONDS_PER_ENTRY = {"rk4": 1e-8, "adaptive": 4e-8, "stiff": 2e-7, "bdf": 1e-8}
# A wild trial of an optimiser is not worth compiling another integrator for, unless it keeps happening.
_TRIALS_FORGIVEN = 2


class CellNoise(NamedTuple):
    """Each cell's mean, given the cells before it, and its standard deviation; and the trace that they are cut from."""

    centre: Array
    centre_jacobian: Array
    std: Array
    std_jacobian: Array
    whole: Any


class Trace(NamedTuple):
    """Outputs are (samples, outputs), and the Jacobian (samples, outputs, unknowns).

    In a cell that is not needed and has no finite value, the output is NaN and its derivatives are zero.
    """

    outputs: Array
    jacobian: Array
    status: Status
    ok: bool
    # The integrator and controls that give this very trace again.
    replay: tuple[str, Array] | None = None
    noise: CellNoise | None = None


class Runner:
    def __init__(
        self,
        model: Model,
        experiment: Experiment,
        *,
        integrator: str = "auto",
        tolerance: float = DEFAULT_TOLERANCE,
        gradients: bool = True,
        knowns: Array | None = None,
        unpadded: bool = False,
    ) -> None:
        require_tolerance(tolerance)
        model = model._plain(experiment.condition)
        self.model, self.experiment, self.gradients = model, experiment, gradients
        self.integrators = integrators_for(model, integrator)
        self.tolerance = self._step_tolerance = tolerance
        self.knowns = knowns_of(model, experiment) if knowns is None else knowns
        levels = zip(model.rest_levels, self.knowns[len(model.knowns) :].tolist(), strict=False)
        self.operating_point = {level.signal: value for level, value in levels}
        self.record = record_of(model, experiment, padded_size(model.structure, len(experiment), unpadded))
        self.work = 0.0
        # What `verified` last found.
        self.error = 0.0
        self._has_plain_outputs = has_plain_outputs(model)
        self._is_judged = not (integrator == "auto" and traits_of(model).is_large)
        self._programs: dict[str, Program] = {}
        self._level = self._highest_level = self._forgiven = 0
        self._divisions = self._fewest_divisions = 1.0
        self._runs_until_retry = self._retry_after = 4

    @property
    def integrator(self) -> str:
        return self.integrators[self._level]

    @property
    def is_exact(self) -> bool:
        return self.integrator not in _BUDGETS

    @cached_property
    def needed(self) -> Array:
        """The cells that must be finite: those that were measured, or all in a record without measurements."""
        measured = np.isfinite(self.experiment.outputs)
        return measured if measured.any() else ~measured

    def on(self, experiment: Experiment) -> "Runner":
        """For other readings at the same times and inputs."""
        other = copy.copy(self)
        other.experiment = experiment
        if np.array_equal(self.knowns, knowns_of(self.model, self.experiment)):
            other.knowns = knowns_of(self.model, experiment)
        return other

    def driven_by(self, inputs: Array, knowns: Array | None = None) -> "Runner":
        """For other inputs at the same times. The outputs keep their operating points, unless `knowns` has others."""
        other = copy.copy(self)
        other.experiment = replace(self.experiment, inputs=inputs)
        other.record = record_of(self.model, other.experiment, len(self.record.elapsed))
        other.knowns = np.asarray(knowns_for(self.model, self.knowns, inputs)) if knowns is None else knowns
        return other

    def refined(self, gain: float) -> "Runner":
        """With errors smaller by so much."""
        other = copy.copy(self)
        other._step_tolerance = max(self._step_tolerance / gain, TIGHTEST)
        other._fewest_divisions = np.ceil(max(self._divisions, self._fewest_divisions) * gain**0.2)
        return other

    def recipe(self, integrator: str | None = None, **changes: Any) -> Recipe:
        recipe = recipe_for(self.model, integrator or self.integrator, self.experiment.interval is not None)
        return replace(replace(recipe, gradients=self.gradients), **changes)

    def controls(self, integrator: str | None = None, effort: float = _LAST_RESORT) -> Array:
        integrator = integrator or self.integrator
        divisions = max(self._divisions if integrator == "rk4" else 1.0, self._fewest_divisions)
        return np.array([self._step_tolerance, divisions, effort * step_budget(integrator, len(self.experiment))])

    def program(self, integrator: str) -> Program:
        if integrator not in self._programs:
            arguments = (np.zeros(len(self.model.unknowns)), self.knowns, self.record, self.controls())
            self._programs[integrator] = _program_for(self.model, self.recipe(integrator), arguments)
        return self._programs[integrator]

    def run(self, values: Array, *, count: int | None = None, trial: bool = False) -> Trace:
        """Simulate the first `count` rows. A `trial` may give up sooner than a simulation that must succeed."""
        if not self._is_judged:
            self._judge_stiffness(values)
        first = self._level
        self._runs_until_retry -= 1
        if first and self._runs_until_retry < 0:
            first, self._retry_after = 0, 2 * self._retry_after
            self._runs_until_retry = self._retry_after
        levels = range(first, len(self.integrators))
        attempts = [(level, 1) for level in levels]
        attempts += [] if trial else [(level, _LAST_RESORT) for level in range(len(self.integrators))[-2:]]
        for level, effort in attempts:
            if trial and level > self._highest_level and self._forgiven < _TRIALS_FORGIVEN:
                self._forgiven += 1
                break
            self._highest_level = max(level, self._highest_level)
            trace = self._run(values, self.integrators[level], count, self.controls(self.integrators[level], effort))
            if trace.ok:
                self._level, self._divisions = level, trace.status.divisions
            if trace.status.outcome != Outcome.TOO_MANY_STEPS:
                break
        return trace

    def _judge_stiffness(self, values: Array) -> None:
        """Before compiling explicit steps that would fail. If the start is not stiff they are tried first."""
        self._is_judged, model = True, self.model

        def speed(unknowns: Value, knowns: Value, record: RecordArrays) -> Value:
            plant = LargePlant(LargeSystem(model), unknowns, knowns, record, 0)
            entries = plant.entries(plant.initial().x, plant.first_signals())
            return plant.system.fastest(entries) * plant.timeline.mean_interval

        arguments = (values, self.knowns[: len(known_symbols(model))], self.record)
        program = remembered(("speed", model.structure, len(self.record.elapsed)), lambda: speed, arguments)
        if program(*arguments) > _STIFF:
            self.integrators = ("stiff",)
        jumps = np.count_nonzero(np.diff(self.experiment.inputs, axis=0).any(axis=1))
        if "bdf" in traits_of(model).integrators and jumps <= 1 + len(self.experiment) / _ROWS_PER_JUMP:
            self.integrators = (*self.integrators[:-1], "bdf", "stiff")

    def replay(self, values: Array, controls: Array) -> Trace:
        return self._run(values, self.integrator, None, controls)

    def _run(self, values: Array, integrator: str, count: int | None, controls: Array) -> Trace:
        count = count or len(self.experiment)
        record = self.record if count == self.record.count else self.record._replace(count=np.int64(count))
        padded, report = self.program(integrator)(values, self.knowns, record, controls)
        status = Status(*np.asarray(report).tolist())
        outputs, jacobian = np.asarray(padded[0])[:count], np.asarray(padded[1])[:count]
        size = (len(self.model.states) + 1) * (len(values) + 4)
        self.work += _SECONDS_PER_CALL + max(status.steps, count) * size * _SECONDS_PER_ENTRY.get(integrator, 4e-9)
        # These integrators only add to the states, so a NaN or an infinity lasts until the final row.
        first = -1 if self._has_plain_outputs and integrator in ("rk4", "exact") else 0
        ok = status.outcome == Outcome.DONE and _is_finite(outputs[first:]) and _is_finite(jacobian[first:])
        if not ok and status.outcome == Outcome.DONE and not (needed := self.needed[:count]).all():
            outputs = np.where(needed | np.isfinite(outputs), outputs, np.nan)
            jacobian = np.where(needed[..., None] | np.isfinite(jacobian), jacobian, 0.0)
            ok = _is_finite(outputs[needed]) and _is_finite(jacobian)
        return Trace(outputs, jacobian, status, ok, (integrator, controls))

    def verified(self, values: Array, trace: Trace) -> tuple[Trace, float]:
        """A trace that agrees with a finer one, and its error as a share of each output's size.

        Step control bounds the error of each step, not their sum. So this compares whole records,
        and tightens the control, for all later runs too, until the tolerance is met or out of reach.
        """
        error = 0.0
        for _ in range(4):
            if self.is_exact or not trace.ok:
                break
            tolerance, divisions, most_steps = self.controls()
            finer = self._run(
                values, self.integrator, None, np.array([max(tolerance / 30, TIGHTEST), 2 * divisions, most_steps])
            )
            error = difference(trace, finer, values) if finer.ok else np.inf
            if error <= self.tolerance or not finer.ok or tolerance <= TIGHTEST:
                break
            gain = min(4 * error / self.tolerance, 1e4)
            self._step_tolerance = max(tolerance / gain, TIGHTEST)
            if self.integrator == "rk4" or trace.status.steps < 2 * divisions * len(self.experiment):
                self._fewest_divisions = np.ceil(divisions * gain**0.25)
            trace = self.run(values)
        self.error = error
        return trace, error


def require_tolerance(tolerance: float) -> None:
    if not 1e-12 <= tolerance <= 1e-2:
        raise SymidError(f"the tolerance must lie between 1e-12 and 1e-2, not {tolerance:g}")


def step_budget(integrator: str, rows: int) -> int:
    per_row, per_record = _BUDGETS.get(integrator, (0, 0))
    return per_row * rows + per_record


def recipe_for(model: Model, integrator: str, is_even: bool) -> Recipe:
    return Recipe(integrator, is_even and integrator in traits_of(model).faster_if_even)


def _program_for(model: Model, recipe: Recipe, arguments: tuple[Any, ...]) -> Program:
    return remembered((model.structure, recipe, len(arguments[2].elapsed)), lambda: assemble(model, recipe), arguments)


def integrators_for(model: Model, asked: str) -> tuple[str, ...]:
    require_choice("integrator", asked, ["auto", *INTEGRATORS])
    suitable = traits_of(model).integrators
    if asked == "auto" and traits_of(model).is_large:
        return ("adaptive", "stiff")
    if asked == "auto":
        return suitable[:1] if suitable[0] == "exact" else suitable
    if asked not in suitable:
        raise SymidError(
            f"{model.label}: the integrator '{asked}' does not suit this model; {listed(suitable, 'or')} does"
        )
    return (asked,)


def _is_finite(array: Array) -> bool:
    # einsum is the fastest sum that wakes no threads.
    return math.isfinite(np.einsum("i->", array.ravel())) if array.size > 64 else all(map(math.isfinite, array.flat))


def difference(trace: Trace, finer: Trace, values: Array) -> float:
    """Derivatives count a hundredth as much as outputs."""

    def peaks(array: Array) -> Array:
        sizes = np.abs(array.reshape(len(array), -1).T, order="C")
        return np.fmax.reduce(sizes, axis=1, initial=0.0).reshape(array.shape[1:])

    size = peaks(finer.outputs) + np.finfo(float).tiny
    error = np.max(peaks(trace.outputs - finer.outputs) / size)
    if trace.jacobian.size:
        scale = np.abs(values)
        effect = np.maximum(peaks(finer.jacobian) * scale, size[:, None])
        error = max(error, np.max(peaks(trace.jacobian - finer.jacobian) * scale / effect) / 100)
    return float(error)
