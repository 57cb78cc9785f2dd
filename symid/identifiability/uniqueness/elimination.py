"""Equations in the parameters alone, from differential equations that link inputs and outputs.

States are eliminated by resultants. Any other solution gives the measured outputs too, so it satisfies
the same differential equation along them. That is necessary whatever the initial values are.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import flint
import sympy as sp

from symid.identifiability.systems.arithmetic import Modular
from symid.identifiability.systems.system import SmoothSystem
from symid.identifiability.systems.tape import Tape
from symid.identifiability.uniqueness.ideal import Ideal, Polynomial
from symid.spec.parts import TIME

_LARGEST_RESULTANT = 3e6
_MOST_TERMS = 20_000
_MOST_ORDERS = 120
_ORDERS_TO_TELL_FACTORS = 12

# A numerator and a denominator, each a `flint.fmpq_mpoly`.
Quotient = tuple[Any, Any]


def series_length(system: SmoothSystem) -> int:
    """How many Taylor coefficients of the true solution the elimination needs."""
    return _MOST_ORDERS + len(system.equations) + 2


class Elimination:
    """`truth` has the series of every symbol and `measured` those of the outputs, at the true `point`."""

    def __init__(
        self,
        system: SmoothSystem,
        free: Sequence[sp.Symbol],
        point: Mapping[sp.Symbol, int],
        truth: Mapping[sp.Symbol, Any],
        measured: Sequence[Any],
        numbers: Modular,
    ) -> None:
        self.numbers, self.free = numbers, list(free)
        states, signals = list(system.equations), [TIME, *system.inputs, *system.switches]
        depth = len(states) + 2
        self.states = range(len(free), len(free) + len(states))
        self.series = [truth[symbol] for symbol in (*free, *states)]
        first_jets = []
        for series in (*(truth[signal] for signal in signals), *measured):
            first_jets.append(len(self.series))
            for _ in range(depth):
                self.series.append(series)
                series = series.derivative()
        self.ring = flint.fmpq_mpoly_ctx.get(("v", len(self.series)), ordering="degrevlex")
        gens = self.ring.gens()
        given = {symbol: self.ring.constant(value) for symbol, value in point.items()}
        given |= dict(zip([*free, *states], gens, strict=False))
        given |= {signal: gens[j] for signal, j in zip(signals, first_jets, strict=False)}
        fractions = self._fractions(Tape([*system.equations.values(), *system.outputs]), given)
        one = self.ring.constant(1)
        self.rates: dict[int, Quotient] = dict(zip(self.states, fractions, strict=False))
        self.rates |= {j + k: (gens[j + k + 1], one) for j in first_jets for k in range(depth - 1)}
        self.rates[first_jets[0]] = (one, one)
        outputs = zip(first_jets[len(signals) :], fractions[len(states) :], strict=True)
        self.relations = [gens[j] * below - above for j, (above, below) in outputs]

    def _fractions(self, tape: Tape, given: Mapping[sp.Symbol, Any]) -> list[Quotient]:
        one = self.ring.constant(1)
        values: list[Quotient] = []
        for operation, operands, detail in tape.steps:
            parts = [values[operand] for operand in operands]
            match operation:
                case "symbol":
                    values.append((given[detail], one))
                case "number":
                    values.append((one * flint.fmpq(*detail), one))
                case "inverse":
                    values.append((parts[0][1], parts[0][0]))
                case "power":
                    values.append((parts[0][0] ** detail, parts[0][1] ** detail))
                case "multiply":
                    values.append(_cancelled(parts[0][0] * parts[1][0], parts[0][1] * parts[1][1]))
                case _:
                    values.append(_sum(parts))
        return [values[place] for place in tape.results]

    def input_output_equations(self) -> Iterator[Any]:
        """At most one for each output. An output is given up when its equation grows too large."""
        pivots: list[tuple[int, Any]] = []
        waiting = list(self.relations)
        while waiting:
            relation = self._without_pivots(waiting.pop(0), pivots)
            if relation is None:
                continue
            degrees = relation.degrees()
            if not (states := [i for i in self.states if degrees[i]]):
                yield relation
                continue
            pivots.append((min(states, key=lambda i: (degrees[i], len(relation.derivative(i)))), relation))
            changing = [(relation.derivative(i), rate) for i, rate in self.rates.items() if degrees[i]]
            waiting.append(_sum([(slope * above, below) for slope, (above, below) in changing])[0])

    def _without_pivots(self, relation: Any, pivots: Sequence[tuple[int, Any]]) -> Any:
        relation = self._true_factor(relation)
        for state, pivot in pivots:
            if relation is not None and (degree := int(relation.degrees()[state])):
                if len(pivot) ** degree * len(relation) ** int(pivot.degrees()[state]) > _LARGEST_RESULTANT * degree**4:
                    return None
                relation = self._true_factor(relation.resultant(pivot, state))
        return relation

    def _true_factor(self, relation: Any) -> Any:
        """The factor that vanishes along the true solution. Resultants bring in others."""
        if relation.is_zero() or len(relation) > _MOST_TERMS:
            return None
        *factors, largest = sorted((factor for factor, _ in relation.factor()[1]), key=len)
        for factor in factors:
            # The first test is only cheaper: a factor may start with many zeros and yet not vanish.
            if all(self._along_truth(factor, n).is_zero() for n in (_ORDERS_TO_TELL_FACTORS, _MOST_ORDERS)):
                return factor
        return largest

    def _along_truth(self, polynomial: Any, length: int) -> Any:
        self.numbers.truncate_at(length)
        powers: dict[tuple[int, ...], Any] = {}
        terms = (self._monomial(monomial, powers) * self._residue(c) for monomial, c in polynomial.terms())
        return sum(terms, self.numbers.series([]))

    def _residue(self, coefficient: Any) -> int:
        return int(self.numbers.number(int(coefficient.p), int(coefficient.q)))

    def _monomial(self, powers: Sequence[int], known: dict[tuple[int, ...], Any]) -> Any:
        """The series of a product, built on the products in `known`."""
        factors = tuple(i for i, power in enumerate(powers) for _ in range(power))
        series = self.numbers.series([1])
        for end in range(1, len(factors) + 1):
            if factors[:end] not in known:
                known[factors[:end]] = self.numbers.multiply(series, self.series[factors[end - 1]])
            series = known[factors[:end]]
        return series

    def parameter_equations(self, relation: Any, ideal: Ideal) -> list[Polynomial]:
        """What the relation demands of the free unknowns, with as few terms of high degree as possible."""
        count, numbers = len(self.free), self.numbers
        by_jets: dict[tuple[int, ...], dict[tuple[int, ...], int]] = defaultdict(dict)
        for monomial, coefficient in relation.terms():
            by_jets[(0,) * count + monomial[count:]][(0,) * ideal.spare + monomial[:count]] = self._residue(coefficient)
        monomials = ideal.ring.from_dict({m: 1 for terms in by_jets.values() for m in terms}).monoms()
        numbers.truncate_at(length := min(2 * min(len(by_jets), len(monomials)) + 10, _MOST_ORDERS))
        known: dict[tuple[int, ...], Any] = {}
        columns = {monomial: numbers.series([]) for monomial in monomials}
        for jets, terms in by_jets.items():
            series = self._monomial(jets, known)
            for monomial, coefficient in terms.items():
                columns[monomial] += series * coefficient
        rows = numbers.echelon([[column[k] for column in columns.values()] for k in range(length)])
        # Where every coefficient vanishes the relation says nothing, and no solution of a generic point lies there.
        simplest = min((ideal.ring.from_dict(terms) for terms in by_jets.values()), key=lambda c: c.total_degree())
        ideal.reciprocal(simplest)
        return [ideal.ring.from_dict(dict(zip(monomials, map(int, row), strict=True))) for row in rows.values()]


def _cancelled(above: Any, below: Any) -> Quotient:
    common = above.gcd(below)
    return above / common, below / common


def _sum(fractions: Sequence[Quotient]) -> Quotient:
    above, below = fractions[0]
    for other_above, other_below in fractions[1:]:
        common = below.gcd(other_below)
        above, below = above * (other_below / common) + other_above * (below / common), below * (other_below / common)
    return _cancelled(above, below)
