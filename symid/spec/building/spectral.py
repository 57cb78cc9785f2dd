"""The gains of a model that has no state-space form, because a block is improper or is no ratio of polynomials.

In terms of `s`, each transfer entry and each state is linear in the others and in the inputs, `v = M v + N u`. So the
outputs `y = C v + D u` have the gains `C inv(I - M) N + D`.
"""

from collections.abc import Mapping, Sequence

import sympy as sp

from symid.spec.language.parser import ExpressionError
from symid.spec.parts import LAPLACE, TIME, Delayed


def gains_of(
    signals: Mapping[sp.Symbol, sp.Expr],
    outputs: Sequence[sp.Expr],
    inputs: Sequence[sp.Symbol],
    delays: Sequence[Delayed],
) -> sp.ImmutableMatrix:
    """`signals` gives each entry, and each state as its slope over `s`."""
    delayed = {it.symbol: sp.Symbol(it.source) * sp.exp(-it.length * LAPLACE) for it in delays if it.kind == "input"}
    columns, order = [*signals, *inputs], len(signals)
    rows = sp.Matrix([it.xreplace(delayed) for it in (*signals.values(), *outputs)])
    whole = rows.jacobian(columns)
    # A jump has a slope of zero, so only the equation itself shows it.
    if whole.has(TIME, *columns) or any(it.has(*columns) for it in rows.atoms(sp.Function)):
        raise ExpressionError("with this block the model has only a frequency response, so all of it must be linear")
    loop = sp.eye(order) - whole[:order, :order]
    try:
        inner = loop.LUsolve(whole[:order, order:], iszerofunc=lambda entry: entry == 0)
    except ValueError:
        raise ExpressionError("the loop that this block is in has no solution") from None
    return sp.ImmutableMatrix(whole[order:, :order] * inner + whole[order:, order:])
