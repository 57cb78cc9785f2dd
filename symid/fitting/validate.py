"""`symid.validate`: a model's free simulation on data that it was not fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from symid.analysis.residuals import Overlay, ResidualTests, overlays, residual_tests, score_tables, scores
from symid.compiler.compile import require_values
from symid.compiler.records import experiments_for, suggested_value
from symid.compiler.runner import DEFAULT_TOLERANCE
from symid.compiler.runtime.process import own_settings
from symid.data.experiment import DataLike
from symid.errors import listed
from symid.estimation.optimiser import minimise
from symid.estimation.procedure import Settings, failure_at, settle, time_objective
from symid.estimation.search import Search
from symid.results.estimates import as_dicts
from symid.results.scores import Score
from symid.results.summary import Result, Summary
from symid.spec.algebra.matrices import linear_matrices
from symid.spec.loading import ModelLike, load
from symid.spec.model import Model


@dataclass(frozen=True, repr=False, eq=False)
class Validation(Result):
    """`refitted` holds the initial states and operating points that were estimated again."""

    model: Model
    outputs: dict[str, Score]
    refitted: dict[str, float]
    records: list[Overlay]
    warnings: tuple[str, ...]

    def residual_tests(self, lags: int = 25) -> ResidualTests:
        return residual_tests(self.records, list(self.outputs), [it.name for it in self.model.inputs], lags)

    def to_dict(self) -> dict[str, Any]:
        outputs = as_dicts(self.outputs)
        points = [it.operating_point for it in self.records]
        return {"outputs": outputs, "refitted": self.refitted, "operating_points": points, "warnings": self.warnings}

    def summary(self) -> Summary:
        start = next(iter(self.outputs.values())).initial_state
        labels = listed(dict.fromkeys(record.label for record in self.records))
        caption = f"Validation on {labels}: free simulation, parameters fixed; initial state {start}"
        return Summary("", score_tables(self.outputs, self.records, caption), self.warnings)


def initial_state_in_words(model: Model, how: str) -> str:
    names = [it.name for it in model.record_parameters]
    text = f"{how} ({listed(names)})" if names else "as in the model" if model.states else "not needed"
    return text + (", operating point from the first samples" if model.rest_levels else "")


@own_settings()
def validate(
    model: ModelLike,
    data: DataLike | Sequence[DataLike],
    *,
    weights: str = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    integrator: str = "auto",
) -> Validation:
    """Score a fit, or a model at its guesses. Only unknown initial states and operating points are fitted again."""
    model = load(model)
    settings = Settings(weights, integrator=integrator, tolerance=tolerance)
    experiments = experiments_for(model, data, every_output=False)
    objective, guesses = time_objective(model, experiments, settings)
    layout, held = objective.layout, ~objective.layout.of_record
    require_values(model, np.where(held, guesses, 0.0)[layout.columns[0]])
    shown = layout.gather(
        [
            np.array([suggested_value(model, it, unknown.name) for unknown in model.unknowns], float)
            for it in experiments
        ]
    )
    guesses = np.clip(np.nan_to_num(guesses, nan=1.0), layout.lower, layout.upper)
    starts = [guesses, np.clip(np.where(np.isnan(shown) | held, guesses, shown), layout.lower, layout.upper)]
    layout.hold(held, guesses)
    search = Search(objective, starts[1], starts[1], settings.seed)
    search.problem = replace(search.problem, freedom=objective.counts.sum() - (~held).sum())
    for x in starts[: 1 + (starts[0] != starts[1]).any()]:
        if point := objective.evaluate(x, trial=False):
            search.consider(minimise(search.problem, point))
    if search.best is None:
        raise failure_at(objective, guesses, "for validation")
    if any(it.name.endswith("(0)") for it in model.record_parameters) and not linear_matrices(model).is_linear:
        search.run(None, lambda _: None)
    descent, warnings = settle(search.best, settings, held)
    if search.tried > 4 and search.outcome().agreed == 1:
        warnings.append(f"only one of {search.tried} starts found this initial state, so a better one may exist")
    if not descent.stop.converged:
        warnings.append(f"the initial state for validation may not be the best: {descent.stop.value}")
    if varying := [it.name for it in model.parameters if it.per_experiment and not it.fixed]:
        warnings.append(f"for validation, {listed(varying)} is held at its mean over the fitted experiments")
    return Validation(
        model,
        scores(descent.point, initial_state_in_words(model, "refitted")),
        {
            name: float(value)
            for name, value, fixed in zip(layout.names, descent.point.x, held, strict=True)
            if not fixed
        },
        overlays(descent.point),
        (*(note for experiment in experiments for note in experiment.notes), *warnings),
    )
