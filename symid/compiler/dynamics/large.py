"""A large model's equations on whole vectors: `system.py` for a program that does not grow with the model.

The states are one vector `x`, and their gradients one matrix, which obeys `S' = A S + B` with `A` and `B` sparse.
"""

from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import lax

from symid.arrays import Array
from symid.compiler.dynamics.branches import ANCHORS, branches_of
from symid.compiler.dynamics.steady import equilibrium
from symid.compiler.dynamics.system import Plant, States, System, known_symbols
from symid.compiler.dynamics.timeline import RecordArrays, Segment, Timeline, channels
from symid.compiler.runtime import banded, dense
from symid.compiler.symbolic.equations import Valuation
from symid.compiler.symbolic.shapes import Shapes, Sums, picked
from symid.compiler.symbolic.solved_shapes import shapes_of
from symid.compiler.symbolic.terms import Value
from symid.errors import ModelError
from symid.spec.language import limits
from symid.spec.model import Model
from symid.spec.parts import TIME


class LargeSystem(System):
    """`v` holds the states, the unknowns, the knowns, the inputs, the time and the anchors."""

    def __init__(self, model: Model, reversible: bool = False) -> None:
        self.model, self.reversible, self.channels = model, reversible, channels(model)
        self.states, self.signals = (
            [state.symbol for state in model.states],
            [*(it.symbol for it in model.inputs), TIME],
        )
        moving = [*self.states, *(it.symbol for it in model.unknowns)]
        self.branches = branches_of(model)
        others = [*known_symbols(model), *self.signals, *self.branches.symbols]
        self._places = {it: k for k, it in enumerate([*moving, *others])}
        self._moving = len(moving)
        impulses = [it.symbol for it in model.inputs if it.hold == "impulse"]
        equations = self.branches.anchored(state.equation for state in model.states)
        self.flow = [it.xreplace(dict.fromkeys(impulses, sp.S.Zero)) for it in equations] if impulses else equations
        self.slopes = self.shapes(self.flow)
        self.shown = self.shapes(self.branches.anchored(it.equation for it in model.outputs))
        self.jumps = (
            self.shapes([sp.Add(*(f.diff(it) * it for it in impulses if f.has(it))) for f in equations])
            if impulses
            else None
        )
        self.starts = self.shapes([sp.S.Zero if it.initial is None else it.initial for it in model.states])

    def shapes(self, expressions: list[sp.Expr]) -> Shapes:
        return shapes_of(expressions, self._places, self._moving, lenient=True)

    @cached_property
    def latest_anchors(self) -> Shapes:
        return self.shapes(self.branches.latest)

    @cached_property
    def uses_time(self) -> bool:
        return self.slopes.uses(self._places[TIME])

    @cached_property
    def couplings(self) -> tuple[Array, Array, Array]:
        """The numbers, rows and columns of the entries of `A`."""
        numbers = np.flatnonzero(self.slopes.columns < len(self.states))
        return numbers, self.slopes.rows[numbers], self.slopes.columns[numbers]

    @cached_property
    def _band(self) -> tuple[Array, int]:
        """Each state's place in an order that keeps `A` near its diagonal, and how far from it `A` then reaches."""
        (_, rows, columns), size = self.couplings, len(self.states)
        places = np.arange(size)
        if np.abs(rows - columns).max(initial=0) > 2:
            from scipy.sparse import csgraph, csr_array

            pattern = csr_array((np.ones(len(rows)), (rows.astype(np.int32), columns.astype(np.int32))), (size, size))
            other = np.argsort(csgraph.reverse_cuthill_mckee(pattern))
            places = min(places, other, key=lambda it: np.abs(it[rows] - it[columns]).max())
        return places, int(np.abs(places[rows] - places[columns]).max(initial=1))

    def matrix(self, entries: Value) -> Value:
        """`A`, in full."""
        slopes, size = self.slopes, len(self.states)
        if size > limits.SCALAR_STATES:
            raise ModelError(
                f"{self.model.label}: a steady start, or stiff equations that couple most states, may have at most "
                f"{limits.SCALAR_STATES} states"
            )
        return picked(entries, slopes.table((size, size), slopes.rows, slopes.columns, slopes.columns < size))

    def diagonal(self, entries: Value) -> Value:
        slopes = self.slopes
        return picked(
            entries,
            slopes.table((len(self.states), 1), slopes.rows, 0 * slopes.rows, slopes.rows == slopes.columns)[:, 0],
        )

    def factored(self, entries: Value) -> Any:
        """`I - A` in a form that `solved` takes."""
        (places, reach), slopes, size = self._band, self.slopes, len(self.states)
        if 4 * reach > size:
            return dense.solve(jnp.eye(size) - self.matrix(entries), jnp.eye(size))
        rows, columns = places[slopes.rows], places[np.minimum(slopes.columns, size - 1)]
        within = np.where(rows >= columns, reach - (rows - columns), 2 * reach + 1 - (columns - rows))
        numbers = slopes.table((size, 2 * reach + 1), np.maximum(rows, columns), within, slopes.columns < size)
        return banded.factored(np.eye(1, 2 * reach + 1, reach) - picked(entries, numbers))

    def solved(self, factors: Any, right: Value) -> Value:
        if not isinstance(factors, banded.Factors):
            return dense.matmul(factors, right)
        places = self._band[0]
        return picked(banded.solved(factors, picked(right, np.argsort(places))), places)

    def spread(self, entries: Value, vector: Value) -> Value:
        """`A` times a vector."""
        numbers, rows, columns = self.couplings
        return Sums(rows, len(self.states))([picked(entries, numbers) * picked(vector, columns)])

    def fastest(self, entries: Value) -> Value:
        """A bound on the size of the eigenvalues of `A` that does not change with the units of the states."""
        sizes, vector, growth = jnp.nan_to_num(jnp.abs(entries), posinf=0.0), jnp.ones(len(self.states)), jnp.zeros(())
        for _ in range(4):
            grown = self.spread(sizes, vector)
            growth = jnp.max(grown / vector)
            vector = jnp.sqrt(vector * (grown / (jnp.max(grown) + 1e-300) + 1e-30))
        return growth


class LargePlant(Plant):
    """Its valuation is the vector `v`, and its states are always stacked."""

    system: LargeSystem

    def __init__(self, system: LargeSystem, unknowns: Value, knowns: Value, record: RecordArrays, width: int) -> None:
        self.system, self.unknowns, self.knowns, self.width = system, unknowns, knowns, width
        self.zero_gradient, self.valid = jnp.zeros(width), jnp.array(True)
        self.timeline = Timeline(record, system.channels, [0.0], [self.zero_gradient])

    def vector(self, x: Value, signals: Valuation) -> Value:
        values = jnp.array([signals.values[it] for it in self.system.signals], float)
        anchors = signals.values.get(ANCHORS, self.no_anchors())
        return jnp.concatenate([x, self.unknowns, self.knowns, values, anchors])

    def anchors_at(self, states: States, signals: Valuation) -> Value:
        return lax.stop_gradient(self.system.latest_anchors.values(self.vector(states.x, signals)))

    def evaluated(self, shapes: Shapes, states: States, signals: Valuation) -> States:
        v = self.vector(states.x, signals)
        if not self.width:
            return States(values := shapes.values(v), jnp.zeros((len(values), 0)))
        values, entries = shapes.with_entries(v)
        return States(values, shapes.gradients(entries, states.gradients))

    def carried(self, states: States) -> States:
        return states

    def slope(self, states: States, signals: Valuation) -> States:
        return self.evaluated(self.system.slopes, states, signals)

    def measure(self, states: States, signals: Valuation, is_row: Value) -> tuple[States, States]:
        return states, self.evaluated(self.system.shown, states, signals)

    def after_impulses(self, states: States, segment: Segment, signals: Valuation) -> States:
        if self.system.jumps is None:
            return states
        jump = self.evaluated(self.system.jumps, states, signals | Valuation(segment.doses, {}))
        return States(states.x + jump.x, states.gradients + jump.gradients)

    def entries(self, x: Value, signals: Valuation) -> Value:
        return self.system.slopes.with_entries(self.vector(x, signals))[1]

    def _own_initial(self) -> States:
        system, signals, size = self.system, self.first_signals(), len(self.system.states)
        given = self.evaluated(system.starts, States(jnp.zeros(size), jnp.zeros((size, self.width))), signals)
        given = self._with_start(given)
        is_steady = np.array([it.initial is None for it in system.model.states])
        if not len(steady := np.flatnonzero(is_steady)):
            return given

        def completed(x: Value, gradients: Value) -> States:
            own = np.maximum(np.cumsum(is_steady) - 1, 0)
            return States(
                jnp.where(is_steady, x[own], given.x), jnp.where(is_steady[:, None], gradients[own], given.gradients)
            )

        def balance(x: Value, gradients: Value) -> tuple[Value, Value, Value]:
            states = completed(x, gradients)
            slope, matrix = self.slope(states, signals), system.matrix(self.entries(states.x, signals))
            return slope.x[steady], matrix[steady][:, steady], slope.gradients[steady]

        guess = jnp.array([1.0 if it.guess is None else it.guess for it in system.model.states if it.initial is None])
        return completed(*system.looped(lambda: equilibrium(balance, guess, jnp.zeros((len(steady), self.width)))))

    def rounding_floor(self, start: States, tolerance: Value) -> Value:
        entries, interval = self.entries(start.x, self.first_signals()), self.timeline.mean_interval
        reach = jnp.nan_to_num(jnp.abs(entries), posinf=0.0) * interval / (1 + interval * self.system.fastest(entries))
        noise = jnp.abs(start.x)
        for _ in range(3):
            noise += self.system.spread(reach, noise)
        return noise * 100 * jnp.finfo(noise.dtype).eps / tolerance
