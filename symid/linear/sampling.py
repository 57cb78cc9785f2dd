"""One rational function with a delay, between continuous and discrete time.

Time is counted in samples throughout, which keeps the coefficients near 1 whatever the units.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, signal

from symid.arrays import Array
from symid.errors import SymidError
from symid.estimation.optimiser import least_squares

_SCIPY_NAMES = {"zoh": "zoh", "foh": "foh", "tustin": "bilinear", "euler": "euler"}
# Coefficients below this share of the largest are rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Ratio:
    """Both polynomials are equally long, highest power first, and the denominator is monic."""

    numerator: Array
    denominator: Array
    delay: float = 0.0


def ratio_of(a: Array, b: Array, c: Array, d: Array, delay: float = 0.0) -> Ratio:
    """From the Markov parameters, which keep small gains and leading zeros exact where `ss2tf` loses them."""
    markov, column = [d.item()], b
    for _ in a:
        markov.append((c @ column).item())
        column = a @ column
    denominator = np.poly(a).real.astype(float) if len(a) else np.ones(1)
    return Ratio(np.convolve(denominator, markov)[: len(denominator)], denominator, delay)


def _state_space(ratio: Ratio) -> tuple[Array, Array, Array, Array]:
    numerator, denominator = ratio.numerator, ratio.denominator
    c = numerator[1:] - numerator[0] * denominator[1:]
    return linalg.companion(denominator), np.eye(len(c), 1), c[None], numerator[:1, None]


def sampled(ratio: Ratio, method: str) -> Ratio:
    """The delay of the answer is whole. Only the zero-order hold takes a fraction of a sample into account."""
    whole = math.ceil(ratio.delay - 1e-9) if method == "zoh" else round(ratio.delay)
    if len(ratio.denominator) == 1:
        return Ratio(ratio.numerator, ratio.denominator, whole)
    if method == "matched":
        return _matched(ratio, whole)
    a, b, c, d = system = _state_space(ratio)
    if method == "zoh" and whole - ratio.delay > 1e-9:
        # The output is read this much after each sample, and then delayed by whole samples.
        ahead, gathered = signal.cont2discrete(system, whole - ratio.delay)[:2]
        system = a, b, c @ ahead, d + c @ gathered
    a, b, c, d, _ = signal.cont2discrete(system, 1.0, _SCIPY_NAMES[method])
    return ratio_of(a, b, c, d, whole)


def unsampled(ratio: Ratio, method: str) -> Ratio:
    """The inverse of `sampled`. Poles at z = 0 become a delay."""
    ratio = without_common_delay(ratio)
    if len(ratio.denominator) == 1:
        return ratio
    if method in ("tustin", "euler"):
        return _substituted(ratio, *(([0.5, 1.0], [-0.5, 1.0]) if method == "tustin" else ([1.0, 1.0], [0.0, 1.0])))
    _require_logarithms(np.roots(ratio.denominator), "pole", method)
    if method == "matched":
        return _unmatched(ratio)
    a, b, c, d = _state_space(ratio)
    a, identity = linalg.logm(a).real, np.eye(len(a))
    # What the method does to B and D is linear in B.
    _, into_b, _, into_d, _ = signal.cont2discrete((a, identity, identity, 0 * identity), 1.0, method)
    b = np.linalg.solve(into_b, b)
    d, delay = d - c @ into_d @ b, ratio.delay
    if method == "zoh" and delay and d.item() and (early := _onset(a, b, c, d)):
        b, d, delay = linalg.expm(-a * early) @ b, 0 * d, delay - early
    return _cleaned(ratio_of(a, b, c, d, delay))


def without_common_delay(ratio: Ratio) -> Ratio:
    """A discrete ratio with as many of its poles at zero as possible counted as a delay."""
    numerator, denominator = (
        np.trim_zeros(np.where(np.abs(it) > _ROUNDING * np.abs(it).max(), it, 0.0), "b")
        for it in (ratio.numerator, ratio.denominator)
    )
    shift = min(max(len(numerator) - len(denominator), 0), int(np.argmax(numerator != 0)))
    length = max(len(numerator) - shift, len(denominator))
    numerator, denominator = (np.pad(it, (0, length - len(it))) for it in (numerator[shift:], denominator))
    return Ratio(numerator, denominator, ratio.delay + shift)


def _onset(a: Array, b: Array, c: Array, d: Array) -> float:
    """A step response that begins with a jump may have set off from zero within the sample before: how much earlier."""

    def response(early: Array) -> tuple[Array, Array]:
        back, gathered = signal.cont2discrete((a, b, c, d), -early[0])[:2]
        return (1 + c @ gathered / d)[0], -c @ back @ b / d

    descent = least_squares(response, np.zeros(1), 0.0, 1.0, noise=1e-30, most_iterations=100)
    return float(descent.point.x[0]) if descent and descent.point.cost < 1e-16 else 0.0


def _cleaned(ratio: Ratio) -> Ratio:
    """Without the leading terms that rounding leaves: zeros far beyond the Nyquist frequency."""
    numerator = ratio.numerator.copy()
    numerator[: np.argmax(np.abs(numerator) > 1e-6 * np.abs(numerator).max())] = 0.0
    return Ratio(numerator, np.where(np.abs(ratio.denominator) > 1e-15, ratio.denominator, 0.0), ratio.delay)


def _substituted(ratio: Ratio, top: list[float], bottom: list[float]) -> Ratio:
    """With `z = top(s)/bottom(s)`."""
    order, terms = len(ratio.denominator) - 1, []
    for power in range(order + 1):
        term: np.ndarray = np.ones(1)
        for factor in [top] * (order - power) + [bottom] * power:
            term = np.convolve(term, factor)
        terms.append(term)
    numerator, denominator = ratio.numerator @ terms, ratio.denominator @ terms
    if abs(denominator[0]) < _ROUNDING * np.abs(denominator).max():
        raise SymidError("a pole at z = -1 has no counterpart in continuous time")
    return _cleaned(Ratio(numerator / denominator[0], denominator / denominator[0], ratio.delay))


def _require_logarithms(roots: np.ndarray, what: str, method: str) -> None:
    for root in roots[(roots.real <= 0) & (np.abs(roots.imag) <= 1e-7 * np.abs(roots))]:
        raise SymidError(
            f"the {what} at z = {root.real:.4g} has no counterpart in continuous time under the {method} method; "
            "use tustin, or a model of lower order"
        )


def _low_frequency_factor(zeros: np.ndarray, poles: np.ndarray, extra: int) -> float:
    """By how much the leading coefficient changes when roots r move to exp(r) and the static gain stays."""

    def product(roots: np.ndarray) -> complex:
        return complex(np.prod(np.expm1(roots[roots != 0]) / roots[roots != 0]))

    return float((product(poles) / product(zeros)).real / 2**extra)


def _from_roots(lead: float, zeros: np.ndarray, poles: np.ndarray, delay: float) -> Ratio:
    numerator = lead * np.atleast_1d(np.poly(zeros)).real
    return Ratio(np.pad(numerator, (len(poles) - len(zeros), 0)), np.poly(poles).real.astype(float), delay)


def _matched(ratio: Ratio, delay: int) -> Ratio:
    """All zeros at infinity but one go to z = -1, so that a strictly proper model stays so."""
    zeros, poles = np.roots(ratio.numerator), np.roots(ratio.denominator)
    extra = max(len(poles) - len(zeros) - 1, 0)
    lead = np.trim_zeros(ratio.numerator, "f")[0] * _low_frequency_factor(zeros, poles, extra)
    return _from_roots(lead, np.append(np.exp(zeros), -np.ones(extra)), np.exp(poles), delay)


def _unmatched(ratio: Ratio) -> Ratio:
    numerator, extra = np.trim_zeros(ratio.numerator, "f"), 0
    while len(numerator) > 1 and abs(np.polyval(numerator, -1)) < 1e-8 * np.abs(numerator).max():
        numerator, extra = np.polydiv(numerator, [1.0, 1.0])[0].astype(float), extra + 1
    _require_logarithms(np.roots(numerator), "zero", "matched")
    zeros, poles = (np.log(np.roots(it).astype(complex)) for it in (numerator, ratio.denominator))
    return _cleaned(_from_roots(numerator[0] / _low_frequency_factor(zeros, poles, extra), zeros, poles, ratio.delay))
