"""Autocovariances, and the autoregression `D(q) v = white noise` that they call for."""

import math
import operator
from collections.abc import Sequence

import numpy as np

from symid.arrays import Array

_MOST_ORDER = 20
FEWEST_SAMPLES = 15


def lagged_products(a: Array, b: Array, lags: int) -> Array:
    """The sum of `a[t] * b[t + k]`, for k from 0 to `lags`."""
    return np.array(
        [np.einsum("i,i", a[: len(a) - k].ravel(), b[k:].ravel()) if k < len(a) else 0.0 for k in range(lags + 1)]
    )


def autocovariance(residuals: Sequence[Array], lags: int) -> Array:
    return np.sum([lagged_products(part, part, lags) for part in residuals], axis=0) / max(sum(map(len, residuals)), 1)


def autoregression(parts: Sequence[Array], order: int) -> Array:
    """The stable polynomial D that makes `D(q) v` as small as possible, by the Yule-Walker equations."""
    covariances = autocovariance(parts, order)
    if not order or not covariances[0] > 0:
        return np.eye(1, order + 1)[0]
    lags = np.arange(order)
    return np.append(1.0, -np.linalg.lstsq(covariances[np.abs(lags[:, None] - lags)], covariances[1:], 1e-12)[0])


def innovations(parts: Sequence[Array], order: int) -> list[Array]:
    """What an autoregression of that order does not foretell of each part."""
    whitening = autoregression(parts, order)
    return [np.convolve(part, whitening)[: len(part)] if len(part) else part for part in parts]


def predictable_share(parts: Sequence[Array]) -> float:
    """Return the share of the parts' squares that their own past foretells."""
    left = innovations(parts, max(order_of(parts), 1))
    return max(1 - float(sum(it @ it for it in left) / sum(it @ it for it in parts)), 0.0)


def order_of(residuals: Sequence[Array]) -> int:
    """The order by Schwarz's criterion; 0 means that the residuals pass for white."""
    count = sum(map(len, residuals))
    covariances = autocovariance(residuals, min(_MOST_ORDER, max(map(len, residuals)) // 10 + 1))
    if count < FEWEST_SAMPLES or not covariances[0] > 0:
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


def filtered(numerator: Array, denominator: Array, signals: Array) -> Array:
    """As `scipy.signal.lfilter` along the first axis, whose import would add half a second to every command."""
    from scipy.linalg.lapack import dtbtrs

    moved = numerator[0] * signals
    for lag, weight in enumerate(numerator[1 : len(signals)], start=1):
        moved[lag:] += weight * signals[:-lag]
    if len(denominator) == 1 or not moved.size:
        return moved
    band = np.repeat(np.asarray(denominator, float)[:, None], len(signals), axis=1)
    return np.asarray(dtbtrs(band, moved.reshape(len(moved), -1), uplo="L")[0].reshape(moved.shape))
