"""Many descents or simulations of one objective side by side: for a search, a profile and the bootstrap."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import jax
import numpy as np

from symid.arrays import Array
from symid.batches import workers
from symid.compiler.integrators.march import Status
from symid.compiler.records import knowns_of
from symid.compiler.runner import Runner, Trace
from symid.compiler.runtime.devices import default_device
from symid.compiler.runtime.programs import remembered
from symid.data.experiment import Experiment
from symid.estimation.objective import Objective
from symid.estimation.point import Point
from symid.estimation.traced.batch import LONGEST_RECORD, Task, fit_all
from symid.estimation.traced.descent import Solver
from symid.estimation.traced.report import Report
from symid.estimation.traced.scheme import Scheme, obstacle

# What compiling a batch's program takes, in the rough seconds that `Objective.work` counts.
COMPILING = 5.0
_CHUNK = 64
_MOST_ITERATIONS = 100


@dataclass(frozen=True, eq=False)
class Descents:
    scheme: Scheme
    objective: Objective
    runner: Runner
    on: Any

    @classmethod
    def of(cls, objective: Objective, work: float, holds_noise: bool = True) -> "Descents | None":
        """None if the objective is not of a kind that they take, or if `work` is done sooner without them."""
        runner, *others = objective.responders
        if (
            others
            or not isinstance(runner, Runner)
            or objective.error_filter
            or len(runner.experiment) > LONGEST_RECORD
        ):
            return None
        if work < COMPILING or obstacle(objective.model, objective.weights_asked, objective.weighting.loss):
            return None
        model = objective.model._plain(runner.experiment.condition)
        settings = (objective.weights_asked, runner.tolerance, _MOST_ITERATIONS, holds_noise)
        return cls(Scheme(model, runner.recipe(), *settings), objective, runner, default_device())

    @property
    def device(self) -> str:
        return str(self.on.platform)

    def task(self, start: Array, held: Array | bool = False, experiment: Experiment | None = None) -> Task:
        """`held` unknowns stay at the start. An `experiment` has other readings at the same times and inputs."""
        runner, layout = self.runner, self.objective.layout
        knowns = runner.knowns if experiment is None else knowns_of(runner.model, experiment)
        case = self.scheme.case(knowns, runner.record, (experiment or runner.experiment).outputs, np)
        case = case._replace(lower=np.where(held, start, layout.lower), upper=np.where(held, start, layout.upper))
        noise = self.objective.weighting.noise if self.scheme.holds_noise else case.noise
        return Task(start, case._replace(noise=noise), runner.controls(effort=1))

    def run(self, chunk: list[Task]) -> list[Report]:
        return fit_all(self.scheme, chunk, [self.on], _CHUNK, shares_record=True)

    def all(self, tasks: Iterable[Task]) -> Iterator[tuple[Task, Report]]:
        """On all cores, and in order."""
        waiting = iter(tasks)
        chunks = ((it, it) for it in iter(lambda: list(islice(waiting, _CHUNK)), []))
        for chunk, reports in workers.results(self, chunks):
            yield from zip(chunk, reports, strict=True)


def points_at(objective: Objective, population: Array) -> Iterator[Point | None]:
    """The objective at each row, without derivatives where that is faster."""
    runners = [it for it in objective.responders if isinstance(it, Runner) and len(it.experiment) <= LONGEST_RECORD]
    if len(runners) < len(objective.responders):
        yield from map(objective.evaluate, population)
        return
    for first in range(0, len(population), _CHUNK):
        members = population[first : first + _CHUNK]
        outputs = [
            _simulated(it, members[:, columns]) for it, columns in zip(runners, objective.layout.columns, strict=True)
        ]
        for x, *own in zip(members, *outputs, strict=True):
            point = Point(objective, x, [Trace(it, np.zeros((*it.shape, 0)), Status(), True) for it in own])
            yield (
                point
                if point.cost < 1e250 and not (objective.constraints and objective.constraints.broken(x))
                else None
            )


def _simulated(runner: Runner, members: Array) -> Array:
    """NaN for a member that fails."""
    scheme = Scheme(runner.model, runner.recipe(), "none", runner.tolerance, 0)
    case = scheme.case(runner.knowns, runner.record, runner.experiment.outputs, np)
    filled = np.pad(members, ((0, _CHUNK - len(members)), (0, 0)), "edge")
    arguments = (np.arange(_CHUNK) < len(members), filled, case, runner.controls(effort=1))

    def build() -> Any:
        return jax.vmap(Solver(scheme, default_device().platform == "cpu").simulated, (0, 0, None, None))

    key = ("population", runner.model.structure, scheme.recipe, len(runner.record.elapsed))
    return np.asarray(remembered(key, build, arguments)(*arguments))[: len(members), : len(runner.experiment)]
