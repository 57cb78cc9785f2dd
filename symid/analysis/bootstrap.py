"""Intervals from refits to records that are made up of the fitted model and fresh noise like its own.

A noise level with `n` degrees of freedom is itself drawn, as `s * sqrt(n / chi-squared)`, so that a linear problem gets
Student's intervals. The ends are percentiles of the refits, corrected for the bias of their median (Efron's BC).
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import tee
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from symid.analysis.propagation import values_of
from symid.analysis.uncertainty import Uncertainty
from symid.arrays import Array
from symid.compiler.noisy import NoisyRunner
from symid.compiler.runtime.process import own_settings
from symid.data.experiment import Experiment
from symid.errors import SymidError, whole_number
from symid.estimation.batched import Descents
from symid.estimation.objective import Objective
from symid.estimation.optimiser import minimise
from symid.estimation.procedure import Settings, settle
from symid.estimation.threads import one_blas_thread
from symid.estimation.traced.batch import Task
from symid.results.estimates import FIXED, UNDETERMINED, Estimate
from symid.results.summary import Result, Summary, Table, show

DEFAULT_REFITS = 400
_FEWEST_REFITS, _MOST_REFITS = 40, 100_000


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Result):
    """`values` has each estimate in every refit. An end of an interval may be a bound."""

    level: float
    estimates: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    values: dict[str, Array]
    refits: int
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("level", "intervals", "refits", "warnings")}

    def summary(self) -> Summary:
        rows = [
            (name, self.estimates[name], f"{show(a, 4)} to {show(b, 4)}") for name, (a, b) in self.intervals.items()
        ]
        table = Table(("Parameter", "Estimate", f"{100 * self.level:g} % interval"), rows)
        return Summary(f"Bootstrap from {self.refits} refits", [table], self.warnings)


@own_settings()
def bootstrap(
    uncertainty: Uncertainty,
    settings: Settings,
    estimates: Mapping[str, Estimate],
    count: int,
    level: float,
    seed: int,
    progress: Callable[[str], None] | None,
) -> Bootstrap:
    count = whole_number("the number of refits", count, _FEWEST_REFITS, _MOST_REFITS)
    point, random = uncertainty.point, np.random.default_rng(whole_number("the seed", seed, 0, 2**63))
    objective, settings = point.objective, replace(settings, method="lm", max_iterations=None)
    uncertainty.require_intervals("a bootstrap")
    if objective.error_filter:
        raise SymidError("a bootstrap cannot make up noise for errors that were filtered; fit without the filter")
    if objective.laplace.any() or not all(it.is_plain for _, it in objective.priors):
        raise SymidError("a bootstrap takes neither Laplace noise nor a prior with a scale or a distribution")
    if not np.isfinite(uncertainty.variance):
        raise SymidError("a bootstrap needs more measured values than unknowns")
    found, unconverged = [], 0
    with one_blas_thread():
        for number, (x, converged) in enumerate(_refits(uncertainty, settings, count, random)):
            if progress:
                progress(f"Bootstrap: refit {number + 1} of {count}")
            if x is not None:
                found.append(x)
                unconverged += not converged
    if len(found) < count / 2:
        raise SymidError(f"{objective.model.label}: most records that the bootstrap made up cannot be simulated")
    table = np.array(found)
    values = dict(zip(objective.layout.names, table.T, strict=True))
    values |= values_of(objective, objective.model.derived, table)
    values = {name: it for name, it in values.items() if estimates[name].status not in (FIXED, UNDETERMINED)}
    warnings = []
    if (lost := count - len(found) + unconverged) > 0.02 * count:
        warnings.append(f"{lost} of {count} refits did not converge, so the intervals may be wider than shown")
    centres = {name: estimates[name].value for name in values}
    intervals = {name: _interval(it, centres[name], level) for name, it in values.items()}
    return Bootstrap(level, centres, intervals, values, len(found), tuple(warnings))


def _interval(values: Array, estimate: float, level: float) -> tuple[float, float]:
    below = (np.mean(values < estimate) + np.mean(values <= estimate)) / 2
    # With few refits, a bias that chance explains would only add noise to the ends.
    bias = ndtri(np.clip(below, 0.2, 0.8)) if abs(below - 0.5) > 1 / math.sqrt(len(values)) else 0.0
    low, high = np.nanquantile(values, ndtr(2 * bias + ndtri((1 + level) / 2) * np.array([-1, 1])), method="weibull")
    return float(min(low, estimate)), float(max(high, estimate))


class _MadeUp(NamedTuple):
    experiments: list[Experiment]
    # Of the priors, for every unknown.
    means: Array


def _refits(
    uncertainty: Uncertainty, settings: Settings, count: int, random: np.random.Generator
) -> Iterator[tuple[Array | None, bool]]:
    """Each refit's unknowns, and whether it converged. The first shows whether a batch would pay."""
    point, objective = uncertainty.point, uncertainty.point.objective

    def alone(record: _MadeUp) -> tuple[Array | None, bool, float]:
        responders = [it.on(own) for it, own in zip(objective.responders, record.experiments, strict=True)]
        other = Objective(objective.model, responders, objective.layout, settings.weights, settings.loss)
        other.priors, began = [(i, replace(it, mean=record.means[i])) for i, it in objective.priors], other.work
        if (start := other.evaluate(point.x)) is None:
            return None, False, 0.0
        descent, _ = settle(minimise(other.problem(), start), settings)
        return descent.point.x, descent.stop.converged, other.work - began

    records = (_made_up(uncertainty, random) for _ in range(count))
    x, converged, work = alone(next(records))
    yield x, converged
    if (descents := Descents.of(objective, count * work, holds_noise=False)) is None:
        yield from (alone(record)[:2] for record in records)
        return

    def task_for(record: _MadeUp) -> Task:
        task = descents.task(point.x, experiment=record.experiments[0])
        return task._replace(case=task.case._replace(means=record.means))

    ahead, behind = tee(records)
    for (_, report), record in zip(descents.all(map(task_for, ahead)), behind, strict=True):
        yield (report.values[: len(point.x)], True) if report.converged else alone(record)[:2]


def _made_up(uncertainty: Uncertainty, random: np.random.Generator) -> _MadeUp:
    point, objective = uncertainty.point, uncertainty.point.objective
    noises = [np.full(mask.shape, np.nan) for mask in objective.measured]
    size = math.sqrt(uncertainty.variance)
    if not uncertainty.is_noise_known and not objective.is_likelihood:
        size *= math.sqrt(uncertainty.freedom / random.chisquare(uncertainty.freedom))
    for series, noise in zip(uncertainty.sandwich.series, uncertainty.sandwich.drawn(random), strict=True):
        noises[series.record][series.rows, series.output] = size * noise
    experiments = [
        replace(it, outputs=_readings(uncertainty, k, noises[k])) for k, it in enumerate(objective.experiments)
    ]
    means = np.zeros(len(point.x))
    for i, prior in objective.priors:
        means[i] = random.normal(point.x[i], prior.std)
    return _MadeUp(experiments, means)


def _readings(uncertainty: Uncertainty, k: int, noise: Array) -> Array:
    """Record `k`'s outputs with `noise`, which is in the units of its residuals, as the sensors would show them."""
    point, objective = uncertainty.point, uncertainty.point.objective
    runner, centre = objective.responders[k], point.centre(k)[0]
    with np.errstate(all="ignore"):
        errors = noise / objective.weights[k]
    if objective.is_prediction:
        assert isinstance(runner, NoisyRunner)
        options: dict[str, Any] = {"integrator": runner.integrator, "tolerance": runner.tolerance}
        inventing = NoisyRunner(runner.model, runner.experiment, innovations=noise, **options)
        cells = inventing.run(point.x[objective.layout.columns[k]]).noise
        assert cells is not None
        centre, errors = cells.centre, noise * cells.std
    elif objective.is_likelihood:
        errors = errors * point.spread(k)
    logarithmic = objective.weighting.logarithmic
    readings = np.where(logarithmic, centre * np.exp(errors * logarithmic), centre + errors)
    for o, sensor in enumerate(objective.sensors):
        if sensor.resolution and (measured := runner.experiment.outputs[objective.measured[k][:, o], o]).size:
            anchor = np.quantile(measured, 0.5, method="nearest")
            readings[:, o] = anchor + np.round((readings[:, o] - anchor) / sensor.resolution) * sensor.resolution
        readings[:, o] = np.clip(readings[:, o], sensor.min, sensor.max)
    return readings
