"""A syntax tree to a sympy expression, refusing whatever would grow past the limits."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache, reduce

import sympy as sp

from symid.errors import did_you_mean
from symid.spec.language import limits
from symid.spec.language.functions import Floor, Magnitude, Maximum, Minimum, Modulo, Sign, Where
from symid.spec.language.parser import ExpressionError, Node

# A function's number of arguments (0 for two or more) and how to apply it.
Builder = tuple[int, Callable[..., sp.Expr]]
# The guard of an equality: so far from zero that among several guards it is never the one that is being crossed.
_DECIDED = sp.Integer(2) ** 200


class TooLarge(ExpressionError):
    """With its definitions written out."""


def exact(number: float) -> sp.Expr:
    """The decimal that a float prints as, as an exact fraction."""
    return sp.Rational(*Fraction(repr(float(number))).as_integer_ratio())


@lru_cache(maxsize=100_000)
def _extent(expression: sp.Basic) -> tuple[int, int]:
    """Terms and depth of the expression written out in full. Shared parts are measured once."""
    if expression.is_Rational and max(abs(expression.p), expression.q).bit_length() > limits.NUMBER_BITS:
        raise ExpressionError("a number in the expression is too large or too small")
    if expression in (sp.zoo, sp.nan, sp.oo, -sp.oo):
        raise ExpressionError("the expression divides by zero or is infinite")
    alternates = expression.is_Pow and expression.base is sp.S.NegativeOne
    if expression is sp.I or (alternates and not expression.exp.has(Floor)):
        raise ExpressionError("the expression is not a real number")
    if expression.is_Pow and expression.exp.is_Rational and abs(expression.exp) > limits.EXPONENT:
        raise ExpressionError(f"an exponent is past the limit of {limits.EXPONENT}")
    parts = [_extent(argument) for argument in expression.args]
    return 1 + sum(terms for terms, _ in parts), 1 + max((depth for _, depth in parts), default=0)


def checked(expression: sp.Expr) -> sp.Expr:
    """The expression, if it is within the limits, finite and real."""
    terms, depth = _extent(expression)
    if terms > limits.EXPANDED_TERMS:
        raise TooLarge(f"written out in full, the expression passes the limit of {limits.EXPANDED_TERMS} terms")
    if depth > limits.EXPANDED_DEPTH:
        raise TooLarge(f"written out in full, it is nested past the limit of {limits.EXPANDED_DEPTH} levels")
    if expression.is_number:
        try:
            value = float(expression)
        except (TypeError, OverflowError):
            raise ExpressionError("the expression is not a real number") from None
        if not math.isfinite(value):
            raise ExpressionError("a number in the expression is too large: the limit is 1e308")
    return expression


def _number(text: str) -> sp.Expr:
    if len(text) > 400 or not math.isfinite(value := float(text)):
        raise ExpressionError(f"the number {text[:20]} is past the limit of 1e308 or of 400 digits")
    return exact(value)


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    if exponent.is_number and abs(float(exponent)) > limits.EXPONENT:
        raise ExpressionError(f"the exponent {float(exponent):g} is past the limit of {limits.EXPONENT}")
    factor, rest = base.as_independent(*base.free_symbols, as_Add=False) if base.free_symbols else (base, sp.S.One)
    if not exponent.is_Rational or exponent.is_Integer or factor in (0, 1, -1):
        return base**exponent
    # sympy would search the factor for exact roots, which can take minutes.
    try:
        root = exact(abs(float(factor)) ** float(exponent))
    except (OverflowError, ZeroDivisionError, ValueError):
        raise ExpressionError("a number in the expression is too large: the limit is 1e308") from None
    return root * (rest if factor > 0 else -rest) ** exponent


def _exp(argument: sp.Expr) -> sp.Expr:
    # sympy turns exp(n*log(x)) into a power by itself, with no limit on n.
    powers, others = [], []
    for term in sp.Add.make_args(argument):
        logarithms = [factor for factor in sp.Mul.make_args(term) if isinstance(factor, sp.log)]
        if len(logarithms) == 1 and (exponent := term / logarithms[0]).is_number:
            powers.append(_power(logarithms[0].args[0], exponent))
        else:
            others.append(term)
    return sp.Mul(*powers) * sp.exp(sp.Add(*others))


def _clip(x: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    return Minimum(Maximum(x, low), high)


def _outside_floors(expression: sp.Expr) -> set[sp.Symbol]:
    """Return the symbols that can move the expression gradually."""
    if isinstance(expression, Floor):
        return set()
    return {expression} if expression.is_Symbol else set().union(*map(_outside_floors, expression.args))


FUNCTIONS: dict[str, Builder] = {
    **{name: (1, getattr(sp, name)) for name in ("log", "sin", "cos", "tan", "asin", "acos", "atan")},
    **{name: (1, getattr(sp, name)) for name in ("sinh", "cosh", "tanh", "asinh")},
    "exp": (1, _exp),
    "log10": (1, lambda x: sp.log(x) / sp.log(10)),
    "sqrt": (1, lambda x: _power(x, sp.S.Half)),
    "abs": (1, Magnitude),
    "sign": (1, Sign),
    "atan2": (2, sp.atan2),
    "min": (0, lambda *values: reduce(lambda a, b: checked(Minimum(a, b)), values)),
    "max": (0, lambda *values: reduce(lambda a, b: checked(Maximum(a, b)), values)),
    "clip": (3, _clip),
    "deadzone": (2, lambda x, width: Maximum(x - width, 0) + Minimum(x + width, 0)),
}
# Released models may have a table or a network of such a name, so a scope's own function comes before these.
_YIELDING: dict[str, Builder] = {
    "coth": (1, lambda x: 1 / sp.tanh(x)),
    "floor": (1, Floor),
    "ceil": (1, lambda x: -Floor(-x)),
    "mod": (2, Modulo),
}


@dataclass(frozen=True)
class Scope:
    """What names mean in one expression. `value` raises `ExpressionError` for an unknown name."""

    value: Callable[[str], sp.Expr]
    functions: Mapping[str, Builder]

    def build(self, node: Node) -> sp.Expr:
        return checked(self._build(node))

    def _build(self, node: Node) -> sp.Expr:
        if node.kind == "number":
            return _number(node.words[0])
        if node.kind == "name":
            return self.value(node.words[0])
        if node.kind == "call":
            return self._call(node.words[0], node.operands)
        if node.kind in ("comparison", "&", "|"):
            raise ExpressionError("a comparison can only be the first argument of where(condition, a, b)")
        first, *rest = (self.build(operand) for operand in node.operands)
        if node.kind == "negative":
            return -first
        if node.kind == "power":
            return _power(first, rest[0])
        if node.kind == "sum":
            return sp.Add(first, *(x if word == "+" else -x for word, x in zip(node.words, rest, strict=True)))
        return sp.Mul(first, *(x if word == "*" else checked(1 / x) for word, x in zip(node.words, rest, strict=True)))

    def _call(self, name: str, arguments: tuple[Node, ...]) -> sp.Expr:
        functions = {**_YIELDING, **self.functions}
        if name != "where" and name not in functions:
            hint = "; did you mean 'log'?" if name == "ln" else did_you_mean(name, [*functions, "where"])
            raise ExpressionError(f"unknown function '{name}'{hint}")
        count = 3 if name == "where" else functions[name][0]
        if len(arguments) != count and (count or len(arguments) < 2):
            raise ExpressionError(f"{name} takes {count or 'two or more'} argument(s), not {len(arguments)}")
        if name == "where":
            return self._choose(arguments[0], self.build(arguments[1]), self.build(arguments[2]))
        return functions[name][1](*(self.build(argument) for argument in arguments))

    def guard(self, condition: Node, is_held: Callable[[sp.Expr], bool]) -> sp.Expr:
        """An expression that is above zero where the condition holds. An equality must be of what `is_held`."""
        if condition.kind in ("&", "|"):
            parts = (self.guard(it, is_held) for it in condition.operands)
            return checked(reduce(Minimum if condition.kind == "&" else Maximum, parts))
        if condition.kind != "comparison":
            raise ExpressionError("must be an inequality, such as x < 0 or t >= 5")
        sides, guards = [self.build(operand) for operand in condition.operands], []
        for word, left, right in zip(condition.words, sides, sides[1:], strict=False):
            if word in ("==", "!="):
                if not all(map(is_held, _outside_floors(left - right))):
                    raise ExpressionError(
                        f"must be an inequality, such as x < 0 or t >= 5; {word} is only for what changes by jumps"
                    )
                if_equal = _DECIDED if word == "==" else -_DECIDED
                guards.append(Where(Magnitude(left - right), -if_equal, if_equal))
                continue
            excess = left - right if word[0] == ">" else right - left
            # Equality then falls on the written side, also where rounding has touched it, as at a row's own time.
            leeway = (Magnitude(left) + Magnitude(right)) * sp.Rational(1, 2**49) + sp.Rational(1, 2**900)
            guards.append(excess + (leeway if "=" in word else -leeway))
        return checked(reduce(Minimum, guards))

    def _choose(self, condition: Node, yes: sp.Expr, no: sp.Expr) -> sp.Expr:
        if condition.kind == "&":
            return reduce(lambda inner, part: self._choose(part, inner, no), reversed(condition.operands), yes)
        if condition.kind == "|":
            return reduce(lambda inner, part: self._choose(part, yes, inner), reversed(condition.operands), no)
        if condition.kind != "comparison":
            raise ExpressionError("the first argument of where must be a comparison, such as x > 0")
        sides = [self.build(operand) for operand in condition.operands]
        for word, left, right in zip(condition.words, sides, sides[1:], strict=False):
            if word in ("==", "!="):
                excess = Magnitude(left - right)
            else:
                excess = left - right if word in (">", "<=") else right - left
            yes = checked(Where(excess, yes, no) if word in (">", "<", "!=") else Where(excess, no, yes))
        return yes
