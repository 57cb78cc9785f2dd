"""Remedies for what happened to the signals on their way into the log. The checks that find these know the cure."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from symid.arrays import Array, robust_std
from symid.assessment.checks.inputs import interval_means
from symid.assessment.checks.suspicion import Suspicion
from symid.assessment.fitted import Plant
from symid.assessment.remedies.draft import Draft
from symid.assessment.remedies.remedy import Remedy, Stage


@dataclass(frozen=True, eq=False)
class Cure(Remedy):
    """It has no amounts, and needs no other evidence than that of its `suspicion`."""

    suspicion: Suspicion

    words = ""

    @property
    def code(self) -> str:
        return self.suspicion.code

    def fault(self, amounts: Array) -> tuple[str, str]:
        return self.suspicion.evidence, self.words


class _TrueInputs(Cure):
    stage = Stage.LOGGING
    words = "with the input cleaned"

    def inputs(self, amounts: Array, k: int, inputs: Array) -> Array:
        changed, numbers = inputs.copy(), list(self.suspicion.inputs)
        changed[:, numbers] = self.suspicion.true_inputs[k][:, numbers]
        return changed


@dataclass(frozen=True, eq=False)
class _SmoothHold(Cure):
    """`changes` are those of each record's outputs. They are small, so they need not follow the refit."""

    changes: Sequence[Array]

    words = "with a smooth one"

    def outputs(self, amounts: Array, k: int, table: Array) -> Array:
        table[..., 0] += self.changes[k]
        return table

    def write(self, draft: Draft, amounts: Array) -> None:
        for number in self.suspicion.inputs:
            draft.entry("inputs", self.plant.inputs[number])["hold"] = "smooth"


class _LeftOut(Cure):
    words = "with such readings left out"

    def weights(self, k: int, weights: Array) -> Array:
        rows, weights = [row for record, row in self.suspicion.wild_cells if record == k], weights.copy()
        weights[rows, list(self.plant.outputs).index(self.suspicion.output)] = 0.0
        return weights


class _Sensor(Cure):
    def write(self, draft: Draft, amounts: Array) -> None:
        assert self.suspicion.sensor is not None
        key, value = self.suspicion.sensor
        draft.entry("outputs", self.suspicion.output)[key] = float(f"{value:.12g}") if key == "resolution" else value


class Resolution(_Sensor):
    """Least squares cannot allow for rounding, so this one is never tried. It is only written into a mended model."""


@dataclass(frozen=True, eq=False)
class _Clipping(_Sensor):
    """The output becomes the mean of what a limited sensor would read of it under `noise`."""

    noise: float

    stage = Stage.READING
    words = "with that limit"

    @property
    def output(self) -> int:
        return list(self.plant.outputs).index(self.suspicion.output)

    def outputs(self, amounts: Array, k: int, table: Array) -> Array:
        assert self.suspicion.sensor is not None
        (key, limit), own = self.suspicion.sensor, table[:, self.output]
        side = 1 if key == "max" else -1
        room = np.clip(side * (limit - own[:, 0]) / self.noise, -1e150, 1e150)
        own[:, 0] = limit - side * self.noise * (room * ndtr(room) + np.exp(-(room**2) / 2) / np.sqrt(2 * np.pi))
        own[:, 1:] *= ndtr(room)[:, None]
        return table


def cure_for(plant: Plant, suspicion: Suspicion) -> Cure | None:
    """Return the remedy that the suspicion itself points to, if there is one that this plant can take."""
    if suspicion.true_inputs and plant.takes_inputs:
        return _TrueInputs(plant, suspicion)
    if suspicion.wild_cells:
        return _LeftOut(plant, suspicion)
    if suspicion.code == "clipped" and not plant.predicts:
        return _Clipping(plant, suspicion, _noise_within_limits(plant, suspicion))
    if suspicion.code == "hold" and plant.takes_inputs:
        changes = [_change_if_smooth(plant, k, suspicion.inputs) for k in range(len(plant.records))]
        if all(it is not None for it in changes):
            return _SmoothHold(plant, suspicion, [np.nan_to_num(it) for it in changes if it is not None])
    return None


def _change_if_smooth(plant: Plant, k: int, numbers: Sequence[int]) -> Array | None:
    if plant.change_if_smooth:
        return plant.change_if_smooth(k, numbers)
    held, values = plant.records[k].inputs, plant.x[plant.columns[k]]
    before, after = (plant.simulate(k, values, inputs) for inputs in (held, interval_means(held, numbers)))
    return after.outputs - before.outputs if before and after else None


def _noise_within_limits(plant: Plant, suspicion: Suspicion) -> float:
    """Return the noise of the readings that are not clipped, from the steps of their errors, which a misfit spares."""
    assert suspicion.sensor is not None
    output = list(plant.outputs).index(suspicion.output)
    measured, modelled = (
        np.concatenate([getattr(it, part)[:, output] for it in plant.records]) for part in ("measured", "modelled")
    )
    errors = (measured - modelled)[np.isfinite(measured) & (measured != suspicion.sensor[1])]
    return max(robust_std(np.diff(errors)) / np.sqrt(2), 1e-9 * float(np.nanmax(np.abs(measured))))
