"""A quick look at many fits at once, which passes only those in which an examination would find nothing clear.

An examination takes many times as long as a fit in a fleet does. This look runs the same checks of the readings, and a
short form of the tests for patterns, on residuals that are already known to be white. It names no fault itself.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from symid.arrays import Array, robust_std
from symid.assessment.checks import sensors
from symid.assessment.checks.features import CLEAR_MOVE, heading, lagged, shifted
from symid.assessment.checks.spikes import has_spikes
from symid.assessment.fitted import Observed

# For each test, the chance that a clean record is sent on to be examined.
_CHANCE = 4e-4
_MOST_INPUTS = 3
# Records times rows of one batch, so that it stays in the processor's cache.
_MOST_CELLS = 16_000
# The first signals stand in for the Jacobian, which a fleet does not keep. Some of the next are also tested alone.
_ABSORBED, _TESTED_ALONE = 3, 6


def suspicious(records: Sequence[Observed], is_dynamic: bool) -> list[bool]:
    """Return, for each record, whether it needs the whole examination."""
    size = max(_MOST_CELLS // max((len(it.time) for it in records), default=1), 1)
    batches = (records[first : first + size] for first in range(0, len(records), size))
    patterned = [found for batch in batches for found in _patterned(batch, is_dynamic)]
    return [
        found or _has_odd_readings(it) or (is_dynamic and has_spikes(it.inputs))
        for it, found in zip(records, patterned, strict=True)
    ]


def _has_odd_readings(record: Observed) -> bool:
    for output in range(record.measured.shape[1]):
        measured, modelled = sensors.readings([record], output)
        if not len(sizes := np.abs(measured - modelled)):
            continue
        if sensors.clipping(measured, modelled, "") or sensors.coarseness(measured, modelled, ""):
            return True
        # The median is slow to find, and the mean rules most records out.
        limit = sensors.threshold(len(sizes), len(sizes))
        if sizes.max() > limit * sizes.mean() and sizes.max() > limit * robust_std(sizes):
            return True
    return False


def _side_by_side(signals: Sequence[Array], rows: int, fill: float | None = None) -> Array:
    """Return one column for each record's signal. A short one goes on with `fill`, or else with its last value."""
    table = np.empty((rows, len(signals)), order="F")
    for k, signal in enumerate(signals):
        table[: len(signal), k], table[len(signal) :, k] = signal, signal[-1] if fill is None else fill
    return table


def _centred(table: Array) -> Array:
    """Return each column between -1 and 1."""
    low, high = table.min(axis=0), table.max(axis=0)
    return np.asarray((2 * table - (low + high)) / np.where(high > low, high - low, 1.0))


def _patterned(records: Sequence[Observed], is_dynamic: bool) -> list[bool]:
    rows, found = max(len(it.time) for it in records), np.zeros(len(records), bool)
    time = _centred(_side_by_side([it.time for it in records], rows))
    of_inputs = [] if records[0].inputs.size else [time * time, time * time * time]
    for i in range(min(records[0].inputs.shape[1], _MOST_INPUTS)):
        u = _centred(_side_by_side([it.inputs[:, i] for it in records], rows))
        powers = [u * u, u * u * u]
        of_inputs += (
            [shifted(u, 1), *(lagged(it, (2 * max(rows / 20, 5)) ** 0.5) for it in powers)]
            if is_dynamic
            else [u, heading(u, CLEAR_MOVE), *powers]
        )
    for output in range(records[0].measured.shape[1]):
        errors = _side_by_side([(it.modelled - it.measured)[:, output] for it in records], rows, np.nan)
        y = _centred(np.nan_to_num(_side_by_side([it.modelled[:, output] for it in records], rows)))
        slope = y - shifted(y, 1)
        slower = [lagged(y, samples) if is_dynamic else 0 * y for samples in (4.0, max(rows / 30, 12.0))]
        signals = [
            y,
            *slower,
            np.ones_like(y),
            time,
            slope,
            y * y,
            y * y * y,
            time * y,
            slope - shifted(slope, 1),
            *of_inputs,
        ]
        found |= _explain(signals, errors)
    return found.tolist()


def _explain(signals: Sequence[Array], errors: Array) -> Array:
    """Return, for each column of the errors, whether the signals explain more of it than white noise would."""
    known = np.isfinite(errors)
    table = np.stack([it.T for it in (*signals, np.where(known, errors, 0.0))], axis=1)
    table = table if known.all() else table * known.T[:, None]
    gram = table @ table.transpose(0, 2, 1)
    norms = np.sqrt(np.einsum("kii->ki", gram)) + 1e-150
    # The ridge stands in for leaving out a signal that the others span.
    gram = gram / norms[:, None] / norms[..., None] + 1e-9 * np.eye(len(signals) + 1)
    # Each signal's share of the squares, after those before it, and after those that the fit absorbs alone.
    shares = np.linalg.cholesky(gram)[:, -1, :-1] ** 2
    left = gram - gram[..., :_ABSORBED] @ np.linalg.solve(gram[:, :_ABSORBED, :_ABSORBED], gram[:, :_ABSORBED])
    tested = slice(_ABSORBED, _ABSORBED + _TESTED_ALONE)
    alone = np.maximum(left[:, -1, tested] ** 2 / np.einsum("kii->ki", left)[:, tested], shares[:, tested]).max(axis=1)
    count = known.sum(axis=0)
    together = shares.sum(axis=1) * count > chdtri(len(signals) - 1, _CHANCE)
    return np.asarray(together | (alone * count > chdtri(1, _CHANCE / 2)))
