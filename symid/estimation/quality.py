"""Whether a point looks like the right optimum, judged by its residuals."""

import numpy as np

from symid.arrays import root_mean_square
from symid.estimation.misfit import FLAT, POOR, has_pattern, leaves_too_much
from symid.estimation.optimiser import Descent
from symid.estimation.point import Point
from symid.estimation.problem import Stop
from symid.estimation.weighting import STATED


def unexplained(point: Point) -> float:
    """The errors' root mean square as a share of the data's own variation, averaged over the outputs.

    An output that is flat has no variation to explain, so it has no say while there is another. Where nothing
    drives the plant, as with replicates of an equilibrium, its level is all that there is to explain.
    """
    objective, weighting = point.objective, point.objective.weighting
    is_driven = np.ptp(np.vstack([it.inputs for it in objective.experiments]), axis=0).any()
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
        level = abs(column.mean())
        is_flat = is_still and error < max(FLAT * level, 1.2 * spread)
        is_flat = is_flat and (spread < FLAT * level or not has_pattern(errors))
        shares[is_flat].append(error / (max(level, spread) if is_flat and not is_driven else spread))
    return float(np.mean(shares[False] or shares[True] or 0.0))


def is_poor(point: Point, share: float = POOR) -> bool:
    """Return whether the point `leaves_too_much` unexplained."""
    left = unexplained(point)
    return left > share and bool(leaves_too_much(left, any(map(has_pattern, point.residuals_by_output())), share))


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
