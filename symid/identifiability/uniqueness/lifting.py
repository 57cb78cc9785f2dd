"""A system with exp, sqrt, sin and the like as a rational one with more states.

Each such term obeys a rational differential equation. Every solution of the model is one of the lifted
system, so what is unique there is unique in the model. That needs the lifted starts to be no more general
than the true ones: roots keep their equation, and other terms must start at unrelated values.
"""

import random
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import sympy as sp

from symid.identifiability.systems.arithmetic import BadPoint, Balls
from symid.identifiability.systems.system import SmoothSystem, substitute
from symid.identifiability.systems.tape import Tape, parts_of, symbols_of
from symid.identifiability.systems.work import Undecided
from symid.spec.language.expressions import exact
from symid.spec.parts import TIME

PI = sp.Symbol("pi")
_NOT_RATIONAL = "the model has no rational form"


@dataclass(frozen=True)
class Lifted:
    system: SmoothSystem
    # Each new unknown with what it stands for, and each unknown that had to go in terms of the new ones.
    meanings: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    replaced: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    is_exact: bool = True


def lift(system: SmoothSystem) -> Lifted:
    system = replace(_with_steady_solved(system), doubtful=())
    system = replace(system, unknowns=(*system.unknowns, *system.nuisances), nuisances=())
    if Tape((plain := system.substituted({sp.pi: PI})).expressions()).is_rational:
        return Lifted(plain)
    # Inputs are free, so they may start wherever the terms are regular and simplest.
    for level in (0, 1, 2):
        with suppress(Undecided, BadPoint):
            return _Lifter(system, sp.Integer(level)).lifted()
    raise Undecided(_NOT_RATIONAL)


def settled_by(term: sp.Expr, open_unknowns: Collection[sp.Symbol]) -> sp.Symbol | None:
    """The one open unknown in a term, if the term's real value fixes it."""
    left = term.free_symbols.intersection(open_unknowns)
    varying = [argument for argument in term.args if argument.free_symbols & left]
    if len(left) != 1 or len(varying) != 1 or isinstance(term, sp.tan):
        return None
    (unknown,) = left
    sides = [side.as_poly(unknown) for side in sp.fraction(sp.together(varying[0]))]
    return unknown if all(side is not None and side.degree() <= 1 for side in sides) else None


def _with_steady_solved(system: SmoothSystem) -> SmoothSystem:
    if not system.steady:
        return system
    levels = list(system.steady)
    residuals = sp.Matrix(list(system.rests[0].values()))
    slopes = residuals.jacobian(levels)
    if len(system.rests) > 1 or slopes.has(*levels):
        raise Undecided("its steady state has no formula")
    values = slopes.LUsolve(-residuals.xreplace(dict.fromkeys(levels, sp.S.Zero)))
    return replace(system, steady={}, rests=()).substituted(dict(zip(levels, values, strict=True)))


class _Lifter:
    def __init__(self, system: SmoothSystem, level: sp.Expr) -> None:
        self.system = system
        self.equations: dict[sp.Symbol, sp.Expr] = {}
        self.inputs = list(system.inputs)
        self.varying = {TIME, *system.equations, *system.inputs, *system.switches}
        self.start = {TIME: sp.S.Zero, **system.initial, **dict.fromkeys(system.inputs, level)}
        # The symbol of each term, and for those that vary the chain rule: pairs of a slope and an argument.
        self.terms: dict[sp.Expr, sp.Symbol] = {}
        self.chains: dict[sp.Symbol, list[tuple[sp.Expr, sp.Expr]]] = {}
        self.initial: dict[sp.Symbol, sp.Expr] = {}
        self.meanings: dict[sp.Symbol, sp.Expr] = {}
        self.replaced: dict[sp.Symbol, sp.Expr] = {}
        self.done: dict[sp.Expr, sp.Expr] = {}

    def lifted(self) -> Lifted:
        system = self.system
        self.equations |= {state: self.rational(equation) for state, equation in system.equations.items()}
        outputs = tuple(self.rational(output) for output in system.outputs)
        self.initial |= {state: self.rational(start) for state, start in system.initial.items()}
        if self.chains and system.step is not None:
            raise Undecided(_NOT_RATIONAL)
        for state, chain in self.chains.items():
            self.equations[state] = sp.Add(*(slope * self._rate(inner) for slope, inner in chain))
        lifted = replace(
            system,
            equations=self.equations,
            initial=self.initial,
            outputs=outputs,
            inputs=tuple(self.inputs),
            unknowns=(*(x for x in system.unknowns if x not in self.replaced), *self.meanings),
        ).substituted(self.replaced)
        start = {TIME: sp.S.Zero, **lifted.initial}
        divisors = [part.base for part in parts_of(lifted.expressions()) if part.is_Pow and part.exp.is_negative]
        if any(substitute(divisor, start) == 0 for divisor in divisors) or not self._starts_are_unrelated():
            raise Undecided(_NOT_RATIONAL)
        return Lifted(lifted, self.meanings, self.replaced, is_exact=False)

    def rational(self, part: sp.Expr) -> sp.Expr:
        if part not in self.done:
            self.done[part] = self._rational(part)
        return self.done[part]

    def _rational(self, part: sp.Expr) -> sp.Expr:
        if part.is_Symbol or part.is_Rational:
            return part
        if part is sp.pi:
            return PI
        if part.is_Add or part.is_Mul or (part.is_Pow and part.exp.is_Integer):
            return part.func(*map(self.rational, part.args))
        if part.is_number:
            if not part.is_real:
                raise Undecided(_NOT_RATIONAL)
            return exact(float(part))
        x = part.args[0]
        if part.is_Pow and part.exp.is_Rational:
            return self._root(x, part.exp.q) ** part.exp.p
        if part.is_Pow:
            whole, exponent = part.exp.as_coeff_Add()
            if whole or exponent.could_extract_minus_sign():
                sign = -1 if exponent.could_extract_minus_sign() else 1
                return self.rational(x**whole) * self.rational(x ** (sign * exponent)) ** sign
        elif isinstance(part, sp.exp) and x.could_extract_minus_sign():
            return 1 / self.rational(sp.exp(-x))
        elif isinstance(part, sp.sinh | sp.cosh | sp.tanh):
            e = self.rational(sp.exp(x))
            return {sp.sinh: (e - 1 / e) / 2, sp.cosh: (e + 1 / e) / 2, sp.tanh: (e**2 - 1) / (e**2 + 1)}[part.func]
        elif isinstance(part, sp.sin | sp.cos | sp.tan):
            h = self._term(sp.tan(x / 2, evaluate=False))
            sine, cosine = 2 * h / (1 + h**2), (1 - h**2) / (1 + h**2)
            return {sp.sin: sine, sp.cos: cosine, sp.tan: 2 * h / (1 - h**2)}[part.func]
        elif not isinstance(part, sp.exp | sp.log | sp.atan | sp.asinh | sp.asin | sp.acos):
            raise Undecided(_NOT_RATIONAL)
        return self._term(part)

    def _term(self, term: sp.Expr) -> sp.Expr:
        """The state of a transcendental term, or its new unknown if it is constant."""
        if term in self.terms:
            return self.terms[term]
        own = sp.Symbol(f"term {len(self.terms)}")
        self.terms[term] = own
        if not term.free_symbols & self.varying:
            self.meanings[own] = term
            return own
        x, inner = term.args[0], self.rational(term.args[0])
        if term.is_Pow:
            chain = [(own * self.rational(term.exp) / inner, inner)]
            if term.exp.free_symbols & self.varying:
                chain.append((own * self.rational(sp.log(x)), self.rational(term.exp)))
        elif isinstance(term, sp.exp | sp.tan):
            chain = [(own if isinstance(term, sp.exp) else 1 + own**2, inner)]
        else:
            chain = [(self.rational(term.fdiff()), inner)]
        self.chains[own] = chain
        self.initial[own] = self.rational(self._at_start(term))
        return own

    def _root(self, radicand: sp.Expr, degree: int) -> sp.Expr:
        key = sp.Pow(radicand, sp.Rational(1, degree), evaluate=False)
        inner, start = self.rational(radicand), self._at_start(radicand)
        if key not in self.terms:
            own = self.terms[key] = sp.Symbol(f"term {len(self.terms)}")
            if radicand.free_symbols & self.varying:
                self.chains[own] = [(own / (degree * inner), inner)]
                self.initial[own] = sp.S.One if start.is_number else self._root(start, degree)
            else:
                self._solve_for_unknown(inner, own, key)
        return self.terms[key] * (self.rational(start ** sp.Rational(1, degree)) if start.is_number else 1)

    def _solve_for_unknown(self, radicand: sp.Expr, root: sp.Symbol, meaning: sp.Expr) -> None:
        """Make a constant root an unknown, in place of one that its equation then gives."""
        equation = sp.together(substitute(radicand, self.replaced) - root**meaning.exp.q).as_numer_denom()[0]
        for unknown in reversed(self.system.unknowns):
            if (polynomial := equation.as_poly(unknown)) is not None and polynomial.degree() == 1:
                value = -polynomial.nth(0) / polynomial.nth(1)
                self.replaced = {x: substitute(y, {unknown: value}) for x, y in self.replaced.items()}
                self.replaced[unknown], self.meanings[root] = value, meaning
                return
        raise Undecided(_NOT_RATIONAL)

    def _at_start(self, term: sp.Expr) -> sp.Expr:
        value = substitute(term, self.start)
        if value.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I, sp.AccumBounds):
            raise Undecided(_NOT_RATIONAL)
        return value

    def _rate(self, expression: sp.Expr) -> sp.Expr:
        """The derivative in time. An input inside a term becomes a state, driven by its own derivative."""
        total = sp.S.Zero
        for symbol in symbols_of([expression]):
            if symbol in self.inputs:
                self.inputs[self.inputs.index(symbol)] = self.equations[symbol] = sp.Symbol(f"{symbol}'")
                self.initial[symbol] = self.start[symbol]
            if symbol in self.chains and symbol not in self.equations:
                self.equations[symbol] = sp.Add(*(slope * self._rate(x) for slope, x in self.chains[symbol]))
            total += expression.diff(symbol) * self.equations.get(symbol, int(symbol == TIME))
        return total

    def _starts_are_unrelated(self) -> bool:
        """Functionally independent arguments make transcendental values algebraically independent."""
        terms = [term for term in self.meanings.values() if not (term.is_Pow and term.exp.is_Rational)]
        tape = Tape(term.exp * sp.log(term.base) if term.is_Pow else term.args[0] for term in terms)
        numbers, rng = Balls(256), random.Random(0)
        with numbers.active():
            values = tape.run(numbers, {x: numbers.series([numbers.draw(rng)]) for x in tape.symbols})
            gradients = tape.gradients(numbers, values, {x: j for j, x in enumerate(tape.symbols)})
            rows = [[g[j][0] if j in g else 0 for j in range(len(tape.symbols))] for g in gradients]
            return len(numbers.echelon(rows)) == len(terms)
