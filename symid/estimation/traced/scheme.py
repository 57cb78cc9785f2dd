"""What is built into a traced fit, and what is passed to it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from symid.arrays import Array
from symid.compiler.dynamics.timeline import RecordArrays
from symid.compiler.integrators.assembly import Recipe
from symid.compiler.symbolic.terms import Value
from symid.estimation.objective import has_corners
from symid.estimation.weighting import STATED, Weighting
from symid.spec.model import Model


class Case(NamedTuple):
    """One record and its limits. `measured` is (rows, outputs), as long as the padded record, and NaN where blank.

    `noise` is the level at which each output starts, and `means` are those of the priors.
    """

    knowns: Value
    record: RecordArrays
    measured: Value
    noise: Value
    lower: Value
    upper: Value
    means: Value


def obstacle(model: Model, weights: str, loss: str = "squares") -> str:
    """What keeps a fit from being a sum of squares with one weight for each output, if anything does."""
    causes = {
        "a model without unknowns": not model.unknowns,
        f"the loss '{loss}'": loss != "squares",
        "[constraints]": bool(model.constraints),
        "a prior with a scale or a distribution": any(it.prior and not it.prior.is_plain for it in model.unknowns),
        "a model of the noise": weights == "auto" and model.has_noise_model,
        "proportional noise": weights == "auto" and any(it.noise == "proportional" for it in model.outputs),
    }
    return next((cause for cause, applies in causes.items() if applies), "")


@dataclass(frozen=True, eq=False)
class Scheme:
    """If it `holds_noise`, the levels stay as the case gives them."""

    model: Model
    recipe: Recipe
    weights: str
    tolerance: float
    most_iterations: int
    holds_noise: bool = False

    @cached_property
    def _weighting(self) -> Weighting:
        return Weighting.first(
            self.model.outputs, np.ones((1, len(self.model.outputs))), self.weights, "squares", False
        )

    @property
    def logarithmic(self) -> Array:
        return self._weighting.logarithmic

    @property
    def groups(self) -> Array:
        return np.full_like(self._weighting.groups, STATED) if self.holds_noise else self._weighting.groups

    @property
    def pools(self) -> Array:
        """Which outputs' residuals give each output's noise level."""
        return np.asarray((self.groups[:, None] == self.groups) & (self.groups >= 0), float)

    @property
    def prior_weights(self) -> Array:
        return np.array([it.prior.std**-2 if it.prior else 0.0 for it in self.model.unknowns])

    @property
    def depends_on_noise(self) -> bool:
        """Whether estimating the noise can move the optimum."""
        return bool(self.groups.max() >= 0 and (len(set(self.groups)) > 1 or self.prior_weights.any()))

    @property
    def is_exact(self) -> bool:
        return self.recipe.integrator in ("direct", "exact")

    @property
    def precision(self) -> float:
        return 1e-14 if self.is_exact else self.tolerance

    @property
    def has_corners(self) -> bool:
        return has_corners(self.model)

    @property
    def resting(self) -> Array:
        """The outputs whose operating point is the mean of their first rows."""
        return np.array(
            [any(it.signal == output.name for it in self.model.rest_levels) for output in self.model.outputs]
        )

    @property
    def key(self) -> tuple[Any, ...]:
        """All that a compiled program depends on, besides the shapes of its arguments."""
        arrays = (self.groups, self.logarithmic, self.prior_weights)
        settings = (self.recipe, self.tolerance, self.most_iterations, str(dict(self.model.derived)))
        return (self.model.structure, *settings, *(it.tolist() for it in arrays))

    def case(self, knowns: Value, record: RecordArrays, measured: Value, xp: Any = jnp) -> Case:
        """With the model's own bounds and priors, and noise levels as `Weighting.first` takes them."""
        unknowns, mask = self.model.unknowns, xp.isfinite(measured)
        counts, values = xp.maximum(mask.sum(axis=0), 1), xp.where(mask, measured, 0.0)
        squares = xp.sum(values**2, axis=0) / counts
        rms = xp.sqrt(xp.where(squares > 0, squares, 1.0))
        variance = xp.sum(xp.where(mask, values - values.sum(axis=0) / counts, 0.0) ** 2, axis=0) / counts
        spread = xp.sqrt(xp.where(self.logarithmic, 1.0, xp.where(variance > 1e-18 * rms**2, variance, rms**2)))
        noise = xp.where(self._weighting.groups == STATED, self._weighting.noise, spread)
        if self.weights != "auto":
            ratios = rms if self.weights == "rms" else xp.ones(len(rms))
            noise = ratios * xp.max(spread / ratios)
        padded = xp.concatenate([measured, xp.full((len(record.elapsed) - len(measured), len(rms)), np.nan)])
        lower, upper = np.array([(it.min, it.max) for it in unknowns]).T
        means = np.array([it.prior.mean if it.prior else 0.0 for it in unknowns])
        return Case(knowns, record, padded, noise, lower, upper, means)
