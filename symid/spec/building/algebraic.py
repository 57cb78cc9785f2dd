"""`[algebraic]`: equations sorted into the smallest sets that must be solved together, and each unknown's solution."""

from collections.abc import Callable, Mapping
from graphlib import TopologicalSorter

import numpy as np
import sympy as sp

from symid.errors import listed
from symid.spec.building.declarations import DeclaredUnknown
from symid.spec.building.source import Source
from symid.spec.language import limits
from symid.spec.language.expressions import checked
from symid.spec.language.functions import JUMPING, deciding_symbols
from symid.spec.language.implicit import EquationSet, Implicit, Limits, argument, degree, unknown
from symid.spec.language.parser import ExpressionError, Node

# An inverse that is written out keeps a model linear, but its program grows with the cube of its size.
_MOST_INVERTED, _MOST_INVERTED_IF_LINEAR = 4, 13


def solutions(
    declared: Mapping[str, DeclaredUnknown], build: Callable[[Node], sp.Expr], static: set[sp.Symbol], source: Source
) -> dict[sp.Symbol, sp.Expr]:
    """Return each unknown in terms of the model's other symbols, after the unknowns that it uses."""
    names, found, equations, ranges = list(declared), dict[sp.Symbol, sp.Expr](), {}, {}
    for name, entry in declared.items():
        with source.at("algebraic", name):
            equations[name] = build(entry.equation)
            ranges[name] = _limits(entry, build, names)
    for rows, columns in _sets(equations, source):
        with source.at("algebraic", names[rows[0]]):
            own = [equations[names[row]].xreplace(found) for row in rows]
            symbols = [sp.Symbol(names[column]) for column in columns]
            solved = _solved(own, symbols, tuple(ranges[it.name] for it in symbols), static)
            found |= zip(symbols, map(checked, solved), strict=True)
    return found


def _limits(entry: DeclaredUnknown, build: Callable[[Node], sp.Expr], unknowns: list[str]) -> Limits:
    written = zip((entry.guess, entry.min, entry.max), (sp.S.Zero, -sp.oo, sp.oo), strict=True)
    guess, low, high = found = Limits(*(default if node is None else build(node) for node, default in written))
    if used := sorted({symbol.name for it in found for symbol in it.free_symbols}.intersection(unknowns)):
        raise ExpressionError(f"a guess or a bound cannot use an unknown of [algebraic], such as '{used[0]}'")
    if low.is_number and high.is_number and low >= high:
        raise ExpressionError(f"min ({float(low):g}) must be below max ({float(high):g})")
    for word, bound, excess in (("below min", low, low - guess), ("above max", high, guess - high)):
        if entry.guess is not None and guess.is_number and bound.is_number and excess > 0:
            raise ExpressionError(f"the guess {float(guess):g} is {word} ({float(bound):g})")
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
    equations: list[sp.Expr], symbols: list[sp.Symbol], ranges: tuple[Limits, ...], static: set[sp.Symbol]
) -> list[sp.Expr]:
    if len(symbols) > limits.COUPLED_UNKNOWNS:
        raise ExpressionError(f"{len(symbols)} unknowns are coupled, past the limit of {limits.COUPLED_UNKNOWNS}")
    if any(deciding_symbols(part) & set(symbols) for it in equations for part in it.atoms(*JUMPING)):
        raise ExpressionError(
            "the equation jumps with its own unknown; use min, max or tanh in place of where, sign, floor, ceil or mod"
        )
    matrix = sp.Matrix(equations).jacobian(symbols)
    is_bounded = any(it.is_bounded for it in ranges)
    if (
        is_bounded
        or matrix.has(*symbols)
        or any(part.has(*symbols) for it in equations for part in it.atoms(sp.Function))
    ):
        return _implicit(equations, symbols, ranges)
    # Linear equations need no guess, and one that moves would make their inverse move.
    ranges = (Limits(sp.S.Zero, -sp.oo, sp.oo),) * len(symbols)
    rest, size = [it.xreplace(dict.fromkeys(symbols, sp.S.Zero)) for it in equations], len(symbols)
    if size == 1:
        return [-rest[0] / matrix[0]]
    varying = sp.Tuple(*rest).free_symbols - static
    most = _MOST_INVERTED_IF_LINEAR if all(degree(it, varying) <= 1 for it in rest) else _MOST_INVERTED
    if not matrix.free_symbols <= static or size > most:
        return _implicit(list(matrix * sp.Matrix(symbols) + sp.Matrix(rest)), symbols, ranges)
    # The inverse is then a matrix of constants, and a linear model stays linear.
    right = [sp.Symbol(f"right {k}") for k in range(size)]
    general = _implicit(list(matrix * sp.Matrix(symbols) - sp.Matrix(right)), symbols, ranges)
    inverse = [[it.xreplace(dict(zip(right, unit, strict=True))) for it in general] for unit in sp.eye(size).tolist()]
    return [-sp.Add(*(column[i] * it for column, it in zip(inverse, rest, strict=True))) for i in range(size)]


def _implicit(equations: list[sp.Expr], symbols: list[sp.Symbol], ranges: tuple[Limits, ...]) -> list[sp.Expr]:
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

    whole = EquationSet(tuple(map(abstracted, equations)), tuple(Limits(*map(abstracted, it)) for it in ranges))
    return [Implicit(whole, 0, k, *arguments) for k in range(len(symbols))]
