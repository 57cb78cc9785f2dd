"""Limits on a designed input: its amplitude and rate, and the outputs that it causes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from symid.compiler.lowering import Value
from symid.data.record import Array
from symid.errors import SymidError, require_choice
from symid.spec.model import Model

# A size, for a range around zero, or (low, high).
Range = float | tuple[float, float]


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


@dataclass(frozen=True)
class Limits:
    """Levels are (inputs, pieces), between -1 and 1 of each input's range."""

    middle: Array
    half: Array
    largest_change: Array
    output_low: Array
    output_high: Array

    def kept(self, levels: Array) -> Array:
        """The nearest levels, going forwards from the middle, that respect the amplitude and the rate."""
        levels, before = np.clip(levels, -1, 1), np.zeros(len(levels))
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


def limits_of(model: Model, amplitude: Any, rate: Any, outputs: Mapping[str, Range], hold: float) -> Limits:
    low, high = (
        np.array([range_of("amplitude", it) for it in per_input(model, amplitude, "amplitude")]).reshape(-1, 2).T
    )
    rates = np.array(per_input(model, rate, "rate"), float)
    if not np.all((rates > 0) & np.isfinite(high - low)):
        raise SymidError("an amplitude must be finite, and a rate above zero")
    for name in outputs:
        require_choice("output", name, [it.name for it in model.outputs])
    bounds = np.array([range_of(it.name, outputs.get(it.name, math.inf)) for it in model.outputs])
    return Limits((high + low) / 2, (high - low) / 2, rates * hold / ((high - low) / 2), *bounds.T)
