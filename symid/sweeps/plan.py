"""A sweep, ready to run chunk by chunk on this machine or on another."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from symid.analysis.measures import measures, relative_normed
from symid.arrays import Array
from symid.compiler.dynamics.lanes import CPU_LANES
from symid.compiler.integrators.march import Outcome
from symid.compiler.records import knowns_of, record_of
from symid.compiler.runner import Runner, Trace
from symid.compiler.runtime.devices import devices_of
from symid.compiler.runtime.process import own_settings
from symid.data.experiment import Experiment
from symid.spec.model import Model
from symid.sweeps.information import Batch
from symid.sweeps.operating_point import reduced, shifts

_OVERALL = ("s_min", "s_max", "ratio", "determinant")
_EACH = ("s", "s_min", "ratio")
_CRITERIA = ("d_criterion", "a_criterion", "e_criterion")
_lock = threading.Lock()


@dataclass(frozen=True, eq=False)
class Plan:
    """A member is a row of values for `names`: parameters and constants, then the batch's varied settings."""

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

    @property
    def columns(self) -> list[str]:
        return ["ok", *_measure_names(self.batch.model, self.noise)]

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

    @own_settings()
    def run(self, members: Array) -> Array:
        """A row of `columns` for each member."""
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
        with np.errstate(all="ignore"):
            ok = usable & (outcomes == Outcome.DONE) & (np.abs(grams).sum(axis=(1, 2, 3)) + squares.sum(axis=1) < 1e290)
        table = np.full((len(members), len(self.columns)), np.nan)
        table[:, 0] = ok
        table[ok, 1:] = _measure_columns(
            grams[ok], squares[ok], moved[ok], unknowns[ok], self.noise, 1e-14 if self.dtype == "float64" else 1e-7
        )
        return table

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


def _sums_of(model: Model, experiment: Experiment, trace: Trace) -> tuple[Array, ...]:
    """As the device program gives them."""
    outputs, jacobian = trace.outputs[experiment.lead :], trace.jacobian[experiment.lead :]
    with np.errstate(all="ignore"):
        grams, squares = np.einsum("nop,noq->opq", jacobian, jacobian), np.sum(outputs**2, axis=0)
        return grams, squares, shifts(model, jacobian.sum(axis=0), experiment.inputs[experiment.lead :].T)


def _measure_names(model: Model, noise: Array | None) -> list[str]:
    each = (*_EACH, "stderr") if noise is not None else _EACH
    return [*_OVERALL, *_CRITERIA, *(f"{measure}.{unknown.name}" for measure in each for unknown in model.unknowns)]


def measure_table(runner: Runner, trace: Trace, values: Array, noise: Array | None) -> dict[str, Array]:
    """For one member."""
    grams, squares, moved = (it[None] for it in _sums_of(runner.model, runner.experiment, trace))
    columns = _measure_columns(grams, squares, moved, values[None], noise)
    return dict(zip(_measure_names(runner.model, noise), columns.T, strict=True))


def _measure_columns(
    grams: Array, squares: Array, moved: Array, values: Array, noise: Array | None, precision: float = 1e-14
) -> Array:
    """The columns of `Plan` after "ok". With a noise level, the criteria are of the Fisher information."""
    found = basis = measures(relative_normed(grams, squares, values), precision)
    stderr = []
    with np.errstate(divide="ignore"):
        if noise is not None:
            sizes = np.where(values != 0, np.abs(values), 1.0)
            information = np.sum(grams / noise[:, None, None] ** 2, axis=1) * sizes[:, :, None] * sizes[:, None, :]
            if moved.any():
                information = reduced(information, moved / noise[:, None] * sizes[:, None])
            basis = measures(information, precision)
            stderr = [sizes / basis.s_min_each]
        criteria = (basis.determinant ** (1 / values.shape[1]), np.mean(basis.s_min_each**-2.0, axis=1), basis.s_min**2)
    overall = (getattr(found, name) for name in _OVERALL)
    return np.column_stack([*overall, *criteria, found.s, found.s_min_each, found.ratio_each, *stderr])
