"""The one likelihood behind `log_likelihood`, `aic`, `bic` and `compare`.

A residual `r` at noise level `s` has the density `exp(-loss(r)/2) / (area * s)`: normal for squares, Student's for
Cauchy's loss, and normal with exponential tails for Huber's. For the largest error it is uniform up to that error.
A level that the model leaves open is the likeliest for its output. Priors are no part of it.
"""

import math

import numpy as np

from symid.arrays import Array, root_mean_square
from symid.compiler.diffuse import log_normalisers
from symid.estimation.point import Point
from symid.estimation.weighting import Weighting


def log_likelihood(point: Point) -> float:
    objective, weighting = point.objective, point.objective.weighting
    deviance = point.extra
    for o in np.flatnonzero(objective.counts):
        masks = [measured[:, o] for measured in objective.measured]
        weights = np.concatenate([it[rows, o] for it, rows in zip(objective.weights, masks, strict=True)])
        if objective.modelled[o]:
            exact = sum(
                int(np.sum(rows & ~it.cells[:, o])) for it, rows in zip(objective.intervals, masks, strict=True)
            )
            deviance += weighting.cost(point.residuals_by_output()[o])
            deviance += 2 * exact * (weighting.log_area + math.log(weighting.noise[o]))
            deviance += 2 * float(np.log(point.errors_by_output()[o][0]).sum()) if weighting.logarithmic[o] else 0.0
            continue
        # From the errors, because the residuals may have been through a filter.
        measured, errors = point.errors_by_output()[o]
        if weighting.logarithmic[o]:
            errors, deviance = np.log1p(errors / measured), deviance + 2 * float(np.log(measured).sum())
        residuals = errors * weights
        if objective.is_minimax:
            deviance += 2 * len(residuals) * math.log(2 * max(np.abs(residuals).max(), 1e-150)) - 2 * float(
                np.log(weights).sum()
            )
            continue
        level = _likeliest_level(residuals, weighting) if weighting.groups[o] >= 0 else 1.0
        deviance += weighting.cost(residuals / level) + 2 * len(residuals) * (weighting.log_area + math.log(level))
        deviance -= 2 * float(np.log(weights).sum())
    return -deviance / 2


def comparable_log_likelihood(point: Point) -> float:
    """Return the log-likelihood of all readings with the start as fitted, by which models can be compared.

    The diffuse likelihood leaves out a reading for each unknown of the start, so between models it would depend on the
    outputs' units. Here those readings count again, at the typical spread of their output. Where the process noise is
    zero, that is the likelihood of the model without it.
    """
    total = log_likelihood(point)
    model, log_area = point.objective.model, point.objective.weighting.log_area
    for term in point.diffuse.values():
        start, outputs = term.start, len(model.outputs)
        # A start with a prior stays integrated out, or the first reading alone could make the result infinite.
        total += 0.0 if len(start.prior_weights) else term.log_determinant / 2
        for cell in start.used_up:
            alike = start.others[start.others % outputs == cell % outputs]
            typical = log_normalisers(np, model, alike if len(alike) else np.array([cell]), term.spreads).mean()
            total -= float(typical) + log_area
    return total


def _likeliest_level(residuals: Array, weighting: Weighting) -> float:
    level = max(root_mean_square(residuals), 1e-150)
    for _ in range(0 if weighting.loss == "squares" else 500):
        before, level = level, max(root_mean_square(residuals * np.sqrt(weighting.trust(residuals / level))), 1e-150)
        if abs(level - before) < 1e-9 * level:
            break
    return level


def parameter_count(point: Point) -> int:
    """The unknowns, and the noise levels that came from the residuals."""
    objective = point.objective
    # Of pooled starts, only the mean and the spread are fitted.
    pooled = objective.population.places[2:].size if objective.population else 0
    return len(point.x) - pooled + int(np.sum((objective.weighting.groups >= 0) & (objective.counts > 0)))
