"""One rational function with a delay, between continuous and discrete time.

Time is counted in samples throughout, so that nothing depends on its unit.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from symid.arrays import Array
from symid.errors import SymidError
from symid.estimation.optimiser import least_squares
from symid.linear.roots import Roots, balanced, roots_of

# A root this near to z = 0 or z = -1 is there but for rounding.
_ROUNDING = 1e-12
# Zeros that together change the response by less than this share, up to the sampling rate, are left by rounding.
_NEGLIGIBLE = 1e-6
# In radians per sample. A zero beyond this acts as a delay does, to 0.6 % at the Nyquist frequency.
_FAR = 30


class Converted(NamedTuple):
    """`error` is the share of the response that was lost in finding the zeros."""

    roots: Roots
    delay: float
    error: float = 0.0


def sampled(roots: Roots, delay: float, method: str) -> Converted:
    """Return the discrete function. Its delay is whole: only the zero-order hold takes a fraction into account."""
    whole = math.ceil(delay - 1e-9) if method == "zoh" else round(delay)
    zeros, poles = roots.zeros, roots.poles
    excess = len(poles) - len(zeros)
    if not len(poles):
        return Converted(replace(roots, is_discrete=True), whole)
    if method == "euler":
        return Converted(Roots(zeros + 1, poles + 1, roots.lead, True), whole)
    if method == "tustin":
        # A zero at s = 2 goes to infinity.
        finite = zeros[zeros != 2]
        moved = Roots(np.append((2 + finite) / (2 - finite), -np.ones(excess)), (2 + poles) / (2 - poles), 1.0, True)
        points = moved.points
        return Converted(moved.through(points, roots(2 * (points - 1) / (points + 1))), whole)
    if method == "matched":
        # All zeros at infinity but one go to z = -1, so that a strictly proper model stays so.
        extra = max(excess - 1, 0)
        lead = roots.lead * _low_frequency_factor(zeros, poles, extra)
        return Converted(Roots(np.append(np.exp(zeros), -np.ones(extra)), np.exp(poles), lead, True), whole)
    system = _in_series(roots)
    a, b, c = system[:-1, :-1].copy(), system[:-1, -1].copy(), system[-1, :-1].copy()
    if method == "zoh" and whole - delay > 1e-9:
        # The output is read this much after each sample, and then delayed by whole samples.
        ahead, gathered, _ = _integrals(a, whole - delay)
        system[-1] = *(c @ ahead), system[-1, -1] + c @ gathered @ b
    system[:-1, :-1], into_b, into_d = _held(a, method)
    system[:-1, -1], system[-1, -1] = into_b @ b, system[-1, -1] + c @ into_d @ b
    found, error = roots_of(system, True, np.exp(poles))
    return Converted(found, whole, error)


def unsampled(roots: Roots, delay: float, method: str) -> Converted:
    """Return the inverse of `sampled`. Poles at z = 0 become a delay."""
    roots, shift = without_delay(roots)
    zeros, poles, delay = roots.zeros, roots.poles, delay + shift
    if not len(poles):
        return Converted(replace(roots, is_discrete=False), delay)
    if method == "euler":
        return Converted(Roots(zeros - 1, poles - 1, roots.lead, False), delay)
    if method == "tustin":
        if np.any(np.abs(poles + 1) < _ROUNDING):
            raise SymidError("a pole at z = -1 has no counterpart in continuous time")
        zeros = np.append(_from_tustin(_off_nyquist(zeros)), np.full(len(poles) - len(zeros), 2.0))
        moved = Roots(zeros, _from_tustin(poles), 1.0, False)
        points = moved.points
        return Converted(moved.through(points, roots((2 + points) / (2 - points))), delay)
    _require_logarithms(poles, "pole", method)
    if method == "matched":
        _require_logarithms(kept := _off_nyquist(zeros), "zero", method)
        mapped = np.log(kept.astype(complex)), np.log(poles.astype(complex))
        lead = roots.lead / _low_frequency_factor(*mapped, len(zeros) - len(kept))
        return Converted(Roots(*mapped, lead, False), delay)
    system = _in_series(replace(roots, zeros=zeros - 1, poles=poles - 1))
    a = linalg.logm(np.eye(len(poles)) + system[:-1, :-1]).real
    _, into_b, into_d = _held(a, method)
    b, c = np.linalg.solve(into_b, system[:-1, -1]), system[-1, :-1]
    d = system[-1, -1] - c @ into_d @ b
    if early := _onset(a, b, c, d) if method == "zoh" and delay and d else 0.0:
        b, d, delay = linalg.expm(-a * early) @ b, 0.0, delay - early
    rates = np.log(poles.astype(complex))
    found, error = roots_of(np.block([[a, b[:, None]], [c, d]]), False, rates, _relative_degree(a, b, c, d, rates))
    # A smooth start shows its onset only roughly, and far zeros make up for the rest. They are part of the delay.
    far = (np.abs(found.zeros) > _FAR) & bool(early)
    lead, delay = found.lead * np.prod(-found.zeros[far]).real, delay + np.sum(1 / found.zeros[far]).real
    return Converted(replace(found, zeros=found.zeros[~far], lead=float(lead)), float(delay), error)


def _relative_degree(a: Array, b: Array, c: Array, d: float, poles: np.ndarray) -> int:
    """Return how many of the numerator's leading terms are only rounding, by their size at the sampling rate."""
    markov = [d, *(c @ np.linalg.matrix_power(a, k) @ b for k in range(len(a)))]
    sizes = np.abs(np.convolve(np.poly(poles), markov)[: len(markov)])
    return int(np.argmax(sizes > _NEGLIGIBLE * sizes.max()))


def without_delay(roots: Roots) -> tuple[Roots, int]:
    """Return a discrete function without as many of its poles at zero as it can spare, and the delay they make."""
    zeros, poles = (each[np.abs(each) > _ROUNDING] for each in (roots.zeros, roots.poles))
    # The function is the rest times z to this power.
    power = (len(roots.zeros) - len(zeros)) - (len(roots.poles) - len(poles))
    shift = min(max(-power, 0), len(roots.poles) - len(roots.zeros))
    zeros, poles = np.append(zeros, np.zeros(max(power, 0))), np.append(poles, np.zeros(max(-power, 0) - shift))
    return replace(roots, zeros=zeros, poles=poles), shift


def _in_series(roots: Roots) -> Array:
    """Return `[[A, B], [C, D]]` of the sections in series, each scaled to a gain near 1 at the sampling rate."""
    size, sections = len(roots.poles), replace(roots, lead=1.0).sections()
    system, lead = np.zeros((size + 1, size + 1)), roots.lead
    # The input of the next section, as weights of the states and the input.
    signal, first = np.eye(size + 1)[-1], 0
    for numerator, denominator in sections:
        order, scale = len(denominator) - 1, np.abs(denominator).max() / np.abs(numerator).max()
        numerator, lead = scale * np.pad(numerator, (order + 1 - len(numerator), 0)), lead / scale
        own = slice(first, first + order)
        system[own, own] = linalg.companion(denominator)
        system[first] += signal
        signal = numerator[0] * signal
        signal[own] += numerator[1:] - numerator[0] * denominator[1:]
        first += order
    system[-1] = signal
    # With the last section first, A is block upper triangular, which keeps the sections apart in its Schur form.
    places = [*range(size - 1, -1, -1), size]
    system = balanced(system[np.ix_(places, places)])
    system[-1] *= lead
    return system


def _integrals(a: Array, time: float) -> list[Array]:
    """Return `exp(a t)` at that time, its integral from 0, and the integral of that."""
    size = len(a)
    joined = np.eye(3 * size, k=size)
    joined[:size, :size] = a
    return np.hsplit(linalg.expm(joined * time)[:size], 3)


def _held(a: Array, method: str) -> tuple[Array, Array, Array]:
    """Return the sampled A under a hold, the matrix that takes B to the sampled B, and the one of `D + C M B`."""
    power, once, twice = _integrals(a, 1.0)
    return (power, once, 0 * a) if method == "zoh" else (power, once @ once, twice)


def _onset(a: Array, b: Array, c: Array, d: float) -> float:
    """Return how much earlier, within the sample before, a step response that begins with a jump set off from zero."""

    def response(early: Array) -> tuple[Array, Array]:
        back, gathered, _ = _integrals(a, -early[0])
        return np.array([1 + c @ gathered @ b / d]), np.array([[-c @ back @ b / d]])

    descent = least_squares(response, np.zeros(1), 0.0, 1.0, noise=1e-30, most_iterations=100)
    return float(descent.point.x[0]) if descent and descent.point.cost < 1e-16 else 0.0


def _are_negligible(zeros: np.ndarray) -> np.ndarray:
    """Return which zeros in s are at infinity. Rounding scatters several there, so they are judged together."""
    sizes = np.abs(zeros)
    for least in np.unique(sizes[sizes > 1]):
        if np.abs(np.poly(1 / zeros[sizes >= least])[1:]).max() < _NEGLIGIBLE:
            return np.asarray(sizes >= least)
    return np.zeros(len(zeros), bool)


def _from_tustin(roots: np.ndarray) -> np.ndarray:
    return 2 * (roots - 1) / (roots + 1)


def _off_nyquist(zeros: np.ndarray) -> np.ndarray:
    """Return the zeros that are not at z = -1."""
    zeros = zeros[np.abs(zeros + 1) > _ROUNDING]
    return np.asarray(zeros[~_are_negligible(_from_tustin(zeros))])


def _require_logarithms(roots: np.ndarray, what: str, method: str) -> None:
    for root in roots[(roots.real <= 0) & (np.abs(roots.imag) <= 1e-7 * np.abs(roots))]:
        raise SymidError(
            f"the {what} at z = {root.real:.4g} has no counterpart in continuous time under the {method} method; "
            "use tustin, or a model of lower order"
        )


def _low_frequency_factor(zeros: np.ndarray, poles: np.ndarray, extra: int) -> float:
    """Return by how much the leading coefficient changes when roots r move to exp(r) and the static gain stays."""

    def product(roots: np.ndarray) -> complex:
        return complex(np.prod(np.expm1(roots[roots != 0]) / roots[roots != 0]))

    return float((product(poles) / product(zeros)).real / 2**extra)
