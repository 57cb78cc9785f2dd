"""Dead times that are too long for a regression on the recent past to see.

The cross-correlation of the signals' innovations (Haugh and Box, 1977) is zero until the dead time has passed, whatever
the colour of the input. Its bursts are the candidates, and a difference equation tests each and finds its first lag.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter

from symid.arrays import Array

# In rows. A shorter dead time is left to the model's own states, and a longer one would pass the limit on states.
SHORTEST, LONGEST = 10, 2000
_MOST_ROWS, _MOST_LAGS, _MOST_COLUMNS = 40_000, 30, 800
# Whitening lifts no frequency by more than this share of the variance allows, since an empty band holds only noise.
_FLOOR = 1e-4
# Sums of so many correlations show a slow response that no single one does.
_WIDTHS = (1, 8, 32)
# A burst passes this many standard deviations, and this share of the highest, below which lie side lobes.
_CLEAR, _SHARE = 5.0, 0.25
# A candidate is first tried so many rows early, since its burst shows late.
_EARLY = 5
# A tap must raise twice the log likelihood by two for each coefficient, and by this much more.
_SURPLUS = 20.0
# What the first lags must gain in that measure, each, to count. By chance they gain 1.
_PRICE = 6.0
# As a share of an output's variance, errors below this are rounding.
_EXACT = 1e-9


class Tap(NamedTuple):
    """An input, by its number, so many rows ago."""

    input: int
    delay: int


def dead_times(u: Sequence[Array], y: Sequence[Array], direct: bool) -> dict[Tap, list[int]]:
    """Return the delayed inputs that act on the outputs, each with the numbers of those; none without a dead time.

    The signals are centred and of unit spread. An input has several taps if it reaches the outputs after different
    times. Unless `direct`, no input acts within its own row, as in a closed loop.
    """
    longest = min(max(map(len, u)) // 2, LONGEST)
    rows = max(_MOST_ROWS // len(u), 4 * longest)
    u, y = ([it[:rows] for it in part] for part in (u, y))
    undelayed = [Tap(j, 0) for j in range(u[0].shape[1])]
    if longest < _MOST_LAGS or not (found := _apart(sorted(_bursts(u, y, longest)))):
        return {}
    equations = _Equations(u, y, direct, len(undelayed) + len(found))
    # Placing a tap takes many regressions, so those that do nothing go first.
    taps = list(equations.acting([*undelayed, *(tap._replace(delay=tap.delay - _EARLY) for tap in found)]))
    # A false candidate can hold a true one in the wrong place, so those that are left are placed again.
    for _ in range(2):
        for k in (k for k, tap in enumerate(taps) if tap.delay):
            taps[k] = equations.at_first_lag(taps, k)
        taps = list(acting := equations.acting([*undelayed, *_apart(sorted(taps))]))
    if not any(tap.delay for tap in acting):
        return {}
    idle = [tap for tap in undelayed if all(tap.input != other.input for other in acting)]
    return dict(sorted((acting | {tap: [] for tap in idle}).items()))


def _apart(taps: Sequence[Tap]) -> list[Tap]:
    """Return the sorted taps without those that closely follow another of their input, or the input itself."""
    kept: list[Tap] = []
    for tap in taps:
        earlier = kept[-1].delay if kept and kept[-1].input == tap.input else 0
        if tap.delay >= earlier + SHORTEST:
            kept.append(tap)
    return kept


def _innovations(records: Sequence[Array]) -> list[Array]:
    """Return what an autoregression leaves of each column, by Yule and Walker's equations."""
    covariances = sum(
        fft.irfft(np.abs(fft.rfft(it, 2 * (len(it) + _MOST_LAGS), axis=0)) ** 2, axis=0)[: _MOST_LAGS + 1]
        for it in records
    )
    found = [np.empty_like(it) for it in records]
    for k, column in enumerate(np.transpose(covariances)):
        floor = (_FLOOR * column[0] + 1e-300) * np.eye(_MOST_LAGS)[0]
        whitening = np.append(1.0, -solve_toeplitz(column[:-1] + floor, column[1:]))
        for own, record in zip(found, records, strict=True):
            own[:, k] = lfilter(whitening, 1.0, record[:, k])
    # The filter's own start would look like a burst in every signal at once.
    return [it[_MOST_LAGS:] - it[_MOST_LAGS:].mean(axis=0) for it in found if len(it) > _MOST_LAGS]


def _bursts(u: Sequence[Array], y: Sequence[Array], longest: int) -> Iterator[Tap]:
    """Yield where the first and the highest burst of correlation begin, for each input and output."""
    u, y = _innovations(u), _innovations(y)
    lines = [[fft.rfft(it, fft.next_fast_len(len(it) + longest + 1) * 2, axis=0) for it in part] for part in (u, y)]
    spreads, rows = [np.vstack(part).std(axis=0) + 1e-300 for part in (u, y)], sum(map(len, u))
    for j in range(u[0].shape[1]):
        sums = sum(fft.irfft(b * a[:, [j]].conj(), axis=0)[: longest + 1] for a, b in zip(*lines, strict=True))
        for scores in np.transpose(sums / (spreads[0][j] * spreads[1] * np.sqrt(rows))):
            # Each sum stands at its last lag, so that no burst begins early.
            sizes = np.max([np.abs(lfilter(np.ones(width), np.sqrt(width), scores)) for width in _WIDTHS], axis=0)
            lags = np.flatnonzero(sizes > max(_CLEAR, _SHARE * sizes.max()))
            starts = lags[np.diff(lags, prepend=-np.inf) >= SHORTEST]
            if len(starts):
                yield from (Tap(j, int(it)) for it in (starts[0], starts[starts <= np.argmax(sizes)][-1]))


class _Equations:
    """Each output as a difference equation in its own past and in the rows that follow some taps."""

    def __init__(self, u: Sequence[Array], y: Sequence[Array], direct: bool, taps: int) -> None:
        self._u, self._y, self._direct, self._outputs = u, y, direct, y[0].shape[1]
        affordable = min(_MOST_COLUMNS // (taps + self._outputs), sum(map(len, u)) // (8 * (taps + 2)))
        self._lags = int(np.clip(affordable, 2, _MOST_LAGS))

    def at_first_lag(self, taps: Sequence[Tap], k: int) -> Tap:
        """Return tap `k` at the first lag that matters, before or after where it is."""
        tap, others = taps[k], [it for place, it in enumerate(taps) if place != k]
        while True:
            earliest = max(tap.delay - self._lags, 1)
            # The columns of a tap nearby would stand in for this one's.
            far = [it for it in others if it.input != tap.input or abs(it.delay - tap.delay) > 2 * self._lags]
            table = self._table([*map(self._span, far), (tap.input, range(earliest, tap.delay + self._lags))])
            *given, own = table.places
            costs = np.array([table.costs([*given, own[first:]]) for first in range(len(own))])
            # Each lag that is left out saves the price of a coefficient.
            scores = costs - _PRICE * np.arange(len(own))[:, None]
            matters = costs[-1] - costs[0] > 2 * len(own) + _SURPLUS
            first = earliest + int(scores.argmin(axis=0)[matters].min(initial=len(own) - 1))
            if first > earliest or earliest == 1:
                return tap._replace(delay=first if matters.any() else tap.delay)
            tap = tap._replace(delay=first)

    def acting(self, taps: Sequence[Tap]) -> dict[Tap, list[int]]:
        """Return the taps without which some output is predicted clearly worse, and those outputs."""
        table = self._table([self._span(tap) for tap in taps])
        kept, found = dict(zip(taps, table.places, strict=True)), {}
        # The latest goes first, since a periodic input is the same a period later.
        for tap in sorted(taps, key=lambda it: -it.delay):
            others = [places for other, places in kept.items() if other != tap]
            gains = table.costs(others) - table.costs(list(kept.values()))
            if outputs := np.flatnonzero(gains > 2 * self._lags + _SURPLUS).tolist():
                found[tap] = outputs
            else:
                del kept[tap]
        return found

    def _span(self, tap: Tap) -> tuple[int, range]:
        return tap.input, range(max(tap.delay, 0 if self._direct else 1), tap.delay + self._lags)

    def _table(self, spans: Sequence[tuple[int, range]]) -> "_Table":
        depth = max(self._lags, *(lags[-1] for _, lags in spans))
        parts = []
        for u, y in zip(self._u, self._y, strict=True):
            if len(u) > depth:
                inputs, outputs = (sliding_window_view(it, depth + 1, axis=0)[..., ::-1] for it in (u, y))
                own = outputs[..., : self._lags + 1].reshape(len(outputs), -1)
                parts.append(np.hstack([own, *(inputs[:, j, lags.start : lags.stop] for j, lags in spans)]))
        ends = np.cumsum([self._outputs * (self._lags + 1), *(len(lags) for _, lags in spans)])
        places = [np.arange(start, end) for start, end in pairwise(ends)]
        table = np.vstack(parts)
        return _Table(np.cov(table.T), len(table), np.arange(ends[0]).reshape(self._outputs, -1), places)


class _Table(NamedTuple):
    """The covariance of lagged signals. `outputs` has the places of each output and its past, `places` the inputs'."""

    covariance: Array
    rows: int
    outputs: np.ndarray
    places: list[np.ndarray]

    def costs(self, inputs: Sequence[np.ndarray]) -> Array:
        """Return minus twice the log likelihood of each output, given its past and the inputs at these places."""
        given, wanted = np.concatenate([np.zeros(0, int), *inputs]), self.outputs.ravel()
        left = self._left(self.covariance, wanted, given)
        variances = [self._left(left, own[:1], own[1:]).item() for own in self.outputs]
        return np.asarray(self.rows * np.log(np.maximum(variances, 0) + _EXACT))

    @staticmethod
    def _left(covariance: Array, wanted: np.ndarray, given: np.ndarray) -> Array:
        own, cross = covariance[np.ix_(given, given)], covariance[np.ix_(given, wanted)]
        explained = cross.T @ np.linalg.solve(own + 0.01 * _EXACT * np.eye(len(given)), cross)
        return np.asarray(covariance[np.ix_(wanted, wanted)] - explained)
