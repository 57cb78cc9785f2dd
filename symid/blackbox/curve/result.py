"""A fitted static curve."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from symid.arrays import Array
from symid.assessment.fitted import Subject
from symid.assessment.result import Assessed
from symid.blackbox.curve.bases import Basis
from symid.blackbox.curve.doubts import CURVE, Readings, subject_of
from symid.blackbox.regression import folded
from symid.data.experiment import Experiment
from symid.errors import DataError, require_choice
from symid.results.estimates import Estimate, as_dicts, estimate_table
from symid.results.formulas import digits_between, digits_needed, to_digits
from symid.results.overlay import Overlay
from symid.results.scores import Score, score_table
from symid.results.summary import Summary, Table, rounded, show
from symid.results.verdict import Finding

if TYPE_CHECKING:
    from symid.spec.model import Model

RISING, FALLING = "rising", "falling"
_JUDGED_POINTS = 500


@dataclass(frozen=True, eq=False)
class Branch:
    """The curve through some of the rows, which lie between `low` and `high`. `name` is empty without hysteresis."""

    name: str
    bases: tuple[Basis, ...]
    coefficients: Array
    low: float
    high: float

    @property
    def names(self) -> list[str]:
        return [basis.name + f"_{self.name}" * bool(self.name) for basis in self.bases]

    def __call__(self, x: Array, hold: bool) -> Array:
        x = np.clip(x, self.low, self.high) if hold else x
        return np.asarray(sum(value * basis(x) for value, basis in zip(self.coefficients, self.bases, strict=True)))


@dataclass(frozen=True)
class Direction:
    """Whether x is rising: a slider with `play` on either side is dragged along, and its last move counts."""

    play: float
    start: float
    is_rising: bool

    def of(self, x: Array) -> np.ndarray:
        slider, is_rising, rising = self.start, self.is_rising, np.empty(len(x), bool)
        for row, value in enumerate(x.tolist()):
            moved = min(max(slider, value - self.play), value + self.play)
            rising[row] = is_rising = is_rising if moved == slider else moved > slider
            slider = moved
        return rising


@dataclass(frozen=True, repr=False, eq=False)
class CurveResult(Assessed):
    """Call it with values of x to evaluate the curve.

    `rmse` is that of the fitted rows. `cv_rmse` is that of predicting each set point from a fit to the others, and
    `search` has it for each order that was tried.
    """

    order: int | None
    ridge: float
    hold: bool
    cv_rmse: float
    search: dict[int, float]
    _parameters: dict[str, Estimate]
    _score: Score
    _findings: Sequence[Finding]
    _branches: tuple[Branch, ...]
    _direction: Direction | None
    _experiment: Experiment
    _readings: Sequence[Readings]

    _method = CURVE
    _plot = "blackbox_plots.static_curve"

    def _subject(self) -> Subject:
        if self.ridge:
            # The coefficients are biased on purpose.
            return Subject()
        return subject_of(self._experiment, self._readings, {name: it.value for name, it in self._parameters.items()})

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self._notes, *(it.text for it in self._findings))

    @property
    def _notes(self) -> tuple[str, ...]:
        return self._experiment.notes

    @property
    def _experiments(self) -> list[Experiment]:
        return [self._experiment]

    @property
    def _inputs(self) -> list[str]:
        return ["x"]

    @property
    def _scores(self) -> dict[str, Score]:
        return {"y": self._score}

    @property
    def _meaningful(self) -> list[str]:
        """Of more than a line, a single coefficient may move far while the curve stays as it is."""
        return list(self._parameters) if len(self._branches[0].bases) <= 2 else []

    @property
    def records(self) -> list[Overlay]:
        it = self._experiment
        return [Overlay(it.label, it.time, it.inputs, it.outputs, self(it.inputs), _labels=it.labels)]

    @property
    def converged(self) -> bool:
        """Linear least squares has nothing to iterate."""
        return True

    @property
    def rmse(self) -> float:
        return self._score.rmse

    @property
    def fit_percent(self) -> float:
        return self._score.fit_percent

    def __call__(self, x: Any, *, branch: str | None = None) -> Array:
        """With hysteresis and no `branch`, the values of x are a sequence whose direction picks the branch."""
        x = np.asarray(x, dtype=float)
        if branch is not None or self._direction is None:
            return self._branch(branch)(x, self.hold)
        rising, falling = (each(x, self.hold) for each in self._branches)
        return np.where(self._direction.of(x.ravel()).reshape(x.shape), rising, falling)

    def to_model(self, *, branch: str | None = None) -> "Model":
        """A static model. With hysteresis and no `branch`, a discrete one that remembers the direction of x."""
        from symid.spec.loading import load
        from symid.spec.units import in_units_of

        return in_units_of(load(self._document(branch)), self._experiment.labels)

    def _document(self, branch: str | None) -> dict[str, Any]:
        direction = self._direction if branch is None else None
        parameters: dict[str, float] = {}
        definitions: dict[str, str] = {}
        formulas = []
        for each in self._branches if direction else [self._branch(branch)]:
            variable = f"x_{each.name or 'held'}" if self.hold else "x"
            definitions |= {variable: f"clip(x, {each.low!r}, {each.high!r})"} if self.hold else {}
            parameters |= dict(zip(each.names, each.coefficients, strict=True))
            formulas.append(
                " + ".join(it.times(name, variable) for it, name in zip(each.bases, each.names, strict=True))
            )
        document: dict[str, Any] = {"name": "curve", "inputs": ["x"], "parameters": parameters}
        if direction is None:
            return document | ({"definitions": definitions} if self.hold else {}) | {"outputs": {"y": formulas[0]}}
        definitions |= {
            "dragged": f"clip(slider, x - {direction.play!r}, x + {direction.play!r})",
            "heading": "where(dragged > slider, 1, where(dragged < slider, -1, direction))",
        }
        memory = {
            "sample_time": self._sample_time(),
            "states": {"slider": direction.start, "direction": 1 if direction.is_rising else -1},
            "definitions": definitions,
            "updates": {"slider": "dragged", "direction": "heading"},
            "outputs": {"y": f"where(heading > 0, {formulas[0]}, {formulas[1]})"},
        }
        return document | memory

    @cached_property
    def _digits(self) -> int:
        """Return the digits that the printed coefficients need, at the measured points and between them."""
        measured = np.quantile(self._experiment.inputs[:, 0], np.linspace(0, 1, _JUDGED_POINTS), method="nearest")
        x = np.append(measured, np.linspace(measured[0], measured[-1], _JUDGED_POINTS))

        def values(digits: int) -> Array:
            printed = (replace(each, coefficients=to_digits(each.coefficients, digits)) for each in self._branches)
            return np.column_stack([each(x, hold=True) for each in printed])

        return digits_needed(
            values, np.nanmax(self._experiment.outputs) - np.nanmin(self._experiment.outputs) or None, self.rmse
        )

    def equations(self) -> list[str]:
        """Return the formula of each branch, with as many digits as it takes to give the fitted curve."""
        lines, digits = [], self._digits
        for each in self._branches:
            terms = [it.times(f"{value:.{digits}g}") for it, value in zip(each.bases, each.coefficients, strict=True)]
            formula = terms[0] + "".join(f" - {it[1:]}" if it[0] == "-" else f" + {it}" for it in terms[1:])
            lines.append(f"{each.name}: " * bool(each.name) + f"y = {formula}")
        return lines

    def to_dict(self) -> dict[str, Any]:
        return {
            "equations": self.equations(),
            **self._common_keys(),
            "outputs": as_dicts({"y": self._score}),
            "basis": {basis.name: basis.text for basis in self._branches[0].bases},
            "range": {each.name or "x": (each.low, each.high) for each in self._branches},
            **{name: getattr(self, name) for name in ("order", "ridge", "hold", "rmse", "fit_percent", "cv_rmse")},
            "search": [{"order": order, "cv_rmse": error} for order, error in self.search.items()],
        }

    def summary(self) -> Summary:
        digits = max(digits_between(each.low, each.high) for each in self._branches)
        ranges = " and ".join(
            f"{each.low:.{digits}g} to {each.high:.{digits}g} {each.name}".strip() for each in self._branches
        )
        outside = "the end values are held" if self.hold else "the formula is extrapolated"
        texts = {name: it.text for each in self._branches for name, it in zip(each.names, each.bases, strict=True)}
        tried = [(order, rounded(error, 4), "chosen" * (order == self.order)) for order, error in self.search.items()]
        blocks: list[Table | str] = [
            "\n".join([*map(folded, self.equations()), f"Measured for x from {ranges}.", f"Outside that, {outside}."]),
            estimate_table(
                self.parameters,
                {name: f"times {text}" * (text != "1") for name, text in texts.items()},
                least_digits=self._digits,
            ),
            f"Ridge {self.ridge:.3g} pulls the coefficients towards zero, so they have no error bars."
            * (self.ridge > 0),
            score_table([("y", self._score)], "On the fitted rows:"),
            f"Prediction of each set point from the others: RMSE {show(self.cv_rmse, 4) or 'unknown'}.",
            Table(("Order", "Prediction RMSE", ""), tried, "The lowest order that predicts as well as any other:"),
        ]
        verdict, notes = self._verdict("save it (--save-model) and use it as a model"), self._experiment.notes
        return Summary(f"Static curve of {self._experiment.label}", blocks, self.warnings, verdict, notes)

    def _branch(self, name: str | None) -> Branch:
        if name is None:
            return self._branches[0]
        require_choice("branch", name, [each.name for each in self._branches if each.name])
        return self._branches[name == FALLING]

    def _sample_time(self) -> float:
        """Only the order of the rows matters, but a discrete model must match the record's time."""
        steps = np.diff(self._experiment.time)
        if not np.all(np.abs(steps - steps.mean()) < 0.05 * steps.mean()):
            raise DataError(
                f"{self._experiment.label}: a model with hysteresis is discrete, and these rows are unevenly spaced in "
                "time. Give --dt 1 to count rows instead, or take one branch with to_model(branch=...)"
            )
        return float(f"{steps.mean():.12g}")
