"""A linear model's frequency response with its exact derivatives.

    G = C inv(v I - A) B + D,    with v = j omega, or exp(j omega h) at a sample time h

An entry that acts after a delay `L` is multiplied by `exp(-j omega L)`. A model without states for all its
blocks has its gains as formulas in `s`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import sympy as sp

from symid.compiler.runtime.process import own_settings
from symid.compiler.symbolic.extremes import guarded_in_complex
from symid.compiler.symbolic.lowering import Lowering
from symid.compiler.symbolic.terms import Value
from symid.errors import ModelError
from symid.spec.algebra.matrices import linear_matrices, response
from symid.spec.model import Model
from symid.spec.parts import LAPLACE

_MANY_STATES = 4


@dataclass(frozen=True)
class _Equations:
    """A model, compared by all that its response depends on, so that other fits and constants compile nothing."""

    key: tuple[object, ...]
    model: Model = field(compare=False)


def frequency_response(model: Model) -> Callable[[Value, Value], tuple[Any, Any]]:
    """From the unknowns and angular frequencies to gains (frequencies, outputs, inputs) and, on a last
    axis, their slopes.
    """
    model = model._plain(equilibrated=False)
    key = (model.structure, model.sample_time, model._spectral)
    compiled, knowns = _response(_Equations(key, model)), {name: float(it) for name, it in model.knowns.items()}
    return lambda unknowns, omega: compiled(unknowns, knowns, omega)


@lru_cache(maxsize=16)
def _response(equations: _Equations) -> Callable[[Value, dict[str, float], Value], tuple[Any, Any]]:
    model = equations.model
    written = model._spectral.gains if model._spectral else _of_blocks_in_parallel(model)
    parts = linear_matrices(model) if written is None else None
    if (parts and not parts.is_linear) or not model.inputs:
        raise ModelError(
            f"{model.label}: only a linear model with an input has a frequency response; see `symid linearise`"
        )

    def gains(unknowns: Value, knowns: dict[str, Value], omega: Value) -> tuple[Any, Any]:
        values = dict(zip([unknown.symbol for unknown in model.unknowns], unknowns, strict=True))
        values |= {sp.Symbol(name): value for name, value in knowns.items()}
        if parts is None:
            assert written is not None
            lower = Lowering(values | {LAPLACE: 1j * omega})
            found = jnp.stack([lower(guarded_in_complex(entry)) + 0j * omega for entry in written], axis=1).reshape(
                -1, *written.shape
            )
            return found, found
        lower = Lowering(values)
        matrices = [jnp.array([lower(entry) for entry in matrix]).reshape(matrix.shape) for matrix in parts.matrices]
        found = response(
            jnp, matrices, [lower(delay) for delay in parts.delays], len(model.states), omega, model.sample_time
        )
        return found, found

    both = jax.jit(jax.jacfwd(gains, has_aux=True))
    return own_settings()(lambda *arguments: both(*arguments)[::-1])


def _of_blocks_in_parallel(model: Model) -> sp.ImmutableMatrix | None:
    """The formulas of many modes cost far less than solving with their matrices at each frequency."""
    entries: list[Any] = [model.transfers.get(it.name) for it in model.outputs]
    inputs = [it.symbol for it in model.inputs]
    static = {LAPLACE, *(it.symbol for it in model.parameters), *map(sp.Symbol, model.constants)}
    shown = model._document.get("outputs")
    if model.sample_time is not None or len(model.states) < _MANY_STATES or not isinstance(shown, list):
        return None
    if any(it is None for it in entries):
        return None
    # Deep enough for a delay, the modes and their sum. A loop never comes out.
    for _ in range(2):
        entries = [it.xreplace({sp.Symbol(name): own for name, own in model.transfers.items()}) for it in entries]
    if not all(it.free_symbols <= {*static, *inputs} for it in entries):
        return None
    return sp.ImmutableMatrix([[sp.diff(entry, it) for it in inputs] for entry in entries])
