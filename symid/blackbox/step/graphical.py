"""The three textbook constructions of a first-order model with delay, from a single settled step."""

import math

import numpy as np

from symid.blackbox.step.bump import Bump
from symid.blackbox.step.process import Process, from_polynomials


def log_method(bump: Bump) -> Process | None:
    """A straight line through the logarithm of what is still to come, between 5 % and 95 % of the response."""
    t, share = bump.t, bump.y / bump.final
    rows = (t >= _crossing(bump, 0.05)) & (t <= _crossing(bump, 0.95)) & (share >= 0.05) & (share <= 0.95)
    if bump.noise > 0.02 * abs(bump.final):
        # The logarithm of noise is biased, so this takes means over stretches of the steep part.
        steep = np.flatnonzero((t >= _crossing(bump, 0.1)) & (t <= _crossing(bump, 0.85)))
        parts = [part for part in np.array_split(steep, 6) if len(part)]
        t, share = (np.array([values[part].mean() for part in parts]) for values in (t, share))
        rows = share < 1
    if len(np.unique(t[rows])) < 2:
        return None
    slope, intercept = np.polyfit(t[rows], np.log1p(-share[rows]), 1)
    return _process(bump, -1 / slope, -intercept / slope) if slope < 0 else None


def two_point_method(bump: Bump) -> Process | None:
    early, late = _crossing(bump, 0.284), _crossing(bump, 0.632)
    return _process(bump, 1.5 * (late - early), 1.5 * early - 0.5 * late)


def area_method(bump: Bump) -> Process | None:
    t, y = bump.from_zero
    share = y / bump.final
    residence = float(np.trapezoid(1 - share, t))
    if not 0 < residence < bump.span:
        return None
    until = np.append(t[t < residence], residence)
    lag = min(math.e * float(np.trapezoid(np.interp(until, t, share), until)), residence)
    return _process(bump, lag, residence - lag)


def _process(bump: Bump, lag: float, delay: float) -> Process | None:
    return from_polynomials(bump.final / bump.size, lag, 0.0, 0.0, delay)


def _crossing(bump: Bump, level: float) -> float:
    """When the response passes a share of its final value. Of several crossings, the one that splits it best."""
    t, y = bump.from_zero
    excess = y / bump.final - level
    is_noisy = bump.noise > 0.01 * abs(bump.final)
    row = int(np.argmin(np.cumsum(excess)) + 1 if is_noisy else np.argmax(excess >= 0))
    if not 0 < row < len(t) or not excess[row - 1] < 0 <= excess[row]:
        return float(t[min(row, len(t) - 1)])
    return float(np.interp(0.0, excess[row - 1 : row + 1], t[row - 1 : row + 1]))
