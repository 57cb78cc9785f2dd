"""The doubts about a fit of the user's own model, and what to do about each."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from symid.analysis.doubts.case import Case, Observed
from symid.analysis.doubts.examination import doubts_of
from symid.analysis.uncertainty import Uncertainty
from symid.arrays import Array
from symid.compiler.runtime.process import own_settings
from symid.compiler.studies.runner import AnyRunner
from symid.estimation.optimiser import minimise
from symid.estimation.point import Point
from symid.estimation.procedure import Settings, settle
from symid.spec.model import Model

_DISTURBANCE = "a disturbance state with [process_noise]"
_REMEDIES = {
    "feedback": f"Add {_DISTURBANCE} to the model, or use symid arx with --instrument and the set point",
    "noise_model": "Give the disturbance a state of its own under [process_noise], with a fitted time constant",
    "dynamics": "Add a lag, a zero or exp(-L*s), and rank the models with symid compare",
    "nonlinearity": "Add a term such as deadzone(u, w), clip or a power, and rank the models with symid compare",
    "shape": "Add a term, and rank the models with symid compare",
    "offset": 'Add a fitted offset to the output, or operating_point = "estimate" for transfer functions',
    "drift": 'Add a term such as d*t to the output, or operating_point = "drifting" for transfer functions',
    "hold": 'Put hold = "smooth" at the top of the model file, or hold = "zero" if it really was held',
    "input_noise": "Fit to the command that was sent (--column), or snap the input to its levels with where(...)",
    "clipped": "Give the output that limit as min or max in the model file; such readings then count as censored",
    "coarse": "Give the output that step as resolution in the model file, and estimate any operating point",
    "outliers": "Use --loss cauchy, or blank those cells",
}
_OF_FREQUENCIES = {
    "shape": "Add a pole, a zero or a delay where the plot shows the misfit",
    "outliers": _REMEDIES["outliers"],
}
_PRIOR_CONFLICT = 2.5
_MOST_REFITS = 3
_NORMAL_95 = 1.96


def about_records(uncertainty: Uncertainty) -> dict[str, str]:
    if uncertainty.is_rounding:
        return {}
    point, objective = uncertainty.point, uncertainty.point.objective
    model = objective.model
    driving = [i for i, it in enumerate(model.inputs) if it.name not in model.noise_only]
    records = [
        Observed(it.time, it.inputs[:, driving], it.outputs, trace.outputs, it.data.place)
        for it, trace in zip(objective.experiments, point.traces, strict=True)
    ]
    allowed: list[str | tuple[str, int]] = ["outliers"] * (objective.weighting.loss != "squares")
    for o, sensor in enumerate(objective.sensors):
        allowed += [("clipped", o)] * (min(-sensor.min, sensor.max) < np.inf) + [("coarse", o)] * bool(
            sensor.resolution
        )
        allowed += [("outliers", o)] * sensor.is_limited
    reruns = _Reruns(uncertainty, driving)
    stated = model.to_dict()
    own = stated["inputs"] if isinstance(stated.get("inputs"), dict) else {}
    case = Case(
        records,
        [model.inputs[i].name for i in driving],
        [it.name for it in model.outputs],
        uncertainty.sandwich,
        is_dynamic=bool(model.states or model.delays),
        predicts=objective.is_prediction,
        respond=reruns.with_inputs,
        respond_smoothly=reruns.with_smooth_inputs,
        held={
            number: "hold" in stated or "hold" in own.get(model.inputs[i].name, {})
            for number, i in enumerate(driving)
            if model.inputs[i].hold == "zero" and model.kind == "continuous"
        },
        allowed=allowed,
    )
    return doubts_of(case, _REMEDIES)


def about_frequencies(uncertainty: Uncertainty) -> dict[str, str]:
    if uncertainty.is_rounding:
        return {}
    it, trace = uncertainty.point.objective.experiments[0], uncertainty.point.traces[0]
    # In the order of the frequencies, however they are spaced.
    rank = np.argsort(np.argsort(it.time)).astype(float)
    record = Observed(it.time, rank[:, None], it.outputs, trace.outputs, it.data.place)
    case = Case([record], ["frequency"], ["re", "im"], uncertainty.sandwich, is_dynamic=False)
    found = doubts_of(case, _OF_FREQUENCIES | dict.fromkeys(("offset", "drift"), _OF_FREQUENCIES["shape"]))
    found = {"shape" if code in ("offset", "drift") else code: text for code, text in found.items()}
    if (likeness := uncertainty.sandwich.lag_one()) > 0.7:
        evidence = (
            f"Residuals at neighbouring frequencies correlate by {likeness:.2f}, so the model has the wrong shape"
        )
        found.setdefault("shape", f"{evidence}. {_OF_FREQUENCIES['shape']}")
    return {
        code: text.replace("the input 'frequency'", "frequency").replace("with time", "with frequency")
        for code, text in found.items()
    }


def about_priors(uncertainty: Uncertainty, settings: Settings) -> dict[str, str]:
    """A prior that pulls hard spoils the residuals too, so it is judged against a fit without it."""
    point, objective = uncertainty.point, uncertainty.point.objective
    suspects = []
    for place, ((index, prior), residual) in enumerate(zip(objective.priors, point.prior_residuals, strict=True)):
        if objective.layout.names[index] in objective.model._weights:
            continue
        # Its residual has the variance `1 - h`, where `h` is its own share in the estimate.
        left = 1 - np.sum((uncertainty.basis[index] * prior.distance(point.x[index])[1]) ** 2)
        if left > 1e-9 and (apart := abs(residual) / np.sqrt(left)) > 0.6 * _PRIOR_CONFLICT:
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
        if (apart := abs(distance) / np.hypot(error * slope, 1.0)) > _PRIOR_CONFLICT:
            return {
                "prior": f"The data alone puts {objective.layout.names[index]} near {alone.x[index]:.4g}, which is "
                f"{apart:.2g} standard errors from its prior of {prior.mean:g}. Check the prior, and widen or remove it"
            }
    return {}


class _Reruns:
    """The fitted model on other inputs."""

    def __init__(self, uncertainty: Uncertainty, driving: Sequence[int]) -> None:
        self.uncertainty, self.point, self.driving = uncertainty, uncertainty.point, list(driving)

    def with_inputs(self, k: int, inputs: Array, same_rest: bool = False, model: Model | None = None) -> Array | None:
        objective = self.point.objective
        runner = objective.responders[k]
        assert isinstance(runner, AnyRunner)
        everything = runner.experiment.inputs.copy()
        everything[:, self.driving] = inputs
        knowns = runner.knowns.copy()
        for place, level in enumerate(runner.model.rest_levels, start=len(runner.model.knowns)):
            names = [it.name for it in runner.model.inputs]
            if level.signal in names and not same_rest:
                knowns[place] = everything[0, names.index(level.signal)]
        experiment = replace(runner.experiment, inputs=everything)
        integrator = "auto" if model else runner.integrator
        other = type(runner)(
            model or runner.model, experiment, integrator=integrator, tolerance=runner.tolerance, knowns=knowns
        )
        if not (trace := other.run(self.point.x[objective.layout.columns[k]], trial=True)).ok:
            return None
        outputs = trace.outputs if trace.noise is None else trace.noise.centre
        return self.uncertainty.standardised(k, np.nan_to_num(outputs - self.point.centre(k)[0]))

    def with_smooth_inputs(self, k: int, numbers: Sequence[int]) -> Array | None:
        model, inputs = self.point.objective.model, self.point.objective.experiments[k].inputs[:, self.driving]
        names = {model.inputs[self.driving[i]].name for i in numbers}
        shown = names | {delay.name for delay in model.delays if delay.source in names}
        if any(str(symbol) in shown for output in model.outputs for symbol in output.equation.free_symbols):
            linear = tuple(replace(it, hold="linear") if it.name in names else it for it in model.inputs)
            return self.with_inputs(k, inputs, True, replace(model, inputs=linear))
        # Holding each interval's mean is nearly the same, and needs no other program.
        inputs[:-1, numbers] = (inputs[:-1, numbers] + inputs[1:, numbers]) / 2
        return self.with_inputs(k, inputs, same_rest=True)
