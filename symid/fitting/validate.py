"""`symid.validate`: a model's free simulation on data that it was not fitted to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from symid.analysis.correlations import ResidualTests, residual_tests
from symid.analysis.information import comparable_log_likelihood, log_likelihood
from symid.analysis.residuals import (
    overlays,
    score_tables,
    scores,
    simulation_scores,
)
from symid.arrays import Array
from symid.assessment.validation import CONTINUED, InitialSamples, Visited, errors_of, in_words, started
from symid.compiler.compile import guesses, require_values
from symid.compiler.layout import Layout
from symid.compiler.records import experiments_for, start_warnings, suggested_value
from symid.compiler.runner import DEFAULT_TOLERANCE, Runner
from symid.compiler.runtime.process import own_settings
from symid.compiler.simulate import accuracy_warnings, outside_ranges
from symid.compiler.studies.runner import AnyRunner
from symid.data.experiment import DataLike, Experiment
from symid.errors import listed
from symid.estimation.objective import Objective
from symid.estimation.optimiser import minimise
from symid.estimation.point import Point
from symid.estimation.procedure import Settings, failure_at, settle, time_objective
from symid.estimation.scored import Scored
from symid.estimation.search import Search
from symid.results.estimates import as_dicts
from symid.results.overlay import Overlay, record_scores, record_table
from symid.results.scores import Score
from symid.results.summary import Result, Summary
from symid.spec.algebra.matrices import linear_matrices
from symid.spec.loading import ModelLike, load
from symid.spec.model import Model
from symid.spec.parts import Output, Parameter, Prior

_MANY_UNKNOWNS = 30
# In standard deviations of the states that the model goes through.
_ASTRAY = 4


@dataclass(frozen=True, repr=False, eq=False)
class Validation(Result):
    """`refitted` holds the initial states and operating points that were estimated again.

    If that was from the first `initial_samples` rows alone, those are not scored. Under process noise `outputs` scores
    the prediction and `simulation` the free run; otherwise the two are the same.
    """

    model: Model
    outputs: dict[str, Score]
    refitted: dict[str, float]
    records: list[Overlay]
    warnings: tuple[str, ...]
    simulation: dict[str, Score] = field(default_factory=dict)
    log_likelihood: float = math.nan
    initial_samples: int = 0
    _notes: tuple[str, ...] = ()
    _comparable_log_likelihood: float = math.nan

    @property
    def record_scores(self) -> dict[str, dict[str, Score]]:
        """Each record's own scores, by its label and then by output."""
        return record_scores(self.records, self.outputs)

    @property
    def _scores(self) -> dict[str, Score]:
        return self.outputs

    @property
    def _inputs(self) -> list[str]:
        return [it.name for it in self.model.inputs]

    def residual_tests(self, lags: int = 25) -> ResidualTests:
        return residual_tests(self.records, list(self.outputs), self._inputs, lags)

    def to_dict(self) -> dict[str, Any]:
        return {
            **{key: as_dicts(getattr(self, key)) for key in ("outputs", "simulation")},
            **{key: getattr(self, key) for key in ("refitted", "initial_samples", "log_likelihood", "warnings")},
            "record_scores": {label: as_dicts(it) for label, it in self.record_scores.items()},
            "operating_points": [it.operating_point for it in self.records],
        }

    def summary(self) -> Summary:
        first = next(iter(self.outputs.values()))
        labels = listed(dict.fromkeys(record.label for record in self.records))
        how = "Kalman filter" if first.horizon else "free simulation"
        caption = f"Validation on {labels}: {how}, parameters fixed; initial state {first.initial_state}"
        tables = score_tables(self.outputs, self.simulation or self.outputs, self.records, caption)
        each = record_table(self.record_scores, "Each validation record")
        return Summary("", [*tables, each], self.warnings, notes=self._notes)


class Run(NamedTuple):
    """A record to score, and the model's unknowns on it."""

    responder: Scored
    values: Array


class _Refit(NamedTuple):
    """Each record with its own unknowns fitted, those unknowns by name, and warnings."""

    runs: list[Run]
    values: dict[str, float]
    warnings: list[str]

    @property
    def simulated(self) -> list[Array]:
        return [it.responder.run(it.values).outputs for it in self.runs]


def _free_states(model: Model) -> list[Parameter]:
    """Return the unknown initial states that have no prior."""
    return [it for it in model.record_parameters if it.name.endswith("(0)") and not it.prior]


def _errors(runs: Sequence[Run]) -> Array:
    return errors_of([it.responder.experiment for it in runs], [it.responder.run(it.values).outputs for it in runs])


def _visited(model: Model, runs: Sequence[Run], noise: Array) -> Visited | None:
    """Return the prior that these runs make for the free initial states."""
    names, states = [it.name.removesuffix("(0)") for it in _free_states(model)], []
    for responder, values in runs:
        runner, blank = responder.runner, np.full((len(responder.runner.experiment), len(names)), np.nan)
        shown = replace(runner.model, outputs=tuple(Output(name, sp.Symbol(name)) for name in names))
        plain = Runner(shown, replace(runner.experiment, outputs=blank), knowns=runner.knowns, gradients=False)
        states.append(plain.run(values, trial=True).outputs)
    return Visited.of(np.vstack(states), np.where(noise > 0, noise, 1.0))


def _is_astray(model: Model, refit: _Refit, near: Visited | None) -> bool:
    places = [model.unknowns.index(it) for it in _free_states(model)]
    distances = (np.abs(it.values[places] - near.mean) - _ASTRAY * near.spreads for it in refit.runs if near)
    return any((it > 0).any() for it in distances)


def _held_near(model: Model, near: Visited | None) -> Model:
    """Return the model with that prior, and with its errors as noise: a few rows would be fitted far more closely."""
    if near is None:
        return model
    each = zip(_free_states(model), near.mean.tolist(), near.spreads.tolist(), strict=True)
    priors = {it.name: Prior(mean, std) for it, mean, std in each if std > 1e-9 * abs(mean)}
    levels = zip(model.outputs, near.noise.tolist(), strict=True)
    return replace(
        model,
        record_parameters=tuple(replace(it, prior=priors.get(it.name, it.prior)) for it in model.record_parameters),
        outputs=tuple(it if isinstance(it.noise, str) else replace(it, noise=level) for it, level in levels),
    )


def initial_state_in_words(model: Model, how: str) -> str:
    names = [it.name for it in model.record_parameters]
    text = f"{how} ({listed(names)})" if names else "as in the model" if model.states else "not needed"
    return text + (", operating point from the first samples" if model.rest_levels else "")


def validate(
    model: ModelLike,
    data: DataLike | Sequence[DataLike],
    *,
    weights: str = "auto",
    loss: str = "squares",
    initial_samples: InitialSamples = None,
    tolerance: float = DEFAULT_TOLERANCE,
    integrator: str = "auto",
) -> Validation:
    """Score a fit, or a model at its guesses. Only unknown initial states and operating points are fitted again.

    initial_samples: fit those to this many first rows, which are then not scored, or to "all". By default to all,
        unless that would flatter a model with more than two unknown initial states.
    """
    fitted, model = getattr(model, "_runs_to_validate_by", ()), load(model)
    settings = Settings(weights, loss=loss, integrator=integrator, tolerance=tolerance)
    experiments, held = experiments_for(model, data, every_output=False), model
    if (
        len(model.unknowns) > _MANY_UNKNOWNS
        and not model.conditions
        and all(it.guess is not None and not it.per_experiment for it in model.parameters)
    ):
        # Derivatives by all those coefficients would take most of the time.
        held = replace(model, parameters=tuple(replace(it, fixed=True) for it in model.parameters))
    return replace(validation_of(held, fitted, [], experiments, settings, initial_samples), model=model)


@own_settings()
def validation_of(
    model: Model,
    fitted: Sequence[Run],
    continued: Sequence[Run],
    fresh: Sequence[Experiment],
    settings: Settings,
    initial: InitialSamples,
) -> Validation:
    """Return the scores on the `fresh` records, and on the `continued` ones, which run on from their fitted parts.

    `fitted` are the runs of the fit, if they are known.
    """
    # The parameters are not fitted here.
    model = replace(model, constraints={}) if model.constraints else model

    @cache
    def start(rows: int | None) -> _Refit:
        if not fresh:
            return _Refit([], {}, [])
        if not rows or model.has_noise_model or model.conditions or not _free_states(model):
            return _refitted(model, fresh, settings, rows)
        if fitted:
            return _refitted(_held_near(model, _visited(model, fitted, _errors(fitted))), fresh, settings, rows)
        # Without the fit's own runs, the model's guess and the fresh inputs show what its states are like. That is
        # less sure, so it only calls back an initial state that has gone astray.
        free = _refitted(model, fresh, settings, rows)
        from_guess = [
            Run(it.responder, np.nan_to_num(guesses(model, it.responder.runner.experiment))) for it in free.runs
        ]
        near = _visited(model, from_guess, _errors(start(None).runs))
        return _refitted(_held_near(model, near), fresh, settings, rows) if _is_astray(model, free, near) else free

    states = sum(it.name.endswith("(0)") for it in model.record_parameters)
    (runs, refitted, warnings), rows = started(start, fresh, initial, states)
    point = _point(model, everything := [*continued, *runs], settings)
    starts = [CONTINUED] * bool(continued and model.states)
    starts += [initial_state_in_words(model, in_words(rows))] * bool(fresh or not starts)
    found = scores(point, ", or ".join(starts))
    for it, _ in everything:
        warnings += accuracy_warnings(it.experiment, it.tolerance, it.error)
    warnings += start_warnings(model, fresh)
    records = overlays(point)
    for record, experiment in zip(records, point.objective.experiments, strict=True):
        warnings += outside_ranges(model, experiment, record.simulated)
    notes = tuple(note for it, _ in everything for note in it.experiment.notes)
    return Validation(
        *(model, found, refitted, records, tuple(dict.fromkeys([*notes, *warnings]))),
        *(simulation_scores(point, found), log_likelihood(point), rows or 0, notes, comparable_log_likelihood(point)),
    )


def _point(model: Model, runs: Sequence[Run], settings: Settings) -> Point:
    layout = Layout(model, range(len(runs)))
    objective = Objective(model, [it.responder for it in runs], layout, settings.weights, settings.loss)
    layout.hold(~layout.of_record, x := layout.gather([it.values for it in runs]))
    if (point := objective.evaluate(x, trial=False)) is None:
        runners: list[Any] = [it.responder.runner for it in runs]
        whole = Objective(model, runners, layout, settings.weights)
        raise failure_at(whole, x, "for validation")
    return point


def _refitted(model: Model, whole: Sequence[Experiment], settings: Settings, rows: int | None) -> _Refit:
    """Return each record with its own unknowns fitted to its first `rows`."""
    experiments = [it.blanked(rows) if rows else it for it in whole]
    objective, given = time_objective(model, experiments, settings)
    layout, held = objective.layout, ~objective.layout.of_record
    require_values(model, np.where(held, given, 0.0)[layout.columns[0]])
    shown = layout.gather(
        [
            np.array([suggested_value(model, it, unknown.name) for unknown in model.unknowns], float)
            for it in experiments
        ]
    )
    given = np.clip(np.nan_to_num(given, nan=1.0), layout.lower, layout.upper)
    starts = [given, np.clip(np.where(np.isnan(shown) | held, given, shown), layout.lower, layout.upper)]
    layout.hold(held, given)
    search = Search(objective, starts[1], starts[1], settings.seed)
    search.problem = replace(search.problem, freedom=objective.counts.sum() - (~held).sum())
    for x in starts[: 1 + (starts[0] != starts[1]).any()]:
        if point := objective.evaluate(x, trial=False):
            search.consider(minimise(search.problem, point))
    if search.best is None:
        raise failure_at(objective, given, "for validation")
    has_free_start = any(it.name.endswith("(0)") for it in model.record_parameters)
    if has_free_start and not linear_matrices(model._plain(whole[0].condition)).is_linear:
        search.run(None)
    descent, warnings = settle(search.best, settings, held)
    if search.tried > 4 and search.outcome().agreed == 1:
        warnings.append(f"only one of {search.tried} starts found this initial state, so a better one may exist")
    if not descent.stop.converged:
        warnings.append(f"the initial state for validation may not be the best: {descent.stop.value}")
    if varying := [it.name for it in model.parameters if it.per_experiment and not it.fixed]:
        warnings.append(f"for validation, {listed(varying)} is held at its mean over the fitted experiments")
    x, runs = descent.point.x, []
    for experiment, runner, columns in zip(whole, objective.responders, layout.columns, strict=True):
        assert isinstance(runner, AnyRunner)
        runs.append(
            Run(Scored.after(extended(runner, experiment, settings) if rows else runner, rows or 0), x[columns])
        )
    found = {name: float(value) for name, value, own in zip(layout.names, x, ~held, strict=True) if own}
    return _Refit(runs, found, warnings)


def extended(runner: AnyRunner, experiment: Experiment, settings: Settings) -> AnyRunner:
    """For more of the same record, around the same operating point."""
    options: dict[str, Any] = {"integrator": settings.integrator, "tolerance": settings.tolerance}
    return type(runner)(runner.model, experiment, knowns=runner.knowns, **options)
