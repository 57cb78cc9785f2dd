"""Residuals, as the sandwich and the checks for doubts take them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from symid.arrays import Array


@dataclass(frozen=True, eq=False)
class Series:
    """The measured `rows` of one output in one record.

    The residuals are in units in which the textbook takes their variance to be 1. The size of the noise may depend
    on `level` and on the `covariates`. If the mean of the first `resting` rows was subtracted from all, `shift` is how
    each residual changes with that mean.

    Its rows of `Q` are `basis @ lift`. Among many records each has few unknowns, so `basis` is narrow; the rows of
    `lift` are orthonormal.
    """

    output: int
    record: int
    rows: Array
    residuals: Array
    basis: Array
    lift: Array
    level: Array
    covariates: Sequence[Array] = ()
    shift: Array | None = None
    resting: int = 0
    # What each error was multiplied by, if not all alike.
    weights: Array | None = None

    def influence(self) -> Array:
        """How the estimates change with the noise of each row."""
        if self.shift is None or not self.shift[: self.resting].all():
            return self.basis
        influence = self.basis.copy()
        influence[: self.resting] -= (self.shift @ self.basis) / (self.resting * self.shift[: self.resting, None])
        return influence


def lifted(squares: Sequence[Array], lifts: Sequence[Array]) -> Array:
    """The sum of `lift' square lift`. The squares may have further axes in front."""
    return np.asarray(
        np.vstack(lifts).T @ np.concatenate([a @ b for a, b in zip(squares, lifts, strict=True)], axis=-2)
    )
