"""Looking for a better optimum than the one nearest the guess.

Each start is followed down roughly, and to the end if it comes within four variances of the best cost. Two optima tie
when their costs differ by under 1 % of the residuals' variance; of those, the one with the least
`sum of log(x / guess)^2` is taken.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from symid.arrays import Array
from symid.estimation.aliases import Aliases
from symid.estimation.batched import Descents
from symid.estimation.objective import Objective
from symid.estimation.optimiser import Descent, minimise
from symid.estimation.point import Point
from symid.estimation.problem import Stop
from symid.estimation.quality import is_convincing, is_poor
from symid.estimation.shooting import Shooting
from symid.estimation.starts import RandomStarts, has_a_range

# In the rough seconds that `Objective.work` counts.
_BUDGET = 8.0
_QUICK_BUDGET = 0.5
_ENOUGH_AGREE = 4
_MOST_STARTS = 100
_SCOUTING_ITERATIONS = 80
_DECADES = 15
# A random start is the cheapest of so many, since one run costs little beside a descent.
_DRAWS = 4
# The first starts learn from those before them.
_ONE_BY_ONE = 12
# So many of the rivals nearest the guesses are refitted, to see whether they are more than aliases.
_RIVALS_TRIED = 4


@dataclass(frozen=True)
class Starts:
    """`rival` is a different point that fits as well as the best one, if the search met one.

    `faster` and `slower` fit as well too, on the other side of the Nyquist frequency.
    """

    tried: int = 1
    agreed: int = 1
    rival: Array | None = None
    # How far each start that could be simulated ended above the best, in variances and in order.
    rises: tuple[float, ...] = (0.0,)
    faster: Array | None = None
    slower: Array | None = None
    # Whether the periodogram led to the best one, and only noise is left. Random starts seldom find such an optimum.
    is_at_a_peak: bool = False


class Search:
    def __init__(self, objective: Objective, guesses: Array, start: Array, seed: int, draws_all: bool = False) -> None:
        """With `draws_all`, each start is drawn afresh from the priors and bounds of what has no guess."""
        self.objective, self.start, self._draws_all = objective, start, draws_all
        self.problem = objective.problem()
        self.random = RandomStarts(objective.layout, guesses, seed)
        # Only the best descent keeps its simulation; of the others, the end and the cost.
        self.best: Descent[Point] | None = None
        self.ends: list[tuple[Array, float]] = []
        self.tried = 0
        self._has_peak = False
        self._free = objective.layout.lower < objective.layout.upper
        self._states = self._free & np.array([it.name.endswith("(0)") for it in objective.layout.parameters], bool)

    @cached_property
    def _aliases(self) -> Aliases:
        return Aliases(self.objective, self.problem, self.start, self.random.blind)

    def consider(self, descent: Descent[Point] | None) -> None:
        self.tried += 1
        if descent is None:
            return
        point = descent.point
        self.ends.append((point.x, point.cost))
        if self.best is None:
            self.best = descent
        elif self._ties(point.cost):
            # Of equal optima, such as those with two terms exchanged, the user means the one like the guess.
            closer = self._distance(point.x) < self._distance(self.best.point.x) - 0.05
            if descent.stop.converged and (closer or not self.best.stop.converged):
                self.best = descent
        elif point.cost < self.best.point.cost:
            self.best = descent

    def _ties(self, cost: float) -> bool:
        assert self.best is not None
        return abs(cost - self.best.point.cost) <= 0.01 * self.problem.variance(self.best.point) + self.problem.noise

    def _distance(self, x: Array) -> float:
        known = (self.start != 0) & ~self.random.blind
        ratios = x[known] / self.start[known]
        return float(np.sum(np.log(np.abs(ratios) + 1e-12) ** 2 + 25 * (ratios < 0)))

    def descend(self, x: Array, horizon: bool = False) -> None:
        self.objective.monitor.begin(f"Searching for a better optimum, start {self.tried + 1}")
        x = self.problem.feasible(x)
        point = self.objective.evaluate(self._grown(x) if horizon else x)
        if point is None:
            self.consider(None)
            return
        descent = minimise(replace(self.problem, closeness=1e-2), point, most_iterations=_SCOUTING_ITERATIONS)
        if self.best is None or descent.point.cost < self.best.point.cost + 4 * self.problem.variance(self.best.point):
            finish = minimise(self.problem, descent.point, most_iterations=300)
            descent = replace(finish, iterations=descent.iterations + finish.iterations)
        self.consider(descent)

    def _grown(self, x: Array) -> Array:
        """Fit the beginning of the records first: over a short time, a wrong frequency or growth rate is still near."""
        objective = self.objective
        longest = max(len(experiment) for experiment in objective.experiments)
        share = max((len(x) + 4) / objective.counts.sum(), 6 / longest, 1 / 256)
        while share < 0.75:
            if (point := objective.evaluate(x, share)) is not None:
                # Unknowns that the beginning hardly shows would be sent anywhere by its noise.
                weak = (np.abs(x) * point.triangle.norms < 0.1 * np.sqrt(point.squares)) & (x != 0) & ~self._states
                problem = replace(objective.problem(share).holding(weak, x), closeness=1.0)
                x = minimise(problem, point, most_iterations=8).point.x
            share *= 1.6
        return x

    def run(self, starts: int | None, shooting: Shooting | None = None) -> None:
        """Go on from the descents considered so far: up to `starts` in all, or by default until the best is
        credible.
        """
        if starts != 1:
            self._search(starts, shooting)
        if self.best is not None and self.best.stop.converged:
            self.best = self._aliases.meant(self.best)

    def _search(self, starts: int | None, shooting: Shooting | None) -> None:
        self._search_frequencies()
        if self.best is not None:
            self._search_delays()
            if starts is None and is_convincing(self.best):
                return
        began = self.objective.work
        for x, horizon in self._candidates(shooting):
            spent = self.objective.work - began
            if self.tried >= starts if starts else self._is_settled(spent):
                break
            if starts and self.tried >= _ONE_BY_ONE and self._side_by_side(starts - self.tried, spent / self.tried):
                break
            before = self.best
            self.descend(x, horizon)
            if self.best is not None and (
                before is None or before.point.cost - self.best.point.cost > 0.01 * before.point.squares
            ):
                self._search_delays()

    def _side_by_side(self, count: int, work_of_each: float) -> bool:
        """Follow so many random starts at once, if that is possible and pays. Only a new best is followed again."""
        if (descents := Descents.of(self.objective, count * work_of_each)) is None:
            return False
        random = self.random

        def start(number: int) -> Array:
            if self._draws_all:
                return random.drawn(self.start, random.blind)
            if self.best is None:
                return self._far_off()
            return (
                random.spread()
                if random.has_ranges
                else random.around(self.start, 1.0 + number % 3 * 0.75, 0.1, anywhere=True)
            )

        starts = map(start, range(count))
        for _, report in descents.all(map(descents.task, starts)):
            x, best = report.values[: len(self.start)], self.best
            if (
                np.isfinite(report.cost)
                and (best is None or report.cost < best.point.cost or self._ties(report.cost))
                and not self._is_known(x)
            ):
                self.descend(x)
            else:
                self.tried += 1
                self.ends += [(x, float(report.cost))] * bool(np.isfinite(report.cost))
                self.objective.monitor.begin(f"Searching for a better optimum, start {self.tried}")
        if self.best is not None:
            self._search_delays()
        return True

    def _is_known(self, x: Array) -> bool:
        """Whether `x` is within a tenth of a standard error of the best."""
        if (best := self.best) is None:
            return False
        apart = np.sum((best.point.triangle.factor @ (x - best.point.x)) ** 2)
        return bool(apart < 0.01 * self.problem.variance(best.point) + self.problem.noise)

    def _is_settled(self, spent: float) -> bool:
        blind = self.random.blind.any()
        if spent > _BUDGET or self.tried >= _MOST_STARTS * (3 if blind else 1):
            return True
        if self.best is None:
            return False
        if is_convincing(self.best) and self.tried > 1 and spent > _QUICK_BUDGET / 4:
            return True
        enough = _ENOUGH_AGREE * (3 if blind or is_poor(self.best.point, 0.3) else 1)
        agreed = self.outcome().agreed
        return agreed >= enough and (spent > _QUICK_BUDGET or agreed >= 3 * enough)

    def drawn(self) -> Array:
        """Return the best of a few starts from the priors and bounds of the unknowns that have no guess."""
        return self._cheapest([self.random.drawn(self.start, self.random.blind) for _ in range(_DRAWS)])

    def _far_off(self) -> Array:
        """Return a start that owes little to the guesses, for when nothing near them can be simulated."""
        random = self.random
        near = random.around(self.start, 3.0, 0.25, anywhere=True)
        return random.drawn(near, has_a_range(self.objective.layout))

    def _is_poor(self) -> bool:
        return self.best is None or is_poor(self.best.point, 0.3)

    def _candidates(self, shooting: Shooting | None) -> Iterator[tuple[Array, bool]]:
        dynamic, blind = self.objective.model.needs_time, self.random.blind.any()
        if dynamic and not blind:
            yield self.start, True
        has_converged = self.best is not None and self.best.stop.converged
        if shooting and (self._is_poor() or not has_converged) and (x := shooting.start) is not None:
            yield x, True
        for number in count():
            if number == 0 and not blind and self._is_poor():
                yield from ((x, False) for x in self._other_decades())
            if self._draws_all:
                yield self.drawn(), False
                continue
            if self.best is None and number % 2:
                yield self._cheapest([self._far_off() for _ in range(_DRAWS)]), dynamic and number % 4 == 3
                continue
            if self.best is not None and self._states.any() and (number % 3 == 1 or self._states[self._free].all()):
                yield self._other_states(self.best.point), dynamic and number % 4 != 2
                if self._states[self._free].all():
                    continue
            if self.random.has_ranges and number % 4 != 3:
                yield self._cheapest([self.random.spread() for _ in range(_DRAWS)]), False
            elif self.best is not None and self.best.stop is Stop.CORNER and number % 2:
                # Corners come in clusters.
                yield self.random.around(self.best.point.x, 0.01), False
            elif self.best is not None and number % 4 == 3:
                yield self.random.around(self._revived(self.best.point), 0.5, flips=0.1), False
            else:
                decades = 0.5 if number < 2 else 1.0 if number < 10 else 1.0 + number % 3 * 0.75
                yield self._likeliest(decades, 0.1 * (number >= 6), 16 if blind else 3), dynamic and number % 4 == 2

    def _other_decades(self) -> list[Array]:
        """The best dips met when each guess in turn is moved by decades. A wrong unit is off by that much."""
        layout, found = self.objective.layout, []
        began = self.objective.work
        for index in np.flatnonzero(self._free & ~layout.of_record & ~layout.delays & (self.start != 0)):
            costs = {0.0: np.inf if (point := self.objective.evaluate(self.start)) is None else point.cost}
            points = {}
            for direction in (-0.5, 0.5):
                for decades in direction * np.arange(1, 2 * _DECADES + 1):
                    x = self.start * np.where(np.arange(len(layout)) == index, 10**decades, 1.0)
                    within = layout.lower[index] <= x[index] <= layout.upper[index]
                    if not within or self.objective.work - began > _BUDGET / 2:
                        break
                    # Where the model cannot be simulated, it seldom can further on; and failing is slow.
                    if (point := self.objective.evaluate(x)) is None and np.isfinite(costs[decades - direction]):
                        break
                    costs[decades], points[decades] = np.inf if point is None else point.cost, x
            for decades, x in points.items():
                around = [costs.get(decades + step, np.inf) for step in (-0.5, 0.5)]
                if abs(decades) > 1 and costs[decades] < (1 - 1e-6) * min(around):
                    found.append((costs[decades], x))
        return [x for _, x in sorted(found, key=lambda it: it[0])[:3]]

    def _other_states(self, point: Point) -> Array:
        """Other initial states. They may have any sign, and a guess of zero says nothing of their size."""
        objective, layout, random = self.objective, self.objective.layout, self.random.random
        sizes = np.zeros(len(layout))
        for columns, trace in zip(layout.columns, point.traces, strict=True):
            # What would move an output by its own size, early on, before the effect has grown or died away.
            early = np.abs(trace.jacobian[: max(len(trace.jacobian) // 20, 3)]).max(axis=0)
            sizes[columns] = np.max(early / (objective.peaks[:, None] + 1e-300), axis=0)
        sizes = np.where(sizes > 0, 1 / np.where(sizes > 0, sizes, 1.0), np.abs(self.start) + 1)

        def drawn() -> Array:
            spread = np.maximum(sizes, np.abs(self.start)) * 10 ** random.uniform(-1, 0.7, len(layout))
            centre = point.x if random.random() < 0.5 else self.start
            x = np.where(self._states, centre + spread * random.normal(size=len(layout)), point.x)
            # Mirrored at a bound, since a state that starts on one often stays there.
            x = np.where(x < layout.lower, 2 * layout.lower - x, np.where(x > layout.upper, 2 * layout.upper - x, x))
            return np.clip(x, layout.lower, layout.upper)

        # Over a whole record, a state that does nothing beats any that is slightly wrong.
        return self._cheapest([drawn() for _ in range(4)], share=0.02)

    def _cheapest(self, candidates: list[Array], share: float = 1.0) -> Array:
        return min(
            candidates,
            key=lambda x: point.cost if (point := self.objective.evaluate(self.problem.feasible(x), share)) else np.inf,
        )

    def _revived(self, point: Point) -> Array:
        """The point, with the guess back in place of each unknown that has lost its effect."""
        lost = np.abs(point.x) * point.triangle.norms < 0.01 * np.sqrt(point.squares)
        return np.where(lost, self.start, point.x)

    def _likeliest(self, decades: float, flips: float, tries: int) -> Array:
        return self._cheapest([self.random.around(self.start, decades, flips, anywhere=True) for _ in range(tries)])

    def _search_frequencies(self) -> None:
        """Try each sine at the peaks of the periodogram. The cost has a minimum for each cycle that a sine is off."""
        began = self.objective.work
        for sine in self._aliases.sines:
            if (self.best and is_convincing(self.best)) or self.objective.work - began > _BUDGET:
                return
            best = self.best.point if self.best else None
            if (x := self._aliases.at_a_peak(sine, best, self._revived(best) if best else self.start)) is not None:
                self.descend(x)
                self._has_peak = bool(self.best and is_convincing(self.best))

    def _search_delays(self) -> None:
        """The cost has a corner wherever a delay is a whole number of samples, and often minima far apart."""
        layout, experiment = self.objective.layout, self.objective.experiments[0]
        span = float(experiment.elapsed[-1])
        if not (layout.delays.any() and experiment.has_time and span > 0):
            return
        interval = float(np.median(np.diff(experiment.elapsed))) or span / len(experiment)
        for index in np.flatnonzero(layout.delays & (layout.lower < layout.upper)):
            assert self.best is not None
            if not is_convincing(self.best):
                for x in self._promising_delays(int(index), span, interval):
                    self.descend(x)
            point = self.best.point
            # Across a corner lies a rival only if the delay is uncertain on the scale of a sample.
            if np.sqrt(self.problem.variance(point)) > 0.003 * interval * point.triangle.norms[index]:
                for shift in (-0.6 * interval, 0.6 * interval):
                    self.descend(
                        np.clip(point.x + shift * (np.arange(len(layout)) == index), layout.lower, layout.upper)
                    )

    def _promising_delays(self, index: int, span: float, interval: float) -> list[Array]:
        """The best few of a grid, each judged by the cost after one linear step in the other unknowns."""
        assert self.best is not None
        layout, held = self.objective.layout, np.arange(len(self.start)) == index
        low = max(layout.lower[index], 0.0)
        high = min(layout.upper[index], low + 0.6 * span)
        each = self.objective.work / self.objective.monitor.evaluations
        size = int(np.clip(min((high - low) / interval, 0.1 * _BUDGET / each), 8, 200))
        grid = low + (high - low) * ((np.arange(size) + 0.5) / size) ** 1.5
        found = []
        for centre in (self.start, self._revived(self.best.point)):
            costs = np.full(size + 2, np.inf)
            for k, delay in enumerate(grid, start=1):
                if point := self.objective.evaluate(np.where(held, delay, centre)):
                    costs[k] = point.cost - point.triangle.gain(self.problem.holding(held, point.x).full_step(point))
            dips = np.flatnonzero((costs[1:-1] <= costs[:-2]) & (costs[1:-1] < costs[2:]))
            found += [np.where(held, grid[k], centre) for k in sorted(dips, key=lambda k: costs[k + 1])[:2]]
        return found

    def outcome(self) -> Starts:
        assert self.best is not None
        best, variance = self.best.point, self.problem.variance(self.best.point)
        near = max(variance, 1e-3 * best.squares) if self.best.stop is Stop.CORNER else 0.1 * variance
        agreeing = [(x, cost) for x, cost in self.ends if cost <= best.cost + near + self.problem.noise]
        rivals = [
            x
            for x, cost in agreeing
            if self._ties(cost)
            and np.sum((best.triangle.factor @ (x - best.x)) ** 2) > 100 * variance + 1e4 * self.problem.noise
            if np.any(np.abs(x - best.x) > 0.02 * np.abs(best.x))
        ]
        rises = tuple(sorted(max(cost - best.cost, 0.0) / max(variance, 1e-300) for _, cost in self.ends))
        meant = map(self._meant, sorted(rivals, key=self._distance)[:_RIVALS_TRIED])
        rival = next((x for x in meant if not self._is_known(x)), None)
        fast = sorted((x for x, _ in agreeing if self._aliases.is_faster(x, best.x)), key=self._distance)
        faster = next((x for x in fast[:1] if self._is_known(self._meant(x))), None)
        slower = self._aliases.slower(self.best) if self.best.stop.converged else None
        return Starts(self.tried, max(len(agreeing), 1), rival, rises, faster, slower, self._has_peak)

    def _meant(self, x: Array) -> Array:
        """Return the values that the optimum `x` is an alias of, which may be itself."""
        assert self.best is not None
        if not (self._aliases.oscillations or self._aliases.phases) or (point := self.objective.evaluate(x)) is None:
            return x
        return self._aliases.meant(replace(self.best, point=point)).point.x
