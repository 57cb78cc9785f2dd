"""Truncated Laurent series of an expression in one symbol, with expressions of the others as coefficients.

sympy's own `series` can take minutes. This is plain arithmetic on lists, and decides whether a coefficient is zero by
evaluating it to many digits at a random point.
"""

import math
import random
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import mpmath
import sympy as sp

from symid.spec.language.functions import PIECEWISE

_numbers = mpmath.mp.clone()
_numbers.dps = 60
# Functions whose Taylor series has the same reach at any argument.
_EVEN_PACED = (sp.exp, sp.sin, sp.cos, sp.sinh, sp.cosh, sp.tanh, sp.tan, sp.atan, sp.asinh, sp.asin, sp.acos)
_X = sp.Dummy("x")


class NoSeriesError(Exception):
    """The expression has a corner, a root or an essential singularity at the point."""


class Laurent(NamedTuple):
    """The sum of `terms[k] * d^(start + k)`. Higher powers are unknown; the first term is not zero."""

    start: int
    terms: tuple[sp.Expr, ...]

    @property
    def end(self) -> int:
        return self.start + len(self.terms)

    def first(self, count: int) -> "Laurent":
        return Laurent(self.start, self.terms[:count])

    def at(self, power: int) -> sp.Expr:
        return self.terms[power - self.start] if power >= self.start else sp.S.Zero


class Expander:
    """Series of `length` terms about `symbol = point`, less those that cancel.

    `movements` collects, for each function met, how its argument changes and the size to measure that against.
    """

    def __init__(self, symbol: sp.Symbol, point: sp.Expr, length: int) -> None:
        self.symbol, self.point, self.length = symbol, point, length
        self.movements: list[tuple[Laurent, sp.Expr]] = []

    def __call__(self, node: sp.Expr) -> Laurent:
        if not node.has(self.symbol):
            return self._polynomial(node)
        if node == self.symbol:
            return self._polynomial(self.point, sp.S.One)
        if node.is_Add:
            return _added([self(part) for part in node.args])
        if node.is_Mul:
            return reduce(_multiplied, map(self, node.args))
        if node.is_Pow and node.exp.has(self.symbol):
            return self._composed(sp.exp(_X), self(node.exp * sp.log(node.base)), relative=False)
        if node.is_Pow:
            return self._power(self(node.base), node.exp)
        if isinstance(node, (sp.log, *_EVEN_PACED)):
            return self._composed(node.func(_X), self(node.args[0]), relative=isinstance(node, sp.log))
        raise NoSeriesError

    def _polynomial(self, *terms: sp.Expr) -> Laurent:
        start = 1 if terms[0] == 0 else 0
        return Laurent(start, (*terms[start:], *[sp.S.Zero] * self.length)[: self.length])

    def _power(self, base: Laurent, exponent: sp.Expr) -> Laurent:
        if not exponent.is_Integer:
            return self._composed(_X**exponent, base, relative=True)
        if not base.terms:
            raise ZeroDivisionError
        if base.start * exponent >= self.length:
            # Such a power would drop out of the series unnoticed.
            self._moves(Laurent(1, (sp.S.One,)), sp.S.One)
        unit = self._composed(_X**exponent, Laurent(0, base.terms), relative=True)
        return Laurent(base.start * int(exponent) + unit.start, unit.terms)

    def _composed(self, function: sp.Expr, argument: Laurent, relative: bool) -> Laurent:
        if not argument.terms:
            raise ZeroDivisionError
        if argument.start < 0 or (relative and argument.start):
            raise NoSeriesError
        centre = argument.at(0)
        change = Laurent(1, tuple(argument.at(k) for k in range(1, argument.end)))
        self._moves(change, centre if relative else sp.S.One)
        power = self._polynomial(sp.S.One)
        parts = []
        for k in range(argument.end):
            slope = _derivative(function, k).xreplace({_X: centre}) / math.factorial(k)
            parts.append(Laurent(power.start, tuple(slope * term for term in power.terms)))
            power = _multiplied(power, change)
            if not change.terms:
                break
        whole = _added([Laurent(it.start, (*it.terms, *[sp.S.Zero] * (argument.end * (not it.start)))) for it in parts])
        return whole.first(min(argument.end - whole.start, self.length))

    def _moves(self, change: Laurent, size: sp.Expr) -> None:
        change = _trimmed(change).first(1)
        if change.terms and (change, size) not in self.movements:
            self.movements.append((change, size))


@lru_cache(maxsize=1024)
def _derivative(function: sp.Expr, order: int) -> sp.Expr:
    return sp.powsimp(_derivative(function, order - 1).diff(_X)) if order else function


def _added(parts: list[Laurent]) -> Laurent:
    start, end = min(part.start for part in parts), min(part.end for part in parts)
    return _trimmed(Laurent(start, tuple(sp.Add(*(part.at(k) for part in parts)) for k in range(start, end))))


def _multiplied(a: Laurent, b: Laurent) -> Laurent:
    count = min(len(a.terms), len(b.terms))
    terms = (sp.Add(*(a.terms[j] * b.terms[k - j] for j in range(k + 1))) for k in range(count))
    return Laurent(a.start + b.start, tuple(terms))


def _trimmed(series: Laurent) -> Laurent:
    start, terms = series
    while terms and _is_zero(terms[0]):
        start, terms = start + 1, terms[1:]
    return Laurent(start, terms)


def count_of(symbol: sp.Symbol, expression: sp.Expr) -> int:
    return sum(part == symbol for part in sp.preorder_traversal(expression))


def vanishes(expression: sp.Expr, symbol: sp.Symbol, point: sp.Expr) -> bool:
    """Whether the expression is zero at `symbol = point`, whatever the other symbols are."""
    return _is_zero(expression, (symbol, point))


def _is_zero(expression: sp.Expr, fixed: tuple[sp.Symbol, sp.Expr] | None = None) -> bool:
    try:
        return bool(_value(expression, fixed) == 0)
    except (ZeroDivisionError, NoSeriesError):
        return False


@lru_cache(maxsize=100_000)
def _value(node: sp.Expr, fixed: tuple[sp.Symbol, sp.Expr] | None) -> Any:
    """At a point that each symbol's name decides. A sum that cancels to the last digits is exactly zero."""
    if node.is_Symbol:
        if fixed and node == fixed[0]:
            return _value(fixed[1], None)
        return _numbers.mpf(random.Random(node.name).uniform(0.5, 1.5))
    if node.is_Rational:
        return _numbers.mpf(node.p) / node.q
    if node.is_Atom:
        return _numbers.mpf(str(node.evalf(_numbers.dps)))
    parts = [_value(part, fixed) for part in node.args]
    if node.is_Add:
        total = _numbers.fsum(parts)
        return total if abs(total) > 1e-45 * max(map(abs, parts)) else _numbers.zero
    if node.is_Mul:
        return _numbers.fprod(parts)
    if any(not abs(part) < 1e9 for part in parts[node.is_Pow :]):
        raise NoSeriesError
    if node.is_Pow:
        return parts[0] ** parts[1]
    if isinstance(node, PIECEWISE) or not hasattr(_numbers, node.func.__name__):
        # Any function will do that is the same for the same arguments, and is not zero.
        return 2 + _numbers.sin(_numbers.fsum(part * (k + 1) for k, part in enumerate(parts)) + len(node.func.__name__))
    value = getattr(_numbers, node.func.__name__)(*parts)
    return _numbers.zero if isinstance(node, sp.log) and abs(value) < 1e-45 else value
