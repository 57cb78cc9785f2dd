"""Linear models, discretised exactly.

For `x' = A x + B w`, the forcing `w` and its slope join the states, so that one matrix describes a segment:

    z = [x, w, w']    z' = M z    M = [[A, B, 0], [0, 0, I], [0, 0, 0]]    z(t + h) = exp(M h) z(t)

On an even grid `exp(M h)` is computed once. Otherwise `h` is split into powers of two of a small unit, whose
exponentials are kept, and a remainder that a Taylor series crosses.
"""

from typing import Any

import jax.numpy as jnp
import sympy as sp
from jax import lax

from symid.compiler.dynamics.system import Plant, States, System, moved
from symid.compiler.dynamics.timeline import Segment, Timeline
from symid.compiler.integrators import exponential
from symid.compiler.integrators.march import Integrator
from symid.compiler.runtime.dense import put
from symid.compiler.symbolic.terms import Value, total
from symid.spec.algebra.linearity import LinearForm

# Past this many matrix entries, whole-array operations beat one operation for each entry.
_MOST_UNROLLED = 120


class LinearEquations:
    def __init__(self, system: System, form: LinearForm, ramps: bool) -> None:
        self.ramps = ramps
        self.order, self.terms = len(system.states), len(form.forcing)
        self.size = self.order + self.terms * (1 + ramps)
        whole = sp.zeros(self.size)
        whole[: self.order, : self.order + self.terms] = form.a.row_join(form.b)
        for k in range(self.terms * ramps):
            whole[self.order + k, self.order + self.terms + k] = 1
        entries = whole.todok()
        places = {place: number for number, place in enumerate(entries, start=1)}
        self.places = [[places.get((i, j), 0) for j in range(self.size)] for i in range(self.size)]
        self.entries = system.prepare([sp.S.Zero, *entries.values()])
        self.forcing = system.prepare(list(form.forcing))

    def matrix(self, plant: Plant) -> Value:
        return _joined(plant.evaluate(self.entries, plant.static))[jnp.array(self.places)]


def _joined(states: States) -> Value:
    x, gradients = states.stacked()
    return jnp.concatenate([x[:, None], gradients], axis=1)


class ExactSteps(Integrator):
    """Segments of any length: a binary ladder of exponentials, and a Taylor series for what is left."""

    loops = True

    def __init__(self, plant: Plant, equations: LinearEquations) -> None:
        super().__init__(plant)
        self.equations = equations
        self.matrix = equations.matrix(plant)
        longest, order = self.timeline.record.longest, equations.order
        needed = exponential.levels_for(self.matrix[:order, :order, 0], longest)
        self.levels = jnp.minimum(needed, exponential.MOST_LEVELS - 1)
        self.unit = jnp.ldexp(longest, -self.levels)
        first = jnp.where(needed == self.levels, exponential.smallest_step(self.matrix * longest, self.levels), jnp.nan)
        ladder = put(jnp.zeros((exponential.MOST_LEVELS, *first.shape), first.dtype), 0, first)
        self.ladder = lax.fori_loop(
            0, self.levels, lambda k, rungs: put(rungs, k + 1, exponential.doubled(rungs[k])), ladder
        )

    def advance(self, states: States, memory: Any, segment: Segment) -> tuple[States, Any]:
        plant, equations = self.plant, self.equations
        if segment.opening is not None:
            states = moved(states, plant.slope(states, segment.signals()).x, -segment.opening)
        parts = [_joined(states)]
        if equations.terms:
            parts.append(_joined(plant.evaluate(equations.forcing, plant.static | segment.signals())))
        if equations.ramps:
            # The forcing is affine in time, so any later point gives its slope.
            span = self.timeline.mean_interval + (self.timeline.mean_interval == 0)
            later = _joined(plant.evaluate(equations.forcing, plant.static | segment.signals(span)))
            parts.append((later - parts[-1]) / span)
        units = jnp.floor(lax.stop_gradient(segment.length / self.unit))

        def climb(k: Value, vector: Value) -> Value:
            taken = jnp.floor(jnp.ldexp(units, -k)) % 2 == 1
            return jnp.where(taken, vector + exponential.product(self.ladder[k], vector), vector)

        vector = lax.fori_loop(0, self.levels + 1, climb, jnp.concatenate(parts))
        vector += exponential.series(self.matrix * (segment.length - units * self.unit), vector)
        states = States(vector[: equations.order, 0], vector[: equations.order, 1:])
        if segment.closing is not None:
            states = moved(states, plant.slope(states, segment.signals(segment.length)).x, segment.closing)
        return states, memory


class EvenTimeline(Timeline):
    """On an even grid a delay is a whole number of samples and a fraction, the same in every interval."""

    def __init__(self, plain: Timeline) -> None:
        super().__init__(plain.record, plain.channels, plain.delays, plain.delay_gradients)
        interval = self.mean_interval
        whole = [jnp.floor(lax.stop_gradient((delay + self.tie) / interval)) for delay in self.delays[1:]]
        self.lags = [jnp.clip(jnp.nan_to_num(count), 0, self.size).astype(int) for count in whole]
        self.fractions = [delay - count * interval for delay, count in zip(self.delays[1:], whole, strict=True)]
        self.late = [(fraction > self.tie).astype(int) for fraction in self.fractions]

    def segment(self, index: Value) -> Segment:
        return self.piece(index, self.late)

    def piece(self, index: Value, waiting: list[Value]) -> Segment:
        """The part of an interval in which the `waiting` groups still show their earlier sample."""
        pointers = [index - lag - waits for lag, waits in zip(self.lags, waiting, strict=True)]
        return self.fill([index, *pointers], index * self.mean_interval, self.mean_interval)


class EvenSteps(Integrator):
    """Held inputs on an even grid: one precomputed matrix takes the states and the forcing across an interval."""

    timeline: EvenTimeline

    def __init__(self, plant: Plant, equations: LinearEquations) -> None:
        super().__init__(plant)
        self.equations = equations
        timeline, order = self.timeline, equations.order
        matrix = equations.matrix(plant)
        interval = timeline.mean_interval
        levels = exponential.levels_for(matrix[:order, :order, 0], interval)
        # Piece 0 begins at the row; piece d begins when group d takes its next sample.
        begins = jnp.array([0.0, *timeline.fractions])
        remaining = jnp.concatenate([(interval - begins)[:, None], -jnp.stack(timeline.delay_gradients)], axis=1)
        numbers = jnp.arange(len(begins))
        settled = jnp.maximum(begins, 0.0)
        before = (settled[:, None] < settled) | ((settled[:, None] == settled) & (numbers[:, None] < numbers))
        self.waiting = [list(row[1:].astype(int)) for row in before]

        def to_end(length: Value) -> Value:
            scaled = matrix * length[0] + jnp.where(jnp.arange(len(length)) > 0, matrix[..., :1] * length, 0.0)
            return exponential.exponential(scaled, levels)[:order]

        # Each piece's forcing acts until the end of the interval, less what the next piece takes over.
        ends = lax.map(to_end, remaining)
        rank = jnp.sum(before, axis=0)
        follows = rank[:, None] + 1 == rank
        gains = ends - jnp.sum(jnp.where(follows[:, :, None, None, None], ends, 0.0), axis=1)
        self.change: Value = jnp.concatenate([ends[0, :, :order], *gains[:, :, order:]], axis=1)
        self.unrolled = self.change[..., 0].size <= _MOST_UNROLLED

    def advance(self, states: States, memory: Any, segment: Segment) -> tuple[States, Any]:
        values, gradients = list(states.x), list(states.gradients)
        for waiting in self.waiting:
            forcing = self.equations.forcing(self.plant.static | self.timeline.piece(segment.index, waiting).signals())
            values += forcing[0]
            gradients += forcing[1]
        if not self.unrolled:
            vector = _joined(
                States(
                    list(map(jnp.asarray, values)), [self.plant.zero_gradient if r is None else r for r in gradients]
                )
            )
            vector = vector[: len(self.change)] + exponential.product(self.change, vector)
            return States(vector[:, 0], vector[:, 1:]), memory
        change = [[(entry[0], entry[1:]) for entry in line] for line in self.change]
        x = [values[i] + total(a * v for (a, _), v in zip(line, values, strict=True)) for i, line in enumerate(change)]
        through_matrix = [total(da * v for (_, da), v in zip(line, values, strict=True)) for line in change]
        through_vector = [
            total(a * r for (a, _), r in zip(line, gradients, strict=True) if r is not None) for line in change
        ]
        return States(
            x,
            [sum(three[1:], three[0]) for three in zip(states.gradients, through_matrix, through_vector, strict=True)],
        ), memory
