"""One long record, parallel in time.

The states alone run ahead, which is cheap, and leave their value at the start of every piece of a few rows. The pieces
then run side by side as lanes. Each starts with gradients of zero by the unknowns, and carries derivatives by its own
first states `z` as well. With `S[j]`, the true gradients at the start of piece `j`, the chain rule joins them:

    dy/dp = (dy/dp within the piece) + (dy/dz) S[j]        S[j + 1] = (dx/dp within) + (dx/dz) S[j]    at its end

Both steps take one block of pieces at a time, so one core can run ahead while another fills in the block before.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from symid.compiler.dynamics.lanes import Stretches
from symid.compiler.dynamics.system import Plant, States, System
from symid.compiler.dynamics.timeline import RecordArrays, Segment
from symid.compiler.integrators.fixed import FixedSteps, LaneSteps, Watch, enough_divisions
from symid.compiler.runtime import xla
from symid.compiler.runtime.dense import put
from symid.compiler.symbolic.terms import Value, total
from symid.spec.model import Model

PIECES, ROWS = 64, 128
BLOCK_ROWS = PIECES * ROWS


@dataclass(frozen=True)
class Blocks:
    """The two steps. Few arrays pass, because each costs time in every call.

    `numbers` holds the unknowns, the knowns, the record's start and longest interval, the tolerance and the divisions.
    `window` holds a block's elapsed times and its inputs, and those of one more row. The record's last row is repeated
    to fill its last block.
    """

    system: System
    even: bool

    @staticmethod
    def sizes(model: Model) -> tuple[int, int]:
        """Of the starts, and of the joint."""
        order = len(model.states)
        return order * (PIECES + 1), order * (len(model.unknowns) + order + 6) + 2

    def _parts(self, numbers: Value, window: Value) -> tuple[Value, Value, RecordArrays, Value, Value]:
        width, (start, longest, tolerance, divisions) = len(self.system.model.unknowns), numbers[-4:]
        record = RecordArrays(window[0], window[1:], start, jnp.array(window.shape[1]), longest)
        return numbers[:width], numbers[width:-4], record, tolerance, divisions

    def begin(self, numbers: Value, window: Value) -> tuple[Value, Value]:
        """What `ahead` and `fill` go on from in the first block."""
        unknowns, knowns, record, tolerance, _ = self._parts(numbers, window)
        plant = Plant(self.system, unknowns, knowns, record, len(unknowns), len(self.system.states) + 1)
        start = plant.initial()
        x, gradients = start.stacked()
        joint = jnp.column_stack([gradients, plant.rounding_floor(start, tolerance), jnp.zeros((len(x), 4))])
        return jnp.tile(x, PIECES + 1), jnp.append(joint, jnp.zeros(2))

    def ahead(self, numbers: Value, window: Value, before: Value) -> tuple[None, Value]:
        """The states at the start of each piece, and at the block's end; from the same for the block before."""
        unknowns, knowns, record, _, divisions = self._parts(numbers, window)
        plant = Plant(self.system, unknowns, knowns, record, 0)
        x = before.reshape(PIECES + 1, -1)[-1]

        stepper, stop = FixedSteps(plant), jnp.searchsorted(record.elapsed, record.elapsed[-1])
        stepper.steps_per_time = divisions / record.longest

        def step(carry: tuple[Value, ...]) -> tuple[Value, ...]:
            row, part, states, starts = carry
            segment = plant.timeline.segment(row)
            count = divisions if self.even else stepper.steps_across(segment)
            h = (record.longest if self.even else segment.length) / count
            states, last = stepper.substep(segment, h, part, (states, None))[0], part + 1 >= count
            # Each value goes to the place of the next start, and the last one written there is that start.
            starts = put(starts, lax.div(row, ROWS) + 1, jnp.stack(states.x))
            return row + last, jnp.where(last, 0, part + 1), states, starts

        start = (
            jnp.array(0),
            jnp.array(0),
            States(list(x), [plant.zero_gradient] * len(x)),
            jnp.tile(x, (PIECES + 1, 1)),
        )
        end, starts = lax.while_loop(lambda carry: carry[0] < stop, step, start)[2:]
        return None, jnp.where(ROWS * jnp.arange(PIECES + 1)[:, None] < stop, starts, jnp.stack(end.x)).ravel()

    def fill(self, numbers: Value, window: Value, starts: Value, joint: Value) -> tuple[list[Value], Value]:
        """A block's outputs and Jacobian, and the `joint` to the next block.

        That has for each state its gradients, its rounding floor and its `Watch`. It ends with the divisions that would
        have been enough so far, and whether these were.
        """
        unknowns, knowns, record, tolerance, divisions = self._parts(numbers, window)
        pieces = jnp.concatenate([window[:, :-1].reshape(-1, PIECES, ROWS), window[:, ROWS::ROWS, None]], 2)
        pieces = xla.unfused(lambda: pieces.swapaxes(1, 2))()
        own = record._replace(elapsed=pieces[0], inputs=pieces[1:], count=jnp.array(ROWS + 1))
        plant = Stretches(self.system, unknowns, knowns, record, own, starts.reshape(PIECES + 1, -1)[:-1].T)
        start, width, order = plant.initial(), len(unknowns), len(self.system.states)

        stepper = LaneSteps(plant)
        stepper.steps_per_time = divisions / record.longest

        def keep(seen: States, states: States, segment: Segment, place: Value) -> Any:
            return jax.tree.map(lambda all_, one: put(all_, place, one), seen, plant.observe(states, segment.signals()))

        shape = (ROWS + 1, len(self.system.model.outputs))
        blank = States(jnp.zeros((*shape, PIECES)), jnp.zeros((*shape, plant.width, PIECES)))
        unseen = Watch(*[[plant.zero_gradient[0]] * 2 * order] * 2)
        (end, watch), seen = stepper.across((start, unseen), ROWS, keep, blank)
        across, joint = jnp.moveaxis(jnp.stack(end.gradients), -1, 0), joint[:-2].reshape(order, -1)

        def join(piece: Value, carry: tuple[Value, Value]) -> tuple[Value, Value]:
            within, before = across[piece], carry[0]
            through_start = total(within[:, width + i, None] * it for i, it in enumerate(before))
            return within + through_start, put(carry[1], piece, before)

        gradients, each = lax.fori_loop(0, PIECES, join, (joint[:, :-5], jnp.zeros(across.shape)))
        each = xla.unfused(lambda: jnp.moveaxis(each, 0, -1))()

        def joined() -> Value:
            through_start = total(seen.gradients[:-1, :, width + i, None] * it[:width] for i, it in enumerate(each))
            return seen.gradients[:-1, :, :width] + through_start

        table = [jnp.moveaxis(it, -1, 0).reshape(-1, *it.shape[1:-1]) for it in (seen.x[:-1], xla.unfused(joined)())]
        # A piece's own probe starts from zero, so the true one's size is taken from the joints.
        peaks = jnp.maximum(jnp.stack(watch.peaks), jnp.abs(jnp.concatenate([jnp.stack(start.x), each[:, -1]])))
        floor, so_far = joint[:, -5], joint[:, -4:].T.reshape(2, -1)
        so_far = jnp.maximum(so_far, jnp.stack([jnp.max(it, axis=1) for it in (peaks, jnp.stack(watch.errors))]))
        joint = jnp.column_stack([gradients, floor, so_far.reshape(4, -1).T])
        return table, jnp.append(joint, jnp.array(enough_divisions(Watch(*so_far), floor, tolerance, divisions)))
