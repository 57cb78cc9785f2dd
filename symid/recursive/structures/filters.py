"""The state-variable filter `1/(T s + 1)**order`, as a chain of equal lags with one column for each signal."""

import math

import jax.numpy as jnp
import numpy as np

from symid.compiler.runtime.dense import matmul
from symid.compiler.symbolic.terms import Value


def advanced(chain: Value, begin: Value, end: Value, span: Value) -> Value:
    """The chain after `span` time constants in which its input went straight from `begin` to `end`. It is exact."""
    order = len(chain)
    lag = np.arange(1, order + 1)[:, None] * jnp.where(span > 0, (end - begin) / jnp.where(span > 0, span, 1.0), 0.0)
    transient = chain - begin + lag
    reach = jnp.minimum(span, 1e3)
    decayed = sum(
        reach**k / math.factorial(k) * jnp.concatenate([jnp.zeros_like(chain[:k]), transient[: order - k]])
        for k in range(order)
    )
    return end - lag + jnp.exp(-reach) * decayed


def derivatives(chain: Value, signal: Value, count: int, time_constant: float) -> Value:
    """The filtered signal and its derivatives, `count` rows in all. Each lag's slope is its input less its output."""
    order = len(chain)
    weights = np.zeros((count, order + 1))
    for k in range(count):
        for j in range(k + 1):
            weights[k, order - k + j] = (-1) ** j * math.comb(k, j) / time_constant**k
    return matmul(jnp.asarray(weights), jnp.concatenate([signal[None], chain]))
