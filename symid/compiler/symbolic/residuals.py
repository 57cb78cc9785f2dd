"""A set of implicit equations as the functions that `roots.py` needs. Of a larger set, they work on whole vectors."""

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

from symid.compiler.symbolic.extremes import guarded
from symid.compiler.symbolic.roots import Function, Residuals
from symid.compiler.symbolic.shapes import Lower, Shapes, picked
from symid.compiler.symbolic.terms import Value, term_size
from symid.spec.language.implicit import EquationSet, argument

_MOST_AS_SCALARS = 2


def residuals_of(equations: EquationSet, lower: Lower) -> Residuals:
    size = len(equations.equations)
    others = sp.Tuple(*equations.equations).free_symbols - set(equations.unknowns)
    symbols = [*equations.unknowns, *map(argument, range(len(others)))]
    if size > _MOST_AS_SCALARS:
        shapes = Shapes(equations.equations, {it: k for k, it in enumerate(symbols)}, len(symbols), lower)
        table = shapes.table((size, len(symbols)), shapes.rows, shapes.columns, np.ones(len(shapes.rows), bool))

        def slopes(numbers: np.ndarray) -> Function:
            return lambda *both: picked(shapes.with_entries(jnp.concatenate(both))[1], numbers)

        return Residuals(
            lambda *both: shapes.values(jnp.concatenate(both)),
            lambda *both: shapes.sizes(jnp.concatenate(both)),
            slopes(table[:, :size]),
            slopes(table[:, size:]),
        )

    def function(expressions: list[sp.Expr]) -> Function:
        def values(z: Value, arguments: Value) -> Value:
            return jnp.array(list(map(lower(dict(zip(symbols, [*z, *arguments], strict=True))), expressions)), z.dtype)

        return values

    safe = [guarded(it, frozenset()) for it in equations.equations]
    values = function(safe)
    return Residuals(values, function(list(map(term_size, safe))), jax.jacfwd(values, 0), jax.jacfwd(values, 1))
