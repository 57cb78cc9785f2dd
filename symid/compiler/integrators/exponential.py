"""The matrix exponential, less the identity, with its gradients: scaling and squaring.

For `E(M) = exp(M) - I`, a Taylor series gives `E(M / 2^n)`, and then, n times,

    E(2 M) = 2 E(M) + E(M)^2

Leaving out `I` keeps a slow mode from being rounded away beside a very fast one, and there is no limit on the norm. A
matrix and its gradients are held together, the matrix as entry 0 of the last axis, and multiply by the product rule.
"""

import jax.numpy as jnp
from jax import lax

from symid.compiler.runtime.dense import matmul
from symid.compiler.symbolic.terms import Value

TAYLOR_TERMS = 13
MOST_LEVELS = 62
_TAYLOR_REACH = 0.25


def product(left: Value, right: Value) -> Value:
    """The product rule, for a matrix on the left and a matrix or a vector on the right."""
    through_right = matmul(left[..., 0], right)
    value = right[..., 0]
    through_left = jnp.sum(left.reshape(*left.shape[:2], *[1] * (value.ndim - 1), -1) * value[..., None], axis=1)
    return through_right + jnp.where(jnp.arange(left.shape[-1]) > 0, through_left, 0.0)


def levels_for(matrix: Value, length: Value) -> Value:
    """Halvings of `length` that bring the Taylor series within reach.

    The 16th power of the magnitudes measures speed whatever the units of the states.
    """
    power, log_size = jnp.abs(lax.stop_gradient(matrix * length)), jnp.zeros((), matrix.dtype)
    for _ in range(4):
        largest = jnp.maximum(jnp.max(power), jnp.finfo(power.dtype).tiny)
        power, log_size = matmul(power / largest, power / largest), 2 * (log_size + jnp.log2(largest))
    log_speed = (log_size + jnp.log2(jnp.max(jnp.sum(power, axis=1)))) / 16
    return jnp.clip(jnp.nan_to_num(jnp.ceil(log_speed - jnp.log2(_TAYLOR_REACH))), 0, 1000).astype(int)


def series(scaled: Value, start: Value) -> Value:
    """`(exp(scaled) - I) @ start` for a small `scaled`, by Horner's rule."""

    def term(k: Value, tail: Value) -> Value:
        return product(scaled, start + tail) / (TAYLOR_TERMS - k)

    return lax.fori_loop(0, TAYLOR_TERMS, term, jnp.zeros_like(start))


def smallest_step(scaled: Value, levels: Value) -> Value:
    identity = jnp.eye(len(scaled))[..., None] * (jnp.arange(scaled.shape[-1]) == 0)
    return series(jnp.ldexp(scaled, -levels), identity)


def doubled(step: Value) -> Value:
    return 2 * step + product(step, step)


def exponential(scaled: Value, levels: Value) -> Value:
    return lax.fori_loop(0, levels, lambda _, step: doubled(step), smallest_step(scaled, levels))
