"""Running statistics of the prediction errors: the weight of each output, and the noise behind error bars."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from symid.compiler.symbolic.terms import Value

_MEMORY = 20
# The weights follow the level only once it has moved this far, so that steady noise changes nothing.
_PLAY = 2.5
# The mean of a squared Gaussian error over its geometric mean.
_GEOMETRIC = 3.56
_OUTLIER = 4.0
_RESOLUTION = 1e-7


class Levels(NamedTuple):
    """For each output. The typical squared error is a geometric mean, which soon lets go of a bad start."""

    typical: Value
    assumed: Value
    peak: Value

    @staticmethod
    def empty(outputs: int) -> "Levels":
        return Levels(*np.zeros((3, outputs)))

    def after(self, error: Value, measured: Value, stated: Value) -> tuple["Levels", Value, Value]:
        """The levels one sample later, the weights, and the factor by which the errors have grown.

        A nonlinear model's first errors come from its guesses, not from noise. Weighting by their size keeps the
        steps short while the linearisation is poor, and lets later samples outweigh those.
        """
        present, known = jnp.isfinite(error), self.typical > 0
        peak = jnp.where(present, jnp.maximum(self.peak, jnp.abs(measured)), self.peak)
        square, floor = jnp.where(present, error, 0.0) ** 2, jnp.maximum((_RESOLUTION * peak) ** 2, stated**2)
        ratio = jnp.maximum(_GEOMETRIC * square / jnp.where(known, self.typical, 1.0), 1e-3)
        typical = jnp.maximum(jnp.where(known, self.typical * ratio ** (1 / _MEMORY), square), floor)
        typical = jnp.where(present, typical, self.typical)
        assumed = jnp.where(known, jnp.clip(self.assumed, typical / _PLAY, typical * _PLAY), typical)
        growth = jnp.max(jnp.where(known, assumed / jnp.where(known, self.assumed, 1.0), 1.0))
        variance = jnp.maximum(assumed, square / _OUTLIER**2)
        weights = jnp.where(variance > 0, jnp.where(variance > 0, variance, 1.0) ** -0.5, 0.0)
        return Levels(typical, assumed, peak), weights, jnp.maximum(growth, 1.0)


class ErrorSums(NamedTuple):
    """Fading sums for each output: of 1, of squared innovations, and of products of neighbours."""

    sums: Value
    latest: Value

    @staticmethod
    def empty(outputs: int) -> "ErrorSums":
        return ErrorSums(np.zeros((3, outputs)), np.zeros(outputs))

    def after(self, innovation: Value, counts: Value, retention: Value) -> "ErrorSums":
        terms = jnp.stack([jnp.ones_like(innovation), innovation**2, innovation * self.latest])
        return ErrorSums(
            jnp.where(counts, retention * self.sums + terms, self.sums), jnp.where(counts, innovation, self.latest)
        )

    def correlation(self) -> Value:
        """Between neighbouring errors, or 0 if chance would explain it."""
        count, squares, products = self.sums
        found = products / jnp.where(squares > 0, squares, 1.0)
        return jnp.where(found**2 * count > 9, found, 0.0)

    def variances(self, pooled: bool) -> Value:
        """What turns the covariance into squared error bars. Errors that follow one another tell less."""
        count, squares, _ = self.sums
        correlation = jnp.clip(self.correlation(), 0.0, 0.99)
        squares = squares * (1 + correlation) / (1 - correlation)
        if pooled:
            count, squares = jnp.sum(count, keepdims=True), jnp.sum(squares, keepdims=True)
        return jnp.where(count > 1, squares / count, jnp.nan)
