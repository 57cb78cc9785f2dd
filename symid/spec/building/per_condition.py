"""Derived quantities and constraints, once for each way in which the conditions fill their names."""

from collections.abc import Collection, Iterable, Mapping

import sympy as sp

from symid.spec.language.expressions import exact
from symid.spec.parts import Condition


def for_each_condition(
    formulas: Mapping[str, sp.Expr], conditions: Collection[Condition], taken: Collection[str] = ()
) -> dict[str, sp.Expr]:
    """Return each formula as the conditions see it, under a name that is not `taken`.

    A formula that all see alike keeps its name. Otherwise `tau` becomes `tau_cold` where the copy `k_cold` makes the
    difference, and takes the name of the condition where anything else does.
    """
    found: dict[str, sp.Expr] = {}
    for name, formula in formulas.items():
        slots = sorted(symbol.name for symbol in formula.free_symbols)
        # The first condition that fills the slots in each way.
        fillings: dict[tuple[float | str, ...], Condition] = {}
        for condition in conditions:
            fillings.setdefault(tuple(condition.values.get(slot, slot) for slot in slots), condition)
        if not fillings:
            found[name] = formula
        differing = [slot for k, slot in enumerate(slots) if len({filling[k] for filling in fillings}) > 1]
        for condition in fillings.values():
            own = "_".join([name, *_words(differing, condition)])
            while own in found or (own != name and (own in taken or own in formulas)):
                own += "_"
            found[own] = formula.xreplace(as_expressions(condition.values))
    return found


def with_fillers(expressions: Iterable[sp.Expr], conditions: Collection[Condition]) -> set[sp.Expr]:
    """Return the expressions, and for each that is a bare name, the names that conditions put in its place."""
    found = set(expressions)
    slots = {it.name for it in found if it.is_Symbol}
    fillers = (condition.values.get(slot) for condition in conditions for slot in slots)
    return found | {sp.Symbol(filler) for filler in fillers if isinstance(filler, str)}


def as_expressions(entries: Mapping[str, float | str]) -> dict[sp.Symbol, sp.Expr]:
    """Return a condition's values or starts as a substitution."""
    return {sp.Symbol(key): sp.Symbol(it) if isinstance(it, str) else exact(it) for key, it in entries.items()}


def _words(slots: Collection[str], condition: Condition) -> list[str]:
    """Return the words of the copies that fill the slots, or the condition's name if something else fills one."""
    fillers = {slot: condition.values[slot] for slot in slots if condition.values.get(slot, slot) != slot}
    if not all(str(filler).startswith(f"{slot}_") for slot, filler in fillers.items()):
        return [condition.name]
    return list(dict.fromkeys(str(filler).removeprefix(f"{slot}_") for slot, filler in fillers.items()))
