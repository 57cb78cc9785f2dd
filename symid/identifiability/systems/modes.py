"""Which combinations of branches a piecewise expression can take, found by sampling and bisection."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import reduce
from typing import Any

import numpy as np
import sympy as sp

from symid.identifiability.systems.tape import parts_of, symbols_of
from symid.identifiability.systems.work import Undecided, Work
from symid.spec.language.functions import Lookup, Where
from symid.spec.parts import TIME, Parameter

# The branch of each choice: 0 or 1 for a `Where`, and the number of the segment for a table.
Mode = tuple[int, ...]

_MOST_MODES = 12
# Each of all the modes is written out, which takes milliseconds.
_MOST_OF_ALL_MODES = 1000
# The search for all modes ends after so many rounds without a new one, of so many lines for each that is known.
_QUIET_ROUNDS, _LINES_PER_MODE = 2, 12
_BISECTIONS = 36
_NUMPY_NAMES = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2", "asinh": "arcsinh"}


class Reach(Enum):
    """Which combinations of branches a test is shown."""

    SOME = auto()
    ALL = auto()
    # Also those that cannot occur, and everything between them.
    MIXED = auto()


@dataclass(frozen=True)
class Modes:
    """`chosen` takes every branch that matters. `borders` has neighbouring modes across each `Where`."""

    choices: tuple[sp.Expr, ...]
    chosen: tuple[Mode, ...]
    are_all: bool
    # The choices of which some branch was never taken.
    partial: tuple[sp.Expr, ...]
    borders: Mapping[sp.Expr, list[tuple[Mode, Mode]]]

    def smooth(self, expressions: Sequence[sp.Expr], mode: Mode) -> list[sp.Expr]:
        """The expressions as they are in one mode."""
        branch = dict(zip(self.choices, mode, strict=True))
        done: dict[sp.Expr, sp.Expr] = {}

        def visit(part: sp.Expr) -> sp.Expr:
            if part not in done:
                if isinstance(part, Where):
                    done[part] = visit(part.args[2 - branch[part]])
                elif isinstance(part, Lookup):
                    done[part] = segment(part, branch[part])
                else:
                    arguments = tuple(map(visit, part.args))
                    done[part] = part if arguments == part.args else part.func(*arguments)
            return done[part]

        def segment(table: Lookup, i: int) -> sp.Expr:
            if i in (0, len(table.knots)):
                return visit(table.values[max(i - 1, 0)])
            (left, right), (low, high) = table.knots[i - 1 : i + 1], map(visit, table.values[i - 1 : i + 1])
            return low + (high - low) * (visit(table.args[0]) - left) / (right - left)

        return [visit(expression) for expression in expressions]


def find_modes(
    expressions: Sequence[sp.Expr],
    unknowns: Sequence[Parameter],
    positive: Collection[sp.Symbol],
    work: Work,
    reach: Reach = Reach.SOME,
) -> Modes:
    """The modes at one value of the unknowns: their guesses, or else values that leave most modes possible."""
    choices = tuple(part for part in parts_of(expressions) if isinstance(part, Where | Lookup))
    used = symbols_of(choice.args[0] for choice in choices)
    fitted = [unknown for unknown in unknowns if unknown.symbol in used]
    rng = np.random.default_rng(0)
    searches = []
    for attempt in range(1 if all(unknown.guess for unknown in fitted) else 10):
        point = {u.symbol: _value(u, rng, attempt > 5 and u.symbol not in positive) for u in fitted}
        searches.append(_Search(choices, point, rng, work))
    best = max(searches, key=lambda search: len(search.counts))
    if not best.counts:
        raise Undecided("the conditions of its branches have no real value")
    if reach is Reach.ALL:
        best.exhaust()
    found = [mode for mode, _ in best.counts.most_common()]
    chosen = tuple(found) if reach is Reach.ALL else _covering(choices, found)
    partial = tuple(
        choice
        for choice, taken in zip(choices, zip(*best.counts, strict=True), strict=True)
        if len(set(taken)) < (len(choice.knots) + 1 if isinstance(choice, Lookup) else 2)
    )
    return Modes(choices, chosen, len(chosen) == len(best.counts), partial, best.borders)


def _value(unknown: Parameter, rng: np.random.Generator, any_sign: bool) -> float:
    if unknown.guess:
        return unknown.guess * rng.uniform(0.999, 1.001)
    if math.isfinite(unknown.max - unknown.min):
        return rng.uniform(unknown.min, unknown.max)
    negative = unknown.max <= 0 or (any_sign and unknown.min < 0 and rng.random() < 0.5)
    return (-1 if negative else 1) * 10 ** rng.uniform(-1, 1)


def _covering(choices: Sequence[sp.Expr], modes: list[Mode]) -> tuple[Mode, ...]:
    """All modes if they are few. Otherwise each branch at least once, but only a few of a table's known segments."""
    # A long table shows its shape in a few segments; what its fitted entries are shows only next to them.
    wanted = set()
    for k, choice in enumerate(choices):
        taken = list(dict.fromkeys(mode[k] for mode in modes))
        if isinstance(choice, Lookup):
            ends = {i: choice.values[max(i - 1, 0) : i + 1] for i in taken}
            slopes = {ends[i][-1] - ends[i][0]: i for i in taken}
            taken = [*taken[:3], *list(slopes.values())[:5], *(i for i in taken if symbols_of(ends[i]))]
        wanted |= {(k, branch) for branch in taken}
    chosen: list[Mode] = []
    for mode in modes:
        if not chosen or wanted & set(enumerate(mode)):
            chosen.append(mode)
            wanted -= set(enumerate(mode))
    return tuple(dict.fromkeys([*chosen, *modes]))[: max(len(chosen), _MOST_MODES)]


class _Search:
    """Random points, then bisection between them, which finds regions far too narrow to hit by chance."""

    def __init__(
        self, choices: Sequence[sp.Expr], point: Mapping[sp.Symbol, float], rng: np.random.Generator, work: Work
    ) -> None:
        self.choices, self.point, self.rng, self.work = choices, point, rng, work
        self.parts = list(parts_of(choice.args[0] for choice in choices))
        self.free = [part for part in self.parts if part.is_Symbol and part not in point]
        self.knots = {choice: np.array(choice.knots, float) for choice in choices if isinstance(choice, Lookup)}
        self.lines = count = 200 + 40 * len(choices) + 16 * sum(map(len, self.knots.values()))
        self._pay(count)
        ends = self._anywhere(2, count)
        # Ordinary positive values come first and are many, so that the commonest mode is the usual one.
        ends[0, : count // 3] = 10 ** rng.uniform(-1.5, 1, (count // 3, len(self.free)))
        self.counts = Counter(tuple(row) for row in self.branches(ends[0, : count // 3]).tolist() if min(row) >= 0)
        self.borders: dict[sp.Expr, list[tuple[Mode, Mode]]] = {}
        # A point in each mode.
        self.places: dict[Mode, np.ndarray] = {}
        self._bisect(*ends)

    def exhaust(self) -> None:
        """Search on from the modes that are known, mostly along one variable at a time, until no new one turns up."""
        rng, quiet = self.rng, 0
        while quiet < _QUIET_ROUNDS and self.free:
            if (known := len(self.places)) > _MOST_OF_ALL_MODES:
                raise Undecided("its branches have too many combinations")
            self._pay(count := self.lines + _LINES_PER_MODE * known)
            low, other = np.array(list(self.places.values()))[rng.integers(known, size=(2, count))]
            other = np.where(rng.random((count, 1)) < 0.5, other, self._anywhere(count))
            moves = np.arange(len(self.free)) == rng.integers(len(self.free), size=(count, 1))
            self._bisect(low, np.where(moves | (rng.random((count, 1)) < 0.25), other, low))
            quiet = quiet + 1 if len(self.places) == known else 0

    def _pay(self, lines: int) -> None:
        size = len(self.parts) + len(self.choices)
        self.work.spend(_BISECTIONS * size * (2 + lines / 100) + lines * len(self.choices))

    def _anywhere(self, *shape: int) -> np.ndarray:
        shape = (*shape, len(self.free))
        points = 10 ** self.rng.uniform(-4, 7, shape) * self.rng.choice([-1, 1], shape)
        return np.where([it == TIME for it in self.free], abs(points), points)

    def _bisect(self, low: np.ndarray, high: np.ndarray) -> None:
        """Note the modes at the ends of each line, and on both sides of one border that it crosses."""
        rng, ends, rows = self.rng, (low, high), np.arange(len(low))
        first, last = self.branches(low), self.branches(high)
        target = np.argmax((first != last) * rng.random(first.shape), axis=1)
        a, b = first[rows, target], last[rows, target]
        level = np.minimum(a, b) + np.floor(rng.random(len(rows)) * abs(a - b)) + 0.5
        for _ in range(_BISECTIONS):
            middle = np.sinh((np.arcsinh(low * 1e4) + np.arcsinh(high * 1e4)) / 2) / 1e4
            same = ((self.branches(middle)[rows, target] > level) == (a > level))[:, None]
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        points = np.concatenate([*ends, low, high])
        modes = [tuple(row) for row in self.branches(points).tolist()]
        for mode, point in zip(modes, points, strict=True):
            if min(mode) >= 0:
                self.counts.setdefault(mode, 0)
                self.places.setdefault(mode, point)
        sides = modes[2 * len(rows) : 3 * len(rows)], modes[3 * len(rows) :]
        for k, one, other in dict.fromkeys(zip(target.tolist(), *sides, strict=True)):
            if one[k] != other[k] and min(*one, *other) >= 0:
                self.borders.setdefault(self.choices[k], []).append((one, other))

    def branches(self, points: np.ndarray) -> np.ndarray:
        """The branch of each choice at each point; negative where a condition has no real value."""
        values: dict[sp.Expr, Any] = {**self.point, **dict(zip(self.free, points.T, strict=True))}
        with np.errstate(all="ignore"):
            for part in self.parts:
                if part not in values:
                    values[part] = self._evaluate(part, [values[argument] for argument in part.args])
        columns = []
        for choice in self.choices:
            x = np.broadcast_to(values[choice.args[0]], len(points))
            branch = np.searchsorted(self.knots[choice], x) if choice in self.knots else x > 0
            columns.append(np.where(np.isnan(x), -1, branch))
        return np.stack(columns, axis=1)

    def _evaluate(self, part: sp.Expr, arguments: list[Any]) -> Any:
        if not arguments:
            return np.float64(part) if part.is_real else np.nan
        if isinstance(part, Where):
            return np.where(arguments[0] > 0, arguments[1], arguments[2])
        if isinstance(part, Lookup):
            return np.interp(arguments[0], self.knots[part], arguments[1 + len(part.knots) :])
        if part.is_Add or part.is_Mul or part.is_Pow:
            return reduce(np.add if part.is_Add else np.multiply if part.is_Mul else np.power, arguments)
        if isinstance(part, sp.cot):
            return 1 / np.tan(arguments[0])
        return getattr(np, _NUMPY_NAMES.get(part.func.__name__, part.func.__name__))(*arguments)
