"""Signals that a right model's residuals have nothing to do with, in families that each stand for one fault.

Every function gives columns with a row for each sample of one record, the most telling ones first.
"""

import numpy as np

from symid.analysis.noise.autoregression import filtered
from symid.arrays import Array

_LAGS = (1, 2, 4, 8)
_LEADS = 4
# Of a signal between -1 and 1. A smaller move may be noise.
CLEAR_MOVE = 0.2


def shifted(signal: Array, lag: int) -> Array:
    """A negative lag looks ahead. The ends are held."""
    return signal[np.clip(np.arange(len(signal)) - lag, 0, len(signal) - 1)]


def lagged(signal: Array, samples: float) -> Array:
    """Through a first-order lag of so many samples, from rest."""
    pole = np.exp(-1 / samples)
    return filtered(np.array([0, 1 - pole]), np.array([1, -pole]), signal - signal[0]) + signal[0]


def dynamics(signal: Array, modelled: Array, longest: int, at_once: bool) -> list[Array]:
    """A missing lag or delay shows as a slope of the response, and anything else as some filter of the input."""
    slope = modelled - shifted(modelled, 1)
    times = np.geomspace(1.5, max(longest / 8, 4), 6)
    bank = [lagged(signal, times[k]) for k in (2, 4, 0, 3, 1, 5)]
    recent = [shifted(signal, lag) for lag in _LAGS]
    return [slope, *bank[:2], *[signal] * at_once, recent[0], *bank[2:], slope - shifted(slope, 1), *recent[1:]]


def bends(signal: Array, modelled: Array, longest: int, many_levels: bool) -> list[Array]:
    """A curved sensor shows as powers of the response; a dead zone or a limit as filtered powers of the input."""
    columns = [modelled**2, modelled**3]
    if many_levels:
        shapes = (signal**2, np.tanh(3 * signal), signal**3)
        times = np.geomspace(2, max(longest / 20, 5), 3)
        columns += [lagged(shape, times[k]) for k in (1, 0, 2) for shape in shapes]
        # Backlash shows as the direction of the input's last move.
        columns.insert(5, lagged(heading(signal), times[1]))
    return [*columns, np.tanh(20 * (modelled - shifted(modelled, 1)))]


def heading(signal: Array, least: float = 0.0) -> Array:
    """The sign of the last move that was larger than `least`, down each column; 0 before the first."""
    steps = np.diff(signal, axis=0, prepend=signal[:1])
    moves = np.sign(steps) * (np.abs(steps) > least)
    last = np.maximum.accumulate((np.arange(len(moves)) * (moves != 0).T).T)
    return np.take_along_axis(moves, last, axis=0)


def future(signal: Array) -> list[Array]:
    """Only feedback lets an input that is yet to come tell anything of today's noise."""
    return [shifted(signal, -lead) - signal for lead in range(1, _LEADS + 1)]


def curves(variable: Array) -> list[Array]:
    """Smooth functions of a variable between -1 and 1."""
    return list(np.polynomial.legendre.legvander(variable, 8).T[1:])
