"""What residuals that are correlated in time do to the spread of the estimates.

Each output's residuals get an autoregressive model, whose covariance goes into the sandwich formula.
Fitting removes just the slow part of the noise that matters most, so the autocovariances are first
corrected for what the fit absorbed.
"""

import math
import operator
from collections.abc import Sequence

import numpy as np

from symid.arrays import Array

_MOST_ORDER = 20
_FEWEST_SAMPLES = 15
_CORRECTIONS = 3

# One output in one record: its residuals, and its rows of an orthonormal basis of the Jacobian's columns.
Series = tuple[Array, Array]


def lagged_products(a: Array, b: Array, lags: int) -> Array:
    """The sum of `a[t] * b[t + k]`, for k from 0 to `lags`."""
    return np.array(
        [np.einsum("i,i", a[: len(a) - k].ravel(), b[k:].ravel()) if k < len(a) else 0.0 for k in range(lags + 1)]
    )


def autocovariance(residuals: Sequence[Array], lags: int) -> Array:
    return np.sum([lagged_products(part, part, lags) for part in residuals], axis=0) / max(sum(map(len, residuals)), 1)


def _autoregression(covariances: Array) -> tuple[Array, float] | None:
    """Yule-Walker coefficients and the innovations' variance, if the covariances are those of a stable process."""
    order = np.arange(len(covariances))
    matrix = covariances[np.abs(order[:, None] - order)]
    if np.linalg.eigvalsh(matrix)[0] <= 1e-13 * covariances[0]:
        return None
    coefficients = np.linalg.solve(matrix[1:, 1:], covariances[1:])
    return coefficients, float(covariances[0] - coefficients @ covariances[1:])


def order_of(residuals: Sequence[Array]) -> int:
    """The order by Schwarz's criterion; 0 means that the residuals pass for white."""
    count = sum(map(len, residuals))
    covariances = autocovariance(residuals, min(_MOST_ORDER, max(map(len, residuals)) // 10 + 1))
    if count < _FEWEST_SAMPLES or not covariances[0] > 0:
        return 0
    # Levinson's recursion gives the innovations' variance of every order.
    values = covariances.tolist()
    coefficients: list[float] = []
    variance, scores = values[0], [math.log(values[0])]
    for k in range(1, len(values)):
        reflection = (values[k] - sum(map(operator.mul, coefficients, values[k - 1 : 0 : -1]))) / variance
        if not reflection**2 < 1 - 1e-12:
            break
        coefficients = [
            *(a - reflection * b for a, b in zip(coefficients, coefficients[::-1], strict=True)),
            reflection,
        ]
        variance *= 1 - reflection**2
        scores.append(math.log(variance) + k * math.log(count) / count)
    return int(np.argmin(scores))


def _coloured(basis: Array, coefficients: Array, variance: float) -> Array:
    """The noise covariance times the basis, by convolution."""
    size = 2 ** int(np.ceil(np.log2(2 * len(basis))))
    # The autocovariance comes from a finer grid, so that slow modes do not wrap round.
    fine = max(size, 2**15) if len(basis) < 2**12 else 2 * size
    covariances = np.fft.irfft(variance / np.abs(np.fft.rfft(np.append(1.0, -coefficients), fine)) ** 2, fine)
    spectrum = np.fft.rfft(np.concatenate([covariances[: size // 2], covariances[size // 2 : 0 : -1]]))
    product = np.empty_like(basis)
    for column, values in enumerate(basis.T):
        product[:, column] = np.fft.irfft(spectrum * np.fft.rfft(values, size), size)[: len(basis)]
    return product


def inflation(outputs: Sequence[Sequence[Series]], orders: Sequence[int], rank: int) -> Array:
    """`Q' S Q` for noise covariance S: the identity for white residuals of unit variance."""
    white = np.eye(rank)
    coloured = {o: parts for o, parts in enumerate(outputs) if orders[o]}
    observed = {o: autocovariance([residual for residual, _ in parts], orders[o]) for o, parts in coloured.items()}
    models = {o: _autoregression(covariances) for o, covariances in observed.items()}
    for _ in range(_CORRECTIONS + 1):
        total = white.copy()
        products = {o: [_coloured(q, *model) for _, q in coloured[o]] for o, model in models.items() if model}
        for o, parts in products.items():
            total += sum(q.T @ product - q.T @ q for (_, q), product in zip(coloured[o], parts, strict=True))
        for o, parts in products.items():
            absorbed = sum(
                lagged_products(q, product, orders[o]) + lagged_products(product - q @ total, q, orders[o])
                for (_, q), product in zip(coloured[o], parts, strict=True)
            )
            count = sum(len(residual) for residual, _ in coloured[o])
            models[o] = _autoregression(observed[o] + absorbed / count) or models[o]
    return (total + total.T) / 2
