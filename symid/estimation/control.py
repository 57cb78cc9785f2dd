"""Branches and loops that run at once on numpy's arrays, and become part of the program on JAX's.

With them the optimiser's rules are written once, for `fit` on the host and for `estimator` under `jit`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def library(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else array.__array_namespace__()


def either(xp: Any, condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """JAX takes both ways, so they must be cheap and give the same shapes."""
    if xp is np:
        return if_true() if condition else if_false()
    import jax

    chosen: T = jax.tree.map(lambda a, b: xp.where(condition, a, b), if_true(), if_false())
    return chosen


def repeated(xp: Any, unfinished: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    if xp is not np:
        import jax

        return jax.lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def length(xp: Any, vectors: Any) -> Any:
    """Along the first axis. On the host not through squares, which overflow for an unknown near 1e-160."""
    return np.hypot.reduce(vectors, axis=0, initial=0.0) if xp is np else xp.sqrt(xp.sum(vectors**2, axis=0))


def svd(xp: Any, matrix: Any) -> tuple[Any, Any, Any]:
    if xp is np:
        return np.linalg.svd(matrix, full_matrices=False)
    from symid.estimation import jacobi

    found: tuple[Any, Any, Any] = jacobi.svd(matrix)
    return found
