"""What tracking a record gives."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from symid.arrays import Array
from symid.assessment.fitted import Subject
from symid.assessment.result import Assessed
from symid.data.experiment import Experiment
from symid.errors import listed
from symid.files import PathLike
from symid.recursive.doubts import TRACK, subject_of
from symid.recursive.findings import Findings, Trajectory
from symid.recursive.structures.physical import Physical
from symid.recursive.structures.polynomials import ARX
from symid.recursive.tracker import Tracker
from symid.recursive.updating.state import TrackerState
from symid.results.estimates import Estimate, as_dict, estimate_table
from symid.results.formulas import TABLE_DIGITS, digits_needed, to_digits
from symid.results.labels import Labels
from symid.results.overlay import Overlay
from symid.results.scores import Score, score, score_table
from symid.results.summary import Summary, Table
from symid.results.verdict import Finding
from symid.spec.language.functions import value_of
from symid.spec.model import Model
from symid.spec.units import in_units_of

_NORMAL_95 = 1.959964

# In radians per row: where the printed coefficients of a difference equation must give its response.
_JUDGED_FREQUENCIES = np.geomspace(1e-5, 3, 100)


@dataclass(frozen=True)
class Tracked(Estimate):
    """A parameter's last value. Without an error bar `stderr` is None, and `note` gives a reason that is its own.

    It also unpacks as `(value, stderr, unit, note)`.
    """

    stderr: float | None = None  # type: ignore[assignment]

    @property
    def note(self) -> str:
        return self.status

    def _asdict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("value", "stderr", "unit", "note")}

    def __getitem__(self, index: Any) -> Any:
        return tuple(self._asdict().values())[index]

    def __len__(self) -> int:
        return 4


def _tracked(value: float, stderr: float, unit: str, note: str) -> Tracked:
    """The recursion's own standard error already allows for errors that follow one another."""
    if note or math.isnan(stderr):
        return Tracked(value, unit=unit, status=note)
    return Tracked(value, stderr, stderr, (value - _NORMAL_95 * stderr, value + _NORMAL_95 * stderr), unit)


def column_names(tracker: Tracker) -> list[str]:
    names = [name for name in tracker.names if name not in tracker._structure.hidden]
    outputs = [f"{kind}({name})" for name in tracker.outputs for kind in ("predicted", "error")]
    return ["t", *names, *(f"stderr({name})" for name in names), *outputs, "excitation(level)"]


def column_values(tracker: Tracker, rows: Trajectory, levels: Array) -> Array:
    shown = [name not in tracker._structure.hidden for name in tracker.names]
    outputs = np.stack([rows.prediction, rows.measured - rows.prediction], axis=2).reshape(len(levels), -1)
    return np.column_stack([rows.time, rows.estimate[:, shown], rows.stderr[:, shown], outputs, levels])


@dataclass(frozen=True, eq=False, repr=False)
class Tracking(Assessed):
    """The last estimate, and the way there. `tracker.update(state, ...)` goes on from it."""

    tracker: Tracker
    state: TrackerState
    label: str
    window: int
    warnings: tuple[str, ...]
    _rows: Trajectory
    _checks: Findings
    _levels: Callable[[], Array] = field(compare=False)
    # The latest rows that follow one another.
    _unbroken: Trajectory = field(compare=False)
    _notes: tuple[str, ...] = ()
    _labels: Labels = field(default_factory=Labels)

    _method = TRACK
    _plot = "tracking_plots.trajectories"

    @property
    def _findings(self) -> list[Finding]:
        """About the last estimate."""
        failed = Finding("the update failed too often", "not_converged", "Check the guesses and bounds")
        return [*([] if self.converged else [failed]), *self._checks.everything()]

    def _subject(self) -> Subject:
        return subject_of(self.tracker._structure, self._unbroken, self.tracker.names, has_time=True)

    @property
    def _samples(self) -> float:
        """Each counts for as much as the estimator remembers of it."""
        return max(float(np.sum(self.state.internal.residuals.sums[0])), 1.0)

    @property
    def _estimates(self) -> dict[str, Estimate]:
        return {
            name: Estimate(it.value, it.stderr_corrected, it.stderr_corrected, it.interval, it.unit, it.status)
            for name, it in self._parameters.items()
        }

    @property
    def _inputs(self) -> tuple[str, ...]:
        return tuple(self.tracker.inputs)

    @property
    def _experiments(self) -> list[Experiment]:
        """A tracker keeps no record."""
        return []

    @property
    def records(self) -> list[Overlay]:
        rows = self._rows
        measured = np.where(np.isnan(rows.prediction), np.nan, rows.measured)
        inputs = np.nan_to_num(rows.inputs)
        return [
            Overlay(self.label, rows.time, inputs, measured, rows.prediction, kind="prediction", _labels=self._labels)
        ]

    @property
    def time(self) -> Array:
        return self._rows.time

    @property
    def estimates(self) -> Mapping[str, Array]:
        """Each parameter after each sample."""
        return self._by_parameter(self._rows.estimate)

    @property
    def stderrs(self) -> Mapping[str, Array]:
        return self._by_parameter(self._rows.stderr)

    @property
    def errors(self) -> Mapping[str, Array]:
        """Each output less its prediction from the estimate before that sample."""
        return dict(zip(self.tracker.outputs, (self._rows.measured - self._rows.prediction).T, strict=True))

    @cached_property
    def excitation(self) -> Array:
        """The persistent-excitation level of the `window` samples up to each; NaN until there are so many."""
        return self._levels()

    @cached_property
    def _parameters(self) -> Mapping[str, Tracked]:
        structure, notes = self.tracker._structure, self._checks.notes
        units = {it.name: it.unit for it in structure.model.unknowns} if isinstance(structure, Physical) else {}
        last = self._by_parameter(np.array([self.state.estimate, self.state.stderr]))
        return {
            name: _tracked(float(value), float(stderr), units.get(name, ""), notes.get(name, ""))
            for name, (value, stderr) in last.items()
        }

    @property
    def parameters(self) -> dict[str, Tracked]:  # type: ignore[override]
        return self._with_model_errors(self._parameters)

    @property
    def converged(self) -> bool:
        """False if the update failed at more than one sample in a hundred."""
        return self._checks.counts.failed <= 0.01 * self._checks.counts.rows

    @property
    def a(self) -> Array:
        return self._coefficients("a")

    @property
    def b(self) -> Array:
        return self._coefficients("b")

    def columns(self) -> dict[str, Array]:
        """The table that `symid track --output` writes."""
        values = column_values(self.tracker, self._rows, self.excitation)
        return dict(zip(column_names(self.tracker), values.T, strict=True))

    def save_state(self, path: PathLike) -> None:
        self.tracker.save(self.state, path)

    def to_model(self) -> Model:
        """The model with the last estimate as its guesses."""
        model = self.tracker._structure.to_model(np.asarray(self.state.estimate), self._interval)
        return in_units_of(model, self._labels)

    def to_dict(self) -> dict[str, Any]:
        structure, findings, law = self.tracker._structure, self._checks, self.tracker.estimator
        found = structure.coefficients(np.asarray(self.state.estimate)) if isinstance(structure, ARX) else {}
        return {key: value.tolist() for key, value in found.items()} | {
            **self._common_keys(),
            "estimator": {"name": law.name, **dataclasses.asdict(law)},
            "linear": structure.linear,
            "rows": findings.counts.rows,
            "used": findings.counts.used,
            "parameters": {name: as_dict(it) | it._asdict() for name, it in self.parameters.items()},
            "derived": self._derived(),
            "outputs": {
                name: vars(it) | {"recent_rmse": it.rmse if it.samples else None} for name, it in self._scores.items()
            },
            "excitation": {"window": self.window, "level": findings.level, "unexcited": findings.unexcited},
            "warnings": list(self.warnings),
        }

    def summary(self) -> Summary:
        findings, law = self._checks, self.tracker.estimator
        settings = "".join(
            f", {key.replace('_', ' ')} {value:g}"
            for key, value in dataclasses.asdict(law).items()
            if isinstance(value, int | float)
        )
        recent = f"Over the last {len(findings.latest.time)} samples the excitation level is {findings.level:.3g}"
        used = f"{findings.counts.used} of {findings.counts.rows} samples used."
        blocks: list[Table | str] = [
            f"Estimator: {law.name}{settings}. {used}\n{self._form()}".strip(),
            estimate_table(self.parameters, caption=f"At t = {self.time[-1]:.10g}:", least_digits=self._digits()),
            estimate_table({name: Estimate(value) for name, value in self._derived().items()}, title="Derived"),
            score_table(self._scores.items(), f"{recent}, and the predictions score:"),
        ]
        return Summary(
            f"Tracking {self.tracker._structure.title} on {self.label}",
            blocks,
            self.warnings,
            self._verdict(),
            self._notes,
        )

    def _digits(self) -> int:
        """Return the digits that a difference equation's coefficients need to keep its response and its level."""
        structure, measured = self.tracker._structure, self._checks.latest.measured
        if not isinstance(structure, ARX) or structure.continuous or not np.isfinite(measured).any():
            return TABLE_DIGITS
        estimate, points = np.asarray(self.state.estimate), np.exp(1j * _JUDGED_FREQUENCIES)
        size = np.abs(structure.gains(estimate, points)).max(axis=0)
        # An error in the static gain acts on the whole level, and shows against the movement around it.
        movement = np.nanmax(measured) - np.nanmin(measured)
        share = min(movement / np.nanmax(np.abs(measured)), 1.0) if movement else 1.0
        return digits_needed(
            lambda digits: structure.gains(to_digits(estimate, digits), points), share * size, fewest=TABLE_DIGITS
        )

    def _form(self) -> str:
        structure = self.tracker._structure
        if isinstance(structure, ARX):
            return structure.equation()
        if not isinstance(structure, Physical):
            return ""
        if structure.regressor is not None:
            rows = (f"[{', '.join(map(str, row.values()))}] for {name}" for name, row in structure.regressor.items())
            return f"Linear in the parameters, with the regressor {listed(rows)[:300]}."
        if structure.model.process_noise:
            return "Recursive prediction-error update; the predictions are a Kalman filter's, with its noise held."
        if structure.model.states:
            return "Recursive prediction-error update; the predictions are a simulation with the running estimate."
        return "Recursive nonlinear least squares, linearised at the running estimate."

    def _derived(self) -> dict[str, float]:
        if not isinstance(structure := self.tracker._structure, Physical):
            return {}
        values = {**structure.model.knowns, **dict(zip(self.tracker.names, self.state.estimate.tolist(), strict=True))}
        return {name: value_of(expression, values) for name, expression in structure.model.derived.items()}

    @property
    def _scores(self) -> dict[str, Score]:
        latest = self._checks.latest
        columns = zip(self.tracker.outputs, latest.measured.T, (latest.measured - latest.prediction).T, strict=True)
        return {
            name: score(y + 0 * errors, errors, kind="prediction", horizon=1).labelled(self._labels, name)
            for name, y, errors in columns
        }

    @property
    def _interval(self) -> float:
        is_arx = isinstance(self.tracker._structure, ARX)
        return float(np.nan_to_num(self.state.internal.structure.clock.interval, nan=1.0)) if is_arx else 1.0

    def _coefficients(self, letter: str) -> Array:
        if not isinstance(structure := self.tracker._structure, ARX):
            raise AttributeError(f"only a tracked ARX has coefficients '{letter}'; see `parameters`")
        return structure.coefficients(np.asarray(self.state.estimate))[letter]

    def _by_parameter(self, table: Array) -> dict[str, Array]:
        hidden = self.tracker._structure.hidden
        return {name: column for name, column in zip(self.tracker.names, table.T, strict=True) if name not in hidden}
