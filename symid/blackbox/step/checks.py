"""Judging a step test: whether it shows a response, has settled, and which model it supports."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.special import fdtrc

from symid.arrays import Array
from symid.blackbox.step.bump import UNCERTAIN_BASELINE, Bump, drift
from symid.blackbox.step.result import StepModel
from symid.errors import listed
from symid.results.estimates import UNDETERMINED, Estimate
from symid.results.verdict import Finding

# The F ratio that noise alone rarely reaches, although the delay and the lags are searched for it.
_SIGNIFICANT = 25
# Differences below this share of the response do not decide between structures.
_NEGLIGIBLE = 2e-4


def independent_samples(errors: Array) -> float:
    """Errors that follow one another count for fewer."""
    centred = errors - errors.mean()
    likeness = max(float(centred[1:] @ centred[:-1] / (centred @ centred)), 0.0) if centred.any() else 0.0
    return len(errors) * (1 - likeness) / (1 + likeness)


def responds(bump: Bump, model: StepModel) -> bool:
    """Whether the model explains more than a constant does. The level is free, as the baseline may be one sample."""
    before = bump.before[1] if len(bump.before[1]) else np.zeros(1)
    y, simulated = np.append(before, bump.y), np.append(0 * before, bump.simulate(model._process))
    y, simulated = y - y.mean(), simulated - simulated.mean()
    size = len(model.values)
    if not simulated.any() or (freedom := len(y) - size - 1) < 1:
        return False
    explained = simulated * (simulated @ y) / (simulated @ simulated)
    errors = y - explained
    ratio = float(explained @ explained) / max(float(errors @ errors), 1e-30 * float(y @ y))
    is_more_than_chance = fdtrc(size, freedom, ratio * freedom / size) < 1e-3
    return bool(is_more_than_chance and ratio * max(independent_samples(errors), 10) > _SIGNIFICANT)


def no_response(bump: Bump) -> str:
    return (
        f"{bump.experiment.label}: the output shows no response that stands out from its noise, so no model is given. "
        "Check the columns, or repeat the test with a larger step or a longer record"
    )


def best_supported(bump: Bump, models: Sequence[StepModel]) -> StepModel:
    """By Schwarz's criterion, counting only the independent samples."""
    closest = min(models, key=lambda it: it.sse)
    count = max(independent_samples(bump.y - bump.simulate(closest._process)), min(len(bump.y), 20))
    floor = _NEGLIGIBLE**2 * float(bump.y @ bump.y)

    def criterion(model: StepModel) -> float:
        # A ramp is the simpler account of a lag that is too slow to be seen.
        size = len(model.values) - 0.5 * model._process.integrates
        return count * math.log(model.sse + floor) + size * (math.log(count) + 2) + 1e-3 * models.index(model)

    def is_credible(model: StepModel) -> bool:
        """A zero can bend the end of a record towards any final value at all."""
        response = bump.simulate(model._process)
        strays = abs(model._process.gain * bump.size - response[-1]) > 0.25 * np.abs(response).max()
        is_needed = all(model.rmse < 0.5 * other.rmse for other in models if not other._process.zero)
        return len(model.values) + 2 <= len(bump.y) and (not model._process.zero or not strays or is_needed)

    return min([it for it in models if is_credible(it)] or models, key=criterion)


def slow_noise(bump: Bump, best: StepModel) -> float:
    """The white noise that would tilt a line as much as this record's does. A smooth misfit is no noise."""
    errors = bump.y - bump.simulate(best._process)
    slowness = min(len(errors) / max(independent_samples(errors), 1e-9), 20)
    return max(bump.noise, min(best.rmse, 3 * bump.noise) * math.sqrt(slowness)) if slowness > 1.5 else bump.noise


def has_settled(bump: Bump, best: StepModel) -> bool:
    """The last fifth shows no drift, and the model has next to nothing left to do."""
    tail, size = bump.t >= min(0.8 * bump.span, bump.t[-3]), np.abs(bump.simulate(best._process)).max()
    rise, error = drift(bump.t[tail], bump.y[tail], slow_noise(bump, best))
    if abs(rise) > max(0.025 * size, 3 * error):
        return False
    process = best._process
    if process.integrates:
        return abs(process.gain * bump.size) * bump.span < 0.1 * size
    last = bump.simulate(process)[bump.t >= 0.9 * bump.span]
    return bool(np.abs(last - process.gain * bump.size).max() < 0.1 * size)


def findings(
    bump: Bump, chosen: StepModel, best: StepModel, parameters: Mapping[str, Estimate], settled: bool
) -> Iterator[Finding]:
    process, size = chosen._process, float(np.abs(bump.simulate(best._process)).max())
    if not settled and not process.integrates and (bump.is_single_step or chosen.method == "frequency"):
        if chosen.method in ("integral", "instrumental", "optimal"):
            yield Finding(
                "the output has not settled, so the gain is an extrapolation that rests on the model's structure",
                "not_settled",
                "Record for longer" + ", or use --drift if the baseline moves" * (bump.slope is None),
            )
        else:
            yield Finding(
                f"the output has not settled, and the {chosen.method} method takes its last value for the final one, "
                "so these values are wrong; use the optimal method or a longer record",
                "not_settled",
                "",
            )
    if chosen.rmse > 1.5 * best.rmse and chosen.rmse > 0.015 * size:
        yield Finding(
            f"this model misses the response by {chosen.rmse:.3g} (RMSE), and the {best.structure} model by only "
            f"{best.rmse:.3g}; get that one with --method {best.method} --structure {best.structure}",
            "dynamics",
            "",
        )
    elif chosen.rmse > max(0.05 * size, 2 * bump.noise):
        yield Finding(
            f"this model misses the response by {100 * chosen.rmse / size:.0f} % of its size, more than the noise "
            "explains; look at the plot for a disturbance or a nonlinearity",
            "poor_fit",
            "",
            is_symptom=True,
        )
    elif best._process.integrates and not process.integrates:
        yield Finding(
            "the response looks like a ramp, which has no static gain; use --structure integrating", "dynamics", ""
        )
    yield from _of_the_estimates(parameters)
    if not process.shape and not process.integrates and process.lag < bump.interval / 2:
        yield Finding(
            "the response is over within about a sample, so the time constant and the delay cannot be told apart",
            "slow_sampling",
        )
    if chosen.method != "optimal" and min(bump.noise, best.rmse) > 0.05 * size:
        yield Finding(
            f"the noise is {100 * bump.noise / size:.0f} % of the response, and the {chosen.method} method has no "
            "error bars to show what that does; use the optimal method",
            "noisy",
            "",
        )
    yield from _of_the_record(bump, best, size)


def _of_the_estimates(parameters: Mapping[str, Estimate]) -> Iterator[Finding]:
    loose = [
        name
        for name, it in parameters.items()
        if name not in ("L", "tau_z", "drift")
        and (it.status == UNDETERMINED or it.stderr_corrected > 0.5 * abs(it.value))
    ]
    if loose:
        yield Finding(
            f"this record does not determine {listed(loose)} to within 50 %",
            "skewed",
            "Use a larger step or a simpler --structure, or save the model and use symid fit --profile",
        )


def _of_the_record(bump: Bump, best: StepModel, size: float) -> Iterator[Finding]:
    (t, before), noise = bump.before, min(bump.noise, best.rmse)
    if len(t) >= 3:
        rise, error = drift(t, before, slow_noise(bump, best))
        if abs(rise) > max(0.03 * size, 4 * error):
            yield Finding(
                f"the output moves by {rise:.3g} before the step, and every method assumes that it was at rest",
                "not_at_rest",
                "Wait for longer before the step" + ", or use --drift if that goes on" * (bump.slope is None),
            )
    if bump.slope is None:
        yield from map(Finding, _of_the_baseline(bump, size, noise))
    if not bump.is_single_step and noise > 0.03 * size:
        yield Finding("if this is a closed loop, the noise comes back through the input and can bias every method")


def _of_the_baseline(bump: Bump, size: float, noise: float) -> Iterator[str]:
    if not (count := len(bump.before[0])):
        yield "no output was measured before the step, so its first value is taken as the baseline"
    if bump.resting_samples > max(count, 1):
        yield "the samples before the step are too few for this noise, so the baseline includes some from the delay"
    if (doubt := noise / math.sqrt(bump.resting_samples)) > UNCERTAIN_BASELINE * size:
        yield (
            f"the baseline is uncertain by {100 * doubt / size:.0f} % of the response, and the gain "
            "with it; record for longer before the step"
        )
