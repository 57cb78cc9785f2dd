"""A set of implicit equations as the functions that `newton.py` needs. Of a larger set, they work on whole vectors."""

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

from symid.compiler.symbolic.extremes import guarded
from symid.compiler.symbolic.newton import Function, Residuals
from symid.compiler.symbolic.shapes import Lower, Shapes, picked
from symid.compiler.symbolic.terms import Value, term_size
from symid.spec.language.implicit import EquationSet, argument

_MOST_AS_SCALARS = 2


def residuals_of(equations: EquationSet, lower: Lower) -> Residuals:
    size = len(equations.equations)
    symbols = [*equations.unknowns, *map(argument, range(equations.argument_count))]

    def function(expressions: list[sp.Expr]) -> Function:
        used = sp.Tuple(*expressions).free_symbols

        def values(z: Value, arguments: Value) -> Value:
            if not used:
                return jnp.asarray(np.array(expressions, float), z.dtype)
            known = {it: z[k] if k < size else arguments[k - size] for k, it in enumerate(symbols) if it in used}
            return jnp.array(list(map(lower(known), expressions)), z.dtype)

        return values

    def limits(arguments: Value) -> Value:
        listed = function([part for it in equations.limits for part in it])
        return listed(jnp.zeros(size, arguments.dtype), arguments).reshape(size, 3).T

    divisors = function(_divisors(equations))
    if size <= _MOST_AS_SCALARS:
        safe = [guarded(it, frozenset()) for it in equations.equations]
        values, sizes = function(safe), function(list(map(term_size, safe)))
        return Residuals(values, sizes, jax.jacfwd(values, 0), jax.jacfwd(values, 1), divisors, limits)
    shapes = Shapes(equations.equations, {it: k for k, it in enumerate(symbols)}, len(symbols), lower)
    table = shapes.table((size, len(symbols)), shapes.rows, shapes.columns, np.ones(len(shapes.rows), bool))

    def slopes(numbers: np.ndarray) -> Function:
        return lambda *both: picked(shapes.with_entries(jnp.concatenate(both))[1], numbers)

    return Residuals(
        values=lambda *both: shapes.values(jnp.concatenate(both)),
        sizes=lambda *both: shapes.sizes(jnp.concatenate(both)),
        by_unknowns=slopes(table[:, :size]),
        by_arguments=slopes(table[:, size:]),
        divisors=divisors,
        limits=limits,
    )


def _divisors(equations: EquationSet) -> list[sp.Expr]:
    """Return the expressions of the unknowns at whose zeros an equation may have a pole."""
    whole = sp.Tuple(*equations.equations)
    found = {it.base for it in whole.atoms(sp.Pow) if it.exp.is_negative}
    found |= {sp.cos(it.args[0]) for it in whole.atoms(sp.tan)} | {sp.sin(it.args[0]) for it in whole.atoms(sp.cot)}
    return sorted((it for it in found if it.has(*equations.unknowns)), key=sp.default_sort_key)
