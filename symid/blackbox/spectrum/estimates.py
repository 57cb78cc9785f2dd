"""A frequency response with its variance. Frequencies are in cycles per row.

Welch's method averages windowed segments, and needs many that are far longer than the plant's memory. Over a few
neighbouring lines of a whole record's transform, both the response and the leakage from the record's ends are nearly
polynomials, so fitting those needs no window. With a periodic input the lines between its harmonics hold only leakage
and noise, and each harmonic gets an estimate of its own. A transient from rest to rest has no leakage, so the plain
ratio of its transforms is the response.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from symid.arrays import Array
from symid.blackbox.transients import Transient

_POWERS = 3
_MOST_BANDS = 2000
# Hann windows that overlap by half are worth a little less than so many separate ones.
_OVERLAP = 1.056
# Of the strongest line's power.
_UNEXCITED = 1e-7
# A line of a transient counts where the input has so many times the power of its noise, which biases the gain.
_ABOVE_NOISE = 30
# Two levels differ if they are so many standard errors apart.
_APART = 4
# With so many more transients than inputs, their scatter gives the noise.
_REPEATS = 4


class Response(NamedTuple):
    """`gain` and `variance` are (frequencies, outputs, inputs). `freedom` counts the complex values behind a
    variance.
    """

    frequency: Array
    gain: np.ndarray
    variance: Array
    coherence: Array
    freedom: Array


def welch(u: Sequence[Array], y: Sequence[Array], segment: int) -> Response:
    inputs, count = u[0].shape[1], 0
    sums = np.zeros((segment // 2 + 1, inputs + y[0].shape[1], inputs), complex)
    powers = np.zeros((len(sums), y[0].shape[1]))
    for both in (np.hstack(it).T for it in zip(u, y, strict=True) if len(it[0]) >= segment):
        segments = (both.shape[1] - segment) // (segment - segment // 2) + 1
        for i, j in np.ndindex(sums.shape[1:]):
            sums[:, i, j] += segments * signal.csd(both[j], both[i], nperseg=segment)[1]
        powers, count = powers + segments * signal.welch(both[inputs:], nperseg=segment)[1].T, count + segments
    # Taking off each segment's mean spoils the first line too.
    lines = np.arange(2, (segment + 1) // 2)
    own, cross, freedom = sums[lines, :inputs], sums[lines, inputs:], count / _OVERLAP - inputs
    inverse = _inverse(own)
    gain = cross @ inverse
    left = np.maximum(powers[lines] - np.sum(gain * cross.conj(), axis=2).real, 0)
    variance = left[:, :, None] * np.diagonal(inverse, 0, 1, 2).real[:, None] / freedom
    found = Response(lines / segment, gain, variance, 1 - left / powers[lines], np.full(len(lines), freedom))
    return _excited(found, np.trace(own, 0, 1, 2).real)


def fewest_lines(inputs: int, records: int) -> int:
    """Of each record in a band."""
    return -(-(_POWERS * (inputs + records) + 6) // records)


def local(u: Sequence[Array], y: Sequence[Array], width: float) -> Response:
    """In bands of that `width` that share no line, so their errors are independent."""
    inputs, width = u[0].shape[1], max(width, 0.5 / _MOST_BANDS)
    lines = [
        (fft.rfftfreq(len(a))[1:], fft.rfft(a, axis=0, norm="ortho")[1:], fft.rfft(b, axis=0, norm="ortho")[1:])
        for a, b in zip(u, y, strict=True)
    ]
    centres, bands, strengths = (np.arange(int(0.5 / width)) + 0.5) * width + 0.5 / max(map(len, u)), [], []
    for centre in centres:
        tables, targets = [], []
        for k, (frequency, drive, response) in enumerate(lines):
            rows = slice(*np.searchsorted(frequency, [centre - width / 2, centre + width / 2]))
            powers = np.vander((frequency[rows] - centre) / width, _POWERS, increasing=True)
            tables.append(
                np.hstack([*(drive[rows] * it[:, None] for it in powers.T), np.kron(np.eye(len(lines))[[k]], powers)])
            )
            targets.append(response[rows])
        bands.append(_solved(np.vstack(tables), np.vstack(targets), inputs))
        strengths.append(np.sum(np.abs(np.vstack(tables)[:, :inputs]) ** 2))
    return _excited(Response(centres, *map(np.array, zip(*bands, strict=True))), np.array(strengths))


def periodic(u: Array, y: Array, period: int) -> Response:
    """Of one input, over the last whole periods."""
    count = len(u) // period
    drive, response = (fft.rfft(it[-count * period :], axis=0, norm="ortho") for it in (u, y))
    harmonics = np.arange(count, len(drive) - 1, count)
    power, between = np.abs(drive[:, 0]) ** 2, np.flatnonzero(np.arange(len(drive)) % count)
    harmonics = harmonics[power[harmonics] > max(1e-5 * power[harmonics].max(), 30 * np.median(power[between]))]
    bands = []
    for line in harmonics:
        first = int(np.clip(np.searchsorted(between, line) - 6, 0, max(len(between) - 12, 0)))
        rows = np.append(line, between[first : first + 12])
        table = np.column_stack([drive[rows, 0] * (rows == line), np.vander((rows - line) / 12, _POWERS)])
        gain, variance, _, freedom = _solved(table, response[rows], 1)
        bands.append((gain, variance, 1 / (1 + variance[:, 0] / (np.abs(gain[:, 0]) ** 2 + 1e-300)), freedom))
    return Response(harmonics / (count * period), *map(np.array, zip(*bands, strict=True)))


def transient(u: Sequence[Array], y: Sequence[Array], rests: Sequence[Transient]) -> Response:
    """Return the least-squares ratio of the transforms of records that go from one rest to another."""
    inputs, rows = u[0].shape[1], max(map(len, u))
    frequency = np.arange(1, (rows + 1) // 2) / rows
    parts = [_transform(np.hstack([a, b]), rest, rows) for a, b, rest in zip(u, y, rests, strict=True)]
    lines, noise = (np.stack([it[k] for it in parts], axis=2) for k in range(2))
    drive, response = lines[:, :inputs], lines[:, inputs:]
    own = drive @ drive.conj().swapaxes(1, 2)
    shares = drive.conj().swapaxes(1, 2) @ _inverse(own)
    gain = response @ shares
    # The power of the error in each output and record.
    errors, freedom = noise[:, inputs:] + np.abs(gain) ** 2 @ noise[:, :inputs], float(sum(it[2] for it in parts))
    if len(u) >= inputs + _REPEATS:
        freedom = len(u) - inputs
        errors = np.sum(np.abs(response - gain @ drive) ** 2, axis=2, keepdims=True) / freedom + 0 * errors
    coherence = np.clip(1 - errors.sum(axis=2) / (np.sum(np.abs(response) ** 2, axis=2) + 1e-300), 0, 1)
    found = Response(frequency, gain, errors @ np.abs(shares) ** 2, coherence, np.full(len(frequency), freedom))
    powers = np.diagonal(own, 0, 1, 2).real
    is_clear = (powers > _ABOVE_NOISE * noise[:, :inputs].sum(axis=2)).all(axis=1)
    return _excited(found, powers.sum(axis=1) * is_clear)


def _transform(signals: Array, rest: Transient, rows: int) -> tuple[np.ndarray, Array, float]:
    """Return the transform of signals that keep their levels for ever, the power of its noise, and that one's freedom.

    The noise is measured at the quiet end.
    """
    frequency, tail = np.arange(1, (rows + 1) // 2) / rows, signals[rest.quiet :]
    segment = max(len(tail) // 4, 4)
    own, densities = signal.welch(tail, nperseg=segment, axis=0)
    # Taking off each segment's mean spoils the first line too.
    first = min(2, len(own) - 2)
    noise = np.column_stack([np.interp(frequency, own[first:-1], it[first:-1]) for it in densities.T]) / 2
    # The level before is a median, whose variance is greater than a mean's by pi/2.
    rise, doubt = rest.after - rest.before, noise[0] * (np.pi / 2 / rest.first + 1 / len(tail))
    is_step = rise**2 > _APART**2 * doubt
    endless = 1 / (1 - np.exp(-2j * np.pi * frequency))[:, None]
    lines = fft.rfft(signals - rest.after, rows, axis=0)[1 : len(frequency) + 1] + is_step * rise * endless
    segments = (len(tail) - segment) // (segment - segment // 2) + 1
    return lines, len(signals) * noise + is_step * doubt * np.abs(endless) ** 2, segments / _OVERLAP


def period_of(u: Array) -> int | None:
    """The fewest rows after which the inputs repeat, if they do so at least once in full."""
    size, squares = len(u), np.cumsum(np.sum(u**2, axis=1))
    products = fft.irfft(np.sum(np.abs(fft.rfft(u, 2 * size, axis=0)) ** 2, axis=1))
    lags = np.arange(1, size // 2 + 1)
    energy = squares[size - 1 - lags] + squares[-1] - squares[lags - 1]
    differences = 1 - 2 * products[lags] / (energy + 1e-300)
    # A slow signal resembles itself a few rows later too.
    differences[: int(np.argmax(differences > 0.5)) or len(lags)] = np.inf
    if (least := differences.min()) > 2e-3:
        return None
    period = int(lags[np.argmax(differences <= 1.5 * least + 1e-9)])
    return period if period > 2 else None


def _solved(table: np.ndarray, target: np.ndarray, inputs: int) -> tuple[np.ndarray, Array, Array, float]:
    """The first columns of the table are the inputs."""
    norms = np.linalg.norm(table, axis=0)
    table, freedom = table[:, norms > 0] / norms[norms > 0], len(table) - int(np.count_nonzero(norms))
    if freedom < 1 or not norms[:inputs].all():
        return (
            np.zeros((target.shape[1], inputs)),
            np.full((target.shape[1], inputs), np.inf),
            np.zeros(target.shape[1]),
            1.0,
        )
    inverse = _inverse(table.conj().T @ table)
    values = inverse @ (table.conj().T @ target)
    noise = np.sum(np.abs(target - table @ values) ** 2, axis=0) / freedom
    coherence = np.clip(1 - noise / (np.mean(np.abs(target) ** 2, axis=0) + 1e-300), 0, 1)
    return (
        values[:inputs].T / norms[:inputs],
        np.outer(noise, inverse.diagonal().real[:inputs] / norms[:inputs] ** 2),
        coherence,
        freedom,
    )


def _inverse(products: np.ndarray) -> np.ndarray:
    """What the data leaves open gets a huge variance."""
    size = np.trace(products, 0, -2, -1).real[..., None, None]
    return np.linalg.inv(products + (1e-14 * size + 1e-300) * np.eye(products.shape[-1]))


def _excited(found: Response, strengths: Array) -> Response:
    kept = (strengths > _UNEXCITED * strengths.max(initial=0.0)) & np.isfinite(found.variance).all(axis=(1, 2))
    return Response(*(it[kept] for it in found))
