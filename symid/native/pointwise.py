"""The primitives that act on each entry by itself, as functions of vectors. Odd cases come out as they do in XLA."""

import math
import operator
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from symid.native import elementary
from symid.native.code import BOOL, DOUBLE, Untranslatable, Vector, joined, where

# From the operands and the primitive's parameters to the result.
Rule = Callable[..., Vector]
# The rarer functions, which are left to the C library.
_LIBRARY: tuple[str, ...] = ("tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "asinh", "acosh", "atanh")
_LIBRARY += ("log2", "log10", "cbrt", "erf", "erfc", "pow")


def maximum(a: Vector, b: Vector) -> Vector:
    larger = where(a > b, a, b)
    return where(a.differs(a), a, larger) if a.dtype.kind == "f" else larger


def minimum(a: Vector, b: Vector) -> Vector:
    smaller = where(a < b, a, b)
    return where(a.differs(a), a, smaller) if a.dtype.kind == "f" else smaller


def sorts_before(a: Vector, b: Vector) -> Vector:
    """Return whether `a` comes first in the order of sorting, in which NaN is last."""
    return (a < b) | (b.differs(b) & a.equals(a))


def add(a: Vector, b: Vector) -> Vector:
    return a | b if a.dtype == BOOL else a + b


def _divided(a: Vector, b: Vector, instruction: str) -> Vector:
    """Return a quotient or remainder. Integers are kept from the two divisions at which a processor traps."""
    if a.dtype.kind == "f":
        return a.instruction(f"f{instruction}", b)
    by_zero = unsafe = b.equals(0)
    if a.dtype.kind == "i":
        unsafe |= a.equals(np.iinfo(a.dtype).min) & b.equals(-1)
    result = a.instruction(f"{'s' if a.dtype.kind == 'i' else 'u'}{instruction}", where(unsafe, 1, b))
    return where(by_zero, ~a.like(0) if instruction == "div" else a, result)


def _shifted(a: Vector, count: Vector, instruction: str) -> Vector:
    bits = 8 * a.dtype.itemsize
    is_within = (count >= 0) & (count < bits)
    result = a.instruction(instruction, where(is_within, count, bits - 1))
    return result if instruction == "ashr" else where(is_within, result, 0)


def _sign(x: Vector) -> Vector:
    positive = where(x > 0, 1, x)
    return positive if x.dtype.kind == "u" else where(x < 0, -1, positive)


def _integer_power(x: Vector, y: int) -> Vector:
    if y < 0:
        return 1.0 / _integer_power(x, -y)
    if y < 2:
        return x if y else x.like(1)
    half = _integer_power(x * x, y // 2)
    return half * x if y % 2 else half


def _select(which: Vector, *cases: Vector) -> Vector:
    if which.dtype == BOOL:
        return where(which, cases[-1], cases[0])
    chosen = cases[0]
    for number, case in enumerate(cases[1:], start=1):
        chosen = where(which >= number, case, chosen)
    return chosen


def _reinterpreted(x: Vector, new_dtype: Any) -> Vector:
    if np.dtype(new_dtype).itemsize != x.dtype.itemsize:
        raise Untranslatable("a change of the size of entries")
    return x.cast("bitcast", new_dtype)


def _next_after(x: Vector, towards: Vector) -> Vector:
    name = "nextafter" if x.dtype == DOUBLE else "nextafterf"
    lanes = [x.code.call(name, [x.lane(k), towards.lane(k)], x.dtype) for k in range(x.width)]
    return joined(lanes)


def _in_doubles(function: Callable[..., Vector]) -> Callable[..., Vector]:
    """Return the function for floats of any size."""

    def computed(*operands: Vector) -> Vector:
        if operands[0].dtype.kind != "f":
            raise Untranslatable("an elementary function of integers")
        return function(*(it.converted(DOUBLE) for it in operands)).converted(operands[0].dtype)

    return computed


_PLAIN: dict[str, Callable[..., Vector]] = {
    **dict.fromkeys(("add", "add_any"), add),
    "sub": operator.sub,
    "mul": operator.mul,
    "div": partial(_divided, instruction="div"),
    "rem": partial(_divided, instruction="rem"),
    "neg": operator.neg,
    "abs": operator.abs,
    "sign": _sign,
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1.0 / x.intrinsic("sqrt"),
    "is_finite": lambda x: abs(x) < math.inf,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "eq": Vector.equals,
    "ne": Vector.differs,
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")},
    "lt_to": sorts_before,
    "le_to": lambda a, b: ~sorts_before(b, a),
    "shift_left": partial(_shifted, instruction="shl"),
    "shift_right_logical": partial(_shifted, instruction="lshr"),
    "shift_right_arithmetic": partial(_shifted, instruction="ashr"),
    "select_n": _select,
    "nextafter": _next_after,
    **{name: partial(Vector.intrinsic, name=name) for name in ("sqrt", "floor", "ceil")},
    **{
        name: _in_doubles(getattr(elementary, name))
        for name in ("exp", "expm1", "log", "log1p", "tanh", "logistic", "sin", "cos")
    },
    "exp2": _in_doubles(lambda x: elementary.exp(x * math.log(2))),
    **{name: _in_doubles(partial(elementary.from_the_library, name)) for name in _LIBRARY},
}
_WITH_PARAMETERS: dict[str, Callable[[Vector, Mapping[str, Any]], Vector]] = {
    "integer_pow": lambda x, parameters: _integer_power(x, parameters["y"]),
    "convert_element_type": lambda x, parameters: x.converted(parameters["new_dtype"]),
    "bitcast_convert_type": lambda x, parameters: _reinterpreted(x, parameters["new_dtype"]),
    "round": lambda x, parameters: x.intrinsic("roundeven" if parameters["rounding_method"] else "round"),
}


def rule_for(name: str, parameters: Mapping[str, Any]) -> Rule | None:
    """Return the function of a pointwise primitive, or None for any other."""
    if name in _WITH_PARAMETERS:
        return lambda x: _WITH_PARAMETERS[name](x, parameters)
    return _PLAIN.get(name)
