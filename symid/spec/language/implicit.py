"""The solution of a set of equations, as a sympy function of whatever else they hold.

So an algebraic unknown is an expression like any other: it can be differentiated, delayed and substituted.
"""

from functools import cached_property
from typing import Any, NamedTuple

import sympy as sp

from symid.spec.language.graph import Graph


class Limits(NamedTuple):
    """Where the search for an unknown begins, and its bounds, which may be infinite."""

    guess: sp.Expr
    low: sp.Expr
    high: sp.Expr

    @property
    def is_bounded(self) -> bool:
        return (self.low, self.high) != (-sp.oo, sp.oo)


class EquationSet(sp.AtomicExpr):
    """`equations` are zero at the solution. They and the `limits` hold only `unknown(k)` and `argument(j)`."""

    is_commutative = True
    equations: tuple[sp.Expr, ...]
    limits: tuple[Limits, ...]

    def __new__(cls, equations: tuple[sp.Expr, ...], limits: tuple[Limits, ...]) -> "EquationSet":
        made: EquationSet = super().__new__(cls)
        made.equations, made.limits = equations, limits
        return made

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.equations, self.limits

    @cached_property
    def text(self) -> str:
        return f"{sp.srepr(self.equations)} from {sp.srepr([tuple(it) for it in self.limits])}"

    def _hashable_content(self) -> tuple[Any, ...]:
        return (self.text,)

    def _sympystr(self, printer: Any) -> str:
        return self.text

    @property
    def unknowns(self) -> list[sp.Symbol]:
        return [unknown(k) for k in range(len(self.equations))]

    @cached_property
    def used(self) -> set[sp.Symbol]:
        """The arguments that the solution depends on. The others only steer the search."""
        return set(sp.Tuple(*self.equations).free_symbols - set(self.unknowns))

    @cached_property
    def argument_count(self) -> int:
        return len(self.used.union(*(part.free_symbols for it in self.limits for part in it)))

    @cached_property
    def is_linear(self) -> bool:
        return all(degree(it, set(self.unknowns)) <= 1 for it in self.equations)


def degree(node: sp.Expr, unknowns: set[sp.Symbol]) -> int:
    """0 without the unknowns, 1 if it is linear in them, and otherwise more."""
    parts = [degree(it, unknowns) for it in node.args]
    if isinstance(node, Implicit) and isinstance(graph := node.args[0], Graph) and node.args[1] == 0:
        return graph.degrees(parts[3:])[node.args[2]]
    return max(parts) if node.is_Add else sum(parts) if node.is_Mul else 2 * any(parts) or int(node in unknowns)


def unknown(number: int) -> sp.Symbol:
    return sp.Symbol(f"unknown {number}")


def argument(number: int) -> sp.Symbol:
    return sp.Symbol(f"argument {number}")


class Implicit(sp.Function):
    """`Implicit(equations, order, place, *arguments)` is an entry of the solution, or of its derivatives of that order.

    Those have an axis for the unknowns, and then `order` axes for the arguments; `place` counts through all entries.
    A `Graph` may stand for the equations, with its results for the unknowns.
    """

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        equations, order, place, *arguments = self.args
        if isinstance(equations, EquationSet) and argument(argindex - 4) not in equations.used:
            return sp.S.Zero
        return self.func(equations, order + 1, place * len(arguments) + argindex - 4, *arguments)

    def _eval_evalf(self, precision: int) -> None:
        """Only the compiler solves the equations."""
