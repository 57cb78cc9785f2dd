"""A model's equations differentiated by its signals: the matrices of a linear model, or of a linearisation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from symid.errors import ModelError
from symid.spec.algebra.linearity import varying_symbols
from symid.spec.algebra.removable import with_limits
from symid.spec.model import Model


@dataclass(frozen=True)
class LinearMatrices:
    """`[[A, B], [C, D]]` for each distinct delay, with that delay; the first is zero."""

    delays: tuple[sp.Expr, ...]
    matrices: tuple[sp.Matrix, ...]
    is_linear: bool


def linear_matrices(model: Model) -> LinearMatrices:
    """In the matrices a delayed signal is its source, as at an equilibrium."""
    model._require_form_in_time()
    if model.conditions:
        raise ModelError(f"{model.label}: each of the conditions has matrices of its own")
    columns = [part.symbol for part in (*model.states, *model.inputs)]
    opened = {delay.symbol: sp.S.One for delay in model.delays if delay.kind == "gate"}
    equations = [equation.xreplace(opened) for equation in model.equations]
    sources = {delay.symbol: sp.Symbol(delay.source) for delay in model.delays if delay.kind != "gate"}
    lengths = {delay.symbol: delay.length for delay in model.delays}
    matrices = {sp.S.Zero: sp.zeros(len(equations), len(columns))}
    for row, equation in enumerate(equations):
        mended = with_limits(equation, frozenset(map(sp.Symbol, model.knowns)))
        for symbol in sorted(equation.free_symbols & {*columns, *sources}, key=str):
            matrix = matrices.setdefault(lengths.get(symbol, sp.S.Zero), sp.zeros(len(equations), len(columns)))
            matrix[row, columns.index(sources.get(symbol, symbol))] += mended.diff(symbol).xreplace(sources)
    varying = varying_symbols(model)
    # A jump has slope zero on both sides, so only the equation itself shows it.
    smooth = not any(part.args[0].free_symbols & varying for it in equations for part in it.atoms(sp.Function))
    constant = not any(matrix.free_symbols & varying for matrix in matrices.values())
    return LinearMatrices(tuple(matrices), tuple(matrices.values()), smooth and constant and not model.events)


def response(
    xp: Any, matrices: Sequence[Any], delays: Sequence[Any], order: int, omega: Any, sample_time: float | None
) -> Any:
    """The frequency response, (frequencies, outputs, inputs), with `xp` as the array library."""
    s = 1j * omega[:, None, None]
    whole: Any = sum(matrix * xp.exp(-s * delay) for matrix, delay in zip(matrices, delays, strict=True))
    if not order:
        return whole
    variable = s if sample_time is None else xp.exp(s * sample_time)
    states = xp.linalg.solve(variable * xp.eye(order) - whole[:, :order, :order], whole[:, :order, order:])
    return whole[:, order:, :order] @ states + whole[:, order:, order:]
