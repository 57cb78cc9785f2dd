"""A covariance kept as a factor, `P = S S'`, which rounding can make neither unsymmetric nor indefinite."""

import jax.numpy as jnp
from jax import lax

from symid.compiler.runtime.dense import matmul, solve
from symid.compiler.symbolic.terms import Value

_NO_INFORMATION = 1e-14


def variances(root: Value) -> Value:
    return jnp.sum(root**2, axis=1)


def measured(root: Value, regressor: Value, forgetting: float = 1.0) -> tuple[Value, Value, Value]:
    """Potter's update: the new factor, the gain, and the leverage `r = phi' P phi`.

    The variance of the measured combination goes from `r` to `r/(forgetting*(1 + r))`, and nothing else is
    forgotten. That is directional forgetting, in a form that has no pole where its weight `beta` changes sign.
    """
    f = matmul(regressor, root)
    r = jnp.sum(f**2)
    g = jnp.sum(root * f, axis=1)
    if forgetting == 1:
        share = 1 / (1 + r + jnp.sqrt(1 + r))
    else:
        share = jnp.where(r > _NO_INFORMATION, (1 - lax.rsqrt(forgetting * (1 + r))) / jnp.maximum(r, 1e-300), 0.0)
    return root - (share * g)[:, None] * f, g / (1 + r), r


def capped(root: Value, limit: Value, slack: float = 1.0, offset: Value = None) -> tuple[Value, Value]:
    """Bring each variance that is above `slack*limit` down to `limit`, by measuring that parameter in thought.

    Only the uncertain direction is touched, so the others keep tracking. With `offset`, the estimate less the
    value that is measured, the second result is what is left of that offset.
    """
    numbers = jnp.arange(len(root))

    def cap(carry: tuple[Value, Value, Value]) -> tuple[Value, Value, Value]:
        root, offset, count = carry
        excess = variances(root) / limit
        worst = jnp.argmax(excess)
        row, kept = root[worst], (1 - 1e-12) * lax.rsqrt(excess[worst])
        along = jnp.sum(root * row, axis=1) / jnp.sum(row**2)
        # The row itself is scaled, not subtracted from, so it survives any ratio.
        chosen = (numbers == worst)[:, None]
        root = jnp.where(chosen, kept * row, root - (1 - kept) * along[:, None] * row)
        if offset is not None:
            offset = jnp.where(chosen, kept**2 * offset, offset - (1 - kept**2) * along[:, None] * offset[worst])
        return root, offset, count + 1

    def too_wide(carry: tuple[Value, Value, Value]) -> Value:
        return jnp.any(variances(carry[0]) > slack * limit) & (carry[2] < len(root))

    return lax.while_loop(too_wide, cap, (root, offset, 0))[:2]


def widened(root: Value, added: Value) -> Value:
    """A factor of `P + added added'`, by modified Gram-Schmidt."""
    numbers = jnp.arange(len(root))

    def eliminate(k: Value, carry: tuple[Value, Value]) -> tuple[Value, Value]:
        rest, lower = carry
        unit = rest[k] * lax.rsqrt(jnp.maximum(jnp.sum(rest[k] ** 2), 1e-300))
        column = jnp.where(numbers >= k, jnp.sum(rest * unit, axis=1), 0.0)
        return rest - column[:, None] * unit, jnp.where(numbers == k, column[:, None], lower)

    wide = jnp.concatenate([root, added], axis=1)
    return lax.fori_loop(0, len(root), eliminate, (wide, jnp.zeros_like(root)))[1]


def floored(root: Value, reference: Value) -> Value:
    """Add half the reference's covariance if `P` has fallen below about that in any direction."""
    quotient = solve(root, reference)
    ratios = matmul(quotient, quotient.T)
    # The mean fourth power of the eigenvalues of `reference/P`, which the largest dominates.
    high_enough = jnp.sum(matmul(ratios, ratios) ** 2) / len(root) <= 2**4
    return jnp.where(high_enough, root, widened(root, reference * 0.5**0.5))
