"""Expressions with their exact derivatives, arranged to be cheap inside a loop.

Each quantity `v` is a number with a *gradient*, the vector `dv/dp` of its derivatives by the unknowns. For an
expression `f(v1, v2, ...)` the chain rule gives

    df/dp = sum over j of (df/dvj) * dvj/dp

The partial derivatives `df/dvj` are found once, symbolically. Terms whose gradient is zero by structure are left out.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import sympy as sp

from symid.compiler.symbolic.extremes import guarded
from symid.compiler.symbolic.lowering import Lowering
from symid.compiler.symbolic.partials import partials
from symid.compiler.symbolic.symbols import symbols_in
from symid.compiler.symbolic.terms import Value, total


class Valuation(NamedTuple):
    """Values by symbol, and the gradients of those symbols that have one."""

    values: Mapping[sp.Symbol, Value]
    gradients: Mapping[sp.Symbol, Value]

    def __or__(self, other: "Valuation") -> "Valuation":
        return Valuation({**self.values, **other.values}, {**self.gradients, **other.gradients})

    def without_gradients(self) -> "Valuation":
        return Valuation(self.values, {})


class Hoister:
    """Takes whatever depends on parameters alone out of the equations, to be computed once before the loop."""

    def __init__(self, unknowns: list[sp.Symbol], knowns: Iterable[sp.Symbol]) -> None:
        self.fitted = set(unknowns)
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
        symbols = symbols_in(expression)
        if symbols <= self.static:
            return self._name(expression, differentiated) if symbols else expression
        parts = expression.args
        if expression.is_Add or expression.is_Mul:
            fixed = [part for part in parts if symbols_in(part) <= self.static]
            parts = (expression.func(*fixed), *(part for part in parts if part not in fixed))
        return expression.func(*(self(part, differentiated) for part in parts))

    def _name(self, expression: sp.Expr, differentiated: bool) -> sp.Symbol:
        symbol = self._symbols.setdefault(expression, sp.Symbol(f"hoisted {len(self._symbols)}"))
        self.static.add(symbol)
        if differentiated and symbol not in self._partials and symbols_in(expression) & self.fitted:
            self._partials[symbol] = partials(expression, self.fitted.__contains__)
            self.fitted.add(symbol)
        return symbol

    def has_gradient(self, symbol: sp.Symbol) -> bool:
        return symbol in self.fitted or symbol not in self.static

    def extend(self, valuation: Valuation) -> Valuation:
        """The parameters' point with every hoisted term added."""
        lower, gradients = Lowering(valuation.values), dict(valuation.gradients)
        for expression, symbol in self._symbols.items():
            value = lower.known[symbol] = jnp.asarray(lower(expression))
            by = self._partials.get(symbol, {})
            if (gradient := _chain(lower, by, gradients)) is not None:
                # A term such as 1/a may be infinite in the branch of a `where` that is not taken.
                gradients[symbol] = jnp.where(jnp.isfinite(value), gradient, 0.0)
        return Valuation({symbol: lower(symbol) for symbol in [*valuation.values, *self._symbols.values()]}, gradients)


class Equations:
    """A list of expressions. Build all of them before `Hoister.extend` is traced.

    Unless they are `differentiated`, they have only `values`.
    """

    def __init__(
        self, expressions: Iterable[sp.Expr], hoister: Hoister, lenient: bool = False, differentiated: bool = True
    ) -> None:
        self.lenient = lenient
        self.expressions = [hoister(guarded(sp.S.One * it, hoister.knowns), differentiated) for it in expressions]
        self.partials = [
            {
                symbol: hoister(partial, differentiated=False)
                for symbol, partial in partials(it, hoister.has_gradient).items()
            }
            for it in self.expressions
            if differentiated
        ]

    def values(self, valuation: Valuation) -> list[Value]:
        return list(map(Lowering(valuation.values, self.lenient), self.expressions))

    def __call__(self, valuation: Valuation) -> tuple[list[Value], list[Value]]:
        """Values and gradients. A gradient is None when it is zero by structure."""
        lower, given = Lowering(valuation.values, self.lenient), valuation.gradients
        return list(map(lower, self.expressions)), [_chain(lower, by, given) for by in self.partials]

    def entries(self, valuation: Valuation, symbols: list[sp.Symbol]) -> dict[tuple[int, int], Value]:
        """The partial derivatives by `symbols` that exist, by the numbers of expression and symbol."""
        lower = Lowering(valuation.values, self.lenient)
        return {
            (i, j): lower(slopes[symbol])
            for i, slopes in enumerate(self.partials)
            for j, symbol in enumerate(symbols)
            if symbol in slopes
        }

    def matrix(self, valuation: Valuation, symbols: list[sp.Symbol]) -> Value:
        entries = self.entries(valuation, symbols)
        numbers = {place: number for number, place in enumerate(entries, start=1)}
        index = [[numbers.get((i, j), 0) for j in range(len(symbols))] for i in range(len(self.partials))]
        return jnp.array([0.0, *entries.values()])[jnp.array(index, dtype=int)]


def _chain(lower: Lowering, by: Mapping[sp.Symbol, sp.Expr], gradients: Mapping[sp.Symbol, Value]) -> Value:
    """Return the sum of each partial derivative times its symbol's gradient, or None if no symbol has one."""
    present = [(partial, gradients[symbol]) for symbol, partial in by.items() if symbol in gradients]
    return total(gradient if partial == 1 else lower(partial) * gradient for partial, gradient in present)
