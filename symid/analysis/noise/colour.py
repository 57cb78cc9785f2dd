"""The spectrum of noise that is correlated in time, with its own uncertainty.

The spectrum is that of an autoregression times `1 + gain * (1 - pole)^2 / |1 - pole z|^2`. The second factor is a slow
disturbance, which may hide under white noise and yet set the error of a gain. Whittle's likelihood weighs a grid of
gains and poles against the periodogram `I`:

    -2 log L = sum over frequencies of (1 - h) log f + I / f

Here `h` is the share of a frequency that the fit has absorbed. Without it, the slow noise that matters most would
seem to be absent. The weighted grid gives both a central spectrum and how far off that may be.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symid.analysis.noise.autoregression import FEWEST_SAMPLES, autoregression, order_of
from symid.analysis.noise.series import lifted
from symid.arrays import Array

_DRAWS = 16
# The odds against white noise from which a spectrum is used.
_ODDS = 2.0
# A spectrum that is low at low frequencies narrows the intervals, which is the worse mistake.
_ODDS_TO_NARROW = 200.0
# A spectrum is never taken to be below this share of its mean, since a smooth misfit has next to no fast part.
_LEAST_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class _Bins:
    """Frequencies in bins that are single ones at the low end, and a fifth wide above."""

    edges: Array

    @classmethod
    def for_length(cls, longest: int) -> "_Bins":
        steps = 1.2 ** np.arange(int(np.log(longest / 2 + 1) / np.log(1.2)) + 2)
        return cls((np.unique(np.append(0, np.round(steps))) - 0.5) / longest)

    def starts(self, length: int) -> Array:
        return np.minimum(np.searchsorted(np.arange(length // 2 + 1) / length, self.edges), length // 2 + 1)

    def sums(self, values: Array, length: int) -> Array:
        """Over the frequencies of a record of that length, each but the ends counted with its mirror image."""
        starts, doubled = self.starts(length), np.append(values * _multiples(length), 0.0)
        return np.add.reduceat(doubled, starts)[:-1] * (np.diff(starts) > 0)


def _multiples(length: int) -> Array:
    multiples = np.full(length // 2 + 1, 2.0)
    multiples[0], multiples[-1] = 1.0, 1.0 + (length % 2 and length > 1)
    return multiples


def _base_spectrum(polynomial: Array, length: int) -> Array:
    if len(polynomial) == 1:
        return np.ones(length // 2 + 1)
    wrapped = np.bincount(np.arange(len(polynomial)) % length, polynomial, length)
    return 1 / np.abs(np.fft.rfft(wrapped)) ** 2


class _Posterior:
    """The weight of each slow factor on top of one autoregression. The last factor is 1: no slow disturbance."""

    def __init__(self, bins: _Bins, polynomial: Array, periodograms: list[tuple[int, Array, Array]]) -> None:
        self.polynomial, self.longest = polynomial, max(length for length, _, _ in periodograms)
        totals, self._offset = np.zeros((5, len(bins.edges) - 1)), 0.0
        for length, power, kept in periodograms:
            base, cosines = _base_spectrum(polynomial, length), np.cos(2 * np.pi * np.arange(len(power)) / length)
            totals += [bins.sums(it, length) for it in (power / base, kept, np.ones(len(power)), 1 - cosines, base)]
            self._offset += float(_multiples(length) * kept @ np.log(base))
        self._power, self._counts, cells = totals[:3]
        self._distance, self.base = totals[3:] / np.maximum(cells, 1)
        self.count = float(self._counts.sum())
        self._offset += (len(polynomial) - 1) * np.log(self.count)
        rates, gains = np.geomspace(min(3 / self.longest, 0.2), 0.97, 18), np.geomspace(0.3, 3e6, 22)
        self._weigh(rates, gains)
        # Against the mean over the grid, the absence of a slow factor has the same prior weight.
        self.odds = float(np.logaddexp.reduce(self._logs[:-1]) - np.log(len(self._logs) - 1) - self._logs[-1])
        self.evidence = float(self._logs[-1] + np.logaddexp(0, self.odds))
        self._steps = np.log(rates[1] / rates[0]), np.log(gains[1] / gains[0])

    def _weigh(self, rates: Array, gains: Array) -> None:
        self.rates, self.gains = (np.append(it.ravel(), 0.0) for it in np.meshgrid(rates, gains))
        rate, gain = self.rates[:, None], self.gains[:, None]
        self.shapes = 1 + gain * rate**2 / (rate**2 + 2 * (1 - rate) * self._distance + 1e-300)
        self.scales = (self._power / self.shapes).sum(axis=1) / self.count
        self._logs = -0.5 * (np.log(self.shapes) @ self._counts + self.count * np.log(self.scales) + self._offset)

    def weights(self) -> Array:
        """On a finer grid around those that matter, since a long record leaves few."""
        near = np.append(self._logs[:-1] > self._logs[:-1].max() - 5, False)
        lowest = self.rates[:-1].min()
        rates, gains = (
            np.geomspace(it[near].min() / np.exp(step), it[near].max() * np.exp(step), 24)
            for it, step in zip((self.rates, self.gains), self._steps, strict=True)
        )
        self._weigh(np.geomspace(max(rates[0], lowest), min(rates[-1], 0.97), 24), gains)
        slow = np.exp(self._logs[:-1] - np.logaddexp.reduce(self._logs[:-1]))
        absent = np.exp(-np.logaddexp(0, self.odds))
        return np.append(slow * (1 - absent), absent)


class Colour:
    """The spectrum of one signal, which `residuals` has for each record.

    `absorbed` has each record's rows of an orthonormal basis of what was fitted.
    """

    def __init__(self, residuals: Sequence[Array], absorbed: Sequence[Array]) -> None:
        self.is_white = True
        self._parts = [(z, basis) for z, basis in zip(residuals, absorbed, strict=True) if len(z)]
        residuals = [z for z, _ in self._parts]
        if sum(map(len, residuals)) < FEWEST_SAMPLES or max(map(len, residuals)) < 4 or not any(map(np.any, residuals)):
            return
        self._bins, order = _Bins.for_length(max(map(len, residuals))), order_of(residuals)
        powers = [np.abs(np.fft.rfft(z)) ** 2 / len(z) for z in residuals]
        periodograms = []
        for (z, basis), power in zip(self._parts, powers, strict=True):
            waves = np.fft.rfft(basis.T)
            taken = np.einsum("ij,ij->j", waves.real, waves.real) + np.einsum("ij,ij->j", waves.imag, waves.imag)
            periodograms.append((len(z), power, np.clip(1 - taken / len(z), 0.0, 1.0)))
        if sum(float(_multiples(length) @ kept) for length, _, kept in periodograms) < 8:
            return
        self._posterior = white = _Posterior(self._bins, np.ones(1), periodograms)
        self.is_white = white.odds < np.log(_ODDS)
        if order:
            richer = _Posterior(self._bins, autoregression(residuals, order), periodograms)
            odds = _ODDS_TO_NARROW if richer.polynomial.sum() > 1 else _ODDS
            if richer.evidence > white.evidence + np.log(odds):
                self._posterior, self.is_white = richer, False

    @cached_property
    def _weights(self) -> Array:
        return self._posterior.weights()

    @property
    def order(self) -> int:
        """Of the autoregression, whose own uncertainty is not among the draws."""
        return 0 if self.is_white else len(self._posterior.polynomial) - 1

    def whitening(self) -> tuple[Array, Array]:
        """The numerator and denominator of the filter that makes the likeliest noise white."""
        if self.is_white:
            return np.ones(1), np.ones(1)
        weights, found = self._weights, self._posterior
        best = -1 if weights[-1] > 0.5 else int(np.argmax(weights[:-1]))
        if not (gain := found.gains[best]):
            return found.polynomial, np.ones(1)
        pole = 1 - found.rates[best]
        half = (1 + pole**2 + gain * (1 - pole) ** 2) / (2 * pole)
        return np.convolve(found.polynomial, [1, -pole]), np.array([1, -1 / (half + np.sqrt(half**2 - 1))])

    def drawn(self, lengths: Sequence[int], random: np.random.Generator) -> list[Array]:
        """Noise for each record, under one of the possible spectra."""
        chances, found = self._weights, self._posterior
        pick = random.choice(len(chances), p=chances / chances.sum())
        rate, gain, parts = found.rates[pick], found.gains[pick], []
        for length in lengths:
            # Twice as long, so that the end is not tied to the start.
            distance = 1 - np.cos(np.pi * np.arange(length + 1) / length)
            slow = 1 + gain * rate**2 / (rate**2 + 2 * (1 - rate) * distance + 1e-300)
            root = np.sqrt(found.scales[pick] * slow * _base_spectrum(found.polynomial, 2 * length))
            parts.append(np.fft.irfft(np.fft.rfft(random.normal(size=2 * length)) * root)[:length])
        return parts

    def covariances(self, weights: Sequence[Array], lifts: Sequence[Array]) -> tuple[Array, Array]:
        """The covariance of `(weights lift)' noise`, under the central spectrum and under draws of possible ones."""
        chances, found = self._weights, self._posterior
        variance = sum(z @ z for z, _ in self._parts) / found.count
        least = _LEAST_SHARE * variance / (found.base + 1e-300)
        logs = np.log(np.maximum(found.shapes * found.scales[:, None], least))
        by_slowest = np.argsort(logs[:, 0])
        picks = np.searchsorted(np.cumsum(chances[by_slowest]), (np.arange(_DRAWS) + 0.5) / _DRAWS)
        spectra = np.exp(np.vstack([chances @ logs, logs[by_slowest[picks]]]))
        covariances = lifted([np.tensordot(spectra, self._grams(part), 1) for part in weights], lifts)
        return covariances[0], covariances[1:]

    def _grams(self, weights: Array) -> Array:
        """What each bin of frequencies adds to the covariance, under the autoregression alone."""
        length, size = weights.shape
        root = np.sqrt(_multiples(length) * _base_spectrum(self._posterior.polynomial, length) / length)
        waves, starts = np.fft.rfft(weights.T) * root, self._bins.starts(length)
        grams = np.zeros((len(starts) - 1, size, size))
        for number in np.flatnonzero(np.diff(starts)):
            block = waves[:, starts[number] : starts[number + 1]]
            grams[number] = (block @ block.conj().T).real
        return grams
