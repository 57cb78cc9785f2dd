"""The symbols of an expression whose parts are shared."""

from functools import lru_cache

import sympy as sp

# Other kinds of node are symbols themselves, or bind some.
_OF_THE_PARTS = (sp.Basic.free_symbols, sp.Function.free_symbols)


@lru_cache(maxsize=2**16)
def symbols_in(expression: sp.Expr) -> frozenset[sp.Symbol]:
    """`free_symbols`, which visits a shared part once for every path to it; in a derivative there are millions."""
    if type(expression).free_symbols not in _OF_THE_PARTS:
        return frozenset(expression.free_symbols)
    return frozenset().union(*map(symbols_in, expression.args))
