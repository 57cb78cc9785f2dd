"""A transfer function as its zeros, poles and gain, which hold a high order where polynomials lose it.

At fast sampling all poles crowd around z = 1, and six of them already leave no digit of the static gain in the
coefficients of their polynomial. So roots are found from states, and written as sections of second order.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from symid.arrays import Array

# A numerator and a denominator, highest power first.
Polynomials = tuple[Array, Array]
# A sum below this share of its terms is rounding.
_CANCELLED = 1e-11
# A root this near to s = 0, beside the largest, is exactly there. Near z = 1, other roots crowd in and blur it more.
_AT_ZERO, _AT_ONE = 1e-14, 1e-10
# Rounding splits a double integrator by less than this, so no response is judged by slower poles.
_SLOWEST = 1e-7
# Of a response, what lies further below its peak than this counts as if it were this large.
_STOPBAND = 1e-3
# A response is judged at so many frequencies, and at as many of its resonances.
_POINTS = 40
# A form of a transfer function holds it if it changes the response by less than this share.
FAITHFUL = 1e-6


@dataclass(frozen=True, eq=False)
class Roots:
    """`lead * prod(x - zeros) / prod(x - poles)`, where x is z if it `is_discrete`, and else s."""

    zeros: np.ndarray
    poles: np.ndarray
    lead: float
    is_discrete: bool

    def __call__(self, x: Any) -> Any:
        x, count = np.asarray(x, complex)[..., None], len(self.zeros)
        # Quotient by quotient, since either product alone may overflow.
        paired = np.prod((x - self.zeros) / (x - self.poles[:count]), axis=-1)
        return self.lead * paired * np.prod(1 / (x - self.poles[count:]), axis=-1)

    @property
    def points(self) -> np.ndarray:
        return telling_points(self.poles, self.is_discrete)

    def through(self, points: np.ndarray, gains: np.ndarray) -> "Roots":
        """Return the same roots with the lead that gives these gains, where they are large."""
        large = np.abs(gains) >= 0.1 * np.abs(gains).max()
        return replace(self, lead=float(np.median((gains / replace(self, lead=1.0)(points))[large].real)))

    def polynomials(self) -> Polynomials:
        return self.lead * _polynomial(self.zeros), _polynomial(self.poles)

    def sections(self) -> list[Polynomials]:
        """Return proper fractions of first and second order whose product this is. Only the first has a gain."""
        poles, zeros = _in_pairs(self.poles), _in_pairs(self.zeros)
        numerators = [np.ones(1) for _ in poles]
        free = list(range(len(poles)))
        for pair in zeros:
            roomy = (k for k in free if len(poles[k]) >= len(pair))
            free.remove(nearest := min(roomy, key=lambda k: abs(poles[k][0] - pair[0])))
            numerators[nearest] = _polynomial(pair)
        (numerator, denominator), *others = [*zip(numerators, map(_polynomial, poles), strict=True)] or [
            (np.ones(1), np.ones(1))
        ]
        return [(self.lead * numerator, denominator), *others]

    def error_of(self, fractions: Sequence[Polynomials]) -> float:
        """Return the largest share by which the product of the fractions differs from this response."""
        return mismatch(product_at(fractions, self.points), self(self.points))

    def fractions(self) -> list[Polynomials]:
        """Return one fraction if that holds the response, and otherwise the sections."""
        whole = [self.polynomials()]
        return whole if len(self.poles) <= 2 or self.error_of(whole) <= FAITHFUL else self.sections()


def telling_points(poles: np.ndarray, is_discrete: bool) -> np.ndarray:
    """Return values of z or s that span a response, from below its slowest pole, with one at each resonance."""
    rates = np.log(poles[poles != 0].astype(complex)) if is_discrete else poles
    rates = rates[np.abs(rates) > _SLOWEST * (1.0 if is_discrete else np.abs(rates).max(initial=0.0))]
    sizes = np.abs(rates)
    low, high = (sizes.min(), sizes.max()) if len(sizes) else (1.0, 1.0)
    omega = (
        np.geomspace(min(low, 1.0) / 30, 3.0, _POINTS) if is_discrete else np.geomspace(low / 30, high * 30, _POINTS)
    )
    # A little off the axis, where an undamped pole would make the response infinite.
    s = np.append(omega, np.sort(rates.imag[rates.imag > np.abs(rates.real)])[:_POINTS]) * (1j + 1e-3)
    return np.asarray(np.exp(s) if is_discrete else s)


def product_at(fractions: Sequence[Polynomials], points: np.ndarray) -> Any:
    return np.prod([np.polyval(top, points) / np.polyval(bottom, points) for top, bottom in fractions], axis=0)


def sizes_of(gains: np.ndarray) -> Array:
    """Return what an error in each gain is compared with. Frequencies are on the first axis."""
    return np.asarray(np.maximum(np.abs(gains), _STOPBAND * np.abs(gains).max(axis=0)))


def mismatch(found: np.ndarray, gains: np.ndarray) -> float:
    return float(np.nan_to_num(np.abs(found - gains) / sizes_of(gains), nan=np.inf, posinf=np.inf).max())


def gains_of(system: Array, points: np.ndarray) -> np.ndarray:
    """Return the response of `[[A, B], [C, D]]`, with one input and one output, at these values of its variable."""
    a, b, c = system[:-1, :-1], system[:-1, -1], system[-1, :-1]
    return np.array([system[-1, -1] + c @ np.linalg.solve(x * np.eye(len(a)) - a, b) for x in points])


def roots_of(system: Array, is_discrete: bool, poles: np.ndarray | None = None, excess: int = 0) -> tuple[Roots, float]:
    """Return the roots of `[[A, B], [C, D]]`, and the share by which their response differs from the system's.

    `poles` may be given where they are known better, and `excess` where there are at least so many fewer zeros.
    """
    system = balanced(system)
    poles = poles_of(system[:-1, :-1], is_discrete) if poles is None else poles
    points = telling_points(poles, is_discrete)
    gains = gains_of(system, points)
    if (reduced := _with_direct_term(system, excess)) is None or not gains.any():
        return Roots(np.zeros(0), np.zeros(0), 0.0, is_discrete), 0.0
    a, b, c, d = reduced[:-1, :-1], reduced[:-1, -1], reduced[-1, :-1], reduced[-1, -1]
    # The first way keeps zeros that the structure makes exact. The second survives a direct term that is tiny.
    found = []
    for zeros in (_eigenvalues(a - np.outer(b, c / d)), _zeros_of_pencil(reduced, is_discrete)):
        roots = Roots(_at_rest(zeros, is_discrete), poles, 1.0, is_discrete).through(points, gains)
        found.append((roots, mismatch(roots(points), gains)))
    return min(found, key=lambda each: max(each[1], 1e-3 * FAITHFUL))


def balanced(matrix: Array) -> Array:
    """Return a similar matrix whose rows and columns are of like size."""
    # SciPy also casts the scales to whole numbers, which it does not use and which may be too large for that.
    with np.errstate(invalid="ignore"):
        return np.asarray(linalg.matrix_balance(matrix, permute=False)[0])


def poles_of(a: Array, is_discrete: bool) -> np.ndarray:
    return _at_rest(_eigenvalues(a), is_discrete)


def _eigenvalues(matrix: Array) -> np.ndarray:
    """Return the eigenvalues, block by block: parts in series would blur one another's repeated ones."""
    count, labels = connected_components(matrix != 0, connection="strong")
    blocks = (matrix[np.ix_(labels == k, labels == k)] for k in range(count))
    return np.concatenate([np.zeros(0, complex), *map(np.linalg.eigvals, blocks)])


def _with_direct_term(system: Array, excess: int) -> Array | None:
    """Return a system with the same zeros and as many states as zeros; None if the response is zero.

    While the output is held at zero, one state follows from the others, and its equation becomes the output.
    """
    most = len(system) - excess
    while system[-1, -1] == 0 or len(system) > most:
        if not (c := system[-1, :-1]).any():
            return None
        pivot = int(np.argmax(np.abs(c)))
        kept, weights = np.delete(np.arange(len(system)), pivot), c / c[pivot]
        values = np.vstack([system[kept[:-1]], weights @ system[:-1]])
        terms = np.vstack([np.abs(system[kept[:-1]]), np.abs(weights) @ np.abs(system[:-1])])
        shares = np.append(weights, 0.0)[kept]
        system = values[:, kept] - np.outer(values[:, pivot], shares)
        system[np.abs(system) <= _CANCELLED * (terms[:, kept] + np.outer(terms[:, pivot], np.abs(shares)))] = 0.0
    return system


def _zeros_of_pencil(system: Array, is_discrete: bool) -> np.ndarray:
    identity = np.diag([1.0] * (len(system) - 1) + [0.0])
    shifted = system - identity * is_discrete
    # The gain does not move the zeros, so the input and the output are scaled to the size of the rest.
    size = np.abs(shifted[:-1, :-1]).max(initial=0.0) or 1.0
    shifted[-1] *= size / np.abs(shifted[-1]).max()
    shifted[:, -1] *= size / np.abs(shifted[:, -1]).max()
    shifted = balanced(shifted)
    found = linalg.eigvals(shifted, identity)
    found = found[np.argsort(np.abs(found))][:-1]
    upper, real = found[np.isfinite(found) & (found.imag > 0)], found[np.isfinite(found) & (found.imag == 0)]
    return np.concatenate([upper, upper.conj(), real])[: len(found)] + is_discrete


def _at_rest(roots: np.ndarray, is_discrete: bool) -> np.ndarray:
    """Return the roots with those of integrators and differentiators made exact."""
    if is_discrete:
        return np.where(np.abs(roots - 1) <= _AT_ONE, 1.0, roots)
    return np.where(np.abs(roots) <= _AT_ZERO * np.abs(roots).max(initial=0.0), 0.0, roots)


def _in_pairs(roots: np.ndarray) -> list[np.ndarray]:
    """Return the conjugate pairs, and then the real roots two by two. An odd one comes last."""
    real = np.sort(roots[roots.imag == 0].real)[::-1]
    pairs = [np.array([root, root.conjugate()]) for root in np.sort_complex(roots[roots.imag > 0])]
    return pairs + [real[k : k + 2] for k in range(0, len(real), 2)]


def _polynomial(roots: np.ndarray) -> Array:
    return np.atleast_1d(np.poly(roots)).real.astype(float)
