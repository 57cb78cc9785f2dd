"""All that a step needs of a record: for each output, the products `Z'Z` of the table `Z = [J, e]`.

`e` is simulated less measured, and `J` its Jacobian. They are added up inside the loop, so no Jacobian is stored. If an
operating point comes from the first rows, `Z` has a column of ones too. Noise levels are applied afterwards, so that
new ones need no new simulation.
"""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from symid.compiler.dynamics.system import Plant, States
from symid.compiler.dynamics.timeline import Segment, Timeline
from symid.compiler.integrators.march import Observer
from symid.compiler.symbolic.terms import Value
from symid.estimation.jacobi import svd
from symid.estimation.problem import Problem
from symid.estimation.squares import SAFE_FOR_CHOLESKY, Triangle
from symid.estimation.traced.scheme import Case, Scheme

# Products hold half the digits. Singular values of the column-normalised Jacobian below this count as zero.
RESOLUTION = 1e-7


def table(scheme: Scheme, outputs: Value, gradients: Value, measured: Value, counts: Value = True) -> Value:
    """`Z` as (outputs, columns, ...), from (outputs, ...) and (outputs, unknowns, ...). It is zero in blank cells."""
    counts &= ~jnp.isnan(measured)
    if scheme.logarithmic.any():
        logarithmic = scheme.logarithmic.reshape(-1, *[1] * (outputs.ndim - 1)) & counts
        sizes, readings = (jnp.where(logarithmic, it, 1.0) for it in (outputs, measured))
        gradients, outputs = gradients / sizes[:, None], jnp.where(logarithmic, jnp.log(sizes), outputs)
        measured = jnp.where(logarithmic, jnp.log(readings), measured)
    ones = [jnp.ones_like(outputs[:, None])] * bool(scheme.resting.any())
    return jnp.where(counts[:, None], jnp.concatenate([gradients, (outputs - measured)[:, None], *ones], axis=1), 0.0)


class Products(Observer):
    def __init__(self, scheme: Scheme, measured: Value) -> None:
        self.scheme, self.measured = scheme, measured

    def start(self, plant: Plant) -> Any:
        width = plant.width + 1 + bool(self.scheme.resting.any())
        return jnp.zeros((len(self.scheme.model.outputs), width, width, *plant.zero_gradient.shape[1:]))

    def see(self, seen: Any, outputs: States, segment: Segment) -> tuple[Any, Any]:
        row = table(self.scheme, *outputs, self.measured[segment.index], segment.is_row)
        return seen + row[:, :, None] * row[:, None], jnp.zeros(0)

    def result(self, seen: Any, kept: Any, timeline: Timeline) -> Any:
        return seen


class Sizes(NamedTuple):
    """Of each output's measurements: how many there are, and the largest, or 1 for logarithms."""

    counts: Value
    peaks: Value

    @classmethod
    def of(cls, scheme: Scheme, case: Case) -> "Sizes":
        mask = ~jnp.isnan(case.measured)
        peaks = jnp.max(jnp.where(mask, jnp.abs(case.measured), 0.0), axis=0)
        return cls(jnp.sum(mask, axis=0, dtype=float), jnp.where(scheme.logarithmic, 1.0, peaks))


@jax.custom_jvp
def pseudo_inverse(normed: Value) -> tuple[Value, Value]:
    """Of normed products; and the projection on the directions that the data does not see, which it leaves out."""
    _, values, vectors = svd(normed)
    kept = values > RESOLUTION**2
    return vectors.T * jnp.where(kept, 1 / values, 0.0) @ vectors, vectors.T * ~kept @ vectors


@pseudo_inverse.defjvp
def _(primals: tuple[Value], tangents: tuple[Value]) -> Any:
    inverse, unseen = pseudo_inverse(*primals)
    return (inverse, unseen), (-inverse @ tangents[0] @ inverse, jnp.zeros_like(unseen))


class Weighted:
    """The objective at `x` under given noise levels, as an `Evaluation` for the optimiser."""

    def __init__(self, scheme: Scheme, case: Case, x: Value, sums: Value, noise: Value) -> None:
        self.scheme, self.case, self.x, self.noise, size = scheme, case, x, noise, len(x)
        self.by_output = sums / noise[:, None, None] ** 2
        total, off_priors = self.by_output.sum(axis=0), x - case.means
        self.gram = total[:size, :size] + np.diag(scheme.prior_weights)
        self.gradient = total[:size, size] + scheme.prior_weights * off_priors
        self.cost = self.squares = total[size, size] + jnp.sum(scheme.prior_weights * off_priors**2)
        self._has_effect = jnp.diag(self.gram) > 0
        self.norms = jnp.sqrt(jnp.where(self._has_effect, jnp.diag(self.gram), 1.0))
        self.normed = self.gram / self.norms / self.norms[:, None]

    @cached_property
    def triangle(self) -> Triangle:
        _, values, vectors = svd(self.normed)
        kept = values > RESOLUTION**2
        roots = jnp.sqrt(jnp.where(kept, values, 1.0))
        residual = jnp.where(kept, vectors @ (self.gradient / self.norms) / roots, 0.0)
        best = jnp.where(values[-1] > SAFE_FOR_CHOLESKY, -(residual / roots) @ vectors / self.norms, jnp.nan)
        factor = jnp.where(kept[:, None] & self._has_effect, roots[:, None] * vectors * self.norms, 0.0)
        parts: tuple[Value, ...] = (factor, residual, best)
        return Triangle(*parts)

    def problem(self, sizes: Sizes, closeness: Value) -> Problem[Any]:
        scheme, case = self.scheme, self.case
        freedom = sizes.counts.sum() + np.count_nonzero(scheme.prior_weights) - len(self.x)
        noise: Value = jnp.sum(sizes.counts * (scheme.precision * sizes.peaks / self.noise) ** 2)
        return Problem(lambda x: None, case.lower, case.upper, freedom, noise, closeness, scheme.has_corners)

    def shown_noise(self, sizes: Sizes) -> Value:
        """The noise levels that the residuals show, as `Weighting.renewed` finds them."""
        scheme, size = self.scheme, len(self.x)
        leverages = size * sizes.counts / jnp.maximum(sizes.counts.sum(), 1.0)
        if scheme.depends_on_noise:
            leverages = jnp.sum(
                self.by_output[:, :size, :size] * (pseudo_inverse(self.normed)[0] / self.norms / self.norms[:, None]),
                (1, 2),
            )
        freedom = jnp.maximum(scheme.pools @ (sizes.counts - leverages), 0.5)
        # Weighting an exactly matched output without limit would leave the others no say.
        floor = (max(scheme.precision, 1e-9) if scheme.depends_on_noise else 1e-40) * sizes.peaks / self.noise
        least = jnp.max(scheme.pools * floor, axis=1) + 1e-100
        is_shown = scheme.pools @ sizes.counts > 0
        variance = jnp.maximum(scheme.pools @ self.by_output[:, size, size] / freedom, least**2)
        return self.noise * jnp.sqrt(jnp.where(is_shown, variance, 1.0))
