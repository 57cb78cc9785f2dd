"""The process of each structure whose simulation is closest to a step test, with error bars."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from symid.arrays import Array
from symid.blackbox.regression import Spread
from symid.blackbox.step.bump import Bump
from symid.blackbox.step.process import CRITICAL, DELAY, GAIN, LAG, SHAPE, ZERO, Process
from symid.estimation.optimiser import Problem, Residuals, minimise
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
    coarse, (lower, upper) = bump.coarse, _bounds(bump, structure)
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


def estimates(bump: Bump, structure: ProcessStructure, process: Process) -> dict[str, Estimate]:
    """The error bars include that of the baseline, which shifts every sample alike."""
    free, (lower, upper) = list(structure.free), _bounds(bump, structure)
    rows = bump.drive.response(process.step_response)
    at_bound = (process.x <= lower * (1 + 1e-6 * np.sign(lower))) | (process.x >= upper * (1 - 1e-6))
    at_bound[DELAY] |= process.delay < 1e-6 * bump.interval
    if process.shape < 1.01 * _LEAST_SHAPE and SHAPE in free:
        free.remove(SHAPE)
    spread = Spread([bump.y - rows[0]], rows[1:][free].T, resting=bump.resting_samples)
    found = {}
    for name, (value, gradient) in process.parameters().items():
        held = (at_bound & (gradient != 0)).any() and not (name == "tau1" and SHAPE not in free)
        found[name] = Estimate(value, status=AT_BOUND) if held else spread.estimate(value, gradient[free])
    if process.lag >= upper[LAG] * (1 - 1e-6):
        found["K"] = Estimate(process.gain, status=UNDETERMINED)
    return found


def _best(found: Iterable[Refined | None]) -> Refined | None:
    return min(filter(None, found), key=lambda it: it.sse, default=None)


def _rounding(bump: Bump) -> float:
    return 1e-22 * float(bump.y @ bump.y)


def _bounds(bump: Bump, structure: ProcessStructure) -> tuple[Array, Array]:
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


def _descend(bump: Bump, structure: ProcessStructure, start: Process, iterations: int) -> Refined | None:
    free, (lower, upper) = list(structure.free), _bounds(bump, structure)
    first = np.clip(start.x, lower, upper)

    def process_at(values: Array) -> Process:
        x = first.copy()
        x[free] = values
        return start.at(x)

    def evaluate(values: Array) -> Residuals | None:
        rows = bump.drive.response(process_at(values).step_response)
        errors = rows[0] - bump.y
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
