"""Solving `g(z, a) = 0` for `z`, with the derivatives `dz/da = -inv(dg/dz) dg/da`.

Newton's method starts from the guess every time, so the answer does not depend on what was solved before. A step that
makes the residuals no smaller is halved. Steps that keep their length and direction, as they do down the side of an
exponential, are doubled. A start at which the equations overflow is moved ever further to either side.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from symid.compiler.runtime.dense import matmul, solve

# From the unknowns and the arguments to a vector.
Function = Callable[[Any, Any], Any]

_MOST_PASSES = 300
# In roundings.
_PRECISION = 500


class Residuals(NamedTuple):
    """`sizes` gives what each residual would be if none of its terms cancelled."""

    values: Function
    sizes: Function
    by_unknowns: Function
    by_arguments: Function


class Solution(NamedTuple):
    """`values` is a function of the arguments. `slopes` takes those values and the arguments, and gives `dz/da`."""

    values: Callable[[Any], Any]
    slopes: Function


class _Iterate(NamedTuple):
    z: Any
    step: Any
    is_regular: Any
    merit: Any
    stretch: Any
    passes: Any
    found: Any


def root_of(residuals: Residuals, guesses: tuple[float, ...], is_linear: bool) -> Solution:
    """Its values are NaN if no solution is found, or `dg/dz` is singular there."""

    def newton(z: Any, arguments: Any) -> tuple[Any, Any, Any, Any]:
        """The residuals, `dg/dz`, the step, and whether that matrix is regular."""
        values, matrix = residuals.values(z, arguments), residuals.by_unknowns(z, arguments)
        inverse = solve(matrix, jnp.eye(len(z), dtype=z.dtype))
        # This does not change with the units of the equations or of the unknowns.
        condition = jnp.sum(jnp.abs(inverse) * jnp.abs(matrix.T))
        return values, matrix, -matmul(inverse, values), condition * _PRECISION * jnp.finfo(z.dtype).eps < 1

    def searched(arguments: Any) -> Any:
        guess, precision = jnp.array(guesses, arguments.dtype), _PRECISION * jnp.finfo(arguments.dtype).eps

        def improve(at: _Iterate) -> _Iterate:
            is_lost = jnp.isinf(at.merit)
            away = jnp.where(at.passes % 2 == 1, 1, -1) * (at.passes > 0) * 2.0 ** (at.passes // 2 - 3)
            z = jnp.where(is_lost, guess + away * (jnp.abs(guess) + (guess == 0)), at.z + at.stretch * at.step)
            values, matrix, step, is_regular = newton(z, arguments)
            merit = jnp.sum(jnp.log1p(jnp.abs(values)))
            room = precision * (residuals.sizes(z, arguments) + matmul(jnp.abs(matrix), jnp.abs(z)))
            is_usable = jnp.isfinite(merit) & jnp.all(jnp.isfinite(step))
            found = is_usable & jnp.all(jnp.abs(values) <= room)
            is_better = found | (is_usable & (merit < at.merit))
            is_steady = jnp.abs(jnp.sum(step * at.step) / jnp.sum(at.step**2) - 1) < 0.3
            longer = jnp.where(is_steady & (at.stretch >= 1), 2 * at.stretch, jnp.minimum(4 * at.stretch, 1.0))
            better = _Iterate(z, step, is_regular, merit, jnp.where(is_lost, 1.0, longer), at.passes + 1, found)
            worse = at._replace(stretch=jnp.minimum(at.stretch / 2, 1.0), passes=at.passes + 1)
            chosen: _Iterate = jax.tree.map(lambda a, b: jnp.where(is_better, a, b).astype(b.dtype), better, worse)
            return chosen

        one = jnp.ones((), guess.dtype)
        start = _Iterate(guess, 0 * guess, jnp.array(False), one * jnp.inf, one, jnp.array(0), jnp.array(False))
        end = lax.while_loop(lambda at: ~at.found & (at.passes < _MOST_PASSES), improve, start)
        return jnp.where(end.found & end.is_regular, end.z + end.step, jnp.nan)

    def slopes(z: Any, arguments: Any) -> Any:
        if not len(arguments):
            return jnp.zeros((len(z), 0), z.dtype)
        return -solve(residuals.by_unknowns(z, arguments), residuals.by_arguments(z, arguments))

    @jax.custom_jvp
    def root(arguments: Any) -> Any:
        if not is_linear:
            return searched(arguments)
        step, is_regular = newton(jnp.zeros(len(guesses), arguments.dtype), arguments)[2:]
        return jnp.where(is_regular, step, jnp.nan)

    @root.defjvp
    def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        z = root(*primals)
        return z, matmul(slopes(z, *primals), *tangents)

    return Solution(jax.jit(root, inline=True), jax.jit(slopes, inline=True))
