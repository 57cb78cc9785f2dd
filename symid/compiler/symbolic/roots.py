"""Solving `g(z, a) = 0` for `z`, with the derivatives `dz/da = -inv(dg/dz) dg/da`.

Newton's method starts from the guess every time, so the answer does not depend on what was solved before. A step that
makes the residuals no smaller is halved. Steps that keep their length and direction, as they do down the side of an
exponential, are doubled. A start at which the equations overflow is moved ever further to either side.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from symid.compiler.runtime.dense import matmul, solve

# From the unknowns and the arguments to a vector.
Function = Callable[[Any, Any], Any]

_MOST_PASSES = 300
# In roundings.
_PRECISION = 500


class _Iterate(NamedTuple):
    z: Any
    step: Any
    merit: Any
    stretch: Any
    passes: Any
    found: Any


def root_of(residuals: Function, sizes: Function, guesses: tuple[float, ...], is_linear: bool) -> Callable[[Any], Any]:
    """A function of the arguments. It gives NaN if no solution is found, or `dg/dz` is singular there.

    `sizes` gives what each residual would be if none of its terms cancelled.
    """

    def newton(z: Any, arguments: Any) -> tuple[Any, Any, Any]:
        matrix = jax.jacfwd(residuals)(z, arguments)
        return residuals(z, arguments), matrix, solve(matrix, jnp.eye(len(z), dtype=z.dtype))

    def searched(arguments: Any) -> Any:
        guess, precision = jnp.array(guesses, arguments.dtype), _PRECISION * jnp.finfo(arguments.dtype).eps

        def improve(at: _Iterate) -> _Iterate:
            is_lost = jnp.isinf(at.merit)
            away = jnp.where(at.passes % 2 == 1, 1, -1) * (at.passes > 0) * 2.0 ** (at.passes // 2 - 3)
            z = jnp.where(is_lost, guess + away * (jnp.abs(guess) + (guess == 0)), at.z + at.stretch * at.step)
            values, matrix, inverse = newton(z, arguments)
            step, merit = -matmul(inverse, values), jnp.sum(jnp.log1p(jnp.abs(values)))
            room = precision * (sizes(z, arguments) + matmul(jnp.abs(matrix), jnp.abs(z)))
            is_usable = jnp.isfinite(merit) & jnp.all(jnp.isfinite(step))
            found = is_usable & jnp.all(jnp.abs(values) <= room)
            is_better = found | (is_usable & (merit < at.merit))
            is_steady = jnp.abs(jnp.sum(step * at.step) / jnp.sum(at.step**2) - 1) < 0.3
            longer = jnp.where(is_steady & (at.stretch >= 1), 2 * at.stretch, jnp.minimum(4 * at.stretch, 1.0))
            better = _Iterate(z, step, merit, jnp.where(is_lost, 1.0, longer), at.passes + 1, found)
            worse = at._replace(stretch=jnp.minimum(at.stretch / 2, 1.0), passes=at.passes + 1)
            chosen: _Iterate = jax.tree.map(lambda a, b: jnp.where(is_better, a, b).astype(b.dtype), better, worse)
            return chosen

        one = jnp.ones((), guess.dtype)
        start = _Iterate(guess, 0 * guess, one * jnp.inf, one, jnp.array(0), jnp.array(False))
        end = lax.while_loop(lambda at: ~at.found & (at.passes < _MOST_PASSES), improve, start)
        return jnp.where(end.found, end.z, jnp.nan)

    @jax.custom_jvp
    def root(arguments: Any) -> Any:
        z = jnp.zeros(len(guesses), arguments.dtype) if is_linear else searched(arguments)
        values, matrix, inverse = newton(z, arguments)
        # This does not change with the units of the equations or of the unknowns.
        condition = jnp.sum(jnp.abs(inverse) * jnp.abs(matrix.T))
        return jnp.where(condition * _PRECISION * jnp.finfo(z.dtype).eps < 1, z - matmul(inverse, values), np.nan)

    @root.defjvp
    def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        z = root(*primals)
        pushed = jax.jvp(lambda arguments: residuals(z, arguments), primals, tangents)[1]
        return z, -matmul(newton(z, *primals)[2], pushed)

    return root
