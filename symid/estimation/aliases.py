"""Of the values that are alike at the samples, those that the user means; and starts at the data's own frequencies.

A frequency is meant to lie below the Nyquist frequency, unless its guess lies above. A phase is meant to lie near its
guess. The equations only suggest where such values are: whether they fit as well is found by fitting them.
"""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np

from symid.arrays import Array
from symid.estimation.objective import Objective
from symid.estimation.optimiser import Descent, minimise
from symid.estimation.oscillations import Oscillation, Phase, oscillations_of, phases_of, strongest_frequencies
from symid.estimation.point import Point
from symid.estimation.problem import Problem

# In variances. Rounded sample times make aliases differ a little, and the best of many gains this much by chance.
_ALIKE = 9.0
# From the right frequency, a descent is short.
_ITERATIONS = 30
# Each peak of each output costs a descent.
_PEAKS, _MOST_OUTPUTS = 2, 3


class Aliases:
    """`start` holds the guesses, apart from the unknowns that are `blind`."""

    def __init__(self, objective: Objective, problem: Problem[Point], start: Array, blind: Array) -> None:
        self.objective, self.problem, self.start, self.blind = objective, problem, start, blind
        self.oscillations, self.phases = oscillations_of(objective), phases_of(objective)
        self.sines = [it for it in self.oscillations if it.is_sine]

    def meant(self, descent: Descent[Point]) -> Descent[Point]:
        """Return the optimum that is meant, among those that fit as well as this one."""
        for oscillation in self.oscillations:
            x, own = descent.point.x, oscillation.frequencies(descent.point.x)
            has_turned = oscillation.is_sine and (x * self.start < 0)[oscillation.columns].any()
            if has_turned or not np.allclose(self._wanted(oscillation, own), own, equal_nan=True):
                descent = self._as_good(descent, self._tuned(oscillation, x, own), oscillation.columns) or descent
        for one, other in combinations(self.sines, 2):
            descent = self._in_order(one, other, descent) or descent
        for phase in self.phases:
            descent = self._with_nearest(phase, descent)
        return descent

    def slower(self, descent: Descent[Point]) -> Array | None:
        """Return values below the Nyquist frequency that fit as well, if these are above it."""
        x, problem = descent.point.x, self.problem
        for it in self.oscillations:
            if ((own := it.frequencies(x)) > it.nyquist).any():
                slow = it.tuned(x, it.aliases(own), problem.lower, problem.upper)
                if (found := self._as_good(descent, slow, it.columns)) and self.is_faster(x, found.point.x):
                    return found.point.x
        return None

    def is_faster(self, x: Array, than: Array) -> bool:
        """Return whether `x` has a frequency above the Nyquist frequency where `than` has none."""
        return any(it.frequencies(x).max() > it.nyquist >= it.frequencies(than).max() for it in self.oscillations)

    def at_a_peak(self, sine: Oscillation, best: Point | None, x: Array) -> Array | None:
        """Return the best start with a sine at a peak of the data, or from `x` at a peak of `best`'s residuals."""
        k = max(sine.axes, key=lambda it: len(sine.axes[it]))
        signals = [(it, self.start) for it in self.objective.experiments[k].outputs.T[:_MOST_OUTPUTS]]
        if best is not None:
            residuals = np.where(self.objective.measured[k], best.residuals[k], np.nan)
            signals += [(it, x) for it in residuals.T[:_MOST_OUTPUTS]]
        found = []
        for signal, centre in signals:
            for frequency in strongest_frequencies(sine.axes[k], signal, sine.step, _PEAKS):
                tuned = self._tuned(sine, centre, np.array([frequency]))
                if tuned is not None and (point := self._rest_fitted(tuned, sine.columns)):
                    found.append(point)
        return min(found, key=lambda it: it.cost).x if found else None

    def _wanted(self, oscillation: Oscillation, frequencies: Array) -> Array:
        guessed = np.nan_to_num(oscillation.frequencies(self.start)) * (not self.blind[oscillation.columns].any())
        return oscillation.aliases(frequencies, np.where(guessed > oscillation.nyquist, guessed, 0.0))

    def _tuned(self, oscillation: Oscillation, x: Array, frequencies: Array) -> Array | None:
        """Return `x` at the aliases of these frequencies that are meant, or at others that the bounds allow."""
        x, bounds, columns = x.copy(), (self.problem.lower, self.problem.upper), oscillation.columns
        if oscillation.is_sine:
            x[columns] = np.where(self.start != 0, self.start, np.where(x != 0, x, 1.0))[columns]
        if (tuned := oscillation.tuned(x, self._wanted(oscillation, frequencies), *bounds)) is not None:
            return tuned
        return oscillation.tuned(x, oscillation.aliases(frequencies, oscillation.frequencies(self.start)), *bounds)

    def _in_order(self, one: Oscillation, other: Oscillation, descent: Descent[Point]) -> Descent[Point] | None:
        """Return the optimum with two sines exchanged, if their frequencies are not in the order of their guesses."""
        x, columns = descent.point.x, np.concatenate([one.columns, other.columns])
        (a, b), guessed = ((one.frequencies(it), other.frequencies(it)) for it in (x, self.start))
        if self.blind[columns].any() or not (a - b) * np.subtract(*guessed) < 0:
            return None
        half = self._tuned(one, x, b)
        return self._as_good(descent, half if half is None else self._tuned(other, half, a), columns)

    def _with_nearest(self, phase: Phase, descent: Descent[Point]) -> Descent[Point]:
        """Try whole and half turns of a phase, and its mirror image. Half a turn goes with another sign elsewhere."""
        column, x = phase.column, descent.point.x
        if not 0 < (slope := abs(phase.slope(x).item())) < math.inf:
            return descent
        half_turn, guess = math.pi / slope, 0.0 if self.blind[column] else self.start[column]

        def distance(values: Array) -> float:
            has_turned = (values * self.start < 0) & ~self.blind
            has_turned[[it.column for it in self.phases]] = False
            # A sign that the user did not expect counts for more than a phase that is a whole turn off.
            return float(3 * has_turned.sum() + abs(values[column] - guess) / half_turn)

        if distance(x) < 0.5:
            return descent
        values = [
            own + half_turn * (round((guess - own) / half_turn) + k)
            for own in (x[column], -x[column])
            for k in (0, 1, -1)
        ]
        for value in values:
            if self.problem.lower[column] <= value <= self.problem.upper[column]:
                other = self._as_good(descent, np.where(np.arange(len(x)) == column, value, x), np.array([column]))
                if other and distance(other.point.x) < distance(descent.point.x) - 0.01:
                    descent = other
        return descent

    def _rest_fitted(self, x: Array, held: Array) -> Point | None:
        problem = replace(self.problem.holding(np.isin(np.arange(len(x)), held), x), closeness=0.1)
        point = self.objective.evaluate(problem.feasible(x))
        return point and minimise(problem, point, most_iterations=_ITERATIONS).point

    def _as_good(self, descent: Descent[Point], x: Array | None, held: Array) -> Descent[Point] | None:
        """Return the optimum near `x`, if it fits about as well as the descent's. `held` move last."""
        problem = self.problem
        allowed = descent.point.cost + _ALIKE * problem.variance(descent.point) + problem.noise
        if x is None or (point := self._rest_fitted(x, held)) is None:
            return None
        found = minimise(problem, point, most_iterations=_ITERATIONS)
        if not found.stop.converged or found.point.cost > allowed:
            return None
        return replace(found, iterations=descent.iterations + found.iterations)
