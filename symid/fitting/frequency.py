"""`symid.fit_frequency`: a linear model fitted to a measured frequency response."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy as sp

from symid.analysis.propagation import units_of
from symid.analysis.uncertainty import Uncertainty
from symid.arrays import Array
from symid.assessment.fitted import Case, Observed, Plant, Subject
from symid.compiler.frequency import frequency_response
from symid.compiler.integrators.march import Status
from symid.compiler.runner import DEFAULT_TOLERANCE, Trace
from symid.compiler.runtime.process import own_settings
from symid.data.experiment import DataLike, Experiment
from symid.data.spectrum import Spectrum, as_spectrum, with_aliases
from symid.errors import SymidError, listed, require_choice
from symid.estimation.layout import Layout
from symid.estimation.objective import Objective
from symid.estimation.point import Point
from symid.estimation.procedure import Progress, Settings, Solution, estimate
from symid.fitting.doubts import FREQUENCY
from symid.fitting.fit import holding_all_but
from symid.fitting.plant import plant_around
from symid.fitting.result import Fit
from symid.results.labels import Labels
from symid.spec.algebra.matrices import linear_matrices
from symid.spec.loading import ModelLike, load
from symid.spec.model import Model
from symid.spec.parts import Output
from symid.spec.units import time_unit


def _as_measured(model: Model, spectrum: Spectrum) -> Callable[[Array, Array], tuple[Any, Any]]:
    """The gains and their derivatives, with the hold and its aliases if the input was held."""
    gains, interval = frequency_response(model), spectrum.held_for
    if not interval or model.sample_time is not None:
        return gains

    def sampled(values: Array, omega: Array) -> tuple[Any, Any]:
        at, summed = with_aliases(omega, interval, not model.delays and not model._spectral)
        gain, derivatives = map(np.asarray, gains(values, at))
        return summed(gain), summed(derivatives)

    return sampled


class _Responder:
    """The weighted real and imaginary parts of one path's gain, as two outputs."""

    integrator, is_exact, tolerance, error = "direct", True, DEFAULT_TOLERANCE, 0.0

    def __init__(self, model: Model, spectrum: Spectrum, path: tuple[int, int], weights: Array) -> None:
        self.gains, self.omega, self.path, self.weights = _as_measured(model, spectrum), spectrum.omega, path, weights
        nothing = np.empty((len(weights), 0))
        labels = Labels({"t": spectrum.time_unit} if spectrum.time_unit else {})
        self.experiment = Experiment(
            spectrum.data, spectrum.omega, nothing, self._parts(spectrum.gain), False, spectrum.notes, labels=labels
        )
        self.operating_point: dict[str, float] = {}
        self.work = 0.0

    def _parts(self, gain: Any) -> Array:
        weighted = (gain.T * self.weights).T
        return np.stack([weighted.real, weighted.imag], axis=1)

    def reweighted(self, factors: Array) -> "_Responder":
        """Return the responder with each frequency's weight multiplied by its factor."""
        other = self.on(replace(self.experiment, outputs=self.experiment.outputs * factors[:, None]))
        other.weights = self.weights * factors
        return other

    def on(self, experiment: Experiment) -> "_Responder":
        other = copy.copy(self)
        other.experiment = experiment
        return other

    def run(self, values: Array, *, count: int | None = None, trial: bool = False) -> Trace:
        self.work += 5e-4 + 2e-6 * len(self.omega)
        with np.errstate(all="ignore"):
            outputs, jacobian = (
                self._parts(np.asarray(it)[:, *self.path])[:count] for it in self.gains(values, self.omega)
            )
            return Trace(outputs, jacobian, Status(), bool(np.isfinite(outputs.sum() + jacobian.sum())))

    def verified(self, values: Array, trace: Trace) -> tuple[Trace, float]:
        return trace, 0.0


def _uncertainty_of(point: Point) -> Uncertainty:
    """Return the error bars of a fit, whose noise in both parts may follow the size of the gain."""
    parts = point.traces[0].outputs
    return Uncertainty(point, [np.hypot(parts, parts[:, ::-1])])


def _relative_to_the_model(point: Point) -> Uncertainty:
    """Return the same estimates with errors that are relative to the model's gain, and not to the measured one.

    Weights that hold the noise put it into the Jacobian too, and it then passes for a pattern.
    """
    objective, responder = point.objective, point.objective.responders[0]
    assert isinstance(responder, _Responder)
    factors = 1 / np.clip(np.hypot(*point.traces[0].outputs.T), 0.5, 2)
    other = Objective(
        objective.model, [responder.reweighted(factors)], objective.layout, "none", objective.weighting.loss
    )
    other.priors = objective.priors
    with own_settings():
        moved = other.evaluate(point.x)
    return _uncertainty_of(point if moved is None else other.reweighted(moved))


class FrequencyFit(Fit):
    """A `Fit` whose outputs, `re` and `im`, are the weighted parts of the response."""

    _kind, _method = "frequency response", FREQUENCY

    def __init__(
        self,
        model: Model,
        solution: Solution,
        settings: Settings,
        spectrum: Spectrum,
        path: tuple[int, int],
        again: Callable[[Model], "FrequencyFit"],
        is_relative: bool,
    ) -> None:
        super().__init__(model, solution, settings)
        self._again, self._is_relative = again, is_relative
        self.omega, self.measured, self._time_unit = spectrum.omega, spectrum.gain, spectrum.time_unit
        if spectrum.held_for:
            # As it would have been without the hold, so that it can stand beside the model's own response.
            plant = replace(model, record_parameters=())
            own, sampled = (
                np.asarray(it(solution.point.x, self.omega)[0])[:, *path]
                for it in (frequency_response(plant), _as_measured(plant, spectrum))
            )
            self.measured = spectrum.gain * own / sampled
        self.output, self.input = model.outputs[path[0]].name, model.inputs[path[1]].name

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return _uncertainty_of(self._point)

    def _subject_at(self, uncertainty: Uncertainty) -> Subject:
        if self._is_relative:
            uncertainty = _relative_to_the_model(uncertainty.point)
        it, trace = uncertainty.point.objective.experiments[0], uncertainty.point.traces[0]
        # In the order of the frequencies, however they are spaced.
        rank = np.argsort(np.argsort(it.time)).astype(float)
        record = Observed(it.time, rank[:, None], it.outputs, trace.outputs, it.data.place)
        case = Case([record], ["frequency"], ["re", "im"], uncertainty.sandwich, is_dynamic=False, is_spectrum=True)

        def plant() -> Plant:
            return replace(plant_around(uncertainty, case, self._expressions), measured_output=self.output)

        return Subject([case], plant)

    def _refitted(self, model: Model) -> Fit:
        return self._again(model)


def fit_frequency(
    model: ModelLike,
    data: DataLike,
    *,
    output: str | None = None,
    input: str | None = None,
    weights: str = "amplitude",
    only: Iterable[str] | None = None,
    method: Any = "lm",
    loss: str = "squares",
    starts: int | None = None,
    ignore_guesses: bool = False,
    seed: int = 0,
    max_iterations: int | None = None,
    progress: Progress | None = None,
) -> FrequencyFit:
    """Fit the path from `input` to `output`, which need naming only where the model has several.

    The data has `f` or `omega`, and `re` and `im` or `magnitude` (or `db`) and `phase` in degrees.
    weights: "amplitude" multiplies each error by the column of that name, if there is one;
    "relative" divides it by the measured gain. The other options are those of `symid.fit`.
    """
    model = holding_all_but(load(model), only).holding_noise()
    require_choice("weights", weights, ("amplitude", "relative"))
    settings = Settings(
        "none", method, loss, starts, seed, max_iterations=max_iterations, ignore_guesses=ignore_guesses
    )
    path = _number(model, "output", output, model.outputs), _number(model, "input", input, model.inputs)
    y, u = model.outputs[path[0]], model.inputs[path[1]]
    gain_unit = Labels({"y": y.unit, "u": u.unit}).quotient("y", "u")
    spectrum = as_spectrum(data, f"{u.name}:{y.name}", time_unit(model), gain_unit)
    # Initial states, operating points and offsets have no part in a frequency response.
    used = _symbols_of_gains(model)
    if idle := [it.name for it in model.parameters if not it.fixed and it.symbol not in used and it.guess is not None]:
        model = model.with_values(fixed=idle)
    dynamics = replace(model, record_parameters=())
    scale = spectrum.amplitude if weights == "amplitude" else 1 / np.maximum(np.abs(spectrum.gain), 1e-300)
    units = units_of(dynamics, Labels({"t": spectrum.time_unit}))
    compared = replace(
        dynamics,
        inputs=(),
        parameters=tuple(replace(it, unit=units[it.name]) for it in dynamics.parameters),
        outputs=(Output("re", sp.S.Zero), Output("im", sp.S.Zero)),
        rest_levels=(),
        transfers={},
        process_noise={},
    )
    objective = Objective(compared, [_Responder(dynamics, spectrum, path, scale)], Layout(compared, [0]), "none", loss)
    guesses = np.array([unknown.guess for unknown in compared.unknowns], float)
    notes = [f"a frequency response does not depend on {listed(idle)}, so it is held"] if idle else []

    def finish(solution: Solution) -> FrequencyFit:
        again = partial(fit_frequency, data=data, output=y.name, input=u.name, weights=weights, loss=loss, starts=1)
        solution = replace(solution, warnings=(*solution.warnings, *notes))
        return FrequencyFit(model, solution, settings, spectrum, path, again, weights == "relative")

    return estimate(objective, guesses, settings, progress, finish)


def _symbols_of_gains(model: Model) -> set[sp.Symbol]:
    if model._spectral:
        return set(model._spectral.gains.free_symbols)
    parts = linear_matrices(model)
    return set().union(*(it.free_symbols for it in (*parts.matrices, *parts.delays)))


def _number(model: Model, what: str, name: str | None, signals: Iterable[Any]) -> int:
    names = [signal.name for signal in signals]
    if name is None and len(names) != 1:
        raise SymidError(
            f"{model.label}: name the {what} that was measured (--path INPUT:OUTPUT): "
            f"{listed(names, 'or') or 'it has none'}"
        )
    require_choice(what, name or names[0], names)
    return names.index(name or names[0])
