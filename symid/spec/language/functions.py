"""The piecewise functions of the model language, as sympy functions with plain derivatives.

sympy's own `Piecewise`, `Min` and `Abs` reason about their arguments, which is slow and brings in
delta functions and complex parts. These only know their value and their slope.
"""

import bisect
import math
import sys
from collections.abc import Mapping
from typing import Any

import sympy as sp

# An argument of `floor` that is this many roundings from a whole number counts as that number. It is twice the leeway
# of an event's condition, so that an event at `x >= 1` finds `floor(x)` at 1.
ROUNDINGS = 32


class Where(sp.Function):
    """`Where(g, a, b)` is `a` where `g > 0` and `b` elsewhere. Its value may jump."""

    @classmethod
    def eval(cls, g: sp.Expr, a: sp.Expr, b: sp.Expr) -> sp.Expr | None:
        if a == b:
            return a
        if g.is_number and g.is_comparable:
            return a if g > 0 else b
        return None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        g, a, b = self.args
        return self.func(g, a.diff(symbol), b.diff(symbol))

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        g, a, b = (printer._print(argument) for argument in self.args)
        return _raised(rf"\operatorname{{where}}\left({g} > 0,\ {a},\ {b}\right)", exp)


class Branching(sp.Function):
    """A function that is a choice between smooth branches."""

    @classmethod
    def branches(cls, *arguments: sp.Expr) -> sp.Expr:
        """The same function, written with `Where`."""
        raise NotImplementedError

    @classmethod
    def eval(cls, *arguments: sp.Expr) -> sp.Expr | None:
        return cls.branches(*arguments) if all(argument.is_number for argument in arguments) else None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return self.branches(*self.args).diff(symbol)

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        name = {"Minimum": "min", "Maximum": "max", "Magnitude": "abs"}.get(type(self).__name__, "sign")
        text = rf"\operatorname{{{name}}}\left({', '.join(printer._print(a) for a in self.args)}\right)"
        return _raised(text, exp)


class Minimum(Branching):
    @classmethod
    def branches(cls, *arguments: sp.Expr) -> sp.Expr:
        a, b = arguments
        return Where(a - b, b, a)


class Maximum(Branching):
    @classmethod
    def branches(cls, *arguments: sp.Expr) -> sp.Expr:
        a, b = arguments
        return Where(b - a, b, a)


class Magnitude(Branching):
    @classmethod
    def branches(cls, *arguments: sp.Expr) -> sp.Expr:
        (x,) = arguments
        return Where(-x, -x, x)


class Sign(Branching):
    @classmethod
    def branches(cls, *arguments: sp.Expr) -> sp.Expr:
        (x,) = arguments
        return Where(x, 1, Where(-x, -1, 0))


class Lookup(sp.Function):
    """`Lookup(x, *knots, *values)`: linear between the knots, which are numbers, and flat outside."""

    @classmethod
    def eval(cls, x: sp.Expr, *points: sp.Expr) -> sp.Expr | None:
        if not (x.is_number and x.is_comparable):
            return None
        knots, values = points[: len(points) // 2], points[len(points) // 2 :]
        left = bisect.bisect_right(knots[1:-1], x)
        slope = (values[left + 1] - values[left]) / (knots[left + 1] - knots[left])
        if issubclass(cls, LookupSlope):
            return slope if knots[0] <= x <= knots[-1] else sp.S.Zero
        return values[left] + slope * (min(max(x, knots[0]), knots[-1]) - knots[left])

    @property
    def knots(self) -> tuple[sp.Expr, ...]:
        return self.args[1 : 1 + len(self.args) // 2]

    @property
    def values(self) -> tuple[sp.Expr, ...]:
        return self.args[1 + len(self.args) // 2 :]

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        x = self.args[0]
        slopes = [value.diff(symbol) for value in self.values]
        through_values = self.func(x, *self.knots, *slopes) if any(slope != 0 for slope in slopes) else 0
        return through_values + self.slope() * x.diff(symbol)

    def slope(self) -> sp.Expr:
        return LookupSlope(*self.args)

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = rf"\operatorname{{table}}\left({printer._print(self.args[0])}\right)"
        return _raised(text, exp)


class LookupSlope(Lookup):
    """The slope of a `Lookup` with the same arguments."""

    def slope(self) -> sp.Expr:
        return sp.S.Zero


class Floor(sp.Function):
    """The largest whole number that is not above its argument."""

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        if not (x.is_number and x.is_comparable and math.isfinite(value := float(x))):
            return None
        is_whole = abs(value - round(value)) <= ROUNDINGS * sys.float_info.epsilon * abs(value)
        return sp.Integer(round(value) if is_whole else math.floor(value))

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


class Modulo(sp.Function):
    """`Modulo(x, period)` is `x - period*floor(x/period)`, which has the sign of the period."""

    @classmethod
    def eval(cls, x: sp.Expr, period: sp.Expr) -> sp.Expr | None:
        if period.is_zero:
            return sp.nan
        if not (x.is_number and period.is_number):
            return None
        return sp.S.Zero if Floor(x / period) == -Floor(-x / period) else x - period * Floor(x / period)

    def with_floor(self) -> sp.Expr:
        x, period = self.args
        return x - period * Floor(x / period)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.One if argindex == 1 else -Floor(self.args[0] / self.args[1])


# The functions whose value can jump, and all that have a jump or a corner.
JUMPING = (Where, Sign, Floor, Modulo)
PIECEWISE = (*JUMPING, Branching, Lookup)


def deciding_symbols(piecewise: sp.Expr) -> set[sp.Symbol]:
    """Return the symbols that decide which piece of a `PIECEWISE` function holds."""
    return set((piecewise.args[0] if isinstance(piecewise, Where | Lookup) else piecewise).free_symbols)


def as_branches(expression: sp.Expr) -> sp.Expr:
    """The expression with `min`, `max`, `abs` and `sign` written with `Where`."""
    return expression.replace(lambda part: isinstance(part, Branching), lambda part: part.branches(*part.args))


def value_of(expression: sp.Expr, values: Mapping[str, float]) -> float:
    """The expression's value, or NaN where it is not a real number."""
    try:
        return float(expression.xreplace({symbol: sp.Float(values[symbol.name]) for symbol in expression.free_symbols}))
    except (TypeError, ZeroDivisionError, OverflowError):
        return math.nan


def _raised(latex: str, exponent: str | None) -> str:
    return latex if exponent is None else f"{latex}^{{{exponent}}}"
