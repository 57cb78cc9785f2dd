"""A model file as a regression: the regressor is the derivative of the outputs by the unknowns.

For a dynamic model that derivative is carried along with the states, which makes the update a recursive
prediction-error method. When the estimate moves, the states move with it, as far as their derivatives say. Under
process noise the states are a Kalman filter's, which each reading corrects.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import lax

from symid.arrays import Array
from symid.compiler.dynamics.kalman import BLANK, READING, with_noise_outputs
from symid.compiler.dynamics.system import Plant, States
from symid.compiler.symbolic.terms import Value
from symid.errors import ModelError, listed
from symid.recursive.structures.stepping import Continued, Recent, Stepper
from symid.recursive.structures.structure import Observation, Sample, Structure
from symid.spec.language import limits
from symid.spec.language.functions import PIECEWISE, deciding_symbols
from symid.spec.model import Model
from symid.spec.parts import Parameter


class Memory(NamedTuple):
    recent: Recent
    states: States
    peaks: States
    inputs: Value
    # Sum and count of each operating point's samples, which are those before an input first moves.
    rest: Value
    moved: Value
    failures: Value  # in a row


def linear_regressor(model: Model) -> dict[str, dict[str, sp.Expr]] | None:
    """For each output, the factor of each unknown; or None unless every output is linear in all of them."""
    unknowns = [unknown.symbol for unknown in model.unknowns]
    behind = [part for state in model.states for part in (state.equation, state.initial) if part is not None]
    behind += [delay.length for delay in model.delays]
    corners = [part for output in model.outputs for part in output.equation.atoms(*PIECEWISE)]
    behind += [symbol for part in corners for symbol in deciding_symbols(part)]
    if any(part.has(*unknowns) for part in behind):
        return None
    factors = {out.name: {str(x): out.equation.diff(x) for x in unknowns} for out in model.outputs}
    return None if any(factor.has(*unknowns) for row in factors.values() for factor in row.values()) else factors


def _guess(unknown: Parameter) -> float:
    if unknown.guess is not None:
        return unknown.guess
    return unknown.prior.mean if unknown.prior else np.nan


class Physical(Structure):
    def __init__(self, model: Model, integrator: str) -> None:
        blind = [it.name for it in model.unknowns if it.name in model.noise_only and it.guess is None]
        if blind and model.process_noise:
            raise ModelError(
                f"{model.label}: give a guess for {listed(blind)}: "
                "tracking holds the noise levels, which symid fit finds"
            )
        model._require_form_in_time()
        if len(model.states) > limits.SCALAR_STATES:
            raise ModelError(f"{model.label}: tracking takes at most {limits.SCALAR_STATES} states")
        if model.events:
            raise ModelError(f"{model.label}: a model with [events] cannot be tracked; use symid fit on stretches")
        if model.constraints:
            raise ModelError(f"{model.label}: tracking keeps min and max, but cannot keep [constraints]")
        model = model.holding_noise()
        if not any(not parameter.fixed for parameter in model.parameters):
            raise ModelError(f"{model.label}: the model has no parameter to track")
        self.impulses = tuple(signal.name for signal in model.inputs if signal.hold == "impulse")
        if looped := [delay.source for delay in model.delays if delay.kind == "state"]:
            raise ModelError(
                f"{model.label}: the delay of '{looped[0]}' is inside a feedback loop, which cannot be tracked; "
                "use symid fit on stretches of the record"
            )
        self.model, self.title = model, model.name
        self._stepper = Stepper(with_noise_outputs(model) if model.process_noise else model, integrator)
        self.inputs, self.outputs, self.names = (
            tuple(part.name for part in parts) for parts in (model.inputs, model.outputs, model.unknowns)
        )
        self.start_time, self.optional = model.start_time, self.outputs if model._any_outputs else ()
        self.hidden = frozenset(it.name for it in model.record_parameters if it.name.endswith("(0)"))
        self.regressor = None if model.process_noise else linear_regressor(model)
        self.linear = self.regressor is not None
        self.needs_time, self.sample_time = model.needs_time, model.sample_time
        # The unknowns that the first measurement of an output shows directly.
        shown = {f"{out.equation}(0)": k for k, out in enumerate(model.outputs) if out.equation.is_Symbol}
        shown |= {f"{name}(rest)": k for k, name in enumerate(self.outputs)}
        self._shown = {
            it.name: shown[it.name] for it in model.record_parameters if it.guess is None and it.name in shown
        }

    def guesses(self) -> tuple[Array, Array, Array]:
        """NaN where a parameter of a nonlinear model has no guess."""
        unknowns = self.model.unknowns
        values, lower, upper = np.array([(_guess(it), it.min, it.max) for it in unknowns], dtype=float).T
        optional = [self.linear or it in self.model.record_parameters for it in unknowns]
        return np.where(np.isnan(values) & optional, np.clip(0.0, lower, upper), values), lower, upper

    def refuse_missing_guesses(self, start: Array) -> None:
        if missing := [repr(name) for name, value in zip(self.names, start, strict=True) if np.isnan(value)]:
            raise ModelError(
                f"{self.model.label}: give a guess for {listed(missing)}: "
                "tracking a model that is not linear in its parameters needs a start"
            )

    def identity(self) -> dict[str, Any]:
        noise = [str(it.noise) if isinstance(it.noise, sp.Expr) else it.noise for it in self.model.outputs]
        equations = {"model": self._stepper.model.structure, "constants": dict(self.model.knowns), "noise": noise}
        start = {} if self.start_time is None else {"start_time": self.start_time}
        return equations | start | {"sample_time": self.sample_time, "integrator": self._stepper.integrator}

    def start(self) -> Memory:
        model = self._stepper.model
        states = States(np.zeros(len(model.states)), np.zeros((len(model.states), self.size)))
        rest = np.zeros((2, len(model.rest_levels)))
        return Memory(Recent.empty(model), states, states, np.full(len(self.inputs), np.nan), rest, *np.zeros(2))

    def observe(self, memory: Memory, estimate: Value, row: Sample) -> Observation:
        complete = jnp.all(jnp.isfinite(row.inputs))
        # The states cannot wait for a missing input, so it is held. The row itself teaches nothing.
        inputs = jnp.where(jnp.isfinite(row.inputs), row.inputs, memory.inputs)
        running, first = jnp.all(jnp.isfinite(inputs)), memory.recent.record.count == 0
        if self._shown:
            seeds = jnp.array([row.outputs[self._shown[it]] if it in self._shown else jnp.nan for it in self.names])
            seeds = jnp.clip(seeds, *self.guesses()[1:])[:, None]
            estimate = jnp.where(first & running & jnp.isfinite(seeds), seeds, estimate)
        later = self._rested(memory, inputs, row)
        recent = self._extended(memory.recent, inputs, row)
        levels = later.rest[0] / jnp.maximum(later.rest[1], 1)
        knowns = jnp.concatenate([jnp.array(list(self.model.knowns.values()), float), levels])
        plant = Continued(self._stepper.system, estimate[:, 0], knowns, recent.record, self.size)
        timeline, states = plant.timeline, memory.states
        segment = timeline.segment(timeline.count - 1)
        if self.model.states:
            plant.states, failing = states, memory.failures >= 3
            if self.start_time is not None:
                plant.states = lax.cond(first, lambda: Plant.initial(plant).stacked(), lambda: memory.states)
            states = lax.cond(
                recent.record.count == 1,
                lambda: Plant.initial(plant).stacked(),
                lambda: self._stepper.advanced(plant, memory.peaks, failing),
            )
            states = plant.after_impulses(states, segment, segment.signals()).stacked()
        states, (prediction, regressor) = plant.measure(states, segment.signals(), True)
        if self.model.process_noise:
            centres = slice(len(self.outputs), 2 * len(self.outputs))
            states, prediction, regressor = states.stacked(), prediction[centres], regressor[centres]
        forgotten = (recent.dropped > 0) & (
            jnp.max(jnp.array(timeline.delays)) > segment.elapsed - recent.record.longest
        )
        sound = jnp.all(jnp.isfinite(states.x)) & jnp.all(jnp.isfinite(states.gradients)) & plant.valid
        if self.model.delays:
            sound &= ~forgotten
        states = jax.tree.map(lambda new, old: jnp.where(sound, new, old), states, memory.states)
        peaks = jax.tree.map(lambda peak, part: jnp.maximum(peak, jnp.abs(part)), memory.peaks, states)
        later = later._replace(recent=recent, states=states, peaks=peaks, failures=~sound * (memory.failures + 1))
        memory = jax.tree.map(lambda new, old: jnp.where(running & (sound | ~first), new, old), later, memory)
        sound &= jnp.all(jnp.isfinite(prediction)) & jnp.all(jnp.isfinite(regressor))
        usable = running & complete
        prediction = jnp.where(usable & sound, prediction, jnp.nan)
        off_grid = self.model.kind == "discrete" and jnp.abs(row.dt / self.sample_time - 1) > 0.3
        error = (row.outputs - prediction)[:, None]
        return Observation(
            memory._replace(inputs=inputs), estimate, regressor, prediction, error, usable & ~sound, off_grid
        )

    def _extended(self, recent: Recent, inputs: Value, row: Sample) -> Recent:
        """Return the latest rows with this one. A first row after `start_time` gets one before it, without readings."""
        dt = jnp.nan_to_num(row.dt)
        if self.start_time is not None:
            is_late = (recent.record.count == 0) & (row.time > self.start_time)
            held = jnp.where(np.array([name in self.impulses for name in self.inputs], bool), 0.0, inputs)
            blank = self._with_readings(held, row._replace(outputs=row.outputs * jnp.nan))
            begun = recent.extended(self.start_time, 0.0, blank)
            recent = jax.tree.map(lambda new, old: jnp.where(is_late, new, old), begun, recent)
            dt = jnp.where(is_late, row.time - self.start_time, dt)
        return recent.extended(row.time, dt, self._with_readings(inputs, row))

    def _with_readings(self, inputs: Value, row: Sample) -> Value:
        """The inputs, and those that a Kalman filter has besides."""
        if not self.model.process_noise:
            return jnp.nan_to_num(inputs)
        low, high = np.array([(it.sensor.min, it.sensor.max) for it in self.model.outputs]).T
        kinds = jnp.where((row.outputs > low) & (row.outputs < high), READING, BLANK)
        return jnp.nan_to_num(jnp.concatenate([inputs, row.outputs, kinds]))

    def _rested(self, memory: Memory, inputs: Value, row: Sample) -> Memory:
        if not self.model.rest_levels:
            return memory
        moved = jnp.maximum(memory.moved, jnp.any(jnp.abs(inputs - memory.inputs) > 0))
        signals = dict(zip(self.inputs + self.outputs, [*inputs, *row.outputs], strict=True))
        values = jnp.array([signals.get(level.signal, row.time) for level in self.model.rest_levels])
        averaged = np.array([level.signal in self.outputs for level in self.model.rest_levels])
        counts = jnp.isfinite(values) & ((memory.rest[1] == 0) | (averaged & (moved == 0) & bool(self.inputs)))
        return memory._replace(
            rest=memory.rest + jnp.where(counts, jnp.stack([values, 0 * values + 1]), 0.0), moved=moved
        )

    def corrected(self, memory: Memory, change: Value) -> Memory:
        x, gradients = memory.states
        return memory._replace(states=States(x + jnp.sum(gradients * change[:, 0], axis=1), gradients))

    def to_model(self, values: Array, interval: float) -> Model:
        pairs = zip(self.names, np.asarray(values).tolist(), strict=True)
        return self.model.with_values({name: value for name, value in pairs if name not in self.hidden})
