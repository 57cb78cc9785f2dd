"""Linear difference equations with a noise model: simulation, one-step errors and prediction.

For each output, `A(q) y = B(q) u + offset + F(q) C(q)/D(q) e`. F is the output's own part of A in the output-error and
Box-Jenkins structures, and 1 in the others.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtbtrs
from scipy.signal import lfilter

from symid.arrays import Array
from symid.assessment.validation import Visited
from symid.blackbox.regression import solve, span

# An initial state is fitted to at most this many rows.
_INITIAL_ROWS = 5000


@dataclass(frozen=True)
class Orders:
    """`nb` and `nk` have an entry for each input."""

    na: int
    nb: tuple[int, ...]
    nk: tuple[int, ...]
    nc: int = 0
    nd: int = 0

    @property
    def input_lags(self) -> list[tuple[int, int]]:
        """The input and the lag of each coefficient of B."""
        return [(j, nk + k) for j, (nb, nk) in enumerate(zip(self.nb, self.nk, strict=True)) for k in range(nb)]

    @property
    def memory(self) -> int:
        """How many earlier rows the equation reads."""
        return max([self.na, *(lag for _, lag in self.input_lags)])


def delayed(values: Array, lag: int, fill: float = 0.0) -> Array:
    shifted = np.full_like(values, fill)
    shifted[lag:] = values[: max(len(values) - lag, 0)]
    return shifted


def stretches(usable: np.ndarray) -> list[slice]:
    """The runs of consecutive rows that are usable."""
    edges = np.flatnonzero(np.diff(usable, prepend=False, append=False))
    return [slice(int(start), int(stop)) for start, stop in edges.reshape(-1, 2)]


def radius(polynomial: Array) -> float:
    return float(np.abs(np.roots(polynomial)).max(initial=0.0))


def stabilised(polynomial: Array) -> Array:
    """The monic polynomial with its roots reflected into the unit circle."""
    roots = np.roots(polynomial)
    if np.abs(roots).max(initial=0.0) < 1:
        return polynomial
    sizes = np.maximum(np.abs(roots), 1e-300)
    return np.poly(roots / sizes * np.minimum(np.minimum(sizes, 1 / sizes), 0.9999)).real.astype(float)


def transients(denominator: Array, rows: int) -> Array:
    """An orthonormal basis of what the unknown initial state of a filter can add to its output."""
    return span(lfilter([1.0], denominator, np.eye(rows, len(denominator) - 1), axis=0))


@dataclass(frozen=True, eq=False)
class DifferenceEquations:
    """`a[lag, output, output]` begins with the identity. `b` is `[lag, output, input]`, and as long as `a`.

    `noise` holds each output's `F C` and `D`.
    """

    a: Array
    b: Array
    noise: tuple[tuple[Array, Array], ...]

    @property
    def memory(self) -> int:
        return len(self.a) - 1

    def poles(self) -> np.ndarray:
        order, outputs = self._order, self.a.shape[1]
        companion = np.eye(order * outputs, k=-outputs)
        if order:
            companion[:outputs] = -np.hstack(list(self.a[1 : order + 1]))
        return np.linalg.eigvals(companion)

    def simulate(self, u: Array, offset: Array, initial: Array) -> Array:
        """`initial[k, output]` is what the rows before the record add to the equation of row k."""
        forcing = _filtered(self.b, u) + offset
        forcing[: len(initial)] += initial[: len(u)]
        return self.solved(forcing[..., None])[..., 0]

    def initial_state(self, u: Array, y: Array, offset: Array, near: Visited | None = None) -> Array:
        """Return the one whose simulation is closest to the measured outputs, under the prior `near` if given."""
        shape, growth = (self.memory, y.shape[1]), float(np.abs(self.poles()).max(initial=0.0))
        # An unstable response soon drowns everything else.
        rows = min(_INITIAL_ROWS, self.memory + int(20 / np.log(growth)) + 1) if growth > 1.001 else _INITIAL_ROWS
        u, y = u[:rows], y[:rows]
        known = np.isfinite(y)
        if not self.memory or not known.any():
            return np.zeros(shape)
        pulses = np.eye(y.size, shape[0] * shape[1]).reshape(*y.shape, -1)
        if near is not None:
            return near.likeliest(self.solved(pulses), y - self.simulate(u, offset, np.zeros(shape))).reshape(shape)
        sizes = np.array([column[mask].std() if mask.any() else 1.0 for column, mask in zip(y.T, known.T, strict=True)])
        weights = 1 / np.where(sizes > 0, sizes, 1.0)
        left = (y - self.simulate(u, offset, np.zeros(shape))) * weights
        return solve((self.solved(pulses) * weights[:, None])[known], left[known]).reshape(shape)

    def states(self, u: Array, y: Array) -> Array:
        """Return, for some rows of a simulation, the initial state from which it would go on: flat, one in each row."""
        rows = np.arange(self.memory, len(y), len(y) // _INITIAL_ROWS + 1)
        states = np.zeros((len(rows), self.memory, y.shape[1]))
        for lag in range(1, self.memory + 1):
            earlier = rows[:, None] + np.arange(lag) - lag
            states[:, :lag] += u[earlier] @ self.b[lag].T - y[earlier] @ self.a[lag].T
        return states.reshape(len(rows), self.memory * y.shape[1])

    def innovations(self, u: Array, y: Array, offset: Array) -> Array:
        """The errors of one-step prediction; NaN where a value that the equation reads is missing."""
        missing = _filtered(1.0 * (self.a != 0), 1.0 * np.isnan(y)) > 0
        missing[: self.memory] = True
        equation = _filtered(self.a, np.nan_to_num(y)) - _filtered(self.b, u) - offset
        errors = np.full_like(y, np.nan)
        for i, (numerator, denominator) in enumerate(self.noise):
            for rows in stretches(~missing[:, i]):
                if rows.stop - rows.start >= len(numerator):
                    part = lfilter(denominator, numerator, equation[rows, i])
                    basis = start_up(numerator, denominator, len(part))
                    errors[rows, i] = part - basis @ (basis.T @ part)
        return errors

    def predict(self, u: Array, y: Array, offset: Array, horizon: int) -> Array:
        """Each row from the outputs up to `horizon` rows before it: the row less what later innovations add to it."""
        errors, count = self.innovations(u, y, offset), min(horizon, len(y))
        pulses = np.zeros((count, y.shape[1], y.shape[1]))
        for i, (numerator, denominator) in enumerate(self.noise):
            pulses[:, i, i] = lfilter(numerator, denominator, np.eye(1, count)[0])
        weights = self.solved(pulses)
        unknown = _filtered(1.0 * (weights != 0), 1.0 * np.isnan(errors)) > 0
        return np.where(unknown, np.nan, y - _filtered(weights, np.nan_to_num(errors)))

    @property
    def _order(self) -> int:
        return int(np.flatnonzero(self.a.any(axis=(1, 2)))[-1])

    def solved(self, forcing: Array) -> Array:
        """Return the solution of `A(q) y = forcing[:, :, k]` from rest, for each k: a banded triangular system."""
        outputs, order = self.a.shape[1], self._order
        band = np.zeros((outputs * (order + 1), outputs))
        for lag, i, j in np.ndindex(order, outputs, outputs):
            band[(lag + 1) * outputs + i - j, j] = self.a[lag + 1, i, j]
        right = forcing.reshape(len(forcing) * outputs, -1)
        return dtbtrs(np.tile(band, len(forcing)), right, uplo="L", diag="U")[0].reshape(forcing.shape)


def start_up(numerator: Array, denominator: Array, rows: int) -> Array:
    """The transients of the filter that undoes the noise model `numerator/denominator`."""
    order = max(len(numerator), len(denominator)) - 1
    return transients(np.pad(numerator, (0, order + 1 - len(numerator))), rows) if order else np.zeros((rows, 0))


def _filtered(weights: Array, signals: Array) -> Array:
    """The sum over lags of `weights[lag] @ signals[row - lag]`."""
    total = np.zeros((len(signals), weights.shape[1]))
    for i, j in np.ndindex(weights.shape[1:]):
        total[:, i] += np.convolve(signals[:, j], weights[:, i, j])[: len(signals)]
    return total
