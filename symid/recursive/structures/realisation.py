"""A tracked polynomial model as a model file, in observer form, which suits any number of signals."""

from typing import Any, Protocol

import numpy as np
import sympy as sp

from symid.arrays import Array
from symid.errors import SymidError
from symid.spec.loading import load
from symid.spec.model import Model

_MOST_CONTINUOUS_OUTPUTS = 4


class Polynomials(Protocol):
    """What is read of an `ARX`."""

    na: int
    nb: int
    nk: int
    offset: bool
    continuous: bool
    hold: str
    columns: int
    names: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    @property
    def size(self) -> int: ...


def polynomial_model(arx: Polynomials, values: Array, interval: float) -> Model:
    """Its parameters are the coefficients, and it starts from zero."""
    names = [name.replace("[", "_").replace(",", "_").rstrip("]") for name in arx.names]
    count, width = arx.columns, len(arx.inputs)
    if arx.continuous and count > _MOST_CONTINUOUS_OUTPUTS:
        raise SymidError(f"a continuous-time result converts to a model for up to {_MOST_CONTINUOUS_OUTPUTS} outputs")
    table = sp.Matrix(count, arx.size, [sp.Symbol(name) for name in names])
    zero = sp.zeros(count, 1)
    document: dict[str, Any] = {
        "name": "tracked",
        "inputs": list(arx.inputs),
        "parameters": dict(zip(names, np.asarray(values).tolist(), strict=True)),
    }
    sources = list(arx.inputs)
    if arx.continuous and arx.nk and sources:
        sources = [f"{name}_delayed" for name in arx.inputs]
        delay = f"{arx.nk * interval:.12g}"
        document["definitions"] = {new: f"delay({old}, {delay})" for new, old in zip(sources, arx.inputs, strict=True)}
    u = sp.Matrix(width, 1, [sp.Symbol(name) for name in sources])
    a = [sp.eye(count), *(table[:, k * count : (k + 1) * count] for k in range(arx.na))]
    first = arx.na * count
    b = [table[:, first + k * width : first + (k + 1) * width] * u for k in range(arx.nb)]
    offset = table[:, -1] if arx.offset else zero
    if arx.continuous:
        b = [*b, *[zero] * (arx.na + 1 - arx.nb)]
        a, b = a[::-1], [b[0] + offset, *b[1:]][::-1]
        document["hold"] = arx.hold
    else:
        b = [*[zero] * arx.nk, *b] or [zero]
        b[0] += offset
        order = max(len(a), len(b))
        a, b = [*a, *[sp.zeros(count)] * (order - len(a))], [*b, *[zero] * (order - len(b))]
        document["sample_time"] = float(f"{interval:.12g}")
    x = [sp.Matrix([sp.Symbol(f"{name}_state{k}") for name in arx.outputs]) for k in range(1, len(a))] + [zero]
    y = a[0].adjugate() * (x[0] + b[0]) / a[0].det()
    equations = {
        str(state): equation
        for k in range(1, len(a))
        for state, equation in zip(x[k - 1], x[k] + b[k] - a[k] * y, strict=True)
    }
    if equations:
        document |= {"states": dict.fromkeys(equations, 0), "dynamics" if arx.continuous else "updates": equations}
    return load(document | {"outputs": dict(zip(arx.outputs, y, strict=True))})
