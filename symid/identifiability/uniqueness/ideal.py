"""Polynomial equations modulo a prime, solved by Buchberger's algorithm on flint's polynomials.

flint has no Gröbner bases over a finite field, and sympy's cannot be resumed when more equations arrive.
"""

import copy
import heapq
import math
from collections.abc import Iterable
from typing import Any

import flint

from symid.identifiability.systems.arithmetic import BadPoint, Modular
from symid.identifiability.systems.work import Undecided

Monomial = tuple[int, ...]
# A `flint.fmpz_mod_mpoly`.
Polynomial = Any

_MOST_SOLUTIONS = 1000


def _divides(a: Monomial, b: Monomial) -> bool:
    return all(map(int.__le__, a, b))


def _lcm(a: Monomial, b: Monomial) -> Monomial:
    return tuple(map(max, a, b))


def _rank(monomial: Monomial) -> tuple[int, Monomial]:
    """A key that sorts in the graded reverse lexicographic order."""
    return sum(monomial), tuple(-power for power in reversed(monomial))


def _lead(polynomial: Polynomial) -> Monomial:
    return tuple(map(int, polynomial.monomial(0)))


class Ideal:
    """Equations in `count` variables, with `spare` more variables that can stand for reciprocals.

    What `reduce` returns always equals its argument on the solutions. It is unique once `complete` is done.
    """

    def __init__(self, count: int, spare: int, numbers: Modular) -> None:
        self.numbers, self.spare = numbers, spare
        self.ring = flint.fmpz_mod_mpoly_ctx.get(("v", spare + count), modulus=numbers.prime, ordering="degrevlex")
        self.variables = self.ring.gens()[spare:]
        self._reciprocals: list[tuple[Polynomial, Polynomial]] = []
        self._basis: dict[Monomial, Polynomial] = {}
        # New equations and critical pairs, lowest first.
        self._queue: list[tuple[tuple[int, Monomial], int, Monomial, Any]] = []
        self._serial = 0

    def reduce(self, polynomial: Polynomial) -> Polynomial:
        changed = True
        while changed and not polynomial.is_constant():
            changed, degree = False, polynomial.total_degree()
            for divisor in self._basis.values():
                if divisor.total_degree() <= degree:
                    quotient, polynomial = divmod(polynomial, divisor)
                    changed |= not quotient.is_zero()
        return polynomial

    def add(self, equations: Iterable[Polynomial]) -> None:
        for equation in equations:
            if not equation.is_zero():
                self._push(_lead(equation), equation)

    def reciprocal(self, polynomial: Polynomial) -> Polynomial:
        """One over the polynomial. Solutions at which it vanishes are dropped."""
        if (polynomial := self.reduce(polynomial)).is_zero():
            raise BadPoint
        if polynomial.is_constant():
            return self.ring.constant(pow(int(polynomial.leading_coefficient()), -1, self.numbers.prime))
        for known, reciprocal in self._reciprocals:
            if self.reduce(known) == polynomial:
                return self.reduce(reciprocal)
        if len(self._reciprocals) == self.spare:
            raise Undecided("the equations hold too many divisions")
        self._reciprocals.append((polynomial, reciprocal := self.ring.gen(len(self._reciprocals))))
        self.add([reciprocal * polynomial - 1])
        return reciprocal

    def complete(self, steps: float = math.inf) -> bool:
        """Work towards a Gröbner basis, and say whether it is reached."""
        while self._queue and steps > 0:
            steps -= 1
            _, _, common, item = heapq.heappop(self._queue)
            if isinstance(item, tuple):
                one, other = (self.ring.term(1, tuple(map(int.__sub__, common, lead))) * f for lead, f in item)
                item = one - other
            if not (remainder := self.reduce(item)).is_zero():
                self._insert(remainder / remainder.leading_coefficient())
        return not self._queue

    def _push(self, monomial: Monomial, item: Any) -> None:
        self._serial += 1
        heapq.heappush(self._queue, (_rank(monomial), self._serial, monomial, item))

    def _insert(self, new: Polynomial) -> None:
        """Gebauer and Möller's update, which leaves out the pairs that others imply."""
        if new.is_constant():
            raise BadPoint
        lead = _lead(new)
        self._queue = [
            entry
            for entry in self._queue
            if not isinstance(entry[3], tuple)
            or not _divides(lead, entry[2])
            or any(_lcm(lead, other) == entry[2] for other, _ in entry[3])
        ]
        heapq.heapify(self._queue)
        kept: list[Monomial] = []
        pairs = [(_lcm(lead, other), any(map(min, lead, other)), other) for other in self._basis]
        for common, overlapping, other in sorted(pairs, key=lambda pair: (sum(pair[0]), pair[1])):
            if not any(_divides(earlier, common) for earlier in kept):
                kept.append(common)
                if overlapping:
                    self._push(common, ((lead, new), (other, self._basis[other])))
        basis = {other: f % new for other, f in self._basis.items() if not _divides(lead, other)} | {lead: new}
        self._basis = dict(sorted(basis.items(), key=lambda entry: _rank(entry[0])))

    def where(self, variable: Polynomial, value: int) -> "Ideal":
        """The solutions at which a variable has this value."""
        narrower = copy.copy(self)
        narrower._queue = list(self._queue)
        narrower.add([variable - value])
        narrower.complete()
        return narrower

    def count_solutions(self) -> int | None:
        """The number of complex solutions of a complete basis, or None if they are many or not isolated."""
        used = [*range(len(self._reciprocals)), *range(self.spare, self.ring.nvars())]
        standard = [(0,) * self.ring.nvars()]
        seen = set(standard)
        for monomial in standard:
            for i in used:
                higher = (*monomial[:i], monomial[i] + 1, *monomial[i + 1 :])
                if higher not in seen and not any(_divides(lead, higher) for lead in self._basis):
                    seen.add(higher)
                    standard.append(higher)
            if len(standard) > _MOST_SOLUTIONS:
                return None
        return len(standard)

    def values(self, variable: Polynomial) -> list[int]:
        """The values in the prime field that a variable takes on finitely many solutions."""
        powers = [self.ring.constant(1)]
        while True:
            powers.append(self.reduce(powers[-1] * variable))
            terms = [{m: int(c) for m, c in power.terms()} for power in powers]
            monomials = {monomial for power in terms for monomial in power}
            pivots = self.numbers.echelon([[power.get(monomial, 0) for power in terms] for monomial in monomials])
            if len(pivots) < len(powers):
                minimal = self.numbers.series([*(-pivots[j][-1] for j in range(len(pivots))), 1])
                return sorted(int(root) for root, _ in minimal.roots())
