"""Readable functions of unidentifiable unknowns that are identifiable.

A function is identifiable if it is constant along the null space. Candidates come from the coefficients
of the equations, and from short integer relations, found by lattice reduction at two points, between the
slopes of logarithms (products) or of terms (sums). Every candidate must also pass at a third point.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import combinations, combinations_with_replacement
from typing import Any

import flint
import sympy as sp

from symid.identifiability.cures.coefficients import equation_coefficients, transfer_coefficients
from symid.identifiability.local.directions import NullSpace, RankTest
from symid.identifiability.systems.arithmetic import BadPoint, Balls
from symid.identifiability.systems.preparation import equations_of, known_values
from symid.identifiability.systems.system import substitute
from symid.identifiability.systems.tape import Tape, parts_of
from symid.identifiability.systems.work import Undecided, Work
from symid.spec.model import Model

_LARGEST_LATTICE = 48
_LARGEST_WEIGHT = 12
_MOST_PAIRED = 10


def identifiable_combinations(model: Model, test: RankTest, work: Work) -> tuple[sp.Expr, ...]:
    """Independent combinations, at most as many as the data determine. Those of parameters alone come first."""
    found: list[sp.Expr] = []
    with suppress(Undecided, BadPoint):
        for keys, members in _groups(test.spaces[0], [unknown.symbol for unknown in model.unknowns]):
            if len(members) > len(keys):
                _Group(model, test.null_spaces(3, work), keys, members, work).search(found)
    starts = {unknown.symbol for unknown in model.record_parameters}
    return tuple(sorted(found, key=lambda combination: bool(combination.free_symbols & starts)))


def _groups(space: NullSpace, order: Sequence[sp.Symbol]) -> list[tuple[list[sp.Symbol], list[sp.Symbol]]]:
    """The directions, and the unknowns they move, in groups that have no unknown in common."""
    groups: list[set[sp.Symbol]] = []
    for direction in space.directions.values():
        joined = set(direction).union(*(group for group in groups if not group.isdisjoint(direction)))
        groups = [*(group for group in groups if group.isdisjoint(joined)), joined]
    return [([x for x in space.directions if x in group], [x for x in order if x in group]) for group in groups]


def _size(expression: sp.Expr) -> int:
    return 1 + sum(_size(argument) for argument in expression.args if argument != -1)


def _tidy(expression: sp.Expr, members: Sequence[sp.Symbol]) -> sp.Expr:
    """The expression without factors and terms that say nothing about `members`, and not all below the line."""
    for as_sum in (False, True, False):
        expression = expression.as_independent(*members, as_Add=as_sum)[1]
        expression = sp.factor_terms(expression) if as_sum else expression
    factors = [-f if f.is_Add and f.could_extract_minus_sign() else f for f in sp.Mul.make_args(expression)]
    below = all(factor.is_Pow and factor.exp.is_negative for factor in factors)
    return 1 / sp.Mul(*factors) if below else sp.Mul(*factors)


class _Group:
    def __init__(
        self, model: Model, spaces: list[NullSpace], keys: list[sp.Symbol], members: list[sp.Symbol], work: Work
    ) -> None:
        self.model, self.spaces, self.keys, self.members, self.work = model, spaces, keys, members, work
        self.knowns = known_values(model)
        self.index = {symbol: i for i, symbol in enumerate(members)}
        self.starts = {unknown.symbol for unknown in model.record_parameters}
        self.written: set[sp.Expr] = set()
        self._known: dict[sp.Expr, list[tuple[Any, list[Any]]] | None] = {}

    def search(self, found: list[sp.Expr]) -> None:
        numbers, chosen = self.spaces[0].numbers, list[sp.Expr]()
        parameters = [member for member in self.members if member not in self.starts]
        # Keys are parameters wherever they can be, so they count the free directions among the parameters.
        goals = [
            (parameters, len(set(parameters) - set(self.keys))),
            (self.members, len(self.members) - len(self.keys)),
        ]
        for members, goal in goals:
            batches = self._candidates(members)
            while len(chosen) < goal and (batch := next(batches, None)) is not None:
                for candidate in sorted(dict.fromkeys(batch), key=self._awkwardness):
                    if len(chosen) == goal or not self._is_identifiable(candidate):
                        continue
                    self.work.spend(numbers.cost * (len(chosen) + 1) * len(self.members) * (1 + len(chosen) / 100))
                    with numbers.active():
                        rank = len(numbers.echelon([self._at_points(x)[0][1] for x in (*chosen, candidate)]))
                    if rank > len(chosen):
                        self.work.spend(100 * _size(candidate))
                        chosen.append(candidate)
                        found.append(_tidy(candidate, self.members))

    def _awkwardness(self, candidate: sp.Expr) -> float:
        # A coefficient of the equations means something to the user, so it may be a little longer.
        return _size(candidate) * (0.7 if candidate in self.written else 1)

    def _candidates(self, members: list[sp.Symbol]) -> Iterator[list[sp.Expr]]:
        """Batches, from the simplest kind to the dearest."""
        excluded = set(self.members) - set(members)

        def relevant(expressions: Sequence[sp.Expr]) -> list[sp.Expr]:
            kept = (x for x in expressions if x.free_symbols & set(members) and not x.free_symbols & excluded)
            return sorted(dict.fromkeys(x.as_coeff_Mul()[1] for x in kept), key=_size)

        written = relevant(equation_coefficients(self.model, self.work))
        self.written.update(written)
        pairs = [a * b for a, b in combinations(members[:_MOST_PAIRED], 2)]
        yield [*written, *pairs, *self._products(members), *self._sums(members)]
        equations = equations_of(self.model)
        parts = list(parts_of(equations))
        exponents = [part.exp for part in parts if part.is_Pow and not part.exp.is_number][:_MOST_PAIRED]
        inside = [part.args[0] for part in parts if isinstance(part, sp.exp)][:_MOST_PAIRED]
        special = [sp.exp(x) for x in members if inside] + [x**n for n in exponents for x in members if x != n]
        for argument in inside:
            static = argument.free_symbols & self.spaces[0].point.keys()
            paired = combinations(sorted(static, key=str)[:_MOST_PAIRED], 2)
            special += [sp.exp(x) for a, b in paired for x in (a * b, a / b, b / a)]
        self.work.spend(50 * len(special))
        sums = [part for part in parts_of(written) if part.is_Add]
        factors = relevant([*members, *sums, *special])
        yield self._products(factors)
        transfer = relevant(transfer_coefficients(self.model, self.work))
        yield transfer
        others = [x.symbol for x in self.model.unknowns if x.symbol not in self.index]
        self.work.spend(100 * len(members) * len(self.model.unknowns))
        squares = [a * b for a, b in combinations_with_replacement(members, 2)]
        yield self._sums([*members, *squares, *(a * b for a in members for b in others)])
        yield self._sums(relevant([*members, *written, *(1 / x for x in members)]))
        yield self._products(relevant([*factors, *(x for x in parts_of(transfer) if x.is_Add)]))
        yield self._products([*members, *(a + sign * b for a, b in combinations(members, 2) for sign in (1, -1))])
        yield self._sums([*members, *(sp.log(x) for x in members)])

    def _at_points(self, expression: sp.Expr) -> list[tuple[Any, list[Any]]]:
        """The value and the gradient at each point, or nothing if there are none."""
        if expression not in self._known:
            self._known[expression] = None
            self.work.spend(150 * _size(expression))
            with suppress(Undecided, BadPoint):
                tape = Tape([substitute(expression, self.knowns)])
                usable = tape.is_rational or isinstance(self.spaces[0].numbers, Balls)
                if usable and self.spaces[0].point.keys() >= set(tape.symbols):
                    self._known[expression] = [_linearised(tape, space, self.index) for space in self.spaces]
        return self._known[expression] or []

    def _slopes(self, expression: sp.Expr, relative: bool = False) -> list[list[Any]]:
        """At each point, the slope along each direction."""
        slopes = []
        for space, (value, gradient) in zip(self.spaces, self._at_points(expression), strict=False):
            with space.numbers.active():
                if relative and space.numbers.is_zero(value):
                    return []
                along = [space.directions.get(key, {}).items() for key in self.keys]
                totals = [sum(gradient[self.index[x]] * move for x, move in d if x in self.index) for d in along]
                slopes.append([total / value if relative else total for total in totals])
        return slopes

    def _is_identifiable(self, expression: sp.Expr) -> bool:
        slopes = self._slopes(expression)
        return bool(slopes) and all(self.spaces[0].numbers.is_zero(slope) for row in slopes for slope in row)

    def _relations(self, terms: Sequence[sp.Expr], relative: bool) -> list[dict[sp.Expr, int]]:
        slopes = {term: self._slopes(term, relative) for term in terms[:_LARGEST_LATTICE]}
        rows = {term: [*at[0], *at[1]] for term, at in slopes.items() if at}
        if not rows:
            return []
        numbers = self.spaces[0].numbers
        self.work.spend((len(rows) + 2 * len(self.keys)) ** 3)
        with numbers.active():
            reduced = flint.fmpz_mat(numbers.relation_lattice(list(rows.values()))).lll().tolist()
        relations = [{term: int(k) for term, k in zip(rows, row, strict=False) if k} for row in reduced]
        return [
            relation for relation in relations if 0 < max(map(abs, relation.values()), default=0) <= _LARGEST_WEIGHT
        ]

    def _products(self, factors: Sequence[sp.Expr]) -> list[sp.Expr]:
        return [sp.Mul(*(x**k for x, k in _upright(powers))) for powers in self._relations(factors, relative=True)]

    def _sums(self, terms: Sequence[sp.Expr]) -> list[sp.Expr]:
        return [sp.Add(*(k * x for x, k in _upright(weights))) for weights in self._relations(terms, relative=False)]


def _upright(relation: Mapping[sp.Expr, int]) -> list[tuple[sp.Expr, int]]:
    """The relation with its first weight positive."""
    sign = 1 if next(iter(relation.values())) > 0 else -1
    return [(term, sign * weight) for term, weight in relation.items()]


def _linearised(tape: Tape, space: NullSpace, index: Mapping[sp.Symbol, int]) -> tuple[Any, list[Any]]:
    numbers = space.numbers
    with numbers.active():
        numbers.truncate_at(1)
        values = tape.run(numbers, {symbol: numbers.series([space.point[symbol]]) for symbol in tape.symbols})
        (gradient,) = tape.gradients(numbers, values, index)
        zero = numbers.series([])
        return values[tape.results[0]][0], [gradient.get(i, zero)[0] for i in range(len(index))]
