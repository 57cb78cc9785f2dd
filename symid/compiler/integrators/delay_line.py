"""The past of the states that a delay inside a feedback loop looks back at.

Each step leaves its values and slopes at both ends, and the cubic through those gives `x(t - L)`. Its gradient is

    d x(t - L)/dp = S(t - L) - x'(t - L) dL/dp
"""

from typing import NamedTuple

import jax.numpy as jnp
import sympy as sp

from symid.compiler.dynamics.system import Plant, States
from symid.compiler.dynamics.timeline import delay_groups
from symid.compiler.runtime.dense import put
from symid.compiler.symbolic.equations import Valuation
from symid.compiler.symbolic.terms import Value


class Past(NamedTuple):
    """For each step taken, its two times, and value and slope at both. Entry 0 is the time before the record."""

    begins: Value
    lengths: Value
    nodes: Value  # (steps, 4, remembered states, value and gradient)
    count: Value
    # The latest step is written at the start of the next: writing after reading would copy the arrays.
    latest: tuple[Value, Value, Value]


class DelayLine:
    def __init__(self, plant: Plant) -> None:
        model, timeline = plant.system.model, plant.timeline
        self.delays = [delay for delay in model.delays if delay.kind == "state"]
        self.sources = jnp.array([plant.system.states.index(sp.Symbol(delay.source)) for delay in self.delays], int)
        groups = [delay_groups(model).index(delay.length) for delay in self.delays]
        self.lengths = [(timeline.delays[group], timeline.delay_gradients[group]) for group in groups]
        self.capacity = 16 * timeline.size + 16_384
        self.tie = timeline.tie
        # With steps this short, the latest one is never looked at.
        self.longest_step = 0.49 * jnp.min(jnp.array([jnp.inf, *(length for length, _ in self.lengths)]))

    def _node(self, states: States) -> Value:
        return jnp.concatenate([states.x[:, None], states.gradients], axis=1)[self.sources]

    def start(self, states: States) -> Past | None:
        if not self.delays:
            return None
        first = self._node(states)
        nodes = put(jnp.zeros((self.capacity, 4, *first.shape)), 0, jnp.stack([first, 0 * first] * 2))
        begins = put(jnp.full(self.capacity, jnp.inf), 0, -1e30)
        return Past(begins, jnp.full(self.capacity, 2e30), nodes, jnp.array(0), (begins[0], jnp.array(2e30), nodes[0]))

    def written(self, past: Past | None) -> Past | None:
        if past is None:
            return None
        arrays = (put(array, past.count, entry) for array, entry in zip(past[:3], past.latest, strict=True))
        return Past(*arrays, past.count + jnp.isfinite(past.latest[0]), past.latest)  # type: ignore[call-arg]

    def record(self, past: Past, taken: Value, begin: Value, length: Value, ends: list[States]) -> Past:
        """`ends` holds states and slopes at the step's beginning, then at its end."""
        nodes = jnp.stack([self._node(states) for states in ends])
        return past._replace(latest=(jnp.where(taken & (length > 0), begin, jnp.inf), length, nodes))

    def read(self, past: Past | None, elapsed: Value, side: Value) -> tuple[Valuation, dict[sp.Symbol, Value]]:
        """The delayed states and their speeds, by cubic Hermite interpolation. `side` settles a tie: 1 is after it."""
        values, gradients, speeds = {}, {}, {}
        for k, (delay, (length, length_gradient)) in enumerate(zip(self.delays, self.lengths, strict=True)):
            assert past is not None
            step = jnp.searchsorted(past.begins, elapsed - length + side * self.tie, side="right") - 1
            y0, f0, y1, f1 = past.nodes[step, :, k]
            h = past.lengths[step]
            s = jnp.clip((elapsed - length - past.begins[step]) / h, -1.0, 2.0)
            square, cube = 3 * (y1 - y0) - h * (2 * f0 + f1), h * (f0 + f1) - 2 * (y1 - y0)
            node = y0 + s * (h * f0 + s * (square + s * cube))
            speeds[delay.symbol] = f0[0] + s * (2 * square[0] + 3 * s * cube[0]) / h
            values[delay.symbol], gradients[delay.symbol] = node[0], node[1:] - speeds[delay.symbol] * length_gradient
        return Valuation(values, gradients), speeds
