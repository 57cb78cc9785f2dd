"""A sum of squares near one point, reduced to a small triangle, and the steps that it proposes.

With `J = Q R`, `|r + J d|^2 = |Q'r + R d|^2 + constant`, so the many samples are needed only once. With the singular
values `s` of `R = U diag(s) V'`, the step under a damping `m` is

    d = -V diag(s / (s^2 + m^2)) U'Q'r

and `m` is raised from zero until `d` is as short as the radius. An unknown that meets a bound is held there.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from symid.arrays import Array

# Singular values of the column-normalised Jacobian below this share of the largest count as zero.
RANK_TOLERANCE = 1e-10
_BLOCK_ROWS = 8192
_SAFE_FOR_CHOLESKY = 1e-7
_SLACK = 1.1


@dataclass(frozen=True)
class Triangle:
    """`|r + J d|^2 = |residual + factor d|^2 + constant`, where `J = Q factor`."""

    factor: Array
    residual: Array
    # The step to the minimum, where the factor is well conditioned.
    best_step: Array | None = None

    @cached_property
    def norms(self) -> Array:
        # Not through squares, which overflow for an unknown near 1e-160.
        return np.hypot.reduce(self.factor, axis=0, initial=0.0)

    def times(self, weight: float) -> "Triangle":
        return Triangle(weight * self.factor, weight * self.residual, self.best_step)

    @property
    def gradient(self) -> Array:
        return self.residual @ self.factor

    def gain(self, step: Array) -> float:
        """The fall in the sum of squares that the linear model predicts."""
        change = self.factor @ step
        return float(-change @ (2 * self.residual + change))


class Evaluation(Protocol):
    """What an optimiser needs to know at a point. `cost` is `squares`, and in a likelihood its other terms."""

    @property
    def x(self) -> Array: ...

    @property
    def cost(self) -> float: ...

    @property
    def squares(self) -> float: ...

    @property
    def triangle(self) -> Triangle: ...


# Residuals, their Jacobian, the unknowns that its columns belong to, and a factor that the Jacobian still lacks.
ResidualBlock = tuple[Array, Array, Array, float]


def triangle_of(blocks: Callable[[], Iterable[ResidualBlock]], size: int) -> Triangle:
    """The QR factorisation of the stacked blocks.

    A well-conditioned Jacobian gets its factor from a Cholesky factorisation, which is several times
    faster and then as good. Any other gets Householder reflections.
    """
    gram, gradient = np.zeros((size, size)), np.zeros(size)
    in_range = True
    with np.errstate(all="ignore"):
        for residual, jacobian, columns, weight in blocks():
            gram[columns[:, None], columns] += np.square(weight) * (jacobian.T @ jacobian)
            gradient[columns] += weight * (residual @ jacobian)
            in_range &= 1e-60 < weight < 1e60
    if in_range and (triangle := _by_cholesky(gram, gradient)) is not None:
        return triangle
    whole = np.zeros((size + 1, size + 1))
    for residual, jacobian, columns, weight in blocks():
        for first in range(0, len(residual), _BLOCK_ROWS):
            rows = slice(first, first + _BLOCK_ROWS)
            stack = np.zeros((size + 1 + len(residual[rows]), size + 1), order="F")
            stack[: size + 1], stack[size + 1 :, columns], stack[size + 1 :, -1] = (
                whole,
                weight * jacobian[rows],
                residual[rows],
            )
            whole = np.asarray(np.linalg.qr(stack, mode="r"))
    return Triangle(whole[:size, :size], whole[:size, -1])


def _by_cholesky(gram: Array, gradient: Array) -> Triangle | None:
    norms = np.sqrt(gram.diagonal())
    if not (len(norms) and all(1e-80 < norm < 1e80 for norm in norms.tolist())):
        return None
    try:
        lower = np.linalg.cholesky(gram / norms / norms[:, None])
    except np.linalg.LinAlgError:
        return None
    inverse = np.linalg.inv(lower)
    # This sum is at least the reciprocal of the smallest eigenvalue.
    if not np.vdot(inverse, inverse) < 1 / _SAFE_FOR_CHOLESKY:
        return None
    residual = inverse @ (gradient / norms)
    return Triangle(lower.T * norms, residual, -(residual @ inverse) / norms)


def bounded_step(triangle: Triangle, units: Array, low: Array, high: Array, radius: float = np.inf) -> Array:
    """The best step between `low` and `high` whose length, measured in `units`, is about `radius` at most.

    This is the active-set method for bounded least squares, with the damping chosen on the first free set.
    """
    best = triangle.best_step
    if best is not None and ((low < best) & (best < high)).all() and math.hypot(*(best / units)) <= _SLACK * radius:
        return best.copy()
    matrix, low, high = triangle.factor * units, low / units, high / units
    step, slope = np.zeros(len(units)), triangle.residual @ matrix
    free = (low < high) & ~((low >= 0) & (slope >= 0)) & ~((high <= 0) & (slope <= 0))
    damping = None
    for _ in range(3 * len(units) + 3):
        if not free.any():
            target = step
        else:
            left, values, right = np.linalg.svd(matrix[:, free], full_matrices=False)
            pull = -(triangle.residual + matrix[:, ~free] @ step[~free]) @ left
            kept = values > (RANK_TOLERANCE if radius == np.inf else 1e-15) * values[0]
            values, pull = values[kept], pull[kept]
            damping = _damping_for(values, pull, radius) if damping is None else damping
            target = step.copy()
            damped = np.hypot(values, damping)
            target[free] = (values / damped * (pull / damped)) @ right[kept]
        if (outside := (target < low) | (target > high)).any():
            limit = np.where(target < low, low, high)
            shares = np.where(outside, (limit - step) / np.where(outside, target - step, 1.0), np.inf)
            first = np.argmin(shares)
            step = np.clip(step + shares[first] * (target - step), low, high)
            step[first], free[first] = limit[first], False
            continue
        step = target
        if free.all():
            break
        slope = (triangle.residual + matrix @ step) @ matrix + (damping or 0.0) * step * (damping or 0.0)
        inward = np.where(free | (low == high), 0.0, np.where(step <= low, -slope, slope))
        if inward.max() <= 1e-12 * np.abs(slope).max():
            break
        free[np.argmax(inward)] = True
    return step * units


def _damping_for(values: Array, pull: Array, radius: float) -> float:
    """The root of the damping, by Newton's method on the reciprocal of the step's length, which is nearly linear."""
    if not len(values) or radius == np.inf:
        return 0.0
    largest, shares = values[0], values / values[0]
    if (slope := math.hypot(*(shares * pull))) > 1e20 * largest * radius:
        # The step is all damping. Squares of such numbers may not exist.
        return math.sqrt(slope) * math.sqrt(largest / radius)
    damping = 0.0
    for _ in range(30):
        terms = shares * (pull / largest) / (shares**2 + damping)
        if not (length := math.hypot(*terms)) > _SLACK * radius:
            break
        damping += (length / radius - 1) / float(np.sum((terms / length) ** 2 / (shares**2 + damping)))
    return largest * math.sqrt(damping)
