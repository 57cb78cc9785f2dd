"""All first partial derivatives of one expression, by symbolic reverse accumulation.

Write `w(v) = df/dv` for each part `v` of the expression `f`. Then `w(f) = 1`, and

    w(v) = sum, over the parts u that hold v, of w(u) * du/dv

Going from the result towards the symbols computes each `w` once, where differentiating by each symbol in turn would
spell out the same factors again and again.
"""

from collections import defaultdict
from collections.abc import Callable

import sympy as sp

from symid.compiler.symbolic.extremes import levelled_off
from symid.compiler.symbolic.nodes import Shared, Shift
from symid.compiler.symbolic.symbols import symbols_in
from symid.spec.language.functions import Branching, Lookup, Where

Partials = dict[sp.Symbol, sp.Expr]
Wanted = Callable[[sp.Symbol], bool]


def partials(expression: sp.Expr, wanted: Wanted) -> Partials:
    """The derivatives by the `wanted` symbols, without those that are zero."""
    return _partials(expression, wanted, {})


def _partials(expression: sp.Expr, wanted: Wanted, known: dict[sp.Expr, Partials]) -> Partials:
    if expression not in known:
        known[expression] = _accumulated(expression, wanted, known)
    return known[expression]


def _accumulated(expression: sp.Expr, wanted: Wanted, known: dict[sp.Expr, Partials]) -> Partials:
    # Each node with the slopes by its parts, every node after all its parts.
    order: dict[sp.Expr, list[tuple[sp.Expr, sp.Expr]]] = {}

    def matters(node: sp.Expr) -> bool:
        if node.is_Atom:
            return node.is_Symbol and wanted(node)
        if node not in order:
            if (chosen := _through_choice(node, wanted, known)) is not None:
                order[node] = list(chosen.items())
            else:
                order[node] = [(part, _slope(node, i)) for i, part in enumerate(node.args) if matters(part)]
        return bool(order[node])

    if not matters(expression):
        return {}
    shares: defaultdict[sp.Expr, list[sp.Expr]] = defaultdict(list, {expression: [sp.S.One]})
    for node, parts in reversed(order.items()):
        outer = sp.Add(*shares.pop(node, []))
        outer = Shared(outer) if outer.args and symbols_in(outer) else outer
        for part, slope in parts:
            shares[part].append(outer * slope)
    found = {symbol: sp.Add(*shares[symbol]) for symbol in sorted(shares, key=str)}
    return {symbol: partial for symbol, partial in found.items() if partial != 0}


def _through_choice(node: sp.Expr, wanted: Wanted, known: dict[sp.Expr, Partials]) -> Partials | None:
    """The partials of a node that chooses between forms; None for any other.

    The choice must stay outermost: the form not taken may be infinite, and zero times that is NaN.
    """
    if isinstance(node, Shift):
        return {}
    if isinstance(node, Lookup):
        return {it: node.diff(it) for it in sorted(symbols_in(node), key=str) if wanted(it)}
    if isinstance(node, Branching):
        return _partials(node.branches(*node.args), wanted, known)
    flat = levelled_off(node)
    if flat is None and not isinstance(node, Where):
        return None
    parts = [_partials(part, wanted, known) for part in (node.args[1:] if flat is None else node.args)]
    found = {}
    for symbol in sorted(set().union(*parts), key=str):
        inner = [part.get(symbol, sp.S.Zero) for part in parts]
        if flat is None:
            found[symbol] = node.func(node.args[0], *inner)
        elif node.is_Pow:
            # The square of a large divisor would overflow before the divisor does.
            found[symbol] = Where(flat, 0, node.exp * node * Shared(inner[0] / node.base))
        else:
            found[symbol] = Where(flat, 0, sp.Add(*(_slope(node, i) * it for i, it in enumerate(inner) if it != 0)))
    return found


def _slope(node: sp.Expr, i: int) -> sp.Expr:
    if node.is_Add:
        return sp.S.One
    if node.is_Mul:
        return sp.Mul(*node.args[:i], *node.args[i + 1 :])
    return node.exp * node.base ** (node.exp - 1) if node.is_Pow else node.fdiff(i + 1)
