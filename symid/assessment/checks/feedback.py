"""A controller that answers the output within the same row.

What is new in a signal is what its own past does not foretell. If that of the input goes with that of the residuals,
either the plant answers at once or the controller does. A plant's answer has the sign of its gain, and a controller's
the opposite.
"""

from collections.abc import Sequence

import numpy as np

from symid.analysis.noise.autoregression import innovations, lagged_products, order_of
from symid.arrays import Array

_SIGNIFICANT = 5.0
_LEAST_CORRELATION = 0.2


def answers_at_once(inputs: Sequence[Array], modelled: Sequence[Array], residuals: Sequence[Array]) -> bool:
    """Each has a part for each record, on the same rows. The residuals are model less measurement."""
    moves, responses = ([np.diff(part) for part in it] for it in (inputs, modelled))
    lags = min(max(map(len, moves)) // 10, 100)
    fresh = _news(moves)
    effect = np.sum([lagged_products(a, b, lags) for a, b in zip(fresh, responses, strict=True)], axis=0)
    # A model that answers at once passes the noise of a logged input on to its residuals.
    if lags < 2 or abs(effect[0]) > 0.3 * np.abs(effect[1:]).max():
        return False
    # Signs, so that the steps of a set point do not drown the rest.
    a, b = (np.sign(np.concatenate(it)) for it in (fresh, [part[1:] for part in _news(residuals)]))
    correlation = float(np.mean(a * b)) * np.sign(effect[np.argmax(np.abs(effect))])
    return bool(correlation > max(_LEAST_CORRELATION, _SIGNIFICANT / np.sqrt(len(a))))


def _news(parts: Sequence[Array]) -> list[Array]:
    return innovations(parts, order_of(parts))
