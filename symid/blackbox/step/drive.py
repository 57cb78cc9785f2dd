"""The response to a held input, as the sum of the responses to its changes."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import fft

from symid.arrays import Array

# Given the times since a unit step: one row for each response wanted.
Kernel = Callable[[Array], Array]

_FEW_CHANGES = 4
_MOST_PAIRS = 20_000_000
_PAIRS_AT_ONCE = 200_000


class Drive:
    """An input that changes by `sizes` at `times`, and the times `at` which responses are wanted.

    Many changes are summed by convolution on a grid of spacing `spacing`. That is exact for samples on the grid;
    others are shared between the two nearest points.
    """

    def __init__(self, times: Array, sizes: Array, at: Array, spacing: float) -> None:
        self.times, self.sizes, self.at, self.spacing = times, sizes, at, spacing

    def response(self, kernel: Kernel) -> Array:
        if len(self.times) <= _FEW_CHANGES:
            return self._summed(kernel)
        count, length, spectrum = self._grid
        on_grid = fft.irfft(fft.rfft(kernel(np.arange(count, dtype=float) * self.spacing), length) * spectrum, length)
        left, share = self._places(self.at)
        return on_grid[:, left] * (1 - share) + on_grid[:, left + 1] * share

    def exact_response(self, kernel: Kernel) -> Array:
        """Without the grid, where that would matter and the work is bearable."""
        shares = np.concatenate([self._places(times)[1] for times in (self.times, self.at)])
        is_off_grid = np.minimum(shares, 1 - shares).max() > 1e-6
        affordable = len(self.times) * len(self.at) <= _MOST_PAIRS
        return self._summed(kernel) if is_off_grid and affordable else self.response(kernel)

    def _summed(self, kernel: Kernel) -> Array:
        stride = max(_PAIRS_AT_ONCE // len(self.at), 1)
        parts = (slice(first, first + stride) for first in range(0, len(self.times), stride))
        return np.asarray(sum(kernel(self.at[:, None] - self.times[part]) @ self.sizes[part] for part in parts))

    def _places(self, times: Array) -> tuple[np.ndarray, Array]:
        position = np.maximum(times - self.times[0], 0.0) / self.spacing
        left = np.floor(position + 1e-9).astype(int)
        return left, position - left

    @cached_property
    def _grid(self) -> tuple[int, int, np.ndarray]:
        count = int((max(self.at[-1], self.times[-1]) - self.times[0]) / self.spacing) + 3
        left, share = self._places(self.times)
        changes = np.bincount(left, self.sizes * (1 - share), count) + np.bincount(left + 1, self.sizes * share, count)
        length = fft.next_fast_len(2 * count, real=True)
        return count, length, fft.rfft(changes, length)
