"""How much each residual counts: noise levels, noise models and robust losses.

A noise level that is not stated is `sqrt(sum of e^2 / (samples - unknowns spent on them))`. With a knee `c`, the losses
are `r^2` inside and `c (2 |r| - c)` outside (Huber's), and `c^2 log(1 + (r/c)^2)` (Cauchy's). Each is minimised as
squares, with every residual weighted by `loss'(r) / (2 r)`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from symid.arrays import Array, robust_std, root_mean_square
from symid.spec.parts import Output

WEIGHTS = ("auto", "rms", "none")
LOSSES = ("squares", "huber", "cauchy", "max")
# In noise levels. Each keeps 95 % of the efficiency of least squares when there are no outliers.
_KNEES = {"huber": 1.345, "cauchy": 2.385}
STATED, MODELLED = -1, -2


@dataclass(frozen=True)
class Weighting:
    """A residual is an error divided by its output's `noise`.

    Outputs with the same number in `groups` have their noise levels estimated together, in the
    ratio that they start with. Group `STATED` is never estimated. For group `MODELLED`, `noise` is only a unit: the
    model gives each cell's.
    """

    noise: Array
    groups: Array
    logarithmic: Array
    proportional: Array
    loss: str

    @classmethod
    def first(cls, outputs: Sequence[Output], measured: Array, weights: str, loss: str, filtered: bool) -> "Weighting":
        """Before any fit, each output's own variation stands in for its noise."""
        modelled = np.array([(filtered or output.has_noise_model) and weights == "auto" for output in outputs])
        stated = [
            it.noise if weights == "auto" and not own else None for it, own in zip(outputs, modelled, strict=True)
        ]
        logarithmic, proportional = (np.array([it == kind for it in stated]) for kind in ("log", "proportional"))
        logarithmic |= modelled & [it.scale == "log" for it in outputs]
        columns = [column[np.isfinite(column)] for column in measured.T]
        rms = np.array([root_mean_square(column) if column.any() else 1.0 for column in columns])
        spread = np.array([root_mean_square(column - column.mean()) if len(column) else 0.0 for column in columns])
        spread = np.where(logarithmic | proportional, 1.0, np.where(spread > 1e-9 * rms, spread, rms))
        if weights != "auto":
            ratios = rms if weights == "rms" else np.ones(len(rms))
            return cls(ratios * np.max(spread / ratios), np.zeros(len(rms), int), logarithmic, proportional, loss)
        known = np.array([isinstance(it, float) for it in stated])
        noise = np.array([it if isinstance(it, float) else size for it, size in zip(stated, spread, strict=True)])
        return cls(
            noise,
            np.select([modelled, known], [MODELLED, STATED], np.arange(len(rms))),
            logarithmic,
            proportional,
            loss,
        )

    @property
    def is_uniform(self) -> bool:
        """Whether estimating the noise only rescales the cost, and so cannot move the optimum."""
        return len(set(self.groups)) == 1 and self.loss == "squares" and not self.proportional.any()

    def cost(self, residual: Array) -> float:
        if self.loss == "squares":
            return float(np.vdot(residual, residual))
        knee, size = _KNEES[self.loss], np.abs(residual)
        if self.loss == "huber":
            return float(np.sum(np.where(size <= knee, size**2, knee * (2 * size - knee))))
        return float(knee**2 * np.sum(np.log1p((size / knee) ** 2)))

    def trust(self, residual: Array) -> Array:
        """The weight that gives a squared residual the slope of the loss."""
        relative = np.abs(residual) / _KNEES.get(self.loss, np.inf)
        return 1 / np.maximum(relative, 1.0) if self.loss == "huber" else 1 / (1 + relative**2)

    def variance_factors(self, residual: Array) -> tuple[float, float]:
        """The mean square of the loss's half slope, and its mean half curvature.

        The first over the square of the second turns `inv(J'J)` into the covariance (Huber's formula).
        """
        trust = self.trust(residual)
        curvature = trust == 1 if self.loss == "huber" else trust * (2 * trust - 1)
        return float(np.mean((trust * residual) ** 2)), float(np.mean(curvature))

    @property
    def log_area(self) -> float:
        """The logarithm of the integral of `exp(-loss(r)/2)`, which makes that a density."""
        knee = _KNEES.get(self.loss, 0.0)
        if self.loss == "huber":
            return math.log(
                math.sqrt(2 * math.pi) * math.erf(knee / math.sqrt(2)) + 2 * math.exp(-(knee**2) / 2) / knee
            )
        if self.loss == "cauchy":
            return math.log(knee * math.sqrt(math.pi)) + math.lgamma((knee**2 - 1) / 2) - math.lgamma(knee**2 / 2)
        return math.log(2 * math.pi) / 2

    def renewed(self, residuals: Sequence[Array], leverages: Array, floor: Array) -> "Weighting":
        """Noise levels from each output's residuals, which have lost `leverages` degrees of freedom to the fit."""
        noise = self.noise.copy()
        for group in set(self.groups) - {STATED, MODELLED}:
            members = self.groups == group
            pooled = np.concatenate([part for part, member in zip(residuals, members, strict=True) if member])
            if len(pooled):
                square = np.mean(pooled**2) if self.loss == "squares" else np.square(robust_std(pooled))
                factor = np.sqrt(square * len(pooled) / max(len(pooled) - leverages[members].sum(), 0.5))
                noise[members] *= max(factor, np.max(floor[members] / noise[members]))
        return replace(self, noise=noise)
