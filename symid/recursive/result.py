"""What tracking a record gives."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from symid.data.record import Array
from symid.errors import listed
from symid.files import PathLike
from symid.recursive.findings import Findings, Rows
from symid.recursive.physical import Physical
from symid.recursive.polynomials import ARX
from symid.recursive.state import State
from symid.recursive.tracker import Tracker
from symid.spec.functions import value_of
from symid.spec.model import Model
from symid.summary import Result, Summary, Table, rounded


class Tracked(NamedTuple):
    """A parameter's last value. `note` says why there is no `stderr`, if the reason is its own."""

    value: float
    stderr: float | None
    unit: str = ""
    note: str = ""


def column_names(tracker: Tracker) -> list[str]:
    names = [name for name in tracker.names if name not in tracker._structure.hidden]
    outputs = [f"{kind}({name})" for name in tracker.outputs for kind in ("predicted", "error")]
    return ["t", *names, *(f"stderr({name})" for name in names), *outputs, "excitation(level)"]


def column_values(tracker: Tracker, rows: Rows, levels: Array) -> Array:
    shown = [name not in tracker._structure.hidden for name in tracker.names]
    outputs = np.stack([rows.prediction, rows.measured - rows.prediction], axis=2).reshape(len(levels), -1)
    return np.column_stack([rows.time, rows.estimate[:, shown], rows.stderr[:, shown], outputs, levels])


@dataclass(frozen=True, eq=False, repr=False)
class Tracking(Result):
    """The last estimate, and the way there. `tracker.update(state, ...)` goes on from it."""

    tracker: Tracker
    state: State
    label: str
    window: int
    warnings: tuple[str, ...]
    _rows: Rows
    _findings: Findings
    _levels: Callable[[], Array] = field(compare=False)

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
    def parameters(self) -> Mapping[str, Tracked]:
        structure, notes = self.tracker._structure, self._findings.notes
        units = {it.name: it.unit for it in structure.model.unknowns} if isinstance(structure, Physical) else {}
        last = self._by_parameter(np.array([self.state.estimate, self.state.stderr]))
        return {
            name: Tracked(
                float(value),
                None if name in notes or math.isnan(stderr) else float(stderr),
                units.get(name, ""),
                notes.get(name, ""),
            )
            for name, (value, stderr) in last.items()
        }

    @property
    def converged(self) -> bool:
        """False if the update failed at more than one sample in a hundred. Doubts are in `warnings`."""
        return self._findings.counts.failed <= 0.01 * self._findings.counts.rows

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
        return self.tracker._structure.to_model(np.asarray(self.state.estimate), self._interval)

    def to_dict(self) -> dict[str, Any]:
        structure, findings, law = self.tracker._structure, self._findings, self.tracker.estimator
        found = structure.coefficients(np.asarray(self.state.estimate)) if isinstance(structure, ARX) else {}
        return {key: value.tolist() for key, value in found.items()} | {
            "converged": self.converged,
            "estimator": {"name": law.name, **dataclasses.asdict(law)},
            "linear": structure.linear,
            "rows": findings.counts.rows,
            "used": findings.counts.used,
            "parameters": {name: it._asdict() for name, it in self.parameters.items()},
            "derived": self._derived(),
            "outputs": {name: {"recent_rmse": rmse} for name, rmse in self._recent_errors().items()},
            "excitation": {"window": self.window, "level": findings.level, "unexcited": findings.unexcited},
            "warnings": list(self.warnings),
        }

    def summary(self) -> Summary:
        findings, law = self._findings, self.tracker.estimator
        settings = "".join(
            f", {key.replace('_', ' ')} {value:g}"
            for key, value in dataclasses.asdict(law).items()
            if isinstance(value, int | float)
        )
        rows = [[name, it.value, rounded(it.stderr, 2), it.unit, it.note] for name, it in self.parameters.items()]
        errors = listed(f"{rmse:.3g} for {name}" for name, rmse in self._recent_errors().items() if rmse is not None)
        recent = f"Over the last {len(findings.latest.time)} samples the excitation level is {findings.level:.3g}"
        used = f"{findings.counts.used} of {findings.counts.rows} samples used."
        blocks: list[Table | str] = [
            f"Estimator: {law.name}{settings}. {used}\n{self._form()}".strip(),
            Table(["parameter", "value", "std. error", "unit", "note"], rows, f"At t = {self.time[-1]:.10g}:"),
            Table(["derived", "value"], [list(pair) for pair in self._derived().items()]),
            recent + (f", and the RMS error of the predictions is {errors}." if errors else "."),
        ]
        return Summary(f"Tracking {self.tracker._structure.title} on {self.label}", blocks, self.warnings)

    def _form(self) -> str:
        structure = self.tracker._structure
        if isinstance(structure, ARX):
            return structure.equation()
        if not isinstance(structure, Physical):
            return ""
        if structure.regressor is not None:
            rows = (f"[{', '.join(map(str, row.values()))}] for {name}" for name, row in structure.regressor.items())
            return f"Linear in the parameters, with the regressor {listed(rows)[:300]}."
        if structure.model.states:
            return "Recursive prediction-error update; the predictions are a simulation with the running estimate."
        return "Recursive nonlinear least squares, linearised at the running estimate."

    def _derived(self) -> dict[str, float]:
        if not isinstance(structure := self.tracker._structure, Physical):
            return {}
        values = {**structure.model.knowns, **dict(zip(self.tracker.names, self.state.estimate.tolist(), strict=True))}
        return {name: value_of(expression, values) for name, expression in structure.model.derived.items()}

    def _recent_errors(self) -> dict[str, float | None]:
        errors = (self._findings.latest.measured - self._findings.latest.prediction).T
        kept = (column[np.isfinite(column)] for column in errors)
        return {
            name: float(np.sqrt(np.mean(column**2))) if len(column) else None
            for name, column in zip(self.tracker.outputs, kept, strict=True)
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
