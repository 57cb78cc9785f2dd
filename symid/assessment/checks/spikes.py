"""Isolated readings of an input that the plant never got.

A pulse of one row may well be real, as a hammer blow is. So a long difference equation is fitted to the outputs with
the spikes as an input of their own. If they have much less effect than the rest of the input, they are false. This
needs no model, which matters because such readings can spoil the model entirely.
"""

from collections.abc import Sequence

import numpy as np

from symid.arrays import Array, column_sizes
from symid.assessment.checks.features import lagged, shifted
from symid.assessment.checks.suspicion import Suspicion
from symid.assessment.fitted import Case, Observed

# A spike stands out from both sides by this many of the input's standard deviations,
_FAR = 2.0
# and by this many of its usual steps, which no noise does.
_ABRUPT = 8.0
# More are a feature of the signal.
_MOST_SHARE = 0.03
_WIDEST = 2
_FEWEST_ROWS = 30
_MOST_LAGS = 12
_MOST_ROWS = 20_000
# Of the squared errors, in variances: how much better the repaired input must explain the outputs.
_SIGNIFICANT = 12.0


def spikes_of(signal: Array) -> Array:
    """Return how far each reading in an excursion of one or two rows is from its neighbours, and 0 elsewhere."""
    excess, steps = np.zeros(len(signal)), np.abs(signal[1:] - signal[:-1])
    if len(signal) < _FEWEST_ROWS:
        return excess
    starts = np.flatnonzero(steps[:-1] > _FAR * signal.std())
    # A step that lasts is no spike.
    starts = starts[steps[starts + 1] + steps[np.minimum(starts + 2, len(steps) - 1)] > 0.5 * steps[starts]]
    if not len(starts):
        return excess
    starts = starts[steps[starts] > _ABRUPT * np.median(steps)]
    for width in range(1, _WIDEST + 1):
        before = starts[(starts + width + 1 < len(signal)) & (excess[starts] == 0) & (excess[starts + 1] == 0)]
        before = before[np.abs(signal[before + width + 1] - signal[before]) < 0.5 * steps[before]]
        for row in range(1, width + 1):
            excess[before + row] = signal[before + row] - (signal[before] + signal[before + width + 1]) / 2
    return excess if np.count_nonzero(excess) <= max(_MOST_SHARE * len(signal), _WIDEST) else 0 * excess


def has_spikes(inputs: Array) -> bool:
    return any(spikes_of(signal).any() for signal in inputs.T)


def false_readings(case: Case) -> Suspicion | None:
    """Return the suspicion that an input has spikes to which the outputs do not answer."""
    if not (case.is_dynamic and case.inputs):
        return None
    spikes = [np.column_stack([spikes_of(signal) for signal in it.inputs.T]) for it in case.records]
    counts = np.count_nonzero(np.vstack(spikes), axis=0)
    recorded, blamed = [it.inputs for it in case.records], []
    for i in np.flatnonzero(counts).tolist():
        repaired = [u - own * (np.arange(len(counts)) == i) for u, own in zip(recorded, spikes, strict=True)]
        if any(_is_better(case.records, output, repaired) for output in range(len(case.outputs))):
            blamed.append(i)
    if not blamed:
        return None
    spikes = [own * np.isin(np.arange(len(counts)), blamed) for own in spikes]
    worst, count = blamed[0], int(counts[blamed[0]])
    record = int(np.argmax([np.abs(it[:, worst]).max() for it in spikes]))
    row = int(np.argmax(np.abs(spikes[record][:, worst])))
    evidence = (
        f"{f'{count} readings' if count > 1 else 'one reading'} of the input '{case.inputs[worst]}' "
        f"{'jump' if count > 1 else 'jumps'} away and back, as to {recorded[record][row, worst]:.4g} "
        f"({case.records[record].place(row)}), and the outputs do not answer"
    )
    repaired = [u - own for u, own in zip(recorded, spikes, strict=True)]
    return Suspicion("input_outliers", evidence, case.outputs[0], inputs=blamed, true_inputs=repaired)


def _is_better(records: Sequence[Observed], output: int, repaired: Sequence[Array]) -> bool:
    """Return whether the output is predicted clearly better from the repaired inputs than from the recorded ones."""
    (before, rows), (after, _) = (
        _prediction_error(records, output, inputs, repaired) for inputs in ([it.inputs for it in records], repaired)
    )
    return bool((before - after) * rows > _SIGNIFICANT * after)


def _prediction_error(
    records: Sequence[Observed], output: int, inputs: Sequence[Array], repaired: Sequence[Array]
) -> tuple[float, int]:
    """Return the squared errors of a difference equation, near the spikes and on many other rows, and its freedom."""
    total, tables = sum(len(it.time) for it in records), []
    lags = int(np.clip(total // (10 * (inputs[0].shape[1] + 1)), 1, _MOST_LAGS))
    for record, u, clean in zip(records, inputs, repaired, strict=True):
        y = record.measured[:, output]
        # Slow averages of an input reach past the last lag, to a long delay.
        columns = [lagged(signal, samples) for signal in u.T for samples in (lags, 4 * lags)]
        # In a closed loop the same row's input gives the output away, except at the kicks of the set point.
        columns += [shifted(signal, lag) for signal in u.T for lag in range(1, lags + 1)]
        is_complete = np.isfinite(y).mean() > 0.9
        columns += [shifted(y, lag) if is_complete else np.zeros(len(y)) for lag in range(1, lags + 1)]
        is_near = np.convolve((record.inputs != clean).any(axis=1), np.ones(4 * lags))[: len(y)] > 0
        rows = np.flatnonzero(is_near | (np.arange(len(y)) % (total // _MOST_ROWS + 1) == 0))
        tables.append(np.column_stack([np.ones(len(rows)), *(it[rows] for it in columns), y[rows]])[rows >= lags])
    table = np.vstack(tables)
    table = table[np.isfinite(table).all(axis=1)]
    matrix, target = table[:, :-1] / column_sizes(table[:, :-1]), table[:, -1]
    errors = target - matrix @ np.linalg.lstsq(matrix, target, 1e-10)[0]
    return float(errors @ errors), max(len(matrix) - matrix.shape[1], 0)
