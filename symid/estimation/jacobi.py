"""The singular values of a small matrix in plain JAX operations, by one-sided Jacobi rotations.

Pairs of columns are rotated until all are orthogonal; their lengths are then the singular values. Every round rotates
disjoint pairs at once, and the columns change partners as in a tournament.

JAX's own routines share a batch of matrices out among the threads that run programs, and wait for them. Two such
programs at once can wait for each other for ever.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from symid.compiler.symbolic.terms import Value

_MOST_SWEEPS = 30
_ORTHOGONAL = 1e-15


@jax.jit
def svd(matrix: Value) -> tuple[Value, Value, Value]:
    """As `numpy.linalg.svd` without full matrices. The left vector of a singular value of zero is zero."""
    rows, size = matrix.shape
    half = (size + 1) // 2
    # A line for each column, followed by the rotations that it has been through.
    lines = jnp.pad(jnp.concatenate([matrix.T, jnp.eye(size)], axis=1), ((0, 2 * half - size), (0, 0)))
    circle = [*range(1, half), *range(2 * half - 1, half - 1, -1)]
    partners = np.zeros(2 * half, int)
    partners[circle] = np.roll(circle, 1)

    def rotated(carry: tuple[Value, Value, Value]) -> tuple[Value, Value, Value]:
        lines, quiet, rounds = carry
        a, b = lines[:half], lines[half:]
        aa, bb, ab = jnp.sum(jnp.stack([a * a, b * b, a * b])[..., :rows], axis=2, keepdims=True)
        # A column that is only the rounding of its partner would never come to rest.
        turns = (jnp.abs(ab) > _ORTHOGONAL * jnp.sqrt(aa * bb)) & (jnp.minimum(aa, bb) > 1e-34 * jnp.maximum(aa, bb))
        cotangent = (bb - aa) / (2 * ab)
        tangent = jnp.where(turns, jnp.copysign(1 / (jnp.abs(cotangent) + jnp.sqrt(1 + cotangent**2)), cotangent), 0.0)
        lines = jnp.concatenate([a - tangent * b, b + tangent * a]) * jnp.tile(lax.rsqrt(1 + tangent**2), (2, 1))
        return lines[partners], jnp.where(turns.any(), 0, quiet + 1), rounds + 1

    def unfinished(carry: tuple[Value, Value, Value]) -> Value:
        return (carry[1] < len(circle)) & (carry[2] < _MOST_SWEEPS * len(circle))

    lines = lax.while_loop(unfinished, rotated, (lines, 0, 0))[0]
    values = jnp.sqrt(jnp.sum(lines[:, :rows] ** 2, axis=1))
    # The line that evens the number out has no rotations, and comes last.
    order = jnp.argsort(jnp.where(jnp.any(lines[:, rows:] != 0, axis=1), -values, 1.0))[:size]
    lines, values = lines[order], values[order]
    return lines[:, :rows].T / jnp.where(values > 0, values, 1.0), values, lines[:, rows:]
