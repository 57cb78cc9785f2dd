"""The largest error as the loss: `minimise max |r|`, from the optimum of least squares and under its weights.

The optimiser is the same, but each step is a linear programme:

    minimise m    with -m <= r + J d <= m, and d within the trust region and the bounds

Few rows matter, so it starts with the largest and takes in those that its answer leaves too large.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from symid.arrays import Array
from symid.estimation.constraints import Constrained
from symid.estimation.optimiser import Descent, minimise
from symid.estimation.point import Point
from symid.estimation.problem import Problem, Stop

_ROWS_AT_ONCE = 200


@dataclass(frozen=True)
class _Tallest(Constrained):
    """The linear model of the largest residual's square."""

    rows: Array = field(default_factory=lambda: np.zeros(0))
    jacobian: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def gain(self, step: Array) -> float:
        return float(np.abs(self.rows).max() ** 2 - np.abs(self.rows + self.jacobian @ step).max() ** 2)

    def step(self, units: Array, low: Array, high: Array, radius: float = np.inf) -> Array:
        from scipy.optimize import linprog

        # The solver's tolerances are absolute, so residuals and columns are brought to size one.
        peak, sizes = np.abs(self.rows).max() or 1.0, np.abs(self.jacobian).max(axis=0)
        scales = peak / np.where(sizes > 0, sizes, np.inf)
        reach = radius * units / np.sqrt(len(units))
        limits = (
            np.array([np.maximum(low, -reach), np.minimum(high, reach)]).T / np.where(sizes > 0, scales, 1.0)[:, None]
        )
        rows, jacobian = self.rows / peak, self.jacobian * scales / peak
        walls = self.slopes.reshape(-1, len(units)) * scales
        lengths = np.linalg.norm(walls, axis=1) + 1e-300
        chosen, sizes, step = np.zeros(len(rows), bool), np.abs(rows), np.zeros(len(units))
        for _ in range(50):
            chosen[np.argsort(np.where(chosen, 0.0, -sizes))[:_ROWS_AT_ONCE]] = True
            matrix = np.vstack([jacobian[chosen], -jacobian[chosen], walls / lengths[:, None]])
            found = linprog(
                np.append(0 * units, 1.0),
                np.column_stack([matrix, -1.0 * (np.arange(len(matrix)) < 2 * chosen.sum())]),
                np.concatenate([-rows[chosen], rows[chosen], -np.minimum(self.excesses, 0.0) / lengths]),
                bounds=[*limits, (0.0, np.inf)],
            )
            if not found.success:
                # No verdict may rest on this, and the trust region shrinks.
                return np.full(len(units), np.nan)
            step = found.x[:-1]
            if (sizes := np.abs(rows + jacobian @ step))[~chosen].max(initial=0.0) <= found.x[-1] + 1e-9:
                break
        return np.clip(step * scales, low, high)


def largest_residual(point: Point) -> float:
    return max(float(np.abs(it).max()) for it in point.residuals)


class _Peak:
    def __init__(self, point: Point) -> None:
        self.point, self.x = point, point.x
        self.cost = self.squares = largest_residual(point) ** 2

    @cached_property
    def triangle(self) -> _Tallest:
        blocks, own = list(self.point.blocks()), self.point.triangle
        rows = np.concatenate([block[0] for block in blocks])
        jacobian, first = np.zeros((len(rows), len(self.x))), 0
        for _, part, columns, weight in blocks:
            jacobian[first : first + len(part), columns] = weight * part
            first += len(part)
        walls = own if isinstance(own, Constrained) else Constrained(own.factor, own.residual)
        return _Tallest(
            own.factor / np.sqrt(len(rows)), own.residual, None, walls.excesses, walls.slopes, rows, jacobian
        )


def least_largest(descent: Descent[Point], most_iterations: int | None) -> Descent[Point]:
    objective, squares = descent.point.objective, descent.point.objective.problem()

    def evaluate(x: Array) -> _Peak | None:
        return None if (point := objective.evaluate(x)) is None else _Peak(point)

    noise = squares.noise / objective.counts.sum()
    problem = Problem(evaluate, squares.lower, squares.upper, 1.0, noise, 1e-3, restore=squares.restore)
    found = minimise(
        problem, _Peak(descent.point), most_iterations=1000 if most_iterations is None else most_iterations
    )
    # With fewer largest errors than unknowns, a full step promises a gain even at the optimum.
    stop = Stop.OPTIMUM if found.stop in (Stop.STALLED, Stop.FLAT) else found.stop
    return replace(descent, point=found.point.point, stop=stop, iterations=descent.iterations + found.iterations)
