"""How well simulated outputs match measured ones, and whether what is left looks like noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from symid.analysis.noise.autoregression import autocovariance, lagged_products
from symid.arrays import Array, root_mean_square
from symid.compiler.noisy import NoisyRunner
from symid.estimation.point import Point
from symid.estimation.scored import Scored
from symid.results.labels import Labels
from symid.results.scores import Score, score, score_table
from symid.results.summary import Cell, Result, Summary, Table, rounded

_BAND = 2.576


@dataclass(frozen=True, eq=False)
class Overlay:
    """One record's measured and simulated outputs: (samples, outputs).

    `operating_point` holds the levels that were taken from its first samples, by signal. Under process noise `kind` is
    "prediction", and `simulated` is that of each row from those before.
    """

    label: str
    t: Array
    inputs: Array
    measured: Array
    simulated: Array
    operating_point: dict[str, float]
    kind: str = "simulation"
    condition: str = ""
    _labels: Labels = field(default_factory=Labels)

    @property
    def errors(self) -> Array:
        return self.measured - self.simulated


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
        simulated.append(trace.outputs if trace.ok else np.nan * responder.experiment.outputs)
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


@dataclass(frozen=True, eq=False)
class Correlation:
    """White, independent residuals stay within `band` at 99 % of the `lags`."""

    lags: Array
    values: Array
    band: float

    @property
    def passes(self) -> bool:
        outside = np.abs(self.values) > self.band
        return bool(outside.sum() <= 1 + 0.06 * len(outside) and np.all(np.abs(self.values) < 1.6 * self.band))


@dataclass(frozen=True, repr=False, eq=False)
class ResidualTests(Result):
    """`auto[output]`, and `cross[output][input]`, where a positive lag is an earlier input."""

    auto: dict[str, Correlation]
    cross: dict[str, dict[str, Correlation]]

    def to_dict(self) -> dict[str, Any]:
        def plain(tests: dict[str, Correlation]) -> dict[str, Any]:
            return {name: vars(test) | {"passes": test.passes} for name, test in tests.items()}

        return {"auto": plain(self.auto), "cross": {name: plain(tests) for name, tests in self.cross.items()}}

    def summary(self) -> Summary:
        tests = [(y, "their own past", test, "white", "correlated in time") for y, test in self.auto.items()]
        tests += [
            (y, u, test, "independent", "the model misses some of its effect")
            for y, each in self.cross.items()
            for u, test in each.items()
        ]
        rows = [
            (y, other, rounded(np.abs(it.values).max(), 2), rounded(it.band, 2), good if it.passes else bad)
            for y, other, it, good, bad in tests
        ]
        return Summary(
            "Residual tests", [Table(("Residuals of", "Against", "Largest correlation", "99 % band", "Verdict"), rows)]
        )


def residual_tests(
    records: Sequence[Overlay], outputs: Sequence[str], inputs: Sequence[str], lags: int
) -> ResidualTests:
    """Lags count samples, and never reach across two records."""
    lags = max(min(lags, max(len(it.t) for it in records) // 4), 1)

    def centred(parts: list[Array]) -> list[Array]:
        mean = np.nanmean(np.concatenate(parts))
        return [np.nan_to_num(part - mean) for part in parts]

    auto: dict[str, Correlation] = {}
    cross: dict[str, dict[str, Correlation]] = {}
    for o, output in enumerate(outputs):
        if (count := sum(int(np.isfinite(it.measured[:, o]).sum()) for it in records)) < 4:
            continue
        errors = centred([it.errors[:, o] for it in records])
        if not (own := autocovariance(errors, lags))[0] > 0:
            continue
        auto[output], cross[output] = (
            Correlation(np.arange(1, lags + 1), own[1:] / own[0], _BAND / math.sqrt(count)),
            {},
        )
        for i, name in enumerate(inputs):
            signal = centred([it.inputs[:, i] for it in records])
            if np.ptp(np.concatenate(signal)) == 0:
                continue
            theirs = autocovariance(signal, lags)
            pairs = list(zip(signal, errors, strict=True))
            later = np.sum([lagged_products(u, e, lags) for u, e in pairs], axis=0)
            earlier = np.sum([lagged_products(e, u, lags) for u, e in pairs], axis=0)
            values = np.concatenate([earlier[:0:-1], later]) / sum(map(len, errors)) / math.sqrt(own[0] * theirs[0])
            # Bartlett's formula: two slow signals look alike by chance more often.
            spread = max(2 * (own / own[0]) @ (theirs / theirs[0]) - 1, 0.1)
            cross[output][name] = Correlation(np.arange(-lags, lags + 1), values, _BAND * math.sqrt(spread / count))
    return ResidualTests(auto, cross)
