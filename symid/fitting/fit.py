"""`symid.fit`."""

from collections.abc import Iterable, Sequence
from typing import Any

from symid.compiler.records import experiments_for
from symid.compiler.runner import DEFAULT_TOLERANCE
from symid.data.experiment import DataLike
from symid.errors import require_choice
from symid.estimation.procedure import Interrupted, Progress, Settings, estimate, time_objective
from symid.fitting import validate as validation
from symid.fitting.filters import FilterLike, filter_for, prefiltered
from symid.fitting.result import Fit
from symid.spec.loading import ModelLike, load
from symid.spec.model import Model


def fit(
    model: ModelLike,
    data: DataLike | Sequence[DataLike],
    *,
    weights: str = "auto",
    validate: DataLike | Sequence[DataLike] | None = None,
    only: Iterable[str] | None = None,
    method: Any = "lm",
    loss: str = "squares",
    starts: int | None = None,
    seed: int = 0,
    segments: int = 1,
    error_filter: FilterLike | None = None,
    prefilter: FilterLike | None = None,
    integrator: str = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Estimate a model's unknowns from one experiment, or from a list of them.

    weights: "auto" by each output's noise level, "rms" by its size, or "none".
    validate: fresh data on which to score the result.
    only: the parameters to estimate; the others are held at their guesses.
    method: "lm", "gauss-newton", "newton", "adam", "lbfgs", or an optax optimiser.
    loss: "squares", or "huber" or "cauchy" for data with outliers.
    starts: how many starts to try. By default, more than one only when the first leaves doubt.
    segments: cut each record into this many, each with an estimated initial state (for unstable plants).
    error_filter, prefilter: "lowpass:F", "highpass:F", "bandpass:F1:F2", or coefficients (b, a).
    integrator, tolerance: see `symid.compile`.
    progress: called with a line of text as the work goes on.

    Ctrl-C raises a `KeyboardInterrupt` whose `result`, once there is one, is the best fit so far.
    """
    model = holding_all_but(load(model), only)
    settings = Settings(weights, method, loss, starts, seed, segments, integrator, tolerance, max_iterations)
    experiments = experiments_for(model, data)
    # Read now, so that a fault in the validation data does not come to light after a long fit.
    fresh = experiments_for(model, validate, every_output=False) if validate is not None else []
    if prefilter is not None:
        experiments = prefiltered(model, experiments, prefilter)
    errors = None if error_filter is None else filter_for(error_filter, experiments)
    objective, guesses = time_objective(model, experiments, settings, errors)
    result = estimate(objective, guesses, settings, progress, lambda solution: Fit(model, solution, settings))
    try:
        if fresh:
            result.validation = validation.validate(
                result, fresh, weights=weights, tolerance=tolerance, integrator=integrator
            )
    except KeyboardInterrupt:
        raise Interrupted(result) from None
    return result


def holding_all_but(model: Model, names: Iterable[str] | None) -> Model:
    if names is None:
        return model
    # An unknown that differs by experiment is named with the experiment's number in results.
    kept = {name.partition("[")[0] for name in ([names] if isinstance(names, str) else names)}
    for name in kept:
        require_choice("parameter", name, [unknown.name for unknown in model.unknowns])
    return model.with_values(fixed=[it.name for it in model.parameters if it.name not in kept])
