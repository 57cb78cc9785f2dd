"""Which of a fleet's fits, whose residuals pass for white, need the whole verdict of a single fit."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symid.assessment.checks.examination import HARMFUL_SHIFT
from symid.assessment.checks.inputs import interval_means, smooth_and_noisy, without_noise
from symid.assessment.checks.screen import suspicious
from symid.assessment.fitted import Observed
from symid.data.experiment import Experiment
from symid.data.labelling import about_units
from symid.estimation.traced.report import Report
from symid.fitting.doubts import PRIOR_CONFLICT
from symid.fitting.plant import held_inputs, passes_straight_through
from symid.spec.model import Model

# Rises of the deviance when a record is refitted with another reading of its inputs. Past the first, the examination
# would rule that reading out. One that the model file denies must bring the second.
_RULED_OUT, _SHOWN = 7.0, -4.0
# The screen goes by this share of the examination's own limits.
_NEARLY = 0.75

Refit = Callable[[Sequence[Experiment], Sequence[Report]], list[Report]]


class _Reading(NamedTuple):
    """The record of that `number` with other inputs. It is suspect if the deviance rises by less than `limit`."""

    number: int
    experiment: Experiment
    limit: float


def needing_a_verdict(
    model: Model, experiments: Sequence[Experiment], reports: Sequence[Report], refit: Refit
) -> list[bool]:
    """Return, for each record, whether a single fit might doubt it. `refit` fits records side by side from reports."""
    is_dynamic, pairs = bool(model.states or model.delays), list(zip(experiments, reports, strict=True))
    screened = suspicious([Observed.of(it, report.outputs[: len(it)]) for it, report in pairs], is_dynamic)
    found = [
        is_suspect or bool(about_units(it.notes)) or _strains_a_prior(model, report)
        for is_suspect, (it, report) in zip(screened, pairs, strict=True)
    ]
    held = held_inputs(model)
    others = [it for k, own in enumerate(experiments) if is_dynamic and not found[k] for it in _readings(k, own, held)]
    refits = refit([it.experiment for it in others], [reports[it.number] for it in others]) if others else []
    # Interval means say nothing of an input that an output shows at once.
    is_blind = bool(others) and passes_straight_through(model, {it.name for it in model.inputs})
    for it, other in zip(others, refits, strict=True):
        report = reports[it.number]
        is_possible = not other.deviance - report.deviance > it.limit
        found[it.number] |= (is_possible and _is_harmful(report, other)) or (is_blind and it.limit > 0)
    return found


def _readings(number: int, experiment: Experiment, held: dict[int, bool]) -> Iterator[_Reading]:
    smooth, noisy = smooth_and_noisy([experiment.inputs])
    if smooth := [i for i in smooth if i in held]:
        limit = _SHOWN if all(held[i] for i in smooth) else _RULED_OUT
        yield _Reading(number, replace(experiment, inputs=interval_means(experiment.inputs, smooth)), limit)
    if noisy:
        yield _Reading(number, replace(experiment, inputs=without_noise(experiment.inputs, noisy)), _RULED_OUT)


def _is_harmful(report: Report, other: Report) -> bool:
    """Return whether the other optimum is far enough from the report's to matter, in standard errors."""
    size = len(report.covariance)
    shift, stderr = (other.values - report.values)[:size], report.stderr[:size]
    with np.errstate(all="ignore"):
        correlations = np.nan_to_num(report.covariance / stderr / stderr[:, None]) + 1e-12 * np.eye(size)
        distance = np.sqrt(shift / stderr @ np.linalg.solve(correlations, shift / stderr))
    return not distance < _NEARLY * HARMFUL_SHIFT


def _strains_a_prior(model: Model, report: Report) -> bool:
    """Return whether a prior's residual is large for its variance, which is less by the prior's share in the fit."""
    for unknown, value, stderr in zip(model.unknowns, report.values, report.stderr, strict=False):
        if unknown.prior:
            distance, slope = unknown.prior.distance(float(value))
            if distance**2 > (_NEARLY * PRIOR_CONFLICT) ** 2 * max(1 - (stderr * slope) ** 2, 1e-9):
                return True
    return False
