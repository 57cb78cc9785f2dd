"""The start of a record that follows an equilibrium, found inside the record's own program.

The stage is run from time zero to an end that moves out until the states have come to rest. Each run begins anew, so
that delays and events need no memory between runs. A run costs little more than the one before, as its steps grow too.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import lax

from symid.compiler.dynamics import rest
from symid.compiler.dynamics.system import known_symbols
from symid.compiler.dynamics.timeline import RecordArrays
from symid.compiler.dynamics.traits import traits_of
from symid.compiler.integrators.march import Outcome, Status
from symid.compiler.symbolic.lowering import Lowering
from symid.compiler.symbolic.terms import Value
from symid.spec.algebra.timing import switch_times
from symid.spec.model import Model
from symid.spec.parts import Output

# No round number, so that nothing periodic is seen at the same phase in every row.
_FIRST_STRETCH = 0.6180339887
# A delay inside a loop bounds the steps, so a run costs as much as it is long, and must not overshoot by far.
_GROWTH_IN_A_LOOP, _MOST_STRETCHES_IN_A_LOOP = 1.7, 30
# The room for the past of such a delay grows with the rows, which are padded to this many.
_ROWS_IN_A_LOOP = 1024
_MOST_STEPS = 60_000
# The stage's errors are the record's from its first row on.
_FINER = 10


class _Search(NamedTuple):
    stretch: Value
    outputs: Value
    jacobian: Value
    has_rested: Value
    has_failed: Value


class Equilibration:
    """`assemble` makes a program of a model and the name of an integrator."""

    def __init__(self, model: Model, assemble: Callable[[Model, str], Callable[..., Any]]) -> None:
        assert model._stage is not None
        stage, names = model._stage, [state.name for state in model.states]
        handed_on = [output for output in stage.outputs if output.name in names]
        self._places, self._order = np.array([names.index(it.name) for it in handed_on], int), len(names)
        self._stage = replace(stage, outputs=(*handed_on, *(Output("", state.symbol) for state in stage.states)))
        suitable = traits_of(self._stage).integrators
        self._run = assemble(self._stage, next(it for it in ("direct", "exact", "bdf", "stiff") if it in suitable))
        inputs = [signal.name for signal in model.inputs]
        self._inputs = [inputs.index(it.name) if it.name in inputs else None for it in stage.inputs]
        self._waits = [sp.S.Zero, *switch_times(stage), *(delay.length for delay in stage.delays)]
        self._is_looped = any(delay.kind == "state" for delay in stage.delays)

    def start(self, unknowns: Value, knowns: Value, first_inputs: Value, tolerance: Value) -> tuple[Value, Value]:
        """Return the start as a `Plant` takes it, and whether the states came to rest. If not, they are NaN."""
        growth = _GROWTH_IN_A_LOOP if self._is_looped else rest.GROWTH
        most_stretches = _MOST_STRETCHES_IN_A_LOOP if self._is_looped else rest.MOST_STRETCHES
        first = self._first_stretch(unknowns, knowns)
        inputs = jnp.array([0.0 if place is None else first_inputs[place] for place in self._inputs], unknowns.dtype)
        controls = jnp.array([jnp.maximum(tolerance / _FINER, 1e-13), 1.0, _MOST_STEPS])

        def further(search: _Search) -> _Search:
            record = self._record(first * growth ** (search.stretch - 1.0), growth, inputs)
            (x, jacobian), report = self._run(unknowns, knowns, record, controls)
            x, jacobian = x[:4], jacobian[:4]
            still = self._is_still(*lax.stop_gradient((x, jacobian, unknowns, tolerance)), search.stretch)
            is_sound = (Status(*report).outcome == int(Outcome.DONE)) & jnp.isfinite(x[-1]).all()
            slopes = jnp.pad(jacobian[-1], ((0, 0), (0, len(unknowns) - jacobian.shape[-1])))
            return _Search(search.stretch + 1, x[-1], slopes, is_sound & still, ~is_sound)

        count, no = len(self._stage.outputs), jnp.array(False)
        found = lax.while_loop(
            lambda search: ~search.has_rested & ~search.has_failed & (search.stretch < most_stretches),
            further,
            _Search(jnp.array(1), jnp.zeros(count), jnp.zeros((count, len(unknowns))), no, no),
        )
        is_given, sources = np.zeros(self._order), np.zeros(self._order, int)
        is_given[self._places], sources[self._places] = 1.0, np.arange(len(self._places))
        x = jnp.where(found.has_rested, found.outputs, jnp.nan)
        return jnp.concatenate([is_given, x[sources], found.jacobian[sources].ravel()]), found.has_rested

    def _first_stretch(self, unknowns: Value, knowns: Value) -> Value:
        """Return a time by which every delay has passed, and all that the model does at set times is over."""
        symbols = [*(unknown.symbol for unknown in self._stage.unknowns), *known_symbols(self._stage)]
        lower = Lowering(dict(zip(symbols, lax.stop_gradient([*unknowns, *knowns]), strict=True)))
        waits = jnp.array([lower(wait) for wait in self._waits], float)
        wait = (1 + _FIRST_STRETCH) * jnp.max(jnp.where(jnp.isfinite(waits), waits, 0.0))
        return jnp.where(wait > (0.0 if self._is_looped else _FIRST_STRETCH), wait, _FIRST_STRETCH)

    def _record(self, begin: Value, growth: float, inputs: Value) -> RecordArrays:
        """Return four rows: at time zero, and at the ends of two stretches from `begin` on."""
        size = _ROWS_IN_A_LOOP if self._is_looped else 4
        times = begin * np.array([0.0, 1.0, growth, *(growth**2 * np.arange(1, size - 2))])
        held = jnp.broadcast_to(inputs[:, None], (len(inputs), size))
        return RecordArrays(times, held, jnp.zeros(()), jnp.array(4), times[3] - times[2])

    def _is_still(self, x: Value, jacobian: Value, unknowns: Value, tolerance: Value, stretch: Value) -> Value:
        peaks, fitted = jnp.max(jnp.abs(x), axis=0), unknowns[: jacobian.shape[-1]]
        early, *late = (rest.relative_change(jnp, x[k : k + 2], jacobian[k : k + 2], fitted, peaks) for k in range(3))
        return rest.is_still(jnp.maximum(*late), tolerance, early > rest.MOVED, stretch)
