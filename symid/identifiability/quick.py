"""The local test alone, cheap enough to run before every fit."""

from dataclasses import dataclass, field
from functools import lru_cache

import sympy as sp

from symid.identifiability.cures.combinations import identifiable_combinations
from symid.identifiability.local.examination import examined
from symid.identifiability.systems.preparation import equations_of
from symid.identifiability.systems.work import Work
from symid.spec.language.functions import PIECEWISE
from symid.spec.model import Model

_WORK = 2e6


@dataclass(frozen=True)
class Undetermined:
    """The unknowns that no single experiment can identify, and combinations of them that one can."""

    names: tuple[str, ...] = ()
    combinations: tuple[sp.Expr, ...] = ()


@dataclass(frozen=True)
class _Question:
    """A model, compared by all that its verdicts depend on."""

    key: tuple[object, ...]
    model: Model = field(compare=False)


def undetermined(model: Model) -> Undetermined:
    """What is proved unidentifiable within a small amount of work. It never raises."""
    equations = equations_of(model)
    starts = [state.initial for state in model.states if state.initial is not None]
    # Guesses matter only in that they say which branches exist.
    piecewise = any(expression.has(*PIECEWISE) for expression in (*equations, *starts))
    guesses = model.unknowns if piecewise else ()
    return _answer(_Question((model.structure, model.sample_time, tuple(model.knowns.items()), guesses), model))


@lru_cache(maxsize=64)
def _answer(question: _Question) -> Undetermined:
    model, work = question.model, Work(_WORK)
    try:
        verdicts = examined(model, 0, work).verdicts
        names = tuple(unknown.name for unknown in model.unknowns if unknown.symbol in verdicts.unidentifiable)
        return Undetermined(names, identifiable_combinations(model, verdicts.test, work) if verdicts.test else ())
    except Exception:
        # This is advice on the side: whatever stops it must not stop a fit. `check` shows the cause.
        return Undetermined()
