"""The diffuse likelihood: under process noise, a record's unknown start is integrated out and not only fitted.

A fitted start matches the first reading exactly, so the ordinary likelihood grows without limit as the sensor's noise
goes to zero. With `e` the derivatives of the standardised prediction errors by the start, integrating over a flat prior
adds `log det(e'e)` to minus twice the log-likelihood (de Jong). That depends on the scale of the states, and rewards
parameters that hide one of them. So it is divided by the same integral over the first readings that determine the
start, the anchors, which leaves the likelihood of the other readings given those. With `G = e[others] inv(e[anchors])`:

    -2 log L = the ordinary one, less the anchors' normalising terms, plus log det(I + G'G)

At the best start this is exact for a linear model, and Laplace's approximation for any other. An unknown with a prior
is anchored by the prior, and uses up no reading.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from symid.arrays import Array
from symid.compiler.runner import Trace
from symid.spec.model import Model

# Effects below this share of an unknown's largest are rounding.
_NEGLIGIBLE = 1e-9
# Where the parameters hide part of the start, as two equal lags do, that part drops out of the determinant.
_SINGULAR = 1e-13


class Factors(NamedTuple):
    """`inverse` is that of the anchors' rows, and `orthonormal` is Q of `[I; G] = Q R`."""

    log_determinant: Any
    inverse: Any
    orthonormal: Any


@dataclass(frozen=True, eq=False)
class DiffuseStart:
    """Which unknowns of one record are integrated out, and which readings that uses up.

    Cells are numbered row by row. `columns` are the unknowns: first one for each of `prior_weights`, and then one for
    each of `anchors`. `copied` are first readings that the model's fixed start repeats exactly, so that they say
    nothing of the noise. `others` are the remaining readings.
    """

    columns: Array
    prior_weights: Array
    anchors: Array
    copied: Array
    others: Array

    @classmethod
    def of(cls, model: Model, readings: Array, trace: Trace, is_own: Array) -> "DiffuseStart":
        """Return the choice for a `trace` at generic values. `is_own` marks the free unknowns of this record alone."""
        assert trace.noise is not None
        outputs = readings.shape[1]
        cells = np.flatnonzero(inside_limits(model, readings))
        peaks = np.nanmax(np.abs(readings), axis=0, initial=0.0)
        effects = (trace.noise.centre_jacobian / np.where(peaks > 0, peaks, 1.0)[:, None]).reshape(readings.size, -1)
        effects = effects[cells] / (np.abs(effects[cells]).max(axis=0, initial=0.0) + 1e-300)
        is_start = is_own & np.array([it in model.record_parameters for it in model.unknowns], bool)
        has_prior = np.array([it.prior is not None for it in model.unknowns], bool)
        is_first = cells < outputs
        pairs = _first_to_tell(effects, _independent(effects, np.flatnonzero(is_start & ~has_prior)))
        # Any other unknown that sets a first reading, such as an offset, is part of the start too.
        is_spare = is_first & ~np.isin(np.arange(len(cells)), [row for row, _ in pairs])
        moves_first = is_own & (np.abs(effects[is_spare]) > _NEGLIGIBLE).any(axis=0)
        pairs += _first_to_tell(effects * is_spare[:, None], np.flatnonzero(moves_first & ~is_start & ~has_prior))
        rows, columns = np.array(pairs, int).reshape(-1, 2).T
        with_prior = np.flatnonzero((is_start | moves_first) & has_prior)
        weights = [prior.distance(prior.mean)[1] for i in with_prior if (prior := model.unknowns[i].prior)]
        first = np.setdiff1d(cells[is_first], cells[rows])
        copied = first[np.isclose(trace.noise.centre[0, first], readings[0, first], rtol=1e-13, atol=0)]
        others = np.setdiff1d(cells, [*cells[rows], *copied])
        return cls(np.concatenate([with_prior, columns]), np.array(weights), cells[rows], copied, others)

    @property
    def used_up(self) -> Array:
        """The cells that the likelihood is conditional on."""
        return np.concatenate([self.anchors, self.copied])

    @property
    def is_empty(self) -> bool:
        return not len(self.columns) and not len(self.copied)

    def within(self, cells: int) -> "DiffuseStart":
        """Return the same for a run of only so many cells."""
        kept = self.anchors < cells
        columns = self.columns[np.concatenate([np.ones(len(self.prior_weights), bool), kept])]
        return replace(self, columns=columns, anchors=self.anchors[kept], others=self.others[self.others < cells])

    def factors(self, xp: Any, jacobian: Any, spreads: Any) -> Factors:
        """Return `log det(I + G'G)` and its parts. `xp` is numpy or JAX's numpy, and the arrays have a row a sample."""
        size = len(self.columns)
        if not size:
            return Factors(0.0, np.zeros((0, 0)), np.zeros((len(self.others), 0)))
        slopes, spreads = jacobian[..., self.columns].reshape(-1, size), spreads.reshape(-1, 1)
        of_priors = np.eye(size)[: len(self.prior_weights)] * self.prior_weights[:, None]
        anchored = xp.concatenate([of_priors, slopes[self.anchors] / spreads[self.anchors]])
        # Neither the unknowns' units nor a tiny first spread may pass for a singularity.
        units = _largest(xp, slopes[np.concatenate([self.anchors, self.others])], 0)
        sizes = _largest(xp, anchored / units, 1)
        inverse = xp.linalg.pinv(anchored / units / sizes[:, None], _SINGULAR) / units[:, None] / sizes
        ratios = (slopes[self.others] / spreads[self.others]) @ inverse
        orthonormal, triangle = xp.linalg.qr(xp.concatenate([np.eye(size), ratios]))
        return Factors(2 * xp.sum(xp.log(xp.abs(xp.diagonal(triangle)))), inverse, orthonormal)


def inside_limits(model: Model, readings: Array) -> Array:
    """Return the cells that say where the state is: neither blank nor clipped."""
    low, high = np.array([(it.sensor.min, it.sensor.max) for it in model.outputs]).T
    return np.asarray((readings > low) & (readings < high))


def rounding_spreads(model: Model) -> Array:
    """Return the standard deviation that each output's resolution adds to a reading."""
    return np.array([it.sensor.resolution for it in model.outputs]) / np.sqrt(12)


def log_normalisers(xp: Any, model: Model, cells: Array, spreads: Any) -> Any:
    """Return the log of each cell's spread; in steps of the sensor if it rounds, since a reading then has a chance."""
    steps = np.array([it.sensor.resolution or 1.0 for it in model.outputs])
    return xp.log(spreads.ravel()[cells] / steps[cells % len(steps)])


def generic_trace(run: Callable[[Array], Trace], values: Array, lower: Array, upper: Array) -> Trace:
    """Return a run near `values`, but away from coincidences such as a gain of zero or two equal lags."""
    shifts = np.random.default_rng(0).uniform(0.01, 0.1, len(values)) * np.where(values != 0, np.abs(values), 1.0)
    trace = run(np.clip(np.where(values + shifts <= upper, values + shifts, values - shifts), lower, upper))
    return trace if trace.ok else run(values)


def _largest(xp: Any, matrix: Any, axis: int) -> Any:
    sizes = xp.max(xp.abs(matrix), axis=axis, initial=0.0)
    return xp.where(sizes > 1e-150, sizes, 1.0)


def _independent(effects: Array, columns: Array) -> list[int]:
    """Return those of the columns that the ones before them do not explain."""
    kept: list[int] = []
    for column in columns.tolist():
        if np.linalg.matrix_rank(effects[:, [*kept, column]], rtol=_NEGLIGIBLE) > len(kept):
            kept.append(column)
    return kept


def _first_to_tell(effects: Array, columns: Sequence[int] | Array) -> list[tuple[int, int]]:
    """Return the first rows that each tell something new of these columns, each with the column that it settles."""
    left, pairs = effects[:, np.array(columns, int)], list[tuple[int, int]]()
    while len(pairs) < len(columns) and (is_new := (np.abs(left) > _NEGLIGIBLE).any(axis=1)).any():
        row = int(np.argmax(is_new))
        pivot = int(np.argmax(np.abs(left[row])))
        pairs.append((row, int(columns[pivot])))
        left = left - np.outer(left[:, pivot], left[row] / left[row, pivot])
    return pairs
