"""How far the true response, and a new measurement, may lie from a fit's outputs."""

from dataclasses import dataclass

import numpy as np

from symid.analysis.uncertainty import Uncertainty
from symid.arrays import Array, root_mean_square


@dataclass(frozen=True, eq=False)
class Band:
    """Half widths around one record's simulated outputs: of the true response, and of a new measurement."""

    confidence: Array
    prediction: Array


def bands(uncertainty: Uncertainty, level: float) -> list[Band]:
    point, objective, sandwich = uncertainty.point, uncertainty.point.objective, uncertainty.sandwich
    weighting, found = objective.weighting, []
    # Of each output, as a share of its value where the noise grows with it.
    relative = weighting.logarithmic | weighting.proportional
    shares = [root_mean_square(part) for part in point.residuals_by_output()] * weighting.noise
    noise = np.where(relative, shares, [root_mean_square(errors) for _, errors in point.errors_by_output()])
    noise *= np.sqrt(objective.counts.sum() / max(uncertainty.freedom, 1))
    for k, trace in enumerate(point.traces):
        confidence = uncertainty.spreads(trace.jacobian, level, k)[2]
        scatter = noise * np.where(relative, np.abs(trace.outputs), 1.0)
        if trace.noise is not None:
            # Laplace noise reaches 3 of its scales as often as normal noise reaches 2.
            spread = (
                trace.noise.std * np.where(relative, np.abs(trace.outputs), 1.0) * np.where(objective.laplace, 1.53, 1)
            )
            scatter = np.where(objective.modelled, spread * uncertainty.misfit, scatter)
        for series, scales in zip(sandwich.series, sandwich.scales, strict=True):
            if series.record == k:
                scatter[:, series.output] *= np.interp(np.arange(len(scatter)), series.rows, scales)
        found.append(Band(confidence, np.hypot(confidence, uncertainty.quantile(level) * scatter)))
    return found
