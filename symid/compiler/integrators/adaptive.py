"""Stiff, sparse or non-smooth models: steps under error control inside each segment.

A step of length `h` stands if `e = max over states and gradients of |error| / (tolerance * size)` is at most 1, where
a signal's size is its peak so far. The next is `0.85 h e^(-1/5)`, cut short at the end of the segment or at a switch.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import sympy as sp
from jax import lax

from symid.compiler.dynamics.branches import ANCHORS, anchored
from symid.compiler.dynamics.system import Plant, States, System, allowed_error, moved
from symid.compiler.dynamics.timeline import Segment
from symid.compiler.integrators.delay_line import DelayLine, Past
from symid.compiler.integrators.events import after_step, find_crossing
from symid.compiler.integrators.march import Controls, Integrator, Loop, Observer, Outcome, Status
from symid.compiler.integrators.resets import chattering, fired, first_modes
from symid.compiler.integrators.solvers import Field, Linearised, try_step
from symid.compiler.integrators.switches import Switched, SwitchedEquations, resynchronised
from symid.compiler.symbolic.equations import Valuation
from symid.compiler.symbolic.terms import Value, term_size
from symid.spec.language.functions import Where

# A signal that starts from zero has no size to be accurate against, so its first tiny steps are taken on trust.
# Far down a chain it grows as a high power of time, which takes about a thousand steps to become smooth.
_MOST_TRUSTED_STEPS = 3000
# Each jump of a `floor` takes steps that say nothing of stiffness, so it adds to the budget, up to a multiple of that.
_STEPS_PER_STAIR, _MOST_BUDGETS = 40, 20


class AdaptiveEquations(SwitchedEquations):
    def __init__(self, system: System, moving: set[sp.Symbol], kinks: bool) -> None:
        super().__init__(system, moving, kinks)
        self.term_sizes = system.prepare([term_size(equation) for equation in system.flow], differentiated=False)
        powers = [(i, power) for i, equation in enumerate(system.flow) for power in roots_in(equation)]
        self.root_owners = [i for i, _ in powers]
        self.root_bases = system.prepare([power.base for _, power in powers], differentiated=False)
        self.root_exponents = system.prepare([power.exp for _, power in powers], differentiated=False)


def roots_in(expression: sp.Expr) -> list[sp.Pow]:
    """The fractional powers that are always evaluated, and so must have a base that is not negative."""
    if isinstance(expression, Where):
        return []
    own = [expression] if expression.is_Pow and not expression.exp.is_Integer else []
    return own + [power for part in expression.args for power in roots_in(part)]


class Memory(NamedTuple):
    """What lasts from one step to the next."""

    step: Value
    peaks: States
    modes: Value
    guards: Value
    root_peaks: Value
    past: Past | None
    trusted: Value
    # The most steps that the record may take.
    budget: Value
    status: Status
    # When each event last fired.
    fired_at: Value
    # Of a method that uses its earlier steps.
    history: Any
    # Of the algebraic unknowns, after the latest step.
    anchors: Value


class AdaptiveSteps(Integrator):
    loops = True

    def __init__(self, plant: Plant, equations: Any, implicit: bool) -> None:
        super().__init__(plant)
        self.equations = equations
        self.implicit = implicit
        self.delay_line = DelayLine(plant)
        self.per_unknown = lax.stop_gradient(plant.per_unknown())

    def run(self, observer: Observer, controls: Controls, loop: Loop) -> tuple[Any, Status]:
        self.tolerance, self.most_steps = controls.tolerance, controls.most_steps
        if self.delay_line.delays:
            # The past is interpolated at a lower order than the solver's.
            self.tolerance, self.most_steps = (
                self.tolerance / 30,
                jnp.minimum(self.most_steps, self.delay_line.capacity - 2),
            )
        start = self.plant.initial()
        self.floor = lax.stop_gradient(self.plant.rounding_floor(start, self.tolerance))
        self.longest_step = lax.stop_gradient(
            jnp.minimum(self.timeline.record.longest / controls.divisions, self.delay_line.longest_step)
        )
        switches, zero = len(self.equations.modes), jnp.zeros(())
        memory = Memory(
            step=self.longest_step,
            peaks=jax.tree.map(jnp.abs, lax.stop_gradient(start.stacked())),
            modes=first_modes(self.plant.system.model.events, switches, self.timeline.record.start),
            guards=jnp.full(switches, jnp.nan),
            root_peaks=jnp.zeros(len(self.equations.root_owners)),
            past=self.delay_line.start(start.stacked()),
            trusted=jnp.array(0),
            budget=zero + self.most_steps,
            status=Status(jnp.array(int(Outcome.DONE)), jnp.array(0), zero + 1, zero, jnp.array(0)),
            fired_at=jnp.full(len(self.equations.resets), -jnp.inf),
            history=self.history(start.stacked()),
            anchors=self.plant.no_anchors(),
        )
        result, memory = self.march(observer, start, memory, loop)
        return result, memory.status

    def history(self, start: States) -> Any:
        return None

    def anchors_after(self, memory: Memory, at_opening: Value) -> Value:
        return memory.anchors

    def signals(self, memory: Memory, segment: Segment) -> Valuation:
        return segment.signals() | self.delay_line.read(memory.past, segment.elapsed, 1.0)[0]

    def at(
        self, segment: Segment, past: Past | None, offset: Value, states: States, modes: Value, side: Value = 1.0
    ) -> Switched:
        delayed, speeds = self.delay_line.read(past, segment.elapsed + offset, side)
        valuation = self.plant.valuation(states, segment.signals(offset) | delayed)
        return Switched(self.equations, self.plant, valuation, segment.speeds(offset) | speeds, modes)

    def opened(self, states: States, memory: Memory, segment: Segment) -> tuple[States, Memory]:
        """After the events that a jump of an input sets off. One whose condition holds from the start does not fire."""
        if not (events := len(self.equations.resets)):
            return states, memory
        at, states = partial(self.at, segment, memory.past, 0.0), states.stacked()
        modes = resynchronised(partial(at, states), memory.modes, memory.guards, self._blur(segment))
        states, modes, counts = fired(at, states, modes, ((modes > 0) & (memory.modes < 0))[:events], None)
        return States(list(states.x), list(states.gradients)), self._counted(
            memory._replace(modes=modes), counts, segment, 0.0
        )

    def _blur(self, segment: Segment) -> Value:
        """Return by how much rounding may part the end of the last segment from the start of this one."""
        return lax.stop_gradient(4 * jnp.finfo(float).eps * (jnp.abs(segment.time) + segment.elapsed))

    def _counted(self, memory: Memory, counts: Value, segment: Segment, offset: Value) -> Memory:
        elapsed = lax.stop_gradient(segment.elapsed + offset)
        endless = chattering(counts, elapsed, memory.fired_at, self.timeline.mean_interval)
        time = self.timeline.record.start + elapsed
        failure = memory.status._replace(outcome=int(Outcome.CHATTERED), time=time, state=jnp.argmax(endless))
        is_new = endless.any() & (memory.status.outcome == int(Outcome.DONE))
        status = jax.tree.map(partial(jnp.where, is_new), failure, memory.status)
        return memory._replace(status=status, fired_at=jnp.where(counts > 0, elapsed, memory.fired_at))

    def advance(self, states: States, memory: Memory, segment: Segment) -> tuple[States, Memory]:
        states = states.stacked()
        at = partial(self.at, segment, memory.past, 0.0, states)
        if self.equations.root_owners:
            bases = lax.stop_gradient(jnp.array(self.equations.root_bases.values(at(memory.modes).valuation)))
            memory = memory._replace(root_peaks=jnp.maximum(memory.root_peaks, bases))
        if self.equations.modes and not self.equations.resets:
            memory = memory._replace(modes=resynchronised(at, memory.modes, memory.guards, self._blur(segment)))
        if segment.opening is not None:
            states = moved(states, at(memory.modes).slope().x, -segment.opening).stacked()
        states, memory = self.crossed(
            states, memory._replace(anchors=segment.levels.get(ANCHORS, memory.anchors)), segment
        )
        segment = anchored(segment, memory.anchors)
        end = self.at(segment, memory.past, segment.length, states, memory.modes, side=-1.0)
        if segment.closing is not None:
            states = moved(states, end.slope().x, segment.closing).stacked()
        if self.equations.modes:
            memory = memory._replace(guards=lax.stop_gradient(end.levels))
        if self.equations.root_owners:
            memory = self._check_roots(end.valuation, memory)
        failed = memory.status.outcome != int(Outcome.DONE)
        return jax.tree.map(lambda part: jnp.where(failed, jnp.nan, part), states), memory

    def crossed(self, states: States, memory: Memory, segment: Segment) -> tuple[States, Memory]:
        def unfinished(carry: tuple[States, Memory, Value, Value]) -> Value:
            return (carry[2] < 1) & (carry[1].status.outcome == int(Outcome.DONE))

        start = (states, memory, jnp.zeros(()), jnp.full((), jnp.inf))
        return lax.while_loop(unfinished, lambda carry: self._attempt(segment, *carry), start)[:2]

    def _attempt(self, segment: Segment, states: States, memory: Memory, done: Value, aim: Value) -> tuple[Any, ...]:
        """Try one step. `done` is the share of the segment behind us; `aim` caps the step to land on a switch."""
        memory = memory._replace(past=self.delay_line.written(memory.past))
        segment, length = anchored(segment, memory.anchors), lax.stop_gradient(segment.length)
        wanted = jnp.minimum(jnp.minimum(memory.step, self.longest_step), aim)
        smallest = length * jnp.maximum(1e-14, 1e-12 * done)
        count = jnp.maximum(jnp.ceil((1 - done) * length / jnp.maximum(wanted, smallest) - 1e-10), 1.0)
        share = jnp.where((count > 1) & (wanted == aim), jnp.maximum(aim, smallest) / length, (1 - done) / count)
        offset, h = done * segment.length, share * segment.length
        at = partial(self.at, segment, memory.past)

        def field(fraction: Value, y: States) -> States:
            slope = at(offset + fraction * h, y, memory.modes, 1 - 2 * fraction).slope()
            return States(h * slope.x, h * slope.gradients)

        first, size = at(offset, states, memory.modes), lax.stop_gradient(h)
        at_floor = size <= 1.01 * smallest
        end, peaks, excesses = self._step(field, first.valuation, states, memory.peaks, size, at_floor)
        last = at(offset + h, end, memory.modes, -1.0)
        finite = jnp.isfinite(jnp.max(excesses)) & jnp.all(jnp.isfinite(end.x))
        taken = accurate = finite & ((jnp.max(excesses) <= 1) | at_floor)
        # A guard that oscillates could be stepped over unseen if steps grew quickly.
        growth = jnp.clip(0.85 * jnp.max(excesses) ** -0.2, 0.1, 3.0 if self.equations.modes else 8.0)
        step = size * jnp.where(finite, growth, 0.2)
        # A step that was cut short by the end of the segment says nothing against a longer one.
        step = jnp.where(accurate & (growth >= 1), jnp.maximum(memory.step, step), step)
        if self.equations.modes:
            crossing = find_crossing(first, last, size, length, accurate, at_floor)
            taken, aim, step = crossing.taken, crossing.aim, jnp.where(crossing.unclear, size / 2, step)
            step = jnp.minimum(step, crossing.longest)
        if memory.past is not None:
            ends = [states, first.slope(), end, last.slope()]
            memory = memory._replace(past=self.delay_line.record(memory.past, taken, segment.elapsed + offset, h, ends))
        states, peaks = jax.tree.map(partial(jnp.where, taken), (end, peaks), (states, memory.peaks))
        done = jnp.where(taken, jnp.where(count > 1, done + share, 1.0), done)
        if self.plant.system.branches.symbols:
            offset_now = done * segment.length
            delayed = self.delay_line.read(memory.past, segment.elapsed + offset_now, -1.0)[0]
            memory = memory._replace(anchors=self.plant.anchors_at(states, segment.signals(offset_now) | delayed))
        if self.equations.modes:
            states, modes, counts = after_step(at, done * segment.length, states, first, last, crossing)
            memory = memory._replace(modes=modes)
        if self.equations.stairs and not self.delay_line.delays:
            earned = _STEPS_PER_STAIR * (crossing.fires & self.equations.is_stair(crossing.switch))
            memory = memory._replace(budget=jnp.minimum(memory.budget + earned, _MOST_BUDGETS * self.most_steps))
        trusted = jnp.where(at_floor & (length > 0), memory.trusted + 1, 0)
        broke = (at_floor & ~finite) | (trusted > _MOST_TRUSTED_STEPS)
        status = self._status(memory, broke, segment.time + offset, first.slope().x, excesses)
        memory = memory._replace(step=step, peaks=peaks, trusted=trusted, status=status)
        return (
            states,
            self._counted(memory, counts, segment, done * length) if self.equations.resets else memory,
            done,
            aim,
        )

    def _step(
        self, field: Field, valuation: Valuation, states: States, peaks: States, size: Value, at_floor: Value
    ) -> tuple[States, States, Value]:
        """The end of a step, the peaks so far, and each state's error as a share of what is allowed."""
        matrix = self._linearised(valuation, size) if self.implicit else None
        # Terms that cancel leave rounding noise in the slope, which no step size can resolve.
        reach = size if matrix is None else size / (1 + jnp.abs(matrix.diagonal))
        noise = 50 * jnp.finfo(float).eps * reach * jnp.nan_to_num(self._term_sizes(valuation), posinf=0.0)
        floor = lax.stop_gradient(jnp.maximum(self._floor_under(peaks.x), noise / self.tolerance))
        # In a step that is taken on trust, a state that grows from zero has no size for the iteration to settle in.
        settled = allowed_error(peaks, floor, self.per_unknown, self.tolerance)
        end, error = try_step(field, states, States(*(jnp.where(at_floor, jnp.inf, it) for it in settled)), matrix)
        peaks = jax.tree.map(lambda peak, y: jnp.maximum(peak, jnp.abs(y)), peaks, lax.stop_gradient(end))
        allowed = allowed_error(peaks, floor, self.per_unknown, self.tolerance)
        of_gradients = jnp.max(jnp.abs(error.gradients) / allowed.gradients, axis=1, initial=0.0)
        return end, peaks, jnp.maximum(jnp.abs(error.x) / allowed.x, of_gradients)

    def _floor_under(self, peaks: Value) -> Value:
        return self.floor

    def _linearised(self, valuation: Valuation, size: Value) -> Linearised:
        return Linearised.of(size * self.equations.dynamics.matrix(valuation, self.plant.system.states))

    def _term_sizes(self, valuation: Valuation) -> Value:
        return jnp.array(self.equations.term_sizes.values(valuation))

    def _status(self, memory: Memory, broke: Value, time: Value, slope: Value, excesses: Value) -> Status:
        """The state to blame is one whose slope is undefined, or else the one that last had the largest error."""
        before = memory.status
        spent = jnp.where(before.steps >= memory.budget, int(Outcome.TOO_MANY_STEPS), int(Outcome.DONE))
        worst = jnp.where(jnp.all(jnp.isfinite(excesses)), jnp.argmax(excesses), before.state)
        culprit = jnp.where(jnp.all(jnp.isfinite(slope)), worst, jnp.argmin(jnp.isfinite(slope)))
        outcome = jnp.where(broke, int(Outcome.BROKE_DOWN), spent)
        return Status(outcome, before.steps + 1, before.divisions, lax.stop_gradient(time), culprit)

    def _check_roots(self, valuation: Valuation, memory: Memory) -> Memory:
        """A base just below zero is an empty tank. One well below zero is a model with no solution."""
        equations = self.equations
        bases, exponents = (
            lax.stop_gradient(jnp.array(part.values(valuation)))
            for part in (equations.root_bases, equations.root_exponents)
        )
        negative = (bases < -1e-3 * memory.root_peaks - 1e-30) & (exponents != jnp.round(exponents))
        broke = jnp.any(negative) & (memory.status.outcome == int(Outcome.DONE))
        failure = memory.status._replace(
            outcome=int(Outcome.BROKE_DOWN), state=jnp.array(equations.root_owners)[jnp.argmax(negative)]
        )
        status = jax.tree.map(partial(jnp.where, broke), failure, memory.status)
        return memory._replace(status=status)
