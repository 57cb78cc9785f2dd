"""A fit as a model, which can stand wherever one can."""

from dataclasses import replace

import numpy as np

from symid.compiler.records import signature
from symid.estimation.point import Point
from symid.spec.model import FittedRecord, Model
from symid.spec.units import in_units_of


def with_estimates(model: Model, point: Point, is_whole: bool) -> Model:
    """Return the model with the point's values as guesses. It remembers each record, if those were fitted whole."""
    objective, own = point.objective, {it.name for it in model.unknowns}
    values = point.x[objective.layout.columns]
    means = np.where(np.ptp(values, axis=0) == 0, values[0], values.mean(axis=0) if is_whole else values[0])
    guesses = {it.name: float(x) for it, x in zip(objective.model.unknowns, means, strict=True) if it.name in own}
    records = {
        signature(experiment): FittedRecord(row.tolist(), trace.replay[0], trace.replay[1].tolist())
        for experiment, row, trace in zip(objective.experiments, values, point.traces, strict=True)
        if is_whole and trace.replay
    }
    return replace(in_units_of(model.with_values(guesses), objective.experiments[0].labels), fitted_records=records)
