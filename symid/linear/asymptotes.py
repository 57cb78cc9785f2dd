"""A first model from the slopes and corners of a Bode plot.

The slope at low frequencies gives the integrators. Corners are added for as long as each clearly lowers the error in
the log magnitude, and the phase tells which of them lie in the right half plane. What it leaves over gives the delay.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from symid.arrays import Array

MOST_CORNERS = 5
_DAMPINGS = (0.02, 0.05, 0.1, 0.2, 0.35, 0.55)

# An unstable pole, or a further zero in the right half plane, must lower the error in the phase by this factor.
_FOR_MIRRORING = 2.0
# In radians. A smaller error in the phase is no reason for either.
_SMALL_PHASE = 0.02

# A corner's time constant, its damping if it is a complex pair, and 1 for zeros or -1 for poles. In the right half
# plane the time constant is negative.
Corner = tuple[float, float | None, int]


def _factor(corner: Corner, omega: Array) -> Any:
    time, damping, power = corner
    s = 1j * omega * time
    return (s + 1 if damping is None else s**2 + 2 * damping * s + 1) ** power


def _excess(slope: int, corners: list[Corner]) -> int:
    return slope + sum(power * (1 if damping is None else 2) for _, damping, power in corners)


@dataclass(frozen=True)
class Asymptotes:
    slope: int
    size: float
    delay: float
    corners: list[Corner]

    @classmethod
    def of(cls, omega: Array, gain: Any) -> "Asymptotes":
        # An eighth of evenly spaced frequencies may reach far past the first corner.
        low = slice(max(3, min(len(omega) // 8, np.searchsorted(omega, 4 * omega[0]))))
        slope = int(np.clip(np.round(np.polyfit(np.log(omega[low]), np.log(np.abs(gain[low])), 1)[0]), -2, 2))
        rest = gain / (1j * omega) ** slope
        corners = _corners(omega, np.log(np.abs(rest)))
        # An improper guess could not be simulated; poles far above the measured band change nothing in it.
        beyond: list[Corner] = [(0.1 / omega[-1] / (k + 1), None, -1) for k in range(_excess(slope, corners))]
        mirrored = (
            [(sign * t, d, power) for sign, (t, d, power) in zip(signs, corners, strict=True)] + beyond
            for signs in product((1, -1), repeat=len(corners))
        )
        _, size, delay, corners = min((_gain_and_delay(omega, rest, it) for it in mirrored), key=_demerit)
        return cls(slope, size, delay * (delay * omega[-1] > 0.2), corners)

    @property
    def count(self) -> int:
        """Of the values that are fitted."""
        return 1 + sum(1 + bool(damping) for _, damping, _ in self.corners) + bool(self.delay)

    @property
    def excess(self) -> int:
        """Of zeros over poles."""
        return _excess(self.slope, self.corners)

    def response(self, omega: Array) -> Any:
        found = self.size * (1j * omega) ** self.slope * np.exp(-1j * omega * self.delay)
        for corner in self.corners:
            found = found * _factor(corner, omega)
        return found

    def fitted(self, errors: Callable[["Asymptotes"], Any]) -> "Asymptotes":
        """With the values that make the complex `errors` least. None changes its sign."""

        def moved(logarithms: Array) -> Asymptotes:
            factors = iter(np.exp(np.clip(logarithms, -30, 30)).tolist())
            size = self.size * next(factors)
            corners = [(t * next(factors), d and d * next(factors), power) for t, d, power in self.corners]
            return Asymptotes(self.slope, size, self.delay and self.delay * next(factors), corners)

        start = np.zeros(self.count)
        return moved(least_squares(lambda x: errors(moved(x)).view(float), start, max_nfev=60, gtol=1e-14).x)

    def written(self) -> tuple[dict[str, Any], dict[str, str]]:
        """The parameters and the block."""
        slope, size, delay, corners = self.slope, self.size, self.delay, self.corners
        parameters: dict[str, Any] = {"K": float(f"{size:.4g}")}
        factors: dict[int, list[str]] = {1: ["K", *["s"] * slope], -1: ["s"] * -slope}
        for k, (time, damping, power) in enumerate(sorted(corners, key=lambda it: -abs(it[0])), start=1):
            parameters[f"T{k}"] = {"guess": float(f"{time:.4g}")} | (bound_for(time) if power < 0 else {})
            parameters |= {} if damping is None else {f"zeta{k}": {"guess": float(f"{damping:.4g}"), "min": 0}}
            factors[power].append(f"(T{k}*s + 1)" if damping is None else f"(T{k}^2*s^2 + 2*zeta{k}*T{k}*s + 1)")
        if delay:
            parameters["L"] = {"guess": float(f"{delay:.4g}"), "min": 0}
            factors[1].append("exp(-L*s)")
        text = "*".join(factors[1]) + (f"/({'*'.join(factors[-1])})" if factors[-1] else "")
        return parameters, {"y": f"{text} * u"}


def bound_for(value: float) -> dict[str, float]:
    """Return the bound that keeps a pole on its side, stable or not, by keeping the sign of this parameter."""
    return {"min" if value >= 0 else "max": 0}


def _demerit(found: tuple[float, float, float, list[Corner]]) -> float:
    """Return the error in the phase, raised for each mirrored corner but one real zero: those are rare."""
    error, *_, corners = found
    mirrored = [corner for corner in corners if corner[0] < 0]
    rare = len(mirrored) - any(corner[1:] == (None, 1) for corner in mirrored)
    return max(error, _SMALL_PHASE * bool(rare)) * _FOR_MIRRORING**rare


def _corners(omega: Array, level: Array) -> list[Corner]:
    times = np.geomspace(0.3 / omega[-1], 2 / omega[0], 160)
    choices: list[Corner] = [
        (float(t), damping, power) for t in times for damping in (None, *_DAMPINGS) for power in (-1, 1)
    ]
    curves = np.array([np.log(np.abs(_factor(corner, omega))) for corner in choices])
    curves, level = curves - curves.mean(axis=1, keepdims=True), level - level.mean()
    sizes = np.sum(curves**2, axis=1)

    def left(chosen: list[int]) -> Array:
        return level - curves[chosen].sum(axis=0)

    def settled(chosen: list[int]) -> list[int]:
        """Each corner in turn moves to where it fits best beside the others."""
        for _ in range(60):
            before = chosen
            for _ in before:
                chosen = [*chosen[1:], int(np.argmin(sizes - 2 * (curves @ left(chosen[1:]))))]
            if chosen == before:
                break
        return chosen

    best: list[int] = []
    lags = [k for k, corner in enumerate(choices) if corner[1] is None][:: 2 * 16 + 1]
    while len(best) < MOST_CORNERS and np.std(left(best)) > 0.02:
        # A pole and a zero may only help together.
        trials = [[k, *best] for k in lags] + [[*best, k] for k in lags] + [[*best, j, k] for j, k in pairwise(lags)]
        better = min(map(settled, trials), key=lambda it: np.std(left(it)) * 2 ** len(it))
        if np.std(left(better)) * 1.5 ** (len(better) - len(best)) > np.std(left(best)):
            break
        best = better
    return [choices[k] for k in best]


def _gain_and_delay(omega: Array, response: Any, corners: list[Corner]) -> tuple[float, float, float, list[Corner]]:
    """The phase that a delay cannot explain, the gain, the delay, and the corners."""
    rest = response / np.prod([_factor(corner, omega) for corner in corners], axis=0)
    sign = 1.0 if rest[0].real >= 0 else -1.0
    # Each phase is unwrapped towards what the delay so far predicts, since frequencies lie ever further apart.
    phases, delay = np.angle(sign * rest), 0.0
    for k in range(len(omega)):
        phases[k] -= 2 * np.pi * np.round((phases[k] + delay * omega[k]) / (2 * np.pi))
        delay = max(-(phases[: k + 1] @ omega[: k + 1]) / (omega[: k + 1] @ omega[: k + 1]), 0.0)
    return float(np.std(phases + delay * omega)), sign * float(np.exp(np.mean(np.log(np.abs(rest))))), delay, corners
