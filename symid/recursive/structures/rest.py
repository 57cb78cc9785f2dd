"""Whether a plant is at rest: its inputs are still, and its answer to their last move has died away.

The regressor then varies only by noise. Learning from that pulls the estimate to the coefficients of the noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from symid.arrays import Array
from symid.compiler.symbolic.terms import Value

# The share of each sample in the running means, unless the structure is slower.
PACE = 0.1
# An input moves when it steps by this share of its largest step, or by the second from an exactly constant value.
MOVE, _CLEAN_MOVE = 0.08, 0.01
# The outputs get this many of the means' time constants to answer.
_PATIENCE = 1.5
# The outputs' squared motion over their squared noise: a rest begins below the first, and ends above the second.
_SETTLED, _STIRRED, _CLEAR = 2.0, 8.0, 100.0
# Squared motion as a share of its peak: an output's is over if it stops falling below the first, or below the second.
_FADED, _OVER = 1e-2, 1e-6
# The same for the regressor: all of it must be below the first for a rest, and one entry below the second to be idle.
_QUIET_REGRESSOR, _IDLE = 1e-3, 3e-2
# Shares of a regressor's largest size: below the first it follows no level, and below the second it does so slowly.
_LEAST_LEVEL, _FULL_LEVEL = 0.1, 0.5


class RecentInputs(NamedTuple):
    """The inputs that have just reached the plant, and their usual steps if those are known."""

    inputs: Value
    pace: Value = PACE
    usual_step: Value = 0.0


class Moves(NamedTuple):
    """Of the inputs."""

    # The last three values, the latest first, and the largest step of their median, which a glitch does not set.
    recent: Value
    largest: Value
    # Time constants of the means since each moved, and since any changed at all.
    still: Value
    unchanged: Value
    ever: Value  # 1 once any has changed

    def after(self, drive: RecentInputs) -> "Moves":
        inputs = jnp.where(jnp.isnan(drive.inputs), self.recent[0], drive.inputs)
        before = jnp.where(jnp.isnan(self.recent), inputs, self.recent)
        recent, step = jnp.concatenate([inputs[None], before[:-1]]), jnp.nan_to_num(jnp.abs(inputs - before[0]))
        largest = jnp.fmax(self.largest, jnp.abs(_median(recent) - _median(before)))
        share = jnp.where((before[0] == before[1]) & (before[1] == before[2]), _CLEAN_MOVE, MOVE)
        moved = step > share * jnp.maximum(largest, drive.usual_step)
        unchanged = jnp.where(jnp.any(step > 0), 0.0, self.unchanged + drive.pace)
        ever = jnp.where(jnp.any(step + drive.usual_step > 0), 1.0, self.ever)
        return Moves(recent, largest, jnp.where(moved, 0.0, self.still + drive.pace), unchanged, ever)


class Motion(NamedTuple):
    """Of each of some signals: its recent mean, its recent squared distance from that, and the peak of the latter."""

    centre: Value
    square: Value
    peak: Value

    @staticmethod
    def empty(*shape: int) -> "Motion":
        return Motion(np.full(shape, np.nan), np.zeros(shape), np.zeros(shape))

    def after(self, values: Value, pace: Value) -> "Motion":
        square = _mean(self.square, (values - self.centre) ** 2, pace)
        centre = jnp.where(jnp.isnan(self.centre) & jnp.isfinite(values), values, _mean(self.centre, values, pace))
        return Motion(centre, square, jnp.maximum(self.peak, square))


class Rest(NamedTuple):
    moves: Moves
    outputs: Motion
    regressor: Motion
    sizes: Value  # the largest of the regressor's recent mean
    # For each output: its last two values, and the recent mean squares of its second difference and of its error.
    latest: Value
    roughness: Value
    settled: Value
    # Samples in the present rest, and those of all rests in which there was noise.
    length: Value
    noisy: Value

    @staticmethod
    def empty(inputs: int, outputs: int, shape: tuple[int, int]) -> "Rest":
        zero = np.zeros(())
        moves = Moves(np.full((3, inputs), np.nan), np.zeros(inputs), np.zeros(inputs), zero, zero)
        motions, pairs = (Motion.empty(outputs), Motion.empty(*shape)), np.zeros((2, outputs))
        return Rest(moves, *motions, np.zeros(shape), pairs + np.nan, pairs, zero, zero, zero)

    def after(self, drive: RecentInputs, outputs: Value, regressor: Value, error: Value, measured: Array) -> "Rest":
        """`measured` marks the entries of the regressor that are made of the measured outputs."""
        moves, motion = self.moves.after(drive), self.outputs.after(outputs, drive.pace)
        entries = self.regressor.after(regressor, drive.pace)
        bend = (outputs - 2 * self.latest[0] + self.latest[1]) / 6**0.5
        roughness = _mean(self.roughness, jnp.stack([bend, error]) ** 2, drive.pace)
        # Both overstate the noise: the second difference for a fast plant, and the error for a poor estimate.
        noise, square = jnp.min(roughness, axis=0), motion.square
        peak = jnp.where(jnp.any(moves.still == 0), square, motion.peak)
        # Coloured noise looks like motion, but does not go on falling.
        over = (square <= _SETTLED * noise) | (square <= jnp.where(square > self.outputs.square, _FADED, _OVER) * peak)
        # Motion under inputs that have not changed is a disturbance, and does not end a rest.
        stirred = (moves.unchanged < _PATIENCE) & jnp.any(square > _STIRRED * noise)
        # Before any input has moved there is no estimate to hold.
        settled = (moves.ever > 0) & jnp.all(moves.still >= _PATIENCE) & ~stirred & (jnp.all(over) | (self.settled > 0))
        # A simulated regressor can go on moving, and teaching, when the noise already hides the outputs' motion.
        resting = settled & (measured.any() | jnp.all(entries.square <= _QUIET_REGRESSOR * entries.peak))
        return Rest(
            moves,
            motion._replace(peak=peak),
            entries,
            jnp.fmax(self.sizes, jnp.abs(entries.centre)),
            jnp.stack([outputs, self.latest[0]]),
            roughness,
            jnp.where(settled, 1.0, 0.0),
            jnp.where(resting, self.length + 1, 0.0),
            self.noisy + (resting & jnp.any(noise > _OVER**2 * peak)),
        )

    @property
    def clarity(self) -> Value:
        """1 while an input moves. It falls to 0 as the outputs' motion nears their noise."""
        clear = jnp.max(self.outputs.square / jnp.maximum(_CLEAR * jnp.min(self.roughness, axis=0), 1e-300))
        return jnp.where(jnp.any(self.moves.still < _PATIENCE), 1.0, jnp.minimum(clear, 1.0))

    def idle(self, estimate: Value, measured: Array) -> Value:
        """The entries of the regressor that have come to rest with one of several inputs."""
        entries = self.regressor
        quiet = (entries.square < _IDLE * entries.peak) & ~self._constant
        effects = entries.square[:, :, None] * estimate**2
        unfelt = jnp.all(effects <= _SETTLED * self.roughness[1].reshape(len(effects), 1, -1), axis=2)
        idle = jnp.any(quiet, axis=0) & jnp.all(unfelt & (quiet | (self.sizes == 0)), axis=0) & ~measured
        return idle & jnp.any(self.moves.still >= _PATIENCE)

    @property
    def _constant(self) -> Value:
        return self.regressor.peak <= (_OVER * self.sizes) ** 2

    def level_gain(self, measured: Array) -> Value:
        """For each equation, the change of the estimate that takes up a steady error of 1.

        It goes to a constant term if there is one, and otherwise to the gains of what does not rest near zero.
        """
        sizes = jnp.where(self.sizes > 0, self.sizes, 1.0)
        levels = jnp.nan_to_num(self.regressor.centre) / sizes
        free = (jnp.abs(levels) > _LEAST_LEVEL) & ~measured
        constant = free & self._constant
        levels = jnp.where(jnp.where(jnp.any(constant, axis=1, keepdims=True), constant, free), levels, 0.0)
        return levels / sizes / jnp.maximum(jnp.sum(levels**2, axis=1, keepdims=True), _FULL_LEVEL**2)


def _mean(mean: Value, new: Value, pace: Value) -> Value:
    later = mean + pace * (new - mean)
    return jnp.where(jnp.isfinite(later), later, mean)


def _median(three: Value) -> Value:
    return jnp.clip(three[0], jnp.minimum(three[1], three[2]), jnp.maximum(three[1], three[2]))
