"""The states under one condition, from the start that it gives them.

To come to equilibrium, the dynamics are followed in time until they rest. So conserved totals are kept, and the end is
the one that the dynamics really reach. That is done here, from the host, so that all conditions share the equilibrium
and the one program.
"""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symid.arrays import Array
from symid.compiler.dynamics import rest
from symid.compiler.dynamics.traits import traits_of
from symid.compiler.failure import failure
from symid.compiler.runner import Runner, Trace
from symid.compiler.studies.plan import NONE, Plan
from symid.data.experiment import Experiment
from symid.errors import SimulationError
from symid.spec.language.functions import value_of
from symid.spec.parts import TIME, Condition

_MOST_REMEMBERED = 64


class Signals(NamedTuple):
    """`values` is (rows, signals), and `jacobian` has a last axis for all the model's unknowns."""

    values: Array
    jacobian: Array
    core: Trace


class Stopped(Exception):
    """The core failed on `runner`; without a `trace`, by never coming to rest."""

    def __init__(self, condition: str, runner: Runner, values: Array, trace: Trace | None) -> None:
        self.condition, self.runner, self.values, self.trace = condition, runner, values, trace

    def error(self, occasion: str) -> SimulationError:
        if self.trace is not None:
            return failure(self.runner, self.values, self.trace, f"under '{self.condition}' {occasion}")
        return SimulationError(
            f"{self.runner.model.label}: the states never come to rest under '{self.condition}' {occasion}"
        )


class Course:
    """`levels` are the experiment's operating points, and `options` those of a `Runner`."""

    def __init__(
        self, plan: Plan, condition: Condition, experiment: Experiment, levels: Array, **options: object
    ) -> None:
        assert plan.core is not None
        self.plan, self.condition, self.experiment, self.core = plan, condition, experiment, plan.core
        self._columns, self._options = plan.columns(condition), options
        self._knowns = np.append(plan.slots(plan.held, condition).numbers, levels)
        self._is_set = np.array([it.name in condition.starts for it in self.core.states], bool)
        self._starts = plan.filling(condition.starts.get(it.name, 0.0) for it in self.core.states)
        self._switches = self._switch_lines()
        self._runners: dict[int | None, tuple[Runner, Array]] = {}
        self.refinement, self.before = 1.0, None
        if condition.equilibrate and self.core.states:
            self.before = Course(plan, plan.model.conditions[condition.equilibrate], experiment, levels, **options)

    @property
    def work(self) -> float:
        return sum(runner.work for runner, _ in self._runners.values()) + (self.before.work if self.before else 0.0)

    def refined(self, gain: float) -> "Course":
        """With errors smaller by so much."""
        finer = copy.copy(self)
        finer.refinement, finer.before = self.refinement * gain, self.before and self.before.refined(gain)
        finer._runners = {key: (runner.refined(gain), rows) for key, (runner, rows) in self._runners.items()}
        return finer

    def runner(self, stretch: int | None = None) -> tuple[Runner, Array]:
        """For the experiment, or for a stretch of the way to equilibrium; and where its rows stand in the runner's."""
        if stretch not in self._runners:
            time, inputs = self.experiment.time, self.experiment.inputs[:, self.plan.inputs]
            options = dict(self._options)
            if stretch is not None:
                time = np.array([rest.GROWTH ** (stretch - 1) * (stretch > 0), rest.GROWTH**stretch])
                inputs = np.tile(
                    inputs[0] * [it.hold != "impulse" for it in self.core.inputs[: inputs.shape[1]]], (2, 1)
                )
            traits, rows = traits_of(self.core), np.arange(len(time))
            if not self.plan.inputs and self.core.kind == "continuous":
                time, inputs, rows = self._with_switches(time)
            if options["integrator"] == "auto" and "bdf" in traits.integrators and not self.plan.inputs:
                options["integrator"] = "bdf"
            elif stretch is not None and options["integrator"] in ("auto", "rk4"):
                options["integrator"] = next(it for it in ("exact", "bdf", "stiff") if it in traits.integrators)
            blank = np.full((len(time), len(self.core.outputs)), np.nan)
            lead = self.experiment.lead if stretch is None and self.plan.inputs else 0
            record = replace(self.experiment, time=time, inputs=inputs, outputs=blank, lead=lead)
            runner = Runner(self.core, record, knowns=self._knowns, **options)  # type: ignore[arg-type]
            self._runners[stretch] = runner.refined(self.refinement), rows
        return self._runners[stretch]

    def _switch_lines(self) -> Array:
        """Each timer's value at time zero, and its slope."""
        known = dict(zip(self.plan.held, self._knowns.tolist(), strict=False))
        lines = [[value_of(part, known | {TIME.name: 0.0}) for part in (it, it.diff(TIME))] for it in self.plan.timers]
        return np.array(lines, float).reshape(-1, 2)

    @property
    def _switch_times(self) -> Array:
        offsets, slopes = self._switches.T
        return np.asarray(-offsets[slopes != 0] / slopes[slopes != 0])

    def _with_switches(self, time: Array) -> tuple[Array, Array, Array]:
        """Each instant once, and those at which a timer switches too; the timers' signs; and the rows of `time`."""
        switches = self._switch_times
        grid = np.union1d(time, switches[(switches > time[0]) & (switches < time[-1])])
        middles = (grid + np.append(grid[1:], grid[-1])) / 2
        return (
            grid,
            np.sign(self._switches[:, 0] + middles[:, None] * self._switches[:, 1]),
            np.searchsorted(grid, time),
        )

    def signals(self, unknowns: Array, count: int, trial: bool) -> Signals:
        runner, rows = self.runner()
        found = self._run(runner, unknowns, self._start(unknowns, trial), int(rows[count - 1]) + 1, trial)
        return Signals(found.values[rows[:count]], found.jacobian[rows[:count]], found.core)

    def _start(self, unknowns: Array, trial: bool) -> tuple[Array, Array, Array]:
        """Which states do not start as the model says, their values, and their derivatives by all unknowns."""
        values, jacobian = self._starts.values(unknowns), self._starts.spread(len(unknowns))
        if self.before is None:
            return self._is_set, values, jacobian
        x, gradients = self.before.equilibrium(unknowns, trial)
        return (
            self._is_set | True,
            np.where(self._is_set, values, x),
            np.where(self._is_set[:, None], jacobian, gradients),
        )

    def _run(
        self, runner: Runner, unknowns: Array, start: tuple[Array, ...], count: int | None, trial: bool
    ) -> Signals:
        places, spread = self._columns.places, self._columns.spread(len(unknowns))
        # An unknown that fills several slots gets its start in the first of them.
        is_first = np.array([it != NONE and it not in places[:k] for k, it in enumerate(places.tolist())], bool)
        runner.knowns = np.concatenate([self._knowns, start[0], start[1], (start[2] @ spread.T * is_first).ravel()])
        values = self._columns.values(unknowns)
        if not (trace := runner.run(values, count=count, trial=trial)).ok:
            raise Stopped(self.condition.name, runner, values, trace)
        jacobian = trace.jacobian @ spread if runner.gradients else np.zeros((*trace.outputs.shape, len(unknowns)))
        return Signals(trace.outputs, jacobian, trace)

    def equilibrium(self, unknowns: Array, trial: bool) -> tuple[Array, Array]:
        settings = (self.condition.name, self.refinement, *self._options.values())
        key = (
            *settings,
            *(it.tobytes() for it in (unknowns, self._knowns, self.experiment.inputs[0, self.plan.inputs])),
        )
        if (found := self.plan.equilibria.get(key)) is None:
            if len(self.plan.equilibria) > _MOST_REMEMBERED:
                self.plan.equilibria.clear()
            found = self.plan.equilibria[key] = self._followed(unknowns, trial)
        return found  # type: ignore[return-value]

    def _followed(self, unknowns: Array, trial: bool) -> tuple[Array, Array]:
        start, order = self._start(unknowns, trial), len(self.core.states)
        peaks, quiet, has_moved = np.zeros(order), 0, False
        last_switch = self._last_switch(unknowns)
        for stretch in range(rest.MOST_STRETCHES):
            runner = self.runner(stretch)[0]
            found = self._run(runner, unknowns, start, None, trial)
            x, jacobian = found.values[[0, -1], :order], found.jacobian[[0, -1], :order]
            start, peaks = (self._is_set | True, x[1], jacobian[1]), np.maximum(peaks, np.abs(x).max(axis=0))
            change = rest.relative_change(np, x, jacobian, unknowns, peaks)
            has_moved |= change > rest.MOVED
            is_still = rest.is_still(change, runner.tolerance, has_moved, stretch)
            quiet = quiet + 1 if is_still and runner.experiment.time[0] >= last_switch else 0
            if quiet == 2:
                return start[1:]
        raise Stopped(self.condition.name, runner, unknowns, None)

    def _last_switch(self, unknowns: Array) -> float:
        """Return the time by which all that the model does at set times is over."""
        slots = [*self.plan.tied, *self.plan.held]
        values = dict(zip(slots, self.plan.slots(slots, self.condition).values(unknowns).tolist(), strict=True))
        return max(filter(np.isfinite, (value_of(time, values) for time in self.plan.switch_times)), default=0.0)
