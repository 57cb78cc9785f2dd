"""A sweep, ready to run chunk by chunk on this machine or on another."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from symid.arrays import Array
from symid.compiler.dynamics.lanes import CPU_LANES
from symid.compiler.integrators.march import Outcome
from symid.compiler.layout import Layout
from symid.compiler.matching import listed_outputs
from symid.compiler.records import knowns_of, record_of
from symid.compiler.runner import Runner, Trace
from symid.compiler.runtime.devices import devices_of
from symid.compiler.runtime.process import own_settings
from symid.data.experiment import Experiment
from symid.spec.model import Model
from symid.sweeps.information import Batch
from symid.sweeps.measures import Sums, measure_columns, measure_names
from symid.sweeps.operating_point import shifts

_lock = threading.Lock()


@dataclass(frozen=True, eq=False)
class Plan:
    """One experiment of a sweep.

    A member is a row of values for `names`: parameters and constants, then the batch's varied settings.
    """

    batch: Batch
    experiment: Experiment
    guesses: Array
    names: tuple[str, ...]
    controls: Array
    noise: Array | None
    integrator: str
    tolerance: float
    dtype: str
    device: str
    chunk_size: int

    def __getstate__(self) -> dict[str, Any]:
        """A compiled program stays on the machine that compiled it."""
        return {key: value for key, value in vars(self).items() if not key.startswith("_")}

    def arguments(self, members: Array) -> tuple[Any, ...]:
        """The device program's arguments, with the last member repeated to fill the chunk."""
        grain = CPU_LANES * len(devices_of(self.device))
        filled = np.pad(members, ((0, -(-self.chunk_size // grain) * grain - len(members)), (0, 0)), mode="edge")
        record = record_of(self.batch.model, self.experiment, len(self.experiment))
        unknowns, knowns, settings = self._parts(filled)

        def cast(array: Any) -> Any:
            return array.astype(self.dtype if array.dtype.kind == "f" else self.dtype.replace("float", "int"))

        return cast(unknowns), cast(knowns), settings, jax.tree.map(cast, record), cast(self.controls)

    def _parts(self, members: Array) -> tuple[Array, Array, Array]:
        model, count = self.batch.model, len(self.names) - len(self.batch.varied)
        values = np.tile(np.concatenate([self.guesses, knowns_of(model, self.experiment)]), (len(members), 1))
        places = [*(unknown.name for unknown in model.unknowns), *model.knowns]
        values[:, [places.index(name) for name in self.names[:count]]] = members[:, :count]
        for place, level in enumerate(model.rest_levels, start=len(places)):
            # The operating point of a generated input is its offset.
            own = f"{level.signal}.offset"
            name = own if own in self.names or own in getattr(self.batch.signal, "settings", ()) else "offset"
            if name in self.batch.varied and level.signal in [it.name for it in model.inputs]:
                values[:, place] = members[:, count + self.batch.varied.index(name)]
        return values[:, : len(self.guesses)], values[:, len(self.guesses) :], members[:, count:]

    @cached_property
    def _program(self) -> Callable[..., Any]:
        return self.batch.compiled(devices_of(self.device), self.arguments(np.ones((1, len(self.names)))))

    def sums(self, members: Array) -> Sums:
        """Return the sums of each member, which are NaN if it cannot be simulated."""
        with _lock:
            program = self._program
        (grams, squares, moved), outcomes = jax.tree.map(
            lambda it: np.array(it, float)[: len(members)], program(*self.arguments(members))
        )
        unknowns, knowns, settings = self._parts(members)
        sizes = np.where(unknowns != 0, unknowns, 1.0)
        with np.errstate(all="ignore"):
            grams /= sizes[:, None, :, None] * sizes[:, None, None, :]
        moved = np.zeros(grams.shape[:3]) if moved is None else moved / sizes[:, None]
        usable = np.isfinite(members).all(axis=1)
        for k in np.flatnonzero((outcomes == Outcome.TOO_MANY_STEPS) & usable):
            outcomes[k], (grams[k], squares[k], moved[k]) = self._alone(unknowns[k], knowns[k], settings[k])
        unlisted = ~listed_outputs(self.batch.model, self.experiment)
        grams[:, unlisted] = squares[:, unlisted] = moved[:, unlisted] = 0.0
        squares[~usable | (outcomes != Outcome.DONE)] = np.nan
        return Sums(unknowns, grams, squares, moved)

    def _alone(self, unknowns: Array, knowns: Array, settings: Sequence[float]) -> tuple[int, tuple[Array, ...]]:
        """A member that is too stiff for the batch's integrator gets one of its own."""
        model, signal, experiment = self.batch.model, self.batch.signal, self.experiment
        if signal is not None and self.batch.varied:
            changes = dict(zip(self.batch.varied, settings, strict=True))
            experiment = replace(
                experiment,
                inputs=signal._generate(np, [it.name for it in model.inputs], changes, bool(model.rest_levels)).T,
            )
        trace = Runner(model, experiment, integrator=self.integrator, tolerance=self.tolerance, knowns=knowns).run(
            unknowns
        )
        return trace.status.outcome, _sums_of(model, experiment, trace)


@dataclass(frozen=True, eq=False)
class SweepJob:
    """All experiments of a sweep, whose information adds up."""

    plans: Sequence[Plan]
    layout: Layout

    @property
    def device(self) -> str:
        return self.plans[0].device

    @property
    def noise(self) -> list[Array] | None:
        """The outputs' noise levels in each experiment, if all are known."""
        levels = [plan.noise for plan in self.plans if plan.noise is not None]
        return levels if len(levels) == len(self.plans) else None

    @property
    def columns(self) -> list[str]:
        return measure_names(self.layout, self.noise is not None)

    def in_chunks_of(self, size: int) -> "SweepJob":
        return replace(self, plans=[replace(plan, chunk_size=size) for plan in self.plans])

    @own_settings()
    def run(self, members: Array) -> Array:
        """Return a row of `columns` for each member."""
        precision = 1e-14 if self.plans[0].dtype == "float64" else 1e-7
        return measure_columns([plan.sums(members) for plan in self.plans], self.layout, self.noise, precision)


def _sums_of(model: Model, experiment: Experiment, trace: Trace) -> tuple[Array, ...]:
    """As the device program gives them."""
    outputs, jacobian = trace.outputs[experiment.lead :], trace.jacobian[experiment.lead :]
    with np.errstate(all="ignore"):
        grams, squares = np.einsum("nop,noq->opq", jacobian, jacobian), np.sum(outputs**2, axis=0)
        return grams, squares, shifts(model, jacobian.sum(axis=0), experiment.inputs[experiment.lead :].T)


def measure_table(runner: Runner, trace: Trace, values: Array, noise: Array | None) -> dict[str, Array]:
    """Return each measure of one member, as an array of one."""
    sums = Sums(values[None], *(it[None] for it in _sums_of(runner.model, runner.experiment, trace)))
    layout, levels = Layout(runner.model, [0]), None if noise is None else [noise]
    columns = measure_columns([sums], layout, levels)[:, 1:]
    return dict(zip(measure_names(layout, noise is not None)[1:], columns.T, strict=True))
