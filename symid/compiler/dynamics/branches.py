"""Keeping the solutions of algebraic equations on one branch along a record.

Each solution takes an *anchor* as further arguments: the same solution, and its arguments, at the last row or step. All
anchors travel among the signals as one vector, which is NaN where there is no earlier solution.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

import sympy as sp

from symid.compiler.dynamics.timeline import Segment
from symid.compiler.symbolic.terms import Value
from symid.spec.algebra.linearity import varying_symbols
from symid.spec.language.implicit import EquationSet, Implicit, argument
from symid.spec.model import Model

ANCHORS = sp.Symbol("all anchors")


class Branches:
    """`symbols` names the entries of the vector of anchors, and `latest` gives their next values."""

    def __init__(self, model: Model) -> None:
        self.symbols: list[sp.Symbol] = []
        self.latest: list[sp.Expr] = []
        self._varying = varying_symbols(model)
        self._anchors: dict[tuple[sp.Expr, ...], list[sp.Symbol]] = {}
        self._done: dict[sp.Expr, sp.Expr] = {}
        # The rows of a model without time are in no order.
        self._is_ordered = bool(model.algebraic) and model.needs_time
        self.anchored([*model.equations, *model._of_events, *(model._filtering.slopes if model._filtering else ())])

    def anchored(self, expressions: Iterable[sp.Expr]) -> list[sp.Expr]:
        """Return the expressions with an anchor in each solution that moves."""
        return list(map(self._anchored, expressions) if self._is_ordered else expressions)

    def _anchored(self, node: sp.Expr) -> sp.Expr:
        if node not in self._done:
            parts = tuple(map(self._anchored, node.args))
            if isinstance(node, Implicit) and self.is_followed(node):
                self._done[node] = self._followed(*parts)
            else:
                self._done[node] = node if parts == node.args else node.func(*parts)
        return self._done[node]

    def is_followed(self, call: Implicit) -> bool:
        equations, _, _, *arguments = call.args
        if not isinstance(equations, EquationSet) or equations.is_linear:
            return False
        moving = {argument(j) for j, it in enumerate(arguments) if it.free_symbols & self._varying}
        # A guess that moves says at every instant which solution is meant.
        return bool(moving) and not any(it.guess.free_symbols & moving for it in equations.limits)

    def _followed(self, equations: EquationSet, order: sp.Integer, place: sp.Integer, *arguments: sp.Expr) -> Implicit:
        size, count = len(equations.equations), len(arguments)
        if (key := (equations, *arguments)) not in self._anchors:
            anchor = self._anchors[key] = [sp.Symbol(f"anchor {len(self.symbols) + k}") for k in range(size + count)]
            self.symbols += anchor
            self.latest += [*(Implicit(equations, 0, k, *arguments, *anchor) for k in range(size)), *arguments]
        # The place of a derivative counts through all the arguments, which are more now.
        longer, rest, moved = 2 * count + size, int(place), 0
        for axis in range(int(order)):
            rest, index = divmod(rest, count)
            moved += index * longer**axis
        return Implicit(equations, order, moved + rest * longer ** int(order), *arguments, *self._anchors[key])


def anchored(segment: Segment, anchors: Value) -> Segment:
    """Return the segment with these anchors among its signals."""
    return replace(segment, levels=segment.levels | {ANCHORS: anchors}) if len(anchors) else segment


@lru_cache(maxsize=64)
def branches_of(model: Model) -> Branches:
    return Branches(model)
