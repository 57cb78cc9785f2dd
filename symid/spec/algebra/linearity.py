"""Recognising dynamics of the form `x' = A x + B w`, where `w` depends on the inputs alone."""

from dataclasses import dataclass

import sympy as sp

from symid.spec.model import Model
from symid.spec.parts import TIME


@dataclass(frozen=True)
class LinearForm:
    """`a` and `b` hold expressions of parameters and constants; `forcing` lists the entries of `w`."""

    a: sp.Matrix
    b: sp.Matrix
    forcing: tuple[sp.Expr, ...]


def varying_symbols(model: Model) -> set[sp.Symbol]:
    """All that changes along a record."""
    return {TIME, *(part.symbol for part in (*model.states, *model.inputs, *model.delays))}


def split_terms(expression: sp.Expr, varying: set[sp.Symbol]) -> dict[sp.Expr, sp.Expr]:
    """A sum of varying terms, each with its constant factor. Products of varying sums stay whole."""
    if not expression.free_symbols & varying:
        return {sp.S.One: expression} if expression != 0 else {}
    if expression.is_Add:
        total: dict[sp.Expr, sp.Expr] = {}
        for part in expression.args:
            for term, factor in split_terms(part, varying).items():
                total[term] = total.get(term, 0) + factor
        return {term: factor for term, factor in total.items() if factor != 0}
    factor, rest = expression.as_independent(*(expression.free_symbols & varying), as_Add=False)
    return (
        {term: factor * inner for term, inner in split_terms(rest, varying).items()} if rest.is_Add else {rest: factor}
    )


def linear_form(model: Model, equations: list[sp.Expr]) -> LinearForm | None:
    """The form of `equations`, one row each, or None when a state enters in any other way."""
    states = [state.symbol for state in model.states]
    hidden = {*states, *(delay.symbol for delay in model.delays if delay.kind == "state")}
    varying = varying_symbols(model)
    rows = [split_terms(equation, varying) for equation in equations]
    forcing = tuple(dict.fromkeys(term for row in rows for term in row if term not in states))
    if any(term.free_symbols & hidden for term in forcing):
        return None
    a, b = (
        sp.Matrix(len(rows), len(terms), [row.get(x, 0) for row in rows for x in terms]) for terms in (states, forcing)
    )
    return LinearForm(a, b, forcing)
