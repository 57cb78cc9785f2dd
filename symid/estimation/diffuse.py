"""What a diffuse start (`compiler/diffuse.py`) adds to the cost of a fit, and to its gradient.

The determinant depends on the unknowns through the spreads `s`, and through `E`, the predictions' derivatives by the
start. The first part takes each reading's leverage off the row for its spread, as in restricted maximum likelihood.
The second needs `dE/dp`, which is the change of the whole Jacobian with the start: a difference of two short runs for
each of the start's unknowns, and exact for a linear model.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from symid.arrays import Array
from symid.compiler.diffuse import DiffuseStart, generic_trace, log_normalisers, rounding_spreads
from symid.compiler.runner import Trace
from symid.estimation.scored import Scored

if TYPE_CHECKING:
    from symid.estimation.objective import Objective

# As a share of an unknown's size: small for the model's curvature, and large for the integrator's error.
_STEP = 1e-3
# The filter has forgotten its start once the leverages are this small.
_FORGOTTEN = 1e-10
# As a share of its size: a start that is off by more may be beyond a linear correction.
_NEARLY_RIGHT = 0.1


def diffuse_starts(objective: "Objective", x: Array) -> list[DiffuseStart | None]:
    """Return each record's diffuse start, or None if it has none. The list is empty if the model fails."""
    layout = objective.layout
    traces = [
        generic_trace(partial(responder.run, trial=True), x[columns], layout.lower[columns], layout.upper[columns])
        for responder, columns in zip(objective.responders, layout.columns, strict=True)
    ]
    if not all(trace.ok for trace in traces):
        return []
    records_moved = np.zeros(len(layout), int)
    for trace, measured, columns in zip(traces, objective.measured, layout.columns, strict=True):
        records_moved[columns] += trace.jacobian[measured].any(axis=0)
    is_own = (records_moved == 1) & (layout.lower < layout.upper)
    found: list[DiffuseStart | None] = []
    for responder, trace, columns in zip(objective.responders, traces, layout.columns, strict=True):
        start = DiffuseStart.of(objective.model, responder.experiment.outputs, trace, is_own[columns])
        # Rows that are not scored have settled that start already.
        is_settled = isinstance(responder, Scored) and not responder.is_whole
        found.append(None if is_settled or start.is_empty else start)
    return found


def with_best_starts(objective: "Objective", share: float, x: Array, lower: Array, upper: Array) -> Array:
    """Return `x` with each diffuse start corrected for the other unknowns, if it is nearly right.

    As a sensor's noise falls, the start must match its first reading ever more closely. Straight steps would creep
    along that funnel.
    """
    if (point := objective.evaluate(x, share)) is None:
        return x
    x, pooled = x.copy(), objective.population
    for k, term in point.diffuse.items():
        places = objective.layout.columns[k][term.start.columns]
        is_pooled = pooled is not None and k in pooled.records
        is_plain = (is_pooled or not len(term.start.prior_weights)) and not objective.intervals[k].cells.any()
        if len(places) and is_plain and (lower[places] < upper[places]).all():
            step, covariance = term.own_estimate(term.start.columns)
            if pooled and is_pooled:
                apart = x[places] + step - point.x[pooled.places].mean(axis=0)
                step = step - covariance @ np.linalg.solve(covariance + np.diag(pooled.spreads**2), apart)
            if (np.abs(step) <= _NEARLY_RIGHT / _STEP * term.steps.sum(axis=1)).all():
                x[places] = np.clip(x[places] + step, lower[places], upper[places])
    return x


class DiffuseTerm:
    """The term of record `k` at one point. `std` is the spread of each cell's prediction error."""

    def __init__(self, objective: "Objective", k: int, start: DiffuseStart, x: Array, trace: Trace, std: Array) -> None:
        assert trace.noise is not None
        self.start = start = start.within(std.size)
        self.responder, self.values, self._peaks = (
            objective.responders[k],
            x[objective.layout.columns[k]],
            objective.peaks,
        )
        self.jacobian, self._std = trace.noise.centre_jacobian, std
        self._errors = trace.noise.centre - objective.targets[k][: len(std)]
        self.spreads = np.hypot(std, rounding_spreads(objective.model))
        self._factors = start.factors(np, self.jacobian, self.spreads)
        self._cells = np.concatenate([start.anchors, start.others])
        self.log_determinant, self.inverse = float(self._factors.log_determinant), self._factors.inverse
        normalisers = log_normalisers(np, objective.model, start.used_up, self.spreads) + objective.weighting.log_area
        self.cost = self.log_determinant - 2 * float(normalisers.sum())

    @cached_property
    def leverages(self) -> Array:
        """The share of each cell's information about its spread that the start has used up."""
        shares = np.zeros(self._std.size)
        shares[self._cells] = np.sum(self._factors.orthonormal[len(self.start.prior_weights) :] ** 2, axis=1)
        shares[self.start.copied] = 1.0
        return np.asarray(shares.reshape(self._std.shape) * (self._std / self.spreads) ** 2)

    @cached_property
    def steps(self) -> Array:
        """A small change of each of the start's unknowns, as a row of changes of all the record's unknowns."""
        columns = self.start.columns
        effects = (self.jacobian[..., columns] / (self._peaks[:, None] + 1e-300)).reshape(self._std.size, -1)
        # What would move an output by its own size.
        reach = 1 / np.maximum(np.abs(effects[self._cells]).max(axis=0, initial=0.0), 1e-30)
        sizes = np.clip(np.abs(self.values[columns]), 0.01 * reach, reach)
        return np.asarray(_STEP * sizes[:, None] * np.eye(len(self.values))[columns])

    def own_estimate(self, columns: Sequence[int] | Array) -> tuple[Array, Array]:
        """Return the step of these unknowns that the record's readings alone would choose, and its covariance."""
        spreads = self.spreads.ravel()[self._cells]
        slopes = self.jacobian[..., columns].reshape(self._std.size, -1)[self._cells] / spreads[:, None]
        norms = np.linalg.norm(slopes, axis=0) + 1e-150
        inverse = np.linalg.pinv(slopes / norms) / norms[:, None]
        return -inverse @ (self._errors.ravel()[self._cells] / spreads), inverse @ inverse.T

    def slope(self) -> Array:
        """Return half the gradient of `cost` by the record's unknowns, at fixed spreads."""
        size, total = len(self.start.columns), np.zeros(len(self.values))
        if not size or not len(self._cells):
            return total
        orthonormal, outputs = self._factors.orthonormal, self._std.shape[1]
        pulls = orthonormal @ orthonormal[:size].T
        pulls[:size] -= np.eye(size)
        pulls = pulls[len(self.start.prior_weights) :] @ self.inverse.T / self.spreads.ravel()[self._cells, None]
        matters = (self.leverages.ravel()[self._cells] > _FORGOTTEN) | np.isin(self._cells, self.start.anchors)
        cells = self._cells[matters]
        rows = min(max(int(cells.max(initial=0)) // outputs + 1, 3), len(self._std))
        for step, pull in zip(self.steps, pulls[matters].T, strict=True):
            above, below = (self.responder.run(self.values + it, count=rows, trial=True) for it in (step, -step))
            if above.ok and below.ok and above.noise and below.noise:
                change = (above.noise.centre_jacobian - below.noise.centre_jacobian).reshape(-1, len(total))
                total += pull @ change[cells] / (2 * step.sum())
        return total
