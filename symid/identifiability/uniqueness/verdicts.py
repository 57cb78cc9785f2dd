"""The global test: which locally identifiable unknowns have one value, and which have several."""

import random
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import sympy as sp

from symid.identifiability.local.expansion import Expansion
from symid.identifiability.systems.arithmetic import BadPoint, Balls
from symid.identifiability.systems.system import SmoothSystem
from symid.identifiability.systems.tape import parts_of
from symid.identifiability.systems.work import Undecided
from symid.identifiability.uniqueness.lifting import PI, Lifted, lift, settled_by
from symid.identifiability.uniqueness.proofs import Finding, OtherSolution
from symid.identifiability.uniqueness.solutions import Solutions
from symid.spec.language.spelling import spell

Change = Mapping[sp.Symbol, sp.Expr | None]


def findings(system: SmoothSystem, asked: Sequence[sp.Symbol], seed: int) -> Iterator[Finding]:
    """Each finding as soon as it is proved, so that stopping early loses none."""
    several: set[sp.Symbol] = set()
    for change in _plain_symmetries(system, asked):
        if _gives_same_outputs(system, change, seed):
            several |= change.keys()
            yield _other_solution(change, asked)
    with suppress(Undecided, BadPoint):
        if system.has_all_solutions or system.has_only_solutions:
            yield from _solved(system, [x for x in asked if x not in several], asked, seed)


def _solved(
    system: SmoothSystem, unsettled: list[sp.Symbol], asked: Sequence[sp.Symbol], seed: int
) -> Iterator[Finding]:
    if not unsettled:
        return
    lifted = lift(system)
    unique: set[sp.Symbol] = set()
    while True:
        # What is unique is as good as known, and so are terms such as exp(a) that hold nothing else.
        open_unknowns = {*system.unknowns, *system.nuisances} - unique
        known = {x for x, term in lifted.meanings.items() if not term.free_symbols & open_unknowns}
        remaining = tuple(x for x in lifted.system.unknowns if x not in unique | known)
        solutions, before = Solutions(replace(lifted.system, unknowns=remaining), seed), len(unique)
        for _ in solutions.narrow():
            if system.has_all_solutions:
                unique |= _unique(solutions, lifted, open_unknowns - unique)
            if proved := [x for x in unsettled if x in unique]:
                unsettled = [x for x in unsettled if x not in unique]
                yield Finding(unique=tuple(x.name for x in proved))
            if not unsettled:
                return
        if lifted.is_exact or len(unique) == before:
            break
    if not system.has_only_solutions:
        return
    for unknown in (x for x in unsettled if x in solutions.identifiable):
        for change in solutions.alternatives(unknown):
            change = {x: None if y is None else y.xreplace({PI: sp.pi}) for x, y in change.items()}
            if not lifted.is_exact:
                change = {x: y for x, y in change.items() if x not in lifted.meanings}
            if lifted.is_exact or _gives_same_outputs(system, change, seed):
                yield _other_solution(change, asked)
        if lifted.is_exact and solutions.has_real_alternative(unknown):
            yield Finding(several=(unknown.name,))


def _unique(solutions: Solutions, lifted: Lifted, open_unknowns: set[sp.Symbol]) -> set[sp.Symbol]:
    forms = {x: lifted.replaced.get(x, x) for x in sorted(open_unknowns, key=str)}
    found = {x for x, form in forms.items() if solutions.is_unique(form)}
    for symbol, term in lifted.meanings.items():
        if (unknown := settled_by(term, open_unknowns - found)) is not None and solutions.is_unique(symbol):
            found.add(unknown)
    return found


def _other_solution(change: Change, asked: Sequence[sp.Symbol]) -> Finding:
    formulas = {x.name: None if y is None else spell(y) for x, y in change.items() if x in asked}
    return Finding(several=tuple(formulas), solution=OtherSolution(formulas))


def _plain_symmetries(system: SmoothSystem, asked: Sequence[sp.Symbol]) -> Iterator[Change]:
    """Changes worth trying that a rational form cannot show: a whole turn of an angle, or a lost sign."""
    parts = list(parts_of(system.expressions()))
    angles = {x for part in parts if isinstance(part, sp.sin | sp.cos | sp.tan) for x in part.free_symbols}
    angles |= {start for state, start in system.initial.items() if state in angles}
    inside = {
        x for part in parts if part.is_Function or (part.is_Pow and not part.exp.is_Integer) for x in part.free_symbols
    }
    for unknown in asked:
        if unknown in angles:
            yield {unknown: unknown + 2 * sp.pi}
        if unknown in inside:
            yield {unknown: -unknown}


def _gives_same_outputs(system: SmoothSystem, change: Change, seed: int) -> bool:
    """Whether the changed model is real and has the same outputs: by its equations, or else by its series."""
    formulas = {x: y for x, y in change.items() if y is not None}
    if not system.has_only_solutions or len(formulas) < len(change):
        return False
    changed = system.substituted(formulas)
    if changed.expressions() == system.expressions():
        return True
    if system.steady or system.step is not None:
        return False
    numbers, rng = Balls(1024), random.Random(seed)
    both = Expansion(system, system.unknowns), Expansion(changed, system.unknowns)
    if not set(both[1].constants) <= set(both[0].constants):
        return False
    length = 2 * (len(system.unknowns) + len(system.equations)) + 20
    with numbers.active(), suppress(BadPoint):
        point = {symbol: numbers.draw(rng) for symbol in both[0].constants}
        signals = both[0].draw_signals(numbers, length, rng, {})
        ours, theirs = (_real_outputs(expansion, numbers, point, signals, length) for expansion in both)
        # Equal must mean equal to many digits, not merely within wide error bounds.
        close = ((a - b).contains(0) and (a - b).rad() < 2**-500 for a, b in zip(ours, theirs, strict=True))
        return all(close) and numbers.spread < 200
    return False


def _real_outputs(
    expansion: Expansion,
    numbers: Balls,
    point: Mapping[sp.Symbol, Any],
    signals: Mapping[sp.Symbol, list[Any]],
    length: int,
) -> list[Any]:
    given, starts = expansion.initial_states(numbers, point)
    values = expansion.whole.run(numbers, expansion.solve(numbers, given, signals, length))
    if not all(value[0].imag.contains(0) for value in (*starts, *values)):
        raise BadPoint
    return [values[place][k] for place in expansion.whole.results[len(expansion.states) :] for k in range(length)]
