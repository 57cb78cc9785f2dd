"""Linear systems whose matrix has its entries near the diagonal, in plain operations.

Elimination moves a small window down the diagonal, so it takes `size * reach^2` operations, and each solution
`size * reach`. It does not pivot: it serves an iteration, which only slows down if the factors are poor.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

Value = Any


class Factors(NamedTuple):
    """For each row: the multipliers below its pivot, the entries to the right of it, and its reciprocal."""

    below: Value
    right: Value
    reciprocals: Value


def factored(hooks: Value) -> Factors:
    """`hooks[k]` has row `k` from `reach` left of the diagonal up to it, and then the `reach` entries above that."""
    reach = hooks.shape[1] // 2

    def eliminate(window: Value, hook: Value) -> tuple[Value, Factors]:
        whole = jnp.concatenate([jnp.concatenate([window, hook[reach + 1 :, None]], axis=1), hook[None, : reach + 1]])
        reciprocal = 1 / whole[0, 0]
        below = whole[1:, 0] * reciprocal
        return whole[1:, 1:] - below[:, None] * whole[0, 1:], Factors(below, whole[0, 1:], reciprocal)

    # Rows of the identity stand before and after the matrix.
    beyond = np.tile(np.eye(1, 2 * reach + 1, reach), (reach, 1))
    factors = lax.scan(eliminate, jnp.eye(reach), jnp.concatenate([hooks, beyond]))[1]
    return Factors(*(it[reach:] for it in factors))


def solved(factors: Factors, right: Value) -> Value:
    """`right` has a column for each system."""
    nothing = jnp.zeros((factors.below.shape[1], right.shape[1]))

    def forward(pending: Value, row: tuple[Value, Value]) -> tuple[Value, Value]:
        value = row[0] + pending[0]
        return jnp.pad(pending[1:], ((0, 1), (0, 0))) - row[1][:, None] * value, value

    def backward(later: Value, row: tuple[Value, Value, Value]) -> tuple[Value, Value]:
        value = (row[0] - jnp.sum(row[1][:, None] * later, axis=0)) * row[2]
        return jnp.concatenate([value[None], later[:-1]]), value

    halfway = lax.scan(forward, nothing, (right, factors.below))[1]
    return lax.scan(backward, nothing, (halfway, factors.right, factors.reciprocals), reverse=True)[1]
