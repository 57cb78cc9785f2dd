"""A model's outputs and their noise, as functions of signals that have already been simulated."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import jax
import numpy as np
import sympy as sp

from symid.arrays import Array
from symid.compiler.dynamics.kalman import noise_of
from symid.compiler.runtime.programs import padded_size, remembered
from symid.compiler.symbolic.solved_shapes import shapes_of
from symid.spec.model import Model
from symid.spec.parts import TIME, Output


class Readout:
    """Each row of values holds the `signals`, the `moving` and `fixed` slots, the operating points, inputs and time.

    `solved` names the algebraic unknowns that are among the signals.
    """

    def __init__(
        self,
        model: Model,
        signals: Sequence[str],
        solved: Mapping[sp.Expr, sp.Symbol],
        moving: Sequence[str],
        fixed: Sequence[str],
    ) -> None:
        names = [*signals, *moving, *fixed, *(it.name for it in (*model.rest_levels, *model.inputs)), TIME.name]
        expressions = [*(it.equation for it in model.outputs), *map(noise_of, model.outputs)]
        expressions = [it.xreplace(solved) for it in expressions] if solved else expressions
        self._shape = (len(expressions), len(signals) + len(moving))
        self._shapes = shapes_of(expressions, {sp.Symbol(it): k for k, it in enumerate(names)}, self._shape[1], False)
        digest = replace(model, states=(), outputs=tuple(Output("", it) for it in expressions)).structure
        self._key = f"readout {digest} {names} {self._shape}"

    def __call__(self, rows: Array) -> tuple[Array, Array]:
        """The outputs and then their noise levels; and the derivatives of those by the signals and the moving slots."""
        count, shapes = len(rows), self._shapes
        rows = np.concatenate([rows, np.tile(rows[-1], (padded_size(self._key, count) - count, 1))])
        program = remembered((self._key, len(rows)), lambda: jax.vmap(shapes.with_entries), [rows])
        values, entries = (np.asarray(it)[:count] for it in program(rows))
        slopes = np.zeros((count, *self._shape))
        slopes[:, shapes.rows, shapes.columns] = entries[:, :-1]
        return values, slopes
