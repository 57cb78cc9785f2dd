"""Many members of a sweep side by side, with the batch on the last axis of every array.

The equations are those of `system.py`, with `x[i, m]` and `S[i, p, m]` for member `m`. No operation mixes members, so
that axis is the one along which a processor's vector instructions and a GPU's threads run.
"""

import jax
import jax.numpy as jnp
import sympy as sp

from symid.compiler.dynamics.system import Plant, States, System
from symid.compiler.dynamics.timeline import RecordArrays, Timeline
from symid.compiler.symbolic.equations import Equations, Valuation
from symid.compiler.symbolic.terms import Value

# Members side by side on a CPU: enough to fill its vectors, few enough to stay in its nearest cache.
CPU_LANES = 8


class Lanes(Plant):
    """A `Plant` without delays in which each value has a last axis of members, as `unknowns` and `knowns` do.

    The record's inputs may have that axis too, and so may its times, with their start and longest interval.
    """

    def __init__(self, system: System, unknowns: Value, knowns: Value, record: RecordArrays, width: int) -> None:
        self.system, self.unknowns, self.width, self.valid = system, unknowns, width, jnp.array(True)
        self.zero_gradient = jnp.zeros((width + bool(width), unknowns.shape[-1]), unknowns.dtype)
        self.timeline = Timeline(record, system.channels, [0.0], [self.zero_gradient])
        symbols: list[list[sp.Symbol]] = []

        def one(unknowns: Value, knowns: Value, record: RecordArrays) -> tuple[list[list[Value]], States, Value]:
            plant = Plant(system, unknowns, knowns, record, width, extra_entries=bool(width))
            symbols.extend(list(part) for part in plant.static)
            start = plant.initial()
            return [list(part.values()) for part in plant.static], start, plant.rounding_floor(start, 1.0)

        # Only the first samples matter for the start.
        first, times = record._replace(inputs=record.inputs[:, :2], lead=None), -1 if record.elapsed.ndim == 2 else None
        if times:
            first = first._replace(elapsed=record.elapsed[:2], count=jnp.array(2))
        axes = RecordArrays(times, -1 if record.inputs.ndim == 3 else None, times, None, times)
        static, self._start, self._floor = jax.vmap(one, (-1, -1, axes), -1)(unknowns, knowns, first)
        self.static = Valuation(*(dict(zip(*pair, strict=True)) for pair in zip(symbols, static, strict=True)))

    def initial(self) -> States:
        return self._start

    def rounding_floor(self, start: States, tolerance: Value) -> Value:
        return self._floor / tolerance

    def evaluate(self, equations: Equations, valuation: Valuation) -> States:
        values, gradients = equations(valuation)
        shape, dtype = self.zero_gradient.shape[1:], self.zero_gradient.dtype
        return States(
            [jnp.broadcast_to(x, shape).astype(dtype) for x in values],
            [self.zero_gradient if it is None else jnp.broadcast_to(it, self.zero_gradient.shape) for it in gradients],
        )
