"""A fit of the user's own model, as the assessment needs it: its residuals, and a plant to try remedies on."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import sympy as sp

from symid.analysis.propagation import gradients_of
from symid.analysis.uncertainty import Uncertainty
from symid.arrays import Array
from symid.assessment.checks.inputs import interval_means
from symid.assessment.fitted import Case, Observed, Plant, Quantities, Simulated, Subject
from symid.compiler.records import rows_at_rest
from symid.compiler.runner import Runner, Trace
from symid.compiler.runtime.process import own_settings
from symid.compiler.studies.runner import AnyRunner
from symid.estimation.objective import Objective
from symid.estimation.quality import is_poor
from symid.spec.model import Model
from symid.spec.units import time_unit

# Remedies may take this many times the fit's simulations, or so many rough seconds if that is more.
_TIMES_THE_FIT, _LEAST_SECONDS = 2, 1.0
# A fit that leaves this share unexplained may have bent its estimates out of all shape.
_FAR_OFF = 0.5


def quantities_at(objective: Objective, expressions: Mapping[str, sp.Expr], x: Array) -> Quantities:
    """Return the unknowns and the expressions of them at `x`, each with its gradient."""
    unknowns = zip(objective.layout.names, x.tolist(), np.eye(len(x)), strict=True)
    return {name: (value, unit) for name, value, unit in unknowns} | gradients_of(objective, expressions, x)


class FitInTime:
    """`expressions` are the derived quantities, and `allowed` the codes of faults that the way of fitting rules out."""

    def __init__(
        self, uncertainty: Uncertainty, expressions: Mapping[str, sp.Expr], allowed: Sequence[str] = ()
    ) -> None:
        self._uncertainty, self._expressions = uncertainty, expressions
        self._point, self._objective = uncertainty.point, uncertainty.point.objective
        self._model = model = self._objective.model
        self._driving = [i for i, it in enumerate(model.inputs) if it.name not in model.noise_only]
        self._allowed: list[str | tuple[str, int]] = list(allowed)
        if self._objective.weighting.loss != "squares":
            self._allowed.append("outliers")
        if any(it.hold == "impulse" for it in model.inputs):
            self._allowed.append("input_outliers")
        for o, sensor in enumerate(self._objective.sensors):
            known = {"clipped": min(-sensor.min, sensor.max) < np.inf, "coarse": sensor.resolution > 0}
            self._allowed += [
                (code, o) for code, is_known in (known | {"outliers": sensor.is_limited}).items() if is_known
            ]

    @cached_property
    def case(self) -> Case:
        model, objective = self._model, self._objective
        return Case(
            [
                Observed(it.time, it.inputs[:, self._driving], it.outputs, trace.outputs, it.data.place)
                for it, trace in zip(objective.experiments, self._point.traces, strict=True)
            ],
            [model.inputs[i].name for i in self._driving],
            [it.name for it in model.outputs],
            self._uncertainty.sandwich,
            is_dynamic=bool(model.states or model.delays),
            predicts=objective.is_prediction,
            has_time=model.needs_time or all(it.has_time for it in objective.experiments),
            respond=lambda k, inputs: self._standardised(k, self._change(k, self._run(k, None, inputs))),
            respond_smoothly=lambda k, numbers: self._standardised(k, self._change_if_smooth(k, numbers)),
            held=held_inputs(model),
            allowed=self._allowed,
        )

    def plant(self, lacks_operating_point: bool = False) -> Plant:
        model, objective, point, case = self._model, self._objective, self._point, self.case
        resting = {it.signal for it in model.rest_levels}
        return replace(
            plant_around(self._uncertainty, case, self._expressions),
            simulate=self._simulate,
            resting={
                (k, o): max(int(measured[: rows_at_rest(model, experiment), o].sum()), 1)
                for k, (experiment, measured) in enumerate(zip(objective.experiments, objective.measured, strict=True))
                for o, output in enumerate(model.outputs)
                if output.name in resting
            },
            is_discrete=model.sample_time is not None,
            is_linear=objective.responders[0].integrator == "exact",
            starts_from_zero=self._starts_from_zero(point.traces[0].outputs),
            lacks_operating_point=lacks_operating_point,
            holds={k: hold for k, i in enumerate(self._driving) if (hold := model.inputs[i].hold) != "zero"},
            change_if_smooth=self._change_if_smooth,
        )

    def _starts_from_zero(self, outputs: Array) -> bool:
        """Return whether the model starts at zero, and is set in motion by the first inputs."""
        model, outputs = self._model, np.nan_to_num(outputs)
        early = outputs[: max(rows_at_rest(model, self._objective.experiments[0]), 2)]
        moves = bool(np.any(np.ptp(early, axis=0) > 1e-6 * np.ptp(outputs, axis=0)))
        return moves and not model.rest_levels and all(it.initial == 0 for it in model.states)

    def _simulate(self, k: int, values: Array, inputs: Array) -> Simulated | None:
        trace = self._run(k, values, inputs)
        return Simulated(*(trace[:2] if trace.noise is None else trace.noise[:2])) if trace.ok else None

    @own_settings()
    def _run(
        self, k: int, values: Array | None, inputs: Array, same_rest: bool = False, model: Model | None = None
    ) -> Trace:
        """Run record `k` on other inputs, by default at the estimates. The inputs' operating points follow them."""
        runner = self._objective.responders[k]
        assert isinstance(runner, AnyRunner)
        values = self._point.x[self._objective.layout.columns[k]] if values is None else values
        everything = runner.experiment.inputs.copy()
        everything[:, self._driving] = inputs
        if model is None and np.array_equal(everything, runner.experiment.inputs):
            return runner.run(values, trial=True)
        knowns, names = runner.knowns.copy(), [it.name for it in runner.model.inputs]
        for place, level in enumerate(runner.model.rest_levels, start=len(runner.model.knowns)):
            if level.signal in names and not same_rest:
                knowns[place] = everything[0, names.index(level.signal)]
        if model is None and isinstance(runner, Runner):
            return runner.driven_by(everything, knowns).run(values, trial=True)
        experiment, integrator = replace(runner.experiment, inputs=everything), "auto" if model else runner.integrator
        other = type(runner)(
            model or runner.model, experiment, integrator=integrator, tolerance=runner.tolerance, knowns=knowns
        )
        return other.run(values, trial=True)

    def _change(self, k: int, trace: Trace) -> Array | None:
        outputs = trace.outputs if trace.noise is None else trace.noise.centre
        return np.nan_to_num(outputs - self._point.centre(k)[0]) if trace.ok else None

    def _standardised(self, k: int, change: Array | None) -> Array | None:
        return None if change is None else self._uncertainty.standardised(k, change)

    def _change_if_smooth(self, k: int, numbers: Sequence[int]) -> Array | None:
        model, inputs = self._model, self._objective.experiments[k].inputs[:, self._driving]
        names = {model.inputs[self._driving[i]].name for i in numbers}
        if passes_straight_through(model, names):
            linear = tuple(replace(it, hold="linear") if it.name in names else it for it in model.inputs)
            return self._change(k, self._run(k, None, inputs, True, replace(model, inputs=linear)))
        # Holding each interval's mean is nearly the same, and needs no other program.
        return self._change(k, self._run(k, None, interval_means(inputs, numbers), same_rest=True))


def passes_straight_through(model: Model, inputs: set[str]) -> bool:
    """Return whether an output shows one of these inputs without a lag."""
    shown = inputs | {delay.name for delay in model.delays if delay.source in inputs}
    return any(str(symbol) in shown for output in model.outputs for symbol in output.equation.free_symbols)


def held_inputs(model: Model) -> dict[int, bool]:
    """Return, for each driving input that is held between samples, whether the model file says so."""
    stated = model._document
    own = stated["inputs"] if isinstance(stated.get("inputs"), dict) else {}
    driving = [it for it in model.inputs if it.name not in model.noise_only]
    return {
        number: "hold" in stated or "hold" in own.get(it.name, {})
        for number, it in enumerate(driving)
        if it.hold == "zero" and model.kind == "continuous"
    }


def plant_around(uncertainty: Uncertainty, case: Case, expressions: Mapping[str, sp.Expr]) -> Plant:
    """Return the fit as least squares with the weights at its optimum, which is how any likelihood looks nearby.

    That plant runs on the recorded inputs only.
    """
    point, objective = uncertainty.point, uncertainty.point.objective
    model, layout = objective.model, objective.layout
    weights, targets = [], []
    for k, residuals in enumerate(point.residuals):
        own = np.nan_to_num(point.weighted(k, np.ones(residuals.shape))) * objective.measured[k]
        # A reading far beyond a sensor's limit says nothing.
        own[np.abs(own) < 1e-12 * np.abs(own).max(axis=0)] = 0.0
        targets.append(np.nan_to_num(point.centre(k)[0]) - residuals / np.where(own != 0, own, np.inf))
        weights.append(
            own if objective.weighting.loss == "squares" else own * objective.weighting.trust(residuals) ** 0.5
        )
    distances = [(i, *prior.distance(point.x[i])) for i, prior in objective.priors]
    if pooled := objective.population:
        slopes = np.broadcast_to(1 / pooled.spreads, pooled.places.shape)
        distances += zip(pooled.places.flat, pooled.residuals(point.x).flat, slopes.flat, strict=True)
    of_noise = np.array([it.name in model.noise_only for it in layout.parameters], bool)
    guesses = np.array([it.guess for it in layout.parameters], float)
    evaluations = max(objective.monitor.evaluations, 1)

    def simulate(k: int, values: Array, _: Array) -> Simulated | None:
        with own_settings():
            trace = objective.responders[k].run(values, trial=True)
        return Simulated(trace.outputs, trace.jacobian) if trace.ok else None

    return Plant(
        records=case.records,
        inputs=case.inputs,
        outputs=case.outputs,
        simulate=simulate,
        quantities=lambda x: quantities_at(objective, expressions, x),
        x=point.x,
        lower=np.where(of_noise, point.x, layout.lower),
        upper=np.where(of_noise, point.x, layout.upper),
        columns=list(layout.columns),
        guesses=np.where(np.isnan(guesses), point.x, guesses) if is_poor(point, _FAR_OFF) else None,
        weights=weights,
        targets=targets,
        priors=[(i, point.x[i] - distance / slope, 1 / slope) for i, distance, slope in distances],
        shared={
            it.name: i
            for i, it in enumerate(layout.parameters)
            if not (layout.of_record[i] or it.per_experiment or of_noise[i] or it.name in model._weights)
        },
        case=case,
        allowed=case.allowed,
        is_dynamic=case.is_dynamic,
        has_time=case.has_time,
        predicts=case.predicts,
        time_unit=objective.experiments[0].labels.unit("t") or time_unit(model),
        precision=objective.precision,
        most_runs=int(evaluations * max(_TIMES_THE_FIT, _LEAST_SECONDS / max(objective.work, 1e-4))),
    )


def behind_a_filter(unfiltered: Objective, x: Array) -> Subject:
    """Return the plain residuals of a filtered fit. The filter empties part of the spectrum, where no test holds."""
    with own_settings():
        point = unfiltered.evaluate(x, trial=False)
    if point is None or (plain := Uncertainty(unfiltered.reweighted(point))).is_rounding:
        return Subject()
    return Subject([FitInTime(plain, {}, ("offset", "drift", "experiments_differ")).case])
