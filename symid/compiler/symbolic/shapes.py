"""Many expressions as a few vector operations, so that the program does not grow with the model.

Each expression is a sum of terms. Terms that differ only in their symbols and numbers have one *shape*, which is
differentiated and traced once, and evaluated for all of them with its leaves picked from one vector `v` by index. The
partial derivatives are the entries of a sparse matrix `M = d(expressions)/dv`, so gradients `G` of `v` give `M G`.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

from symid.arrays import Array
from symid.compiler.symbolic.extremes import guarded
from symid.compiler.symbolic.partials import partials
from symid.compiler.symbolic.terms import Value, term_size, total

# From the values of symbols to the function that evaluates expressions there.
Lower = Callable[[Mapping[sp.Symbol, Value]], Callable[[sp.Expr], Value]]

_MOVING, _KNOWN, _NUMBER = "moving", "known", "number"
_MOST_UNROLLED = 8


def picked(array: Value, places: Array) -> Value:
    """`array[places]`, as a plain slice where they follow one another."""
    if places.ndim == 1 and len(places) and np.array_equal(places, places[0] + np.arange(len(places))):
        return array[places[0] : places[0] + len(places)]
    return array.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Sums:
    """Adds up items by their `targets`, with gathers alone, which unlike a scatter run on all lanes at once.

    Targets with about as many items go together, so that one long sum does not pad all the others.
    """

    def __init__(self, targets: Array, size: int) -> None:
        self.count, counts = len(targets), np.bincount(targets, minlength=size)
        order, firsts = np.append(np.argsort(targets, kind="stable"), self.count), np.cumsum(counts) - counts
        kinds = np.ceil(np.log(np.maximum(counts, _MOST_UNROLLED)) / np.log(_MOST_UNROLLED) - 1e-9)
        groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
        self._tables = []
        for rows in groups:
            places = np.arange(max(counts[rows].max(), 1))
            self._tables.append(order[np.where(places < counts[rows, None], firsts[rows, None] + places, self.count)])
        self._back = np.argsort(np.concatenate([np.zeros(0, int), *groups]))

    def of(self, item: Callable[[Array], Value]) -> Value:
        """`item` gives the items with these numbers, and zero for the number past the last."""
        parts = [
            total(map(item, table.T)) if table.shape[1] <= _MOST_UNROLLED else jnp.sum(item(table), axis=1)
            for table in self._tables
        ]
        return picked(jnp.concatenate(parts), self._back) if parts else jnp.zeros(0)

    def __call__(self, parts: Sequence[Value]) -> Value:
        items = jnp.concatenate([*parts, jnp.zeros(1)])
        return self.of(lambda numbers: picked(items, numbers))


class _Shape:
    """`leaves` has a row for each of the template's symbols, and a column for each term: places in `v`, or numbers."""

    def __init__(
        self, template: sp.Expr, kinds: Sequence[str], leaves: Sequence[Sequence[Any]], rows: Sequence[int]
    ) -> None:
        self.symbols = [_leaf(k) for k in range(len(kinds))]
        self.kinds, self.rows = kinds, np.array(rows, int)
        self.leaves = [
            np.array(it, float if kind == _NUMBER else int)
            for kind, it in zip(kinds, zip(*leaves, strict=True), strict=True)
        ]
        moving = {symbol for symbol, kind in zip(self.symbols, kinds, strict=True) if kind == _MOVING}
        self.expression = guarded(template, frozenset(self.symbols) - moving)
        self.partials = partials(self.expression, moving.__contains__)

    def evaluated(self, expressions: Iterable[sp.Expr], v: Value, lower: Lower) -> list[Value]:
        def one(leaves: list[Value]) -> list[Value]:
            value_of = lower(dict(zip(self.symbols, leaves, strict=True)))
            return [jnp.asarray(value_of(it), v.dtype) for it in expressions]

        leaves = [it if kind == _NUMBER else picked(v, it) for kind, it in zip(self.kinds, self.leaves, strict=True)]
        found: list[Value] = jax.vmap(one, axis_size=len(self.rows))(leaves)
        return found


class Shapes:
    """`places` gives each symbol's place in `v`. Those from `moving` on are known, and have no derivative."""

    def __init__(
        self, expressions: Sequence[sp.Expr], places: Mapping[sp.Symbol, int], moving: int, lower: Lower
    ) -> None:
        self._size, self._lower, forms = len(expressions), lower, _Forms(places, moving)
        groups: defaultdict[Any, list[tuple[int, list[Any]]]] = defaultdict(list)
        for row, expression in enumerate(expressions):
            for term in sp.Add.make_args(expression):
                form, leaves = forms.of(term, not term.has(sp.Function))
                distinct = {leaf: k for k, leaf in enumerate(dict.fromkeys(it for it in leaves if it.is_Symbol))}
                # Each number is a leaf of its own, since two that are equal in one term may differ in the next.
                numbers = iter(range(len(distinct), len(distinct) + len(leaves)))
                pattern = tuple(distinct[it] if it.is_Symbol else next(numbers) for it in leaves)
                own = [*(places[it] for it in distinct), *(float(it) for it in leaves if not it.is_Symbol)]
                groups[form, pattern].append((row, own))
        self._shapes = [
            _Shape(*forms.template(*key), [own for _, own in terms], [row for row, _ in terms])
            for key, terms in groups.items()
        ]
        self._by_row = Sums(_joined(it.rows for it in self._shapes), self._size)
        cells = _joined(it.rows * moving + it.leaves[it.symbols.index(by)] for it in self._shapes for by in it.partials)
        cells, self._cell_of = np.unique(cells, return_inverse=True)
        #: Of the entries of `M`.
        self.rows, self.columns = np.divmod(cells, max(moving, 1))

    def uses(self, place: int) -> bool:
        return any(
            place in leaf
            for it in self._shapes
            for kind, leaf in zip(it.kinds, it.leaves, strict=True)
            if kind != _NUMBER
        )

    def values(self, v: Value) -> Value:
        return self._by_row([it.evaluated([it.expression], v, self._lower)[0] for it in self._shapes])

    def sizes(self, v: Value) -> Value:
        """What the values would be if no terms cancelled."""
        return self._by_row([it.evaluated([term_size(it.expression)], v, self._lower)[0] for it in self._shapes])

    def with_entries(self, v: Value) -> tuple[Value, Value]:
        """The values, and the entries of `M` followed by a zero."""
        found = [it.evaluated([it.expression, *it.partials.values()], v, self._lower) for it in self._shapes]
        return self._by_row([it[0] for it in found]), self._by_cell([part for it in found for part in it[1:]])

    @cached_property
    def _by_cell(self) -> Sums:
        return Sums(self._cell_of, len(self.rows) + 1)

    def table(self, shape: tuple[int, ...], rows: Array, columns: Array, kept: Array) -> Array:
        """For each cell of a table, the number of the entry that it holds: the `kept` ones, or else the zero."""
        numbers = np.full(shape, len(self.rows))
        numbers[rows[kept], columns[kept]] = np.flatnonzero(kept)
        return numbers

    def gradients(self, entries: Value, of_states: Value) -> Value:
        """`M G`, where `v` begins with the states, whose gradients are given, and goes on with the unknowns."""
        (order, width), by_states = of_states.shape, np.flatnonzero(self.columns < len(of_states))
        numbers, columns = np.append(by_states, len(self.rows)), np.append(self.columns[by_states], 0)
        direct = self.table((self._size, width), self.rows, self.columns - order, self.columns >= order)
        through_states = Sums(self.rows[by_states], self._size).of(
            lambda it: picked(entries, numbers[it])[..., None] * picked(of_states, columns[it])
        )
        return through_states + picked(entries, direct)


class _Forms:
    """Numbers each distinct form of an expression: its tree, with only the kind of each leaf."""

    def __init__(self, places: Mapping[sp.Symbol, int], moving: int) -> None:
        self._places, self._moving = places, moving
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._known: dict[tuple[sp.Expr, bool], tuple[int, tuple[sp.Expr, ...]]] = {}

    def of(self, node: sp.Expr, with_numbers: bool) -> tuple[int, tuple[sp.Expr, ...]]:
        """Its form and leaves. Numbers stay in the form of a term with a function, whose limits may rest on them."""
        if (node, with_numbers) not in self._known:
            key: tuple[Any, ...]
            leaves: tuple[sp.Expr, ...]
            if node.is_Symbol or (with_numbers and node.is_Number):
                kind = _NUMBER if node.is_Number else _MOVING if self._places[node] < self._moving else _KNOWN
                key, leaves = (None, kind), (node,)
            elif node.is_Atom:
                key, leaves = (None, node), ()
            else:
                parts = [self.of(it, with_numbers and not (node.is_Pow and k)) for k, it in enumerate(node.args)]
                # sympy orders these by their names.
                parts = sorted(parts, key=lambda it: it[0]) if node.is_Add or node.is_Mul else parts
                key, leaves = (node.func, *(form for form, _ in parts)), tuple(it for _, own in parts for it in own)
            self._known[node, with_numbers] = self._numbers.setdefault(key, len(self._numbers)), leaves
        return self._known[node, with_numbers]

    def template(self, form: int, pattern: Sequence[int]) -> tuple[sp.Expr, list[str]]:
        """The form with the leaves that `pattern` numbers, and the kind of each."""
        keys, remaining, kinds = list(self._numbers), iter(pattern), dict[int, str]()

        def built(form: int) -> sp.Expr:
            function, *parts = keys[form]
            if function is not None:
                return function(*map(built, parts))
            if not isinstance(parts[0], str):
                return parts[0]
            kinds[number := next(remaining)] = parts[0]
            return _leaf(number)

        return built(form), [kinds[k] for k in range(len(kinds))]


def _leaf(number: int) -> sp.Symbol:
    return sp.Symbol(f"leaf {number}")


def _joined(parts: Iterable[Array]) -> Array:
    return np.concatenate([np.zeros(0, int), *parts])
