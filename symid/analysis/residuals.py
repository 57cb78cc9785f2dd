"""How well simulated outputs match measured ones at a point of a fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from symid.arrays import Array, root_mean_square
from symid.compiler.noisy import NoisyRunner
from symid.estimation.point import Point
from symid.estimation.scored import Scored
from symid.results.overlay import Overlay
from symid.results.scores import Score, score, score_table
from symid.results.summary import Cell, Table


def overlays(point: Point) -> list[Overlay]:
    kind = "prediction" if point.objective.is_prediction else "simulation"
    return [
        Overlay(
            it.label,
            it.time,
            it.inputs,
            it.outputs,
            point.readings(k),
            responder.operating_point,
            kind,
            it.condition,
            it.labels,
        )
        for k, (it, responder) in enumerate(zip(point.objective.experiments, point.objective.responders, strict=True))
    ]


def scores(point: Point, initial_state: str, kind: str = "simulation") -> dict[str, Score]:
    kind, horizon = ("prediction", 1) if point.objective.is_prediction else (kind, None)
    pairs = zip(point.objective.model.outputs, point.errors_by_output(), strict=True)
    return {
        it.name: score(*both, unit=it.unit, kind=kind, initial_state=initial_state, horizon=horizon).labelled(
            point.objective.experiments[0].labels, it.name
        )
        for it, both in pairs
    }


def by_condition(point: Point) -> dict[str, dict[str, float]]:
    """How many values were measured under each condition, and the root mean square of their errors over the noise."""
    parts: dict[str, list[Array]] = {}
    for experiment, residuals, measured in zip(
        point.objective.experiments, point.residuals, point.objective.measured, strict=True
    ):
        if experiment.condition:
            parts.setdefault(experiment.condition, []).append(residuals[measured])
    joined = {name: np.concatenate(own) for name, own in parts.items()}
    return {name: {"samples": len(it), "misfit": root_mean_square(it)} for name, it in joined.items()}


def simulation_scores(point: Point, own: dict[str, Score]) -> dict[str, Score]:
    """Of the free simulation, if the point's `own` scores are of predictions. They are NaN if it fails."""
    objective, simulated = point.objective, []
    if not objective.is_prediction:
        return own
    for responder, columns in zip(objective.responders, objective.layout.columns, strict=True):
        assert isinstance(responder, NoisyRunner | Scored)
        trace = responder.free_run(point.x[columns])
        simulated.append(point.as_read(trace.outputs) if trace.ok else np.nan * responder.experiment.outputs)
    measured = np.concatenate([it.outputs for it in objective.experiments])
    each = zip(own.items(), measured.T, (np.concatenate(simulated) - measured).T, strict=True)
    return {
        name: replace(score(y, errors, unit=it.unit, initial_state=it.initial_state), column=it.column)
        for (name, it), y, errors in each
    }


def score_tables(
    found: dict[str, Score], simulation: dict[str, Score], records: Sequence[Overlay], caption: str
) -> list[Table]:
    """The scores, and the operating points that they rest on, if there are any."""
    levels: list[tuple[Cell, ...]] = [(it.label, *it.operating_point.values()) for it in records if it.operating_point]
    return [
        score_table([*found.items(), *(() if simulation is found else simulation.items())], caption),
        # Segments of one record share a row.
        Table(("Operating point of", *records[0].operating_point), list(dict.fromkeys(levels))),
    ]
