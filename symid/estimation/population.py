"""The starts of many records under process noise, as draws from one normal distribution (random effects).

The diffuse likelihood is biased by about one reading's worth for each record, so many short records give narrow
intervals around the wrong values. The distribution that their starts show is a prior that removes this bias. Its mean
is that of the starts. Its spreads `s` are found in turn with the fit, from each record's own estimate `z` of its start,
whose covariance is `C`:

    minimise the sum of  log det(S + C) + (z - mean)' inv(S + C) (z - mean),  less the sum of  log(s^2),  S = diag(s^2)

The last term keeps a spread about a standard error away from zero (Chung and others, 2013), where the starts would be
reported as known.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from symid.arrays import Array
from symid.compiler.diffuse import DiffuseStart
from symid.estimation.squares import ResidualBlock

if TYPE_CHECKING:
    from symid.estimation.point import Point

# Fewer say too little of a distribution, and their bias is well within their intervals.
FEWEST_RECORDS = 8
# A start so many standard deviations from the others would be pulled towards them wrongly.
_OUTLIER = 4.0


@dataclass(frozen=True, eq=False)
class Population:
    """`places` has a row for each of `records`, with where its start's unknowns stand among those of the fit."""

    records: list[int]
    places: Array
    spreads: Array

    @classmethod
    def at(cls, point: "Point") -> "Population | None":
        """Return the distribution that the starts show at this point, if they are many and alike."""
        objective, layout = point.objective, point.objective.layout
        starts = enumerate(objective.diffuse_starts)
        kinds = {k: tuple(sorted(it.columns.tolist())) for k, it in starts if it and not len(it.prior_weights)}
        columns, count = next(iter(Counter(kinds.values()).most_common(1)), ((), 0))
        if count < FEWEST_RECORDS or not columns:
            return None
        records = [k for k, it in kinds.items() if it == columns]
        places = layout.columns[np.ix_(records, columns)]
        steps, covariances = map(
            np.array, zip(*(point.diffuse[k].own_estimate(list(columns)) for k in records), strict=True)
        )
        units = np.sqrt(np.var(point.x[places] + steps, axis=0) + np.median(np.einsum("kii->ki", covariances), axis=0))
        if not (np.isfinite(units).all() and units.all()):
            return None
        spreads, farthest = _likeliest((point.x[places] + steps) / units, covariances / np.outer(units, units))
        return cls(records, places, spreads * units) if objective.population or farthest < _OUTLIER else None

    def anchoring(self, k: int, start: DiffuseStart) -> DiffuseStart:
        """Return record `k`'s start with this distribution as its prior, so that it uses up no reading."""
        if k not in self.records:
            return start
        others, none = np.union1d(start.anchors, start.others), np.zeros(0, int)
        return replace(
            start, columns=np.sort(start.columns), prior_weights=1 / self.spreads, anchors=none, others=others
        )

    def residuals(self, x: Array) -> Array:
        """Return each start's distance from their mean, in spreads."""
        return np.asarray((x[self.places] - x[self.places].mean(axis=0)) / self.spreads)

    def blocks(self, x: Array) -> Iterator[ResidualBlock]:
        centring = np.eye(len(self.records)) - 1 / len(self.records)
        for residuals, places, spread in zip(self.residuals(x).T, self.places.T, self.spreads, strict=True):
            yield residuals, centring / spread, places, 1.0


def _likeliest(starts: Array, covariances: Array) -> tuple[Array, float]:
    """Return the spreads, and the largest distance of a start from the mean in standard deviations."""
    from scipy.optimize import minimize

    def parts(logs: Array) -> tuple[Array, Array]:
        totals = covariances + np.diag(np.exp(2 * logs))
        weights = np.linalg.inv(totals)
        mean = np.linalg.solve(weights.sum(axis=0), np.einsum("kij,kj->i", weights, starts))
        return totals, starts - mean

    def cost(logs: Array) -> float:
        totals, apart = parts(logs)
        squares = np.sum(apart * np.linalg.solve(totals, apart[..., None])[..., 0])
        return float(np.linalg.slogdet(totals)[1].sum() + squares - 2 * logs.sum())

    size = starts.shape[1]
    logs = minimize(cost, np.zeros(size), bounds=[(-8, 2)] * size).x
    totals, apart = parts(logs)
    return np.exp(logs), float(np.max(np.abs(apart) / np.sqrt(np.einsum("kii->ki", totals))))
