"""The form in which the tests see a model, and what its structure alone says about it."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import sympy as sp

from symid.identifiability.systems.tape import symbols_of

Assignments = Mapping[sp.Symbol, sp.Expr]


@dataclass(frozen=True)
class SmoothSystem:
    """States driven by free inputs. A symbol that no field lists is a known number of no special value."""

    equations: Assignments
    initial: Assignments
    outputs: tuple[sp.Expr, ...]
    inputs: tuple[sp.Symbol, ...]
    unknowns: tuple[sp.Symbol, ...]
    # The sample time of a model in discrete time.
    step: sp.Expr | None = None
    # Unknowns that a reformulation brought in, about which nobody asks.
    nuisances: tuple[sp.Symbol, ...] = ()
    # Outputs that say at least as much as something the data show, and perhaps more.
    doubtful: tuple[sp.Expr, ...] = ()
    # Inputs that choose between the branches of a piecewise model.
    switches: tuple[sp.Symbol, ...] = ()
    # The symbols of steady initial values with their guesses, and for each branch what vanishes at rest.
    steady: Mapping[sp.Symbol, float | None] = field(default_factory=dict)
    rests: tuple[Assignments, ...] = ()
    # Whether every other solution of the model solves this system, and the reverse.
    has_all_solutions: bool = True
    has_only_solutions: bool = True
    # Whether the model has branches, of which this system may show only some combinations.
    is_piecewise: bool = False
    # Why the model may identify more than this system does, if it may.
    incomplete: str = ""
    notes: tuple[str, ...] = ()

    def expressions(self) -> list[sp.Expr]:
        rests = [equation for rest in self.rests for equation in rest.values()]
        return [*self.equations.values(), *self.outputs, *self.doubtful, *self.initial.values(), *rests]

    def substituted(self, values: Assignments) -> "SmoothSystem":
        def each(equations: Assignments) -> Assignments:
            return {symbol: substitute(equation, values) for symbol, equation in equations.items()}

        return replace(
            self,
            equations=each(self.equations),
            initial=each(self.initial),
            outputs=tuple(substitute(output, values) for output in self.outputs),
            doubtful=tuple(substitute(output, values) for output in self.doubtful),
            rests=tuple(each(rest) for rest in self.rests),
        )

    def noting(self, note: str) -> "SmoothSystem":
        return replace(self, notes=(*self.notes, note))


def substitute(expression: sp.Expr, values: Assignments) -> sp.Expr:
    """Like `xreplace`, but it visits shared parts once and takes fitted exponents of zero to be positive."""
    done: dict[sp.Expr, sp.Expr] = {}

    def visit(part: sp.Expr) -> sp.Expr:
        if part in values:
            return values[part]
        if part not in done:
            arguments = tuple(visit(argument) for argument in part.args)
            if arguments == part.args:
                done[part] = part
            elif part.is_Pow and arguments[0] == 0 and not arguments[1].is_number:
                done[part] = sp.zoo if arguments[1].could_extract_minus_sign() else sp.S.Zero
            else:
                done[part] = part.func(*arguments)
        return done[part]

    return visit(expression)


def reached(expressions: Iterable[sp.Expr], equations: Assignments) -> set[sp.Symbol]:
    """The symbols on which the expressions depend, directly or through the equations."""
    seen: set[sp.Symbol] = set()
    waiting = list(expressions)
    while waiting:
        fresh = set(symbols_of([waiting.pop()])) - seen
        seen |= fresh
        waiting += [equations[symbol] for symbol in fresh if symbol in equations]
    return seen


def resting_states(system: SmoothSystem) -> dict[sp.Symbol, sp.Expr]:
    """The states that start at a known number and stay there, each with that number."""
    equations = system.equations
    resting = {state: start for state, start in system.initial.items() if start.is_number}
    users = defaultdict(list)
    for state in resting:
        for symbol in symbols_of([equations[state]]):
            users[symbol].append(state)
    waiting = list(resting)
    while waiting:
        if (state := waiting.pop()) not in resting:
            continue
        if substitute(equations[state], resting) != (0 if system.step is None else resting[state]):
            del resting[state]
            waiting += users[state]
    return resting


def pruned(system: SmoothSystem) -> SmoothSystem:
    """The system without the states that never move or never reach an output."""
    if resting := resting_states(system):
        system = system.substituted(resting)
    seen = reached([*system.outputs, *system.doubtful], system.equations)
    initial = {state: start for state, start in system.initial.items() if state in seen}
    needed = set().union(*(reached(initial.values(), rest) for rest in system.rests))
    steady = {symbol: guess for symbol, guess in system.steady.items() if symbol in needed}
    return replace(
        system,
        equations={state: system.equations[state] for state in initial},
        initial=initial,
        inputs=tuple(signal for signal in system.inputs if signal in seen),
        steady=steady,
        rests=tuple({symbol: rest[symbol] for symbol in steady} for rest in system.rests if steady),
    )
