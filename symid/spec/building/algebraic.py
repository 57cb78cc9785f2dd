"""`[algebraic]`: equations sorted into the smallest sets that must be solved together, and each unknown's solution."""

from collections.abc import Mapping
from graphlib import TopologicalSorter

import numpy as np
import sympy as sp

from symid.errors import listed
from symid.spec.building.source import Source
from symid.spec.language import limits
from symid.spec.language.expressions import checked
from symid.spec.language.functions import JUMPING, deciding_symbols
from symid.spec.language.implicit import EquationSet, Implicit, argument, degree, unknown
from symid.spec.language.parser import ExpressionError

# An inverse that is written out keeps a model linear, but its program grows with the cube of its size.
_MOST_INVERTED, _MOST_INVERTED_IF_LINEAR = 4, 13


def solutions(
    equations: Mapping[str, sp.Expr], guesses: Mapping[str, float], static: set[sp.Symbol], source: Source
) -> dict[sp.Symbol, sp.Expr]:
    names, found = list(equations), dict[sp.Symbol, sp.Expr]()
    for rows, columns in _sets(equations, source):
        with source.at("algebraic", names[rows[0]]):
            own = [equations[names[row]].xreplace(found) for row in rows]
            symbols = [sp.Symbol(names[column]) for column in columns]
            solved = _solved(own, symbols, tuple(guesses[it.name] for it in symbols), static)
            found |= zip(symbols, map(checked, solved), strict=True)
    return found


def _sets(equations: Mapping[str, sp.Expr], source: Source) -> list[tuple[list[int], list[int]]]:
    """The numbers of each set's equations and unknowns, each set after those that it uses."""
    from scipy.sparse import csgraph, csr_array

    names = list(equations)
    numbers = {sp.Symbol(name): k for k, name in enumerate(names)}
    holds = np.zeros((len(names), len(names)), bool)
    for row, equation in enumerate(equations.values()):
        holds[row, [numbers[it] for it in equation.free_symbols & numbers.keys()]] = True
    # An equation need not stand under the name of the unknown that it determines.
    row_of = csgraph.maximum_bipartite_matching(csr_array(holds))
    if left := [name for name, row in zip(names, row_of, strict=True) if row < 0]:
        raise source.error(
            ("algebraic", left[0]),
            f"no equation is left to determine {listed(left)}, so the system is singular. An equation of states "
            "alone must first be differentiated by time",
        )
    labels = csgraph.connected_components(csr_array(holds[row_of]), connection="strong")[1]
    uses = {it: set(labels[holds[row_of[labels == it]].any(axis=0)].tolist()) - {it} for it in labels.tolist()}
    order = TopologicalSorter(uses).static_order()
    return [(sorted(row_of[labels == it].tolist()), np.flatnonzero(labels == it).tolist()) for it in order]


def _solved(
    equations: list[sp.Expr], symbols: list[sp.Symbol], guesses: tuple[float, ...], static: set[sp.Symbol]
) -> list[sp.Expr]:
    if len(symbols) > limits.COUPLED_UNKNOWNS:
        raise ExpressionError(f"{len(symbols)} unknowns are coupled, past the limit of {limits.COUPLED_UNKNOWNS}")
    if any(deciding_symbols(part) & set(symbols) for it in equations for part in it.atoms(*JUMPING)):
        raise ExpressionError(
            "the equation jumps with its own unknown; use min, max or tanh in place of where, sign, floor, ceil or mod"
        )
    matrix = sp.Matrix(equations).jacobian(symbols)
    if matrix.has(*symbols) or any(part.has(*symbols) for it in equations for part in it.atoms(sp.Function)):
        return _implicit(equations, symbols, guesses)
    rest, size = [it.xreplace(dict.fromkeys(symbols, sp.S.Zero)) for it in equations], len(symbols)
    if size == 1:
        return [-rest[0] / matrix[0]]
    varying = sp.Tuple(*rest).free_symbols - static
    most = _MOST_INVERTED_IF_LINEAR if all(degree(it, varying) <= 1 for it in rest) else _MOST_INVERTED
    if not matrix.free_symbols <= static or size > most:
        return _implicit(list(matrix * sp.Matrix(symbols) + sp.Matrix(rest)), symbols, guesses)
    # The inverse is then a matrix of constants, and a linear model stays linear.
    right = [sp.Symbol(f"right {k}") for k in range(size)]
    general = _implicit(list(matrix * sp.Matrix(symbols) - sp.Matrix(right)), symbols, guesses)
    inverse = [[it.xreplace(dict(zip(right, unit, strict=True))) for it in general] for unit in sp.eye(size).tolist()]
    return [-sp.Add(*(column[i] * it for column, it in zip(inverse, rest, strict=True))) for i in range(size)]


def _implicit(equations: list[sp.Expr], symbols: list[sp.Symbol], guesses: tuple[float, ...]) -> list[sp.Expr]:
    """The largest parts without an unknown become the arguments, so that a switch in one stays in sight."""
    unknowns, arguments = {it: unknown(k) for k, it in enumerate(symbols)}, dict[sp.Expr, sp.Symbol]()

    def abstracted(part: sp.Expr) -> sp.Expr:
        if part in unknowns or not part.free_symbols:
            return unknowns.get(part, part)
        if not part.free_symbols & unknowns.keys():
            return arguments.setdefault(part, argument(len(arguments)))
        parts = part.args
        if part.is_Add or part.is_Mul:
            others = [it for it in parts if not it.free_symbols & unknowns.keys()]
            parts = (part.func(*others), *(it for it in parts if it not in others))
        return part.func(*map(abstracted, parts))

    whole = EquationSet(tuple(map(abstracted, equations)), guesses)
    return [Implicit(whole, 0, k, *arguments) for k in range(len(symbols))]
