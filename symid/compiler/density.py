"""The log-likelihood of a record, for JAX to differentiate. At a fit's estimates it is that fit's.

A reading `y` with centre `m` and spread `s` adds `-((y - m)/s)^2/2 - log(s sqrt(2 pi))`. One that only places the
signal between `a` and `b` adds `log(Phi((b - m)/s) - Phi((a - m)/s))`. A noise level left open is the likeliest.
"""

import math
from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr

from symid.arrays import Array
from symid.compiler.diffuse import DiffuseStart, log_normalisers, rounding_spreads
from symid.compiler.symbolic.terms import Value
from symid.errors import DataError, SymidError, require_choice
from symid.spec.model import Model
from symid.spec.parts import Output

# As a share of an output's peak. No sensor is exact at zero.
NEXT_TO_ZERO = 1e-3


def log_density(
    model: Model,
    readings: Array,
    place: Callable[[int], str],
    centres: Value,
    spreads: Value | None,
    levels: Mapping[str, Value],
) -> Value:
    """`spreads` are those of a model of the noise, if there is one. `levels` take the place of the others."""
    for name in levels:
        require_choice("output", name, [output.name for output in model.outputs])
    total = jnp.zeros(())
    for o, output in enumerate(model.outputs):
        rows = np.flatnonzero(np.isfinite(readings[:, o]))
        measured, centre = readings[rows, o], centres[rows, o]
        if spreads is not None and (model.process_noise or output.has_noise_model):
            if output.name in levels:
                raise SymidError(f"{model.label}: the model gives the noise of '{output.name}'; set its parameters")
            total += _of_readings(output, measured, centre, spreads[rows, o])
        elif len(rows):
            if output.noise == "log" and (measured <= 0).any():
                row = int(rows[np.argmax(measured <= 0)])
                raise DataError(f"{place(row)}: '{output.name}' has log noise, so it must be above zero")
            total += _of_squares(output, measured, centre, levels.get(output.name))
    return total


def diffuse_correction(model: Model, start: DiffuseStart, jacobian: Value, spreads: Value) -> Value:
    """Return what integrating out the start adds to `log_density`. `jacobian` is that of the centres."""
    spreads = jnp.hypot(spreads, rounding_spreads(model)[None])
    normalisers = log_normalisers(jnp, model, start.used_up, spreads) + math.log(2 * math.pi) / 2
    return jnp.sum(normalisers) - start.factors(jnp, jacobian, spreads).log_determinant / 2


def _of_squares(output: Output, measured: Array, centre: Value, level: Value | None) -> Value:
    errors, sizes = centre - measured, jnp.ones(len(measured))
    if output.noise == "log":
        errors, sizes = measured * jnp.log(centre / measured), jnp.asarray(measured)
    elif output.noise == "proportional":
        sizes = jnp.maximum(jnp.abs(centre), NEXT_TO_ZERO * np.abs(measured).max())
    if level is None:
        level = output.noise if isinstance(output.noise, float) else jnp.sqrt(jnp.mean((errors / sizes) ** 2))
    return jnp.sum(_normal(errors, level * sizes))


def _of_readings(output: Output, measured: Array, centre: Value, spread: Value) -> Value:
    if not output.is_plain:
        is_log = output.scale == "log"
        errors, shift = (jnp.log(centre / measured), np.log(measured)) if is_log else (centre - measured, 0.0)
        if output.distribution == "laplace":
            return jnp.sum(-jnp.abs(errors) / spread - jnp.log(2 * spread) - shift)
        return jnp.sum(_normal(errors, spread) - shift)
    low, high = output.sensor.bounds(measured)
    exact, open_below, open_above = low >= high, np.isinf(low), np.isinf(high)
    total = jnp.sum(_normal((centre - measured)[exact], spread[exact]))
    for rows, end, side in ((open_below, high, 1), (open_above, low, -1)):
        total += jnp.sum(log_ndtr(side * (end[rows] - centre[rows]) / spread[rows]))
    rows = ~(exact | open_below | open_above)
    middle, half = (low[rows] + high[rows]) / 2, (high[rows] - low[rows]) / 2
    # On the side of zero where the normal distribution keeps its digits.
    near, far = (log_ndtr((it - jnp.abs(middle - centre[rows])) / spread[rows]) for it in (half, -half))
    return total + jnp.sum(near + jnp.log(-jnp.expm1(far - near)))


def _normal(errors: Value, spread: Value) -> Value:
    return -0.5 * (errors / spread) ** 2 - jnp.log(spread * math.sqrt(2 * math.pi))
