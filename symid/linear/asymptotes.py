"""`symid.bode_guess`: a first model from the slopes and corners of a Bode plot."""

from itertools import pairwise
from typing import Any

import numpy as np

from symid.arrays import Array
from symid.data.experiment import DataLike
from symid.data.spectrum import as_spectrum
from symid.errors import DataError
from symid.spec.loading import load
from symid.spec.model import Model

_MOST_CORNERS = 5
_DAMPINGS = (0.02, 0.05, 0.1, 0.2, 0.35, 0.55)

# A corner's time constant, its damping if it is a complex pair, and 1 for zeros or -1 for poles.
Corner = tuple[float, float | None, int]


def _factor(corner: Corner, omega: Array) -> Any:
    time, damping, power = corner
    s = 1j * omega * time
    return (s + 1 if damping is None else s**2 + 2 * damping * s + 1) ** power


def bode_guess(data: DataLike) -> Model:
    """A transfer function from `u` to `y`, to start `fit_frequency` from.

    The slope at low frequencies gives the integrators. Corners are added for as long as each clearly
    lowers the error in the log magnitude, and the phase that they leave over gives the delay.
    """
    spectrum = as_spectrum(data)
    order = np.argsort(spectrum.omega)
    omega, gain = spectrum.omega[order], spectrum.gain[order]
    if len(np.unique(omega)) < 5 or not np.all(gain != 0):
        raise DataError(f"{spectrum.data.label}: a guess from asymptotes needs a gain at five frequencies or more")
    low = slice(max(3, len(omega) // 8))
    slope = int(np.clip(np.round(np.polyfit(np.log(omega[low]), np.log(np.abs(gain[low])), 1)[0]), -2, 2))
    rest = gain / (1j * omega) ** slope
    corners = _corners(omega, np.log(np.abs(rest)))
    # An improper guess could not be simulated; poles far above the measured band change nothing in it.
    excess = slope + sum(power * (1 if damping is None else 2) for _, damping, power in corners)
    corners += [(0.1 / omega[-1] / (k + 1), None, -1) for k in range(excess)]
    mirrored = [
        [(-t if k == j else t, d, p) for k, (t, d, p) in enumerate(corners)]
        for j, it in enumerate(corners)
        if it[1:] == (None, 1)
    ]
    _, size, delay, corners = min(
        (_gain_and_delay(omega, rest, it) for it in (corners, *mirrored)), key=lambda it: it[0]
    )
    parameters: dict[str, Any] = {"K": float(f"{size:.4g}")}
    factors: dict[int, list[str]] = {1: ["K", *["s"] * slope], -1: ["s"] * -slope}
    for k, (time, damping, power) in enumerate(sorted(corners, key=lambda it: -abs(it[0])), start=1):
        parameters[f"T{k}"] = {"guess": float(f"{time:.4g}")} | ({"min": 0} if power < 0 else {})
        parameters |= {} if damping is None else {f"zeta{k}": {"guess": damping, "min": 0}}
        factors[power].append(f"(T{k}*s + 1)" if damping is None else f"(T{k}^2*s^2 + 2*zeta{k}*T{k}*s + 1)")
    if delay * omega[-1] > 0.2:
        parameters["L"] = {"guess": float(f"{delay:.4g}"), "min": 0}
        factors[1].append("exp(-L*s)")
    text = "*".join(factors[1]) + (f"/({'*'.join(factors[-1])})" if factors[-1] else "")
    return load(
        {
            "name": "bode_guess",
            "inputs": ["u"],
            "outputs": ["y"],
            "parameters": parameters,
            "transfer": {"y": f"{text} * u"},
        }
    )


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
        for _ in range(60 * len(chosen)):
            chosen = [*chosen[1:], int(np.argmin(sizes - 2 * curves @ left(chosen[1:])))]
        return chosen

    best: list[int] = []
    lags = [k for k, corner in enumerate(choices) if corner[1] is None][:: 2 * 16 + 1]
    while len(best) < _MOST_CORNERS and np.std(left(best)) > 0.02:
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
