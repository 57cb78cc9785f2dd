"""The process of each structure whose simulation is closest to a step test, with error bars."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from symid.analysis.spread import Part, Spread
from symid.arrays import Array
from symid.blackbox.regression import solve, span
from symid.blackbox.step.bump import Bump, drift
from symid.blackbox.step.process import CRITICAL, DELAY, GAIN, LAG, SHAPE, ZERO, Process
from symid.estimation.optimiser import Residuals, minimise
from symid.estimation.problem import Problem
from symid.results.estimates import AT_BOUND, UNDETERMINED, Estimate

_LEAST_SHAPE, _MOST_SHAPE = 1e-4, 1e4
_STARTS = 3
# In a record with more rows, one sample more or less of delay makes no difference.
_LONG = 5000
# Iterations from each start before the best is picked, by the number of parameters.
_SCOUTING = {3: 3, 4: 12, 5: 20}


@dataclass(frozen=True)
class ProcessStructure:
    """`free` are positions in `Process.x`; `shapes` are tried as starts, within `shape_range`."""

    free: tuple[int, ...]
    shape_range: tuple[float, float] = (0.0, 0.0)
    shapes: tuple[float, ...] = (0.0,)
    integrates: bool = False


STRUCTURES = {
    "first-order": ProcessStructure((GAIN, LAG, DELAY)),
    "second-order": ProcessStructure((GAIN, LAG, SHAPE, DELAY), (_LEAST_SHAPE, CRITICAL), (0.15,)),
    "underdamped": ProcessStructure((GAIN, LAG, SHAPE, DELAY), (CRITICAL, _MOST_SHAPE), (0.6, 4.0, 40.0)),
    "with-zero": ProcessStructure((GAIN, LAG, SHAPE, ZERO, DELAY), (_LEAST_SHAPE, _MOST_SHAPE), (0.15, 2.0)),
    "integrating": ProcessStructure((GAIN, LAG, DELAY), integrates=True),
}


@dataclass(frozen=True)
class Refined:
    process: Process
    sse: float
    converged: bool


def refine(bump: Bump, structure: ProcessStructure, seeds: Iterable[Process], iterations: int) -> Refined | None:
    """Descend from the best of the other methods' models and of a grid."""
    coarse, (lower, upper) = bump.coarse, bounds_of(bump, structure)
    given = [_fitted_into(seed, structure, lower, upper) for seed in seeds if not structure.integrates]
    starts = [*sorted(given, key=coarse.sse)[: len(structure.free) - 2], *_grid(coarse, structure)]
    best = _best(_descend(coarse, structure, start, _SCOUTING[len(structure.free)]) for start in starts)
    if best is not None and len(bump.t) > _LONG:
        best = _descend(coarse, structure, best.process, iterations)
    if best is None or (best := _descend(bump, structure, best.process, iterations)) is None:
        return None
    # The error has a corner wherever the delay passes a sample, and often a minimum between each two.
    for _ in range(10 if len(bump.t) <= _LONG else 0):
        process = best.process
        shifts = (-bump.interval, -bump.interval / 2, bump.interval / 2, bump.interval)
        moved = [
            replace(process, delay=process.delay + by, lag=max(process.lag - by, process.lag / 2)) for by in shifts
        ]
        nearby = _best(_descend(bump, structure, start, 2) for start in moved if start.delay >= 0)
        if nearby is None or nearby.sse >= best.sse * (1 - 1e-3 / len(bump.t)) - _rounding(bump):
            break
        best = _descend(bump, structure, nearby.process, iterations) or nearby
    return best


def spread_of(bump: Bump, structure: ProcessStructure, process: Process) -> Spread:
    """Over all measured rows. It includes the error of the baseline, which shifts every sample alike."""
    early, rows = bump.before, bump.drive.response(process.step_response)
    rows = np.pad(rows, ((0, 0), (len(early[0]), 0)))
    part = Part(bump.measured_rows, rows[0], np.append(early[1], bump.y) - rows[0])
    jacobian = rows[1:][_free(structure, process)].T
    if bump.slope is None:
        return Spread([part._replace(resting=bump.resting_samples)], jacobian, unfitted=len(early[0]))
    return Spread([part], np.column_stack([jacobian, np.ones(len(jacobian)), np.append(early[0], bump.t)]))


def _free(structure: ProcessStructure, process: Process) -> list[int]:
    return [it for it in structure.free if it != SHAPE or process.shape >= 1.01 * _LEAST_SHAPE]


def estimates(bump: Bump, structure: ProcessStructure, process: Process, spread: Spread) -> dict[str, Estimate]:
    free, (lower, upper), line = _free(structure, process), bounds_of(bump, structure), 2 * (bump.slope is not None)
    at_bound = (process.x <= lower * (1 + 1e-6 * np.sign(lower))) | (process.x >= upper * (1 - 1e-6))
    at_bound[DELAY] |= process.delay < 1e-6 * bump.interval
    found = {}
    for name, (value, gradient) in process.parameters().items():
        held = (at_bound & (gradient != 0)).any() and not (name == "tau1" and SHAPE not in free)
        found[name] = (
            Estimate(value, status=AT_BOUND) if held else spread.estimate(value, np.pad(gradient[free], (0, line)))
        )
    if process.lag >= upper[LAG] * (1 - 1e-6):
        found["K"] = Estimate(process.gain, status=UNDETERMINED)
    if bump.slope is not None:
        found["drift"] = spread.estimate(bump.slope, np.eye(len(free) + line)[-1])
    return found


def without_drift(bump: Bump, structure: ProcessStructure) -> Bump:
    """The record less the sloping baseline that fits it best together with a process."""
    slopes = [0.0]
    for t, y in (bump.before, (bump.t[-len(bump.t) // 3 :], bump.y[-len(bump.t) // 3 :])):
        slopes += [drift(t, y, 0.0)[0] / np.ptp(t)] if len(t) > 2 and np.ptp(t) else []
    found = []
    for start in (bump.drifting(0.0, slope) for slope in slopes):
        if refined := refine(start, structure, [], 30):
            found.append(_with_line(start, structure, refined.process))
    return min(found, key=lambda it: it[0])[1] if found else bump.drifting(0.0, 0.0)


def _with_line(bump: Bump, structure: ProcessStructure, start: Process) -> tuple[float, Bump]:
    """The line enters linearly, so it is projected out of the errors and of their Jacobian."""
    t, y = (np.append(early, late) for early, late in zip(bump.before, (bump.t, bump.y), strict=True))
    line = np.column_stack([np.ones(len(t)), t])
    basis = span(line)

    def errors_of(process: Process) -> Array:
        rows = np.pad(bump.drive.response(process.step_response), ((0, 0), (len(t) - len(bump.t), 0)))
        rows[0] -= y
        return rows

    def projected(process: Process) -> Array:
        return np.asarray((rows := errors_of(process)) - rows @ basis @ basis.T)

    best = _descend(bump, structure, start, 200, projected)
    return (best.sse, bump.drifting(*solve(line, -errors_of(best.process)[0]))) if best else (np.inf, bump)


def _best(found: Iterable[Refined | None]) -> Refined | None:
    return min(filter(None, found), key=lambda it: it.sse, default=None)


def _rounding(bump: Bump) -> float:
    return 1e-22 * float(bump.y @ bump.y)


def bounds_of(bump: Bump, structure: ProcessStructure) -> tuple[Array, Array]:
    least, most = structure.shape_range
    zero = np.inf if ZERO in structure.free else 0.0
    lower = np.array([-np.inf, 1e-3 * bump.interval, least, -zero, 0.0])
    return lower, np.array([np.inf, 1e3 * bump.span, most, zero, bump.span])


def _fitted_into(seed: Process, structure: ProcessStructure, lower: Array, upper: Array) -> Process:
    if not seed.shape and SHAPE in structure.free:
        # A second lag takes over some of the delay.
        second = float(np.clip(seed.delay / 2, 0.02 * seed.lag, 0.5 * seed.lag))
        lag = seed.lag + second
        seed = replace(seed, lag=lag, shape=seed.lag * second / lag**2, delay=seed.delay - second)
    return seed.at(np.clip(seed.x, lower, upper))


def _grid(bump: Bump, structure: ProcessStructure) -> list[Process]:
    """The best points of a grid, each with another delay. The gain and the zero follow by linear regression."""
    delays = bump.span * np.append(0.0, np.geomspace(0.004, 0.8, 11))
    times = np.geomspace(
        max(bump.interval / 2, 1e-3 * bump.span), 2 * bump.span, 10 if len(structure.shapes) < 3 else 24
    )
    columns = [0, 1 + ZERO] if ZERO in structure.free else [0]
    errors, found = np.full(len(delays), np.inf), {}
    for time, shape in product(times, structure.shapes):
        # An oscillation is placed by its period, and anything else by its lag.
        unit = Process(1.0, time / max(shape, 1.0) ** 0.5, shape, integrates=structure.integrates)

        def shifted(since: Array, unit: Process = unit) -> Array:
            return unit.step_response(np.add.outer(-delays, since))[columns].reshape(-1, *since.shape)

        responses = bump.drive.response(shifted).reshape(len(columns), len(delays), -1).transpose(1, 0, 2)
        projected = responses @ bump.y
        weights = (np.linalg.pinv(responses @ responses.transpose(0, 2, 1)) @ projected[..., None])[..., 0]
        left = -np.sum(weights * projected, axis=1)
        for index in np.flatnonzero((left < errors) & (weights[:, 0] != 0)):
            gain, zero = weights[index, 0], weights[index, 1:].sum() / weights[index, 0]
            errors[index], found[index] = left[index], replace(unit, gain=gain, zero=zero, delay=delays[index])
    return [found[index] for index in np.argsort(errors)[:_STARTS] if index in found]


def _descend(
    bump: Bump,
    structure: ProcessStructure,
    start: Process,
    iterations: int,
    errors_of: Callable[[Process], Array] | None = None,
) -> Refined | None:
    """`errors_of` gives other errors than the simulation's, and then their derivatives."""
    free, (lower, upper) = list(structure.free), bounds_of(bump, structure)
    first = np.clip(start.x, lower, upper)

    def process_at(values: Array) -> Process:
        x = first.copy()
        x[free] = values
        return start.at(x)

    def evaluate(values: Array) -> Residuals | None:
        rows = errors_of(process_at(values)) if errors_of else bump.drive.response(process_at(values).step_response)
        errors = rows[0] if errors_of else rows[0] - bump.y
        return Residuals(values, float(errors @ errors), errors, rows[1:][free].T) if np.isfinite(rows).all() else None

    if (point := evaluate(first[free])) is None:
        return None
    # On a corner the slope never vanishes, and the default closeness would be chased for nothing.
    freedom, closeness = len(bump.t) - len(free), 1e-3 if len(bump.t) < 200 else 3e-2
    problem: Problem[Any] = Problem(
        evaluate, lower[free], upper[free], freedom, _rounding(bump), closeness, has_corners=True
    )
    descent = minimise(problem, point, most_iterations=iterations)
    return Refined(process_at(descent.point.x), descent.point.cost, descent.stop.converged)
