"""What a step test found."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from symid.arrays import Array
from symid.assessment.fitted import Subject
from symid.assessment.result import Assessed
from symid.blackbox.step.bump import Bump
from symid.blackbox.step.doubts import STEP
from symid.blackbox.step.process import MEANINGS, Process
from symid.blackbox.step.spectral import FrequencyPoints
from symid.data.experiment import Experiment
from symid.errors import DataError
from symid.results.estimates import Estimate, as_dicts, estimate_table
from symid.results.formulas import digits_between
from symid.results.overlay import Overlay
from symid.results.scores import Score, score, score_table
from symid.results.summary import Summary, Table, rounded
from symid.results.verdict import Finding

if TYPE_CHECKING:
    from symid.spec.model import Model


@dataclass(frozen=True, eq=False)
class StepModel:
    """One method's model. The errors are those of its simulation, over the rows from the step on.

    `frequency_error` is the largest relative error against a reference, in percent, down to a phase of -180 degrees.
    """

    method: str
    structure: str
    frequency_error: float
    _score: Score
    _process: Process = field(repr=False)
    _bump: Bump = field(repr=False)

    @property
    def sse(self) -> float:
        return self._score.sse

    @property
    def rmse(self) -> float:
        return self._score.rmse

    @property
    def fit_percent(self) -> float:
        return self._score.fit_percent

    @property
    def values(self) -> dict[str, float]:
        return {name: value for name, (value, _) in self._process.parameters().items()}

    @property
    def simulated(self) -> Array:
        """The output in every row of the record."""
        return self._bump.simulate_record(self._process)

    def to_dict(self) -> dict[str, Any]:
        scores = {
            name: getattr(self, name)
            for name in ("method", "structure", "sse", "rmse", "fit_percent", "frequency_error")
        }
        return scores | {"kind": "simulation", "transfer": self._process.transfer, "values": self.values}

    def to_model(self) -> "Model":
        from symid.spec.loading import load
        from symid.spec.units import in_units_of

        return in_units_of(load(self._document()), self._bump.experiment.labels)

    def _document(self) -> dict[str, Any]:
        bump, process = self._bump, self._process
        parameters = {
            name: {
                "guess": value,
                **({} if name in ("K", "tau_z") else {"min": 0}),
                "description": _meaning(self, name),
            }
            for name, value in self.values.items()
        }
        document = {"name": process.form, "inputs": ["u"], "outputs": ["y"], "parameters": parameters}
        u = bump.input
        if bump.slope is not None:
            parameters |= {"drift": {"guess": bump.slope}, "y_rest": {"guess": bump.baseline}}
            constants = {"u_rest": bump.input_before, "t_step": float(bump.experiment.time[bump.row])}
            transfer = {"response": f"{process.transfer} * (u - u_rest)"}
            outputs = {"y": "y_rest + drift*(t - t_step) + response"}
            return document | {"constants": constants, "transfer": transfer, "outputs": outputs}
        is_steady = np.all(u[: bump.row] == bump.input_before) and u[bump.row] != bump.input_before
        if is_steady and bump.resting_samples == np.isfinite(bump.experiment.outputs[: bump.row]).sum():
            return document | {"operating_point": "first", "transfer": {"y": f"{process.transfer} * u"}}
        # The rows before the step do not give the rest: they are noisy, or there are none.
        constants = {"u_rest": bump.input_before, "y_rest": bump.baseline}
        transfer = {"y": f"y_rest + {process.transfer} * (u - u_rest)"}
        return document | {"constants": constants, "transfer": transfer}


def scored(bump: Bump, method: str, structure: str, process: Process, frequency_error: float) -> StepModel:
    found = score(bump.y, bump.y - bump.simulate(process), initial_state="at rest").labelled(
        bump.experiment.labels, "y"
    )
    return StepModel(method, structure, frequency_error, found, process, bump)


def _meaning(model: StepModel, name: str) -> str:
    return "slope of the output for a unit input" if name == "K" and model._process.integrates else MEANINGS[name]


@dataclass(frozen=True, repr=False, eq=False)
class StepResult(Assessed):
    """`chosen` is the model that was asked for, and `recommended` the best supported of `candidates`.

    Both are None, and the numbers NaN, when the output shows no response.
    """

    chosen: StepModel | None
    recommended: StepModel | None
    candidates: tuple[StepModel, ...]
    settled: bool
    converged: bool
    _parameters: dict[str, Estimate]
    _findings: Sequence[Finding]
    _bump: Bump
    _points: FrequencyPoints | None = None
    _make_subject: Callable[[], Subject] = Subject

    _method = STEP
    _plot = "blackbox_plots.step_response"

    def _subject(self) -> Subject:
        return self._make_subject()

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self._notes, *(it.text for it in self._findings))

    @property
    def _notes(self) -> tuple[str, ...]:
        return self._bump.experiment.notes

    @property
    def _experiments(self) -> list[Experiment]:
        return [self._bump.experiment]

    @property
    def _inputs(self) -> list[str]:
        return ["u"]

    @property
    def _scores(self) -> dict[str, Score]:
        return {"y": self.chosen._score} if self.chosen else {}

    @property
    def _meaningful(self) -> list[str]:
        return [name for name in self._parameters if name != "drift"]

    @property
    def records(self) -> list[Overlay]:
        it, inputs = self._bump.experiment, self._bump.input[:, None]
        simulated = [self.chosen.simulated[:, None]] if self.chosen else []
        return [Overlay(it.label, it.time, inputs, it.outputs, own, _labels=it.labels) for own in simulated]

    @property
    def gain(self) -> float:
        return self.chosen._process.gain if self.chosen else math.nan

    @property
    def time_constant(self) -> float:
        """Of a second-order model, the coefficient of s in its denominator: the sum of its two lags."""
        return self.chosen._process.lag if self.chosen else math.nan

    @property
    def delay(self) -> float:
        return self.chosen._process.delay if self.chosen else math.nan

    @property
    def sse(self) -> float:
        return self.chosen.sse if self.chosen else math.nan

    @property
    def step(self) -> dict[str, Any]:
        """What was read from the record."""
        bump = self._bump
        return {
            "time": float(bump.experiment.time[bump.row]),
            "input_before": bump.input_before,
            "size": bump.size,
            "is_single": bump.is_single_step,
            "baseline": bump.baseline,
            "final_value": bump.baseline + bump.final,
        }

    def to_model(self) -> "Model":
        if self.chosen is None:
            raise DataError(f"{self._bump.experiment.label}: the output shows no response, so there is no model")
        return self.chosen.to_model()

    def to_dict(self) -> dict[str, Any]:
        points = self._points
        response = points and {
            "omega": points.omega,
            "magnitude": points.magnitude,
            "phase_degrees": np.degrees(points.phase) - 180 * (points.sign < 0),
        }
        return {
            **{name: getattr(self, name) for name in ("gain", "time_constant", "delay", "sse")},
            **(self.chosen.to_dict() if self.chosen else {}),
            **self._common_keys(),
            "outputs": as_dicts(self._scores),
            "step": self.step,
            "settled": self.settled,
            "recommended": self.recommended and self.recommended.to_dict(),
            "candidates": [it.to_dict() for it in self.candidates],
            "frequency_response": response,
        }

    def summary(self) -> Summary:
        bump, chosen, step = self._bump, self.chosen, self.step
        before, count = bump.input_before, bump.resting_samples
        (u0, u1), (y0, y1) = (
            [f"{level:.{digits_between(*levels)}g}" for level in levels]
            for levels in ((before, before + bump.size), (bump.baseline, step["final_value"]))
        )
        moved = f"steps from {u0} to {u1}" if bump.is_single_step else f"leaves {u0}; it moves on, and ends at {u1}"
        found = (
            f"At t = {step['time']:.10g} the input {moved}. The output "
            f"goes from {y0} ({f'the mean of {count} samples' if count > 1 else 'one sample'}) to {y1}."
        )
        title = f"Step test of {bump.experiment.label}"
        if chosen is None:
            return Summary(f"{title}: no response", [found], self.warnings, self._verdict(), self._notes)
        blocks: list[Table | str] = [
            found,
            f"G(s) = {chosen._process.transfer}",
            estimate_table(self.parameters, {name: _meaning(chosen, name) for name in self.parameters}),
            score_table([("y", chosen._score)], f"Simulation from the step on, with SSE {chosen.sse:.4g}:"),
        ]
        if len(self.candidates) > 1 and (best := self.recommended):
            advice = "the model above" if best is chosen else f"--method {best.method} --structure {best.structure}"
            blocks += [self._comparison(), f"Recommended (*): {advice}. More parameters must earn their place."]
        verdict, notes = self._verdict("check it on a step of another size"), bump.experiment.notes
        return Summary(
            f"{title}: {chosen.structure} model by the {chosen.method} method", blocks, self.warnings, verdict, notes
        )

    def _comparison(self) -> Table:
        rows = [
            (
                it.method + " *" * (it is self.recommended),
                it.structure,
                rounded(it.rmse, 3),
                rounded(it.frequency_error, 3),
                " ".join(f"{name}={value:.4g}" for name, value in it.values.items()),
            )
            for it in self.candidates
        ]
        header = ("Method", "Structure", "RMSE", "Frequency error %", "Parameters")
        return Table(header, rows, "All methods, by the error of their simulation:")
