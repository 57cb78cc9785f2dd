"""Lags and delays of sampled signals, at any spacing of the rows.

A plant's output is smooth between samples, but may have a corner at any of them. So each interval gets a parabola whose
curvature comes from its smoother side (as in WENO interpolation), and that is lagged or delayed exactly. A held input
stays held, at its mean over each interval.
"""

import numpy as np

from symid.arrays import Array

_NO_TIME = 1e-300


def _recursion(factors: Array, pushes: Array, first: Array | float) -> Array:
    """Return `z`, where `z[0] = first` and `z[k + 1] = factors[k] * z[k] + pushes[k]`. `pushes` has columns."""
    from scipy.linalg.lapack import dtbtrs

    band = np.array([np.ones(len(factors) + 1), np.append(-factors, 0.0)])
    right = np.vstack([first + np.zeros((1, pushes.shape[1])), pushes])
    return np.asarray(dtbtrs(band, right, uplo="L", diag="U")[0])


def _parabolas(time: Array, table: Array, is_discrete: bool) -> tuple[Array, Array]:
    """Return the first and second divided differences on each interval. The first column says where corners are."""
    steps = np.diff(time)[:, None]
    slopes = np.diff(table, axis=0) / np.where(steps > 0, steps, np.inf)
    if is_discrete or len(time) < 3:
        return slopes, np.zeros_like(slopes)
    bends = np.diff(slopes, axis=0) / np.maximum(steps[1:] + steps[:-1], _NO_TIME)
    before, after = np.vstack([bends[:1], bends]), np.vstack([bends, bends[-1:]])
    size = np.abs(bends[:, 0]).max() + _NO_TIME
    rough_before, rough_after = ((it[:, :1] / size) ** 2 + 1e-20 for it in (before, after))
    return slopes, after + (before - after) * (rough_after / (rough_before + rough_after))


def lagged(time: Array, table: Array, lag: float, is_discrete: bool = False) -> Array:
    """Return each column through `1/(lag*s + 1)`, from rest at its first value."""
    steps = np.diff(time)
    if is_discrete:
        kept = lag / (lag + steps)
        return _recursion(kept, (1 - kept)[:, None] * table[1:], table[0])
    slopes, bends = _parabolas(time, table, False)
    lost = -np.expm1(-steps / lag)
    pushes = slopes * (lag * lost)[:, None] + bends * (lag * steps * (2 - lost) - 2 * lag**2 * lost)[:, None]
    return np.asarray(table - _recursion(1 - lost, pushes, 0.0))


def delayed(time: Array, table: Array, delay: float, is_discrete: bool = False) -> Array:
    """Return each column as it was `delay` earlier. Before the first row it had its first value."""
    slopes, bends = _parabolas(time, table, is_discrete)
    then = np.maximum(time - delay, time[0])
    rows = np.clip(np.searchsorted(time, then, "right") - 1, 0, len(time) - 2)
    # Past the last row, as with a delay below zero, the last slope goes on.
    bends = np.vstack([bends[:-1], 0 * bends[-1:]]) if delay < 0 else bends
    since, until = (then - time[rows])[:, None], (time[rows + 1] - then)[:, None]
    return np.asarray(table[rows] + since * (slopes[rows] - bends[rows] * until))


def lag_of_held(time: Array, signal: Array, lag: float, before: float) -> Array:
    """Return, at each row, a held signal through `1/(lag*s + 1)` from rest at `before`."""
    lost = -np.expm1(-np.diff(time) / lag)
    return _recursion(1 - lost, (lost * signal[:-1])[:, None], before)[:, 0]


def held_and_lagged(time: Array, signal: Array, lag: float, before: float) -> Array:
    """Return the mean of `lag_of_held` over the interval after each row."""
    lags = np.maximum(np.diff(time, append=2 * time[-1] - time[-2]) / lag, 1e-12)
    return np.asarray(signal + (lag_of_held(time, signal, lag, before) - signal) * -np.expm1(-lags) / lags)


def held_and_delayed(time: Array, signal: Array, delay: float, before: float) -> Array:
    """Return the mean, over the interval after each row, of a held signal as it was `delay` earlier."""
    edges = np.append(time, 2 * time[-1] - time[-2])
    steps = np.diff(edges)
    areas = np.interp(edges - delay, edges, np.append(0.0, np.cumsum((signal - before) * steps)))
    return np.asarray(np.where(steps > 0, before + np.diff(areas) / np.maximum(steps, _NO_TIME), signal))
