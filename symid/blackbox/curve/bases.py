"""The functions of `x` from which a static curve is built, as text in the model language."""

import re
from collections.abc import Sequence
from functools import partial, reduce

import numpy as np
import sympy as sp

from symid.arrays import Array
from symid.errors import SymidError
from symid.spec.language.expressions import FUNCTIONS, Scope
from symid.spec.language.functions import Floor, Magnitude, Maximum, Minimum, Modulo, Sign, Where, value_of
from symid.spec.language.parser import ExpressionError, parse


def _number_of(function: type[sp.Function], *arguments: float) -> float:
    return value_of(function(*arguments), {})


_OPERATIONS = {
    sp.Add: lambda *terms: reduce(np.add, terms),
    sp.Mul: lambda *factors: reduce(np.multiply, factors),
    sp.Pow: np.power,
    Where: lambda excess, yes, no: np.where(excess > 0, yes, no),
    **{Minimum: np.minimum, Maximum: np.maximum, Magnitude: np.abs, Sign: np.sign},
    **{getattr(sp, name): getattr(np, name) for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{getattr(sp, name): getattr(np, name) for name in ("asin", "acos", "atan", "atan2", "asinh")},
    **{kind: np.vectorize(partial(_number_of, kind), otypes=[float]) for kind in (Floor, Modulo)},
    # sympy turns tan(x + pi/2) into this.
    sp.cot: lambda angle: 1 / np.tan(angle),
}


class Basis:
    def __init__(self, text: str, name: str) -> None:
        if not isinstance(text, str):
            raise SymidError(f"a basis function is text, such as 'sqrt(x)', not {type(text).__name__}")
        self.text, self.name = text.strip(), name
        try:
            self._expression = Scope(_value, FUNCTIONS).build(parse(text))
        except ExpressionError as error:
            raise SymidError(f"basis '{text[:60]}': {error}") from None

    @property
    def is_constant(self) -> bool:
        return not self._expression.free_symbols

    def __call__(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return _evaluated(self._expression, x) + np.zeros_like(x)

    def times(self, factor: str, variable: str = "x") -> str:
        """The product with a coefficient, as text."""
        if self.text == "1":
            return factor
        text = re.sub(r"\bx\b", variable, self.text)
        return f"{factor}*{text}" if parse(text).kind in ("name", "call", "power") else f"{factor}*({text})"


def _value(name: str) -> sp.Expr:
    if name not in ("x", "pi"):
        raise ExpressionError(f"unknown name '{name}'; a basis function may only use x, and its coefficient is implied")
    return sp.pi if name == "pi" else sp.Symbol("x")


def _evaluated(expression: sp.Expr, x: Array) -> Array:
    if expression.is_number:
        return np.array(float(expression))
    if expression.is_Symbol:
        return x
    return _OPERATIONS[type(expression)](*(_evaluated(argument, x) for argument in expression.args))


def powers(order: int, terms: str) -> range:
    return range(1 if terms == "odd" else 0, order + 1, 1 if terms == "all" else 2)


def polynomial(order: int, terms: str, x: Array) -> list[Basis]:
    """Powers of x, or of its distance from the middle of the data where the former would cancel one another."""
    middle, half = (x.max() + x.min()) / 2, np.ptp(x) / 2
    variable = "x"
    if terms == "all" and order * np.log10(1 + 2 * abs(middle) / half) > 6 and abs(middle) > 0.1 * half:
        centre = round(float(middle), 1 - int(np.floor(np.log10(half))))
        variable = f"(x {'-' if centre > 0 else '+'} {abs(centre):.15g})"
    texts = {0: "1", 1: variable.strip("()")}
    return [Basis(texts.get(power, f"{variable}^{power}"), f"c{power}") for power in powers(order, terms)]


def dead_zones(widths: Sequence[float], terms: str) -> list[Basis]:
    """A broken line whose slope changes at plus and minus each width."""
    line = [Basis("1", "c0")] * (terms == "all") + [Basis("x", "c1")]
    return line + [Basis(f"deadzone(x, {width:.15g})", f"d{k}") for k, width in enumerate(widths, start=1)]
