"""What is kept of each record's fit, and how that looks in a table and in JSON."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from symid.analysis.propagation import units_of
from symid.analysis.uncertainty import LEVEL
from symid.data.experiment import Experiment
from symid.estimation.traced.report import Report
from symid.fitting.result import Fit
from symid.results.estimates import FIXED, Estimate, as_dicts, interval_around
from symid.results.verdict import Grade
from symid.spec.model import Model


@dataclass(frozen=True)
class Row:
    """`scores` has each output's `rmse`, `fit_percent` and `samples`. A bad record has only its `failure`."""

    estimates: dict[str, Estimate] = field(default_factory=dict)
    scores: dict[str, dict[str, float]] = field(default_factory=dict)
    converged: bool = False
    tolerance_met: bool = False
    iterations: int = 0
    doubts: dict[str, str] = field(default_factory=dict)
    failure: str = ""
    notes: tuple[str, ...] = ()
    grade: Grade = "unreliable"

    @classmethod
    def of_fit(cls, result: Fit) -> "Row":
        # Copies, with their model errors read, so that no row keeps its whole fit alive.
        found = result._of_first_segments(result.parameters) | result.derived
        estimates = {name: replace(it) for name, it in found.items() if it.status != FIXED}
        scores = {name: _score(it.rmse, it.fit_percent, it.samples) for name, it in result.outputs.items()}
        is_accurate = all(it.error <= 10 * it.tolerance for it in result._objective.responders)
        notes, segments = tuple(result._notes), result._settings.segments
        if segments > 1:
            notes += (f"{result._experiments[0].label}: unstable or chaotic, so it was fitted in {segments} segments",)
        return cls(
            estimates, scores, result.converged, is_accurate, result.iterations, result.doubts, "", notes, result.grade
        )

    @classmethod
    def of_report(cls, model: Model, report: Report, experiment: Experiment) -> "Row":
        """Of a fit that converged, and whose residuals gave no cause to look further."""
        from scipy.special import stdtrit

        halves = stdtrit(min(report.freedom, 1e12), (1 + LEVEL) / 2) * report.stderr_corrected
        known, notes = units_of(model, experiment.labels), experiment.notes
        units = {it.name: known[it.name] for it in model.unknowns} | dict.fromkeys(model.derived, "")
        scales = {it.name: it.scale for it in model.unknowns}
        numbers = np.array([report.values, report.stderr, report.stderr_corrected, halves]).T.tolist()
        estimates = {
            name: Estimate(value, stderr, corrected, interval_around(value, half, scales.get(name, "linear")), unit)
            for (name, unit), (value, stderr, corrected, half) in zip(units.items(), numbers, strict=True)
        }
        each = zip(model.outputs, report.rmse.tolist(), report.spread.tolist(), report.counts.tolist(), strict=True)
        scores = {
            it.name: _score(rmse, 100 * (1 - rmse / spread) if spread else math.nan, int(count))
            for it, rmse, spread, count in each
        }
        return cls(estimates, scores, True, True, int(report.iterations), notes=notes, grade="sound")

    @property
    def reasons(self) -> list[str]:
        """Why it deserves a closer look."""
        if self.failure:
            return [self.failure]
        statuses = [
            f"{name} is {it.status.replace('at bound', 'at a bound')}"
            for name, it in self.estimates.items()
            if it.status
        ]
        missed = ["the integration misses its tolerance"] * (not self.tolerance_met)
        return [*(f"[{code}] {text}" for code, text in self.doubts.items()), *statuses, *missed]

    def to_dict(self) -> dict[str, Any]:
        parts = {key: value for key, value in vars(self).items() if key not in ("estimates", "scores")}
        return {
            "parameters": as_dicts(self.estimates),
            "outputs": self.scores,
        } | parts

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> "Row":
        """From JSON, in which a number that is not finite is null."""

        def number(value: Any) -> Any:
            return tuple(map(number, value)) if isinstance(value, list) else math.nan if value is None else value

        parts = dict(content)
        estimates, scores = (
            {name: {key: number(value) for key, value in it.items()} for name, it in parts.pop(part).items()}
            for part in ("parameters", "outputs")
        )
        parts["notes"] = tuple(parts["notes"])
        # A store from before the grades has no measure of the harm of its doubts.
        parts.setdefault("grade", "unreliable" if parts["doubts"] or not parts["converged"] else "sound")
        for it in estimates.values():
            if math.isnan(it.get("model_error", math.nan)):
                it["model_error"] = 0.0 if parts["grade"] == "sound" else math.inf
        return cls({name: Estimate(**it) for name, it in estimates.items()}, scores, **parts)


def _score(rmse: float, fit_percent: float, samples: int) -> dict[str, float]:
    return {"rmse": rmse, "fit_percent": fit_percent, "samples": samples}
