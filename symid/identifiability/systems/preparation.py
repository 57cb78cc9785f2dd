"""A `Model` as a `SmoothSystem` without delays that is regular at its start."""

from dataclasses import replace

import sympy as sp

from symid.identifiability.systems.branches import without_branches
from symid.identifiability.systems.delays import first_value, without_delays
from symid.identifiability.systems.modes import Reach
from symid.identifiability.systems.staircases import without_staircases
from symid.identifiability.systems.system import SmoothSystem, pruned, reached, substitute
from symid.identifiability.systems.tape import parts_of, written_out_size
from symid.identifiability.systems.work import Undecided, Work
from symid.spec.algebra.linearity import split_terms
from symid.spec.language.expressions import exact
from symid.spec.language.graph import Graph
from symid.spec.language.implicit import Implicit
from symid.spec.model import Model
from symid.spec.parts import TIME


def known_values(model: Model) -> dict[sp.Symbol, sp.Expr]:
    return {sp.Symbol(name): exact(value) for name, value in model.knowns.items()}


def equations_of(model: Model) -> list[sp.Expr]:
    return [state.equation for state in model.states] + [output.equation for output in model.outputs]


def prepare(model: Model, work: Work, also_measured: sp.Expr | None = None, reach: Reach = Reach.SOME) -> SmoothSystem:
    if model._spectral:
        raise Undecided("the test needs equations in time, and this model has only a frequency response")
    if model.events:
        raise Undecided("the test cannot follow [events]")
    written = sp.Tuple(*equations_of(model), *(x.initial for x in model.states if x.initial is not None))
    if written.has(Graph):
        raise Undecided("the definitions are too large to be written out for the test")
    if written.has(Implicit):
        raise Undecided("the test cannot solve the equations of [algebraic]")
    knowns = known_values(model)
    system = _as_written(model, also_measured)
    work.spend(40 * sum(1 for _ in parts_of(system.expressions())))
    system = system.substituted(knowns)
    system = without_delays(system, model, knowns, work) if model.delays else pruned(system)
    system = pruned(without_branches(without_staircases(system, model), model, work, reach))
    if _may_have_several_equilibria(system, work):
        system = system.noting(
            "Should there be several equilibria, the verdicts are for one where only states guessed as 0 are at zero."
        )
    if not system.equations:
        # Without states every row stands alone, and time is one more input.
        aliased = system.step is not None and any(output.has(TIME) for output in system.outputs)
        complete = system.has_all_solutions and not aliased
        system = system.substituted({TIME: (moment := sp.Symbol("any time"))})
        return replace(system, inputs=(*system.inputs, moment), step=None, has_all_solutions=complete)
    return _regular_at_start(system)


def _as_written(model: Model, also_measured: sp.Expr | None) -> SmoothSystem:
    steady = {state.symbol: sp.Symbol(f"{state.name}(steady)") for state in model.states if state.initial is None}
    initial: dict[sp.Symbol, sp.Expr] = {}
    for state in model.states:
        # A delayed copy, which comes after its original, starts where that does.
        initial[state.symbol] = steady.get(state.symbol) or initial.get(state.initial, state.initial)
    start = {TIME: sp.S.Zero, **initial, **{signal.symbol: first_value(model, signal.name) for signal in model.inputs}}
    start |= {delay.symbol: start.get(sp.Symbol(delay.source), sp.S.Zero) for delay in model.delays}
    discrete = model.sample_time is not None
    resting = [state for state in model.states if state.initial is None]
    rest = {steady[x.symbol]: substitute(x.equation - (x.symbol if discrete else 0), start) for x in resting}
    return SmoothSystem(
        equations={state.symbol: state.equation for state in model.states},
        initial=initial,
        outputs=(*(output.equation for output in model.outputs), *([] if also_measured is None else [also_measured])),
        inputs=tuple(signal.symbol for signal in model.inputs),
        unknowns=tuple(unknown.symbol for unknown in model.unknowns),
        step=None if model.sample_time is None else exact(model.sample_time),
        steady={steady[state.symbol]: state.guess for state in resting},
        rests=(rest,) if rest else (),
    )


def _may_have_several_equilibria(system: SmoothSystem, work: Work) -> bool:
    residuals = [residual for rest in system.rests for residual in rest.values()]
    work.spend(50 * written_out_size(residuals))
    return any(not term.is_Atom for residual in residuals for term in split_terms(residual, set(system.steady)))


def _singular_at_start(system: SmoothSystem) -> list[sp.Expr]:
    """The arguments of roots, powers, logarithms and divisions that are zero at the start."""
    start = {TIME: sp.S.Zero, **system.initial}
    critical = []
    for part in parts_of([*system.equations.values(), *system.outputs, *system.doubtful]):
        if part.is_Pow and not (part.exp.is_Integer and part.exp > 0):
            critical.append(part.base)
        elif isinstance(part, sp.log | sp.asin | sp.acos | sp.atan2):
            squares = sp.Add(*(argument**2 for argument in part.args))
            critical.append(1 - squares if isinstance(part, sp.asin | sp.acos) else squares)
    return [x for x in critical if x.free_symbols & start.keys() and substitute(x, start) == 0]


def _regular_at_start(system: SmoothSystem) -> SmoothSystem:
    """Where no power series starts, the test starts a little later, from an unknown state.

    That loses what the true start says. A change of the unknowns that only rescales a state's distance
    from its true start keeps that start, so this distance, with an unknown gain, bounds the loss.
    """
    if not (singular := _singular_at_start(system)):
        return system
    involved = reached(singular, {})
    # A lone state that moves passes through every nearby value, so its later start is as good as any.
    complete = system.has_all_solutions and len(system.equations) == 1 and TIME not in involved
    if any(not argument.free_symbols & system.equations.keys() for argument in singular):
        involved = set(system.equations)
        system = system.substituted({TIME: TIME + sp.Symbol("later start")})
    states = [state for state in system.equations if state in involved]
    starts = {state: sp.Symbol(f"{state}(later)") for state in states}
    gains = {state: sp.Symbol(f"{state}(gain)") for state in states}
    return replace(
        system,
        initial={**system.initial, **starts},
        doubtful=(*system.doubtful, *(gains[state] * (state - system.initial[state]) for state in states)),
        nuisances=(*system.nuisances, *starts.values(), *gains.values()),
        has_all_solutions=complete,
        has_only_solutions=False,
    ).noting("The equations are singular at the initial values, so the test starts just after them.")
