"""Reverse derivatives through a loop whose length is only known when it runs.

JAX can differentiate such a loop forwards only. But if few numbers go in, their whole Jacobian `M` is cheap, and the
rule `tangent out = M (tangent in)` is a plain product, which JAX can reverse.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

T = TypeVar("T")


def is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and np.size(tangent) > 0


def along(function: Callable[..., Any], arguments: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
    """`jax.jvp` by the arguments that move, with the others as constants. It goes through their whole Jacobian."""
    moving = [k for k, tangent in enumerate(tangents) if is_moving(tangent)]
    sizes = np.cumsum([np.size(arguments[k]) for k in moving])

    def moved(change: Any) -> Any:
        parts = dict(zip(moving, jnp.split(change, sizes[:-1]), strict=True))
        results = function(
            *(it + parts[k].reshape(np.shape(it)) if k in parts else it for k, it in enumerate(arguments))
        )
        return jax.tree.map(lambda it: it if _is_real(it) else jnp.zeros(it.shape), results), results

    matrices, results = jax.jacfwd(moved, has_aux=True)(jnp.zeros(sizes[-1]))
    direction = jnp.concatenate([jnp.ravel(tangents[k]) for k in moving])
    return results, jax.tree.map(
        lambda it, matrix: matrix @ direction if _is_real(it) else np.zeros(it.shape, jax.dtypes.float0),
        results,
        matrices,
    )


def reversible(compute: Callable[[], T]) -> T:
    """`compute()`, with reverse derivatives by the few traced numbers that it uses."""
    closed, shapes = jax.make_jaxpr(compute, return_shape=True)()

    def explicit(*used: Any) -> Any:
        return jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, used))()

    function = jax.custom_jvp(explicit)
    function.defjvp(lambda used, tangents: along(explicit, used, tangents), symbolic_zeros=True)
    result: T = jax.tree.unflatten(jax.tree.structure(shapes), function(*closed.consts))
    return result


def _is_real(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.floating))
