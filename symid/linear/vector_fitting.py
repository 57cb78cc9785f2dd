"""A rational function through a measured response, by Gustavsen and Semlyen's vector fitting.

With poles `p`, both `sigma(s) = 1 + sum c/(s - p)` and `sigma(s) G(s)` are linear in their residues. The zeros of
`sigma` are better poles, and a few rounds bring them to rest. The order is chosen by Schwarz's criterion.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, eigvals, lstsq

from symid.arrays import Array

MOST_ORDER = 60
_ROUNDS, _PATIENCE = 10, 5
# Errors below this share of the response are rounding.
_EXACT = 1e-7
# By how much a rarer kind of model must lower the criterion.
CLEARLY = 15
# The factor by which a larger model with unstable poles must lower the errors.
_FAR_BETTER = 3
# More unstable poles than this are no plant's. They mimic a response that comes before its input.
_MOST_UNSTABLE = 4


class Measured(NamedTuple):
    """Weighted squared errors that sum to less than `least` are no better than that.

    If the plant `is_stable`, poles that come out in the right half plane are mirrored.
    """

    omega: Array
    gain: Any
    weights: Array
    least: float = 0.0
    is_stable: bool = True

    def criterion(self, errors: Any, count: int) -> float:
        """Comparable between weightings, since it allows for how the weights stretch the errors."""
        values, least = 2 * len(errors), max(self.least, _EXACT**2 * np.linalg.norm(self.gain * self.weights) ** 2)
        squares = max(np.linalg.norm(errors * self.weights) ** 2, least)
        price = count * np.log(values) + 2 * count * (count + 1) / max(values - count - 1, 1)
        return float(np.nan_to_num(values * np.log(squares) - 4 * np.sum(np.log(self.weights)) + price, nan=np.inf))


@dataclass(frozen=True, eq=False)
class Modes:
    """`exp(-delay s)` times `direct` plus the modes. Of a complex pair, `poles` has the upper one."""

    poles: np.ndarray
    residues: Array
    direct: float
    delay: float
    score: float

    @property
    def order(self) -> int:
        return len(self.residues)

    @property
    def static_gain(self) -> float:
        return float((_basis(np.zeros(1), self.poles) @ self.residues)[0].real + self.direct)

    @property
    def zeros(self) -> np.ndarray:
        a, b = _matrices(self.poles)
        found = eigvals(np.block([[a, b[:, None]], [self.residues, self.direct]]), np.diag([1.0] * len(a) + [0.0]))
        return np.asarray(found[np.isfinite(found)])


def _basis(s: np.ndarray, poles: np.ndarray) -> np.ndarray:
    columns = []
    for pole in poles:
        upper, lower = 1 / (s - pole), 1 / (s - pole.conjugate())
        columns += [upper + lower, 1j * (upper - lower)] if pole.imag else [upper]
    return np.column_stack(columns)


def _matrices(poles: np.ndarray) -> tuple[Array, Array]:
    """Whose states are the columns of `_basis`."""
    blocks = [[[it.real, it.imag], [-it.imag, it.real]] if it.imag else [[it.real]] for it in poles]
    return block_diag(*blocks), np.concatenate([[2.0, 0.0] if len(it) > 1 else [1.0] for it in blocks])


def _solved(table: np.ndarray, target: np.ndarray, weights: Array) -> Array:
    table, target = (np.concatenate([it.real, it.imag]) for it in (table * weights[:, None], target * weights))
    norms = np.linalg.norm(table, axis=0) + 1e-300
    return np.asarray(lstsq(table / norms, target, 1e-13, check_finite=False, lapack_driver="gelsy")[0] / norms)


def _fitted(measured: Measured, poles: np.ndarray, delay: float) -> Modes:
    omega, gain, weights, *_ = measured
    s, found = 1j * omega, []
    rest = gain * np.exp(delay * s)
    for round_ in range(_ROUNDS):
        # The first rounds may borrow a constant, the later ones try without it too.
        basis, ones = _basis(s, poles), np.ones((len(s), int(round_ < _ROUNDS - 3)))
        sigma = _solved(np.hstack([basis, ones, -rest[:, None] * basis]), rest, weights)[-basis.shape[1] :]
        a, b = _matrices(poles)
        moved = np.linalg.eigvals(a - np.outer(b, sigma)).astype(complex)
        sides = np.where(measured.is_stable | (moved.real <= 0), -1, 1)
        poles = (sides * np.maximum(np.abs(moved.real), 1e-9 * omega[0]) + 1j * moved.imag)[moved.imag >= 0]
        table = np.hstack([_basis(s, poles), ones])
        values, order = _solved(table, rest, weights), basis.shape[1]
        score = measured.criterion(table @ values - rest, order + len(values) + bool(delay))
        found.append(Modes(poles, values[:order], float(values[order:].sum()), delay, score))
    return min(found, key=lambda it: it.score)


def _spread(omega: Array, order: int) -> np.ndarray:
    """Lightly damped, and among the frequencies as those are spaced."""
    places = np.quantile(omega, (np.arange(order // 2) + 0.5) / max(order // 2, 1))
    return np.array([*(places * (1j - 0.01)), *[-np.median(omega) + 0j] * (order % 2)])


def _by_order(measured: Measured, delay: float, most: int) -> Modes:
    best, idle = _fitted(measured, _spread(measured.omega, 1), delay), 0
    for order in (it for it in range(2, most + 1) if it < 10 or it % 2 == 0):
        found = _fitted(measured, _spread(measured.omega, order), delay)
        best, idle = (found, 0) if found.score < best.score else (best, idle + 1)
        if idle >= _PATIENCE:
            break
    return best


def _trimmed(measured: Measured, best: Modes) -> Modes:
    """Without poles that do not earn their place; and with a lag more, if that does."""
    omega, _, weights, *_ = measured
    while True:
        sizes = [
            np.linalg.norm(weights * (_basis(1j * omega, best.poles[[k]]) @ own))
            for k, own in enumerate(residues_of(best))
        ]
        trials = [np.delete(best.poles, k) for k in np.argsort(sizes)[:3] if len(best.poles) > 1]
        trials += (
            [np.append(best.poles, -np.median(omega) * 1.1**best.order)]
            if best.order < min(MOST_ORDER, len(omega) // 2)
            else []
        )
        better = min((_fitted(measured, it, best.delay) for it in trials), key=lambda it: it.score, default=best)
        if better.score >= best.score - 1:
            return best
        best = better


def residues_of(modes: Modes) -> list[Array]:
    """For each pole: its residue, or the real and imaginary parts of that."""
    return np.split(modes.residues, np.cumsum(1 + (modes.poles.imag != 0))[:-1])


def _with_best_delay(measured: Measured, found: Modes) -> Modes:
    step = min(0.3 * found.delay, 1 / measured.omega[-1])
    for _ in range(20):
        trials = (_fitted(measured, found.poles, max(found.delay + it, 0.0)) for it in (-step, step))
        better = min([found, *trials], key=lambda it: it.score)
        found, step = (_trimmed(measured, found), step / 3) if better is found else (better, step)
        if step * measured.omega[-1] < 1e-3:
            break
    return found


def best_modes(weightings: Sequence[Measured], delay: float) -> tuple[Modes, Measured]:
    """Return the modes, with the weighting that suits the noise best. `delay` is a guess that is tried beside none.

    Unstable poles can also mimic what is not rational, so they must give a smaller model or a far better one.
    """
    stable, measured = _best_modes(weightings, delay)
    free = [it._replace(is_stable=False) for it in weightings]
    if (_fitted(measured._replace(is_stable=False), stable.poles, stable.delay).poles.real < 0).all():
        return stable, measured
    found, own = _best_modes(free, delay)
    found = _without_spare_unstable(own, found)
    needed = CLEARLY if found.order <= stable.order else 4 * len(own.omega) * np.log(_FAR_BETTER)
    is_likely = sum(1 + bool(it.imag) for it in found.poles if it.real > 0) <= _MOST_UNSTABLE
    return (found, own) if is_likely and found.score < stable.score - needed else (stable, measured)


def _without_spare_unstable(measured: Measured, found: Modes) -> Modes:
    """Return the modes without the unstable ones that do not clearly earn their place."""
    while len(found.poles) > 1:
        trials = (np.delete(found.poles, k) for k in np.flatnonzero(found.poles.real > 0))
        fewer = min((_fitted(measured, it, found.delay) for it in trials), key=lambda it: it.score, default=None)
        if fewer is None or fewer.score > found.score + CLEARLY:
            break
        found = fewer
    return found


def _best_modes(weightings: Sequence[Measured], delay: float) -> tuple[Modes, Measured]:
    each = ((_by_order(it, 0.0, min(MOST_ORDER, len(it.omega) // 2)), it) for it in weightings)
    best, measured = min(each, key=lambda it: it[0].score)
    best, top = _trimmed(measured, best), measured.omega[-1]
    # A rational function mimics a delay with well damped poles, mirrored by zeros in the right half plane.
    zeros = best.zeros
    mirrored = zeros[zeros.real > 0.3 * np.abs(zeros)]
    mimicked = float(np.sum(2 * (1 / mirrored).real))
    guesses = {it for it in (delay, mimicked, 0.7 * mimicked) if it * top > 0.1}
    if delayed := [_by_order(measured, it, best.order) for it in guesses]:
        best = min(best, _with_best_delay(measured, min(delayed, key=lambda it: it.score)), key=lambda it: it.score)
    return best, measured
