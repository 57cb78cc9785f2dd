"""Noise whose size varies: between experiments, with time, with the signal or with an input.

The squared residuals are averaged in bins of each candidate, or fitted by `floor^2 + level^power`. For `n` residuals,
`n log(mean square)` falls by a chi-squared amount by chance; the candidate that passes this by most is taken, and the
search is repeated on what is left.
"""

from collections.abc import Iterator, Sequence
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
        options = [_by_group(left, records), _by_power(left, level)]
        options += [option for group in groups for option in _by_bins(left, group, bins)]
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


def _judged(sums: Array, counts: Array) -> tuple[float, Array]:
    # One imagined residual in each bin keeps a bin of one, or of zeros, from seeming exact.
    means = (sums + 1e-3 * np.sqrt(sums / np.maximum(counts, 1)) + 1e-12) / np.maximum(counts, 1)
    means = np.where(counts < 3, np.maximum(means, 1.0), means)
    return float(-counts @ np.log(means)) - _by_chance(int(np.count_nonzero(counts)) - 1), means


def _by_group(squares: Array, group: Array) -> tuple[float, Array, Array]:
    return *_judged(np.bincount(group, squares), np.bincount(group)), group


def _by_bins(squares: Array, group: Array, bins: int) -> Iterator[tuple[float, Array, Array]]:
    sums, counts, merged = np.bincount(group, squares, bins), np.bincount(group, minlength=bins), 1
    while len(sums) > 1:
        merit, means = _judged(sums, counts)
        yield merit, np.repeat(means, merged), group
        sums, counts, merged = sums[::2] + sums[1::2], counts[::2] + counts[1::2], 2 * merged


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
