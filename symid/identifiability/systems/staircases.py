"""A system without `floor` and `mod`: each `floor(a)` that moves becomes one more free input.

The whole numbers are infinitely many, so a relation that holds at each of them holds for any value. The instants of the
jumps show where `a` is whole, which makes `a` an output.
"""

import math
from dataclasses import replace

import sympy as sp

from symid.identifiability.systems.system import SmoothSystem, pruned, reached, substitute
from symid.identifiability.systems.tape import parts_of
from symid.identifiability.systems.work import Undecided
from symid.spec.language.expressions import exact
from symid.spec.language.functions import Floor, Modulo, value_of
from symid.spec.model import Model
from symid.spec.parts import TIME


def without_staircases(system: SmoothSystem, model: Model) -> SmoothSystem:
    while remainder := _innermost(system, Modulo):
        system = system.substituted({remainder: remainder.with_floor()})
    arguments: dict[sp.Symbol, sp.Expr] = {}
    while stairs := _innermost(system, Floor):
        system = replace(system, has_all_solutions=False, has_only_solutions=False)
        if stairs.free_symbols & {TIME, *system.inputs, *system.equations}:
            count = sp.Symbol(f"count {len(arguments)}")
            system, arguments[count] = _as_input(system, stairs, count), stairs.args[0]
        else:
            system = _at_guesses(system, stairs, model)
    return _with_jumps_shown(system, arguments) if arguments else system


def _innermost(system: SmoothSystem, kind: type[sp.Function]) -> sp.Expr | None:
    return next((part for part in parts_of(system.expressions()) if isinstance(part, kind)), None)


def _at_guesses(system: SmoothSystem, stairs: Floor, model: Model) -> SmoothSystem:
    guesses = {it.name: it.guess for it in model.unknowns if it.guess is not None}
    is_guessed = {symbol.name for symbol in stairs.free_symbols} <= guesses.keys()
    if not is_guessed or not math.isfinite(value := value_of(stairs, guesses)):
        raise Undecided("floor, ceil or mod is taken of a value that the guesses do not give")
    return system.substituted({stairs: exact(value)})


def _as_input(system: SmoothSystem, stairs: Floor, count: sp.Symbol) -> SmoothSystem:
    at_start = [*system.initial.values(), *(it for rest in system.rests for it in rest.values())]
    if any(substitute(it, {stairs: count}).has(count) for it in at_start):
        raise Undecided("floor, ceil or mod is taken of an initial value")
    # Between the jumps, ceil is one more than floor.
    system = system.substituted({stairs: count, Floor(-stairs.args[0]): -1 - count})
    return replace(system, inputs=(*system.inputs, count))


def _with_jumps_shown(system: SmoothSystem, arguments: dict[sp.Symbol, sp.Expr]) -> SmoothSystem:
    """Samples place a jump only to within an interval, unless it acts on a slope in continuous time."""
    seen = reached([*system.outputs, *system.doubtful], {**system.equations, **arguments})
    states = reached(system.outputs, system.equations) & system.equations.keys() if system.step is None else ()
    sharp = reached((system.equations[state] for state in states), {})
    system = replace(
        system,
        outputs=(*system.outputs, *(it for count, it in arguments.items() if count in sharp)),
        doubtful=(*system.doubtful, *(it for count, it in arguments.items() if count in seen - sharp)),
    )
    note = "The model has floor, ceil or mod: the verdicts hold only if the data show many of their jumps."
    return pruned(system).noting(note)
