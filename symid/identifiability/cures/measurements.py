"""Which further signal, if measured, would make a model identifiable."""

from dataclasses import dataclass

import sympy as sp

from symid.identifiability.local.directions import NullSpace, local_verdicts
from symid.identifiability.systems.modes import Reach
from symid.identifiability.systems.preparation import prepare
from symid.identifiability.systems.work import Undecided, Work
from symid.spec.model import Model


@dataclass(frozen=True)
class Advice:
    settling: tuple[str, ...] = ()
    helping: tuple[str, ...] = ()
    untried: tuple[str, ...] = ()


def free_directions(model: Model, space: NullSpace) -> int:
    """How many directions move a parameter. Parameters must have been the first choice as keys."""
    return len(space.directions.keys() - {unknown.symbol for unknown in model.record_parameters})


def further_measurements(model: Model, space: NullSpace, seed: int, work: Work, reach: Reach) -> Advice:
    """Each state and definition in turn as one more output. Initial states count once no parameter is free."""

    def shortfall(left: NullSpace) -> int:
        return free_directions(model, left) if free_directions(model, space) else len(left.directions)

    measured = {output.equation for output in model.outputs}
    candidates: dict[str, sp.Expr] = {state.name: state.symbol for state in model.states if not state.internal}
    candidates |= model.signals
    left: dict[str, int | None] = {name: None for name, signal in candidates.items() if signal not in measured}
    for name in left:
        try:
            test = local_verdicts(prepare(model, work, candidates[name], reach), seed, work).test
        except Undecided:
            continue
        left[name] = shortfall(test.spaces[0]) if test else None
    best = min((count for count in left.values() if count is not None), default=shortfall(space))
    return Advice(
        settling=tuple(name for name, count in left.items() if count == 0),
        helping=tuple(name for name, count in left.items() if count == best and 0 < best < shortfall(space)),
        untried=tuple(name for name, count in left.items() if count is None),
    )
