"""The function that a network has learnt, with its uncertainty."""

from collections.abc import Mapping

import numpy as np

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
