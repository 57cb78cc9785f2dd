"""Elementary functions of doubles, written out so that they run on all lanes at once.

Each reduces its argument to a short range, and sums the Taylor series there. They are right to a few units in the last
place. As everywhere in a program, and in XLA, numbers below the smallest normal one count as zero.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from symid.native.code import DOUBLE, INDEX, Variable, Vector, joined, where

# Adding this rounds a number to a whole one, which then stands in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_LOG_2 = Fraction("0.693147180559945309417232121458176568075500134360255254120680")
_HALF_PI = Fraction("1.570796326794896619231321691639751442098584699687552910487472")
_LARGEST_EXPONENT, _SMALLEST_EXPONENT = 709.782712893384, -708.3964185322641
# Beyond this, `exp(x) - 1` is `exp(x)` or -1, and `tanh(x/2)` is 1.
_SATURATED = 40.0
# Up to here a multiple of the leading pieces of pi/2 is exact.
_LARGEST_ANGLE = 1e5


def _pieces(number: Fraction, count: int) -> list[float]:
    """Return doubles that add up to the number. All but the last have 32 bits, so a small multiple of them is exact."""
    pieces = []
    for _ in range(count - 1):
        unit = Fraction(2) ** (math.frexp(number)[1] - 32)
        pieces.append(float(number // unit * unit))
        number -= Fraction(pieces[-1])
    return [*pieces, float(number)]


def _polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """Return the polynomial by Estrin's scheme, whose chain of dependent operations is short. Lowest power first."""
    terms = [x.like(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        terms = [terms[k] + terms[k + 1] * x if k + 1 < len(terms) else terms[k] for k in range(0, len(terms), 2)]
        x = x * x if len(terms) > 1 else x
    return terms[0]


def _reduced(x: Vector, period: Fraction, pieces: int) -> tuple[Vector, Vector]:
    """Return an integer whose low bits are the nearest multiple of the period, and what is left of `x`."""
    shifted = x * float(1 / period) + _ROUNDER
    multiple = shifted - _ROUNDER
    for piece in _pieces(period, pieces):
        x = x - multiple * piece
    return shifted.cast("bitcast", INDEX), x


def _exponential_parts(x: Vector, less: Vector | int = 0) -> tuple[Vector, Vector]:
    """Return `2^(k - less)` and `exp(r) - 1`, where `x = k log 2 + r`."""
    bits, r = _reduced(x, _LOG_2, 2)
    scale = (bits + _EXPONENT_BIAS - less).instruction("shl", _MANTISSA_BITS).cast("bitcast", DOUBLE)
    return scale, r + r * r * _polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])


def exp(x: Vector) -> Vector:
    # The largest results need 2^1024, which is no double.
    is_large = x > 1.0
    scale, rest = _exponential_parts(x, is_large.converted(INDEX))
    result = (1.0 + rest) * where(is_large, x.like(2.0), 1.0) * scale
    return where(x > _LARGEST_EXPONENT, math.inf, where(x < _SMALLEST_EXPONENT, 0.0, result))


def _expm1_below_saturation(x: Vector) -> Vector:
    scale, rest = _exponential_parts(x)
    return (scale - 1.0) + scale * rest


def expm1(x: Vector) -> Vector:
    is_large = x > _SATURATED
    scale, rest = _exponential_parts(where(x < -_SATURATED, -_SATURATED, x), is_large.converted(INDEX))
    result = ((scale - 1.0) + scale * rest) * where(is_large, x.like(2.0), 1.0)
    return where(x > _LARGEST_EXPONENT, math.inf, result).intrinsic("copysign", x)


def tanh(x: Vector) -> Vector:
    doubled = abs(x + x)
    grown = _expm1_below_saturation(where(doubled > _SATURATED, _SATURATED, doubled))
    return (grown / (grown + 2.0)).intrinsic("copysign", x)


def logistic(x: Vector) -> Vector:
    return 1.0 / (1.0 + exp(-x))


def log(x: Vector) -> Vector:
    """With `x = 2^k m` and `m` between the roots of a half and of two, `log m = 2 atanh((m - 1)/(m + 1))`."""
    root_of_half, one, rounder = np.array([math.sqrt(0.5), 1.0, _ROUNDER]).view(INDEX).tolist()
    bits = x.cast("bitcast", INDEX) + (one - root_of_half)
    k = (bits.instruction("lshr", _MANTISSA_BITS) | rounder).cast("bitcast", DOUBLE) - (_ROUNDER + _EXPONENT_BIAS)
    f = ((bits & (2**_MANTISSA_BITS - 1)) + root_of_half).cast("bitcast", DOUBLE) - 1.0
    s = f / (f + 2.0)
    beyond_first = s * s * _polynomial(s * s, [2 / n for n in range(3, 23, 2)])
    high, low = _pieces(_LOG_2, 2)
    # 2 s = f - s f, and f is exact.
    result = k * high + (f + (s * (beyond_first - f) + k * low))
    irregular = where(x.equals(0.0), -math.inf, where(x < 0.0, math.nan, x))
    return where((x > 0.0) & (x < math.inf), result, irregular)


def log1p(x: Vector) -> Vector:
    """The logarithm of the rounded `1 + x`, corrected to first order for what the rounding lost."""
    rounded = 1.0 + x
    lost = where((rounded > 0.0) & (x < 2.0**53), (x - (rounded - 1.0)) / rounded, 0.0)
    return (log(rounded) + lost).intrinsic("copysign", x)


def _sine(x: Vector, quarter_turns: int, name: str) -> Vector:
    quadrant, r = _reduced(x, _HALF_PI, 3)
    quadrant, square = quadrant + quarter_turns, r * r
    odd, even = ([(-1) ** (n // 2) / math.factorial(n) for n in range(first, first + 16, 2)] for first in (3, 2))
    sine = (r + r * square * _polynomial(square, odd)).intrinsic("copysign", r)
    value = where((quadrant & 1).equals(0), sine, 1.0 + square * _polynomial(square, even))
    result = Variable.of(where((quadrant & 2).equals(0), value, -value))
    is_far = abs(x) > _LARGEST_ANGLE
    with x.code.only_if(is_far.folded(Vector.__or__)):
        # Only far lanes are replaced, so that no lane's result depends on its neighbours.
        result.set(where(is_far, from_the_library(name, x), result.get()))
    return result.get()


def sin(x: Vector) -> Vector:
    return _sine(x, 0, "sin")


def cos(x: Vector) -> Vector:
    return _sine(x, 1, "cos")


def from_the_library(name: str, *operands: Vector) -> Vector:
    """Return a function of the C library, called once for each lane."""
    code = operands[0].code
    return joined([code.call(name, [it.lane(k) for it in operands], DOUBLE) for k in range(operands[0].width)])
