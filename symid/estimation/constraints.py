"""Inequalities between unknowns, `c(x) <= 0`. The optimiser tries no point that breaks one.

A step keeps their tangents, `c + G d <= 0`, by an active set: each that would be broken becomes a heavy row of the
least-squares problem. What a curved one is still broken by is then put right without a simulation.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

from symid.arrays import Array
from symid.compiler.layout import Layout
from symid.compiler.runtime.process import own_settings
from symid.compiler.symbolic.lowering import Lowering
from symid.compiler.symbolic.terms import Value
from symid.estimation.squares import Triangle, bounded_step
from symid.spec.model import Model

_HEAVY = 1e4
# As shares of the size of a constraint's terms.
_ROUNDING, _TOUCHING = 1e-12, 1e-7


@dataclass(frozen=True)
class Constrained(Triangle):
    excesses: Array = field(default_factory=lambda: np.zeros(0))
    slopes: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def step(self, units: Array, low: Array, high: Array, radius: float = np.inf) -> Array:
        sizes = np.linalg.norm(self.slopes * units * (low < high), axis=1)
        weights = _HEAVY * (np.max(self.norms * units) or 1.0) / np.where(sizes > 0, sizes, np.inf)
        active = np.zeros(len(sizes), bool)

        def holding(targets: Array) -> Array:
            rows = (weights[:, None] * self.slopes)[active], (weights * targets)[active]
            stacked = Triangle(np.vstack([self.factor, rows[0]]), np.concatenate([self.residual, rows[1]]))
            return bounded_step(stacked, units, low, high, radius)

        for _ in range(3 * len(active) + 1):
            step = holding(self.excesses)
            pressures = weights * (self.excesses + self.slopes @ step)
            if (active & (pressures < 0)).any():
                active[np.argmin(np.where(active, pressures, np.inf))] = False
            elif (~active & (pressures > 0)).any():
                active[np.argmax(np.where(active, -np.inf, pressures))] = True
            else:
                break
        # A heavy row still gives a little, so it is aimed that much further in.
        return holding(2 * self.excesses + self.slopes @ step) if active.any() else step


@lru_cache(maxsize=16)
def _compiled(model: Model) -> Callable[[Array], Any]:
    def excesses(unknowns: Value) -> tuple[Value, Value]:
        values = dict(zip((it.symbol for it in model.unknowns), unknowns, strict=True))
        lower = Lowering(values | {sp.Symbol(name): value for name, value in model.knowns.items()})
        found = jnp.array([lower(it) for it in model.constraints.values()], float)
        return found, found

    return own_settings()(jax.jit(jax.vmap(jax.jacfwd(excesses, has_aux=True))))


class Constraints:
    """Each of the model's, once for every record."""

    def __init__(self, model: Model, layout: Layout) -> None:
        self.names, self._columns = [*model.constraints] * len(layout.columns), layout.columns
        self._function = _compiled(model)

    def at(self, x: Array) -> tuple[Array, Array, Array]:
        """`c`, `G`, and the size of each one's terms."""
        own, excesses = map(np.asarray, self._function(x[self._columns]))
        slopes = np.zeros((*excesses.shape, len(x)))
        np.put_along_axis(slopes, self._columns[:, None], np.where(np.isfinite(own), own, 0.0), axis=2)
        slopes = slopes.reshape(excesses.size, len(x))
        return excesses.ravel(), slopes, np.abs(slopes) @ np.abs(x)

    def broken(self, x: Array) -> list[str]:
        excesses, _, sizes = self.at(x)
        return self._named(~(excesses <= _ROUNDING * sizes))

    def touched(self, x: Array) -> tuple[list[str], Array]:
        """Those that `x` rests on, and which unknowns they hold."""
        excesses, slopes, sizes = self.at(x)
        rows = (excesses >= -_TOUCHING * sizes) & slopes.any(axis=1)
        return self._named(rows), np.asarray(slopes[rows].any(axis=0))

    def _named(self, rows: Array) -> list[str]:
        return list(dict.fromkeys(name for name, row in zip(self.names, rows, strict=True) if row))

    def around(self, x: Array, triangle: Triangle) -> Constrained:
        return Constrained(triangle.factor, triangle.residual, None, *self.at(x)[:2])

    def restored(self, x: Array, lower: Array, upper: Array) -> Array:
        """The nearest point that keeps them, by Newton's method; or one that does not, if none is found."""
        units = np.where(x != 0, np.abs(x), 1.0)
        for _ in range(30):
            excesses, slopes, sizes = self.at(x)
            if not (excesses > 0).any() or np.isnan(excesses).any():
                break
            nearest = Constrained(np.diag(1 / units), 0 * x, None, excesses + 0.1 * _ROUNDING * sizes, slopes)
            with np.errstate(all="ignore"):
                x = np.clip(x + nearest.step(units, lower - x, upper - x), lower, upper)
        return x
