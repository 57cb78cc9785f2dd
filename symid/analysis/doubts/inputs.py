"""Inputs that may not have been what the model takes them for: smooth and not held, or logged with noise.

The model is run with the other reading of the input. If that is the true one, the residuals hold the difference, and
the estimates are off by the part of it that the fit can absorb.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symid.analysis.doubts.case import Case
from symid.arrays import Array, noise_level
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


def _roughness(signals: list[Array], order: int) -> float:
    differences = np.concatenate([np.diff(signal, order) for signal in signals])
    return float(np.median(np.abs(differences))) if len(differences) > 8 else 0.0


def _running_median(signal: Array) -> Array:
    """It keeps steps sharp."""
    from scipy.ndimage import median_filter

    return np.asarray(median_filter(signal, _MEDIAN_WIDTH, mode="mirror"))


def alternatives(case: Case) -> Iterator[Alternative]:
    smooth, noisy = [], []
    for i in range(len(case.inputs)) if case.is_dynamic else ():
        signals = [record.inputs[:, i] for record in case.records]
        if not (first := _roughness(signals, 1)):
            continue
        second, third = _roughness(signals, 2), _roughness(signals, 3)
        # Differences of white noise grow by 1.73 and then 1.83.
        if i in case.held and second < 1.1 * first:
            smooth.append(i)
        if third > 1.6 * second > 0 and 1e-6 < second / 1.65 / np.std(np.concatenate(signals)) < 0.3:
            noisy.append(i)
    if smooth and case.respond_smoothly:
        changes = [case.respond_smoothly(k, smooth) for k in range(len(case.records))]
        names = listed(f"'{case.inputs[i]}'" for i in smooth)
        evidence = f"the input {names} looks smooth, but the model holds it between samples"
        yield from _alternative(case, "hold", evidence, changes, not all(case.held[i] for i in smooth))
    if noisy and case.respond:
        changes = []
        for k, record in enumerate(case.records):
            inputs = record.inputs.copy()
            inputs[:, noisy] = np.column_stack([_running_median(inputs[:, i]) for i in noisy])
            changes.append(case.respond(k, inputs))
        level = max(noise_level(record.inputs[:, noisy[0]]) for record in case.records)
        name = case.inputs[noisy[0]]
        evidence = f"the input '{name}' is logged with noise of about {level:.2g} that the plant may not have got"
        yield from _alternative(case, "input_noise", evidence, changes, True)


def _alternative(case: Case, code: str, evidence: str, changes: list, plausible: bool) -> Iterator[Alternative]:
    if any(change is None for change in changes):
        return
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
    yield Alternative(code, evidence, [np.nan_to_num(change) for change in changes], bias, plausible)
