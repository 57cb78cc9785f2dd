"""Backward differentiation formulas of orders 1 to 5, for a large stiff model whose inputs seldom change.

`Y` holds the states beside their gradients. At order `k`, the polynomial `P` through the last `k + 1` values predicts
the next. A chord iteration then finds the correction `d` with which the polynomial through it and `k` of them obeys the
equations:

    d = c (f(P + d) - P')        1/c = sum, over those k, of 1/(time since)

The error is about `d/(k + 1)`. A step takes one or two slopes where a stage method takes twenty, and passes over the
rows, which are interpolated. But wherever an input jumps, the method has to start again from order 1.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from symid.compiler.dynamics.system import States
from symid.compiler.dynamics.timeline import Segment
from symid.compiler.integrators.adaptive import Memory
from symid.compiler.integrators.large import LargeSteps
from symid.compiler.integrators.march import Outcome
from symid.compiler.integrators.solvers import joined, split
from symid.compiler.runtime.dense import put
from symid.compiler.symbolic.terms import Value, total

_KEPT = 6
_MOST_ITERATIONS = 4
# These errors add up over more steps than those of a stage method.
_OF_STATES, _OF_GRADIENTS = 0.1, 10.0


class _Past(NamedTuple):
    """The last `count` values in a ring, with the newest at `head`, and how long before that one each was."""

    values: Value
    ages: Value
    head: Value
    count: Value

    @property
    def ranks(self) -> Value:
        return (self.head - np.arange(_KEPT)) % _KEPT

    @property
    def newest(self) -> Value:
        return lax.dynamic_index_in_dim(self.values, self.head, keepdims=False)

    def weights(self, degree: Value, ahead: Value) -> tuple[Value, Value]:
        """Of the values in the polynomial, and in its slope, at a time `ahead` of the newest."""
        used = self.ranks <= degree
        pairs, since = used & used[:, None] & ~np.eye(_KEPT, dtype=bool), ahead + self.ages
        weights = used * jnp.prod(
            jnp.where(pairs, since / jnp.where(pairs, self.ages - self.ages[:, None], 1), 1), axis=1
        )
        return weights, weights * jnp.sum(jnp.where(pairs, 1 / since, 0), axis=1)

    def change(self, weights: Value) -> Value:
        """From the newest value, so that rounding leaves a state at rest where it is."""
        newest = self.newest
        return total(weights[j] * (self.values[j] - newest) for j in range(_KEPT))

    def share(self, degree: Value, h: Value) -> Value:
        """The error of a step, as a share of its distance from the prediction."""
        return h / (h + jnp.sum(jnp.where(self.ranks == degree, self.ages, 0)))


class _Chord(NamedTuple):
    """The factors of `I - c A`; how fast the iteration lately converged; and what was found beside `A`."""

    factors: Any
    c: Value
    rate: Value
    horizon: Value
    floor: Value


class _History(NamedTuple):
    past: _Past
    chord: _Chord
    peaks: Value
    # How far the newest value is past the start of the segment.
    lead: Value
    order: Value
    steps_at_order: Value
    # The inputs and the states with which the last segment ended.
    left: Value


class MultiSteps(LargeSteps):
    def history(self, start: States) -> _History:
        y, zero, nan = joined(start), jnp.array(0), jnp.array(jnp.nan)
        system = self.plant.system
        factors = jax.tree.map(jnp.zeros_like, jax.eval_shape(system.factored, jnp.zeros(len(system.slopes.rows) + 1)))
        chord = _Chord(factors, nan, nan, *[jnp.zeros(len(y))] * 2)
        past = _Past(jnp.zeros((_KEPT, *y.shape)), jnp.zeros(_KEPT), zero, zero)
        left = jnp.full(len(y) + len(system.signals) - 1, jnp.nan)
        return _History(past, chord, jnp.abs(lax.stop_gradient(y)), jnp.zeros(()), zero, zero, left)

    def crossed(self, states: States, memory: Memory, segment: Segment) -> tuple[States, Memory]:
        history: _History = memory.history
        inputs = jnp.array([segment.signals().values[it] for it in self.plant.system.signals[:-1]], float)
        again, past = jnp.any(jnp.append(inputs, states.x) != history.left), history.past
        values = put(past.values, past.head, jnp.where(again, joined(states), past.newest))
        history = history._replace(
            past=past._replace(values=values, count=jnp.where(again, 1, past.count)),
            lead=jnp.where(again, 0.0, history.lead),
            order=jnp.where(again, 1, history.order),
            steps_at_order=jnp.where(again, 0, history.steps_at_order),
        )
        step = jnp.where(again, self.tolerance * self.timeline.mean_interval, memory.step)

        def unfinished(memory: Memory) -> Value:
            return (memory.history.lead < segment.length) & (memory.status.outcome == int(Outcome.DONE))

        memory = lax.while_loop(unfinished, partial(self._tried, segment), memory._replace(step=step, history=history))
        history, past = memory.history, memory.history.past
        lead = history.lead - segment.length
        end = split(past.newest + past.change(past.weights(jnp.minimum(history.order, past.count - 1), -lead)[0]))
        return end, memory._replace(history=history._replace(lead=lead, left=jnp.append(inputs, end.x)))

    def _tried(self, segment: Segment, memory: Memory) -> Memory:
        history: _History = memory.history
        past, order, h = history.past, history.order, memory.step
        h = jnp.minimum(h, self.longest_step) if self.plant.system.uses_time else h
        degree, c = (
            jnp.minimum(order, past.count - 1),
            1 / jnp.sum(jnp.where(past.ranks < order, 1 / (h + past.ages), 0)),
        )
        ahead, rise = map(past.change, past.weights(degree, h))
        signals = segment.signals(history.lead + h)
        y, chord, inverse_allowed, settled = self._corrected(history, signals, past.newest + ahead, rise, c, h)

        def excesses(degree: Value, ahead: Value) -> Value:
            misses = jnp.abs(lax.stop_gradient(y - past.newest - ahead)) * inverse_allowed
            return jnp.max(misses, axis=1) * past.share(degree, h)

        def growth_at(other: Value) -> Value:
            growth = jnp.max(excesses(other, past.change(past.weights(other, h)[0]))) ** (-1 / (other + 1))
            return jnp.where((other >= 1) & (other < past.count), growth, 0.0)

        own = excesses(degree, ahead)
        taken, growth = settled & (jnp.max(own) <= 1), jnp.max(own) ** (-1 / (degree + 1))
        is_due = settled & (history.steps_at_order >= order)
        others = lax.cond(is_due, lambda: lax.map(growth_at, order + np.array([-1, 1])), lambda: jnp.zeros(2))
        growths = jnp.array([growth, 0.95 * others[0], 0.9 * others[1] * taken])
        change = jnp.array([0, -1, 1])[jnp.argmax(growths)]
        growth = jnp.clip(0.8 * jnp.max(growths), jnp.where(degree > 0, 0.2, 1e-4), jnp.where(order > 1, 2.0, 10.0))
        growth = jnp.where(settled, jnp.where(taken, growth, jnp.minimum(growth, 0.7)), 0.25)
        head = (past.head + taken) % _KEPT
        kept = jnp.where(taken, y, past.newest)
        ages = jnp.where(np.arange(_KEPT) == head, 0.0, past.ages + taken * h)
        history = history._replace(
            past=_Past(put(past.values, head, kept), ages, head, jnp.minimum(past.count + taken, _KEPT)),
            chord=chord._replace(c=jnp.where(settled, chord.c, jnp.nan)),
            peaks=jnp.maximum(history.peaks, jnp.abs(lax.stop_gradient(kept))),
            lead=history.lead + taken * h,
            order=order + change,
            steps_at_order=jnp.where(change == 0, history.steps_at_order + 1, 0),
        )
        broke = ~taken & (h < jnp.maximum(1e-30 * self.timeline.mean_interval, 1e-14 * history.lead))
        status = self._status(memory, broke, segment.time + history.lead, y[:, 0], own)
        return memory._replace(step=h * growth, history=history, status=status)

    def _corrected(
        self, history: _History, signals: Any, predicted: Value, rise: Value, c: Value, h: Value
    ) -> tuple[Value, _Chord, Value, Value]:
        """The end of a step, the chord, the reciprocal of the error allowed in each entry, and whether it settled."""
        plant, system, chord = self.plant, self.plant.system, history.chord

        def renewed(_: _Chord) -> _Chord:
            v = lax.stop_gradient(plant.vector(predicted[:, 0], signals))
            entries = system.slopes.with_entries(v)[1]
            decay, interval = jnp.abs(system.diagonal(entries)), self.timeline.mean_interval / 10
            # Terms that cancel leave rounding noise in the slope, which no step size can resolve.
            noise = (
                500 * jnp.finfo(float).eps * h / (1 + h * decay) * jnp.nan_to_num(system.slopes.sizes(v), posinf=0.0)
            )
            floor = jnp.maximum(self._floor_under(history.peaks[:, 0]), noise / self.tolerance)
            return _Chord(system.factored(c * entries), c, jnp.array(0.2), interval / (1 + interval * decay), floor)

        is_fresh = (jnp.abs(c / chord.c - 1) < 0.2) & (chord.rate < 0.3) & (history.past.count > 1)
        chord = lax.cond(is_fresh, lambda it: it, renewed, chord)

        def iterate(carry: tuple[Value, ...]) -> tuple[Value, ...]:
            y, _, before, rate, number = carry
            residual = c * (joined(plant.slope(split(y), signals)) - rise) - (y - predicted)
            change = system.solved(chord.factors, residual)
            y = y + change
            weights = self._inverse_allowed(history, chord, lax.stop_gradient(y), h)
            size = jnp.max(jnp.abs(lax.stop_gradient(change)) * weights)
            rate = jnp.where(number > 0, jnp.maximum(0.3 * rate, size / before), rate)
            return y, weights, size, rate, number + 1

        def left(size: Value, rate: Value) -> Value:
            """What the iteration has yet to correct, as a share of the error allowed."""
            return size * jnp.minimum(rate + jnp.abs(c / chord.c - 1), 1.0)

        def unsettled(carry: tuple[Value, ...]) -> Value:
            _, _, size, rate, number = carry
            return (number == 0) | ((left(size, rate) > 0.3) & (number < _MOST_ITERATIONS))

        start = (predicted, jnp.zeros_like(predicted), jnp.zeros(()), chord.rate, jnp.array(0))
        y, weights, size, rate, _ = lax.while_loop(unsettled, iterate, start)
        # The estimate ages, so that it is soon measured again.
        return y, chord._replace(rate=1.1 * rate + 0.002), weights, left(size, rate) <= 0.3

    def _inverse_allowed(self, history: _History, chord: _Chord, y: Value, h: Value) -> Value:
        """An entry that is rising past its peak is measured against the size that it is heading for."""
        heading = jnp.maximum(jnp.abs(y) - history.peaks, 0) * (chord.horizon / h)[:, None]
        sizes = jnp.maximum(history.peaks, jnp.abs(y)) + heading
        least = jnp.maximum(1e-4 * sizes[:, 0], chord.floor)
        # At the tightest tolerance, a run with more divisions must still be the finer.
        rounding = 5e-14 * (1 + 2 * self.longest_step / self.timeline.record.longest)
        shares = np.append(_OF_STATES, np.full(y.shape[1] - 1, _OF_GRADIENTS))
        allowed = jnp.maximum(self.tolerance * shares, rounding) * jnp.maximum(
            sizes, least[:, None] * jnp.append(1.0, self.per_unknown)
        )
        return 1 / (allowed + 1e-290)
