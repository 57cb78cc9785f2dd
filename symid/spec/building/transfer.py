"""A `[transfer]` entry as a sum of delayed rational blocks, each acting on one signal."""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import reduce
from itertools import zip_longest

import sympy as sp

from symid.spec.language import limits
from symid.spec.language.expressions import checked
from symid.spec.language.parser import ExpressionError

# Coefficients, lowest power first. They are never expanded, so they keep the form the user gave them.
Polynomial = tuple[sp.Expr, ...]
# A rational function as a product: each factor with its power, negative in the denominator.
Factors = dict[Polynomial, int]

_VARIABLE: Polynomial = (sp.S.Zero, sp.S.One)
_MOST_TERMS = 200
# Up to this order, a denominator is multiplied out. Beyond it, rounding the coefficients can move poles that lie close
# together: in z all of them do at fast sampling, and in s those of a narrow band.
_WHOLE_ORDER = {"s": 6, "z": 2}


class NotRealisable(ExpressionError):
    """The block has a frequency response, but no states can give it."""


@dataclass(frozen=True)
class Block:
    """`numerator/denominator * exp(-delay*s) * signal`. The denominator is monic and as long as the numerator.

    If there is a block `before`, the signal passes that first.
    """

    numerator: Polynomial
    denominator: Polynomial
    delay: sp.Expr
    signal: sp.Expr
    before: "Block | None" = None

    @property
    def is_direct(self) -> bool:
        """Whether some of the signal passes without a lag."""
        return self.numerator[-1] != 0 and (self.before is None or self.before.is_direct)


def split_blocks(entry: sp.Expr, variable: sp.Symbol, signals: Collection[sp.Symbol], in_sections: bool) -> list[Block]:
    """Return the blocks of an entry in `s` or `z`. A constant term is a block whose signal is 1.

    With `in_sections`, the factors and terms of a high order stay apart, as blocks in series and in parallel.
    """
    splitter = _Splitter(variable, set(signals))
    blocks = []
    for key, factors in splitter.terms(entry).items():
        blocks.append(splitter.block(factors, *key))
        if in_sections and splitter.has_sections(factors):
            blocks[-1:] = [splitter.in_series(term, *key) for term in splitter.in_parallel(entry, key) or [factors]]
    if all(block.signal == 1 for block in blocks):
        raise ExpressionError("the entry acts on no signal; multiply it by an input, as in K/(tau*s + 1) * u")
    if any(block.signal == 1 and (len(block.denominator) > 1 or block.delay != 0) for block in blocks):
        raise ExpressionError(f"a term in {variable} acts on no signal; check the brackets")
    return blocks


class _Splitter:
    def __init__(self, variable: sp.Symbol, signals: set[sp.Symbol]) -> None:
        self.variable = variable
        self.signals = signals
        self.continuous = variable.name == "s"
        self.most_order = limits.CONTINUOUS_ORDER if self.continuous else limits.DISCRETE_ORDER

    def terms(self, part: sp.Expr) -> dict[tuple[sp.Expr, sp.Expr], Factors]:
        """The rational function that multiplies each pair of a delay and a signal."""
        plain = (sp.S.Zero, sp.S.One)
        if part == self.variable:
            return {plain: {_VARIABLE: 1}}
        if not part.has(self.variable):
            if not (signals := part.free_symbols & self.signals):
                return {plain: {(part,): 1}}
            if any(part.diff(signal).free_symbols & self.signals or part.diff(signal) == 0 for signal in signals):
                raise self.not_linear()
            return {(sp.S.Zero, part): {}}
        if part.is_Add:
            return self.collect(term for argument in part.args for term in self.terms(argument).items())
        if part.is_Mul:
            return reduce(self.multiply, map(self.terms, part.args))
        if part.is_Pow and part.exp.is_Integer:
            base = self.terms(part.base)
            if list(base) == [plain]:
                return {plain: self.bounded({factor: power * int(part.exp) for factor, power in base[plain].items()})}
            if any(signal != 1 for _, signal in base):
                raise self.not_linear()
            if part.exp < 0:
                raise ExpressionError(
                    "a delay cannot stand in a denominator; write the loop with an entry for each block"
                )
            return reduce(self.multiply, [base] * int(part.exp))
        if isinstance(part, sp.exp) and self.continuous:
            length = -part.args[0].diff(self.variable)
            if not length.free_symbols & {self.variable, *self.signals}:
                if length.could_extract_minus_sign() and not length.is_Add:
                    raise ExpressionError("exp(L*s) looks into the future; a delay is written exp(-L*s)")
                return {(length, sp.S.One): {(sp.exp(part.args[0].subs(self.variable, 0)),): 1}}
        extra = " and in delays exp(-L*s)" if self.continuous else ""
        raise NotRealisable(f"in time, {self.variable} may only appear in whole powers{extra}, not in {part}")

    def not_linear(self) -> ExpressionError:
        return ExpressionError("the entry is not linear in its signals; name the nonlinear part in [definitions]")

    def multiply(
        self, left: dict[tuple[sp.Expr, sp.Expr], Factors], right: dict[tuple[sp.Expr, sp.Expr], Factors]
    ) -> dict[tuple[sp.Expr, sp.Expr], Factors]:
        if len(left) * len(right) > _MOST_TERMS:
            raise ExpressionError(f"the entry has more terms than the limit of {_MOST_TERMS}")
        if any(signal != 1 for _, signal in left) and any(signal != 1 for _, signal in right):
            raise self.not_linear()
        return self.collect(
            ((delay + other_delay, signal * other_signal), self.bounded(_times(factors, other_factors)))
            for (delay, signal), factors in left.items()
            for (other_delay, other_signal), other_factors in right.items()
        )

    def collect(
        self, terms: Iterable[tuple[tuple[sp.Expr, sp.Expr], Factors]]
    ) -> dict[tuple[sp.Expr, sp.Expr], Factors]:
        sums: dict[tuple[sp.Expr, sp.Expr], Factors] = {}
        for key, factors in terms:
            sums[key] = self.add(sums[key], factors) if key in sums else factors
        return sums

    def add(self, left: Factors, right: Factors) -> Factors:
        common = {factor: min(left.get(factor, 0), right.get(factor, 0)) for factor in left | right}
        inverse = {factor: -power for factor, power in common.items()}
        one, other = (_expanded(self.bounded(_times(side, inverse))) for side in (left, right))
        total = [a + b for a, b in zip_longest(one, other, fillvalue=sp.S.Zero)]
        while len(total) > 1 and total[-1] == 0:
            total.pop()
        return self.bounded(_times(common, {tuple(total): 1}))

    def bounded(self, factors: Factors) -> Factors:
        for sign in (1, -1):
            if sum((len(factor) - 1) * max(sign * power, 0) for factor, power in factors.items()) > self.most_order:
                raise ExpressionError(f"the order in {self.variable} is past the limit of {self.most_order}")
        return factors

    def has_sections(self, factors: Factors) -> bool:
        """Return whether the denominator, apart from a delay or integrators, has several factors and a high order."""
        poles = {factor: -power for factor, power in factors.items() if power < 0 and len(factor) > 1}
        poles.pop(_VARIABLE, None)
        return sum(poles.values()) > 1 and _excess(poles) > _WHOLE_ORDER[self.variable.name]

    def in_parallel(self, entry: sp.Expr, key: tuple[sp.Expr, sp.Expr]) -> list[Factors]:
        """Return the terms that have this delay and signal, or none if they share poles and so their states."""
        plain, rational = entry.as_independent(self.variable, as_Add=False)
        terms = [found[key] for term in sp.Add.make_args(rational) if key in (found := self.terms(term * plain))]
        denominators = [factor for term in terms for factor, power in term.items() if power < 0 and len(factor) > 1]
        return terms if len(set(denominators)) == len(denominators) else []

    def in_series(self, factors: Factors, delay: sp.Expr, signal: sp.Expr) -> Block:
        """Return the last of a chain of proper blocks, one for each factor of the denominator where that can be."""
        if not self.has_sections(factors) or _excess(factors) > 0:
            return self.block(factors, delay, signal)
        poles = {factor: -power for factor, power in factors.items() if len(factor) > 1 and power < 0}
        sections = [{_VARIABLE: -poles.pop(_VARIABLE)}] if _VARIABLE in poles else []
        sections += [{factor: -1} for factor, count in poles.items() for _ in range(count)]
        zeros = [factor for factor, power in factors.items() if len(factor) > 1 for _ in range(power)]
        for factor in sorted(zeros, key=len, reverse=True):
            sections.sort(key=_excess)
            while _excess(sections[0]) + len(factor) > 1:
                sections[:2] = [_times(*sections[:2])]
            sections[0] = _times(sections[0], {factor: 1})
        sections[0] |= {factor: power for factor, power in factors.items() if len(factor) == 1}
        blocks = [self.block(section, delay, signal) for section in sections]
        return reduce(lambda before, block: replace(block, before=before), blocks)

    def block(self, factors: Factors, delay: sp.Expr, signal: sp.Expr) -> Block:
        gain = sp.Mul(*(factor[0] ** power for factor, power in factors.items() if len(factor) == 1))
        numerator, denominator = (
            _expanded(
                {factor: sign * power for factor, power in factors.items() if len(factor) > 1 and sign * power > 0}
            )
            for sign in (1, -1)
        )
        if len(numerator) > len(denominator):
            counts = f"{len(numerator) - 1} against {len(denominator) - 1}"
            raise NotRealisable(f"the block is improper: it has more zeros than poles ({counts})")
        lead = denominator[-1]
        padding = (sp.S.Zero,) * (len(denominator) - len(numerator))
        numerator = tuple(checked(gain * coefficient / lead) for coefficient in numerator) + padding
        return Block(numerator, tuple(checked(coefficient / lead) for coefficient in denominator), delay, signal)


def _excess(factors: Factors) -> int:
    """Return how many more zeros than poles there are."""
    return sum((len(factor) - 1) * power for factor, power in factors.items())


def _times(left: Factors, right: Factors) -> Factors:
    powers = Counter(left)
    powers.update(right)
    return {factor: power for factor, power in powers.items() if power}


def _expanded(factors: Factors) -> Polynomial:
    product: list[sp.Expr] = [sp.S.One]
    for factor, power in factors.items():
        if factor == _VARIABLE:
            product = [sp.S.Zero] * power + product
            continue
        for _ in range(power):
            terms: list[list[sp.Expr]] = [[] for _ in range(len(product) + len(factor) - 1)]
            for i, a in enumerate(product):
                for j, b in enumerate(factor):
                    terms[i + j] += [a * b] if a != 0 and b != 0 else []
            product = [checked(sp.Add(*parts)) for parts in terms]
    return tuple(product)
