"""Regressions on the recent past of all signals, from one table of their products. Time and memory are linear in
rows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from symid.arrays import Array
from symid.assessment.checks.spikes import spikes_of

_CHUNK = 4096
_RIDGE = 1e-13
_MOST_COLUMNS = 400
# The share of an input's variance that earlier outputs must explain to count as feedback.
_LEAST_FEEDBACK = 1e-4


@dataclass(frozen=True, eq=False)
class Window:
    """The covariance of `length` rows in succession, oldest first, each with its inputs and then its outputs."""

    covariance: Array
    length: int
    inputs: int
    rows: int

    @classmethod
    def of(cls, u: Sequence[Array], y: Sequence[Array], length: int) -> "Window":
        size = length * (u[0].shape[1] + y[0].shape[1])
        products, sums, rows = np.zeros((size, size)), np.zeros(size), 0
        for both in (np.hstack(it) for it in zip(u, y, strict=True) if len(it[0]) >= length):
            view = sliding_window_view(both.ravel(), size)[:: both.shape[1]]
            for first in range(0, len(view), _CHUNK):
                part = np.ascontiguousarray(view[first : first + _CHUNK])
                products, sums, rows = products + part.T @ part, sums + part.sum(axis=0), rows + len(part)
        return cls((products - np.outer(sums, sums) / max(rows, 1)) / max(rows, 1), length, u[0].shape[1], rows)

    @property
    def width(self) -> int:
        return len(self.covariance) // self.length

    def places(self, rows: range, kind: str = "both") -> Array:
        own = {"both": range(self.width), "u": range(self.inputs), "y": range(self.inputs, self.width)}[kind]
        return np.array([row * self.width + it for row in rows for it in own], int)

    def regression(self, targets: Array, given: Array) -> tuple[Array, Array]:
        """The coefficients, a row for each target, and the covariance of what they leave."""
        own, cross = self.covariance[np.ix_(given, given)], self.covariance[np.ix_(given, targets)]
        coefficients = np.linalg.solve(own + _RIDGE * len(given) * np.eye(len(given)), cross).T
        return coefficients, self.covariance[np.ix_(targets, targets)] - coefficients @ cross

    def predictor(self, lags: int, direct: bool) -> tuple[Array, Array]:
        """Of the last outputs from so many rows before, and if `direct` from the last inputs too."""
        last = range(self.length - 1, self.length)
        given = np.append(self.places(range(last[0] - lags, last[0])), self.places(last if direct else range(0), "u"))
        return self.regression(self.places(last, "y"), given)

    def best_lags(self, direct: bool) -> int:
        """By Akaike's criterion."""

        def criterion(lags: int) -> float:
            variances = np.maximum(np.diag(self.predictor(lags, direct)[1]), 1e-10)
            return float(np.mean(np.log(variances))) + 2 * lags * self.width / max(self.rows - lags * self.width, 1)

        return min(np.unique(np.geomspace(1, self.length - 1, 14).round().astype(int)).tolist(), key=criterion)


def longest_past(u: Sequence[Array], y: Sequence[Array], most: int) -> int:
    """How many earlier rows a regression can afford."""
    width, rows = u[0].shape[1] + y[0].shape[1], sum(map(len, u))
    return max(min(most, _MOST_COLUMNS // width, rows // (8 * width), max(map(len, u)) // 6), 1)


def looped_input(u: Sequence[Array], y: Sequence[Array]) -> int | None:
    """An input that earlier outputs foretell better than all earlier inputs can, which only feedback does."""
    # After a false reading, the outputs would tell where the input really is.
    u = [it - np.column_stack([spikes_of(signal) for signal in it.T]) for it in u]
    window = Window.of(u, y, 3 * longest_past(u, y, 45) // 2 + 1)
    last, few = window.length - 1, max(min((window.length - 1) // 4, 4), 1)
    targets, own = window.places(range(last, last + 1), "u"), window.places(range(last), "u")
    others = window.places(range(last - few, last + 1), "y")
    innovations = window.regression(others, own)[1]
    without = np.diag(window.regression(targets, own)[1])
    # The outputs of the same row are left out, since the input may act on them at once.
    earlier = others[: -(window.width - window.inputs)]
    given = np.diag(window.regression(targets, np.append(own, earlier))[1])
    gains = (window.rows - len(own)) * np.log(np.maximum(without, 1e-9) / np.maximum(given, 1e-9))
    gains *= (without - given > _LEAST_FEEDBACK * window.covariance[targets, targets]) & (innovations.max() > 1e-9)
    return int(np.argmax(gains)) if gains.max() > len(earlier) * math.log(max(window.rows, 2)) + 15 else None


def impulse_response(u: Sequence[Array], y: Sequence[Array], count: int, direct: bool) -> Array:
    """(count, outputs, inputs), of a long difference equation. That needs no white input, and holds in a closed
    loop.
    """
    window = Window.of(u, y, longest_past(u, y, 80) + 1)
    lags, inputs = window.best_lags(direct), window.inputs
    # A prior on the inputs' coefficients keeps the response small at frequencies that they lack.
    noise = 100 * np.diag(window.predictor(lags, direct)[1]).mean() / max(window.rows, 1)
    is_input = np.arange(len(window.covariance)) % window.width < inputs
    coefficients = replace(window, covariance=window.covariance + noise * np.diag(is_input)).predictor(lags, direct)[0]
    signals = np.zeros((lags + count, window.width, inputs))
    signals[lags, :inputs] = np.eye(inputs)
    for k in range(count):
        signals[lags + k, inputs:] = coefficients @ signals[k:].reshape(-1, inputs)[: coefficients.shape[1]]
    return signals[lags:, inputs:]
