"""A band-limited input between its samples: the polynomial through the eight samples around an interval.

    u(t) = sum over j of u[t0, ..., tj] * (t - t0) ... (t - t(j-1))

with the divided differences `u[...]`. A sine at a tenth of the sample rate is right to 2e-5 of its size. Across a gap
such a polynomial would swing, so where the spacing changes the four nearest samples are used, or else two.
"""

import jax.numpy as jnp

from symid.compiler.symbolic.terms import Value

_WIDTHS = (8, 4)
_MOST_UNEVEN = 3.0


def polynomial(times: Value, samples: Value, lead: Value, count: Value, here: Value) -> list[Value]:
    """The coefficients in `t - times[here]`, lowest power first, for the interval that begins at row `here`.

    The samples are the rows from `lead` to before `count`.
    """
    after = jnp.minimum(here + 1, count - 1)
    length = times[after] - times[here]
    chosen = [samples[here], jnp.where(length > 0, samples[after] - samples[here], 0.0) / (length + (length <= 0))]
    for width in reversed(_WIDTHS):
        first = jnp.maximum(jnp.minimum(here + 1 - width // 2, count - width), lead)
        rows = [jnp.minimum(first + j, count - 1) for j in range(width)]
        nodes = [times[row] - times[here] for row in rows]
        gaps = jnp.diff(jnp.stack(nodes))
        usable = (jnp.max(gaps) < _MOST_UNEVEN * jnp.min(gaps)) & (length > 0)
        nodes = [jnp.where(usable, node, j) for j, node in enumerate(nodes)]
        wider = _through(nodes, [samples[row] for row in rows])
        chosen = [jnp.where(usable, new, chosen[j] if j < len(chosen) else 0.0) for j, new in enumerate(wider)]
    return chosen


def _through(nodes: list[Value], values: list[Value]) -> list[Value]:
    differences = [values[0]]
    for order in range(1, len(nodes)):
        values = [(values[j + 1] - values[j]) / (nodes[j + order] - nodes[j]) for j in range(len(values) - 1)]
        differences.append(values[0])
    coefficients = [differences[-1]]
    for node, difference in zip(nodes[-2::-1], differences[-2::-1], strict=True):
        shifted = zip([difference, *coefficients], [*coefficients, 0.0], strict=True)
        coefficients = [lower - node * same for lower, same in shifted]
    return coefficients


def value_at(coefficients: list[Value], time: Value) -> Value:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = coefficient + time * total
    return total


def slope_at(coefficients: list[Value], time: Value) -> Value:
    return value_at([power * it for power, it in enumerate(coefficients)][1:], time)
