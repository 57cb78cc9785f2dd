"""A whole estimation: descend, look further if in doubt, settle the weights, and check the integration.

The weights depend on the residuals and the residuals on the weights, so the two are found in turn:
`x = argmin cost(x, noise)`, then `noise = spread of the errors at x`, until `x` moves by under 1 % of a standard error.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from symid.arrays import Array, root_mean_square
from symid.compiler.compile import guesses as guesses_for
from symid.compiler.failure import failure
from symid.compiler.layout import Layout
from symid.compiler.noisy import NoisyRunner, require_process_noise_above_zero
from symid.compiler.runner import DEFAULT_TOLERANCE, Runner
from symid.compiler.runtime.process import own_settings
from symid.compiler.simulate import accuracy_warnings
from symid.compiler.studies.runner import AnyRunner, NoisyStudyRunner, StudyRunner, has_one_core
from symid.data.experiment import Experiment
from symid.errors import DataError, ModelError, SimulationError, SymidError, listed, require_choice
from symid.estimation.evolution import evolved
from symid.estimation.methods import check_method, descend
from symid.estimation.minimax import largest_residual, least_largest
from symid.estimation.misfit import FINEST_NOISE
from symid.estimation.noise_levels import lifted, tidied
from symid.estimation.objective import Filter, Objective
from symid.estimation.optimiser import Descent
from symid.estimation.point import Point
from symid.estimation.problem import Stop
from symid.estimation.search import Search, Starts
from symid.estimation.segments import cut_into_segments
from symid.estimation.shooting import Hopeless, Shooting
from symid.estimation.starts import first_start, may_be_drawn
from symid.estimation.threads import one_blas_thread
from symid.estimation.weighting import LOSSES, WEIGHTS
from symid.spec.model import Model

Progress = Callable[[str], None]
R = TypeVar("R")

_MOST_STARTS = 10_000
_WEIGHTING_ROUNDS = 50
# Errors must be this many times the tolerance to be told from those of the integration.
_CLEAR_OF_THE_TOLERANCE = 12
_TIGHTEST_ASKED = 1e-12


@dataclass(frozen=True)
class Settings:
    weights: str = "auto"
    method: Any = "lm"
    loss: str = "squares"
    starts: int | None = None
    seed: int = 0
    segments: int = 1
    integrator: str = "auto"
    tolerance: float = DEFAULT_TOLERANCE
    max_iterations: int | None = None
    ignore_guesses: bool = False

    def __post_init__(self) -> None:
        require_choice("weights", self.weights, WEIGHTS)
        require_choice("loss", self.loss, LOSSES)
        check_method(self.method)
        if self.starts is not None and not 1 <= self.starts <= _MOST_STARTS:
            raise SymidError(f"starts must lie between 1 and the limit of {_MOST_STARTS}, not {self.starts}")


@dataclass(frozen=True)
class Solution:
    """The final point, whose residuals are in units of the noise."""

    point: Point
    stop: Stop
    iterations: int
    starts: Starts
    warnings: tuple[str, ...]


def time_objective(
    model: Model, experiments: Sequence[Experiment], settings: Settings, error_filter: Filter | None = None
) -> tuple[Objective, Array]:
    """The objective of a fit in time, and the guesses, which are NaN where there is none."""
    is_noisy = model.has_noise_model and settings.weights == "auto"
    if is_noisy and (error_filter or (model.process_noise and settings.segments != 1)):
        option = "a filter on the errors" if error_filter else "--segments"
        raise SymidError(f"{model.label}: the model describes its own noise, which takes the place of {option}")
    if model.conditions and settings.segments != 1:
        raise SymidError(f"{model.label}: [conditions] do not go with --segments")
    # A core has no second derivatives.
    shares_core = has_one_core(model) and settings.method != "newton"
    kinds: Any = (StudyRunner, NoisyStudyRunner) if shares_core else (Runner, NoisyRunner)
    runner_for = partial(kinds[is_noisy], integrator=settings.integrator, tolerance=settings.tolerance)
    runners: list[Any]
    if settings.segments != 1:
        model, runners, layout, guesses = cut_into_segments(model, experiments, settings.segments, runner_for)
    else:
        runners = [runner_for(model, it) for it in experiments]
        layout = Layout(model, range(len(experiments)))
        guesses = layout.gather([guesses_for(model, experiment) for experiment in experiments])
        for runner, columns in zip(runners, layout.columns, strict=True):
            require_process_noise_above_zero(runner.model, guesses[columns])
    objective = Objective(model, runners, layout, settings.weights, settings.loss, error_filter)
    objective.segments = settings.segments
    return objective, guesses


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a fit. `result` is the best so far."""

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result


def estimate(
    objective: Objective, guesses: Array, settings: Settings, progress: Progress | None, finish: Callable[[Solution], R]
) -> R:
    """`finish` makes the result of the solution, also of the one that an interrupt leaves."""
    monitor = objective.monitor
    monitor.show = progress
    try:
        with own_settings(), one_blas_thread():
            solution = _estimate(objective, guesses, settings)
    except KeyboardInterrupt:
        if (best := monitor.best) is None:
            raise
        point = best.objective.reweighted(best)
        raise Interrupted(finish(Solution(point, Stop.INTERRUPTED, monitor.iterations, Starts(), ()))) from None
    finally:
        monitor.show, monitor.best, monitor.stage = None, None, ""
    return finish(solution)


def _estimate(objective: Objective, guesses: Array, settings: Settings) -> Solution:
    model, records, layout, monitor = objective.model, objective.experiments, objective.layout, objective.monitor
    if (values := int(objective.counts.sum())) + len(objective.priors) < len(layout):
        labels = listed(dict.fromkeys(experiment.label for experiment in objective.experiments))
        raise DataError(f"{labels}: {values} measured value(s) cannot determine {len(layout)} unknowns")
    guesses = np.where(may_be_drawn(layout) & settings.ignore_guesses, np.nan, guesses)
    start = _within_constraints(objective, first_start(model, layout, guesses))
    shooting = Shooting(objective, start, lambda it: time_objective(model, records, replace(settings, segments=it)))
    try:
        search, warnings = _searched(objective, guesses, start, settings, shooting)
    except Hopeless:
        return _in_segments(shooting, settings)
    if shooting.is_needed(search.best.point if search.best else None):
        return _in_segments(shooting, settings)
    if search.best is None:
        raise failure_at(objective, start, f"at any of {search.tried} start(s); give better guesses. At the first")
    if settings.method == "evolution":
        settings = replace(settings, method="lm", max_iterations=None)
    outcome, best = search.outcome(), search.best
    del search
    monitor.begin("Settling the weights and the integration")
    if objective.is_likelihood and settings.max_iterations is None:
        best = lifted(best, start) if objective.may_pool_starts else tidied(best, start)
    descent, inaccuracies = settle(best, settings)
    if objective.may_pool_starts and settings.max_iterations is None:
        descent = tidied(descent, start)
    if settings.max_iterations is None and (finer := _finer_than_the_noise(descent, settings)):
        descent, inaccuracies = settle(tidied(finer, start) if objective.is_likelihood else finer, settings)
    if objective.is_minimax and len(layout):
        # After a population has found the valley of the largest error, the squares may have led out of it.
        begins = filter(None, [descent.point, descent.point.objective.evaluate(start)])
        descent = least_largest(replace(descent, point=min(begins, key=largest_residual)), settings.max_iterations)
    if objective.is_likelihood and descent.point.is_exact:
        descent = replace(descent, stop=Stop.EXACT)
    stop = Stop.UNSTABLE if shooting.hints_at_instability(descent.point) else descent.stop
    return Solution(descent.point, stop, descent.iterations, outcome, (*inaccuracies, *warnings))


def _searched(
    objective: Objective, guesses: Array, start: Array, settings: Settings, shooting: Shooting
) -> tuple[Search, list[str]]:
    """Return the finished search, which has no best if no start could be simulated, and warnings."""
    layout, monitor, first = objective.layout, objective.monitor, start
    drawn = may_be_drawn(layout) & settings.ignore_guesses
    blind = [name for name, it in zip(layout.names, np.isnan(guesses) & ~drawn, strict=True) if it]
    monitor.begin("Compiling the model")
    search = Search(objective, guesses, start, settings.seed, draws_all=settings.ignore_guesses)
    if settings.method == "evolution":
        # A run at the guess chooses the integrator.
        objective.evaluate(start)
        first = evolved(objective, guesses, start, settings.seed, settings.max_iterations) if len(layout) else start
        settings, blind = replace(settings, method="lm", max_iterations=None, starts=settings.starts or 1), []
    elif drawn.any():
        first = search.problem.feasible(search.drawn())
    is_guessed = not blind and not drawn.any()
    # Asking for a method or a limit is asking for that one descent. A network has no end of optima, all much alike.
    is_one_descent = settings.method != "lm" or settings.max_iterations is not None or objective.model.networks
    starts = settings.starts or (1 if is_one_descent and is_guessed else None)
    if starts != 1:
        search.problem = search.problem.also_watched_by(shooting.watch)
    if (point := objective.evaluate(first, trial=not is_guessed)) is not None:
        monitor.begin("Fitting from the guess")
        monitor.keep(point)
        search.consider(descend(search.problem, point, settings.method, settings.max_iterations))
        del point
    elif is_guessed and starts in (None, 1):
        raise failure_at(objective, first, "at its guess")
    else:
        search.consider(None)
    if len(layout):
        search.run(starts, shooting)
    warning = f"{listed(blind)} had no guess, so starts were drawn at random; a guess makes the result surer"
    return search, [warning] if blind else []


def _in_segments(shooting: Shooting, settings: Settings) -> Solution:
    """Return the solution that goes on from the segments of a search."""
    assert shooting.point is not None
    cut = shooting.point.objective
    cut.monitor = shooting.objective.monitor
    if settings.method == "evolution":
        settings = replace(settings, method="lm", max_iterations=None)
    solution = _estimate(
        cut, shooting.point.x, replace(settings, segments=cut.segments, starts=1, ignore_guesses=False)
    )
    warning = (
        "the plant is unstable or chaotic, so that no free simulation follows a whole record. It was fitted in "
        f"{cut.segments} segments, each from an estimated state; --segments chooses another number"
    )
    return replace(solution, warnings=(warning, *solution.warnings))


def _finer_than_the_noise(descent: Descent[Point], settings: Settings) -> Descent[Point] | None:
    """Return the optimum under a tolerance well below the errors of the fit, if the one that was used is not.

    Otherwise those errors would pass for the integrator's, and nothing could be learnt from them.
    """
    point, objective = descent.point, descent.point.objective
    runners = [it for it in objective.responders if isinstance(it, AnyRunner)]
    errors = zip(point.errors_by_output(), objective.peaks, strict=True)
    shares = [root_mean_square(own) / peak for (_, own), peak in errors if len(own) and peak]
    least = min((it for it in shares if it > FINEST_NOISE), default=np.inf)
    if not runners or all(it.is_exact for it in runners) or least > _CLEAR_OF_THE_TOLERANCE * objective.precision:
        return None
    tolerance, finer = max(least / _CLEAR_OF_THE_TOLERANCE**2, _TIGHTEST_ASKED), copy.copy(objective)
    finer.responders = [
        type(it)(it.model, it.experiment, integrator=settings.integrator, tolerance=tolerance, knowns=it.knowns)
        for it in runners
    ]
    finer.asked_precision = objective.precision
    if (start := finer.evaluate(point.x, trial=False)) is None:
        return None
    again = descend(finer.problem(), start, settings.method, None)
    return replace(again, iterations=descent.iterations + again.iterations) if again.stop.converged else None


def _within_constraints(objective: Objective, start: Array) -> Array:
    if objective.constraints is None:
        return start
    start = objective.problem().feasible(start)
    if broken := objective.constraints.broken(start):
        raise ModelError(
            f"{objective.model.label}: nothing near the guesses keeps the bounds and the constraint(s) {listed(broken)}"
        )
    return start


def settle(descent: Descent[Point], settings: Settings, held: Array | None = None) -> tuple[Descent[Point], list[str]]:
    """Refit until the noise levels agree with the residuals and the integration meets its tolerance."""
    held = np.zeros(len(descent.point.x), bool) if held is None else held

    def refitted(point: Point) -> Descent[Point]:
        if descent.stop is Stop.ITERATIONS and settings.max_iterations is not None:
            return replace(descent, point=point)
        again = descend(
            point.objective.problem().holding(held, point.x), point, settings.method, settings.max_iterations
        )
        return replace(again, iterations=descent.iterations + again.iterations)

    for _ in range(_WEIGHTING_ROUNDS if descent.point.objective.depends_on_noise else 0):
        before = descent
        descent = refitted(descent.point.objective.reweighted(descent.point, int(held.sum())))
        change = descent.point.triangle.factor @ (descent.point.x - before.point.x)
        ratios = descent.point.objective.weighting.noise / before.point.objective.weighting.noise
        if change @ change < 1e-4 and (
            descent.point.objective.weighting.loss == "squares" or np.allclose(ratios, 1, atol=0.01)
        ):
            break
    warnings: list[str] = []
    for _ in range(2):
        point, objective = descent.point, descent.point.objective
        parts = list(zip(objective.responders, objective.layout.columns, point.traces, strict=True))
        checks = list(objective.map(lambda it, x=point.x: it[0].verified(x[it[1]], it[2]), parts))
        warnings = [
            text
            for (it, _, _), (_, error) in zip(parts, checks, strict=True)
            for text in accuracy_warnings(it.experiment, it.tolerance, error)
        ]
        traces = [trace if trace.ok else old for (trace, _), old in zip(checks, point.traces, strict=True)]
        if all(new is old for new, old in zip(traces, point.traces, strict=True)):
            break
        descent = refitted(Point(objective, point.x, traces))
    return replace(descent, point=descent.point.objective.reweighted(descent.point, int(held.sum()))), warnings


def failure_at(objective: Objective, x: Array, occasion: str) -> SimulationError:
    for responder, columns in zip(objective.responders, objective.layout.columns, strict=True):
        if isinstance(responder, NoisyRunner | StudyRunner) and not responder.run(x[columns]).ok:
            return responder.failure(x[columns], occasion)
        if isinstance(responder, Runner) and not (trace := responder.run(x[columns])).ok:
            return failure(responder, x[columns], trace, occasion)
    cause = "an output with log noise is not above zero" if objective.has_logarithms else "its response is too large"
    return SimulationError(f"{objective.model.label}: cannot be compared with the data {occasion}: {cause}")
