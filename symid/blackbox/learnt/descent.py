"""The common optimiser, for many unknowns of like size whose Jacobian is too large to keep."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from symid.arrays import Array
from symid.estimation.optimiser import Descent, minimise
from symid.estimation.problem import Problem
from symid.estimation.squares import Triangle

# Products hold half the digits of the Jacobian itself.
_RANK_TOLERANCE = 1e-14

M = TypeVar("M")


@dataclass(frozen=True, eq=False)
class Products(Generic[M]):
    """`sums` gives `J'J` and `J'r`. It is called only at the points that a descent moves to."""

    x: Array
    cost: float
    model: M
    sums: Callable[[], tuple[Array, Array]]

    @property
    def squares(self) -> float:
        return self.cost

    @cached_property
    def triangle(self) -> Triangle:
        gram, gradient = self.sums()
        if not np.isfinite(gram.sum() + gradient.sum()):
            return Triangle(np.zeros_like(gram), np.zeros_like(gradient))
        norms = np.sqrt(np.maximum(gram.diagonal(), 1e-200))
        values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
        kept = values > _RANK_TOLERANCE * values[-1]
        roots = np.sqrt(np.where(kept, values, 1.0))
        residual = (gradient / norms) @ vectors / roots * kept
        return Triangle((vectors * roots * kept).T * norms, residual, -(vectors @ (residual / roots)) / norms)


def descend(
    evaluate: Callable[[Array], Products[M] | None],
    start: Array,
    values: int,
    iterations: int,
    watch: Callable[[Products[M]], None] = lambda point: None,
) -> Descent[Products[M]] | None:
    """`values` counts the residuals."""
    if (first := evaluate(start)) is None:
        return None
    limits = np.full(len(start), np.inf)
    # Within about a standard error in every direction at once, more steps change no simulation visibly.
    problem = Problem(
        evaluate,
        -limits,
        limits,
        values - len(start),
        1e-20 * values,
        0.1,
        watch=watch,
        stops_creeping=True,
        is_scaled=True,
    )
    return minimise(problem, first, most_iterations=iterations)
