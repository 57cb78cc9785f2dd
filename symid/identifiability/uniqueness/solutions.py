"""All values of the unknowns of a rational system that give the same outputs as one random true point.

The true values are distinct primes, so that another solution's formula can be read from its factors.
"""

import math
import random
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import sympy as sp

from symid.identifiability.local.directions import RankTest
from symid.identifiability.systems.arithmetic import Modular
from symid.identifiability.systems.system import SmoothSystem
from symid.identifiability.systems.tape import Tape
from symid.identifiability.systems.work import Work
from symid.identifiability.uniqueness.elimination import Elimination, series_length
from symid.identifiability.uniqueness.ideal import Ideal, Polynomial
from symid.identifiability.uniqueness.taylor import PolynomialSeries, output_terms

_PRIME = 2**521 - 1
# A random residue is a fraction this small with probability 2**-60.
_HEIGHT = 2**230
_STEPS_PER_ORDER = 60


class Solutions:
    """Unidentifiable directions are cut by fixing unknowns. Such a cut meets every family of solutions."""

    def __init__(self, system: SmoothSystem, seed: int) -> None:
        self.system, self.numbers, rng = system, Modular(_PRIME), random.Random(seed)
        self.test = RankTest(system, system.unknowns[::-1], seed, Work(math.inf))
        self.test.run()
        space, expansion = self.test.spaces[0], self.test.expansion
        self.identifiable = [x for x in system.unknowns if x not in space.moving]
        self.free = [x for x in reversed(system.unknowns) if x not in space.directions]
        self.point: dict[sp.Symbol, int] = {}
        for symbol in expansion.constants:
            while (prime := sp.nextprime(rng.randrange(2**24, 2**26))) in self.point.values():
                pass
            self.point[symbol] = int(prime)
        self.orders = max(self.test.enough, self.test.length) + 4
        self.signals = expansion.draw_signals(self.numbers, max(self.orders, series_length(system)), rng, {})
        divisions = sum(step.operation == "inverse" for step in (*expansion.whole.steps, *expansion.start.steps))
        spare = divisions * (1 if system.step is None else 8) + len(system.outputs) + 2
        self.ideal = Ideal(len(self.free), spare, self.numbers)
        self.variables = dict(zip(self.free, self.ideal.variables, strict=True))

    def is_unique(self, expression: sp.Expr) -> bool:
        """Whether the equations so far leave one value for an expression of the unknowns."""
        if not expression.free_symbols & set(self.system.unknowns) <= set(self.identifiable):
            return False
        (value,) = PolynomialSeries(Tape([expression]), self.ideal).extend(self.point | self.variables)
        return bool(value.is_constant())

    def narrow(self) -> Iterator[None]:
        """Add equations until they say nothing new, pausing whenever more may have become unique."""
        ideal = self.ideal
        ours = output_terms(self.system, self.point | self.variables, self.signals, ideal)
        true = output_terms(self.system, self.point, self.signals, ideal)
        for order, unknown, measured in zip(range(self.orders), ours, true, strict=False):
            ideal.add(a - b for a, b in zip(unknown, measured, strict=True))
            ideal.complete(_STEPS_PER_ORDER * (order + 1))
            yield
            if order == 0 and self.system.step is None:
                for equations in self._without_states():
                    ideal.add(equations)
                    ideal.complete(10 * _STEPS_PER_ORDER)
                    yield
        while not ideal.complete(_STEPS_PER_ORDER):
            yield
        yield

    def _without_states(self) -> Iterator[list[Polynomial]]:
        expansion, numbers = self.test.expansion, self.numbers
        point, _ = expansion.initial_states(numbers, self.point)
        truth = expansion.solve(numbers, point, self.signals, series_length(self.system))
        values = expansion.whole.run(numbers, truth)
        measured = [values[place] for place in expansion.whole.results[len(expansion.states) :]]
        elimination = Elimination(self.system, self.free, self.point, truth, measured, numbers)
        for relation in elimination.input_output_equations():
            yield elimination.parameter_equations(relation, self.ideal)

    def has_real_alternative(self, unknown: sp.Symbol) -> bool:
        """Complex solutions come in pairs, so an odd number of solutions with another value includes a real one."""
        total = self.ideal.count_solutions()
        same = self.ideal.where(self.variables[unknown], self.point[unknown]).count_solutions()
        return total is not None and same is not None and (total - same) % 2 == 1

    def alternatives(self, unknown: sp.Symbol) -> Iterator[dict[sp.Symbol, sp.Expr | None]]:
        """Rational solutions with another value of `unknown` and few other changes, with formulas where found."""
        if self.ideal.count_solutions() is None:
            return
        others = [x for x in self.system.unknowns if x in self.variables and x != unknown]
        for value in self.ideal.values(self.variables[unknown]):
            if value != self.point[unknown] and _fraction(value) is not None:
                rest = self._completed(self.ideal.where(self.variables[unknown], value), others)
                if rest is not None:
                    changed = {x: y for x, y in ({unknown: value} | rest).items() if y != self.point[x]}
                    yield {x: _formula(_fraction(changed[x]), self.point) for x in self.system.unknowns if x in changed}

    def _completed(self, ideal: Ideal, unknowns: Sequence[sp.Symbol]) -> dict[sp.Symbol, int] | None:
        chosen = {}
        for unknown in unknowns:
            values = ideal.values(self.variables[unknown])
            if not (rational := [value for value in values if _fraction(value) is not None]):
                return None
            chosen[unknown] = self.point[unknown] if self.point[unknown] in rational else rational[0]
            ideal = ideal.where(self.variables[unknown], chosen[unknown])
        return chosen


def _fraction(residue: int) -> Any:
    """The small fraction with this residue, or None."""
    (r0, r1), (t0, t1) = (_PRIME, residue), (0, 1)
    while r1 >= _HEIGHT:
        quotient = r0 // r1
        (r0, r1), (t0, t1) = (r1, r0 - quotient * r1), (t1, t0 - quotient * t1)
    return sp.Rational(r1, t1) if abs(t1) < _HEIGHT else None


def _formula(value: sp.Rational, point: Mapping[sp.Symbol, int]) -> sp.Expr | None:
    """The value as a product of powers of the true values, or as a sum of up to three of them."""
    product = sp.Mul(*(x ** int(sp.multiplicity(prime, value)) for x, prime in point.items())) if value else sp.S.One
    if max(abs((factor := value / product.xreplace(point)).p), factor.q) <= 1000:
        return factor * product
    signed = {sign * prime: sign * x for x, prime in point.items() for sign in (1, -1)} | {0: sp.S.Zero}
    sums = ((a, b, value.p - a - b) for a in signed for b in signed if value.is_Integer)
    return next((sum(signed[term] for term in terms) for terms in sums if terms[2] in signed), None)
