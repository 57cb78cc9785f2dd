"""`symid.fit`."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from symid.assessment.validation import initial_rows
from symid.compiler.records import experiments_for
from symid.compiler.runner import DEFAULT_TOLERANCE
from symid.compiler.runtime.devices import on_device
from symid.compiler.studies.runner import AnyRunner
from symid.data.experiment import DataLike, Experiment
from symid.errors import DataError, SymidError, require_choice
from symid.estimation.procedure import Interrupted, Progress, Settings, Solution, estimate, time_objective
from symid.estimation.scored import Scored
from symid.fitting.filters import FilterLike, filter_for, prefiltered
from symid.fitting.result import Fit
from symid.fitting.validate import Run, extended, validation_of
from symid.spec.loading import ModelLike, load
from symid.spec.model import Model


def fit(
    model: ModelLike,
    data: DataLike | Sequence[DataLike],
    *,
    weights: str = "auto",
    validate: DataLike | Sequence[DataLike] | None = None,
    split: float | None = None,
    initial_samples: int | str | None = None,
    only: Iterable[str] | None = None,
    method: Any = "lm",
    loss: str = "squares",
    starts: int | None = None,
    ignore_guesses: bool = False,
    seed: int = 0,
    segments: int = 1,
    error_filter: FilterLike | None = None,
    prefilter: FilterLike | None = None,
    integrator: str = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int | None = None,
    device: str | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Estimate a model's unknowns from one experiment, or from a list of them.

    weights: "auto" by each output's noise level, "rms" by its size, or "none".
    validate: fresh data on which to score the result.
    split: fit this share of each record, and validate on the rest, which runs on from there.
    initial_samples: see `symid.validate`.
    only: the parameters to estimate; the others are held at their guesses.
    method: "lm", "gauss-newton", "newton", "adam", "lbfgs", an optax optimiser, or "evolution" for a population.
    loss: "squares", or "huber" or "cauchy" for data with outliers, or "max" for the largest error.
    starts: how many starts to try. By default, more than one only when the first leaves doubt.
    ignore_guesses: draw every start from the priors and the bounds alone.
    segments: cut each record into this many, each with an estimated initial state (for unstable plants).
        With 1, the search may still do so, and then says so.
    error_filter, prefilter: "lowpass:F", "highpass:F", "bandpass:F1:F2", or coefficients (b, a).
    integrator, tolerance: see `symid.compile`.
    device: "cpu", which is the default and the faster for a single fit, or "gpu".
    progress: called with a line of text as the work goes on.

    Ctrl-C raises a `KeyboardInterrupt` whose `result`, once there is one, is the best fit so far.
    """
    model = holding_all_but(load(model), only)
    settings = Settings(
        weights, method, loss, starts, seed, segments, integrator, tolerance, max_iterations, ignore_guesses
    )
    notes = []
    if model.has_noise_model and weights != "auto":
        model = model.holding_noise()
        notes.append(f"with --weights {weights} the model's description of its noise is ignored")
    elif model.has_noise_model and prefilter is not None:
        raise SymidError(f"{model.label}: the model describes its own noise, which takes the place of a prefilter")
    whole = experiments_for(model, data)
    # Read now, so that a fault in the validation data does not come to light after a long fit.
    fresh = experiments_for(model, validate, every_output=False, like=whole[0]) if validate is not None else []
    experiments, ends = (whole, []) if split is None else _halves(whole, split)
    initial_rows(initial_samples, [*ends, *fresh] if segments > 1 else fresh)
    unfiltered = experiments if prefilter is not None or error_filter is not None else None
    if prefilter is not None:
        experiments = prefiltered(model, experiments, prefilter)
    errors = None if error_filter is None else filter_for(error_filter, experiments)
    objective, guesses = time_objective(model, experiments, settings, errors)

    def finish(solution: Solution) -> Fit:
        result = Fit(model, replace(solution, warnings=(*solution.warnings, *notes)), settings)
        result._unfiltered = time_objective(model, unfiltered, result._settings)[0] if unfiltered else None
        return result

    with on_device(device):
        result = estimate(objective, guesses, settings, progress, finish)
    if result._settings.segments > 1:
        # A plant that needs segments cannot be simulated for long.
        fresh, ends = [*ends, *fresh], []
    try:
        if fresh or ends:
            continued = [_continued(result, k, *both) for k, both in enumerate(zip(whole, ends, strict=False))]
            plain = Settings(weights, loss=loss, integrator=integrator, tolerance=tolerance)
            result._validate = partial(
                validation_of, result.to_model(), result._runs_to_validate_by, continued, fresh, plain
            )
            result.validation = result._validate(initial_samples)
    except KeyboardInterrupt:
        raise Interrupted(result) from None
    return result


def _halves(whole: Sequence[Experiment], split: float) -> tuple[list[Experiment], list[Experiment]]:
    cuts = [(it, it.lead + len(it.data._part(it.lead, len(it)).split(split)[0])) for it in whole]
    starts, ends = [it.rows(0, cut) for it, cut in cuts], [it.rows(cut, len(it)) for it, cut in cuts]
    for it in (*starts, *ends):
        if np.isnan(it.outputs).all():
            raise DataError(f"{it.label}: splitting at {split:g} leaves one part without a measured value")
    return starts, ends


def _continued(result: Fit, number: int, whole: Experiment, end: Experiment) -> Run:
    runner, values = result._objective.responders[number], result._point.x[result._layout.columns[number]]
    assert isinstance(runner, AnyRunner)
    return Run(Scored(extended(runner, whole, result._settings), end), values)


def holding_all_but(model: Model, names: Iterable[str] | None) -> Model:
    if names is None:
        return model
    # An unknown that differs by experiment is named with the experiment's number in results.
    kept = {name.partition("[")[0] for name in ([names] if isinstance(names, str) else names)}
    for name in kept:
        require_choice("parameter", name, [unknown.name for unknown in model.unknowns])
    return model.with_values(fixed=[it.name for it in model.parameters if it.name not in kept])
