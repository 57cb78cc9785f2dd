"""How much the signals of a difference equation move, from which LDDIF's default correction takes its scale."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from symid.compiler.symbolic.terms import Value

# No step counts for more than the smallest of this many largest ones, so a few glitches set no scale.
_LARGEST = 12
# The recent squared errors of steady noise seldom stray by the first factor from their usual size, and never by the
# second.
_STRAY, _CHANGE = 3.0, 5.0


class Activity(NamedTuple):
    # For each input: its largest steps in falling order, and the sums of its steps and of their cubes.
    largest: Value
    sums: Value
    # Recent means: of each input's squared step, of each output's squared error, and of the regressor.
    recent: Value
    errors: Value
    centre: Value
    # A slow geometric mean of `errors`, or 0 before the first.
    usual: Value

    @staticmethod
    def empty(inputs: int, outputs: int, size: int) -> "Activity":
        return Activity(
            np.zeros((_LARGEST, inputs)),
            np.zeros((2, inputs)),
            np.zeros(inputs),
            np.zeros(outputs),
            np.full(size, np.nan),
            np.zeros(outputs),
        )

    def stepped(self, step: Value) -> "Activity":
        above = jnp.concatenate([step[None], jnp.minimum(self.largest[:-1], step)])
        largest = jnp.maximum(self.largest, above)
        step = jnp.minimum(step, jnp.min(jnp.where(largest > 0, largest, jnp.inf), axis=0))
        recent = 0.98 * self.recent + 0.02 * step**2
        return self._replace(recent=recent, largest=largest, sums=self.sums + jnp.stack([step, step**3]))

    def seen(self, regressor: Value, error: Value) -> "Activity":
        errors = jnp.where(jnp.isfinite(error**2), 0.9 * self.errors + 0.1 * error**2, self.errors)
        centre = jnp.where(jnp.isnan(self.centre), regressor, 0.98 * self.centre + 0.02 * regressor)
        usual = jnp.where(self.usual > 0, self.usual**0.99 * errors**0.01, errors)
        return self._replace(errors=errors, centre=jnp.where(jnp.isfinite(centre), centre, self.centre), usual=usual)

    @property
    def alarm(self) -> Value:
        """From 0 to 1: how plainly the errors have just grown, or are still falling."""
        distance = jnp.abs(jnp.log((self.errors + 1e-300) / (self.usual + 1e-300)))
        return jnp.max(jnp.clip((distance - np.log(_STRAY)) / np.log(_CHANGE / _STRAY), 0.0, 1.0))

    @property
    def squared_amplitudes(self) -> Value:
        """Of each input: half a typical step, squared. Stretches without steps do not wear it down."""
        return self.sums[1] / jnp.maximum(4 * self.sums[0], 1e-300)

    def liveliness(self, squared_amplitudes: Value) -> Value:
        """Of each input: 1 while it moves. It fades about 100 samples after the last step."""
        return jnp.minimum(self.recent / jnp.maximum(1e-2 * squared_amplitudes, 1e-300), 1.0)
