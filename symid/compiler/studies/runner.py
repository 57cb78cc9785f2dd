"""One experiment of a study: a `Runner` for a model with conditions."""

import copy
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import jax
import numpy as np

from symid.arrays import Array
from symid.compiler.integrators.march import Status
from symid.compiler.matching import listed_outputs
from symid.compiler.noisy import NoisyRunner
from symid.compiler.records import knowns_of
from symid.compiler.runner import DEFAULT_TOLERANCE, TIGHTEST, CellNoise, Runner, Trace, difference, require_tolerance
from symid.compiler.runtime.devices import cores, default_device
from symid.compiler.runtime.process import own_settings
from symid.compiler.studies.course import Course, Signals, Stopped
from symid.compiler.studies.plan import plan_of
from symid.data.experiment import Experiment
from symid.errors import SimulationError
from symid.spec.model import Model

T = TypeVar("T")
R = TypeVar("R")
_SECONDS_PER_CALL = 4e-4


class StudyRunner:
    has_noise = False

    def __init__(
        self,
        model: Model,
        experiment: Experiment,
        *,
        integrator: str = "auto",
        tolerance: float = DEFAULT_TOLERANCE,
        gradients: bool = True,
        knowns: Array | None = None,
    ) -> None:
        require_tolerance(tolerance)
        self.model, self.experiment, self.tolerance, self.error = model, experiment, tolerance, 0.0
        self.knowns = knowns_of(model, experiment) if knowns is None else knowns
        plan, condition, levels = (
            plan_of(model),
            model.conditions[experiment.condition],
            self.knowns[len(model.knowns) :],
        )
        self.operating_point = dict(zip((it.signal for it in model.rest_levels), levels.tolist(), strict=True))
        options = {"integrator": integrator, "tolerance": tolerance, "gradients": gradients}
        self._course = plan.core and Course(plan, condition, experiment, levels, **options)
        self._readout, self._moving = plan.readout, plan.slots(plan.moving, condition)
        self._fixed, self._calls = np.append(plan.slots(plan.fixed, condition).numbers, levels), 0
        self._logarithmic = np.array([it.scale == "log" or it.noise == "log" for it in model.outputs])

    @property
    def work(self) -> float:
        return self._calls * _SECONDS_PER_CALL + (self._course.work if self._course else 0.0)

    @property
    def integrator(self) -> str:
        return self._course.runner()[0].integrator if self._course else "direct"

    @property
    def is_exact(self) -> bool:
        return not self._course or (self._course.runner()[0].is_exact and not self._course.before)

    @property
    def needed(self) -> Array:
        measured = np.isfinite(self.experiment.outputs)
        return measured if measured.any() else ~measured & listed_outputs(self.model, self.experiment)

    def on(self, experiment: Experiment) -> "StudyRunner":
        return type(self)(self.model, experiment, tolerance=self.tolerance)

    def run(self, values: Array, *, count: int | None = None, trial: bool = False) -> Trace:
        try:
            return self._trace(values, count or len(self.experiment), trial)
        except Stopped:
            lost = np.full((*self.experiment.outputs.shape, len(values)), np.nan)
            return Trace(lost.sum(axis=2) * np.nan, lost, Status(), False)

    @np.errstate(all="ignore")
    def _trace(self, values: Array, count: int, trial: bool) -> Trace:
        self._calls += 1
        experiment, needed = self.experiment, self.needed[:count]
        nothing = np.zeros((count, 0)), np.zeros((count, 0, len(values)))
        signals = (
            self._course.signals(values, count, trial)
            if self._course
            else Signals(*nothing, Trace(*nothing, Status(), True))
        )
        slots = np.tile(np.append(self._moving.values(values), self._fixed), (count, 1))
        cells, slopes = self._readout(
            np.column_stack([signals.values, slots, experiment.inputs[:count], experiment.time[:count]])
        )
        shown = signals.values.shape[1]
        jacobian = slopes[..., :shown] @ signals.jacobian + slopes[..., shown:] @ self._moving.spread(len(values))
        is_finite = np.isfinite(cells) & np.isfinite(jacobian.sum(axis=2))
        jacobian[~is_finite] = 0.0
        (outputs, spreads), (jacobian, of_spreads) = (
            np.split(np.where(np.isfinite(cells), cells, np.nan), 2, 1),
            np.split(jacobian, 2, 1),
        )
        is_valid, has_spread = np.split(is_finite, 2, 1)
        ok, noise = bool(is_valid[needed].all()), None
        if self.has_noise:
            ok &= bool((has_spread & (spreads > 0))[np.isfinite(experiment.outputs[:count])].all())
            noise = CellNoise(outputs, jacobian, spreads, of_spreads, None)
        return Trace(outputs, jacobian, signals.core.status, ok, signals.core.replay, noise=noise)

    def verified(self, values: Array, trace: Trace) -> tuple[Trace, float]:
        """As `Runner.verified`. On a log scale, each cell must also be right to 100 times the tolerance."""
        self.error = 0.0
        for _ in range(4):
            if self.is_exact or not trace.ok or not self._course:
                break
            other = copy.copy(self)
            other._course = self._course.refined(30)
            if not (finer := other.run(values)).ok:
                self.error = np.inf
                break
            cells = self.needed & self._logarithmic & (finer.outputs > 0)
            relative = np.abs(trace.outputs[cells] / finer.outputs[cells] - 1).max(initial=0.0)
            self.error = max(difference(self._shown(trace), self._shown(finer), values), relative / 100)
            # A finer run must remain possible, to measure the error by.
            room = self.tolerance / self._course.refinement / (300 * TIGHTEST)
            if self.error <= self.tolerance or room < 2:
                break
            self._course = self._course.refined(min(4 * self.error / self.tolerance, 1e4, room))
            trace = self.run(values)
        return trace, self.error

    def _shown(self, trace: Trace) -> Trace:
        """Return the outputs that have a meaning under this condition, whether they were measured or not."""
        kept = listed_outputs(self.model, self.experiment)
        return trace._replace(outputs=trace.outputs[:, kept], jacobian=trace.jacobian[:, kept])

    def failure(self, values: Array, occasion: str) -> SimulationError:
        try:
            trace = self._trace(values, len(self.experiment), False)
        except Stopped as stopped:
            return stopped.error(occasion)
        what, bad = "the output '{}' is not a finite number", self.needed & np.isnan(trace.outputs)
        if not bad.any() and trace.noise is not None:
            what, bad = "the noise of '{}' is not above zero", self.needed & ~(trace.noise.std > 0)
        if not bad.any():
            return SimulationError(
                f"{self.model.label}: a derivative is not finite on {self.experiment.label} {occasion}"
            )
        row, column = np.argwhere(bad)[0]
        place = self.experiment.data.place(row)
        return SimulationError(
            f"{self.model.label}: {what.format(self.model.outputs[column].name)} {occasion}, at {place}"
        )


class NoisyStudyRunner(StudyRunner):
    """With `Trace.noise`."""

    has_noise = True


def has_one_core(model: Model) -> bool:
    """Return whether a `StudyRunner` can run the model. If not, each condition is run as a plain model of its own.

    The core hands nothing but states from one condition to the next, and has no filter.
    """
    if not model.conditions or model.process_noise or any(state.carried is not None for state in model.states):
        return False
    steady = {state.name for state in model.states if state.initial is None}
    has_past = bool(model.delays) or any(state.internal for state in model.states)
    return not any(steady & it.starts.keys() or (it.equilibrate and has_past) for it in model.conditions.values())


_pool = cache(lambda: ThreadPoolExecutor(cores(), "symid"))


def on_all_cores(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    device = default_device()

    def one(item: T) -> R:
        with jax.default_device(device), own_settings():
            return work(item)

    return list(_pool().map(one, items))


AnyRunner = Runner | NoisyRunner | StudyRunner
