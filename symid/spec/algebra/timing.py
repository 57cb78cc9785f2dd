"""What a model does at set times, whatever its inputs are."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import sympy as sp

from symid.spec.language.expressions import exact
from symid.spec.language.functions import Branching, Lookup, Magnitude, Maximum, Minimum, Where
from symid.spec.parts import TIME, Condition, Event

if TYPE_CHECKING:
    from symid.spec.model import Model


def switch_times(model: "Model") -> list[sp.Expr]:
    """Return the instants at which time alone sets off a switch, a corner or an event, as formulas of the values."""
    static = {TIME, *(it.symbol for it in model.unknowns), *map(sp.Symbol, model.knowns)}
    timed = [it for it in (*(state.equation for state in model.states), *model._of_events) if it.has(TIME)]
    guards = {guard for it in timed for guard in _guards_in(it)}
    # The sizes in an event's guard are only its leeway for rounding.
    guards |= {part.replace(Magnitude, lambda _: sp.S.Zero) for it in model.events for part in _alternatives(it.guard)}
    slopes = {guard: guard.diff(TIME) for guard in guards if guard.has(TIME) and guard.free_symbols <= static}
    lines = [(guard, slope) for guard, slope in slopes.items() if slope != 0 and not slope.has(TIME)]
    return sorted({-guard.xreplace({TIME: sp.S.Zero}) / slope for guard, slope in lines}, key=sp.default_sort_key)


def _guards_in(expression: sp.Expr) -> Iterator[sp.Expr]:
    for part in expression.atoms(Where, Branching, Lookup):
        if isinstance(part, Lookup):
            yield from (part.args[0] - knot for knot in (part.knots[0], part.knots[-1]))
        else:
            yield part.args[0] - part.args[1] if isinstance(part, Minimum | Maximum) else part.args[0]


def _alternatives(guard: sp.Expr) -> list[sp.Expr]:
    """Return the comparisons that `and` and `or` have joined in a guard."""
    if isinstance(guard, Minimum | Maximum):
        return [part for argument in guard.args for part in _alternatives(argument)]
    return [guard]


def timed_parts(model: "Model", condition: Condition) -> list[str]:
    """Return the events and equations that depend on time under the condition's numbers, named as in a message."""
    fillers = {name: condition.values.get(name, name) for name in (*model.knowns, *condition.values)}
    numbers = {name: model.knowns.get(it) if isinstance(it, str) else it for name, it in fillers.items()}
    known = {sp.Symbol(name): exact(number) for name, number in numbers.items() if number is not None}
    events = [event.name for event in model.events if _is_timed(event, known)]
    states = [it.name for it in model.states if it.equation.has(TIME) and it.equation.xreplace(known).has(TIME)]
    # A state of a block is named after its entry, and a delayed copy after its original.
    owners = dict.fromkeys(name.removeprefix("delay(").partition("[")[0].partition(",")[0] for name in states)
    return [*(f"the event '{name}'" for name in events), *(f"the equation of '{name}'" for name in owners)]


def _is_timed(event: Event, known: Mapping[sp.Symbol, sp.Expr]) -> bool:
    guard = event.guard.xreplace(known)
    changes_nothing = all(value.xreplace(known) == state for state, value in event.resets)
    return bool(guard.has(TIME)) and not changes_nothing and not _never_holds(guard)


def _never_holds(guard: sp.Expr) -> bool:
    if isinstance(guard, Minimum | Maximum):
        return (any if isinstance(guard, Minimum) else all)(map(_never_holds, guard.args))
    return bool(guard.is_number and guard.is_nonpositive)
