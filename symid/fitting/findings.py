"""What a user should be told about a fit, in plain words."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

from symid.analysis.uncertainty import Uncertainty
from symid.arrays import Array
from symid.compiler.records import rows_at_rest
from symid.errors import listed
from symid.estimation.point import Point
from symid.estimation.problem import Stop
from symid.estimation.procedure import Solution
from symid.estimation.quality import is_poor, unexplained
from symid.estimation.shooting import astray_segments
from symid.estimation.starts import exchangeable
from symid.fitting.doubts import beyond_interval, shifts_to, with_most_noise
from symid.results.estimates import AT_BOUND, UNDETERMINED, Estimate
from symid.results.verdict import Finding

_FEWEST_TO_BE_STUCK = 10
# Among so many segments, noise does not make one's squares so many times the median's.
_FEWEST_SEGMENTS, _FAR_WORSE = 5, 25.0


def _are(names: list[str]) -> str:
    return f"{listed(names)} {'is' if len(names) == 1 else 'are'}"


def about_estimates(
    estimates: Mapping[str, Estimate], combinations: list[str], uncertainty: Uncertainty
) -> Iterator[Finding]:
    if names := [name for name, it in estimates.items() if it.status == UNDETERMINED]:
        remedy = f"Only {_are(combinations)} determined" if combinations else "Other values fit just as well"
        yield Finding(
            f"{_are(names)} undetermined by this data. {remedy}; `symid check` says whether any data could tell"
        )
    if names := [name for name, it in estimates.items() if it.status == AT_BOUND]:
        yield Finding(
            f"{_are(names)} at a bound, where a symmetric interval means nothing; --profile gives a one-sided one"
        )
    objective = uncertainty.point.objective
    if objective.constraints and (names := objective.constraints.touched(uncertainty.point.x)[0]):
        yield Finding(f"the fit rests on the constraint{'s' * (len(names) > 1)} {listed(map(repr, names))}")
    layout = objective.layout

    def skewed(names: set[str]) -> tuple[str, str, Callable[[], Mapping[str, float]]]:
        own = {name: it for name, it in estimates.items() if name in names}
        return "skewed" if names else "", "So does --bootstrap", partial(beyond_interval, uncertainty, own)

    positive = {name for name, low in zip(layout.names, layout.lower, strict=True) if low >= 0}
    if names := [name for name, it in estimates.items() if name in positive and it.interval[0] < 0]:
        # A delay or a noise level near zero is no sign of a curved problem.
        harmless = {
            *objective.model.noise_only,
            *(it for it, own in zip(layout.names, layout.delays, strict=True) if own),
        }
        yield Finding(
            f"{_are(names)} poorly determined: the interval reaches below zero. --profile gives a better one",
            *skewed(set(names) - harmless),
        )
    logarithmic = {name for name, it in zip(layout.names, layout.parameters, strict=True) if it.scale == "log"}
    if names := [name for name, it in estimates.items() if name in logarithmic and it.interval[1] > math.e * it.value]:
        yield Finding(
            f"{_are(names)} poorly determined: the interval spans over a factor of 7. --profile gives a better one",
            *skewed(set(names) - objective.model.noise_only),
        )
    if names := _vanished_sensor_noise(estimates, uncertainty.point):
        yield Finding(
            f"{_are(names)} best at about zero: this data cannot tell the sensor's noise from the process noise, so "
            "the other intervals may be too narrow",
            "skewed",
            "Measure for longer, state the sensor's noise, or use --profile",
            partial(with_most_noise, uncertainty, names),
        )
    if uncertainty.misfit > 1:
        yield Finding(
            f"the residuals are {uncertainty.misfit:.3g} times the stated noise; the error bars are widened to match"
        )
    if uncertainty.freedom <= 0:
        yield Finding(
            "there are no more measured values than unknowns, so nothing is left to judge the fit by",
            "too_few_samples",
        )


def _vanished_sensor_noise(estimates: Mapping[str, Estimate], point: Point) -> list[str]:
    """Return the sensors' noise levels that are within a standard error of zero, under process noise."""
    model = point.objective.model
    if not point.objective.is_prediction or point.is_exact:
        return []
    used = {it.name for output in model.outputs for it in getattr(output.noise, "free_symbols", ())}
    levels = (name for name in point.objective.layout.names if name in used & model.noise_only)
    return [name for name in levels if not abs(estimates[name].value) > estimates[name].stderr]


def about_noise(estimates: Mapping[str, Estimate], uncertainty: Uncertainty) -> Iterator[str]:
    """Why the intervals are wider than the textbook's."""
    sandwich = uncertainty.sandwich
    with np.errstate(all="ignore"):
        ratios = [np.divide(it.stderr_corrected, it.stderr) for it in estimates.values() if not it.status]
    if sandwich.has_pattern and (widening := max(ratios, default=1.0)) > 1.2:
        reach = f"neighbours by {near:.2f}" if abs(near := sandwich.lag_one()) > 0.2 else "over long times"
        patterns = {
            f"are correlated ({reach})": sandwich.coloured,
            "vary in size": sandwich.uneven,
            "are alike in several outputs": sandwich.shared,
        }
        yield (
            f"the residuals {listed(text for text, outputs in patterns.items() if outputs)}, which makes the error "
            f"bars up to {widening:.2g} times those of white noise"
        )


def _is_opposed(point: Point) -> bool:
    """Whether some output falls where its data rises."""
    pairs = ((y - y.mean(), errors) for y, errors in point.errors_by_output() if len(y))
    return any(y @ (y + errors) < 0 for y, errors in pairs)


def about_optimum(solution: Solution, estimates: Mapping[str, Estimate]) -> Iterator[Finding]:
    point, starts = solution.point, solution.starts
    model = point.objective.model
    # On uneven rows, a wrong frequency leaves residuals that pass for noise.
    is_aimless = unexplained(point) > (0.8 if starts.agreed <= starts.tried / 2 else 1.03)
    if is_aimless or is_poor(point, 0.6):
        hint = "; for an unstable or chaotic plant, try --segments" * bool(model.states and not model.delays)
        if _is_opposed(point) or any(it.status == AT_BOUND for it in estimates.values()):
            hint = f", the bounds, and the sign of each column{hint}"
        yield Finding(
            f"the fit is poor, so the estimates and error bars mean little. Check the model and the guesses{hint}",
            "poor_fit",
            "",
        )
    if solution.stop is Stop.CORNER:
        yield Finding(
            "the optimum lies on a corner of the error, "
            "such as a switch or a whole-sample delay; error bars are rough there"
        )
    if solution.stop is Stop.FLAT:
        yield Finding(
            "the error keeps falling ever more slowly as some unknown runs off; the model may have a part too many",
            "runaway",
        )
    if point.objective.segments >= _FEWEST_SEGMENTS and len(astray := astray_segments(point, _FAR_WORSE)):
        yield Finding(
            f"{len(astray)} segment(s), the first from t = {point.objective.experiments[astray[0]].time[0]:.6g}, fit "
            "far worse than the others, so their states may lie in a wrong minimum",
            "local_optimum",
            "Look at the data there, or try another number of --segments",
        )
    if model.networks:
        # Many sets of weights give much the same function.
        return
    if starts.tried > 4 and starts.agreed == 1 and not starts.is_at_a_peak:
        yield Finding(
            f"only one of {starts.tried} starts reached this optimum, so a better one may exist; "
            "try more with --starts",
            "local_optimum",
            "",
        )
    pairs = exchangeable(model)
    for a, b in pairs:
        yield Finding(f"{a} and {b} can be swapped: the model is the same either way")
    if starts.rival is not None and not pairs and not any(it.status == UNDETERMINED for it in estimates.values()):
        yield Finding(
            f"other values fit equally well ({_differences(point, starts.rival)}); those nearest the guesses are shown",
            # The same values under other names are the same plant.
            "ambiguous" * (not np.allclose(np.sort(starts.rival), np.sort(point.x), rtol=0.02, atol=0)),
            shifts=partial(shifts_to, point, [starts.rival]),
        )
    if starts.faster is not None:
        yield Finding(
            f"an alias fits equally well ({_differences(point, starts.faster)}), because the samples cannot tell the "
            "two apart; the values below the Nyquist frequency are shown"
        )
    if starts.slower is not None:
        yield Finding(
            "the fitted oscillation is above the Nyquist frequency, as its guess is. An alias below it fits equally "
            f"well ({_differences(point, starts.slower)})",
            "ambiguous",
            "Rule that out with a bound, or sample faster",
            partial(shifts_to, point, [starts.slower]),
        )


def _differences(point: Point, other: Array) -> str:
    each = zip(point.objective.layout.names, point.x, other, strict=True)
    return ", ".join(f"{name} = {value:.4g}" for name, own, value in each if abs(value - own) > 0.02 * abs(own))


def about_data(point: Point) -> Iterator[Finding]:
    objective = point.objective
    readings = [values for values, _ in point.errors_by_output() if len(values)]
    # A column of zeros is also how an implicit relation is fitted.
    is_stuck = point.has_vanished if objective.is_all_zero else not any(map(np.ptp, readings))
    if is_stuck and objective.counts.max() >= _FEWEST_TO_BE_STUCK:
        names = [repr(it.name) for it, count in zip(objective.model.outputs, objective.counts, strict=True) if count]
        yield Finding(f"{_are(names)} the same in every row", "poor_fit", "Check the column and the sensor")


def about_rest(point: Point) -> Iterator[Finding]:
    """A transfer block starts at rest. The data plainly does not if the two disagree before any input changes."""
    model = point.objective.model
    if model.rest_levels or not model.transfers or point.has_vanished:
        return
    blocks = {state.symbol for state in model.states if state.internal}
    for experiment, trace in zip(point.objective.experiments, point.traces, strict=True):
        for output, measured, simulated in zip(model.outputs, experiment.outputs.T, trace.outputs.T, strict=True):
            rows = np.flatnonzero(np.isfinite(measured))
            if not output.equation.free_symbols & blocks or len(rows) < 4 or not experiment.has_time:
                continue
            span, noise = np.ptp(measured[rows]), np.median(np.abs(np.diff(measured[rows], 2))) / 1.65
            early = rows[rows < rows_at_rest(model, experiment)]
            apart = abs(measured[rows[0]] - simulated[rows[0]]) > max(0.2 * span, 5 * noise)
            if apart or (len(early) > 3 and np.ptp(simulated[early]) > max(3 * np.ptp(measured[early]), 0.1 * span)):
                yield Finding(
                    f"the model starts at rest from zero, but '{output.name}' in {experiment.label} does not, which "
                    'falsifies the gain. Put operating_point = "first" (or "estimate") at the top of the model file',
                    "not_at_rest",
                    "",
                )
                return
