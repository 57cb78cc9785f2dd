"""Linear parts as one matrix, `[x[k + 1], y] = M [x, u, 1]`, with states of like size."""

import warnings

import numpy as np
from scipy.linalg import LinAlgWarning, solve_discrete_lyapunov

from symid.arrays import Array
from symid.blackbox.learnt.scaled import Scaled
from symid.blackbox.statespace.linear import Linear


def whitened(matrix: Array, covariance: Array) -> tuple[Array, Array]:
    """With states that are uncorrelated and of unit spread; and the matrix that takes the old states to those."""
    order = len(covariance)
    values, vectors = np.linalg.eigh(covariance)
    sizes = np.sqrt(np.maximum(values, 1e-10 * values.max(initial=1e-100)))
    matrix, change = matrix.copy(), (vectors / sizes).T
    matrix[:order] = change @ matrix[:order]
    matrix[:, :order] = matrix[:, :order] @ (vectors * sizes)
    return matrix, change


def matrix_of(linear: Linear, records: Scaled) -> tuple[Array, list[Array]]:
    """With its initial states."""
    a, b, c, d, offset = linear.matrices()
    states = np.vstack([linear.sections.states(u, start) for u, start in zip(records.u, linear.starts, strict=True)])
    matrix, change = whitened(
        np.block([[a, b, np.zeros((len(a), 1))], [c, d, offset[:, None]]]), states.T @ states / len(states)
    )
    return matrix, [change @ it for it in linear.starts]


def matrix_of_fraction(numerator: Array, denominator: Array) -> Array:
    """Of a stable quotient of polynomials in `1/z`."""
    order = max(len(numerator), len(denominator)) - 1
    top, bottom = (np.pad(it, (0, order + 1 - len(it))) for it in (numerator, denominator))
    matrix = np.zeros((order + 1, order + 2))
    matrix[-1, : order + 1] = *(top[1:] - top[0] * bottom[1:]), top[0]
    if not order:
        return matrix
    matrix[:order, :order] = np.vstack([-bottom[1:], np.eye(order - 1, order)])
    matrix[0, order] = 1
    with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
        # A rough covariance only scales the states less well; the system stays the same.
        covariance = solve_discrete_lyapunov(matrix[:order, :order], np.diag(np.eye(order)[0]))
    return whitened(matrix, covariance)[0]


def unchanged(count: int) -> Array:
    return np.eye(count, count + 1)
