"""Carrying a model's states, and their derivatives by the unknowns, from one row to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from symid.compiler.dynamics.system import Plant, States, System
from symid.compiler.dynamics.timeline import RecordArrays
from symid.compiler.dynamics.traits import traits_of
from symid.compiler.integrators.linear import ExactSteps, LinearEquations
from symid.compiler.integrators.march import Controls, Integrator, Observer, Outcome, counted_loop
from symid.compiler.runtime.dense import put
from symid.compiler.symbolic.terms import Value
from symid.errors import SymidError, listed, require_choice
from symid.spec.model import Model

MOST_DELAYED_ROWS = 1000
_TOLERANCE = 1e-7
# Steps for one interval; fewer after a failure, so that a lost cause ends soon.
_MOST_STEPS, _MOST_STEPS_AFTER_FAILURE = 5000.0, 100.0
_FUTURE = 1e300


class Recent(NamedTuple):
    """The latest rows, as a record whose front is dropped once it is full."""

    record: RecordArrays
    dropped: Value

    @staticmethod
    def empty(model: Model) -> "Recent":
        size, zero = 2 + MOST_DELAYED_ROWS * bool(model.delays), np.zeros(())
        record = RecordArrays(
            np.full(size, _FUTURE), np.zeros((len(model.inputs), size)), zero, np.zeros((), int), zero + 1
        )
        return Recent(record, zero)

    def extended(self, time: Value, dt: Value, inputs: Value) -> "Recent":
        elapsed, samples, start, count, *_ = self.record
        full = count == len(elapsed)
        now = jnp.where(count == 0, 0.0, elapsed[count - 1] + dt)
        shift, count = jnp.where(full, elapsed[1], 0.0), count - full
        elapsed = put(jnp.where(full, jnp.roll(elapsed, -1), elapsed), count, now) - shift
        samples = jnp.where(
            jnp.arange(len(elapsed)) == count, inputs[:, None], jnp.where(full, jnp.roll(samples, -1, 1), samples)
        )
        start = time - (now - shift)
        return Recent(
            RecordArrays(elapsed, samples, start, count + 1, jnp.where(dt > 0, dt, 1.0)),
            jnp.maximum(self.dropped, full),
        )


class Continued(Plant):
    """A system that starts where the last row left it."""

    states: States

    def initial(self) -> States:
        return States(list(self.states.x), list(self.states.gradients))


class Stepper:
    def __init__(self, model: Model, integrator: str) -> None:
        traits = traits_of(model)
        require_choice("integrator", integrator, ("auto", "exact", "adaptive", "stiff"))
        choices = [name for name in traits.integrators if name != "rk4"]
        if integrator != "auto" and integrator not in choices:
            fitting = listed(["auto", *(name for name in choices if name != "direct")], "or")
            raise SymidError(f"{model.label}: the integrator '{integrator}' does not suit this model; use {fitting}")
        self.model, self.integrator = model, choices[0] if integrator == "auto" else integrator
        adaptive = self.integrator in ("adaptive", "stiff")
        self.system = System(model, lenient=adaptive)
        self._equations: Any = None
        if adaptive:
            from symid.compiler.integrators.adaptive import AdaptiveEquations

            self._equations = AdaptiveEquations(self.system, traits.moving, kinks=False)
        elif traits.linear is not None:
            self._equations = LinearEquations(self.system, traits.linear, traits.ramps)
        # At a tie a delayed sample comes after the row, unless the row must already show it.
        delayed = {delay.symbol for delay in model.delays}
        shown = any(output.equation.free_symbols & delayed for output in model.outputs)
        self._delayed_first = shown or any(it.hold == "impulse" and it.group for it in self.system.channels)

    def advanced(self, plant: Continued, peaks: States, failing: Value) -> States:
        """The states at the latest row, before its impulses. They are NaN if the integration failed."""
        timeline = plant.timeline
        if self.model.kind == "discrete":
            segment = timeline.segment(timeline.count - 2)
            steps = jnp.clip(jnp.round(segment.length / self.model.sample_time), 1, 100_000).astype(int)
            return lax.fori_loop(0, steps, lambda _, x: plant.slope(x, segment.signals()).stacked(), plant.states)
        if self.integrator == "exact":
            return self._crossed(ExactSteps(plant, self._equations), None)[0]
        from symid.compiler.integrators.adaptive import AdaptiveSteps

        crossed = self._crossed

        class OneInterval(AdaptiveSteps):
            def march(self, observer: Observer, start: States, memory: Any, loop: Any) -> tuple[Any, Any]:
                # A correction may put a tank's level below zero. That is an empty tank, not a failure.
                peak = jax.tree.map(jnp.maximum, memory.peaks, peaks)
                return crossed(self, memory._replace(peaks=peak, root_peaks=memory.root_peaks + jnp.inf))

        interval = OneInterval(plant, self._equations, implicit=self.integrator == "stiff")
        most = jnp.where(failing, _MOST_STEPS_AFTER_FAILURE, _MOST_STEPS)
        states, status = interval.run(Observer(), Controls(*jnp.array([_TOLERANCE, 1.0, most])), counted_loop)
        return jax.tree.map(lambda part: jnp.where(status.outcome == int(Outcome.DONE), part, jnp.nan), states)

    def _crossed(self, integrator: Integrator, memory: Any) -> tuple[States, Any]:
        """Cross the latest interval, cut wherever a delayed input takes its next sample."""
        plant, timeline = integrator.plant, integrator.timeline
        states, index = plant.initial().stacked(), timeline.count - 2
        if not self.model.delays:
            states, memory = integrator.advance(states, memory, timeline.segment(index))
            return states.stacked(), memory
        times, groups = timeline.record.elapsed, jnp.arange(len(timeline.delays))
        delays, gradients = jnp.array(timeline.delays), jnp.stack(timeline.delay_gradients)
        order = delays + jnp.where(groups > 0, -timeline.tie if self._delayed_first else timeline.tie, 0.0)
        behind = [jnp.searchsorted(times, times[index] - lag, side="right") - 1 for lag in order[1:]]

        def piece(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            states, memory, pointers, begin, opener = carry
            coming = jnp.where(pointers + 1 < timeline.count, times[pointers + 1] + order, jnp.inf)
            closer = jnp.argmin(jnp.where(jnp.isnan(coming), jnp.inf, coming))
            end = times[pointers[closer] + 1] + delays[closer]
            # The row's own impulse has been given already.
            segment = timeline.fill(list(pointers), begin, jnp.maximum(end - begin, 0.0), jnp.where(opener, opener, -1))
            segment.opening, segment.closing = gradients[opener], gradients[closer]
            states = plant.after_impulses(states, segment, segment.signals()).stacked()
            states, memory = integrator.advance(states, memory, segment)
            return states.stacked(), memory, pointers + (groups == closer), end, closer

        start = (states, memory, jnp.array([index, *behind]), times[index], 0 * index)
        return lax.while_loop(lambda carry: carry[2][0] == index, piece, start)[:2]
