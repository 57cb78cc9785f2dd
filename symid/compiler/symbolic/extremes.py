"""Formulas rewritten so that a finite result does not pass through a value that floating point cannot hold.

| Written | Trouble | Computed as |
|---|---|---|
| `x/(1 - exp(-x))` | 0/0 | its series near the point (`spec/removable.py`) |
| `1/(1 + K/x)` | 1/inf, with a slope that is not zero | `x/(x + K)` |
| `cosh(a)/sinh(a)`, `log(1 + exp(a))` | overflow | each sum divided by `exp(S)`, for a large enough `S` |
| `x*log(x)` | 0*inf | zero at zero |
| `1/(1 + (K/x)^h)` | a slope of 0*inf | a slope of zero wherever the function has levelled off |
"""

from collections.abc import Callable
from functools import lru_cache, reduce

import sympy as sp

from symid.compiler.symbolic.nodes import Exp, Power, RealPart, Shift
from symid.compiler.symbolic.symbols import symbols_in
from symid.spec.algebra.removable import with_limits
from symid.spec.language.functions import Magnitude, Maximum, Minimum, Where

# Exponents below this are not shifted, so ordinary values are computed just as they are written.
_HEADROOM = 100
_HUGE = sp.Float(1e290)


def guarded(expression: sp.Expr, knowns: frozenset[sp.Symbol]) -> sp.Expr:
    expression = _rewritten(with_limits(expression, knowns), _without_inner_fractions)
    expression = _sharing_exponentials(_rewritten(_rewritten(expression, _without_overflow), _zero_times_logarithm))
    return with_safe_powers(expression)


def guarded_in_complex(expression: sp.Expr) -> sp.Expr:
    """Return a formula in `s` with the care for overflow alone."""
    return _rewritten(expression, _without_complex_overflow)


@lru_cache(maxsize=100_000)
def _rewritten(node: sp.Expr, rule: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
    """The rule applied to every part, from the leaves up."""
    if node.is_Atom:
        return node
    parts = tuple(_rewritten(part, rule) for part in node.args)
    return rule(node if parts == node.args else node.func(*parts))


def with_safe_powers(expression: sp.Expr) -> sp.Expr:
    """For differentiating: the slope of a root at zero comes out as zero, and not as infinite."""
    return _rewritten(expression, _as_power)


def _as_power(node: sp.Expr) -> sp.Expr:
    return Power(*node.args) if node.is_Pow and not node.exp.is_Integer else node


def _is_divisor(node: sp.Expr) -> bool:
    return bool(node.is_Pow and node.exp.is_Integer and node.exp < 0)


def _without_inner_fractions(node: sp.Expr) -> sp.Expr:
    if not (_is_divisor(node) and node.base.is_Add):
        return node
    below = [it for term in node.base.args for it in sp.Mul.make_args(term) if _is_divisor(it) and it.base.is_Symbol]
    common = sp.Mul(*(base ** max(-it.exp for it in below if it.base == base) for base in {it.base for it in below}))
    # More factors than this could leave the range of numbers, and two that are zero together would give 0/0.
    if not 0 < len(symbols_in(common)) <= 3:
        return node
    return common**-node.exp * sp.Add(*(term * common for term in node.base.args)) ** node.exp


def _growth(node: sp.Expr) -> sp.Expr | None:
    """Return `a` if the node is `exp(a)` or a number to a power, and otherwise None."""
    if node.is_Pow and node.base.is_number and node.base.is_positive and symbols_in(node):
        return node.exp * sp.log(node.base)
    return node.args[0] if isinstance(node, sp.exp) and symbols_in(node) else None


@lru_cache(maxsize=100_000)
def _exponent(node: sp.Expr) -> sp.Expr | None:
    """About the logarithm of the size of a sum, product or power of exponentials; None if it holds none."""
    if (growth := _growth(node)) is not None:
        return RealPart(growth)
    if isinstance(node, sp.sinh | sp.cosh) and symbols_in(node):
        return Magnitude(RealPart(node.args[0]))
    if node.is_Pow and node.exp.is_Integer and node.exp > 0:
        return None if (of_base := _exponent(node.base)) is None else node.exp * of_base
    if not (node.is_Add or node.is_Mul):
        return None
    parts = list(map(_exponent, node.args))
    if not (found := [it for it in parts if it is not None]):
        return None
    # A term without exponentials counts as being of size 1.
    return reduce(Maximum, [*found, *([0] if len(found) < len(parts) else [])]) if node.is_Add else sp.Add(*found)


def _shrunk(node: sp.Expr, shift: sp.Expr) -> sp.Expr:
    """`node * exp(-shift)`, with the shift inside each exponential."""
    if _exponent(node) is None:
        return node * Exp(-shift)
    if (growth := _growth(node)) is not None:
        return Exp(growth - shift)
    if isinstance(node, sp.sinh | sp.cosh):
        cosh = (Exp(node.args[0] - shift) + Exp(-node.args[0] - shift)) / 2
        return cosh if isinstance(node, sp.cosh) else cosh * sp.tanh(node.args[0])
    if node.is_Pow:
        return _shrunk(node.base, shift / node.exp) ** node.exp
    if node.is_Add:
        return sp.Add(*(_shrunk(term, shift) for term in node.args))
    growing = [it for it in node.args if _exponent(it) is not None]
    # The last factor makes up for what the others were shifted by.
    shifts = [Shift(_exponent(it)) for it in growing[:-1]]
    scaled = map(_shrunk, growing, [*shifts, shift - sp.Add(*shifts)])
    return sp.Mul(*scaled, *(it for it in node.args if it not in growing))


def _split(node: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """`m` and `S` of `node = m * exp(S)`. A sum of exponentials alone is scaled up as well, should all be tiny."""
    exponent = _exponent(node)
    shift = Shift(Maximum(sp.Add(exponent, -_HEADROOM), 0) + Minimum(sp.Add(exponent, _HEADROOM), 0))
    return _shrunk(node, shift), shift


def _without_overflow(node: sp.Expr, is_complex: bool = False) -> sp.Expr:
    """The scale that is left over is sympy's `exp`, so that a sum or product around this one can take it up."""
    fractional = node.is_Pow and not node.exp.is_Integer
    if (fractional or isinstance(node, sp.log)) and _exponent(node.args[0]) is not None:
        size, shift = _split(node.args[0])
        return size**node.exp * sp.exp(node.exp * shift) if fractional else sp.log(size) + shift
    powers = [(it.base, it.exp) if it.is_Pow and it.exp.is_Integer else (it, sp.S.One) for it in sp.Mul.make_args(node)]
    growing = [(base, power) for base, power in powers if _exponent(base) is not None]
    # sympy writes a division by `exp(a)` as a factor `exp(-a)`.
    divides = any(power < 0 or _growth(base) is not None for base, power in growing)
    # A real number over infinity is zero, but a complex one is undefined.
    if not (divides and len(growing) > 1) and not (is_complex and any(power < 0 for _, power in growing)):
        return node
    factors, exponent = [base**power for base, power in powers if (base, power) not in growing], sp.S.Zero
    for base, power in growing:
        size, shift = _split(base) if (growth := _growth(base)) is None else (sp.S.One, growth)
        factors, exponent = [*factors, size**power], exponent + power * shift
    return sp.Mul(*factors, sp.exp(exponent, evaluate=False))


def _without_complex_overflow(node: sp.Expr) -> sp.Expr:
    return _without_overflow(node, is_complex=True)


def _zero_times_logarithm(node: sp.Expr) -> sp.Expr:
    for logarithm in [it for it in node.args if isinstance(it, sp.log)] if node.is_Mul else ():
        inside = {factor.as_base_exp()[0] for factor in sp.Mul.make_args(logarithm.args[0])}
        for base, power in (factor.as_base_exp() for factor in node.args):
            if base in inside and symbols_in(base) and power.is_positive:
                return Where(Magnitude(base), node, 0)
    return node


def _sharing_exponentials(expression: sp.Expr) -> sp.Expr:
    """sympy turns the square of `exp(a)` into `exp(2*a)`; undo that, to pay for one exponential and not two."""
    found = expression.atoms(sp.exp)
    squares = {square: Exp(base.args[0]) ** 2 for base in found if (square := base**2) in found}
    return _rewritten(expression.xreplace(squares), _as_exp)


def _as_exp(node: sp.Expr) -> sp.Expr:
    return Exp(*node.args) if isinstance(node, sp.exp) else node


@lru_cache(maxsize=100_000)
def _may_be_infinite(node: sp.Expr) -> bool:
    if isinstance(node, Exp | Power | sp.log | sp.sinh | sp.cosh) or _is_divisor(node):
        return bool(symbols_in(node))
    return not isinstance(node, sp.tanh | sp.atan | Shift) and any(map(_may_be_infinite, node.args))


def levelled_off(node: sp.Expr) -> sp.Expr | None:
    """For a function that has a limit at an infinite first argument: a guard that is positive once it is there."""
    limited = _is_divisor(node) or type(node) in (Exp, Power, sp.tanh, sp.atan)
    if not limited or not _may_be_infinite(argument := node.args[0]):
        return None
    if isinstance(node, Exp):
        return -argument - 750
    far = Magnitude(argument) - _HUGE
    return Where(-node.args[1], far, -1) if isinstance(node, Power) else far
