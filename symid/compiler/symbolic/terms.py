"""Sums of terms: of arrays, and their size in an expression."""

import operator
from collections.abc import Iterable
from functools import reduce
from typing import Any

import sympy as sp

from symid.spec.language.functions import Magnitude, Sign

# A JAX array, a tracer or a Python number.
Value = Any


def total(terms: Iterable[Value]) -> Value:
    """A sum that does not begin by adding to zero. None when there are no terms."""
    items = list(terms)
    return reduce(operator.add, items) if items else None


def term_size(expression: sp.Expr) -> sp.Expr:
    """The expression's size if none of its terms cancelled."""
    if expression.is_Add or expression.is_Mul:
        return expression.func(*map(term_size, expression.args))
    return sp.S.One if isinstance(expression, Sign) else Magnitude(expression)
