"""First estimates of every order at once, from the part of the future that the past explains.

In an open loop, future outputs are regressed on the past and on future inputs. Under feedback the future inputs hold
the noise, so their effect is taken from a long one-step predictor instead. Either way the leading canonical
directions of the past are the states, and the matrices follow by least squares.
"""

from typing import NamedTuple

import numpy as np

from symid.arrays import Array
from symid.blackbox.lags import Window


class Innovations(NamedTuple):
    """`x[k + 1] = a x + b u + k e` and `y = c x + d u + e`."""

    a: Array
    b: Array
    c: Array
    d: Array
    k: Array


class Subspace:
    """`window` has `past` rows and then the future. `values` are the singular values, the first being 1.

    If `canonical`, the directions are those that foretell the future best for its size; else those that move it most.
    """

    def __init__(self, window: Window, past: int, closed: bool, direct: bool, canonical: bool) -> None:
        self._window, self._past, self._direct = window, past, direct
        future, covariance = range(past, window.length), window.covariance
        before, outputs, inputs = window.places(range(past)), window.places(future, "y"), window.places(future, "u")
        if closed:
            cleaned = self._without_future(outputs)
            spread, cross = cleaned @ covariance @ cleaned.T, cleaned @ covariance[:, before]
            own = covariance[np.ix_(before, before)]
        else:
            left = window.regression(np.append(outputs, before), inputs)[1]
            count = len(outputs)
            spread, cross, own = left[:count, :count], left[:count, count:], left[count:, count:]
        whitening = _inverse_root(own, 1e-12)
        # Directions that hardly move are not blown up, or rounding would pass for states.
        cross = _inverse_root(spread, 1e-4) @ cross if canonical else cross
        _, values, directions = np.linalg.svd(cross @ whitening.T, full_matrices=False)
        self.values, self._states = values / max(values[0], 1e-300), directions @ whitening

    def _without_future(self, outputs: Array) -> Array:
        """Each future output less what the predictor takes from the future rows before it, as weights of the window."""
        window, past = self._window, self._past
        coefficients, width = window.predictor(past, self._direct)[0], window.width
        weights, count = np.eye(len(window.covariance))[outputs], len(coefficients)
        for step in range(window.length - past):
            own = coefficients[:, max(past - step, 0) * width :]
            first = (past + max(step - past, 0)) * width
            weights[step * count : (step + 1) * count, first : first + own.shape[1]] -= own
        return weights

    def model(self, order: int) -> Innovations:
        window, past, states = self._window, self._past, self._states[:order]
        size, inputs = (past + 1) * window.width, window.inputs
        # As weights of the window: the state, the inputs, the outputs and the next state.
        signals = np.vstack(
            [
                np.pad(states, ((0, 0), (0, window.width))),
                np.eye(window.width, size, size - window.width),
                np.pad(states, ((0, 0), (window.width, 0))),
            ]
        )
        covariance = signals @ window.covariance[:size, :size] @ signals.T
        now, u, y, after = np.split(np.eye(len(signals)), [order, order + inputs, order + window.width])

        def fitted(targets: Array, *parts: Array) -> list[Array]:
            given = np.vstack(parts)
            coefficients = np.linalg.lstsq(given @ covariance @ given.T, given @ covariance @ targets.T, 1e-11)[0]
            return np.split(coefficients.T, np.cumsum([len(it) for it in parts])[:-1], axis=1)

        c, d = fitted(y, now, u * self._direct)
        a, b, k = fitted(after, now, u, y - c @ now - d @ u)
        return Innovations(a, b, c, d, k)


def _inverse_root(covariance: Array, floor: float) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray((vectors / np.sqrt(np.maximum(values, 0) + floor * max(values[-1], 1e-300))).T)
