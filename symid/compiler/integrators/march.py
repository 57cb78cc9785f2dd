"""The one loop over a record. An integrator says how to cross a segment; an observer says what to keep.

For each segment `k`: add its impulses to `x`, show `y[k] = g(x, u[k], p)` to the observer, and then set
`x = advance(x, segment k)`. A discrete model advances by `x = f(x, u[k], p)`. The gradients go along in every step.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from symid.compiler.dynamics.branches import anchored
from symid.compiler.dynamics.system import Plant, States
from symid.compiler.dynamics.timeline import Segment, Timeline
from symid.compiler.runtime.dense import put
from symid.compiler.symbolic.equations import Valuation
from symid.compiler.symbolic.terms import Value


class Controls(NamedTuple):
    """Settings that can change without compiling again."""

    tolerance: Value
    divisions: Value  # steps to take across the longest segment, at first
    most_steps: Value


class Outcome(IntEnum):
    DONE = 0
    TOO_MANY_STEPS = 1
    BROKE_DOWN = 2
    NEGATIVE_DELAY = 3
    CHATTERED = 4
    NEVER_RESTED = 5


class Status(NamedTuple):
    outcome: Value = int(Outcome.DONE)
    steps: Value = 0
    divisions: Value = 1.0  # what would have been enough
    time: Value = 0.0  # where an adaptive integrator gave up
    state: Value = 0  # or event


# From the carry and the step's number to the next carry, what to keep, and where to keep it.
Step = Callable[[Any, Value], tuple[Any, Any, Value]]
Loop = Callable[[Step, Any, Value, int], tuple[Any, Any]]


def keeping(step: Step, carry: Any, size: int) -> tuple[Callable[[Value, Any], Any], Any]:
    """A loop body that also stores what each step keeps, and the value to start it from."""

    def body(index: Value, both: tuple[Any, Any]) -> tuple[Any, Any]:
        carry, kept, place = step(both[0], index)
        return carry, jax.tree.map(lambda all_, one: put(all_, place, one), both[1], kept)

    shapes = jax.eval_shape(step, carry, jnp.array(0))[1]
    return body, (carry, jax.tree.map(lambda one: jnp.zeros((size, *one.shape), one.dtype), shapes))


def counted_loop(step: Step, carry: Any, count: Value, size: int) -> tuple[Any, Any]:
    """Stops at `count`, so padding costs no time."""
    return lax.fori_loop(0, count, *keeping(step, carry, size))


def scan_loop(step: Step, carry: Any, count: Value, size: int) -> tuple[Any, Any]:
    """Can be differentiated in reverse. Past `count`, the last segment, which has no length, is repeated."""
    return lax.scan(lambda carry, index: step(carry, jnp.minimum(index, count - 1))[:2], carry, jnp.arange(size))


class Observer:
    """Keeps the outputs and their gradients at every sample."""

    def start(self, plant: Plant) -> Any:
        return None

    def see(self, seen: Any, outputs: States, segment: Segment) -> tuple[Any, Any]:
        return seen, outputs

    def result(self, seen: Any, kept: Any, timeline: Timeline) -> Any:
        return jax.tree.map(timeline.rows_of, kept)


class Integrator:
    """Crosses segments. This base class is all that static and discrete-time models need."""

    # Whether `advance` holds a loop of unknown length.
    loops = False

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.timeline = plant.timeline

    def advance(self, states: States, memory: Any, segment: Segment) -> tuple[States, Any]:
        return self.plant.slope(states, segment.signals()), memory

    def opened(self, states: States, memory: Any, segment: Segment) -> tuple[States, Any]:
        """After what happens at the segment's first instant, before its row is shown."""
        return states, memory

    def _looped(self, part: Callable[..., tuple[States, Any]], *arguments: Any) -> tuple[States, Any]:
        if not (self.loops and self.plant.system.reversible):
            return part(*arguments)
        # What an integrator remembers only steers its steps.
        states, memory = self.plant.system.looped(lambda: part(*arguments))
        return states, lax.stop_gradient(memory)

    def anchors_after(self, memory: Any, at_opening: Value) -> Value:
        """Return the latest anchors of the algebraic unknowns, once a segment has been crossed."""
        return at_opening

    def signals(self, memory: Any, segment: Segment) -> Valuation:
        return segment.signals()

    def run(self, observer: Observer, controls: Controls, loop: Loop) -> tuple[Any, Status]:
        return self.march(observer, self.plant.initial(), None, loop)[0], Status()

    def march(self, observer: Observer, start: States, memory: Any, loop: Loop) -> tuple[Any, Any]:
        plant = self.plant

        def step(carry: Any, index: Value) -> tuple[Any, Any, Value]:
            states, memory, seen, anchors = carry
            segment = anchored(self.timeline.segment(index), anchors)
            signals = self.signals(memory, segment)
            states = plant.after_impulses(states, segment, signals)
            if plant.system.model.events:
                states, memory = self._looped(self.opened, states, memory, segment)
            if len(anchors):
                segment = anchored(segment, anchors := plant.anchors_at(states, signals))
                signals = self.signals(memory, segment)
            states, outputs = plant.measure(states, signals, segment.is_row)
            seen, kept = observer.see(seen, outputs, segment)
            states, memory = self._looped(self.advance, states, memory, segment)
            return (plant.carried(states), memory, seen, self.anchors_after(memory, anchors)), kept, index

        carry = (start, memory, observer.start(plant), plant.no_anchors())
        (_, memory, seen, _), kept = loop(step, carry, self.timeline.count, self.timeline.size)
        return observer.result(seen, kept, self.timeline), memory
