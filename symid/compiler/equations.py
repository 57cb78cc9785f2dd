"""Expressions with their exact derivatives, arranged to be cheap inside a loop.

Each quantity is a scalar with a *row*: its derivatives by the unknowns, as one vector. A row that is
zero by structure is left out, so only the partial derivatives that exist are ever computed.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import sympy as sp

from symid.compiler import xla
from symid.compiler.extremes import guarded
from symid.compiler.lowering import Lowering, Value, total
from symid.compiler.partials import partials

# For each static symbol, the entries of its row that are zero by structure.
Zeros = dict[sp.Symbol, set[int]]


class Point(NamedTuple):
    """Values by symbol, and the rows of those symbols that have one."""

    values: Mapping[sp.Symbol, Value]
    rows: Mapping[sp.Symbol, Value]

    def __or__(self, other: "Point") -> "Point":
        return Point({**self.values, **other.values}, {**self.rows, **other.rows})

    def without_rows(self) -> "Point":
        return Point(self.values, {})


class Hoister:
    """Takes whatever depends on parameters alone out of the equations, to be computed once before the loop."""

    def __init__(self, unknowns: list[sp.Symbol], knowns: Iterable[sp.Symbol]) -> None:
        self.fitted = set(unknowns)
        self.zeros: Zeros = {symbol: set(range(len(unknowns))) - {i} for i, symbol in enumerate(unknowns)}
        self.knowns = frozenset(knowns)
        self.static = self.fitted | self.knowns
        self._symbols: dict[sp.Expr, sp.Symbol] = {}
        self._done: dict[tuple[sp.Expr, bool], sp.Expr] = {}
        self._partials: dict[sp.Symbol, dict[sp.Symbol, sp.Expr]] = {}

    def __call__(self, expression: sp.Expr, differentiated: bool) -> sp.Expr:
        if expression.is_Atom:
            return expression
        if (expression, differentiated) not in self._done:
            self._done[expression, differentiated] = self._hoisted(expression, differentiated)
        return self._done[expression, differentiated]

    def _hoisted(self, expression: sp.Expr, differentiated: bool) -> sp.Expr:
        symbols = expression.free_symbols
        if symbols <= self.static:
            return self._name(expression, differentiated) if symbols else expression
        parts = expression.args
        if expression.is_Add or expression.is_Mul:
            fixed = [part for part in parts if part.free_symbols <= self.static]
            parts = (expression.func(*fixed), *(part for part in parts if part not in fixed))
        return expression.func(*(self(part, differentiated) for part in parts))

    def _name(self, expression: sp.Expr, differentiated: bool) -> sp.Symbol:
        symbol = self._symbols.setdefault(expression, sp.Symbol(f"hoisted {len(self._symbols)}"))
        self.static.add(symbol)
        if differentiated and symbol not in self._partials and expression.free_symbols & self.fitted:
            self._partials[symbol] = partials(expression, self.fitted.__contains__)
            self.fitted.add(symbol)
            self.zeros[symbol] = set.intersection(*(self.zeros[it] for it in expression.free_symbols & self.fitted))
        return symbol

    def has_row(self, symbol: sp.Symbol) -> bool:
        return symbol in self.fitted or symbol not in self.static

    def extend(self, point: Point) -> Point:
        """The parameters' point with every hoisted term added."""
        lower, rows = Lowering(point.values), dict(point.rows)
        for expression, symbol in self._symbols.items():
            value = lower.known[symbol] = jnp.asarray(lower(expression))
            by = self._partials.get(symbol, {})
            if (row := _chain(_slopes(lower, by, rows), by, rows, {})) is not None:
                # A term such as 1/a may be infinite in the branch of a `where` that is not taken.
                rows[symbol] = jnp.where(jnp.isfinite(value), row, 0.0)
        return Point({symbol: lower(symbol) for symbol in [*point.values, *self._symbols.values()]}, rows)


class Equations:
    """A list of expressions. Build all of them before `Hoister.extend` is traced."""

    def __init__(self, expressions: Iterable[sp.Expr], hoister: Hoister, lenient: bool = False) -> None:
        self.lenient = lenient
        self.expressions = [hoister(guarded(sp.S.One * it, hoister.knowns), differentiated=True) for it in expressions]
        self.partials = [
            {
                symbol: hoister(partial, differentiated=False)
                for symbol, partial in partials(it, hoister.has_row).items()
            }
            for it in self.expressions
        ]

    def values(self, point: Point) -> list[Value]:
        return list(map(Lowering(point.values, self.lenient), self.expressions))

    def __call__(self, point: Point, zeros: Zeros | None = None) -> tuple[list[Value], list[Value]]:
        """Values and rows. A row is None when it is zero by structure."""
        values, slopes = self.with_slopes(point)
        return values, self.chained(slopes, point, zeros)

    def with_slopes(self, point: Point) -> tuple[list[Value], list[list[Value]]]:
        """Values, and each one's partial derivatives by the symbols that have a row; None stands for 1."""
        lower = Lowering(point.values, self.lenient)
        return list(map(lower, self.expressions)), [_slopes(lower, by, point.rows) for by in self.partials]

    def chained(self, slopes: list[list[Value]], point: Point, zeros: Zeros | None = None) -> list[Value]:
        return [_chain(own, by, point.rows, zeros or {}) for own, by in zip(slopes, self.partials, strict=True)]

    def entries(self, point: Point, symbols: list[sp.Symbol]) -> dict[tuple[int, int], Value]:
        """The partial derivatives by `symbols` that exist, by the numbers of expression and symbol."""
        lower = Lowering(point.values, self.lenient)
        return {
            (i, j): lower(slopes[symbol])
            for i, slopes in enumerate(self.partials)
            for j, symbol in enumerate(symbols)
            if symbol in slopes
        }

    def matrix(self, point: Point, symbols: list[sp.Symbol]) -> Value:
        entries = self.entries(point, symbols)
        numbers = {place: number for number, place in enumerate(entries, start=1)}
        index = [[numbers.get((i, j), 0) for j in range(len(symbols))] for i in range(len(self.partials))]
        return jnp.array([0.0, *entries.values()])[jnp.array(index, dtype=int)]


def _slopes(lower: Lowering, by: Mapping[sp.Symbol, sp.Expr], rows: Mapping[sp.Symbol, Value]) -> list[Value]:
    return [None if partial == 1 else lower(partial) for symbol, partial in by.items() if symbol in rows]


def _chain(slopes: list[Value], by: Iterable[sp.Symbol], rows: Mapping[sp.Symbol, Value], zeros: Zeros) -> Value:
    present = [symbol for symbol in by if symbol in rows]
    return total(
        xla.skipping(zeros.get(symbol), rows[symbol] if slope is None else slope * rows[symbol])
        for slope, symbol in zip(slopes, present, strict=True)
    )
