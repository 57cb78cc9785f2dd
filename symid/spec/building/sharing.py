"""Keeps definitions as one graph, for a model whose equations would be too large with them written out."""

from collections.abc import Iterator
from functools import reduce
from typing import TypeAlias

import sympy as sp

from symid.spec.language.graph import KINDS, Graph
from symid.spec.language.implicit import Implicit

# A value of the graph before it has its place: a number, an argument, or the number of a step in a tuple.
Operand: TypeAlias = sp.Expr | tuple[int]


class Sharing:
    """A definition with a symbol of `apart` stays written out, as does one with nothing but `static` symbols."""

    def __init__(self, static: set[sp.Symbol], apart: set[sp.Symbol]) -> None:
        self._static, self._apart = static, apart
        self._steps: list[tuple[int, Operand, Operand, Operand]] = []
        self._done: dict[sp.Expr, Operand] = {}
        self._sealed: dict[sp.Symbol, Operand] = {}

    def sealed(self, expression: sp.Expr) -> sp.Expr:
        """A symbol that stands for it until `resolved`, if it can join the graph."""
        symbols = expression.free_symbols
        if expression.is_Atom or symbols <= self._static or symbols & self._apart:
            return expression
        # The integrator must see a corner or a jump, so it can only be an argument of the graph.
        if any(it.free_symbols & self._sealed.keys() for it in _corners(expression)):
            return expression
        symbol = sp.Symbol(f"shared {len(self._sealed)}")
        self._sealed[symbol] = self._done[symbol] = self._operand(expression)
        return symbol

    def resolved(self) -> dict[sp.Symbol, sp.Expr]:
        operands = [*(it for step in self._steps for it in step[1:]), *self._sealed.values()]
        leaves = dict.fromkeys(it for it in operands if isinstance(it, sp.Expr))
        numbers, arguments = [it for it in leaves if it.is_number], [it for it in leaves if not it.is_number]
        places: dict[Operand, int] = {it: k for k, it in enumerate([*numbers, *arguments])}
        places |= {(k,): len(leaves) + k for k in range(len(self._steps))}
        steps = tuple((kind, places[a], places[b], places[c]) for kind, a, b, c in self._steps)
        graph = Graph(tuple(map(float, numbers)), steps, tuple(places[it] for it in self._sealed.values()))
        return {symbol: Implicit(graph, 0, k, *arguments) for k, symbol in enumerate(self._sealed)}

    def _step(self, kind: str, a: Operand, b: Operand = sp.S.Zero, c: Operand = sp.S.Zero) -> Operand:
        self._steps.append((KINDS.index(kind), a, b, c))
        return (len(self._steps) - 1,)

    def _operand(self, node: sp.Expr) -> Operand:
        if node not in self._done:
            self._done[node] = node if node.is_number or not _is_smooth(node) else self._computed(node)
        return self._done[node]

    def _computed(self, node: sp.Expr) -> Operand:
        if node.is_Add:
            return reduce(self._plus, node.args[1:], self._operand(node.args[0]))
        if node.is_Mul or (node.is_Pow and node.exp.is_Integer and node.exp > 0):
            return self._plus(sp.S.Zero, node)
        if node.is_Pow and node.exp.is_Integer:
            return self._step("divide", sp.S.One, self._operand(1 / node))
        return self._step("power" if node.is_Pow else node.func.__name__, *map(self._operand, node.args))

    def _plus(self, total: Operand, term: sp.Expr) -> Operand:
        is_repeated = term.is_Pow and term.exp.is_Integer and term.exp > 0
        *factors, last = map(self._operand, [term.base] * int(term.exp) if is_repeated else sp.Mul.make_args(term))
        first = reduce(lambda a, b: self._step("multiply_add", a, b), factors) if factors else sp.S.One
        return self._step("multiply_add", first, last, total)


def _is_smooth(node: sp.Expr) -> bool:
    return bool(node.is_Add or node.is_Mul or node.is_Pow) or node.func.__name__ in KINDS


def _corners(node: sp.Expr) -> Iterator[sp.Expr]:
    if node.args and not _is_smooth(node):
        yield node
    else:
        for part in node.args:
            yield from _corners(part)
