"""Reasons to doubt a difference equation: a poor input, or a weak instrument."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from symid.arrays import Array
from symid.blackbox.polynomial.difference import Orders
from symid.blackbox.polynomial.lagged import LaggedRegression
from symid.blackbox.regression import span


def excitation_order(signals: Sequence[Array], lags: int) -> int:
    """How many independent shapes, up to `lags`, an input shows in windows of that length. A sine shows two."""
    windows = [np.lib.stride_tricks.sliding_window_view(u, lags) for u in signals if len(u) >= lags]
    matrix = np.vstack([np.zeros((0, lags)), *windows])
    if not len(matrix) or not np.ptp(matrix):
        return 0
    values = np.linalg.svd(matrix - matrix.mean(axis=0), compute_uv=False)
    # Below a cliff there is only the noise with which the input was measured.
    is_lost = values[1:] <= 1e-4 * values[0]
    is_lost[1:] |= values[2:] < 0.03 * np.minimum(values[1:-1], 10 * values[1:-1] ** 2 / values[0])
    return int(np.argmax(is_lost)) + 1 if is_lost.any() else len(values)


def poor_inputs(inputs: Sequence[Array], names: Sequence[str], orders: Orders) -> Iterator[str]:
    for j, name in enumerate(names):
        needed = orders.na + orders.nb[j]
        signals = [u[:, j] for u in inputs]
        # Longer windows tell a slow sine from a constant.
        shown = max(excitation_order(signals, lags) for lags in (needed, needed + 20))
        if shown == 0:
            yield f"the input '{name}' never changes, so the data says nothing about its effect"
        elif shown < needed:
            like = ", like a single sine," if shown == 2 else ""
            yield (
                f"the input '{name}' is too poor for these orders: it is exciting of order {shown}{like} and cannot "
                f"determine {needed} coefficients. Lower the orders, or use a richer input such as a PRBS"
            )
    joined = np.vstack(list(inputs))
    joined = joined - joined.mean(axis=0)
    for (j, one), (k, other) in combinations(enumerate(names), 2):
        sizes = np.linalg.norm(joined[:, j]) * np.linalg.norm(joined[:, k])
        if abs(joined[:, j] @ joined[:, k]) > 0.995 * sizes:
            yield f"the inputs '{one}' and '{other}' move together, so their effects cannot be told apart"


def instrument_strength(regression: LaggedRegression) -> float:
    """The least F ratio with which the instruments explain a regressor. Under 10 they are called weak."""
    offsets = span(regression.matrix[:, regression.size - regression.records.offsets :])
    basis, columns = span(regression.given_instruments), regression.matrix[:, : regression.size - offsets.shape[1]]
    columns = columns - offsets @ (offsets.T @ columns)
    explained, count = np.sum((basis.T @ columns) ** 2, axis=0), max(basis.shape[1] - offsets.shape[1], 1)
    left = columns - basis @ (basis.T @ columns)
    # Slow noise is explained by chance more easily.
    likeness = np.clip(np.sum(left[1:] * left[:-1], axis=0) / (np.sum(left**2, axis=0) + 1e-300), 0.0, 0.99)
    noise = np.sum(left**2, axis=0) / max(len(left) - basis.shape[1], 1) / (1 - likeness) ** 0.5
    return float(np.min(explained / count / (noise + 1e-300)))
