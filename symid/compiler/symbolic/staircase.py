"""`floor` and `mod` in floating point, and the smooth guard by which an integrator finds their jumps.

An argument that is within rounding of a whole number counts as that number, so `floor(0.3/0.1)` is 3.
"""

import jax.numpy as jnp
from jax import lax

from symid.compiler.symbolic.terms import Value
from symid.spec.language.functions import ROUNDINGS

# Stands for a guard that is just positive. It is a normal number in single precision too.
JUST_ABOVE = 1e-30
# Within this distance of a whole number the guard is a straight line, on which the secant rule is exact.
STRAIGHT = 0.25


def _rounding(x: Value) -> Value:
    return ROUNDINGS * jnp.finfo(jnp.result_type(x, float)).eps * jnp.abs(x)


def floor(x: Value) -> Value:
    nearest = jnp.round(x)
    return jnp.where(jnp.abs(x - nearest) <= _rounding(x), nearest, jnp.floor(x))


def modulo(x: Value, period: Value) -> Value:
    """Return the remainder, rid of the rounding of `x`: `mod(2.3, 1) < 0.3` must be as false as `mod(1.3, 1) < 0.3`."""
    remainder = x - period * floor(x / period)
    plain, noise = lax.stop_gradient((remainder, _rounding(x)))
    # The finest decimal place that is well above the noise. Powers of ten up to 22 are exact.
    scale = 10.0 ** jnp.clip(jnp.floor(-jnp.log10(noise)), 0, 22)
    decimal = jnp.round(plain * scale) / scale
    cleaned = jnp.where(jnp.abs(plain) <= noise, 0.0, jnp.where(jnp.abs(decimal - plain) <= noise / 8, decimal, plain))
    return cleaned + (remainder - plain)


def parity(x: Value, order: float) -> Value:
    """Return a wave that is positive where `floor(x)` is even and negative where it is odd, or a derivative of it.

    It has slope 1 or -1 around each whole number, and parabolas join those lines.
    """
    nearest = jnp.round(x)
    gap, sign = x - nearest, 1 - 2 * (nearest - 2 * jnp.floor(nearest / 2))
    beyond = gap - jnp.clip(gap, -STRAIGHT, STRAIGHT)
    bend = 1 / (0.5 - STRAIGHT)
    if order == 0:
        level = gap - bend / 2 * beyond * jnp.abs(beyond)
        plain = lax.stop_gradient(level)
        return sign * (jnp.where(jnp.abs(gap) <= _rounding(x), JUST_ABOVE, plain) + (level - plain))
    return sign * (1 - bend * jnp.abs(beyond) if order == 1 else -bend * jnp.sign(beyond) * (order == 2))
