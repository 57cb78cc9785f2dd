"""The objective at one vector of unknowns: residuals `r`, their Jacobian `J` in blocks, and the cost."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from symid.arrays import Array, root_mean_square
from symid.compiler.runner import Trace
from symid.estimation import likelihood
from symid.estimation.diffuse import DiffuseTerm
from symid.estimation.squares import ResidualBlock, Triangle, triangle_of

if TYPE_CHECKING:
    from symid.estimation.objective import Objective

# In units of an output's size, the log of a spread is above minus this. Adding it keeps a likelihood's cost positive.
_LOG_RANGE = 35.0


class Point:
    """`residuals[k]` is (samples, outputs), and 0 where nothing was measured."""

    def __init__(self, objective: "Objective", x: Array, traces: Sequence[Trace]) -> None:
        self.objective, self.x, self.traces = objective, x, traces
        with np.errstate(all="ignore"):
            # Of a likelihood: each cell's weight, beyond its output's; and the rows for its spread.
            self._scales: list[Array] = []
            self._of_spreads: list[tuple[Array, Array]] = []
            self._tilts: list[Array] = []
            # Under Laplace noise: the root of each cell's weight in a descent.
            self._sharpness: list[Array] = []
            # By record, of those with a diffuse start.
            self.diffuse: dict[int, DiffuseTerm] = {}
            self.extra = 0.0
            self.residuals = [self._residual(k) for k in range(len(traces))]
            if objective.population:
                self.extra += float(np.sum(objective.population.residuals(x) ** 2))
            self.prior_residuals, self._prior_slopes = np.reshape(
                [it.distance(x[i]) for i, it in objective.priors], (-1, 2)
            ).T
            self._of_laplace = np.array([it.distribution == "laplace" for _, it in objective.priors], bool)
            of_priors = self.prior_residuals**2
            if self._of_laplace.any():
                of_priors = np.where(self._of_laplace, 2 * likelihood.rounded_size(self.prior_residuals), of_priors)
            self.squares = sum(map(objective.weighting.cost, self.residuals)) + float(of_priors.sum())
            self.cost = self.squares
            if objective.is_likelihood:
                self.cost += self.extra + 2 * _LOG_RANGE * float(objective.counts[objective.modelled].sum())

    def centre(self, k: int) -> tuple[Array, Array]:
        """What record `k`'s measurements are compared with, and its Jacobian."""
        trace = self.traces[k]
        return trace[:2] if trace.noise is None else trace.noise[:2]

    def slopes(self, k: int) -> Array:
        """The Jacobian that `weighted` turns into that of record `k`'s residuals."""
        noise, jacobian = self.traces[k].noise, self.centre(k)[1]
        if noise is None or not self._tilts or not self._tilts[k].any():
            return jacobian
        return np.asarray(jacobian + self._tilts[k][..., None] * noise.std_jacobian)

    def spread(self, k: int) -> Array:
        """The noise of each modelled cell in units of its output's size, and 1 in every other."""
        objective, noise = self.objective, self.traces[k].noise
        assert noise is not None
        # Data without noise would take a fitted level down for ever.
        floor = max(objective.precision, 1e-12) * np.where(objective.weighting.logarithmic, 1.0, objective.peaks)
        cells = objective.measured[k][: len(noise.std)] & objective.modelled
        return np.where(cells, np.hypot(noise.std, floor) / objective.weighting.noise, 1.0)

    def _residual(self, k: int) -> Array:
        objective, outputs = self.objective, self.centre(k)[0]
        measured = objective.measured[k][: len(outputs)]
        errors = objective.transformed(outputs) - objective.targets[k][: len(outputs)]
        if not objective.is_plain[k]:
            errors = np.where(measured, errors, 0.0)
        if not objective.is_likelihood:
            return self.weighted(k, errors, of_outputs=False)
        noise, unit, spread = self.traces[k].noise, objective.weighting.noise, self.spread(k)
        assert noise is not None
        cells, std = measured & objective.modelled, spread * unit
        terms = likelihood.terms(errors, std, outputs, objective.intervals[k], objective.weighting, objective.laplace)
        if objective.laplace.any():
            self._sharpness.append(
                np.where(cells & objective.laplace, likelihood.rounded_size(errors / std) ** -0.5, 1.0)
            )
        if objective.diffuse_starts and (start := objective.diffuse_starts[k]):
            start = objective.population.anchoring(k, start) if objective.population else start
            self.diffuse[k] = term = DiffuseTerm(objective, k, start, self.x, self.traces[k], std)
            terms = likelihood.restricted(terms, term.leverages)
            self.extra += term.cost
        self._scales.append(terms.root / spread)
        weights = np.where(cells, terms.spread_root * noise.std / std**2, 0.0)
        self._of_spreads.append((terms.spread_residuals * cells, weights))
        self._tilts.append(np.where(cells, terms.tilt * noise.std / std, 0.0))
        self.extra += float(
            np.sum(terms.extra - 2 * np.log(unit) * ~objective.intervals[k].cells[: len(std)], where=cells)
        )
        return np.where(cells, terms.residuals, errors * objective.weights[k][: len(outputs)])

    def weighted(self, k: int, array: Array, of_outputs: bool = True) -> Array:
        """Changes of record `k`'s outputs, with any further axes, as changes of its residuals."""
        objective, count = self.objective, len(array)
        weights = objective.weights[k][:count] * self._scales[k] if self._scales else objective.weights[k][:count]
        if objective.has_logarithms and of_outputs:
            weights = weights / np.where(objective.weighting.logarithmic & (weights > 0), self.traces[k].outputs, 1.0)
        array = array * weights.reshape(*weights.shape, *[1] * (array.ndim - 2))
        return objective.error_filter(array) if objective.error_filter else array

    def blocks(self, robust: bool = True) -> Iterator[ResidualBlock]:
        objective = self.objective
        descends, robust = robust, robust and objective.weighting.loss != "squares"
        for k, (residual, columns) in enumerate(zip(self.residuals, objective.layout.columns, strict=True)):
            jacobian, noise = self.slopes(k), self.traces[k].noise
            if noise is not None and noise.std_jacobian.any():
                of_spread, weights = self._of_spreads[k]
                rows = noise.std_jacobian * weights[..., None]
                yield self._block(k, of_spread, rows)
            if objective.is_plain[k] and not robust:
                if len(set(each := objective.weights[k][0].tolist())) == 1:
                    yield residual.ravel(), jacobian.reshape(residual.size, -1), columns, each[0]
                    continue
                yield from ((residual[:, o], jacobian[:, o], columns, w) for o, w in enumerate(each))
                continue
            jacobian = self.weighted(k, jacobian)
            if robust:
                root = np.sqrt(objective.weighting.trust(residual))
                residual, jacobian = residual * root, jacobian * root[..., None]
            if descends and self._sharpness:
                residual, jacobian = residual / self._sharpness[k], jacobian * self._sharpness[k][..., None]
            yield self._block(k, residual, jacobian)
        if objective.population:
            yield from objective.population.blocks(self.x)
        if objective.priors:
            roots = np.where(self._of_laplace & descends, likelihood.rounded_size(self.prior_residuals) ** -0.5, 1.0)
            columns = np.array([i for i, _ in objective.priors])
            yield self.prior_residuals * roots, np.diag(self._prior_slopes * roots), columns, 1.0

    def _block(self, k: int, residual: Array, jacobian: Array) -> ResidualBlock:
        objective = self.objective
        if objective.model.conditions and not objective.error_filter:
            # Most cells of a study are blank.
            measured = objective.measured[k][: len(residual)]
            return residual[measured], jacobian[measured], objective.layout.columns[k], 1.0
        return residual.ravel(), jacobian.reshape(residual.size, -1), objective.layout.columns[k], 1.0

    @cached_property
    def triangle(self) -> Triangle:
        triangle, constraints = triangle_of(self.blocks, len(self.x)), self.objective.constraints
        if self.diffuse:
            slope = np.zeros(len(self.x))
            for k, term in self.diffuse.items():
                slope[self.objective.layout.columns[k]] += term.slope()
            triangle = triangle.with_gradient_added(slope)
            # The cost is a function of a noise level's square. Scoring misses that curvature, and creeps towards zero.
            is_noise = [it.name in self.objective.model.noise_only for it in self.objective.layout.parameters]
            falling = np.where(is_noise & (self.x != 0), triangle.gradient / np.where(self.x != 0, self.x, 1.0), 0.0)
            if (falling > 0).any():
                triangle = triangle.with_curvature_added(np.maximum(falling, 0.0))
        return constraints.around(self.x, triangle) if constraints else triangle

    def residuals_by_output(self) -> list[Array]:
        pairs = list(zip(self.residuals, self.objective.measured, strict=True))
        return [np.concatenate([r[:, o][mask[:, o]] for r, mask in pairs]) for o in range(len(self.objective.counts))]

    def readings(self, k: int) -> Array:
        """Record `k`'s outputs as sensors with limits would show them."""
        return self.as_read(self.traces[k].outputs)

    def as_read(self, outputs: Array) -> Array:
        """Return any outputs, clipped to their sensors' limits."""
        if not self.objective.is_likelihood:
            return outputs
        low, high = np.array([(it.min, it.max) for it in self.objective.sensors]).T
        return np.asarray(np.clip(outputs, low, high))

    def errors_by_output(self) -> list[tuple[Array, Array]]:
        """Each output's measured values and their errors, in its own unit."""
        measured = np.concatenate([experiment.outputs for experiment in self.objective.experiments])
        errors = np.concatenate([self.readings(k) for k in range(len(self.traces))]) - measured
        return [(y[rows], e[rows]) for y, e, rows in zip(measured.T, errors.T, np.isfinite(measured).T, strict=True)]

    @property
    def is_exact(self) -> bool:
        """Whether every error is only rounding, in the outputs' own units."""
        share = 10 * max(self.objective.precision, 1e-12)
        return all(np.all(np.abs(errors) <= share * np.abs(y).max(initial=0)) for y, errors in self.errors_by_output())

    @cached_property
    def has_vanished(self) -> bool:
        """Whether readings of zero are matched by no response at all, and not by terms that cancel."""
        return self.objective.is_all_zero and all(np.all(np.abs(it) < 1e-30) for _, it in self.errors_by_output())

    def rmse_in_words(self) -> str:
        return ", ".join(f"{root_mean_square(errors):.5g}" for _, errors in self.errors_by_output()[:4])

    def leverages(self) -> Array:
        """How many of the unknowns each output has spent its data on."""
        objective, norms = self.objective, np.where(self.triangle.norms > 0, self.triangle.norms, 1.0)
        if len(set(objective.weighting.groups)) == 1 and not objective.priors:
            return len(self.x) * objective.counts / objective.counts.sum()
        root = np.linalg.pinv(self.triangle.factor / norms, 1e-8) / norms[:, None]
        total = np.zeros(len(objective.counts))
        for k, columns in enumerate(objective.layout.columns):
            jacobian, plain = self.slopes(k), objective.is_plain[k]
            jacobian = jacobian if plain else self.weighted(k, jacobian)
            for o in range(len(total)):
                projected = jacobian[:, o] @ (root[columns] * (objective.weights[k][0, o] if plain else 1.0))
                total[o] += np.vdot(projected, projected)
        return total
