"""`symid.fit_frequency`: a linear model fitted to measured frequency responses."""

import copy
from collections.abc import Callable, Iterable, Sequence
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
from symid.compiler.layout import Layout
from symid.compiler.matching import by_condition
from symid.compiler.runner import DEFAULT_TOLERANCE, Trace
from symid.compiler.runtime.process import own_settings
from symid.data.experiment import DataLike, Experiment, several
from symid.data.spectrum import Spectrum, as_spectrum, as_table, with_aliases
from symid.errors import SymidError, listed, require_choice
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

# The outputs of a fit to a frequency response.
PARTS = (Output("re", sp.S.Zero), Output("im", sp.S.Zero))


def _plant_under(model: Model, condition: str) -> Model:
    """Return the plain model that a spectrum was measured on, without the unknowns that only a record in time has."""
    return replace(model._plain(condition, equilibrated=False), record_parameters=())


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
        self.gains = _as_measured(_plant_under(model, spectrum.condition), spectrum)
        self.omega, self.path, self.weights = spectrum.omega, path, weights
        nothing = np.empty((len(weights), 0))
        labels = Labels({"t": spectrum.time_unit} if spectrum.time_unit else {})
        self.experiment = Experiment(
            spectrum.data,
            spectrum.omega,
            nothing,
            self._parts(spectrum.gain),
            False,
            spectrum.notes,
            condition=spectrum.condition,
            labels=labels,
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
    return Uncertainty(point, [np.hypot(it.outputs, it.outputs[:, ::-1]) for it in point.traces])


def _relative_to_the_model(point: Point) -> Uncertainty:
    """Return the same estimates with errors that are relative to the model's gain, and not to the measured one.

    Weights that hold the noise put it into the Jacobian too, and it then passes for a pattern.
    """
    objective, responders = point.objective, []
    for responder, trace in zip(objective.responders, point.traces, strict=True):
        assert isinstance(responder, _Responder)
        responders.append(responder.reweighted(1 / np.clip(np.hypot(*trace.outputs.T), 0.5, 2)))
    other = Objective(objective.model, responders, objective.layout, "none", objective.weighting.loss)
    other.priors = objective.priors
    with own_settings():
        moved = other.evaluate(point.x)
    return _uncertainty_of(point if moved is None else other.reweighted(moved))


class FrequencyFit(Fit):
    """A `Fit` whose outputs, `re` and `im`, are the weighted parts of the response.

    `omega` and `measured` have the rows of all spectra, one after another.
    """

    _kind, _method = "frequency response", FREQUENCY

    def __init__(
        self,
        model: Model,
        solution: Solution,
        settings: Settings,
        spectra: Sequence[Spectrum],
        path: tuple[int, int],
        again: Callable[[Model], "FrequencyFit"],
        is_relative: bool,
    ) -> None:
        super().__init__(model, solution, settings)
        self._again, self._is_relative, self._spectra, self._path = again, is_relative, spectra, path
        self.omega, self._time_unit = np.concatenate([it.omega for it in spectra]), spectra[0].time_unit
        self.measured = np.concatenate([self._measured(k) for k in range(len(spectra))])
        self.output, self.input = model.outputs[path[0]].name, model.inputs[path[1]].name

    def _gains(self, k: int, omega: Array, as_measured: bool = False) -> Any:
        """Return the fitted response under the condition of spectrum `k`, and with its own unknowns."""
        plant = _plant_under(self.model, self._spectra[k].condition)
        gains = _as_measured(plant, self._spectra[k]) if as_measured else frequency_response(plant)
        return np.asarray(gains(self._point.x[self._layout.columns[k]], omega)[0])[:, *self._path]

    def _measured(self, k: int) -> Any:
        """Return spectrum `k` as it would have been without a hold, so that it can stand beside the model's."""
        it = self._spectra[k]
        return it.gain * self._gains(k, it.omega) / self._gains(k, it.omega, True) if it.held_for else it.gain

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return _uncertainty_of(self._point)

    def _subject_at(self, uncertainty: Uncertainty) -> Subject:
        if self._is_relative:
            uncertainty = _relative_to_the_model(uncertainty.point)
        records = []
        for it, trace in zip(uncertainty.point.objective.experiments, uncertainty.point.traces, strict=True):
            # In the order of the frequencies, however they are spaced.
            rank = np.argsort(np.argsort(it.time)).astype(float)
            records.append(Observed(it.time, rank[:, None], it.outputs, trace.outputs, it.data.place))
        case = Case(records, ["frequency"], ["re", "im"], uncertainty.sandwich, is_dynamic=False, is_spectrum=True)

        def plant() -> Plant:
            return replace(plant_around(uncertainty, case, self._expressions), measured_output=self.output)

        return Subject([case], plant)

    def _refitted(self, model: Model) -> Fit:
        return self._again(model)


def fit_frequency(
    model: ModelLike,
    data: DataLike | Sequence[DataLike],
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
    """Fit a linear model to a frequency response, or to several together.

    Parameters
    ----------
    model
        With conditions, each response is matched to one as a record is by `symid.fit`.
    data
        A response or a list of them. Each has `f` or `omega`, and `re` and `im` or `magnitude` (or `db`) and `phase`
        in degrees; or it is a `control.frd`.
    output, input
        The path that was measured. They need naming only where the model has several.
    weights
        "amplitude" multiplies each error by the column of that name, if there is one. "relative" divides it by the
        measured gain.
    only, method, loss, starts, ignore_guesses, seed, max_iterations, progress
        As for `symid.fit`.

    Returns
    -------
    FrequencyFit
    """
    model = holding_all_but(load(model), only).holding_noise()
    settings = require_settings(
        weights,
        method=method,
        loss=loss,
        starts=starts,
        ignore_guesses=ignore_guesses,
        seed=seed,
        max_iterations=max_iterations,
    )
    path = measured_path(model, output, input)
    y, u, spectra = model.outputs[path[0]], model.inputs[path[1]], spectra_for(model, data, path)
    # Initial states, operating points and offsets have no part in a frequency response.
    conditions = dict.fromkeys(it.condition for it in spectra)
    used = set().union(*(_symbols_of_gains(_plant_under(model, it)) for it in conditions))
    if idle := [it.name for it in model.parameters if not it.fixed and it.symbol not in used and it.guess is not None]:
        model = model.with_values(fixed=idle)
    dynamics = replace(model, record_parameters=())
    units = units_of(dynamics, Labels({"t": spectra[0].time_unit}))
    compared = replace(
        dynamics,
        inputs=(),
        parameters=tuple(replace(it, unit=units[it.name]) for it in dynamics.parameters),
        outputs=PARTS,
        rest_levels=(),
        transfers={},
        process_noise={},
    )
    scales = (it.amplitude if weights == "amplitude" else 1 / np.maximum(np.abs(it.gain), 1e-300) for it in spectra)
    responders = [_Responder(model, it, path, scale) for it, scale in zip(spectra, scales, strict=True)]
    layout = Layout(compared, range(len(spectra)))
    objective = Objective(compared, responders, layout, "none", loss)
    guesses = np.array([unknown.guess for unknown in layout.parameters], float)
    subject = "the spectra that were given do" if model.conditions else "a frequency response does"
    notes = [f"{subject} not depend on {listed(idle)}, so it is held"] if idle else []

    def finish(solution: Solution) -> FrequencyFit:
        again = partial(fit_frequency, data=spectra, output=y.name, input=u.name, weights=weights, loss=loss, starts=1)
        solution = replace(solution, warnings=(*solution.warnings, *notes))
        return FrequencyFit(model, solution, settings, spectra, path, again, weights == "relative")

    return estimate(objective, guesses, settings, progress, finish)


def require_settings(weights: str, **search: Any) -> Settings:
    """Return the settings of the search, or refuse an option."""
    require_choice("weights", weights, ("amplitude", "relative"))
    return Settings("none", **search)


def measured_path(model: Model, output: str | None, input: str | None) -> tuple[int, int]:
    """Return the numbers of the output and the input. A model without a frequency response is refused."""
    path = _number(model, "output", output, model.outputs), _number(model, "input", input, model.inputs)
    frequency_response(_plant_under(model, next(iter(model._measured_conditions), "")))
    return path


def spectra_for(
    model: Model, data: DataLike | Sequence[DataLike], path: tuple[int, int], like: Spectrum | None = None
) -> list[Spectrum]:
    """Return each spectrum of that path, with the condition that it was measured under.

    Units that the model does not state should be `like` those of another spectrum, by default the first.
    """
    if all(isinstance(it, Spectrum) for it in several(data)):
        return several(data)
    y, u = model.outputs[path[0]], model.inputs[path[1]]
    name, unit = f"{u.name}:{y.name}", Labels({"y": y.unit, "u": u.unit}).quotient("y", "u")
    tables = [as_table(it, name, path) for it in several(data)]
    parts = by_condition(model, tables) if model.conditions else [("", it) for it in tables]
    spectra: list[Spectrum] = []
    for condition, table in parts:
        spectrum = as_spectrum(table, name, time_unit(model), unit, like or next(iter(spectra), None))
        spectra.append(replace(spectrum, condition=condition))
    return spectra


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
