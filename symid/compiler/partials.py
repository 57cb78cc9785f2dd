"""All first partial derivatives of one expression, by symbolic reverse accumulation.

Differentiating once for each symbol would spell out the same chain-rule factors again and again.
Going from the result towards the symbols computes each factor once.
"""

from collections import defaultdict
from collections.abc import Callable

import sympy as sp

from symid.compiler.lowering import Shared
from symid.spec.functions import Branching, Lookup, Where


def partials(expression: sp.Expr, wanted: Callable[[sp.Symbol], bool]) -> dict[sp.Symbol, sp.Expr]:
    """The derivatives by the `wanted` symbols, without those that are zero."""
    # Each node with the slopes by its parts, every node after all its parts.
    order: dict[sp.Expr, list[tuple[sp.Expr, sp.Expr]]] = {}

    def matters(node: sp.Expr) -> bool:
        if node.is_Atom:
            return node.is_Symbol and wanted(node)
        if node not in order:
            if isinstance(node, Where | Branching | Lookup):
                # The choice must stay outermost: a branch not taken may be infinite, and zero times that is NaN.
                order[node] = [(it, node.diff(it)) for it in sorted(node.free_symbols, key=str) if wanted(it)]
            else:
                order[node] = [(part, _slope(node, i)) for i, part in enumerate(node.args) if matters(part)]
        return bool(order[node])

    if not matters(expression):
        return {}
    shares: defaultdict[sp.Expr, list[sp.Expr]] = defaultdict(list, {expression: [sp.S.One]})
    for node, parts in reversed(order.items()):
        outer = sp.Add(*shares.pop(node, []))
        outer = Shared(outer) if outer.args and outer.free_symbols else outer
        for part, slope in parts:
            shares[part].append(outer * slope)
    found = {symbol: sp.Add(*shares[symbol]) for symbol in sorted(shares, key=str)}
    return {symbol: partial for symbol, partial in found.items() if partial != 0}


def _slope(node: sp.Expr, i: int) -> sp.Expr:
    if node.is_Add:
        return sp.S.One
    if node.is_Mul:
        return sp.Mul(*node.args[:i], *node.args[i + 1 :])
    return node.exp * node.base ** (node.exp - 1) if node.is_Pow else node.fdiff(i + 1)
