"""A piecewise system as a smooth one in which further inputs choose the branch.

The state carries over from one branch to the next, as it does in a record that visits them all. Whole
equations are mixed, not their pieces, because a mixture inside a nonlinearity would show too much.
"""

from collections.abc import Sequence
from dataclasses import replace

import sympy as sp

from symid.identifiability.systems.modes import Modes, Reach, find_modes
from symid.identifiability.systems.system import SmoothSystem, reached
from symid.identifiability.systems.tape import parts_of, symbols_of, written_out_size
from symid.identifiability.systems.work import Undecided, Work
from symid.spec.algebra.linearity import split_terms
from symid.spec.language.functions import Branching, Lookup, Sign, Where
from symid.spec.model import Model
from symid.spec.parts import TIME, Parameter

_BORDERS_TRIED = 8


def without_branches(system: SmoothSystem, model: Model, work: Work, reach: Reach) -> SmoothSystem:
    kinds = [part for part in parts_of(system.expressions()) if isinstance(part, Where | Branching | Lookup)]
    if not kinds:
        return system
    # sympy walks a condition as a tree, in which every nested corner doubles what it holds.
    work.spend(20 * written_out_size([part.args[0] for part in kinds], doubled=Branching))
    lengths = symbols_of(delay.length for delay in model.delays)
    held = [*model.unknowns, *(Parameter(level.name) for level in model.rest_levels)]
    # At the corners of min, max, abs and tables the branches meet, so they say themselves where the corner is.
    spelt = _spelt_with_where(system)
    jumps = {spelt[part.args[0]] for part in kinds if isinstance(part, Where | Sign)}
    system = system.substituted(spelt)
    rests = [list(rest.values()) for rest in system.rests]
    if rests and _is_piecewise(rests[0]):
        modes = find_modes(rests[0], held, lengths, work)
        rests = [modes.smooth(rests[0], mode) for mode in modes.chosen]
    system = replace(system, rests=tuple(dict(zip(system.steady, rest, strict=True)) for rest in rests))
    moving, starts = [*system.equations.values(), *system.outputs], list(system.initial.values())
    if not _is_piecewise([*moving, *starts, *system.doubtful]):
        return replace(system, has_all_solutions=False, has_only_solutions=False)
    modes = find_modes([*moving, *starts, *system.doubtful], held, lengths, work, reach)
    if reach is Reach.MIXED:
        return _freely_mixed(system, modes, jumps)
    size = sum(1 for _ in parts_of(moving))
    work.spend(5 * size * (len(modes.chosen) + 2 * _BORDERS_TRIED * len(jumps)))
    versions = list(dict.fromkeys(tuple(modes.smooth(moving, mode)) for mode in modes.chosen))
    count = len(system.equations)
    _require_visible_phases(system, modes.choices, versions)
    dynamics = list(dict.fromkeys(version[:count] for version in versions))
    switches = tuple(sp.Symbol(f"switch {k}") for k in range(1, len(dynamics)))
    plain = _shows_its_branch(system, modes.choices)
    smooth = replace(
        system,
        equations={state: _mixed([f[i] for f in dynamics], switches) for i, state in enumerate(system.equations)},
        initial=dict(zip(system.initial, modes.smooth(starts, modes.chosen[0]), strict=True)),
        outputs=tuple(dict.fromkeys(output for version in versions for output in version[count:])),
        doubtful=tuple(modes.smooth(system.doubtful, modes.chosen[0])),
        switches=switches,
        is_piecewise=True,
        has_all_solutions=system.has_all_solutions and plain,
        has_only_solutions=system.has_only_solutions and plain and modes.are_all,
    )
    for border in _visible_borders(modes, jumps, moving):
        smooth = _with_border(smooth, border)
    if _misses_a_branch(system, smooth, modes):
        smooth = replace(
            smooth, incomplete="some branches are never taken near the guesses; other guesses may reach them"
        )
    if len(versions) > 1:
        return smooth.noting("The model is piecewise: the verdicts hold only if the data visit every branch.")
    return smooth.noting("The model is piecewise, but stays in one branch near its guesses; the verdicts are for it.")


def _freely_mixed(system: SmoothSystem, modes: Modes, jumps: set[sp.Expr]) -> SmoothSystem:
    """Return a system that shows all that any combination of branches does: new inputs weigh each choice's branches."""
    weights: list[sp.Symbol] = []
    mixed: dict[sp.Expr, sp.Expr] = {}

    def weight() -> sp.Symbol:
        weights.append(sp.Symbol(f"weight {len(weights)}"))
        return weights[-1]

    moving = [*system.equations.values(), *system.outputs, *system.doubtful]
    for part in parts_of(moving):
        arguments = tuple(mixed[argument] for argument in part.args)
        if isinstance(part, Where):
            mixed[part] = arguments[2] + weight() * (arguments[1] - arguments[2])
        elif isinstance(part, Lookup):
            # Any segment is a sum of the table's values, each times a straight line.
            values = dict.fromkeys(sp.S.One if it.is_number else it for it in arguments[1 + len(part.knots) :])
            mixed[part] = sp.Add(*((weight() + weight() * arguments[0]) * it for it in values))
        else:
            mixed[part] = part if arguments == part.args else part.func(*arguments)
    smooth = replace(
        system,
        equations={state: mixed[it] for state, it in system.equations.items()},
        initial=dict(zip(system.initial, modes.smooth(list(system.initial.values()), modes.chosen[0]), strict=True)),
        outputs=tuple(mixed[it] for it in system.outputs),
        doubtful=tuple(mixed[it] for it in system.doubtful),
        inputs=(*system.inputs, *weights),
    )
    for border in (mixed[it] for it in mixed if it in jumps or -it in jumps):
        smooth = _with_border(smooth, border)
    return smooth


def _spelt_with_where(system: SmoothSystem) -> dict[sp.Expr, sp.Expr]:
    """Each part of the system without `min`, `max`, `abs` and `sign`. Shared parts are rewritten once."""
    spelt: dict[sp.Expr, sp.Expr] = {}
    for part in parts_of(system.expressions()):
        arguments = tuple(spelt[argument] for argument in part.args)
        if isinstance(part, Branching):
            spelt[part] = part.branches(*arguments)
        else:
            spelt[part] = part if arguments == part.args else part.func(*arguments)
    return spelt


def _is_piecewise(expressions: Sequence[sp.Expr]) -> bool:
    return any(isinstance(part, Where | Lookup) for part in parts_of(expressions))


def _mixed(versions: Sequence[sp.Expr], switches: Sequence[sp.Symbol]) -> sp.Expr:
    first, *others = versions
    return first + sp.Add(*(w * (other - first) for w, other in zip(switches, others, strict=True) if other != first))


def _shows_its_branch(system: SmoothSystem, choices: Sequence[sp.Expr]) -> bool:
    """Whether the data alone say which branch holds, so that another solution cannot take another."""
    hidden = {*system.unknowns, *system.steady, *system.equations} - set(system.outputs)
    return not hidden.intersection(symbols_of(choice.args[0] for choice in choices))


def _misses_a_branch(system: SmoothSystem, smooth: SmoothSystem, modes: Modes) -> bool:
    """Whether other values of the unknowns could open a branch that shows more."""
    unknowns, varying = set(system.unknowns), {TIME, *system.inputs, *system.equations}
    lost = unknowns.intersection(symbols_of(system.expressions())).difference(symbols_of(smooth.expressions()))
    conditions = [reached(choice.args[:1], {}) for choice in modes.partial]
    return bool(lost and modes.partial) or any(used & unknowns and used & varying for used in conditions)


def _require_visible_phases(
    system: SmoothSystem, choices: Sequence[sp.Expr], versions: Sequence[Sequence[sp.Expr]]
) -> None:
    """A switch in time happens once, so of what acts unseen before it the data show only the final effect."""
    driven = {*system.equations, *system.inputs}
    if not any(TIME in used and not used & driven for used in (reached(c.args[:1], {}) for c in choices)):
        return
    count = len(system.equations)
    seen = set().union(*(reached(v[count:], dict(zip(system.equations, v, strict=False))) for v in versions))
    acting = symbols_of(equation for version in versions for equation in version)
    if hidden := [symbol.name for symbol in acting if symbol in system.unknowns and symbol not in seen]:
        raise Undecided(f"{hidden[0]} acts only during a time in which no output shows it")


def _visible_borders(modes: Modes, jumps: set[sp.Expr], moving: Sequence[sp.Expr]) -> list[sp.Expr]:
    """The conditions whose change of sign changes an equation."""
    found: dict[sp.Expr, None] = {}
    for choice, pairs in modes.borders.items():
        if isinstance(choice, Where) and {choice.args[0], -choice.args[0]} & jumps:
            for one, other in pairs[:_BORDERS_TRIED]:
                (border,) = modes.smooth([choice.args[0]], one)
                if not {border, -border} & found.keys() and modes.smooth(moving, one) != modes.smooth(moving, other):
                    found[border] = None
    return list(found)


def _with_border(system: SmoothSystem, border: sp.Expr) -> SmoothSystem:
    """The data show where a condition is zero but not its size, so it is an output with an unknown gain."""
    unknowns = set(system.unknowns)
    if not border.free_symbols & {*unknowns, *system.equations} or border in system.outputs:
        return system
    terms = [term for term in split_terms(border, {TIME, *system.inputs, *system.equations}) if term != 1]
    gain = sp.Symbol(f"gain {len(system.nuisances)}")
    system = replace(system, nuisances=(*system.nuisances, gain))
    # Only a flat border is fixed, up to that gain, by where it lies.
    if all(term.is_Symbol for term in terms) or (len(terms) == 1 and not terms[0].free_symbols & unknowns):
        return replace(system, outputs=(*system.outputs, gain * border))
    return replace(system, doubtful=(*system.doubtful, gain * border))
