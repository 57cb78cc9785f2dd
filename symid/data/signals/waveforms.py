"""The shape of each signal class, between -1 and 1.

Each is written for any array library `xp`, so that a sweep can generate its signals on the device.
What is random is drawn once, from the seed, so a shape is a plain function of its settings.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

MOST_TONES = 64
_LONGEST_REGISTER = 20
# Sample times that land on an edge belong to what follows it, whatever the rounding.
_EDGE = 1e-9
# Periodic signals on several inputs get frequencies in this ratio, which shares no harmonics.
_DETUNING = 2**0.5


@dataclass(frozen=True)
class Grid:
    """The samples of input number `channel` out of `channels`."""

    samples: int
    dt: float
    seed: int
    channel: int
    channels: int

    @property
    def duration(self) -> float:
        return self.samples * self.dt

    def times(self, xp: Any) -> Any:
        return xp.arange(self.samples) * self.dt

    def random(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.channel])

    @cached_property
    def sequences(self) -> Any:
        """Maximum-length sequences end to end: that of order n begins at `2**n - n - 2`."""
        from scipy.signal import max_len_seq

        orders = range(2, min(max(self.samples + 1, 4).bit_length() - 1, _LONGEST_REGISTER) + 1)
        return 2.0 * np.concatenate([max_len_seq(order)[0] for order in orders]) - 1


def _since(xp: Any, grid: Grid, start: Any) -> Any:
    """Several inputs take turns."""
    return grid.times(xp) - start - grid.channel * (grid.duration - start) / grid.channels + _EDGE * grid.dt


def _step(xp: Any, grid: Grid, start: Any) -> Any:
    return xp.where(_since(xp, grid, start) >= 0, 1.0, 0.0)


def _pulse(xp: Any, grid: Grid, start: Any, width: Any) -> Any:
    return _step(xp, grid, start) * (_since(xp, grid, start) < width)


def _staircase(xp: Any, grid: Grid, steps: Any) -> Any:
    stair = xp.floor((steps + 1) * (xp.arange(grid.samples) / grid.samples + grid.channel / grid.channels) + _EDGE)
    return stair % (steps + 1) / steps


def _cycles(xp: Any, grid: Grid, frequency: Any) -> Any:
    return frequency * _DETUNING**grid.channel * grid.times(xp)


def _sine(xp: Any, grid: Grid, frequency: Any) -> Any:
    return xp.sin(2 * np.pi * _cycles(xp, grid, frequency))


def _square(xp: Any, grid: Grid, frequency: Any, duty: Any = 0.5) -> Any:
    cycles = _cycles(xp, grid, frequency) + _EDGE
    return xp.where(cycles - xp.floor(cycles) < duty, 1.0, -1.0)


def _square_ramp(xp: Any, grid: Grid, frequency: Any) -> Any:
    return _square(xp, grid, frequency) * xp.arange(1, grid.samples + 1) / grid.samples


def _chirp(xp: Any, grid: Grid, frequency: Any, end_frequency: Any) -> Any:
    growth = xp.log(end_frequency / frequency)
    growth = xp.where(growth == 0, 1e-12, growth)
    cycles = frequency * grid.duration * xp.expm1(growth * grid.times(xp) / grid.duration) / growth
    return xp.roll(xp.sin(2 * np.pi * cycles), grid.channel * grid.samples // grid.channels)


def _multisine(xp: Any, grid: Grid, frequency: Any, end_frequency: Any, tones: Any) -> Any:
    """Evenly spaced harmonics of the record, with Schroeder's phases; several inputs interleave theirs."""
    lowest, highest = (xp.maximum(xp.round(edge * grid.duration), 1) for edge in (frequency, end_frequency))
    spacing = xp.maximum(xp.floor((highest - lowest) / xp.maximum(tones * grid.channels - 1, 1)), 1)
    k = xp.arange(MOST_TONES)
    harmonics = lowest + spacing * (k * grid.channels + grid.channel)
    lines = xp.where((k < tones) & ((harmonics <= highest) | (k == 0)), 1.0, 0.0)
    phasors = lines * xp.exp(-1j * np.pi * k * (k + 1) / xp.sum(lines))
    bins = xp.arange(grid.samples // 2 + 1)
    nearest = xp.clip(xp.round((bins - harmonics[0]) / (spacing * grid.channels)), 0, MOST_TONES - 1).astype(int)
    return _to_peak(xp, xp.fft.irfft(xp.where(harmonics[nearest] == bins, phasors[nearest], 0), grid.samples))


def _ticks(xp: Any, grid: Grid, hold: Any) -> Any:
    return xp.minimum(xp.floor(grid.times(xp) / hold + _EDGE).astype(int), grid.samples - 1)


def _prbs(xp: Any, grid: Grid, hold: Any) -> Any:
    """The longest sequence of which a whole period fits; several inputs are shifted along it."""
    order = xp.clip(xp.floor(xp.log2(grid.duration / hold + 1) + _EDGE), 2, _LONGEST_REGISTER).astype(int)
    period = 2**order - 1
    place = (_ticks(xp, grid, hold) + grid.channel * period // grid.channels + grid.seed % period) % period
    return xp.asarray(grid.sequences)[period - order - 1 + place]


def _gbn(xp: Any, grid: Grid, hold: Any) -> Any:
    return 1.0 - 2 * (xp.cumsum(xp.asarray(grid.random().random(grid.samples)) < grid.dt / hold) % 2)


def _multilevel(xp: Any, grid: Grid, hold: Any, levels: Any) -> Any:
    draws = xp.asarray(grid.random().random(grid.samples))[_ticks(xp, grid, hold)]
    return 2 * xp.floor(draws * levels) / (levels - 1) - 1


def _noise(xp: Any, grid: Grid, frequency: Any) -> Any:
    """Gaussian noise with the spectrum of a fourth-order Butterworth low-pass filter."""
    spectrum = xp.asarray(np.fft.rfft(grid.random().standard_normal(grid.samples)))
    gain = 1 / xp.sqrt(1 + (xp.asarray(np.fft.rfftfreq(grid.samples, grid.dt)) / frequency) ** 8)
    return _to_peak(xp, xp.fft.irfft(spectrum * gain, grid.samples))


def _to_peak(xp: Any, values: Any) -> Any:
    return values / xp.maximum(xp.max(xp.abs(values)), 1e-30)


# Each class: its shape, and the defaults of its settings for a record of this duration and sample time.
CLASSES: dict[str, tuple[Callable[..., Any], Callable[[float, float], dict[str, float]]]] = {
    "step": (_step, lambda span, dt: {"start": 0.1 * span}),
    "pulse": (_pulse, lambda span, dt: {"start": 0.1 * span, "width": max(0.1 * span, dt)}),
    "staircase": (_staircase, lambda span, dt: {"steps": 4}),
    "sine": (_sine, lambda span, dt: {"frequency": min(5 / span, 0.25 / dt)}),
    "square": (_square, lambda span, dt: {"frequency": min(5 / span, 0.25 / dt), "duty": 0.5}),
    "square-ramp": (_square_ramp, lambda span, dt: {"frequency": min(5 / span, 0.25 / dt)}),
    "chirp": (_chirp, lambda span, dt: {"frequency": 1 / span, "end_frequency": 0.1 / dt}),
    "multisine": (_multisine, lambda span, dt: {"frequency": 1 / span, "end_frequency": 0.1 / dt, "tones": 16}),
    "prbs": (_prbs, lambda span, dt: {"hold": 5 * dt}),
    "gbn": (_gbn, lambda span, dt: {"hold": 10 * dt}),
    "multilevel": (_multilevel, lambda span, dt: {"hold": 10 * dt, "levels": 5}),
    "noise": (_noise, lambda span, dt: {"frequency": 0.05 / dt}),
}
