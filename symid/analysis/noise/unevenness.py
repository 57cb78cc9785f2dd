"""Noise whose size varies: between experiments, with time, with the signal or with an input.

The squared residuals are averaged in bins of each candidate, or fitted by `floor^2 + level^power`. For `n` residuals,
`n log(mean square)` falls by a chi-squared amount by chance; the candidate that passes this by most is taken, and the
search is repeated on what is left.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.special import chdtri

from symid.arrays import Array

_CHANCE = 0.004
_MOST_BINS = 32
_FEWEST_IN_A_BIN = 8
_ROUNDS = 3
_FLOORS = np.geomspace(1e-8, 1, 17)[:, None]
_POWERS = (1, 2)


def variances(squares: Array, records: Array, level: Array, covariates: Sequence[Array]) -> Array | None:
    """Each row's variance as a multiple of their mean, or None if one variance will do. `records` numbers the rows."""
    if len(squares) < 2 * _FEWEST_IN_A_BIN or not squares.any():
        return None
    bins = min(_MOST_BINS, 2 ** int(np.log2(len(squares) / _FEWEST_IN_A_BIN)))
    groups = [np.arange(len(squares)) * bins // len(squares), *(_ranked(it, bins) for it in (level, *covariates))]
    found = None
    for _ in range(_ROUNDS):
        left = squares if found is None else squares / found
        left = left / left.mean()
        options = [_by_group(left, records), _by_power(left, level), _by_bins(left, groups, bins)]
        merit, table, index = max(options, key=lambda option: option[0])
        if merit <= 0:
            break
        found = table[index] * (1.0 if found is None else found)
    return None if found is None else found / found.mean()


@cache
def _by_chance(freedom: int) -> float:
    return float(chdtri(freedom, _CHANCE)) if freedom > 0 else np.inf


def _ranked(values: Array, bins: int) -> Array:
    """Bins of about equal counts. Equal values stay together."""
    sample = np.sort(values[:: max(len(values) // 2048, 1)])
    return np.searchsorted(sample[np.arange(1, bins) * len(sample) // bins], values)


def _means(sums: Array, counts: Array) -> Array:
    # One imagined residual in each bin keeps a bin of one, or of zeros, from seeming exact.
    means = (sums + 1e-3 * np.sqrt(sums / np.maximum(counts, 1)) + 1e-12) / np.maximum(counts, 1)
    return np.where(counts < 3, np.maximum(means, 1.0), means)


def _by_group(squares: Array, group: Array) -> tuple[float, Array, Array]:
    means = _means(np.bincount(group, squares), counts := np.bincount(group))
    return float(-counts @ np.log(means)) - _by_chance(int(np.count_nonzero(counts)) - 1), means, group


@cache
def _mergers(bins: int) -> tuple[Array, Array, Array]:
    """What sums the bins by ones, twos, fours and so on, side by side; where each of those starts; and `_by_chance`."""
    parts = [np.repeat(np.eye(bins >> k), 1 << k, axis=0) for k in range(bins.bit_length() - 1)]
    starts = np.cumsum([0, *(part.shape[1] for part in parts[:-1])])
    return np.hstack(parts), starts, np.array([_by_chance(count - 1) for count in range(bins + 1)])


def _by_bins(squares: Array, groups: Sequence[Array], bins: int) -> tuple[float, Array, Array]:
    """The best of all groupings, each at every coarseness."""
    merge, starts, by_chance = _mergers(bins)
    sums, counts = (np.array([np.bincount(it, weights, bins) for it in groups]) @ merge for weights in (squares, None))
    means = _means(sums, counts)
    filled = np.add.reduceat(counts > 0, starts, axis=1, dtype=int)
    merits = -np.add.reduceat(counts * np.log(means), starts, axis=1) - by_chance[filled]
    best, coarseness = divmod(int(np.argmax(merits)), len(starts))
    return merits[best, coarseness], means[best, starts[coarseness] + (np.arange(bins) >> coarseness)], groups[best]


def _by_power(squares: Array, level: Array) -> tuple[float, Array, Array]:
    """In steps of a tenth in the level, down to 1e-5 of its peak."""
    size = np.abs(level) / (np.abs(level).max() or 1.0)
    group = (-10 * np.log(np.maximum(size, 1e-5))).astype(int)
    sums, counts = np.bincount(group, squares), np.bincount(group)
    shapes = np.vstack([_FLOORS + np.exp(-0.1 * power * (np.arange(len(sums)) + 0.5)) for power in _POWERS])
    scales = (sums / shapes).sum(axis=1) / len(squares)
    gains = -np.log(shapes) @ counts - len(squares) * np.log(scales)
    best = int(np.argmax(gains))
    return float(gains[best]) - _by_chance(1), scales[best] * shapes[best], group
