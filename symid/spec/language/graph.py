"""Definitions that are too large to write out, as a list of steps in which each is computed once."""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import sympy as sp

# Step `(0, a, b, c)` gives `a*b + c` of three earlier values. Any other kind gives that function of `a` and `b`.
Step = tuple[int, int, int, int]
KINDS: tuple[str, ...] = ("multiply_add", "divide", "power", "atan2", "exp", "log", "sin", "cos", "tan")
KINDS += ("sinh", "cosh", "tanh", "asin", "acos", "atan", "asinh")


class Graph(sp.AtomicExpr):
    """The values are the `numbers`, then the arguments, then the result of each step. `shown` picks the results."""

    is_commutative = True
    numbers: tuple[float, ...]
    steps: tuple[Step, ...]
    shown: tuple[int, ...]

    def __new__(cls, numbers: tuple[float, ...], steps: tuple[Step, ...], shown: tuple[int, ...]) -> "Graph":
        made: Graph = super().__new__(cls)
        made.numbers, made.steps, made.shown = numbers, steps, shown
        return made

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.numbers, self.steps, self.shown

    @cached_property
    def text(self) -> str:
        return f"graph {hashlib.sha256(repr(self.__getnewargs__()).encode()).hexdigest()}"

    def _hashable_content(self) -> tuple[Any, ...]:
        return (self.text,)

    def _sympystr(self, printer: Any) -> str:
        return self.text

    _sympyrepr = _sympystr

    def degrees(self, of_arguments: Sequence[int]) -> list[int]:
        """Whether each result is constant (0), linear (1) or neither (2) in something, given that of each argument."""
        found = [0] * len(self.numbers) + list(of_arguments)
        for kind, a, b, c in self.steps:
            if KINDS[kind] == "multiply_add":
                found.append(min(max(found[a] + found[b], found[c]), 2))
            else:
                found.append(found[a] if KINDS[kind] == "divide" and not found[b] else 2 * bool(found[a] + found[b]))
        return [found[it] for it in self.shown]
