"""Smooth nonlinear models: equal Runge-Kutta steps in each segment, as many as the error estimate demands.

Kutta's 3/8 rule takes slopes at 0, 1/3, 2/3 and 1 of a step `h`. With `k5`, the slope at its end,

    x(t + h) = x + h (k1 + 3 k2 + 3 k3 + k4)/8        error = h (k1 - 3 k2 + 3 k3 + 3 k4 - 4 k5)/24

The error falls as `h^4`, so one that is `e` times too large calls for `e^(1/4)` times as many steps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from symid.compiler.dynamics.branches import ANCHORS, anchored
from symid.compiler.dynamics.system import Plant, States, allowed_error, moved
from symid.compiler.dynamics.timeline import Segment
from symid.compiler.integrators.march import Controls, Integrator, Loop, Observer, Outcome, Status
from symid.compiler.runtime.dense import put
from symid.compiler.symbolic.equations import Valuation
from symid.compiler.symbolic.terms import Value


class Watch(NamedTuple):
    """The largest size and the largest error so far: of each state, and then of each state's probe."""

    peaks: Value
    errors: Value


def enough_divisions(watch: Watch, floor: Value, tolerance: Value, divisions: Value) -> tuple[Value, Value]:
    """The divisions that the errors call for, and whether these `divisions` will do."""
    peaks, errors = (lax.stop_gradient(part).reshape(-1, *floor.shape) for part in watch)
    allowed = allowed_error(States(peaks[0], peaks[1:].swapaxes(0, 1)), floor, 1.0, tolerance)
    excess = jnp.max(errors / jnp.concatenate([allowed.x[None], allowed.gradients.swapaxes(0, 1)]), axis=(0, 1))
    enough = jnp.ceil(divisions * jnp.where(excess < 1e4, 1.15 * excess**0.25, 12.0))
    return jnp.clip(enough, 1.0, jnp.where(excess <= 1, divisions, jnp.inf)), excess <= 1


class FixedSteps(Integrator):
    """Kutta's 3/8 rule, unrolled, with a third-order error estimate on the states and on the probe of their gradients.

    The estimate steers nothing inside the loop, which keeps the loop free of branches. If it ends
    too large for the size that the signals turned out to have, the record is run again with more steps.
    With `substeps`, or in a reversible system, the number is given and nothing is estimated.
    """

    loops = True

    def __init__(self, plant: Plant, substeps: int | None = None) -> None:
        super().__init__(plant)
        self.substeps = substeps
        self.steps_per_time: Value = None

    def run(self, observer: Observer, controls: Controls, loop: Loop) -> tuple[Any, Status]:
        plant, timeline = self.plant, self.timeline
        start = plant.initial()
        if self.substeps or plant.system.reversible:
            self.steps_per_time = controls.divisions / timeline.record.longest
            return self.march(observer, start, None, loop)[0], Status()
        floor = lax.stop_gradient(plant.rounding_floor(start, controls.tolerance))
        longest = lax.stop_gradient(timeline.record.longest)

        def steps(divisions: Value) -> Value:
            return divisions * timeline.duration / longest

        # Traced once, for its shapes and for the loop.
        @partial(jax.jit, inline=True)
        def attempt(divisions: Value) -> tuple[Any, Watch]:
            self.steps_per_time = divisions / longest
            sizes = [jnp.abs(value) for value in _watched(start)]
            result, watch = self.march(observer, start, Watch(sizes, [0 * size for size in sizes]), loop)
            return result, Watch(*map(jnp.stack, watch))

        def hopeful(wanted: Value, done: Value) -> Value:
            return ~done & (steps(wanted) <= controls.most_steps) & (timeline.duration > 0)

        def refine(carry: tuple[Any, Value, Value, Value]) -> tuple[Any, Value, Value, Value]:
            # Members that run side by side each have their own divisions, so none depends on its neighbours.
            divisions = jnp.maximum(jnp.where(hopeful(*carry[2:]), carry[2], carry[1]), controls.divisions)
            result, watch = attempt(divisions)
            return result, divisions, *enough_divisions(watch, floor, controls.tolerance, divisions)

        zero = jnp.zeros_like(floor[0])
        blank = jax.tree.map(lambda one: jnp.zeros(one.shape, one.dtype), jax.eval_shape(attempt, zero)[0])
        result, used, wanted, done = lax.while_loop(
            lambda carry: jnp.any((carry[1] == 0) | hopeful(*carry[2:])), refine, (blank, zero, zero, zero > 0)
        )
        outcome = jnp.where(done, int(Outcome.DONE), int(Outcome.TOO_MANY_STEPS))
        return result, Status(outcome, jnp.maximum(steps(used), timeline.count - 1), wanted)

    def steps_across(self, segment: Segment) -> Value:
        return self.substeps or jnp.maximum(
            jnp.ceil(lax.stop_gradient(segment.length) * self.steps_per_time - 1e-3), 1.0
        )

    def _share(self, segment: Segment, index: Value) -> tuple[Value, Value]:
        """Each member's length of a segment's step, and the most steps that any takes. One that is done rests."""
        count = self.steps_across(segment)
        return jnp.where(index < count, segment.length / count, 0.0), jnp.max(count.astype(jnp.int32))

    def advance(self, states: States, memory: Any, segment: Segment) -> tuple[States, Any]:
        plant, count = self.plant, self.steps_across(segment)
        if segment.opening is not None:
            states = moved(states, plant.slope(states, segment.signals()).x, -segment.opening)

        def substep(index: Value, carry: tuple[States, Any, Value]) -> tuple[States, Any, Value]:
            h = self._share(segment, index)[0] if jnp.ndim(count) else segment.length / count
            here = anchored(segment, carry[2])
            states, memory = self.substep(here, h, index, carry[:2])
            return (
                states,
                memory,
                plant.anchors_at(states, here.signals((index + 1) * h)) if len(carry[2]) else carry[2],
            )

        start = (states, memory, segment.levels.get(ANCHORS, plant.no_anchors()))
        states, memory, _ = lax.fori_loop(0, self.substeps or jnp.max(count.astype(jnp.int32)), substep, start)
        if segment.closing is not None:
            states = moved(states, plant.slope(states, segment.signals(segment.length)).x, segment.closing)
        return states, memory

    def substep(self, segment: Segment, h: Value, index: Value, carry: tuple[States, Any]) -> tuple[States, Any]:
        y, watched = carry

        def slope(fraction: float, stage: Callable[..., Value], *earlier: States) -> States:
            return self.plant.slope(jax.tree.map(stage, y, *earlier), segment.signals((index + fraction) * h))

        third, eighth = h / 3, h / 8
        k1 = slope(0.0, lambda y: y)
        k2 = slope(1 / 3, lambda y, a: y + third * a, k1)
        k3 = slope(2 / 3, lambda y, a, b: y - third * a + h * b, k1, k2)
        k4 = slope(1.0, lambda y, a, b, c: y + h * (a - b + c), k1, k2, k3)
        y = jax.tree.map(lambda y, a, b, c, d: y + eighth * (a + 3 * (b + c) + d), y, k1, k2, k3, k4)
        if watched is None:
            return y, None
        stages = [*map(_watched, (k1, k2, k3, k4)), self._watched_slope(y, segment.signals((index + 1) * h))]
        errors = [h / 24 * (a + 3 * (c + d - b) - 4 * e) for a, b, c, d, e in zip(*stages, strict=True)]
        return y, jax.tree.map(_larger, watched, Watch(_watched(y), errors))

    def _watched_slope(self, states: States, signals: Valuation) -> list[Value]:
        """The slopes of the states and of the probe alone."""
        valuation = self.plant.valuation(states, signals)
        probes = {symbol: gradient[-1] for symbol, gradient in valuation.gradients.items() if self.plant.width}
        values, gradients = self.plant.system.dynamics(Valuation(valuation.values, probes))
        return values + [0.0 if gradient is None else gradient for gradient in gradients if self.plant.width]


class EvenFixedSteps(FixedSteps):
    """On an even grid without delays or impulses, one flat loop takes all steps, which is a tenth faster."""

    def march(self, observer: Observer, start: States, memory: Any, loop: Loop) -> tuple[Any, Any]:
        timeline = self.timeline
        divisions = jnp.round(self.steps_per_time * timeline.record.longest).astype(int)
        h = timeline.mean_interval / divisions

        def step(carry: Any, _: Value) -> tuple[Any, Any, Value]:
            states, memory, seen, row, part = carry
            segment = timeline.fill([row], row * timeline.mean_interval, timeline.mean_interval)
            segment.is_row = part == 0
            seen, kept = observer.see(seen, self.plant.observe(states, segment.signals()), segment)
            last = part + 1 == divisions
            following = (
                *self.substep(segment, h, part, (states, memory)),
                seen,
                row + last,
                jnp.where(last, 0, part + 1),
            )
            # What is seen between rows goes to the next row's place, and is overwritten there.
            return following, kept, row + (part > 0)

        carry = (start, memory, observer.start(self.plant), jnp.array(0), jnp.array(0))
        (states, memory, seen, last_row, _), kept = loop(step, carry, (timeline.count - 1) * divisions, timeline.size)
        segment = timeline.segment(last_row)
        seen, final = observer.see(seen, self.plant.observe(states, segment.signals()), segment)
        return observer.result(
            seen, jax.tree.map(lambda all_, one: put(all_, last_row, one), kept, final), timeline
        ), memory


class LaneSteps(FixedSteps):
    """Members side by side, without impulses. One flat loop takes all steps, since an inner one copies every array."""

    def across(self, start: Any, rows: Value, keep: Callable[..., Any], kept: Any) -> tuple[Any, Any]:
        """The states and their watch after so many segments. Before each step, `keep` is shown what it has kept so
        far, the states, the segment, and the row that the states belong to or are heading for.
        """

        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            row, part, before, kept = carry
            segment = self.timeline.segment(row)
            segment.is_row = part == 0
            h, most = self._share(segment, part)
            kept, last = keep(kept, before[0], segment, row + (part > 0)), part + 1 >= most
            return row + last, jnp.where(last, 0, part + 1), self.substep(segment, h, part, before), kept

        return lax.while_loop(lambda carry: carry[0] < rows, step, (jnp.array(0), jnp.array(0), start, kept))[2:]

    def march(self, observer: Observer, start: States, memory: Any, loop: Loop) -> tuple[Any, Any]:
        if self.plant.system.branches.symbols:
            return super().march(observer, start, memory, loop)
        timeline = self.timeline

        def see(seen: Any, states: States, segment: Segment) -> tuple[Any, Any]:
            return observer.see(seen, self.plant.observe(states, segment.signals()), segment)

        def keep(both: tuple[Any, Any], states: States, segment: Segment, place: Value) -> tuple[Any, Any]:
            seen, kept = see(both[0], states, segment)
            return seen, jax.tree.map(lambda all_, one: put(all_, place, one), both[1], kept)

        seen, last = observer.start(self.plant), timeline.segment(timeline.count - 1)
        shapes = jax.eval_shape(lambda: see(seen, start, last)[1])
        blank = jax.tree.map(lambda one: jnp.zeros((timeline.size, *one.shape), one.dtype), shapes)
        (states, memory), both = self.across((start, memory), timeline.count - 1, keep, (seen, blank))
        return observer.result(*keep(both, states, last, timeline.count - 1), timeline), memory


def _larger(so_far: Value, value: Value) -> Value:
    """One instruction, unlike `maximum`. It takes up a NaN, which stays because the states do."""
    return jnp.where(so_far > jnp.abs(value), so_far, jnp.abs(value))


def _watched(states: States) -> list[Value]:
    return [*states.x, *(gradient[-1] for gradient in states.gradients if len(gradient))]
