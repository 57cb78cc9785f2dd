"""The weighted differences between a model and its records, as a problem for the optimiser.

    r = (simulated - measured) / noise        for each measured cell
    r = (x - mean) / std                      for each prior

The cost is the sum of `r^2`, or of a robust loss of `r`.
"""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import takewhile
from typing import Any, Protocol

import numpy as np

from symid.arrays import Array, root_mean_square
from symid.compiler.density import NEXT_TO_ZERO
from symid.compiler.diffuse import DiffuseStart
from symid.compiler.layout import Layout
from symid.compiler.runner import Trace
from symid.compiler.studies.runner import on_all_cores
from symid.data.experiment import Experiment
from symid.errors import DataError, SymidError
from symid.estimation import likelihood
from symid.estimation.constraints import Constraints
from symid.estimation.diffuse import diffuse_starts, with_best_starts
from symid.estimation.point import Point
from symid.estimation.population import FEWEST_RECORDS, Population
from symid.estimation.problem import Problem
from symid.estimation.weighting import MODELLED, Weighting
from symid.spec.language.functions import PIECEWISE
from symid.spec.model import Model
from symid.spec.parts import Sensor

# Applies a linear filter along the first axis of an array.
Filter = Callable[[Array], Array]


class Responder(Protocol):
    """What gives a model's outputs on one record: a `Runner`, or a frequency response."""

    experiment: Experiment
    operating_point: dict[str, float]
    tolerance: float
    # A rough count of seconds spent, from the steps taken, so that a search's budget does not depend on the clock.
    work: float

    @property
    def integrator(self) -> str: ...

    @property
    def is_exact(self) -> bool: ...

    @property
    def error(self) -> float:
        """What `verified` last found."""

    def on(self, experiment: Experiment) -> "Responder": ...

    def run(self, values: Array, *, count: int | None = None, trial: bool = False) -> Trace: ...

    def verified(self, values: Array, trace: Trace) -> tuple[Trace, float]: ...


@lru_cache(maxsize=64)
def has_corners(model: Model) -> bool:
    """Whether the cost has: at a switch, or where a fitted delay is a whole number of samples."""
    fitted = {unknown.symbol for unknown in model.unknowns}
    has_switches = bool(model.events) or any(equation.has(*PIECEWISE) for equation in model.equations)
    return has_switches or any(delay.length.free_symbols & fitted for delay in model.delays)


class Monitor:
    """Follows a fit: counts its work, says how it goes, and keeps the best point in case it is interrupted."""

    def __init__(self) -> None:
        self.evaluations = self.iterations = 0
        self.best: Point | None = None
        self.show: Callable[[str], None] | None = None
        self.stage = ""

    def begin(self, stage: str) -> None:
        self.stage = stage
        if self.show:
            self.show(stage)

    def see(self, point: "Point") -> None:
        self.iterations += 1
        self.keep(point)
        if self.show and self.best:
            self.show(f"{self.stage}: iteration {self.iterations}, best RMSE {self.best.rmse_in_words()}")

    def keep(self, point: "Point") -> None:
        # Costs under different weights cannot be compared; the later weights are the better.
        if self.stage and (not self.best or self.best.objective is not point.objective or point.cost < self.best.cost):
            self.best = point


class Objective:
    def __init__(
        self,
        model: Model,
        responders: Sequence[Responder],
        layout: Layout,
        weights: str,
        loss: str = "squares",
        error_filter: Filter | None = None,
    ) -> None:
        self.model, self.responders, self.layout, self.error_filter = model, responders, layout, error_filter
        self.experiments = [responder.experiment for responder in responders]
        self.measured = [np.isfinite(experiment.outputs) for experiment in self.experiments]
        self.counts = np.sum([mask.sum(axis=0) for mask in self.measured], axis=0)
        everything = np.concatenate([experiment.outputs for experiment in self.experiments])
        # The largest error is lowered from the optimum of the squares.
        self.weights_asked, self.is_minimax, loss = weights, loss == "max", "squares" if loss == "max" else loss
        self.constraints = Constraints(model, layout) if model.constraints else None
        self.weighting = Weighting.first(model.outputs, everything, weights, loss, bool(model.process_noise))
        self.modelled = self.weighting.groups == MODELLED
        self.is_likelihood = bool(self.modelled.any())
        self.is_prediction = self.is_likelihood and bool(model.process_noise)
        self.sensors = [it.sensor if self.is_likelihood else Sensor() for it in model.outputs]
        if loss != "squares" and any(sensor.is_limited for sensor in self.sensors):
            raise SymidError(f"{model.label}: a sensor with min, max or resolution needs the loss 'squares'")
        self.laplace = self.modelled & [it.distribution == "laplace" for it in model.outputs]
        if loss != "squares" and self.laplace.any():
            raise SymidError(f"{model.label}: Laplace noise takes the place of the loss '{loss}'")
        self.intervals = [
            likelihood.Intervals.of(it.outputs, self.sensors) for it in self.experiments if self.is_likelihood
        ]
        self.has_logarithms = bool(self.weighting.logarithmic.any())
        self.peaks = np.array([np.nanmax(np.abs(column), initial=0.0) for column in everything.T])
        # Readings that are all zero give no size at which a residual is only rounding.
        self.is_all_zero = not self.peaks.any()
        self.peaks += 1e-40 * self.is_all_zero
        self.targets = [
            np.where(mask, self._target(it), 0.0) for it, mask in zip(self.experiments, self.measured, strict=True)
        ]
        self.priors = [(i, it.prior) for i, it in enumerate(layout.parameters) if it.prior]
        if self.is_minimax and (self.priors or self.is_likelihood):
            raise SymidError(f"{model.label}: the loss 'max' goes with neither a prior nor a model of the noise")
        self.monitor = Monitor()
        # So many responders in a row are the segments of one record.
        self.segments = 1
        # Under process noise, one for each record, chosen when the model first runs.
        self.diffuse_starts: list[DiffuseStart | None] = []
        self.population: Population | None = None
        # If the tolerance was tightened to resolve the errors, what it had been.
        self.asked_precision = 0.0
        # Until there is a fit, the measurements stand in for the model, and those near zero are mostly noise.
        self._smallest = 0.05 * self.peaks
        self._set_weights([experiment.outputs for experiment in self.experiments], self._smallest)

    def _target(self, experiment: Experiment) -> Array:
        if self.has_logarithms and len(bad := np.argwhere((experiment.outputs <= 0) & self.weighting.logarithmic)):
            name = self.model.outputs[bad[0, 1]].name
            raise DataError(f"{experiment.data.place(bad[0, 0])}: '{name}' has log noise, so it must be above zero")
        return self.transformed(experiment.outputs)

    def transformed(self, outputs: Array) -> Array:
        if not self.has_logarithms:
            return outputs
        logarithmic = self.weighting.logarithmic
        return np.where(logarithmic, np.log(np.where(logarithmic, outputs, 1.0)), outputs)

    def _set_weights(self, levels: Sequence[Array], floors: Array) -> None:
        """Proportional noise follows `levels`, and is that of each output's floor wherever it is next to zero."""
        proportional = self.weighting.proportional
        self.weights = [mask / self.weighting.noise for mask in self.measured]
        if proportional.any():
            for weights, level in zip(self.weights, levels, strict=True):
                sizes = np.abs(level)
                sizes = np.where(sizes >= np.minimum(floors, self._smallest), sizes, floors)
                weights /= np.where(proportional, sizes + 1e-300, 1.0)
        # One weight for each output lets the Jacobian be used as it is, without a weighted copy.
        special = proportional.any() or self.has_logarithms or self.error_filter or self.is_likelihood
        self.is_plain = [not special and bool(mask.all()) for mask in self.measured]

    @property
    def work(self) -> float:
        return sum(responder.work for responder in self.responders)

    @property
    def precision(self) -> float:
        """The relative error of the simulated outputs."""
        return max(1e-14 if responder.is_exact else responder.tolerance for responder in self.responders)

    @property
    def may_pool_starts(self) -> bool:
        """Whether parameters are fitted to so many records that their starts may be taken for a `Population`."""
        is_free = (self.layout.lower < self.layout.upper) & ~self.layout.of_record
        return sum(map(bool, self.diffuse_starts)) >= FEWEST_RECORDS and bool(is_free.any())

    @property
    def depends_on_noise(self) -> bool:
        if self.may_pool_starts:
            return True
        return (not self.weighting.is_uniform and not self.modelled.all()) or bool(
            self.priors and self.weighting.groups[0] >= 0
        )

    @property
    def has_corners(self) -> bool:
        return has_corners(self.model) or self.has_laplace

    @property
    def has_laplace(self) -> bool:
        return bool(self.laplace.any()) or any(it.distribution == "laplace" for _, it in self.priors)

    def evaluate(self, x: Array, share: float = 1.0, trial: bool = True) -> "Point | None":
        """The residuals over the first `share` of each record, or None where the model fails or is ruled out."""
        if self.constraints and self.constraints.broken(x):
            return None
        self.monitor.evaluations += 1

        def run(k: int) -> Trace:
            rows = len(self.experiments[k])
            count = None if share >= 1 else min(max(int(share * rows), 3), rows)
            return self.responders[k].run(x[self.layout.columns[k]], count=count, trial=trial)

        traces = list(takewhile(lambda it: it.ok, self.map(run, range(len(self.responders)))))
        if len(traces) < len(self.responders):
            return None
        if self.is_prediction and not self.diffuse_starts:
            self.diffuse_starts = diffuse_starts(self, x)
            if not self.diffuse_starts:
                return None
        point = Point(self, x, traces)
        return point if point.cost < 1e250 else None

    def map(self, work: Callable[..., Any], items: Iterable[Any]) -> Iterable[Any]:
        """Over the records: those of a study on all cores, and others one by one as they are asked for."""
        return on_all_cores(work, items) if self.model.conditions and len(self.responders) > 1 else map(work, items)

    def problem(self, share: float = 1.0) -> Problem["Point"]:
        freedom = share * self.counts.sum() + len(self.priors) - len(self.layout)
        noise = float(np.sum(self.counts * (self._floor(self.precision) / self.weighting.noise) ** 2))
        closeness = 1e-5 if self.precision < 1e-13 else 1e-3
        layout = self.layout
        problem: Problem[Point] = Problem(
            lambda x: self.evaluate(x, share), layout.lower, layout.upper, freedom, noise, closeness, self.has_corners
        )
        may_creep = self.precision >= 1e-13 or bool(self.model.networks) or self.is_prediction
        problem = replace(problem, stops_creeping=may_creep)
        if self.is_prediction and self.model.record_parameters and self.weighting.loss == "squares":
            problem = replace(problem, restore=partial(with_best_starts, self, share))
        problem = replace(problem, restore=self.constraints.restored) if self.constraints else problem
        return replace(problem, watch=self.monitor.see) if share >= 1 else problem

    def _floor(self, precision: float) -> Array:
        return precision * np.where(self.weighting.logarithmic | self.weighting.proportional, 1.0, self.peaks)

    def _floors(self, levels: Sequence[Array]) -> Array:
        """No sensor is exact at zero. So rows where the model is next to zero get the noise that they show."""
        floors = NEXT_TO_ZERO * self.peaks
        simulated, measured = np.concatenate(levels), np.concatenate([it.outputs for it in self.experiments])
        for o in np.flatnonzero(self.weighting.proportional):
            level, error = (it[np.isfinite(measured[:, o]), o] for it in (simulated, simulated - measured))
            low = np.abs(level) < floors[o]
            if low.any() and not low.all() and (share := root_mean_square(error[~low] / level[~low])) > 0:
                floors[o] = max(floors[o], root_mean_square(error[low]) / share)
        return floors

    def reweighted(self, point: "Point", held: int = 0) -> "Point":
        """The same point under the noise levels that its residuals show. `held` unknowns were not fitted."""
        renewed = copy.copy(self)
        levels = [trace.outputs for trace in point.traces]
        renewed._smallest = floors = NEXT_TO_ZERO * self.peaks
        if self.weighting.proportional.any():
            floors = self._floors(levels)
            renewed._set_weights(levels, floors)
            point = Point(renewed, point.x, point.traces)
        # Weighting an exactly matched output without limit would leave the others no say.
        floor = (
            self._floor(1e-40 if self.weighting.is_uniform and not self.priors else max(self.precision, 1e-9)) + 1e-300
        )
        leverages = point.leverages() * (1 - held / max(len(point.x), 1))
        weighting = self.weighting.renewed(point.residuals_by_output(), leverages, floor)
        result = copy.copy(renewed)
        result.weighting = weighting
        if self.may_pool_starts:
            result.population = Population.at(point)
        result._set_weights(levels, floors)
        moved = Point(result, point.x, point.traces)
        if weighting.is_uniform and not self.priors and not self.may_pool_starts:
            moved.triangle = point.triangle.times(self.weighting.noise[0] / weighting.noise[0])
        return moved
