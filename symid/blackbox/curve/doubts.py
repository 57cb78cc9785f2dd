"""A static curve as the assessment needs it: its residuals, and a plant to try remedies on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from symid.analysis.spread import Part, Spread
from symid.arrays import Array
from symid.assessment.catalogue import Method
from symid.assessment.fitted import Case, Observed, Plant, Subject, linear_plant
from symid.data.experiment import Experiment

CURVE = Method(
    remedies={
        "shape": "Raise the --order, or give --dead-zones or a --basis",
        "nonlinearity": "Try --hysteresis, or wait longer before each reading",
        "offset": "Add a constant to the basis",
        "drift": "Try --hysteresis if x goes up and down; else save the model, add a term d*t, and use symid fit",
    }
)


class Readings(NamedTuple):
    """What the error bars of one branch rest on: its rows, or the means of its set points, which count for more."""

    part: Part
    # The basis functions, weighted as the errors of the part are.
    matrix: Array
    weights: Array
    spread: Spread
    # The branch's value in every row of the record.
    modelled: Array


def subject_of(experiment: Experiment, branches: Sequence[Readings], coefficients: dict[str, float]) -> Subject:
    """Return the residuals of each branch, and one plant for all."""

    def case_of(modelled: Array, spread: Spread) -> Case:
        record = Observed.of(experiment, modelled[:, None])
        return Case([record], ["x"], ["y"], spread.sandwich, is_dynamic=False, has_time=experiment.has_time)

    cases = [case_of(it.modelled, it.spread) for it in branches if not it.spread.is_rounding]

    def plant() -> Plant:
        rows, weights, errors, fitted = (
            np.concatenate(it)
            for it in zip(*((b.part.rows, b.weights, b.part.errors, b.part.modelled) for b in branches), strict=True)
        )
        modelled, matrix = branches[0].modelled.copy(), np.zeros((len(experiment), len(coefficients)))
        modelled[rows], matrix[rows] = fitted, block_diag(*(it.matrix for it in branches)) / weights[:, None]
        own, targets = np.zeros((2, len(experiment)))
        own[rows], targets[rows] = weights, fitted + errors / weights
        return linear_plant(case_of(modelled, branches[0].spread), matrix, coefficients, own, targets)

    return Subject(cases, plant)
