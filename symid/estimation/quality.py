"""Whether a point looks like the right optimum, judged by its residuals."""

import numpy as np

from symid.data.record import Array
from symid.estimation.objective import Point
from symid.estimation.optimiser import Descent, Stop


def has_pattern(residual: Array, significance: float = 3.0) -> bool:
    """Whether any of the first few autocorrelations is beyond what chance gives."""
    power = residual @ residual
    lags = range(1, min(4, len(residual)))
    return bool(
        power > 0
        and any(abs(residual[:-k] @ residual[k:]) > significance * power / np.sqrt(len(residual)) for k in lags)
    )


def unexplained(point: Point) -> float:
    """The residuals' root mean square as a share of the data's own variation, averaged over the outputs."""
    objective = point.objective
    errors = np.concatenate([t.outputs - e.outputs for t, e in zip(point.traces, objective.experiments, strict=True)])
    measured = np.concatenate([experiment.outputs for experiment in objective.experiments])
    shares = []
    for error, column in zip(errors.T, measured.T, strict=True):
        error, column = error[np.isfinite(column)], column[np.isfinite(column)]
        if objective.weighting.loss != "squares":
            # Outliers are what a robust loss is meant to leave unexplained.
            error = np.full(1, 1.48 * np.median(np.abs(error))) if len(error) else error
        if len(column) > 1 and (spread := np.std(column)) > 1e-9 * np.abs(column).max():
            shares.append(np.sqrt(np.mean(error**2)) / spread)
    return float(np.mean(shares)) if shares else 0.0


def is_poor(point: Point, share: float) -> bool:
    """Whether more than `share` is left unexplained, and not because the data is all noise."""
    residuals = point.residuals_by_output()
    return unexplained(point) > share and (any(map(has_pattern, residuals)) or unexplained(point) > 1.1)


def is_convincing(descent: Descent[Point]) -> bool:
    """Whether only noise is left, with every unknown in play, so that another start cannot do better."""
    point = descent.point
    if descent.stop is Stop.EXACT:
        return True
    layout, norms = point.objective.layout, point.triangle.norms
    if not descent.stop.converged or np.any((point.x <= layout.lower) | (point.x >= layout.upper) | (norms == 0)):
        return False
    if point.objective.counts.sum() < 100 or np.linalg.cond(point.triangle.factor / norms) > 1e5:
        return False
    return not any(map(has_pattern, point.residuals_by_output())) and unexplained(point) < 0.7
