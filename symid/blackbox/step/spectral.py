"""The frequency response that a step test holds, and low-order models fitted to it."""

import math
from dataclasses import dataclass

import numpy as np

from symid.arrays import Array
from symid.blackbox.regression import solve
from symid.blackbox.step.bump import Bump
from symid.blackbox.step.process import Process, from_polynomials

_POINTS = 10
# The lowest frequency, in radians over the length of the record.
_LOWEST = 0.08


@dataclass(frozen=True, eq=False)
class FrequencyPoints:
    """`phase` is unwrapped, in radians, and starts near 0 also when the gain is negative."""

    omega: Array
    magnitude: Array
    phase: Array
    sign: float


def frequency_points(bump: Bump) -> FrequencyPoints | None:
    """Points evenly spaced in phase down to -180 degrees, by secant steps, as far as the noise allows."""
    if not bump.final or abs(bump.size) < 1e-3 * abs(bump.input[bump.row :] - bump.input_before).mean():
        return None
    sign = math.copysign(1.0, bump.final / bump.size)
    omega, phase, magnitude = [0.0], [0.0], [0.0]
    trial = _LOWEST / bump.span
    for index in range(_POINTS):
        value, noise = _response(bump, trial)
        angle = phase[-1] + float(np.angle(sign * value * np.exp(-1j * phase[-1])))
        if index and (abs(value) < 4 * noise or trial > 1.0 / bump.interval):
            break
        omega, phase, magnitude = [*omega, trial], [*phase, angle], [*magnitude, abs(value)]
        slope = (phase[-1] - phase[-2]) / (omega[-1] - omega[-2])
        wanted = (-(index + 1) * math.pi / (_POINTS - 1) - angle) / slope if slope < 0 else math.inf
        # The phase of a lead rises at first, and that of a bare lag never gets there.
        longest = 3 * trial if index else 0.5 / bump.interval if slope < 0 else 3 / bump.span
        trial += min(wanted, longest) if wanted > 0 else 0.1 * trial
    if len(omega) < 4:
        return None
    return FrequencyPoints(np.array(omega[1:]), np.array(magnitude[1:]), np.array(phase[1:]), sign)


def _response(bump: Bump, omega: float) -> tuple[complex, float]:
    """The ratio of the transforms of the output's and the input's changes, and its standard error."""
    t, y = bump.from_zero
    steps, end = np.diff(t), np.exp(-1j * omega * t[-1])
    between = np.sinc(omega * steps / (2 * np.pi)) * np.exp(-1j * omega * (t[:-1] + steps / 2))
    output = y[0] + np.diff(y) @ between + (bump.final - y[-1]) * end
    drive = bump.drive
    moved = drive.sizes @ np.exp(-1j * omega * drive.times) + (bump.size - drive.sizes.sum()) * end
    return complex(output / moved), float(omega * bump.noise * np.linalg.norm(steps) / abs(moved))


def frequency_method(bump: Bump, points: FrequencyPoints, order: int, with_zero: bool = False) -> Process | None:
    """The squared magnitude is linear in the squared coefficients; the delay is the phase left over."""
    omega, power = points.omega, points.magnitude**2
    columns = [np.ones_like(omega), -(omega**2) * power, -(omega**4) * power, omega**2][: 1 + order + with_zero]
    if len(omega) <= len(columns):
        return None
    gain_squared, middle, a2_squared, b1_squared = np.pad(solve(np.array(columns).T, power), (0, 4 - len(columns)))
    if gain_squared <= 0 or (order == 2 and a2_squared <= 0) or (with_zero and b1_squared <= 0):
        return None
    a2 = math.sqrt(a2_squared)
    a1, zero = math.sqrt(max(middle + 2 * a2, 0.0)), math.sqrt(b1_squared / gain_squared)
    found = []
    # The magnitude does not say on which side the zero lies; the response in time does.
    for signed in dict.fromkeys((zero, -zero)):
        left = np.arctan(signed * omega) - np.arctan2(a1 * omega, 1 - a2 * omega**2) - points.phase
        delay = left @ omega / (omega @ omega)
        found.append(from_polynomials(points.sign * math.sqrt(gain_squared), a1, a2, signed, delay))
    return min(filter(None, found), key=bump.sse, default=None)
