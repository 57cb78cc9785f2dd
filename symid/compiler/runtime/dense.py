"""Small dense algebra in plain operations, which the native back end can translate, unlike a call of LAPACK.

`A X = B` is solved by row operations that turn `[A | B]` into `[I | X]`. Each row is first divided by its largest
entry, and each column's pivot is the largest entry left in it.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax

Value = Any


def put(array: Value, index: Value, value: Value) -> Value:
    """`array.at[index].set(value)`, for an index that is known to be in range."""
    return lax.dynamic_update_index_in_dim(
        array, jnp.asarray(value, array.dtype), index, 0, allow_negative_indices=False
    )


def matmul(left: Value, right: Value) -> Value:
    """`left @ right` over the last axis of `left` and the first of `right`."""
    return jnp.sum(left.reshape(*left.shape, *[1] * (right.ndim - 1)) * right, axis=left.ndim - 1)


def solve(matrix: Value, right: Value) -> Value:
    """Gauss-Jordan elimination with scaled row pivoting. `right` has a column for each system."""
    return _eliminated(matrix, right)[0]


def inverted(matrix: Value) -> tuple[Value, Value]:
    """Return the inverse, and the sign of the determinant."""
    return _eliminated(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


def _eliminated(matrix: Value, right: Value) -> tuple[Value, Value]:
    size = len(matrix)
    if size == 1:
        return right / matrix, jnp.sign(matrix[0, 0])
    numbers = jnp.arange(size)
    tableau = jnp.concatenate([matrix, right], axis=1) / jnp.max(jnp.abs(matrix), axis=1, keepdims=True)

    def eliminate(k: Value, both: tuple[Value, Value]) -> tuple[Value, Value]:
        tableau, sign = both
        best = jnp.argmax(jnp.where(numbers >= k, jnp.abs(tableau[:, k]), -1.0))
        pivot = tableau[best] / tableau[best, k]
        swapped = jnp.where((numbers == best)[:, None], tableau[k], tableau)
        sign *= lax.stop_gradient(jnp.sign(tableau[best, k])) * jnp.where(best == k, 1, -1)
        return jnp.where((numbers == k)[:, None], pivot, swapped - swapped[:, k, None] * pivot), sign

    tableau, sign = lax.fori_loop(0, size, eliminate, (tableau, jnp.ones((), tableau.dtype)))
    return tableau[:, size:], sign
