"""The remedies that could suit a plant, and a first-order look at which of them are worth a refit."""

from collections.abc import Iterator, Sequence
from dataclasses import fields
from typing import NamedTuple

import numpy as np

from symid.arrays import Array
from symid.assessment.checks.inputs import smooth_and_noisy
from symid.assessment.checks.patterns import Patterns
from symid.assessment.checks.regression import orthonormal
from symid.assessment.checks.suspicion import Suspicion
from symid.assessment.fitted import Plant
from symid.assessment.remedies import bends, lags, terms
from symid.assessment.remedies.apart import PerExperiment
from symid.assessment.remedies.readings import Cure
from symid.assessment.remedies.remedy import Remedy
from symid.assessment.remedies.trial import Amended, Trial

_MOST_INPUTS = _MOST_OUTPUTS = _MOST_UNKNOWNS = 3
_MOST_REFITS = 5
# Each record's own amounts make a refit too wide past so many records.
_MOST_TRANSIENTS, _MOST_APART = 8, 200
# The chance, under the noise that is left, below which a remedy's effect shows in the residuals.
_CHANCE = 0.003
# A remedy is refitted if it promises this share of what the best one does.
_PROMISING = 0.6


class Candidate(NamedTuple):
    """A remedy, the amounts that its refit starts from, and the fall of the squares that it promises."""

    remedy: Remedy
    amounts: Array
    gain: float


def promising(trial: Trial, suspicions: Sequence[Suspicion]) -> list[Candidate]:
    """Return the remedies to refit next: those whose effect stands out from the noise, and explains the most."""
    plant = trial.amended.plant
    ranked = sorted(suspicions, key=lambda it: -it.share)
    outputs = list(dict.fromkeys(list(plant.outputs).index(it.output) for it in ranked))[:_MOST_OUTPUTS]
    recorded = np.vstack([it.inputs for it in plant.records])
    moving = [i for i, signal in enumerate(recorded.T) if np.ptp(signal) > 0 and plant.holds.get(i) != "impulse"]
    inputs = list(dict.fromkeys([*(i for it in ranked for i in it.inputs if i in moving), *moving]))[:_MOST_INPUTS]
    tried = {_kind(it) for it in trial.remedies}
    # Beside another remedy, a straight term only repeats one that the model has.
    tried |= {_kind(terms.Power(plant, output, i, 1)) for output in outputs for i in inputs if trial.remedies}
    remedies = [
        it for it in _remedies(plant, outputs, inputs) if _kind(it) not in tried and it.code not in trial.case.allowed
    ]
    codes = {it.code for it in suspicions}
    if codes == {"outliers"}:
        # Of all faults of the model, only a lag or a delay leaves nothing but spikes.
        remedies = [it for it in remedies if it.code == "dynamics"]
    effects = {it: effect for it in remedies if (effect := _effects(trial, it)) is not None}
    names = {f"remedy {k}": it for k, it in enumerate(effects)}
    has_outliers, shown = any(it.code == "outliers" for it in suspicions), set()
    for output in outputs:
        own = {name: effects[it] for name, it in names.items() if it.output in (None, output)}
        regression = Patterns(trial.case, output, (), has_outliers, own).regression
        shown |= {name for name in own if regression.test(name, ()).chance < _CHANCE}
    found = list(filter(None, (_candidate(trial, it, effects[it]) for name, it in names.items() if name in shown)))
    best = max((it.gain for it in found), default=0.0)
    # A family of several probes always promises a little more than it keeps.
    found.sort(key=lambda it: -it.gain * (1 - 0.03 * it.remedy.size))
    return [
        *[it for it in found if it.gain >= _PROMISING * best][:_MOST_REFITS],
        *(_apart(trial, outputs) if "experiments_differ" in codes else ()),
        *(_at_rest(trial) if plant.lacks_operating_point and "not_at_rest" in codes else ()),
    ]


def _kind(remedy: Remedy) -> tuple:
    """Return what tells a remedy from all others."""
    return () if isinstance(remedy, Cure) else (type(remedy), *(getattr(remedy, it.name) for it in fields(remedy)))


def _remedies(plant: Plant, outputs: Sequence[int], inputs: Sequence[int]) -> Iterator[Remedy]:
    if plant.is_frequency_response:
        yield from (lags.LateResponse(plant, 0, is_delay) for is_delay in (False, True))
        return
    has_time = plant.has_time and all(np.all(np.diff(it.time) >= 0) for it in plant.records)
    has_time = has_time and np.ptp(max((it.time for it in plant.records), key=len)) > 0
    is_dynamic = plant.is_dynamic and has_time
    for i in inputs if is_dynamic and plant.takes_inputs else ():
        levels = len(np.unique(np.concatenate([it.inputs[:, i] for it in plant.records])))
        yield from (bends.BentInput(plant, i, it) for it in (*bends.CURVES, *bends.CORNERS) if levels >= it.levels)
        # Backlash would also smooth a noisy input, and be named for that.
        if levels > 2 and i not in smooth_and_noisy([it.inputs for it in plant.records])[1]:
            yield bends.Backlash(plant, i)
        if plant.predicts or not (plant.is_linear and len(plant.inputs) == len(plant.outputs) == 1):
            yield from (lags.LateInput(plant, i, is_delay) for is_delay in (False, True))
            yield terms.AgeingInput(plant, i)
    for output in () if plant.predicts else outputs:
        yield terms.Offset(plant, output)
        yield from (bends.BentOutput(plant, output, it) for it in bends.CURVES)
        if has_time:
            yield from (terms.Drift(plant, output, with_offset) for with_offset in (False, True))
        if has_time and inputs:
            yield terms.AgeingOutput(plant, output)
        if has_time and not inputs:
            yield terms.Power(plant, output, None, 2)
        if not plant.is_dynamic:
            yield from (terms.Power(plant, output, i, power) for i in inputs for power in (1, 2, 3))
        if is_dynamic:
            yield from (lags.LateOutput(plant, output, is_delay) for is_delay in (False, True))
            yield lags.EarlyOutput(plant, output, True)
            yield from (lags.SecondPath(plant, output, i) for i in inputs)
        if is_dynamic and len(plant.records) <= _MOST_TRANSIENTS:
            yield terms.Transient(plant, output)


def _effects(trial: Trial, remedy: Remedy) -> list[Array] | None:
    """Return how each of the remedy's probes changes each record's residuals: (rows, outputs, probes)."""
    amended, effects = Amended(trial.amended.runs, (*trial.remedies, remedy)), []
    for k, (modelled, weights) in enumerate(zip(trial.point.modelled, amended.weights, strict=True)):
        with np.errstate(all="ignore"):
            outputs = [amended.outputs(np.append(trial.point.x, probe), k) for probe in remedy.probes]
        if any(it is None or not np.isfinite(it).all() for it in outputs):
            return None
        effects.append(np.stack([(it - modelled) * weights for it in outputs], axis=2))
    return effects


def _candidate(trial: Trial, remedy: Remedy, effects: Sequence[Array]) -> Candidate | None:
    """Return the remedy at the probe whose effect is most like the residuals, unless all have the wrong sign."""
    columns = np.vstack([effects[k][rows, output] for k, output, rows in trial.amended.cells])
    columns, residuals = columns - trial.basis @ (trial.basis.T @ columns), np.concatenate(trial.series)
    pulls, sizes = -residuals @ columns, np.sum(columns**2, axis=0) + 1e-300
    for probe in np.argsort(-(pulls**2) / sizes):
        if (amounts := remedy.start(remedy.probes[probe], pulls[probe] / sizes[probe])) is not None:
            return Candidate(remedy, amounts, float(np.sum((residuals @ orthonormal(columns)) ** 2)))
    return None


def _apart(trial: Trial, outputs: Sequence[int]) -> list[Candidate]:
    """Return the shared unknowns that the records pull hardest in different directions, and offsets of their own."""
    plant, cells = trial.amended.plant, trial.amended.cells
    if len(plant.records) > _MOST_APART:
        return []
    records = np.repeat([k for k, _, _ in cells], [len(rows) for _, _, rows in cells])
    residuals, found = np.concatenate(trial.series), []
    for name, place in plant.shared.items():
        column = trial.point.jacobian[: len(residuals), place]
        gain = np.sum(np.bincount(records, column * residuals) ** 2 / (np.bincount(records, column**2) + 1e-300))
        found.append(Candidate(PerExperiment(plant, name), np.full(len(plant.records), trial.point.x[place]), gain))
    found = sorted((it for it in found if it.gain > 0), key=lambda it: -it.gain)[:_MOST_UNKNOWNS]
    offsets = [] if plant.predicts else [terms.Offset(plant, output, True) for output in outputs]
    tried = {_kind(it) for it in trial.remedies}
    return found + [Candidate(it, np.zeros(it.size), 0.0) for it in offsets if _kind(it) not in tried]


def _at_rest(trial: Trial) -> list[Candidate]:
    remedy = terms.OperatingPoint(trial.amended.plant)
    is_new = not any(isinstance(it, terms.OperatingPoint) for it in trial.remedies)
    return [Candidate(remedy, remedy.probes[0], 0.0)] if is_new else []
