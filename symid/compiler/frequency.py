"""A linear model's frequency response with its exact derivatives.

    G = C inv(v I - A) B + D,    with v = j omega, or exp(j omega h) at a sample time h

An entry that acts after a delay `L` is multiplied by `exp(-j omega L)`. A model without states for all its
blocks has its gains as formulas in `s`.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import sympy as sp

from symid.compiler.runtime.process import own_settings
from symid.compiler.symbolic.lowering import Lowering, Value
from symid.errors import ModelError
from symid.spec.algebra.matrices import linear_matrices, response
from symid.spec.model import Model
from symid.spec.parts import LAPLACE


@lru_cache(maxsize=16)
def frequency_response(model: Model) -> Callable[[Value, Value], tuple[Any, Any]]:
    """From the unknowns and angular frequencies to gains (frequencies, outputs, inputs) and, on a last
    axis, their slopes.
    """
    parts = None if model._spectral else linear_matrices(model)
    if (parts and not parts.is_linear) or not model.inputs:
        raise ModelError(
            f"{model.label}: only a linear model with an input has a frequency response; see `symid linearise`"
        )

    def gains(unknowns: Value, omega: Value) -> tuple[Any, Any]:
        values = dict(zip([unknown.symbol for unknown in model.unknowns], unknowns, strict=True))
        values |= {sp.Symbol(name): value for name, value in model.knowns.items()}
        if parts is None:
            assert model._spectral is not None
            lower, written = Lowering(values | {LAPLACE: 1j * omega}), model._spectral.gains
            found = jnp.stack([lower(entry) + 0j * omega for entry in written], axis=1).reshape(-1, *written.shape)
            return found, found
        lower = Lowering(values)
        matrices = [jnp.array([lower(entry) for entry in matrix]).reshape(matrix.shape) for matrix in parts.matrices]
        found = response(
            jnp, matrices, [lower(delay) for delay in parts.delays], len(model.states), omega, model.sample_time
        )
        return found, found

    both = jax.jit(jax.jacfwd(gains, has_aux=True))
    return own_settings()(lambda unknowns, omega: both(unknowns, omega)[::-1])
