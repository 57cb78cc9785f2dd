"""The spread of least-squares estimates under the noise that the residuals show.

Let `Q` be an orthonormal basis of the weighted Jacobian's columns. In that basis the estimates err by `Q' noise`, whose
covariance is the identity for white noise of unit variance, and in general the sandwich

    Q' S Q,    S = covariance of the noise

`S` is built in three steps, each only if the residuals call for it: a size that varies from row to row
(`unevenness.py`); a rotation that makes the outputs uncorrelated; and a spectrum for each rotated signal (`colour.py`).
An operating point that is the mean of the first rows is one more linear function of the noise, and goes into `Q`.
"""

from collections.abc import Collection, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from symid.analysis.noise import unevenness
from symid.analysis.noise.autoregression import FEWEST_SAMPLES, innovations, order_of
from symid.analysis.noise.colour import Colour
from symid.analysis.noise.series import Series, lifted
from symid.arrays import Array

# Outputs are rotated together if each was measured in this share of the rows that any was.
_ALIKE = 0.7
_SIGNIFICANT = 3.0


class _Source(NamedTuple):
    """One of the independent noises, and how much of it each of some outputs gets. Without a colour it is white."""

    outputs: list[int]
    mixture: Array
    colour: Colour | None


class Sandwich:
    """Rows of `Q` that are in no series, such as those of priors, keep their textbook share.

    The noise of the `stated` outputs is taken to be of unit size unless it has a pattern. With `examine` false, as for
    residuals that are only rounding, no pattern is looked for.
    """

    def __init__(self, series: Sequence[Series], size: int, stated: Collection[int] = (), examine: bool = True) -> None:
        self.series = [it for it in series if len(it.rows)]
        self._outputs = {
            it.output: [k for k, other in enumerate(self.series) if other.output == it.output] for it in self.series
        }
        self._others = np.eye(size) - lifted(
            [it.basis.T @ it.basis for it in self.series], [it.lift for it in self.series]
        )
        # Each row's noise, relative to its output's; and the residuals divided by that.
        self.scales = [np.ones(len(it.rows)) for it in self.series]
        self._project()
        self.uneven: set[int] = set()
        self.coloured: set[int] = set()
        self.shared: set[int] = set()
        self._sources: list[_Source] = []
        # For each coloured signal: its covariance, and draws of that.
        self._uncertain: list[tuple[Array, Array]] = []
        self._order = 0
        self._evenness = np.inf
        for _ in range(2 if examine else 0):
            if not self._rescale():
                break
        self.inflation = self._others.copy()
        groups = self._groups() if examine else [[output] for output in self._outputs]
        for group in groups:
            self._add(group, stated, examine)
        if examine and len(groups) > 1:
            self._add_links(groups)

    def _project(self) -> None:
        """Refit with the scales. The residuals of a fit that ignored them hold the noisy rows' errors everywhere."""
        shifted = [k for k, it in enumerate(self.series) if it.shift is not None]
        plain = not shifted and all((scale == 1).all() for scale in self.scales)
        if plain:
            self.standardised, self._absorbed = [it.residuals for it in self.series], [it.basis for it in self.series]
            return
        size, matrices, lifts = len(self._others), [], []
        pull = np.zeros(size + len(shifted))
        for k, (it, scale) in enumerate(zip(self.series, self.scales, strict=True)):
            matrix, lift = it.basis, np.pad(it.lift, ((0, 0), (0, len(shifted))))
            if it.shift is not None:
                matrix = np.column_stack([matrix, it.shift])
                lift = np.vstack([lift, np.eye(1, len(pull), size + shifted.index(k))])
            matrices.append(matrix / scale[:, None])
            lifts.append(lift)
            pull += (it.residuals / scale) @ matrices[-1] @ lift
            pull[:size] -= it.residuals @ it.basis @ it.lift
        gram = lifted([it.T @ it for it in matrices], lifts) + np.pad(self._others, (0, len(shifted)))
        norms = np.sqrt(np.abs(np.diag(gram))) + 1e-300
        values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
        root = vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10]) / norms[:, None]
        change = root @ (pull @ root)
        self.standardised, self._absorbed = [], []
        for it, scale, matrix, lift in zip(self.series, self.scales, matrices, lifts, strict=True):
            self.standardised.append(it.residuals / scale - matrix @ (lift @ change))
            # A triangular factor of the few columns that matter to this series spans the same rows.
            self._absorbed.append(matrix @ np.asarray(np.linalg.qr((lift @ root).T, mode="r")).T)

    def _rescale(self) -> bool:
        changed = False
        for output, members in self._outputs.items():
            parts, own = [self.standardised[k] for k in members], [self.series[k] for k in members]
            leverage = np.concatenate([np.einsum("ij,ij->i", self._absorbed[k], self._absorbed[k]) for k in members])
            squares = np.concatenate(parts) ** 2 / np.maximum(1 - leverage, 0.05)
            if order := order_of(parts):
                # Slow noise would pass for noise that comes and goes.
                fresh = innovations(parts, order)
                for part in fresh:
                    part[:order] = (
                        np.sqrt(np.mean(part[order : 10 * order] ** 2)) if len(part) > order else part[:order]
                    )
                squares = np.concatenate(fresh) ** 2
            before = np.concatenate([self.scales[k] for k in members])
            records = np.repeat(np.arange(len(own)), [len(it.rows) for it in own])
            weight = np.concatenate([np.einsum("ij,ij->i", it.basis, it.basis) for it in own])
            covariates = [weight, *map(np.concatenate, zip(*(it.covariates for it in own), strict=True))]
            level = np.concatenate([it.level for it in own])
            if (found := unevenness.variances(squares * before**2, records, level, covariates)) is None:
                continue
            changed, shares = True, found * weight
            self.uneven.add(output)
            # The variance that counts is known from the few rows where it is large.
            self._evenness = min(self._evenness, shares.sum() ** 2 / (shares @ shares + 1e-300))
            for k, part in zip(
                members, np.split(np.sqrt(found), np.cumsum([len(it) for it in parts])[:-1]), strict=True
            ):
                self.scales[k] = part
        if changed:
            self._project()
        return changed

    def size(self, output: int) -> float:
        """The standard deviation of an output's standardised residuals."""
        members = self._outputs[output]
        freedom = sum(len(self.standardised[k]) - np.vdot(self._absorbed[k], self._absorbed[k]) for k in members)
        squares = sum(self.standardised[k] @ self.standardised[k] for k in members)
        return float(np.sqrt(squares / freedom)) if freedom > 0.5 and squares > 0 else 1.0

    def _cells(self, output: int) -> Array:
        return np.concatenate([self.series[k].rows + (self.series[k].record << 40) for k in self._outputs[output]])

    def _correlation(self, a: int, b: int) -> tuple[float, int]:
        """Over the rows that both have, and their number; zero if chance would explain it."""
        own, other = self._cells(a), self._cells(b)
        i = j = np.arange(len(own))
        if not np.array_equal(own, other):
            _, i, j = np.intersect1d(own, other, assume_unique=True, return_indices=True)
        x, y = (
            np.concatenate([self.standardised[k] for k in self._outputs[it]])[rows] for it, rows in ((a, i), (b, j))
        )
        found = float(x @ y / (np.sqrt((x @ x) * (y @ y)) + 1e-300))
        return found * (abs(found) * np.sqrt(len(i) + 1) > _SIGNIFICANT), len(i)

    def _groups(self) -> list[list[int]]:
        groups = {output: [output] for output in self._outputs}
        for a, b in combinations(self._outputs, 2):
            correlation, rows = self._correlation(a, b)
            if correlation:
                self.shared |= {a, b}
                if rows > _ALIKE * max(len(self._cells(it)) for it in (a, b)) and b not in groups[a]:
                    merged = groups[a] + groups[b]
                    groups |= dict.fromkeys(merged, merged)
        return [group for output, group in groups.items() if output == group[0]]

    def _aligned(self, group: list[int], parts: Sequence[Array], factors: Sequence[float]) -> list[Array]:
        """For each record, the outputs' `parts` on common rows, with the outputs on a last axis."""
        aligned = []
        members = [(place, k) for place, output in enumerate(group) for k in self._outputs[output]]
        for record in dict.fromkeys(self.series[k].record for _, k in members):
            own = [(place, k) for place, k in members if self.series[k].record == record]
            rows = np.unique(np.concatenate([self.series[k].rows for _, k in own]))
            aligned.append(np.zeros((len(rows), max(parts[k][0].size for _, k in own), len(group))))
            for place, k in own:
                part = parts[k].reshape(len(parts[k]), -1) * factors[place]
                aligned[-1][np.searchsorted(rows, self.series[k].rows), : part.shape[1], place] = part
        return aligned

    def _weights(self, k: int) -> Array:
        influence = self.series[k].influence()
        return influence * self.scales[k][:, None] if self.series[k].output in self.uneven else influence

    def _add(self, group: list[int], stated: Collection[int], examine: bool) -> None:
        sizes = np.array([self.size(output) for output in group])
        members = [k for output in group for k in self._outputs[output]]
        weights = {k: self._weights(k) for k in members}
        lifts = list({self.series[k].record: self.series[k].lift for k in members}.values())
        if len(group) == 1:
            signals = [
                ([self.standardised[k] for k in members], [self._absorbed[k] for k in members], [*weights.values()])
            ]
            variances, mixtures = sizes**2, np.ones((1, 1))
        else:
            counts = np.array([len(self._cells(output)) for output in group])
            residuals = self._aligned(group, self.standardised, list(np.sqrt(counts.max() / counts) / sizes))
            absorbed = self._aligned(group, self._absorbed, [1.0] * len(group))
            pulls = self._aligned(group, [weights.get(k, it) for k, it in enumerate(self.scales)], list(sizes))
            products = sum(it[:, 0].T @ it[:, 0] for it in residuals)
            variances, rotation = np.linalg.eigh(products / np.sqrt(np.outer(np.diag(products), np.diag(products))))
            signals = [
                ([it[:, 0] @ axis for it in residuals], [it @ axis for it in absorbed], [it @ axis for it in pulls])
                for axis in rotation.T
            ]
            mixtures = rotation.T * sizes
        for variance, mixture, (residuals, absorbed, pulls) in zip(variances, mixtures, signals, strict=True):
            colour = Colour(residuals, absorbed) if examine and variance > 1e-12 * variances.max() else None
            if colour and not colour.is_white:
                self._uncertain.append(colour.covariances(pulls, lifts))
                self.inflation += self._uncertain[-1][0]
                self.coloured |= set(group)
                self._order = max(self._order, colour.order)
                self._sources.append(_Source(group, mixture, colour))
                continue
            is_known = len(group) == 1 and group[0] in stated and group[0] not in self.uneven
            is_few = len(group) == 1 and sum(map(len, residuals)) < FEWEST_SAMPLES and len(self._outputs) > 1
            variance = 1.0 if is_known else max(variance, 1.0) if is_few else max(variance, 0.0)
            self.inflation += variance * lifted([it.T @ it for it in pulls], lifts)
            self._sources.append(_Source(group, mixture * np.sqrt(variance), None))

    def _add_links(self, groups: list[list[int]]) -> None:
        """Outputs that were measured at different rates share noise in the rows that they have in common."""
        sizes = {output: self.size(output) for output in self.shared}
        for a, b in combinations(sorted(self.shared), 2):
            correlation = self._correlation(a, b)[0]
            if correlation and not any({a, b} <= set(group) for group in groups):
                others = {self.series[k].record: k for k in self._outputs[b]}
                for k in (k for k in self._outputs[a] if self.series[k].record in others):
                    own, other = self.series[k], others[self.series[k].record]
                    _, i, j = np.intersect1d(own.rows, self.series[other].rows, return_indices=True)
                    link = lifted([self._weights(k)[i].T @ self._weights(other)[j]], [own.lift])
                    self.inflation += correlation * sizes[a] * sizes[b] * (link + link.T)
        values, vectors = np.linalg.eigh(self.inflation)
        if len(values) and values[0] < 0:
            self.inflation = vectors * np.abs(values) @ vectors.T

    @property
    def has_pattern(self) -> bool:
        return bool(self.coloured or self.uneven or self.shared)

    def widening(self, directions: Array, freedom: float, lift: Array | None = None) -> tuple[Array, Array]:
        """The factor on the variance, and its degrees of freedom, for the unit vectors `directions @ lift`."""

        def along(covariance: Array) -> Array:
            own = covariance if lift is None else lift @ covariance @ lift.T
            return np.asarray(np.maximum(np.sum(directions @ own * directions, axis=-1), 0.0))

        factor = along(self.inflation)
        # The variance of a variance's logarithm is 2 over its degrees of freedom.
        doubt = 2 / max(freedom, 1e-9) + 2 / self._evenness + 0 * factor
        with np.errstate(all="ignore"):
            for central, draws in self._uncertain:
                logs = [np.log(along(it)) for it in draws]
                doubt += np.nan_to_num((along(central) / factor) ** 2 * np.var(logs, axis=0))
            if self._order:
                doubt += 2 * np.maximum(factor, self._order) / max(freedom, 1e-9)
        return factor, np.maximum(2 / doubt, min(freedom, 2.5))

    def drawn(self, random: np.random.Generator) -> list[Array]:
        """For each series, fresh noise like its own."""
        noises = [np.zeros(len(it.rows)) for it in self.series]
        for outputs, mixture, colour in self._sources:
            rows: dict[int, Array] = {}
            for it in (it for it in self.series if it.output in outputs):
                rows[it.record] = np.union1d(rows.get(it.record, it.rows), it.rows)
            lengths = [len(it) for it in rows.values()]
            parts = colour.drawn(lengths, random) if colour else [random.normal(size=it) for it in lengths]
            signal = dict(zip(rows, parts, strict=True))
            for output, share in zip(outputs, mixture, strict=True):
                for k in self._outputs[output]:
                    it = self.series[k]
                    noises[k] += share * self.scales[k] * signal[it.record][np.searchsorted(rows[it.record], it.rows)]
        return noises

    def lag_one(self) -> float:
        """The strongest correlation of neighbouring residuals in any coloured output."""
        parts = [[self.standardised[k] for k in self._outputs[output]] for output in self.coloured]
        found = (sum(z[1:] @ z[:-1] for z in each) / sum(z @ z for z in each) for each in parts)
        return float(max(found, key=abs, default=0.0))
