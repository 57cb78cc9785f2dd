"""Shapes of expressions that share the solution of a set of equations, such as the currents of cells in parallel.

Every unknown of the set would give its terms a shape of their own, and each would solve the whole set again. So the
solutions `z(a(v))` are found first, and become leaves. With the expressions `f(z, v)`,

    M = df/dv + (df/dz) (dz/da) (da/dv)
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

from symid.arrays import Array
from symid.compiler.symbolic.lowering import Lowering, solution_of
from symid.compiler.symbolic.shapes import Shapes, Sums, picked
from symid.compiler.symbolic.terms import Value
from symid.spec.language.graph import Graph
from symid.spec.language.implicit import EquationSet, Implicit

# The equations and their number of arguments, which an anchor adds to; and the arguments of each of their solutions.
Kind = tuple[EquationSet | Graph, int]
Calls = dict[Kind, list[tuple[sp.Expr, ...]]]
# A single equation that is solved this often is compiled once for all its calls, whatever terms they stand in.
_MANY_CALLS = 4


def shapes_of(expressions: Sequence[sp.Expr], places: Mapping[sp.Symbol, int], moving: int, lenient: bool) -> Shapes:
    found: defaultdict[Kind, dict[tuple[sp.Expr, ...], None]] = defaultdict(dict)
    seen, waiting = set(), list(expressions)
    while waiting:
        if (node := waiting.pop()) in seen:
            continue
        seen.add(node)
        if isinstance(node, Implicit) and node.args[1] == 0 and node.args[3:]:
            found[node.args[0], len(node.args) - 3][node.args[3:]] = None
            if _count(node.args[0]) > 1:
                continue
        waiting += node.args
    shared = {key: list(calls) for key, calls in found.items() if _count(key[0]) > 1 or len(calls) >= _MANY_CALLS}
    if not shared:
        return Shapes(expressions, places, moving, partial(Lowering, lenient=lenient))
    return _SolvedShapes(expressions, shared, places, moving, lenient)


def _count(equations: EquationSet | Graph) -> int:
    return len(equations.shown if isinstance(equations, Graph) else equations.equations)


class _Solutions:
    """All calls of one set of equations. Their arguments are the rows of `inner` from `first` on."""

    def __init__(self, equations: EquationSet | Graph, shape: tuple[int, int], inner: Shapes, first: int) -> None:
        self._solution, self._shape = solution_of(equations), shape
        self._rows = slice(first, first + shape[0] * shape[1])
        own = np.flatnonzero((inner.rows >= first) & (inner.rows < self._rows.stop))
        calls, arguments = np.divmod(inner.rows[own] - first, shape[1])
        used = [np.unique(inner.columns[own[calls == k]]) for k in range(shape[0])]
        #: For each call, the places in `v` that it depends on, filled up with -1.
        self.columns = np.array([np.pad(it, (0, max(map(len, used)) - len(it)), constant_values=-1) for it in used])
        self._entries = np.full((*shape, self.columns.shape[1]), len(inner.rows))
        for entry, call, argument in zip(own, calls, arguments, strict=True):
            self._entries[call, argument, np.searchsorted(used[call], inner.columns[entry])] = entry

    def values(self, arguments: Value) -> Value:
        """By call and unknown."""
        return jax.vmap(self._solution.values)(arguments[self._rows].reshape(self._shape))

    def slopes(self, z: Value, arguments: Value, entries: Value) -> Value:
        """By call, unknown and one of the call's `columns`."""
        by_argument = jax.vmap(self._solution.slopes)(z, arguments[self._rows].reshape(self._shape))
        return jnp.sum(by_argument[..., None] * picked(entries, self._entries)[:, None], axis=2)


class _SolvedShapes(Shapes):
    def __init__(
        self, expressions: Sequence[sp.Expr], calls: Calls, places: Mapping[sp.Symbol, int], moving: int, lenient: bool
    ) -> None:
        results = [(key, 0, k, *it) for (key, _), own in calls.items() for it in own for k in range(_count(key))]
        leaves = {Implicit(*it): sp.Symbol(f"solution {k}") for k, it in enumerate(results)}
        self._size, self._leaves = len(expressions), len(leaves)
        shifted = {it: k for k, it in enumerate(leaves.values())} | {it: k + len(leaves) for it, k in places.items()}
        lower = partial(Lowering, lenient=lenient)
        outer = Shapes([it.xreplace(leaves) for it in expressions], shifted, moving + len(leaves), lower)
        inner = shapes_of([it for own in calls.values() for call in own for it in call], places, moving, lenient)
        self._outer, self._inner, self._sets, first = outer, inner, list[_Solutions](), 0
        # For each leaf, the places in `v` that it depends on.
        reach: list[Array] = []
        for (equations, count), own in calls.items():
            self._sets.append(_Solutions(equations, (len(own), count), inner, first))
            reach += list(np.repeat(self._sets[-1].columns, _count(equations), axis=0))
            first += len(own) * count
        starts = np.cumsum([0, *map(len, reach)])
        # Each product is of an entry of `outer` and a slope; the slope past the last is 1.
        products = [(np.zeros(0, int),) * 3]
        for entry, column in enumerate(outer.columns):
            if column >= len(leaves):
                products.append((np.array([entry]), starts[-1:], np.array([column - len(leaves)])))
            else:
                kept = np.flatnonzero(reach[column] >= 0)
                products.append((np.full(len(kept), entry), starts[column] + kept, reach[column][kept]))
        self._of_outer, self._of_slopes, columns = map(np.concatenate, zip(*products, strict=True))
        cells, cell_of = np.unique(outer.rows[self._of_outer] * moving + columns, return_inverse=True)
        self.rows, self.columns = np.divmod(cells, max(moving, 1))
        self._summed = Sums(cell_of, len(cells) + 1)

    def uses(self, place: int) -> bool:
        return self._inner.uses(place) or self._outer.uses(place + self._leaves)

    def _with_leaves(self, v: Value) -> Value:
        arguments = self._inner.values(v)
        return _flat([*(it.values(arguments) for it in self._sets), v])

    def values(self, v: Value) -> Value:
        return self._outer.values(self._with_leaves(v))

    def sizes(self, v: Value) -> Value:
        return self._outer.sizes(self._with_leaves(v))

    def with_entries(self, v: Value) -> tuple[Value, Value]:
        arguments, inner = self._inner.with_entries(v)
        solved = [it.values(arguments) for it in self._sets]
        values, outer = self._outer.with_entries(_flat([*solved, v]))
        slopes = _flat(
            [*(it.slopes(z, arguments, inner) for it, z in zip(self._sets, solved, strict=True)), jnp.ones(1)]
        )
        return values, self._summed([picked(outer, self._of_outer) * picked(slopes, self._of_slopes)])


def _flat(arrays: Sequence[Value]) -> Value:
    return jnp.concatenate([it.ravel() for it in arrays])
