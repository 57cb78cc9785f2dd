"""Inputs that may not have been what the model takes them for: smooth and not held, or logged with noise.

The model is run with the other reading of the input. If that is the true one, the residuals hold the difference, and
the estimates are off by the part of it that the fit can absorb.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from symid.arrays import Array, noise_level
from symid.assessment.fitted import Case
from symid.errors import listed

_MEDIAN_WIDTH = 9


class Alternative(NamedTuple):
    """`changes` has those of each record's residuals, and `bias` is the shift of the estimates in standard errors.

    One that is `plausible` counts unless the data rules it out; any other only if the data shows it.
    """

    code: str
    evidence: str
    changes: list[Array]
    bias: float
    plausible: bool
    inputs: list[int]
    true_inputs: list[Array]


def _roughness(signals: list[Array], order: int) -> float:
    differences = np.concatenate([np.diff(signal, order) for signal in signals])
    return float(np.median(np.abs(differences))) if len(differences) > 8 else 0.0


def without_noise(inputs: Array, numbers: Sequence[int]) -> Array:
    """Return the inputs with those of these numbers at their running median, which keeps steps sharp."""
    from scipy.ndimage import median_filter

    cleaned = inputs.copy()
    cleaned[:, numbers] = np.column_stack([median_filter(inputs[:, i], _MEDIAN_WIDTH, mode="mirror") for i in numbers])
    return cleaned


def smooth_and_noisy(inputs: Sequence[Array]) -> tuple[list[int], list[int]]:
    """Return the numbers of the inputs that look smooth, and of those that look noisy. Each record has a table."""
    smooth, noisy = [], []
    for i in range(inputs[0].shape[1]):
        signals = [table[:, i] for table in inputs]
        moves = sum(np.count_nonzero(it[1:] != it[:-1]) for it in signals)
        if 2 * moves < sum(map(len, signals)) - len(signals) or not (first := _roughness(signals, 1)):
            continue
        second, third = _roughness(signals, 2), _roughness(signals, 3)
        # Differences of white noise grow by 1.73 and then 1.83.
        if second < 1.1 * first:
            smooth.append(i)
        if third > 1.6 * second > 0 and 1e-6 < second / 1.65 / np.std(np.concatenate(signals)) < 0.3:
            noisy.append(i)
    return smooth, noisy


def interval_means(inputs: Array, numbers: Sequence[int]) -> Array:
    """Return the inputs with those of these numbers at their mean over each interval. Held, they act as smooth ones."""
    means = inputs.copy()
    means[:-1, numbers] = (inputs[:-1, numbers] + inputs[1:, numbers]) / 2
    return means


def alternatives(case: Case) -> Iterator[Alternative]:
    if not case.is_dynamic:
        return
    smooth, noisy = smooth_and_noisy([it.inputs for it in case.records])
    smooth = [i for i in smooth if i in case.held]
    if smooth and case.respond_smoothly:
        changes = [case.respond_smoothly(k, smooth) for k in range(len(case.records))]
        names = listed(f"'{case.inputs[i]}'" for i in smooth)
        evidence = f"the input {names} looks smooth, but the model holds it between samples"
        if both := _changes_and_bias(case, "hold", changes):
            yield Alternative("hold", evidence, *both, not all(case.held[i] for i in smooth), smooth, [])
    if noisy and case.respond:
        cleaned = [without_noise(it.inputs, noisy) for it in case.records]
        changes = [case.respond(k, inputs) for k, inputs in enumerate(cleaned)]
        level = max(noise_level(record.inputs[:, noisy[0]]) for record in case.records)
        name = case.inputs[noisy[0]]
        evidence = f"the input '{name}' is logged with noise of about {level:.2g} that the plant may not have got"
        if both := _changes_and_bias(case, "input_noise", changes):
            yield Alternative("input_noise", evidence, *both, True, noisy, cleaned)


def _changes_and_bias(case: Case, code: str, changes: list) -> tuple[list[Array], float] | None:
    if any(change is None for change in changes):
        return None
    sandwich = case.sandwich
    parts = [np.nan_to_num(changes[it.record][it.rows, it.output]) for it in sandwich.series]
    pull = sum(part @ it.basis @ it.lift for part, it in zip(parts, sandwich.series, strict=True))
    bias = float(np.sqrt(max(pull @ np.linalg.lstsq(sandwich.inflation, pull, 1e-12)[0], 0.0)))
    if code == "input_noise":
        # Noise in a regressor shrinks its coefficient.
        noise, signal = sum(part @ part for part in parts), 0.0
        for it in sandwich.series:
            record = case.records[it.record]
            errors = (record.modelled - record.measured)[it.rows, it.output]
            signal += len(errors) * np.var(it.level) * (it.residuals @ it.residuals) / (errors @ errors + 1e-300)
        shrinkage = noise / np.sqrt(signal + 1e-300)
        bias = max(bias, shrinkage)
    return [np.nan_to_num(change) for change in changes], bias
