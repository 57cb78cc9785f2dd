"""Many traced fits side by side, as one compiled program that the host calls."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from symid.arrays import Array
from symid.batches.workers import sharded
from symid.compiler.dynamics.lanes import CPU_LANES
from symid.compiler.runtime.programs import remembered
from symid.estimation.traced.descent import Solver
from symid.estimation.traced.report import Report, report
from symid.estimation.traced.scheme import Case, Scheme

# A longer record keeps a core busy by itself, and many of them would fill the memory.
LONGEST_RECORD = 50_000
# Members times rows, of one call.
_MOST_CELLS = {True: 2**20, False: 2**25}


class Task(NamedTuple):
    start: Array
    case: Case
    controls: Array


def portable(scheme: Scheme, is_cpu: bool, shares_record: bool) -> Callable[..., Report]:
    """From whether each member is wanted, the tasks stacked without their records, and the record or records."""
    solver = Solver(scheme, is_cpu)

    def one(wanted: Any, task: Task, record: Any) -> Report:
        case = task.case._replace(record=record)
        return report(scheme, case, solver.verified(task.start, case, task.controls, wanted), is_cpu)

    return jax.vmap(one, (0, 0, None if shares_record else 0))


def stacked(tasks: Sequence[Task], width: int, shares_record: bool) -> tuple[Any, ...]:
    """The arguments of `portable`, with the first task repeated to fill them."""
    filled = [*tasks, *[tasks[0]] * (width - len(tasks))]

    def together(parts: Sequence[Any]) -> Any:
        return jax.tree.map(lambda *each: np.stack(each), *parts)

    nothing: Any = None
    record = tasks[0].case.record if shares_record else together([it.case.record for it in filled])
    others = together([it._replace(case=it.case._replace(record=nothing)) for it in filled])
    return np.arange(width) < len(tasks), others, record


def fit_all(
    scheme: Scheme, tasks: Sequence[Task], devices: list[Any], most: int, shares_record: bool = False
) -> list[Report]:
    """Every task's record must be padded to the same size. A call takes up to `most` tasks."""
    if not tasks:
        return []
    is_cpu, grain = devices[0].platform == "cpu", CPU_LANES * len(devices)
    width = grain * max(min(math.ceil(most / grain), _MOST_CELLS[is_cpu] // (grain * len(tasks[0].case.measured))), 1)
    reports: list[Report] = []
    for first in range(0, len(tasks), width):
        arguments = stacked(own := tasks[first : first + width], width, shares_record)
        found = jax.tree.map(np.asarray, _program(scheme, devices, shares_record, arguments)(*arguments))
        reports += [Report(*(it[k] for it in found)) for k in range(len(own))]
    return reports


def _program(
    scheme: Scheme, devices: list[Any], shares_record: bool, arguments: tuple[Any, ...]
) -> Callable[..., Report]:
    is_cpu, is_alone = devices[0].platform == "cpu", len(devices) == 1

    def build() -> Callable[..., Report]:
        function = portable(scheme, is_cpu, shares_record)
        return function if is_alone else sharded(function, devices, (True, True, not shares_record))

    shapes = [leaf.shape for leaf in jax.tree.leaves(arguments)]
    key = repr(("fits", scheme.key, shares_record, shapes, len(devices)))
    with jax.default_device(devices[0]):
        return remembered(key, build, arguments, stored=is_cpu and is_alone)
