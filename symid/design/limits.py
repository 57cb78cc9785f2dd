"""Limits on a designed input: its amplitude and rate, and the outputs that it causes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from symid.arrays import Array
from symid.compiler.symbolic.terms import Value
from symid.data.signals.signal import Signal
from symid.errors import SymidError, require_choice
from symid.spec.model import Model

# A size, for a range around zero, or (low, high).
Range = float | tuple[float, float]
# Keeps rounding from taking a step past the rate.
_INSIDE = 1 - 1e-9


def range_of(name: str, given: Range) -> tuple[float, float]:
    low, high = given if isinstance(given, tuple | list) else (-given, given)
    if not low < high:
        raise SymidError(f"the limits of '{name}' must be a size above zero, or a low and a higher value")
    return float(low), float(high)


def per_input(model: Model, given: Any, what: str) -> list[Any]:
    names = [it.name for it in model.inputs]
    if not isinstance(given, Mapping):
        return [given] * len(names)
    for name in given:
        require_choice("input", name, names)
    if len(given) < len(names):
        raise SymidError(f"give the {what} of every input: {', '.join(names)}")
    return [given[name] for name in names]


def input_ranges(model: Model, amplitude: Any) -> Array:
    """A row of (low, high) for each input."""
    ranges = np.array([range_of("amplitude", it) for it in per_input(model, amplitude, "amplitude")]).reshape(-1, 2)
    if not np.isfinite(ranges).all():
        raise SymidError("an amplitude must be finite")
    return ranges


def scaled(wave: Value, low: Value, high: Value, xp: Any = np) -> Value:
    """From between -1 and 1 to between `low` and `high`."""
    values = (low + high) / 2 + (high - low) / 2 * wave
    # Only rounding can pass the ends, and a clip would halve a gradient there.
    return np.clip(values, low, high) if xp is np else values


@dataclass(frozen=True)
class Limits:
    """Levels are (inputs, pieces), between -1 and 1 of each input's range.

    A piece is `rows` samples, and the last takes those that are left over. Each input reaches a piece's level in
    `ramps` equal steps.
    """

    samples: int
    rows: int
    ramps: Array
    # A model with an operating point takes it from the first sample, so the first piece stays in the middle.
    rests_first: bool
    low: Array
    high: Array
    largest_change: Array
    output_low: Array
    output_high: Array

    @property
    def pieces(self) -> int:
        return self.samples // self.rows

    def inputs(self, levels: Value, xp: Any = np) -> Value:
        """The samples of each input."""
        levels = levels * (np.arange(self.pieces) >= self.rests_first)
        piece = np.minimum(np.arange(self.samples) // self.rows, self.pieces - 1)
        left = np.maximum(1 - (np.arange(self.samples) - piece * self.rows + 1) / self.ramps[:, None], 0)
        changes = xp.diff(levels, axis=1, prepend=0.0)
        return scaled(levels[:, piece] - left * changes[:, piece], self.low[:, None], self.high[:, None], xp)

    def kept(self, levels: Array) -> Array:
        """The nearest levels, going forwards from the middle, that respect the amplitude and the rate."""
        levels, before = np.clip(levels, -1.0, 1.0), np.zeros(len(levels))
        levels[:, : int(self.rests_first)] = 0
        for k in range(levels.shape[1] if np.any(self.largest_change < 2) else 0):
            before = levels[:, k] = np.clip(levels[:, k], before - self.largest_change, before + self.largest_change)
        return levels

    def excess(self, outputs: Value, xp: Any = np) -> Value:
        """How far each output is beyond its limits, as a share of their size."""
        limits = np.abs([self.output_low, self.output_high])
        size = np.maximum(np.where(np.isfinite(limits), limits, 0).max(axis=0), 1e-300)
        size = np.where(
            np.isfinite(limits).all(axis=0),
            (self.output_high - self.output_low) / 2,
            np.where(size > 1e-300, size, 1.0),
        )
        return xp.maximum(xp.maximum(outputs - self.output_high, self.output_low - outputs), 0) / size


def limits_of(
    model: Model, signal: Signal, amplitude: Any, rate: Any, outputs: Mapping[str, Range], hold: float | None
) -> Limits:
    low, high = input_ranges(model, amplitude).T
    steps = np.array(per_input(model, rate, "rate"), float) * signal.dt / ((high - low) / 2) * _INSIDE
    if not np.all(steps > 0):
        raise SymidError("a rate must be above zero")
    for name in outputs:
        require_choice("output", name, [it.name for it in model.outputs])
    bounds = np.array([range_of(it.name, outputs.get(it.name, math.inf)) for it in model.outputs])
    rows = max(signal.samples // 100, 1) if hold is None else _rows_of(hold, signal)
    # A stated hold leaves no room for a ramp.
    ramps = np.clip(np.ceil(2 * _INSIDE**2 / steps), 1, rows if hold is None else 1)
    return Limits(signal.samples, rows, ramps, bool(model.rest_levels), low, high, steps * ramps, *bounds.T)


def _rows_of(hold: float, signal: Signal) -> int:
    """Rounded up, since a shorter piece would break the hold."""
    longest = signal.samples // 2
    if not 0 < hold / signal.dt * _INSIDE <= longest:
        raise SymidError(f"hold must be above zero and at most half the record, {longest * signal.dt:g}, not {hold:g}")
    return math.ceil(hold / signal.dt * _INSIDE)
