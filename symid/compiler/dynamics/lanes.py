"""Many members of a sweep side by side, with the batch on the last axis of every array.

The equations are those of `system.py`, with `x[i, m]` and `S[i, p, m]` for member `m`. No operation mixes members, so
that axis is the one along which a processor's vector instructions and a GPU's threads run.
"""

import jax
import jax.numpy as jnp
import sympy as sp

from symid.compiler.dynamics.system import Plant, States, System
from symid.compiler.dynamics.timeline import RecordArrays, Timeline
from symid.compiler.runtime import xla
from symid.compiler.symbolic.equations import Equations, Valuation
from symid.compiler.symbolic.lowering import Value


class Lanes(Plant):
    """A `Plant` without delays in which each value has a last axis of members, as `unknowns` and `knowns` do."""

    def __init__(self, system: System, unknowns: Value, knowns: Value, record: RecordArrays, tolerance: Value) -> None:
        self.system, self.unknowns, self.width, self.valid = system, unknowns, len(unknowns), jnp.array(True)
        self.zero_gradient = jnp.zeros((self.width + 1, unknowns.shape[-1]), unknowns.dtype)
        self.timeline = Timeline(record, system.channels, [0.0], [self.zero_gradient])
        symbols: list[list[sp.Symbol]] = []

        def one(unknowns: Value, knowns: Value, inputs: Value) -> tuple[list[list[Value]], States, Value]:
            plant = Plant(system, unknowns, knowns, record._replace(inputs=inputs), len(unknowns), extra_entries=1)
            symbols.extend(list(part) for part in plant.static)
            start = plant.initial()
            return [list(part.values()) for part in plant.static], start, plant.rounding_floor(start, tolerance)

        # Only the first samples matter for the start.
        axes = (-1, -1, -1 if record.inputs.ndim == 3 else None)
        static, self._start, self._floor = jax.vmap(one, axes, -1)(unknowns, knowns, record.inputs[:, :2])
        self._static = [xla.packed(dict(zip(*pair, strict=True))) for pair in zip(symbols, static, strict=True)]

    def initial(self) -> States:
        return self._start

    def rounding_floor(self, start: States, tolerance: Value) -> Value:
        return self._floor

    def evaluate(self, equations: Equations, valuation: Valuation) -> States:
        # Fused into a gradient, a partial derivative would be computed again for each of the gradient's entries.
        values, slopes = xla.unfused(lambda: equations.with_slopes(valuation))()
        gradients = equations.chained(slopes, valuation)
        lanes = self.zero_gradient[0]
        return States(
            [jnp.broadcast_to(x, lanes.shape).astype(lanes.dtype) for x in values],
            [self.zero_gradient if gradient is None else gradient for gradient in gradients],
        )
