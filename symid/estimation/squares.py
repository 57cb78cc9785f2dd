"""A sum of squares near one point, reduced to a small triangle, and the steps that it proposes.

With `J = Q R`, `|r + J d|^2 = |Q'r + R d|^2 + constant`, so the many samples are needed only once. With the singular
values `s` of `R = U diag(s) V'`, the step under a damping `m` is

    d = -V diag(s / (s^2 + m^2)) U'Q'r

and `m` is raised from zero until `d` is as short as the radius. An unknown that meets a bound is held there.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from symid.arrays import Array
from symid.estimation.control import either, length, library, repeated, svd

# Singular values of the column-normalised Jacobian below this share of the largest count as zero.
RANK_TOLERANCE = 1e-10
_BLOCK_ROWS = 8192
SAFE_FOR_CHOLESKY = 1e-7
_SLACK = 1.1
# A gradient from differences is too rough for directions that are weaker than this.
_SEEN_BY_A_GRADIENT = 1e-6


@dataclass(frozen=True)
class Triangle:
    """`|r + J d|^2 = |residual + factor d|^2 + constant`, where `J = Q factor`."""

    factor: Array
    residual: Array
    # The step to the minimum, where the factor is well conditioned.
    best_step: Array | None = None

    @cached_property
    def norms(self) -> Array:
        return length(library(self.factor), self.factor)

    def times(self, weight: float) -> "Triangle":
        return replace(self, factor=weight * self.factor, residual=weight * self.residual)

    @property
    def gradient(self) -> Array:
        return self.residual @ self.factor

    def with_gradient_added(self, gradient: Array) -> "Triangle":
        """Return the triangle with a further gradient that has no curvature, in the directions that the factor sees."""
        norms = np.where(self.norms > 1e-300, self.norms, 1.0)
        inverse = np.linalg.pinv(self.factor / norms, _SEEN_BY_A_GRADIENT) / norms[:, None]
        residual = self.residual + np.nan_to_num(gradient) @ inverse
        return Triangle(self.factor, residual, None if self.best_step is None else -inverse @ residual)

    def with_curvature_added(self, diagonal: Array) -> "Triangle":
        """Return the triangle with more curvature along each unknown, and the same gradient."""
        orthonormal, factor = np.linalg.qr(np.vstack([self.factor, np.diag(np.sqrt(diagonal))[diagonal > 0]]))
        return Triangle(factor, self.residual @ orthonormal[: len(self.residual)])

    def gain(self, step: Array) -> Any:
        """The fall in the sum of squares that the linear model predicts."""
        change = self.factor @ step
        return -change @ (2 * self.residual + change)

    def step(self, units: Array, low: Array, high: Array, radius: float = np.inf) -> Array:
        return bounded_step(self, units, low, high, radius)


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
    if not np.vdot(inverse, inverse) < 1 / SAFE_FOR_CHOLESKY:
        return None
    residual = inverse @ (gradient / norms)
    return Triangle(lower.T * norms, residual, -(residual @ inverse) / norms)


class _ActiveSet(NamedTuple):
    step: Array
    free: Array
    # NaN until an unknown has been free.
    damping: Any
    rounds_left: Any


def bounded_step(triangle: Triangle, units: Array, low: Array, high: Array, radius: float = np.inf) -> Array:
    """The best step between `low` and `high` whose length, measured in `units`, is about `radius` at most.

    This is the active-set method for bounded least squares, with the damping chosen on the first free set.
    """
    xp, best = library(units), triangle.best_step
    is_best = best is not None and ((low < best) & (best < high)).all() & (length(xp, best / units) <= _SLACK * radius)
    if xp is np and best is not None and is_best:
        return best.copy()
    matrix, low, high, places = triangle.factor * units, low / units, high / units, xp.arange(len(units))

    def improved(at: _ActiveSet) -> _ActiveSet:
        left, values, right = svd(xp, xp.where(at.free, matrix, 0.0))
        pull = -(triangle.residual + matrix @ xp.where(at.free, 0.0, at.step)) @ left
        kept = values > xp.where(radius == np.inf, RANK_TOLERANCE, 1e-15) * values[0]
        values, pull = xp.where(kept, values, values[0] + (values[0] == 0)), xp.where(kept, pull, 0.0)
        is_first = xp.isnan(at.damping) & at.free.any()
        damping = either(xp, is_first, lambda: _damping_for(values, pull, radius), lambda: at.damping)
        root = xp.fmax(damping, 0.0)
        damped = xp.hypot(values, root)
        target = xp.where(at.free, (values / damped * (pull / damped)) @ right, at.step)
        outside = (target < low) | (target > high)

        def holding_one() -> _ActiveSet:
            limit = xp.where(target < low, low, high)
            shares = xp.where(outside, (limit - at.step) / xp.where(outside, target - at.step, 1.0), np.inf)
            first = places == xp.argmin(shares)
            step = xp.where(first, limit, xp.clip(at.step + shares.min() * (target - at.step), low, high))
            return _ActiveSet(step, at.free & ~first, damping, at.rounds_left - 1)

        def freeing_one() -> _ActiveSet:
            slope = (triangle.residual + matrix @ target) @ matrix + root * target * root
            inward = xp.where(at.free | (low == high), 0.0, xp.where(target <= low, -slope, slope))
            goes_on = inward.max() > 1e-12 * xp.abs(slope).max()
            return _ActiveSet(target, at.free | (places == xp.argmax(inward)), damping, (at.rounds_left - 1) * goes_on)

        return either(xp, outside.any(), holding_one, freeing_one)

    slope = triangle.residual @ matrix
    free = (low < high) & ~((low >= 0) & (slope >= 0)) & ~((high <= 0) & (slope <= 0))
    start = _ActiveSet(xp.zeros(len(units)), free, xp.float64(np.nan), xp.where(is_best, 0, 3 * len(units) + 3))
    step = (repeated(xp, lambda at: at.rounds_left > 0, improved, start) if len(units) else start).step * units
    return step if xp is np else xp.where(is_best, best, step)


def _damping_for(values: Array, pull: Array, radius: float) -> Any:
    """The root of the damping, by Newton's method on the reciprocal of the step's length, which is nearly linear."""
    xp, largest = library(values), values[0]
    shares = values / largest

    def terms(damping: Any) -> Array:
        return shares * (pull / largest) / (shares**2 + damping)

    def raised(at: tuple[Any, Any]) -> tuple[Any, Any]:
        size = length(xp, own := terms(at[0]))
        return at[0] + (size / radius - 1) / xp.sum((own / size) ** 2 / (shares**2 + at[0])), at[1] + 1

    def by_newton() -> Any:
        def is_long(at: tuple[Any, Any]) -> Any:
            return (at[1] < 30) & (length(xp, terms(at[0])) > _SLACK * radius)

        return largest * xp.sqrt(repeated(xp, is_long, raised, (0.0, 0))[0])

    # In the first case the step is all damping. Squares of such numbers may not exist.
    slope = length(xp, shares * pull)
    return either(xp, slope > 1e20 * largest * radius, lambda: xp.sqrt(slope) * xp.sqrt(largest / radius), by_newton)
