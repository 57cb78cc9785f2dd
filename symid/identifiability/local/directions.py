"""The local test: the directions in which the unknowns can move without changing any output."""

import math
import random
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import sympy as sp

from symid.identifiability.local.expansion import Expansion
from symid.identifiability.systems.arithmetic import Arithmetic, BadPoint, Balls, Modular
from symid.identifiability.systems.system import SmoothSystem, pruned
from symid.identifiability.systems.tape import symbols_of
from symid.identifiability.systems.work import Undecided, Work
from symid.spec.parts import TIME

_POINTS_TRIED = 6
_MOST_BITS = 20_000
_HARMLESS_SPREAD = 40


@dataclass(frozen=True)
class NullSpace:
    """At one point, a basis of the directions that leave the outputs as they are.

    Each direction is keyed by an unknown that it alone moves, so fixing the keys removes them all.
    """

    numbers: Arithmetic
    point: Mapping[sp.Symbol, Any]
    directions: Mapping[sp.Symbol, Mapping[sp.Symbol, Any]]

    @property
    def moving(self) -> set[sp.Symbol]:
        return {symbol for direction in self.directions.values() for symbol in direction}


@dataclass(frozen=True)
class LocalVerdicts:
    """An unknown in neither set is undecided, and `doubt` says why. `test` is there when none is."""

    identifiable: frozenset[sp.Symbol] = frozenset()
    unidentifiable: frozenset[sp.Symbol] = frozenset()
    doubt: str = ""
    test: "RankTest | None" = None


def local_verdicts(system: SmoothSystem, seed: int, work: Work, fix_first: Sequence[sp.Symbol] = ()) -> LocalVerdicts:
    """The verdicts of `system.unknowns`. Those in `fix_first` are preferred as keys of the null space, in order."""
    unknowns = frozenset(system.unknowns)
    unused = frozenset() if system.incomplete else unknowns.difference(symbols_of(system.expressions()))
    test = RankTest(pruned(replace(system, doubtful=())), fix_first, seed, work)
    try:
        test.run()
        free = test.spaces[0].moving
        if free and system.incomplete:
            return LocalVerdicts(unknowns - free, doubt=system.incomplete)
        if free and system.doubtful:
            generous = RankTest(replace(system, outputs=system.outputs + system.doubtful), fix_first, seed, work)
            generous.run()
            if len(generous.spaces[0].directions) != len(test.spaces[0].directions):
                doubt = "it depends on a singular start, a curved switching condition or a delay between samples"
                return LocalVerdicts(unknowns - free, frozenset(generous.spaces[0].moving), doubt)
    except Undecided as reason:
        # More coefficients could only have identified more.
        return LocalVerdicts(unknowns - test.spaces[0].moving if test.spaces else frozenset(), unused, str(reason))
    return LocalVerdicts(unknowns - free, frozenset(free), test=test)


class RankTest:
    def __init__(self, system: SmoothSystem, fix_first: Sequence[sp.Symbol], seed: int, work: Work) -> None:
        self.system, self.work, self.rng = system, work, random.Random(seed)
        used = set(symbols_of(system.expressions()))
        # Elimination takes its pivots from the left, and leaves the columns on the right free.
        self.ordered = list(dict.fromkeys([*fix_first, *system.unknowns]))[::-1]
        self.columns = [symbol for symbol in (*system.nuisances, *self.ordered) if symbol in used]
        self.spaces: list[NullSpace] = []
        # The number of coefficients taken, and the number past which they are expected to say nothing new.
        self.length = self.enough = 0
        self._rank = 0
        self._scales: dict[sp.Symbol, float] = {}
        self._spread = 0.0

    def run(self) -> None:
        """Take more and more coefficients, until the rank is full or cannot grow."""
        system, count = self.system, len(self.columns)
        self.expansion = Expansion(system, self.columns)
        if not set(self.columns) & set(system.unknowns):
            self.spaces = [self._null_space(Modular(), {}, {})]
            return
        if not self.expansion.is_rational:
            self._choose_scales()
        # From a start of no special kind, a rank that stalls once has stalled for good.
        starts = list(system.initial.values())
        generic = all(x in self.columns and x not in self.expansion.whole.symbols for x in starts)
        generic &= len(set(starts)) == len(starts) and TIME not in self.expansion.whole.symbols
        repeats = 1 if system.step is None or not system.switches else 3 * (1 + len(system.switches))
        self.length = math.ceil(count / len(system.outputs)) + 3
        while True:
            before = self._rank
            self.spaces = [self._at_new_point()]
            enough = self.enough = repeats * (count + len(starts) + 2 * self.expansion.latest_onset + 3)
            if not self.spaces[0].moving & set(self.columns) or self.length >= enough:
                return
            if generic and repeats == 1 and 0 < before == self._rank:
                return
            self.length = min(enough, self.length + 2 + self.length // (3 if generic else 1))

    def null_spaces(self, count: int, work: Work) -> list[NullSpace]:
        """The null space at several points, paid for by `work`."""
        self.work = work
        while len(self.spaces) < count:
            self.spaces.append(self._at_new_point())
        return self.spaces[:count]

    def _at_new_point(self) -> NullSpace:
        expansion, bits = self.expansion, 384 + 12 * self.length
        for attempt in range(_POINTS_TRIED):
            needed = min(bits + int(8 * self._spread), _MOST_BITS)
            numbers = Modular() if expansion.is_rational else Balls(needed)
            # Smaller values tame a recursion that explodes, and uneven ones may bring an equilibrium into being.
            scales = {
                x: self._scales.get(x, 1.0) * (10 ** self.rng.uniform(-attempt / 2, 0) if attempt else 1)
                for x in (*expansion.constants, *expansion.signals)
            }
            with numbers.active(), suppress(BadPoint):
                point = {symbol: numbers.draw(self.rng, scales[symbol]) for symbol in expansion.constants}
                signals = expansion.draw_signals(numbers, self.length, self.rng, scales)
                rows = expansion.sensitivities(numbers, point, signals, self.length, self.rng, self.work)
                if isinstance(numbers, Balls) and not numbers.spread < needed / 5:
                    self._spread = max(self._spread, numbers.spread if numbers.spread < _MOST_BITS / 8 else 0)
                    continue
                self.work.spend(numbers.cost * len(rows) * len(self.columns) * (0.3 + len(self.columns) / 200))
                pivots = numbers.echelon(rows)
                self._rank = len(pivots)
                return self._null_space(numbers, point, pivots)
            bits += bits // 2
        if self.system.steady:
            raise Undecided("no isolated steady state was found at which the equations are smooth")
        raise Undecided("the equations are singular or overflow at every point tried")

    def _null_space(
        self, numbers: Arithmetic, point: Mapping[sp.Symbol, Any], pivots: Mapping[int, list[Any]]
    ) -> NullSpace:
        asked = set(self.ordered)
        rows = {self.columns[j]: row for j, row in pivots.items() if self.columns[j] in asked}
        place = {symbol: j for j, symbol in enumerate(self.columns)}
        directions = {key: {key: 1} for key in reversed(self.ordered) if key not in rows}
        for key in directions.keys() & place.keys():
            directions[key] |= {x: -row[place[key]] for x, row in rows.items() if not numbers.is_zero(row[place[key]])}
        return NullSpace(numbers, point, directions)

    def _choose_scales(self) -> None:
        """Sizes for the random values at which nothing is astronomical, as exp(-9000/T) is at T = 1."""
        expansion = self.expansion
        symbols = [*expansion.constants, *expansion.signals, *self.system.steady]

        def spread(scales: Mapping[sp.Symbol, float]) -> float:
            numbers = Balls(64)
            self.work.spend(numbers.cost * len(expansion.whole.steps))
            with numbers.active(), suppress(BadPoint):
                rng = random.Random(0)
                given = {x: numbers.series([numbers.draw(rng, scales.get(x, 1.0))]) for x in (TIME, *symbols)}
                starts = expansion.start.run(numbers, given)
                given |= {x: starts[i] for x, i in zip(expansion.states, expansion.start.results, strict=True)}
                values = expansion.whole.run(numbers, given)
                exponential = numbers.spread
                for value in values:
                    numbers.watch(value[0])
                return max(exponential, numbers.spread / 4)
            return math.inf

        best = spread(self._scales)
        for _ in range(min(20 * len(symbols), 200)):
            if best < _HARMLESS_SPREAD:
                break
            symbol = self.rng.choice(symbols)
            trial = self._scales | {symbol: self._scales.get(symbol, 1.0) * 10 ** self.rng.uniform(-3, 3)}
            if (found := spread(trial)) < best:
                best, self._scales = found, trial
        self._spread = best if best < _MOST_BITS else 0.0
