"""Quotients that are 0/0 at a point where they have a limit, such as `x/(1 - exp(-x))` at zero.

For each denominator, a symbol `s` and a value `s0` are sought at which it vanishes. The smallest part of the
expression that stays finite there is given a second form, its Taylor series in `d = s - s0`, which takes over near the
point. So the value and its derivatives are exact at the point, and lose no digits to cancellation beside it.
"""

from collections.abc import Iterator
from functools import lru_cache, reduce
from typing import NamedTuple

import sympy as sp

from symid.spec.algebra.series import Expander, Laurent, NoSeriesError, count_of, vanishes
from symid.spec.language.functions import Magnitude, Maximum, Where

_TERMS = 6
# The series is used while no function's argument has moved by more than this. Its error is then near 1e-12.
_REACH = sp.Rational(1, 100)
_HIGHEST_ORDER = 4
_ROUNDING = sp.Rational(1, 10**15)
_ZERO_AT_ZERO = (sp.sin, sp.tan, sp.sinh, sp.tanh, sp.asin, sp.atan, sp.asinh)

Root = tuple[sp.Symbol, sp.Expr]


class Beside(Where):
    """`Beside(g, formula, series)`: a choice between two forms of one smooth function."""


def with_limits(expression: sp.Expr, knowns: frozenset[sp.Symbol] = frozenset()) -> sp.Expr:
    """The same function, which can also be evaluated at and beside its removable singularities.

    Whether a numerator vanishes with its denominator may depend on the values of the `knowns`.
    """
    return _mended(expression, knowns)[0]


class _Part(NamedTuple):
    """An argument of a sum or product: as written, mended, and the roots at which it is still infinite."""

    plain: sp.Expr
    mended: sp.Expr
    poles: tuple[Root, ...]


@lru_cache(maxsize=100_000)
def _mended(node: sp.Expr, knowns: frozenset[sp.Symbol]) -> tuple[sp.Expr, tuple[Root, ...]]:
    if node.is_Atom:
        return node, ()
    parts = [_Part(it, *_mended(it, knowns)) for it in node.args]
    poles: tuple[Root, ...] = ()
    if node.is_Add or node.is_Mul:
        for root in _poles_of(parts):
            parts = _cancelled(node.func, parts, root, knowns)
        poles = _poles_of(parts)
    elif node.is_Pow and node.exp.is_Integer:
        poles = tuple(_roots(node.base, knowns)) if node.exp < 0 else parts[0].poles
    mended = tuple(part.mended for part in parts)
    return node if mended == node.args else node.func(*mended), poles


def _poles_of(parts: list[_Part]) -> tuple[Root, ...]:
    return tuple(dict.fromkeys(root for part in parts for root in part.poles))


def _cancelled(join: type, parts: list[_Part], root: Root, knowns: frozenset[sp.Symbol]) -> list[_Part]:
    """The parts, with those that together have a limit at the root merged into one."""
    infinite = [part for part in parts if root in part.poles]
    others = [part for part in parts if part not in infinite and part.plain.has(root[0])] if join is sp.Mul else []
    taking = infinite + [part for part in others if _tends_to_zero(part.plain, root)]
    forms, conditions = [part.plain for part in taking], []
    if taking == infinite and any(part.plain.atoms(sp.Function) for part in infinite):
        for part in others:
            terms = [term.xreplace(dict([root])) for term in sp.Add.make_args(part.plain)]
            if (left := sp.Add(*terms)).is_Add and left.free_symbols <= knowns:
                taking, forms = [*taking, part], [*forms, part.plain - left]
                conditions.append(Magnitude(left) - _ROUNDING * sp.Add(*map(Magnitude, terms)))
    if not infinite or len(taking) < 2 or (near := _near(join(*forms), *root)) is None:
        return parts
    mended = Beside(reduce(Maximum, near[0] + conditions), join(*(part.mended for part in taking)), near[1])
    poles = tuple(it for it in _poles_of(taking) if _is_apart(it, root))
    return [*(it for it in parts if it not in taking), _Part(join(*(it.plain for it in taking)), mended, poles)]


def _tends_to_zero(factor: sp.Expr, root: Root) -> bool:
    if vanishes(factor, *root) or not with_limits(factor).has(Beside):
        return vanishes(factor, *root)
    try:
        return Expander(*root, _HIGHEST_ORDER)(factor).start > 0
    except (NoSeriesError, ZeroDivisionError):
        return False


def _is_apart(one: Root, other: Root) -> bool:
    return not vanishes(one[0] - one[1], *other)


def _roots(base: sp.Expr, knowns: frozenset[sp.Symbol] = frozenset()) -> Iterator[Root]:
    for gap in _gaps(base):
        # Any symbol in which the gap is linear names the same point; one that needs no division is the safest.
        slopes = {s: gap.diff(s) for s in sorted(gap.free_symbols, key=str) if count_of(s, gap) <= 2}
        linear = [s for s, slope in slopes.items() if slope != 0 and not slope.has(s) and gap.is_polynomial(s)]
        if linear:
            symbol = min(linear, key=lambda s: (not slopes[s].is_number, s in knowns))
            yield symbol, -gap.xreplace({symbol: sp.S.Zero}) / slopes[symbol]


def _gaps(base: sp.Expr) -> Iterator[sp.Expr]:
    """Simpler expressions whose zeros are zeros of `base`."""
    if base.is_Mul:
        yield from (gap for factor in base.args for gap in _gaps(factor))
    elif base.is_Pow:
        yield from _gaps(base.base) if base.exp.is_Integer and base.exp > 0 else ()
    elif isinstance(base, _ZERO_AT_ZERO):
        yield from _gaps(base.args[0])
    elif isinstance(base, sp.log):
        yield from _gaps(sp.Add(*(sign * it for sign, it in zip((1, -1), base.args[0].as_numer_denom(), strict=True))))
    elif base.is_Symbol:
        yield base
    elif base.is_Add:
        yield from _gaps_of_sum(base)


def _gaps_of_sum(base: sp.Expr) -> Iterator[sp.Expr]:
    """The sum itself, or what it is made of: `1 - exp(z)` vanishes with `z`, and `f(a) - f(b)` with `a - b`."""
    inner = [it.args[0] for it in base.atoms(sp.exp, sp.log, sp.cos, sp.cosh, *_ZERO_AT_ZERO)]
    for power in base.atoms(sp.Pow):
        inner += [] if power.exp == -1 else [power.base] if power.exp.is_number else [power.base, power.exp]
    if len(base.args) == 2 and isinstance(ratio := sp.powsimp(-base.args[0] / base.args[1]), sp.exp):
        inner.append(ratio.args[0])
    inner = sorted(set(inner), key=sp.default_sort_key)
    if not inner:
        yield from _gaps(factored) if (factored := sp.factor_terms(base)).is_Mul and _splits(factored) else [base]
    elif len(inner) <= 3:
        differences = [a - b for i, a in enumerate(inner) for b in inner[:i]]
        for candidate in (*inner, *differences, *(it - 1 for it in inner), *(it + 1 for it in inner)):
            for root in _roots(candidate) if not candidate.has(*inner) or _is_plain(candidate) else ():
                if vanishes(base, *root):
                    yield root[0] - root[1]


def _splits(product: sp.Expr) -> bool:
    return sum(not factor.is_number for factor in product.args) > 1


def _is_plain(expression: sp.Expr) -> bool:
    return not expression.atoms(sp.Function) and all(power.exp == -1 for power in expression.atoms(sp.Pow))


def _near(part: sp.Expr, symbol: sp.Symbol, point: sp.Expr) -> tuple[list[sp.Expr], sp.Expr] | None:
    """Guards of which one is positive away from the point, and the series; None unless `part` has a limit there."""
    try:
        order = _lost_terms(part, symbol, point)
        if order is None:
            return None
        expander = Expander(symbol, point, _TERMS + order)
        series = expander(part)
    except (NoSeriesError, ZeroDivisionError):
        return None
    step = symbol - point
    excesses = [Magnitude(_sum(move, step)) - _REACH * Magnitude(size) for move, size in expander.movements]
    return excesses or [Magnitude(step) - _REACH], _sum(series.first(_TERMS), step)


def _lost_terms(part: sp.Expr, symbol: sp.Symbol, point: sp.Expr) -> int | None:
    """How many terms of the series cancel, or None if the part is infinite at the point."""
    for length in range(2, _HIGHEST_ORDER + 3):
        try:
            series = Expander(symbol, point, length)(part)
        except ZeroDivisionError:
            continue
        if series.terms and series.start < 0:
            return None
        if series.terms:
            return length - len(series.terms)
    return None


def _sum(series: Laurent, step: sp.Expr) -> sp.Expr:
    """By Horner's rule."""
    total = sp.S.Zero
    for term in reversed(series.terms):
        total = term + step * total
    return total * step**series.start
