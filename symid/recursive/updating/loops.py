"""The update compiled, for one row and for a whole record."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from symid.compiler.runtime.dense import put
from symid.compiler.runtime.programs import Program, remembered
from symid.compiler.symbolic.terms import Value
from symid.recursive.updating.state import TrackerState
from symid.recursive.updating.update import Update

# Records go through in pieces of one size, so one program serves every length.
_PIECE = 8192


class History(NamedTuple):
    """The public fields of the state after each sample, stacked."""

    estimate: Value
    stderr: Value
    prediction: Value
    regressor: Value


def scanned(
    update: Update, state: TrackerState, inputs: Value, outputs: Value, times: Value
) -> tuple[TrackerState, History]:
    """For use inside the caller's own `jit` or `vmap`."""

    def step(state: TrackerState, row: tuple[Value, Value, Value]) -> tuple[TrackerState, History]:
        state = update(state, *row)
        return state, History(*state[:4])

    return lax.scan(step, state, (inputs, outputs, times))


def _program(function: Callable[..., Any], update: Update, key: str, arguments: tuple[Any, ...]) -> Program:
    # A user's constraint has no name to be stored under.
    name = (function.__name__, key, update.constraint)
    return remembered(name, lambda: functools.partial(function, update), arguments, stored=update.constraint is None)


def _track_row(update: Update, state: TrackerState, row: Value) -> TrackerState:
    width = len(update.structure.inputs)
    return update(state, row[:width], row[width:-1], row[-1])


def _track_piece(update: Update, state: TrackerState, rows: Value, count: Value) -> tuple[Any, Value]:
    def step(index: Value, carry: tuple[TrackerState, Value]) -> tuple[TrackerState, Value]:
        state = _track_row(update, carry[0], rows[index])
        return state, put(carry[1], index, jnp.concatenate([leaf.ravel() for leaf in state[:4]]))

    history = jnp.zeros((len(rows), sum(leaf.size for leaf in state[:4])))
    return lax.fori_loop(0, count, step, (state, history))


def one_row(update: Update, key: str, state: TrackerState, row: Value) -> Program:
    """Return the program from a state and a row to the next state. A row holds the inputs, the outputs and the time."""
    return _program(_track_row, update, key, (state, row))


def all_rows(
    update: Update, key: str, state: TrackerState, inputs: Value, outputs: Value, times: Value
) -> tuple[TrackerState, History]:
    """`key` must name all that the update depends on."""
    shapes = [leaf.shape for leaf in state[:4]]
    ends = np.cumsum([leaf.size for leaf in state[:4]])
    table = np.empty((len(times), ends[-1]))
    width, program = inputs.shape[1], None
    for begin in range(0, len(times), _PIECE):
        part, count = slice(begin, begin + _PIECE), min(_PIECE, len(times) - begin)
        rows = np.zeros((_PIECE, width + outputs.shape[1] + 1))
        rows[:count, :width], rows[:count, width:-1], rows[:count, -1] = inputs[part], outputs[part], times[part]
        arguments = (state, rows, np.int64(count))
        program = program or _program(_track_piece, update, key, arguments)
        state, kept = program(*arguments, frozen=True)
        table[part] = np.asarray(kept)[:count]
    parts = np.split(table, ends[:-1], axis=1)
    return state, History(*(part.reshape(-1, *shape) for part, shape in zip(parts, shapes, strict=True)))
