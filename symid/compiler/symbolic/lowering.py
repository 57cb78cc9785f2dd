"""A sympy expression as JAX operations.

`value(f(a, b)) = f(value(a), value(b))`, from the leaves up, with each distinct part computed once. A quotient is one
division, `(a*b)/(c*d)`, and a table is `y[i] + (x - x[i]) * (y[i+1] - y[i])/(x[i+1] - x[i])`, held flat outside.
"""

import operator
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce

import jax
import jax.numpy as jnp
import sympy as sp
from jax import lax

from symid.compiler.symbolic import staircase
from symid.compiler.symbolic.extremes import levelled_off
from symid.compiler.symbolic.graphs import results_of
from symid.compiler.symbolic.nodes import Exp, Parity, Power, RealPart, Shared, Shift, SlopeLog, SlopePower
from symid.compiler.symbolic.residuals import residuals_of
from symid.compiler.symbolic.roots import Solution, root_of
from symid.compiler.symbolic.symbols import symbols_in
from symid.compiler.symbolic.terms import Value, total
from symid.spec.algebra.removable import Beside
from symid.spec.language.functions import Floor, Lookup, LookupSlope, Magnitude, Maximum, Minimum, Modulo, Sign, Where
from symid.spec.language.graph import Graph
from symid.spec.language.implicit import EquationSet, Implicit

_PLAIN: dict[type, Callable[..., Value]] = {
    **{getattr(sp, name): getattr(jnp, name) for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{getattr(sp, name): getattr(jnp, name) for name in ("asin", "acos", "atan", "atan2", "asinh")},
    Exp: jnp.exp,
    Shift: lambda x: lax.stop_gradient(jnp.where(jnp.isfinite(x), x, 0.0)),
    RealPart: jnp.real,
    Shared: lambda x: x,
    sp.cot: lambda x: 1 / jnp.tan(x),
    sp.Abs: jnp.abs,
    Magnitude: jnp.abs,
    Sign: jnp.sign,
    Floor: staircase.floor,
    Modulo: staircase.modulo,
    Parity: staircase.parity,
    Minimum: jnp.minimum,
    Maximum: jnp.maximum,
    Where: lambda g, a, b: jnp.where(g > 0, a, jnp.where(g <= 0, b, jnp.nan)),
    Beside: lambda g, formula, series: jnp.where(g <= 0, series, formula),
    SlopeLog: lambda x: jnp.log(jnp.where(x > 0, x, 1.0)),
}


class Lowering:
    """Evaluates expressions at one point; each distinct part is computed once.

    When `lenient`, the root of a negative number is zero: a step may carry an emptying tank just below zero.
    """

    def __init__(self, values: Mapping[sp.Expr, Value], lenient: bool = False) -> None:
        self.known = dict(values)
        self.lenient = lenient

    def __call__(self, expression: sp.Expr) -> Value:
        if expression not in self.known:
            value = self._compute(expression)
            if (flat := levelled_off(expression)) is not None and not jnp.iscomplexobj(value):
                # JAX's own derivative, which second derivatives use, would be zero times infinity.
                value = jnp.where(self(flat) > 0, lax.stop_gradient(value), value)
            self.known[expression] = value
        return self.known[expression]

    def _compute(self, expression: sp.Expr) -> Value:
        if expression.is_Number or expression.is_NumberSymbol:
            return float(expression)
        if expression.is_Add:
            return total(map(self, expression.args))
        if expression.is_Mul:
            return self._product(expression)
        if isinstance(expression, Power):
            return self._power(expression.args[0], expression.args[1], finite=isinstance(expression, SlopePower))
        if expression.is_Pow:
            base = jnp.asarray(self(expression.base))
            return base ** (int(expression.exp) if expression.exp.is_Integer else self(expression.exp))
        if isinstance(expression, Lookup):
            return self._lookup(expression)
        if isinstance(expression, Implicit):
            return self._implicit(*expression.args)
        return _PLAIN[expression.func](*map(self, expression.args))

    def _implicit(
        self, equations: EquationSet | Graph, order: sp.Integer, place: sp.Integer, *arguments: sp.Expr
    ) -> Value:
        if (key := sp.Tuple(equations, order, *arguments)) not in self.known:
            given = jnp.broadcast_arrays(*(jnp.asarray(self(it)) * 1.0 for it in arguments))
            operands, solution = [jnp.stack(given) if given else jnp.zeros(0)], solution_of(equations)
            function: Callable[..., Value] = _derivatives(solution, int(order)) if order else solution.values
            if order == 1:
                # The slopes are taken at the solution that is known already.
                self._implicit(equations, sp.S.Zero, sp.S.Zero, *arguments)
                operands.insert(0, self.known[sp.Tuple(equations, 0, *arguments)])
                function = lambda *both: solution.slopes(*both).ravel()  # noqa: E731
            for _ in operands[-1].shape[1:]:
                function = jax.vmap(function, -1, -1)
            self.known[key] = function(*operands)
        return self.known[key][int(place)]

    def _product(self, product: sp.Mul) -> Value:
        """With a true division, so that a quotient is rounded once."""
        below = [it for it in product.args if it.is_Pow and it.exp.is_Integer and it.exp < 0]
        below = [it for it in below if levelled_off(it) is None]
        above = [self(factor) for factor in product.args if factor not in below]
        value = reduce(operator.mul, above) if above else 1.0
        return value / reduce(operator.mul, (self(1 / factor) for factor in below)) if below else value

    def _power(self, base: sp.Expr, exponent: sp.Expr, finite: bool) -> Value:
        x, n = self(base), self(exponent)
        unsafe = (x == 0) & (n < 0) if finite else False
        if self.lenient and symbols_in(base):
            unsafe |= (x < 0) & (n != jnp.round(n))
        safe = x if unsafe is False else jnp.where(unsafe, 1.0, x)
        if abs(exponent) == sp.S.Half:
            value = jnp.sqrt(safe) if exponent > 0 else 1 / jnp.sqrt(safe)
        else:
            value = jnp.power(safe, n)
        return value if unsafe is False else jnp.where(unsafe, 0.0, value)

    def _lookup(self, table: Lookup) -> Value:
        x = self(table.args[0])
        knots, values = (jnp.array([self(entry) for entry in part]) for part in (table.knots, table.values))
        left = jnp.sum(x >= knots[1:-1])
        slope = (values[left + 1] - values[left]) / (knots[left + 1] - knots[left])
        if isinstance(table, LookupSlope):
            return jnp.where((x >= knots[0]) & (x <= knots[-1]), slope, 0.0)
        return values[left] + slope * (jnp.clip(x, knots[0], knots[-1]) - knots[left])


@lru_cache(maxsize=256)
def solution_of(equations: EquationSet | Graph) -> Solution:
    if isinstance(equations, Graph):
        results = results_of(equations)
        return Solution(jax.jit(results, inline=True), jax.jit(lambda _, it: jax.jacfwd(results)(it), inline=True))
    return root_of(
        residuals_of(equations, Lowering), len(equations.limits), equations.argument_count, equations.is_linear
    )


def _derivatives(solution: Solution, order: int) -> Callable[[Value], Value]:
    """From the arguments to all entries of the solution's derivatives of an order above zero."""
    if order == 1:
        return lambda arguments: solution.slopes(solution.values(arguments), arguments).ravel()
    return lambda arguments: jax.jacfwd(_derivatives(solution, order - 1))(arguments).ravel()
