"""What it costs to take an output's operating point from the `n` rows before any input changes.

Their mean errs by `noise/sqrt(n)`, which shifts every residual alike. With `s` the sum of the output's gradients over
all rows, and `U` a column `s/(noise sqrt(n))` for each such output, the information `G` becomes

    G inv(G + U U') G
"""

from typing import Any

import numpy as np

from symid.arrays import Array
from symid.spec.model import Model


def resting_outputs(model: Model) -> Array:
    signals = {level.signal for level in model.rest_levels}
    return np.array([output.name in signals for output in model.outputs])


def shifts(model: Model, sums: Any, inputs: Any, xp: Any = np) -> Any:
    """`s/sqrt(n)`, from `s` as (outputs, unknowns, ...) and the inputs as (inputs, rows, ...)."""
    rows = xp.maximum(xp.argmax(xp.any(inputs != inputs[:, :1], axis=0), axis=0), 1)
    return sums * resting_outputs(model).reshape(-1, *[1] * (sums.ndim - 1)) / xp.sqrt(rows.astype(sums.dtype))


def reduced(information: Any, columns: Any, xp: Any = np) -> Any:
    """`columns` is `U'`. Both may have axes for members in front."""
    # By Woodbury's identity; the ridge stands in for a pseudo-inverse, since `U` lies in the range of `G`.
    ridge = xp.eye(information.shape[-1]) * (1e-14 * information + 1e-300)
    inner = xp.eye(columns.shape[-2]) + columns @ xp.linalg.solve(information + ridge, xp.swapaxes(columns, -1, -2))
    return information - xp.swapaxes(columns, -1, -2) @ xp.linalg.solve(inner, columns)
