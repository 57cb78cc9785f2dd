"""Many members of a sweep side by side, with the batch on the last axis of every array.

That is the axis along which a processor's vector instructions and a GPU's threads run.
"""

import jax
import jax.numpy as jnp
import sympy as sp

from symid.compiler import xla
from symid.compiler.equations import Equations, Point
from symid.compiler.lowering import Value
from symid.compiler.system import Bound, States, System
from symid.compiler.timeline import Record, Timeline


class Lanes(Bound):
    """A `Bound` without delays in which each value has a last axis of members, as `unknowns` and `knowns` do."""

    def __init__(self, system: System, unknowns: Value, knowns: Value, record: Record, tolerance: Value) -> None:
        self.system, self.unknowns, self.width, self.valid = system, unknowns, len(unknowns), jnp.array(True)
        self.zero_row = jnp.zeros((self.width + 1, unknowns.shape[-1]), unknowns.dtype)
        self.timeline = Timeline(record, system.channels, [0.0], [self.zero_row])
        symbols: list[list[sp.Symbol]] = []

        def one(unknowns: Value, knowns: Value, inputs: Value) -> tuple[list[list[Value]], States, Value]:
            bound = Bound(system, unknowns, knowns, record._replace(inputs=inputs), len(unknowns), spare=1)
            symbols.extend(list(part) for part in bound.static)
            start = bound.initial()
            return [list(part.values()) for part in bound.static], start, bound.rounding_floor(start, tolerance)

        # Only the first samples matter for the start.
        axes = (-1, -1, -1 if record.inputs.ndim == 3 else None)
        static, self._start, self._floor = jax.vmap(one, axes, -1)(unknowns, knowns, record.inputs[:, :2])
        self._static = [xla.packed(dict(zip(*pair, strict=True))) for pair in zip(symbols, static, strict=True)]

    def initial(self) -> States:
        return self._start

    def rounding_floor(self, start: States, tolerance: Value) -> Value:
        return self._floor

    def evaluate(self, equations: Equations, point: Point) -> States:
        # Fused into a row, a partial derivative would be computed again for each of the row's entries.
        values, slopes = xla.apart(lambda: equations.with_slopes(point))()
        rows = equations.chained(slopes, point)
        lanes = self.zero_row[0]
        return States(
            [jnp.broadcast_to(x, lanes.shape).astype(lanes.dtype) for x in values],
            [self.zero_row if row is None else row for row in rows],
        )
