"""Integral least squares: the differential equation, integrated until it is linear in its coefficients.

The input is shifted by the delay found so far, and the regression gives a correction to that delay. For a step this is
exact at once; for any other input, as in closed loop, it becomes exact as the correction vanishes.
"""

import math

import numpy as np

from symid.arrays import Array
from symid.blackbox.regression import solve, solve_instrumental
from symid.blackbox.step.bump import Bump
from symid.blackbox.step.process import Process, from_polynomials

_MOST_ROUNDS = 25


def integral_method(bump: Bump, order: int, with_zero: bool = False, instrumental: bool = False) -> Process | None:
    """With `instrumental`, the integrals of the model's own noise-free response are the instruments."""
    onset = float(bump.t[np.argmax(np.abs(bump.y) >= max(0.1 * np.abs(bump.y).max(), 4 * bump.noise))])
    signs = (1, -1) if with_zero else (0,)
    found = [_settled(bump, order, sign, delay, None) for sign in signs for delay in dict.fromkeys((0.0, onset))]
    best = min(filter(None, found), key=bump.sse, default=None)
    if best is None or not instrumental:
        return best
    return _settled(bump, order, int(np.sign(best.zero)), best.delay, best)


def _settled(bump: Bump, order: int, sign: int, delay: float, auxiliary: Process | None) -> Process | None:
    """Refit until the delay stays. Noise can keep it moving; then the round that simulates best is taken."""
    outputs, rounds, delays = _integrals(bump, bump.y, order), [], [delay]
    for _ in range(_MOST_ROUNDS):
        instruments = _integrals(bump, bump.simulate(auxiliary), order) if auxiliary else None
        process, delay = _regress(bump, outputs, instruments, sign, delays[-1])
        if process:
            rounds.append(process)
            auxiliary = auxiliary and process
            if abs(delay - delays[-1]) <= 1e-3 * bump.interval:
                return process
        if not math.isfinite(delay) or any(abs(delay - earlier) <= 1e-9 * bump.span for earlier in delays):
            break
        delays.append(delay)
    return min(rounds, key=bump.sse, default=None)


def _integrals(bump: Bump, y: Array, order: int) -> Array:
    once = bump.integral(y)
    return -np.array([once, bump.integral(once)] if order == 2 else [once])


def _regress(
    bump: Bump, outputs: Array, instruments: Array | None, sign: int, delay: float
) -> tuple[Process | None, float]:
    """One regression, and the delay it points to. `sign` is that of the zero, or 0 for none."""
    order, rows = len(outputs), bump.t >= delay - 1e-9 * bump.interval
    powers = range(order, -1 if sign else order - 2, -1)
    if rows.sum() < order + len(powers):
        return None, math.nan

    def ramps(since: Array) -> Array:
        t = since - delay
        return np.array([(t >= -1e-9 * bump.interval) * t**power / math.factorial(power) for power in powers])

    inputs = bump.drive.response(ramps)

    def coefficients(count: int) -> Array:
        matrix = np.vstack([outputs, inputs[:count]]).T[rows]
        if instruments is None:
            return solve(matrix, bump.y[rows])
        return solve_instrumental(matrix, bump.y[rows], np.vstack([instruments, inputs[:count]]).T[rows])

    theta = coefficients(len(powers))
    if not theta[order] or not theta[order - 1]:
        return None, math.nan
    lead = theta[order + 1] / theta[order]
    zero = sign * math.sqrt(max(lead**2 - 2 * theta[-1] / theta[order], 0.0)) if sign else 0.0
    corrected = max(delay + zero - lead, 0.0)
    if corrected == delay == 0:
        # The delay would be negative, so it is held at zero.
        theta = coefficients(len(powers) - 1)
        zero = theta[-1] / theta[order] if sign else 0.0
    a1, a2 = (1 / theta[0], 0.0) if order == 1 else (theta[0] / theta[1], 1 / theta[1])
    return from_polynomials(theta[order] / theta[order - 1], a1, a2, zero, corrected), corrected
