"""Linear least squares whatever the units of the columns."""

import re

import numpy as np

from symid.analysis.spread import RANK_TOLERANCE
from symid.arrays import Array, column_sizes

_LINE_LENGTH = 98


def solve(matrix: Array, target: Array) -> Array:
    """The least-squares solution; the shortest one if the columns are dependent."""
    sizes = column_sizes(matrix)
    return np.linalg.lstsq(matrix / sizes, target, rcond=RANK_TOLERANCE)[0] / sizes


def solve_instrumental(matrix: Array, target: Array, instruments: Array) -> Array:
    """The solution whose residuals are uncorrelated with the instruments."""
    basis = span(instruments)
    return solve(basis.T @ matrix, basis.T @ target)


def span(matrix: Array) -> Array:
    """An orthonormal basis of the columns."""
    left, values, _ = np.linalg.svd(matrix / column_sizes(matrix), full_matrices=False)
    return left[:, values > RANK_TOLERANCE * values.max(initial=0.0)]


def folded(equation: str) -> str:
    """An equation on as many lines as it needs, broken only before a sign."""
    lines = [""]
    for term in re.split(r"(?= [-+=] )", equation):
        lines += ["   "] * (len(lines[-1] + term) > _LINE_LENGTH)
        lines[-1] += term
    return "\n".join(lines)
