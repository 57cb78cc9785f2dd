"""Whether a point looks like the right optimum, judged by its residuals.

The share left unexplained is `rms(error) / std(measured)`. Residuals have a pattern if one of their first three
autocorrelations is beyond `3 / sqrt(samples)`.
"""

import numpy as np

from symid.arrays import Array, root_mean_square
from symid.estimation.optimiser import Descent
from symid.estimation.point import Point
from symid.estimation.problem import Stop
from symid.estimation.weighting import STATED


def has_pattern(residual: Array, significance: float = 3.0) -> bool:
    """Whether any of the first few autocorrelations is beyond what chance gives."""
    residual = residual / (np.abs(residual).max(initial=0.0) or 1.0)
    power = residual @ residual
    lags = range(1, min(4, len(residual)))
    return bool(
        power > 0
        and any(abs(residual[:-k] @ residual[k:]) > significance * power / np.sqrt(len(residual)) for k in lags)
    )


def unexplained(point: Point) -> float:
    """The errors' root mean square as a share of the data's own variation, averaged over the outputs.

    An output that is flat has no variation to explain, so it has no say while there is another.
    """
    objective, weighting = point.objective, point.objective.weighting
    shares: dict[bool, list[float]] = {True: [], False: []}
    for o, (column, errors) in enumerate(point.errors_by_output()):
        if len(column) < 2 or not (spread := root_mean_square(column - column.mean())) > 1e-9 * objective.peaks[o]:
            continue
        # Outliers are what a robust loss is meant to leave unexplained.
        error = root_mean_square(errors) if weighting.loss == "squares" else 1.48 * float(np.median(np.abs(errors)))
        if weighting.groups[o] == STATED and error < 1.5 * weighting.noise[o]:
            shares[bool(spread < 2 * weighting.noise[o])].append(0.0)
            continue
        simulated = column + errors
        is_still = root_mean_square(simulated - simulated.mean()) < 0.3 * spread
        is_near = error < max(0.05 * abs(column.mean()), 1.2 * spread)
        shares[is_still and is_near and (spread < 0.05 * abs(column.mean()) or not has_pattern(errors))].append(
            error / spread
        )
    return float(np.mean(shares[False] or shares[True] or 0.0))


def is_poor(point: Point, share: float) -> bool:
    """Whether more than `share` is left unexplained, and not because the data is all noise."""
    residuals = point.residuals_by_output()
    return unexplained(point) > share and (any(map(has_pattern, residuals)) or unexplained(point) > 1.1)


def is_convincing(descent: Descent[Point]) -> bool:
    """Whether only noise is left, with every unknown in play, so that another start cannot do better."""
    point = descent.point
    if descent.stop is Stop.EXACT:
        return True
    layout, free = point.objective.layout, point.objective.layout.lower < point.objective.layout.upper
    norms = point.triangle.norms
    if not descent.stop.converged or np.any(
        ((point.x <= layout.lower) | (point.x >= layout.upper) | (norms == 0))[free]
    ):
        return False
    if point.objective.constraints and point.objective.constraints.touched(point.x)[0]:
        return False
    if point.objective.counts.sum() < 100 or np.linalg.cond(point.triangle.factor[:, free] / norms[free]) > 1e5:
        return False
    return not any(map(has_pattern, point.residuals_by_output())) and unexplained(point) < 0.7
