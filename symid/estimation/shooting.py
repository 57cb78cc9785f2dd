"""Multiple shooting during a search: as a source of starts, and as the fit itself if the plant amplifies errors.

In an unstable or chaotic plant, an error of the initial state grows until no free simulation follows the record, even
with the right parameters. Short segments also fit a wrong model better, so that growth must be shown too.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from symid.arrays import Array
from symid.compiler.runner import Runner
from symid.compiler.studies.runner import AnyRunner
from symid.estimation.misfit import has_pattern
from symid.estimation.objective import Objective
from symid.estimation.optimiser import minimise
from symid.estimation.point import Point
from symid.estimation.quality import is_poor, unexplained
from symid.estimation.segments import most_segments
from symid.estimation.starts import first_start

_FIRST_COUNT = 40
# Segments that leave a pattern and more than this share unexplained are fitted again, over ever longer horizons.
_GOOD, _LONGER = 0.15, 2.5
_ITERATIONS = 20
# An error that grows this much within a segment leaves local minima there.
_TOO_LONG = 30.0
# Growth over the whole record that explains why a free simulation fails. More is asked if the segments leave a pattern.
_GROWTH, _GROWTH_DESPITE_A_PATTERN = 1e2, 1e4
# From this growth on, the integration's own error shows in a free simulation.
_HOPELESS = 1e5
# The share of a whole fit's errors that segments must get below, with only noise left and with a pattern.
_BETTER, _FAR_BETTER = 0.7, 0.2
# In the rough seconds that `Objective.work` counts. A search that is still poor after so long is interrupted
# to try segments, unless the model has so many states that those would take longer still.
_PATIENCE, _FEW_STATES = 1.0, 10
# A segment whose squares are so many times the median's has its states in a wrong minimum.
_ASTRAY = 5.0
_ROUNDS, _LENDERS = 6, 4


class Hopeless(Exception):
    """No fit of the whole records can succeed, and one in segments has."""


class Shooting:
    """`cut` gives the objective with so many segments to a record, and its guesses."""

    def __init__(self, objective: Objective, guesses: Array, cut: Callable[[int], tuple[Objective, Array]]) -> None:
        model = objective.model
        self.objective, self._guesses, self._cut = objective, guesses, cut
        is_whole = objective.segments == 1 and isinstance(objective.responders[0], AnyRunner)
        is_possible = is_whole and not (model.conditions or objective.is_prediction)
        self._most = most_segments(model, objective.experiments) if is_possible else 1
        self.point: Point | None = None
        self._escapes = False

    @cached_property
    def start(self) -> Array | None:
        """The estimates of a fit in segments, as a start for the whole records."""
        if self._most < 2:
            return None
        given = dict(zip(self.objective.layout.names, self._guesses, strict=True))
        if (point := self._fitted(min(self._most, _FIRST_COUNT), given)) is None:
            return None
        self.point, cut, x = point, point.objective, self._guesses.copy()
        names = [it.name for it in cut.model.unknowns]
        places = [names.index(it.name) for it in self.objective.model.unknowns]
        x[self.objective.layout.columns] = point.x[cut.layout.columns[:: cut.segments, places]]
        self._escapes = (whole := self.objective.evaluate(x)) is None or unexplained(whole) > 1
        return x

    def watch(self, point: Point) -> None:
        """Follow a descent on the whole records, and raise `Hopeless` once segments show that it leads nowhere."""
        is_slow = self.objective.work > _PATIENCE and len(self.objective.model.states) <= _FEW_STATES
        if is_slow and self._most > 1 and self.point is None and is_poor(point, 0.3):
            self.start  # noqa: B018  (fits the segments)
        if self.is_needed(point) and self.growth > _HOPELESS:
            raise Hopeless

    def is_needed(self, whole: Point | None) -> bool:
        """Return whether the segments should take the place of this fit of the whole records."""
        if self.point is None or self.objective.error_filter or is_poor(self.point, 0.3):
            return False
        is_white = self.point.is_exact or not any(map(has_pattern, self.point.residuals_by_output()))
        if whole is None or unexplained(self.point) < (_BETTER if is_white else _FAR_BETTER) * unexplained(whole):
            return self.growth > (_GROWTH if is_white else _GROWTH_DESPITE_A_PATTERN)
        return is_white and self.growth > _HOPELESS

    def hints_at_instability(self, whole: Point) -> bool:
        """Return whether short stretches fit far better, with values that no free simulation can follow."""
        if self.point is None or not self._escapes:
            return False
        return unexplained(self.point) < _FAR_BETTER * unexplained(whole) and is_poor(whole, 0.3)

    @cached_property
    def growth(self) -> float:
        """By how much the effect of the initial state grows after the first segment, in a free simulation."""
        assert self.point is not None
        cut, found = self.point.objective, []
        for k, record in zip(range(0, len(cut.responders), cut.segments), self.objective.experiments, strict=True):
            first = cut.responders[k]
            assert isinstance(first, AnyRunner)
            runner = Runner(cut.model, record, tolerance=first.tolerance, knowns=first.knowns)
            trace = runner.run(self.point.x[cut.layout.columns[k]], trial=True)
            found.append(_growth(cut, trace.jacobian, len(first.experiment)) if trace.ok else math.inf)
        return max(found)

    def _fitted(self, count: int, given: dict[str, float]) -> Point | None:
        """Return the fit of so many segments, or of more if errors grow too much within these."""
        cut, shown = self._cut(count)
        layout = cut.layout
        x = np.array([given.get(name, np.nan) for name in layout.names])
        x = np.where(np.isnan(x) | (layout.of_record & ~np.isnan(shown)), shown, x)
        x = cut.problem().feasible(first_start(cut.model, layout, x))
        direct = _descended(cut, cut.evaluate(x), 1.0)
        if direct is not None and not is_poor(direct, _GOOD) and _growth_within(direct) < _TOO_LONG:
            return direct
        # Over a few rows, a wrong value is still near.
        rows, horizon, first = min(map(len, cut.experiments)), len(cut.model.states) + 2, x
        for share in [*(it / rows for it in horizon * _LONGER ** np.arange(20.0) if it < 0.7 * rows), 1.0]:
            begins = filter(None, (cut.evaluate(it, share) for it in (x, first)))
            if (point := _descended(cut, min(begins, key=_cost, default=None), share)) is None:
                break
            x, growth = point.x, _growth_within(point)
            if growth > _TOO_LONG and count < self._most:
                shared = {name: it for name, it, own in zip(layout.names, x, layout.of_record, strict=True) if not own}
                more = count / share * max(math.log(growth) / math.log(_TOO_LONG), 2)
                return self._fitted(math.ceil(min(more, self._most)), given | shared)
        return min(filter(None, (direct, point)), key=_cost, default=None)


def _cost(point: Point) -> float:
    return point.cost


def _growth_within(point: Point) -> float:
    """Return the growth within a typical segment."""
    early = max(len(point.residuals[0]) // 8, len(point.objective.model.states))
    return float(np.median([_growth(point.objective, it.jacobian, early) for it in point.traces]))


def _starts(cut: Objective) -> Array:
    """Return which of a segment's unknowns are its initial states."""
    return np.array([it.name.endswith("(0)") for it in cut.model.unknowns], bool)


def _growth(cut: Objective, jacobian: Array, early: int) -> float:
    """Return the factor by which the effect of every initial state on the outputs grows after the `early` rows."""
    effects = np.abs(jacobian[..., _starts(cut)] / np.where(cut.peaks > 0, cut.peaks, np.inf)[:, None])
    first, largest = effects[:early].max(axis=(0, 1)), effects.max(axis=(0, 1))
    return float(np.min(largest[first > 0] / first[first > 0])) if (first > 0).any() else 1.0


def _descended(cut: Objective, point: Point | None, share: float) -> Point | None:
    """Return a rough optimum over this share of each segment."""
    problem = replace(cut.problem(share), closeness=0.3)
    if point is None:
        return None
    descent = minimise(problem, point, most_iterations=_ITERATIONS)
    for _ in range(_ROUNDS):
        other = _reseeded(descent.point, share)
        # A descent that has come near the data is worth finishing.
        if other is None and (descent.stop.converged or share < 1 or is_poor(descent.point, _GOOD)):
            break
        descent = minimise(problem, other or descent.point, most_iterations=_ITERATIONS)
    return descent.point


def _squares(point: Point) -> Array:
    """Return the mean square of each segment's residuals."""
    each = zip(point.residuals, point.objective.measured, strict=True)
    return np.array([np.sum(it**2) / max(measured[: len(it)].sum(), 1) for it, measured in each])


def astray_segments(point: Point, factor: float = _ASTRAY) -> Array:
    """Return the segments that fit far worse than most. Only nonlinear dynamics have wrong minima for their states."""
    if point.objective.responders[0].integrator == "exact" or point.cost <= point.objective.problem().noise:
        return np.zeros(0, int)
    squares = _squares(point)
    return np.flatnonzero(squares > factor * np.median(squares[squares > 0]))


def _reseeded(point: Point, share: float) -> Point | None:
    """Return a better point, if segments that are astray gain from the states of others that begin alike."""
    cut, x, squares = point.objective, point.x.copy(), _squares(point)
    astray, own = astray_segments(point), cut.layout.columns[:, _starts(cut)]
    rows = min(2 * own.shape[1], *map(len, point.residuals))
    beginnings = np.nan_to_num([it.outputs[:rows] / (cut.peaks + 1e-300) for it in cut.experiments])
    distances = np.sum((beginnings[astray, None] - beginnings) ** 2, axis=(2, 3))
    distances[:, astray] = np.inf
    # With all else held, each segment's states are a problem of their own.
    problem = replace(cut.problem(share).holding(~np.isin(np.arange(len(x)), own[astray]), x), closeness=1.0)
    for lenders in np.argsort(distances).T[: _LENDERS if len(astray) else 0]:
        trial = point.x.copy()
        trial[own[astray]] = point.x[own[lenders]]
        if (found := cut.evaluate(trial, share)) is None:
            continue
        found = minimise(problem, found, most_iterations=_ITERATIONS // 2).point
        better = astray[_squares(found)[astray] < squares[astray] / 2]
        x[own[better]], squares[better] = found.x[own[better]], _squares(found)[better]
    return cut.evaluate(x, share) if (x != point.x).any() else None
