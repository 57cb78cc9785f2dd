"""Truncated power series and matrices in the two kinds of number in which a rank can be trusted."""

import math
import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from threading import RLock
from typing import Any

import flint

WORD_PRIME = 2**62 - 57
# flint keeps its precision in one setting for the whole process.
_PRECISION_LOCK = RLock()


class BadPoint(ArithmeticError):
    """The model is singular at this point, or too much precision was lost there."""


class Modular:
    """Exact arithmetic modulo a prime, for rational models."""

    cost = 1.0

    def __init__(self, prime: int = WORD_PRIME) -> None:
        self.prime = prime
        self.length = 1
        self._word = prime < 2**64
        self._modulus = prime if self._word else flint.fmpz_mod_ctx(prime)
        self.series: Any = partial(_word_series, prime) if self._word else flint.fmpz_mod_poly_ctx(self._modulus)

    @contextmanager
    def active(self) -> Iterator[None]:
        yield

    def truncate_at(self, length: int) -> None:
        self.length = length

    def number(self, numerator: int, denominator: int = 1) -> Any:
        return numerator * pow(denominator, -1, self.prime) % self.prime

    def draw(self, rng: random.Random, scale: float = 1.0) -> Any:
        return rng.randrange(1, self.prime)

    def multiply(self, a: Any, b: Any) -> Any:
        return a.mul_low(b, self.length)

    def power(self, a: Any, exponent: int) -> Any:
        return a.pow_trunc(exponent, self.length)

    def inverse(self, a: Any) -> Any:
        if a[0] == 0:
            raise BadPoint
        return a.inverse_series_trunc(self.length)

    def call(self, name: str, a: Any) -> Any:
        raise TypeError(f"{name} has no value modulo a prime")

    def integral(self, a: Any) -> Any:
        return a.integral()

    def matrix(self, *shape_or_rows: Any) -> Any:
        return (flint.nmod_mat if self._word else flint.fmpz_mod_mat)(*shape_or_rows, self._modulus)

    def is_zero(self, value: Any) -> bool:
        return bool(value == 0)

    def watch(self, value: Any) -> None:
        """Exact numbers lose nothing, whatever their size."""

    def echelon(self, rows: Sequence[Sequence[Any]]) -> dict[int, list[Any]]:
        """The rows of the reduced echelon form, by the column of their leading 1."""
        if not rows:
            return {}
        reduced, rank = self.matrix(list(rows)).rref()
        kept = [[reduced[i, j] for j in range(reduced.ncols())] for i in range(rank)]
        return {next(j for j, entry in enumerate(row) if entry != 0): row for row in kept}

    def relation_lattice(self, rows: Sequence[Sequence[Any]]) -> list[list[int]]:
        """A lattice whose short vectors start with whole numbers that combine `rows` to zero."""
        count, width, weight = len(rows), len(rows[0]), 2**20
        basis = [[int(i == j) for j in range(count)] + [weight * int(x) for x in row] for i, row in enumerate(rows)]
        return basis + [[0] * count + [weight * self.prime * (i == j) for j in range(width)] for i in range(width)]


class Balls:
    """Complex numbers with rigorous error bounds, for all other models.

    Complex, so that a root or a logarithm has a value at any random point. A pivot whose ball excludes
    zero is certainly not zero.
    """

    def __init__(self, bits: int) -> None:
        self.bits = bits
        self.cost = 4.0 + bits / 100
        self.length = 1
        # The largest binary exponent met so far: a sum can hide a term that is so much smaller.
        self.spread = 0.0

    @contextmanager
    def active(self) -> Iterator[None]:
        with _PRECISION_LOCK:
            before = flint.ctx.prec, flint.ctx.cap
            flint.ctx.prec = self.bits
            try:
                self.truncate_at(1)
                yield
            finally:
                flint.ctx.prec, flint.ctx.cap = before

    def truncate_at(self, length: int) -> None:
        self.length = flint.ctx.cap = length

    def series(self, coefficients: list[Any]) -> Any:
        return flint.acb_series(coefficients, prec=self.length)

    def number(self, numerator: int, denominator: int = 1) -> Any:
        return flint.acb(numerator) / denominator

    def draw(self, rng: random.Random, scale: float = 1.0) -> Any:
        return flint.acb(scale * rng.uniform(0.3, 0.95))

    def multiply(self, a: Any, b: Any) -> Any:
        return a * b

    def power(self, a: Any, exponent: int) -> Any:
        if exponent == 1:
            return a
        half = self.power(a * a, exponent // 2)
        return half * a if exponent % 2 else half

    def inverse(self, a: Any) -> Any:
        if self.is_zero(a[0]):
            raise BadPoint
        return a.inv()

    def call(self, name: str, a: Any) -> Any:
        if name == "pi":
            return self.series([flint.acb.pi()])
        if name in ("exp", "sin", "cos"):
            growth = a[0].real if name == "exp" else a[0].imag
            self.spread = max(self.spread, abs(float(growth)) / math.log(2))
        if not (value := getattr(a, name)())[0].is_finite():
            raise BadPoint
        return value

    def integral(self, a: Any) -> Any:
        return self.series([0, *(x / k for k, x in enumerate(a.coeffs(), start=1))])

    def matrix(self, *shape_or_rows: Any) -> Any:
        return flint.acb_mat(*shape_or_rows)

    def is_zero(self, value: Any) -> bool:
        return bool(flint.acb(value).contains(0))

    def watch(self, value: Any) -> None:
        if not value.is_finite():
            raise BadPoint
        if not self.is_zero(value):
            self.spread = max(self.spread, abs(float(abs(value).log())) / math.log(2))

    def echelon(self, rows: Sequence[Sequence[Any]]) -> dict[int, list[Any]]:
        """The rows of the reduced echelon form, by the column of their leading 1."""
        if not rows:
            return {}
        matrix = flint.acb_mat(list(rows))
        if not all(entry.is_finite() for entry in matrix.entries()):
            raise BadPoint
        sizes = [max([1, *(abs(x).upper() for x in row)]) for row in matrix.tolist()]
        waiting, pivots = list(range(matrix.nrows())), {}
        for j in range(matrix.ncols()):
            column = [matrix[i, j] for i in range(matrix.nrows())]
            if not (usable := [i for i in waiting if not column[i].contains(0)]):
                # A wide ball around zero is ignorance, not a zero.
                if not all(column[i].rad() * 2 ** (self.bits // 3) < sizes[i] for i in waiting):
                    raise BadPoint
                continue
            best = max(usable, key=lambda i: min(column[i].rel_accuracy_bits(), self.bits))
            if column[best].rel_accuracy_bits() < self.bits // 3:
                raise BadPoint
            row = [matrix[best, k] / column[best] for k in range(matrix.ncols())]
            matrix -= flint.acb_mat(len(column), 1, column) * flint.acb_mat([row])
            for k, entry in enumerate(row):
                matrix[best, k] = entry
            waiting.remove(best)
            pivots[j] = best
        return {
            j: [flint.acb(0) if matrix[i, k].contains(0) else matrix[i, k] for k in range(matrix.ncols())]
            for j, i in pivots.items()
        }

    def relation_lattice(self, rows: Sequence[Sequence[Any]]) -> list[list[int]]:
        """A lattice whose short vectors start with whole numbers that combine `rows` to zero."""
        parts = [[flint.acb(x).real + flint.acb(x).imag for x in row] for row in rows]
        return [
            [int(i == j) for j in range(len(rows))] + [int((x * 2**100).mid().floor().mid().fmpz()) for x in row]
            for i, row in enumerate(parts)
        ]


Arithmetic = Modular | Balls


def _word_series(prime: int, coefficients: list[Any]) -> Any:
    return flint.nmod_poly(coefficients, prime)
