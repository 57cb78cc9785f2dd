"""A steady start to full precision, and how it moves with the unknowns."""

import random
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import flint
import sympy as sp

from symid.identifiability.systems.arithmetic import BadPoint, Balls
from symid.identifiability.systems.system import SmoothSystem
from symid.identifiability.systems.tape import Tape
from symid.identifiability.systems.work import Work

_STARTS = 5
_ITERATIONS = 50
_GUARD_BITS = 64


def equilibrium(
    system: SmoothSystem,
    numbers: Balls,
    point: Mapping[sp.Symbol, Any],
    columns: Sequence[sp.Symbol],
    rng: random.Random,
    work: Work,
) -> tuple[list[Any], Any]:
    """An isolated equilibrium and its Jacobian. Unless the guesses ask for zeros, it has as few as can be found."""
    guesses = list(system.steady.values())
    for rest in system.rests:
        solver = _Newton(Tape(rest.values()), list(rest), numbers, point, columns, work)
        found = []
        for attempt in range(_STARTS):
            start = [
                flint.acb(1 if guess is None else guess)
                if attempt == 0
                else flint.acb(10 ** rng.uniform(-1.5, 1.5), rng.random() * (attempt > 2))
                for guess in guesses
            ]
            with suppress(BadPoint, ZeroDivisionError):
                values, slopes = solver.solve(start)
                zeros = sum(x.contains(0) and guess != 0 for x, guess in zip(values, guesses, strict=True))
                found.append((zeros, values, slopes))
                if not zeros:
                    break
        if found:
            return min(found, key=lambda solution: solution[0])[1:]
    raise BadPoint


class _Newton:
    def __init__(
        self,
        tape: Tape,
        levels: list[sp.Symbol],
        numbers: Balls,
        point: Mapping[sp.Symbol, Any],
        columns: Sequence[sp.Symbol],
        work: Work,
    ) -> None:
        self.tape, self.levels, self.numbers, self.work = tape, levels, numbers, work
        self.given = {symbol: numbers.series([value]) for symbol, value in point.items()}
        self.index = {symbol: i for i, symbol in enumerate([*levels, *columns])}

    def _linearised(self, x: list[Any]) -> tuple[Any, Any, Any]:
        count, numbers = len(x), self.numbers
        self.work.spend(numbers.cost * (3 * len(self.tape.steps) + count**3 / 50))
        given = self.given | {level: numbers.series([value]) for level, value in zip(self.levels, x, strict=True)}
        # Wild iterates say nothing about the precision needed at the solution.
        spread, values = numbers.spread, self.tape.run(numbers, given)
        by_level, by_unknown = flint.acb_mat(count, count), flint.acb_mat(count, len(self.index) - count)
        for i, gradient in enumerate(self.tape.gradients(numbers, values, self.index)):
            for j, slope in gradient.items():
                (by_level if j < count else by_unknown)[i, j if j < count else j - count] = slope[0]
        numbers.spread = spread
        return flint.acb_mat([[values[place][0]] for place in self.tape.results]), by_level, by_unknown

    def solve(self, x: list[Any]) -> tuple[list[Any], Any]:
        tolerance = flint.arb(2) ** (_GUARD_BITS - self.numbers.bits)
        for _ in range(_ITERATIONS):
            residual, by_level, _ = self._linearised(x)
            steps = by_level.solve(residual, algorithm="approx").entries()
            x = [(value - step).mid() for value, step in zip(x, steps, strict=True)]
            errors = [tolerance * (1 + abs(value)) for value in x]
            if all(abs(step) < error for step, error in zip(steps, errors, strict=True)):
                x = [_widened(value, error) for value, error in zip(x, errors, strict=True)]
                _, by_level, by_unknown = self._linearised(x)
                return x, -by_level.solve(by_unknown)
        raise BadPoint


def _widened(value: Any, error: Any) -> Any:
    # A real value stays exactly real, so that it cannot straddle the cut of a logarithm.
    blur = flint.arb(0, error.upper())
    return flint.acb(value.real + blur, 0 if abs(value.imag) < error else value.imag + blur)
