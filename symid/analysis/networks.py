"""The function that a network has learnt, with its uncertainty."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from symid.analysis.uncertainty import Uncertainty
from symid.arrays import Array
from symid.spec.parts import Network


def evaluated(network: Network, values: Mapping[str, float], arguments: Array) -> tuple[Array, Array]:
    """At each row of `arguments`: the value, and its slopes by `network.weights`."""
    low, high = np.array(network.ranges).T
    z = np.column_stack([np.ones(len(arguments)), (2 * arguments - low - high) / (high - low)])
    weights = np.array([[values[name] for name in unit] for unit in network.units])
    hidden = np.tanh(z @ weights[:, 1:].T)
    slopes = np.concatenate([hidden[..., None], (weights[:, 0] * (1 - hidden**2))[..., None] * z[:, None]], axis=2)
    value = values[network.weights[0]] + hidden @ weights[:, 0]
    return network.size * value, network.size * np.column_stack([z[:, 0], slopes.reshape(len(z), -1)])


def with_intervals(
    network: Network, knowns: Mapping[str, float], uncertainty: Uncertainty, arguments: Sequence[Any]
) -> tuple[Array, Array]:
    """Return a fitted network's values at numbers or arrays, and the half-widths of their 95 % intervals."""
    names = list(uncertainty.point.objective.layout.names)
    table = np.column_stack([it.ravel() for it in np.broadcast_arrays(*arguments)]).astype(float)
    values, slopes = evaluated(network, {**knowns, **dict(zip(names, uncertainty.point.x, strict=True))}, table)
    gradients = slopes @ np.equal.outer(network.weights, names)
    return values, np.array([uncertainty.spreads(it)[2] for it in gradients], float)
