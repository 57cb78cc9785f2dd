"""What `fit` advises for each doubt, and the refits that measure the harm of a prior or of a skewed interval."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from symid.analysis.profile import profile
from symid.analysis.propagation import values_of
from symid.analysis.uncertainty import LEVEL, Uncertainty
from symid.arrays import Array
from symid.assessment.catalogue import Method
from symid.compiler.runtime.process import own_settings
from symid.estimation.optimiser import minimise
from symid.estimation.point import Point
from symid.estimation.procedure import Settings, settle
from symid.results.estimates import Estimate
from symid.results.verdict import Finding

_COMPARE = "and rank the models with symid compare"
_MENDS = "--save-mended writes the model with that remedy"
FIT = Method(
    remedies={
        "feedback": "Add a disturbance state with [process_noise] to the model, or use symid arx with --instrument "
        "and the set point",
        "dynamics": f"Add a lag, a zero or exp(-L*s), {_COMPARE}",
        "nonlinearity": f"Add a term such as deadzone(u, w), clip or a power, {_COMPARE}",
        "shape": f"Add a term, {_COMPARE}",
        "offset": 'Add a fitted offset to the output, or operating_point = "estimate" for transfer functions',
        "drift": 'Add a term such as d*t to the output, or operating_point = "drifting" for transfer functions',
        "experiments_differ": "Give a parameter per_experiment = true, or fit the records with --each",
        "hold": 'Put hold = "smooth" at the top of the model file, or hold = "zero" if it really was held',
        "input_noise": "Fit to the command that was sent (--column), or snap the input to its levels with where(...)",
        "clipped": "Give the output that limit as min or max in the model file; such readings then count as censored",
        "coarse": "Give the output that step as resolution in the model file, and estimate any operating point",
        "outliers": "Use --loss cauchy, or blank those cells",
        "validation": "Fit both records together, and look at the doubts that this raises",
    },
    mends=_MENDS,
)
FREQUENCY = Method(
    remedies={
        "shape": "Add a pole, a zero or a delay where the plot shows the misfit",
        "outliers": FIT.remedies["outliers"],
    },
    skipped=dict.fromkeys(("clipped", "coarse"), "a gain is computed from many readings, and shows no sensor's limits"),
    renamed=dict.fromkeys(("offset", "drift", "dynamics", "nonlinearity"), "shape"),
    mends=_MENDS,
)

# In standard errors.
PRIOR_CONFLICT = 2.5
_MOST_REFITS = 3
_NORMAL_95 = 1.96
# How far beyond a skewed interval the cost is tried, in multiples of the interval's upper half.
_BEYOND = (0.3, 1.0, 3.0, 10.0)


def shifts_to(point: Point, others: Sequence[Array]) -> dict[str, float]:
    """Return how far each unknown and each derived quantity is from its value at the other points, at the most."""
    objective, table = point.objective, np.array([point.x, *others])
    values = dict(zip(objective.layout.names, table.T, strict=True)) | values_of(
        objective, objective.model.derived, table
    )
    return {name: float(np.abs(it - it[0]).max()) for name, it in values.items()}


@own_settings()
def with_most_noise(uncertainty: Uncertainty, names: Sequence[str]) -> dict[str, float]:
    """Return how far the estimates move with each of these noise levels at the upper end of its profile."""
    point, objective, moved = uncertainty.point, uncertainty.point.objective, []
    for name in names:
        held, most = np.array(objective.layout.names) == name, profile(uncertainty, name, LEVEL).interval[1]
        problem = objective.problem().holding(held, x := np.where(held, most, point.x))
        if not math.isfinite(most) or (start := objective.evaluate(problem.feasible(x))) is None:
            return {name: math.inf}
        moved.append(minimise(problem, start, most_iterations=30).point.x)
    return shifts_to(point, moved)


def prior_conflict(uncertainty: Uncertainty, settings: Settings) -> tuple[Finding, Uncertainty] | None:
    """Return the finding that a prior is at odds with the data, and the fit without that prior."""
    point, objective = uncertainty.point, uncertainty.point.objective
    suspects = []
    for place, ((index, prior), residual) in enumerate(zip(objective.priors, point.prior_residuals, strict=True)):
        if objective.layout.names[index] in objective.model._weights:
            continue
        # Its residual has the variance `1 - h`, where `h` is its own share in the estimate.
        left = 1 - np.sum((uncertainty.basis[index] * prior.distance(point.x[index])[1]) ** 2)
        if left > 1e-9 and (apart := abs(residual) / np.sqrt(left)) > 0.6 * PRIOR_CONFLICT:
            suspects.append((apart, place))
    for _, place in sorted(suspects, reverse=True)[:_MOST_REFITS]:
        (index, prior), without = objective.priors[place], copy.copy(objective)
        without.priors = objective.priors[:place] + objective.priors[place + 1 :]
        with own_settings():
            start = minimise(without.problem(), Point(without, point.x, point.traces))
            alone = settle(start, replace(settings, method="lm", max_iterations=None))[0].point
        own, unit = Uncertainty(alone), np.eye(len(point.x))[index]
        error = float(own.spreads(unit)[2]) / _NORMAL_95 if own.is_determined(unit) else np.inf
        distance, slope = prior.distance(alone.x[index])
        if (apart := abs(distance) / np.hypot(error * slope, 1.0)) > PRIOR_CONFLICT:
            evidence = (
                f"the data alone puts {objective.layout.names[index]} near {alone.x[index]:.4g}, which is "
                f"{apart:.2g} standard errors from its prior of {prior.mean:g}"
            )
            # The prior also made the intervals narrower than the data does.
            halves = np.nan_to_num(own.spreads(np.eye(len(point.x)))[2])
            shifts = shifts_to(point, [alone.x + halves, alone.x - halves])
            return Finding(evidence, "prior", shifts=shifts.copy), own
    return None


@own_settings()
def beyond_interval(uncertainty: Uncertainty, estimates: Mapping[str, Estimate]) -> dict[str, float]:
    """Return how far above its interval the data allows each of these unknowns to be, by a rough profile."""
    point, objective = uncertainty.point, uncertainty.point.objective
    layout, moved = objective.layout, []
    if len(estimates) > _MOST_REFITS:
        return dict.fromkeys(estimates, math.inf)
    for name, it in estimates.items():
        index, reach, x = layout.names.index(name), it.interval[1] - it.value, point.x
        held = np.arange(len(x)) == index
        # As in a profile, the threshold rises as far as the noise has widened the interval.
        stderr, _, half = uncertainty.spreads(1.0 * held)
        threshold = max(half / stderr, uncertainty.quantile(LEVEL)) ** 2 * uncertainty.cost_scale
        for multiple in _BEYOND:
            x = np.where(held, min(it.interval[1] + multiple * reach, layout.upper[index]), x)
            problem = replace(objective.problem().holding(held, x), closeness=0.1)
            if x[index] == layout.upper[index] or (start := objective.evaluate(problem.feasible(x))) is None:
                break
            x = (end := minimise(problem, start, most_iterations=30).point).x
            if end.cost - point.cost > threshold:
                break
        else:
            return {name: math.inf}
        moved.append(point.x + held * max(x[index] - it.interval[1], 0.0))
    return shifts_to(point, moved)
