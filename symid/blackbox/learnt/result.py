"""A model that was learnt from data alone: its scores, its doubts and its model file."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from symid.analysis.doubts.case import Case, Observed
from symid.analysis.doubts.examination import doubts_of
from symid.analysis.initial_rows import in_words
from symid.arrays import Array
from symid.blackbox.learnt.scaled import Learnt, Scale, Setting
from symid.blackbox.records import require_interval
from symid.blackbox.regression import Part, Spread
from symid.blackbox.remedies import BY_FITTING
from symid.data.experiment import DataLike, Experiment, as_experiment
from symid.data.labelling import about_units
from symid.errors import whole_number
from symid.results.estimates import as_dicts
from symid.results.ranges import beyond_range
from symid.results.scores import Score, score, score_table
from symid.results.summary import Result, Summary, Table
from symid.results.verdict import FRESH_DATA, Finding, Verdict, doubts_among

if TYPE_CHECKING:
    from symid.spec.model import Model

_MOST_EXAMINED = 20_000
_LEAST_FIT = 20


class Run(NamedTuple):
    experiment: Experiment
    simulated: Array
    start: str


@dataclass(frozen=True, repr=False, eq=False)
class LearntResult(Result):
    """`held_out` is each output's error on the last rows, of this structure when it was fitted without them."""

    _setting: Setting
    _learnt: Learnt
    held_out: dict[str, float]
    _findings: tuple[Finding, ...]

    _name = ""
    # Whether the model is only good within the range of its data.
    _is_bounded = False
    # The verdict without doubts, and the next step if it is not to validate.
    _believed = ("No doubts. The coefficients have no intervals; the scores say how good it is", "")
    _remedies: ClassVar[Mapping[str, str]] = {}

    @property
    def sample_time(self) -> float:
        return self._setting.sample_time

    def _simulated(self, experiment: Experiment, start: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._setting.outputs.up(self._learnt.simulate(self._setting.inputs.down(experiment.inputs), start))

    @cached_property
    def _runs(self) -> list[Run]:
        pairs = zip(self._setting.experiments, self._learnt.starts, strict=True)
        return [Run(it, self._simulated(it, start), "fitted to each record") for it, start in pairs]

    @cached_property
    def _fresh(self) -> list[Run]:
        setting, runs = self._setting, []
        for fitted, whole, start in zip(setting.experiments, setting.whole, self._learnt.starts, strict=True):
            if (cut := len(fitted)) < len(whole):
                runs.append(
                    Run(
                        whole.rows(cut, len(whole)),
                        self._simulated(whole, start)[cut:],
                        "carried on from the fitted part",
                    )
                )
        for it in setting.fresh:
            rows = min(max(10 * len(self._learnt.starts[0]) // len(self.held_out), 50), len(it) // 4)
            start = self._learnt.start_for(
                setting.inputs.down(it.inputs[:rows]), setting.outputs.down(it.outputs[:rows])
            )
            runs.append(Run(it.blanked(0, rows), self._simulated(it, start), in_words(rows)))
        return runs

    def _scores(self, runs: Sequence[Run]) -> dict[str, Score]:
        if not runs:
            return {}
        measured, simulated = (
            np.vstack([it.experiment.outputs for it in runs]),
            np.vstack([it.simulated for it in runs]),
        )
        start = ", or ".join(dict.fromkeys(it.start for it in runs))
        each = zip(self._setting.outputs.names, measured.T, simulated.T, strict=True)
        return {
            name: score(y, y - own, initial_state=start).labelled(self._setting.labels, name) for name, y, own in each
        }

    @cached_property
    def outputs(self) -> dict[str, Score]:
        return self._scores(self._runs)

    @cached_property
    def validation(self) -> dict[str, Score]:
        return self._scores(self._fresh)

    def simulate(self, data: DataLike, *, experiment: int = 1) -> dict[str, Array]:
        """The response to a record's inputs, from the initial state of a fitted experiment."""
        inputs, outputs = self._setting.inputs.names, self._setting.outputs.names
        record = as_experiment(data, inputs, outputs, need_outputs=False, dt=self.sample_time)
        require_interval(record, self.sample_time)
        return dict(zip(outputs, self._simulated(record, self._start(experiment)).T, strict=True))

    def _start(self, experiment: int) -> Array:
        return self._learnt.starts[whole_number("the experiment", experiment, 1, len(self._learnt.starts)) - 1]

    def to_model(self, *, experiment: int = 1) -> "Model":
        """It simulates as `simulate` does."""
        from symid.spec.loading import load

        inputs, outputs = self._setting.inputs, self._setting.outputs
        stem = "m_" if any(not it.startswith(("u", "y")) for it in (*inputs.names, *outputs.names)) else ""
        while stem and any(it.startswith(stem) for it in (*inputs.names, *outputs.names)):
            stem += "m_"
        scaled = [f"{stem}in{k + 1}" for k in range(len(inputs.names))]
        tables, formulas = self._learnt.tables(scaled, self._start(experiment), stem)
        down = (f"({name} - {level!r})/{spread!r}".replace("- -", "+ ") for name, level, spread in _each(inputs))
        up = (f"{level!r} + {spread!r}*({it})" for it, (_, level, spread) in zip(formulas, _each(outputs), strict=True))
        tables["definitions"] = dict(zip(scaled, down, strict=True)) | tables.get("definitions", {})
        tables["outputs"] = {
            name: {"equation": it} | own for (name, own), it in zip(self._entries(outputs).items(), up, strict=True)
        }
        head = {"name": self._name, "description": self._title, "sample_time": self.sample_time}
        head |= {"time_unit": unit} if (unit := self._setting.labels.unit("t")) else {}
        return load(head | {"inputs": self._entries(inputs)} | {key: it for key, it in tables.items() if it})

    def _entries(self, scale: Scale) -> dict[str, dict[str, Any]]:
        each = zip(scale.names, scale.lowest.tolist(), scale.highest.tolist(), strict=True)
        labels = self._setting.labels
        entries = {
            name: {"unit": labels.unit(name), "range": [low, high] * self._is_bounded} for name, low, high in each
        }
        return {name: {key: it for key, it in entry.items() if it} for name, entry in entries.items()}

    @cached_property
    def _all_findings(self) -> list[Finding]:
        return [*about_units(self._setting.notes), *self._findings, *self._about_scores()]

    def _about_scores(self) -> Iterator[Finding]:
        for name, it in self.outputs.items():
            if not it.fit_percent >= _LEAST_FIT:
                remedy = "Check the columns, or add the inputs that are missing"
                yield Finding(f"the inputs explain little of '{name}' in simulation", "poor_fit", remedy)
            later = self.validation[name].rmse if self.validation else self.held_out[name]
            if not later <= 2 * it.rmse + 0.01 * self._setting.outputs.spreads[list(self.outputs).index(name)]:
                evidence = (
                    f"the error of '{name}' is {later:.3g} on rows that were not fitted, and "
                    f"{it.rmse:.3g} on the others"
                )
                yield Finding(evidence, "validation", "Fit to more data, which covers all the conditions of use")
        for run in self._fresh if self._is_bounded else ():
            for scale, table in ((self._setting.inputs, run.experiment.inputs), (self._setting.outputs, run.simulated)):
                each = zip(scale.names, table.T, zip(scale.lowest, scale.highest, strict=True), strict=True)
                yield from map(Finding, beyond_range(each, run.experiment.data.place))

    @cached_property
    def doubts(self) -> dict[str, str]:
        found = doubts_among(self._all_findings)
        share = min(_MOST_EXAMINED / sum(len(it.simulated) for it in self._runs), 1.0)
        runs = [
            (it.experiment.rows(0, cut), it.simulated[:cut])
            for it in self._runs
            if (cut := int(share * len(it.simulated)))
        ]
        for o, name in enumerate(
            self.outputs if all((np.abs(self._setting.outputs.down(it)) < 1e6).all() for _, it in runs) else ()
        ):
            rows = [np.flatnonzero(np.isfinite(it.outputs[:, o])) for it, _ in runs]
            parts = [
                Part(own, y[own, o], it.outputs[own, o] - y[own, o]) for own, (it, y) in zip(rows, runs, strict=True)
            ]
            modelled = np.concatenate([it.modelled for it in parts])
            spread = Spread(parts, np.column_stack([np.ones(len(modelled)), modelled]))
            if spread.noise > 1e-5 * self._setting.outputs.spreads[o]:
                records = [Observed(it.time, it.inputs, it.outputs[:, [o]], y[:, [o]], it.data.place) for it, y in runs]
                remedies = {code: BY_FITTING[code] for code in ("clipped", "outliers")} | dict(self._remedies)
                found = (
                    doubts_of(Case(records, self._setting.inputs.names, [name], spread.sandwich, True), remedies)
                    | found
                )
        return found

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*(it.text for it in self._all_findings), *self._setting.notes]))

    @property
    def _title(self) -> str:
        raise NotImplementedError

    def _summary(self, blocks: Sequence[Table | str]) -> Summary:
        fitted, fresh = (next(iter(it.values())).initial_state if it else "" for it in (self.outputs, self.validation))
        scores = [
            score_table(self.outputs.items(), f"Simulation from the inputs alone; initial state {fitted}:"),
            score_table(self.validation.items(), f"On the validation data; initial state {fresh}:"),
        ]
        step = "save it (--save-model) and use it as a model" if self.validation else FRESH_DATA
        verdict = Verdict(self.doubts, self._believed[1] or step, self._believed[0])
        return Summary(self._title, [*scores, *blocks], self.warnings, verdict, self._setting.notes)

    def _keys(self) -> Mapping[str, Any]:
        plain = {key: getattr(self, key) for key in ("sample_time", "held_out", "doubts", "warnings")}
        scores = {key: as_dicts(getattr(self, key)) for key in ("outputs", "validation")}
        return {"inputs": self._setting.inputs.names, **plain, **scores}


def _each(scale: Scale) -> Iterator[tuple[str, float, float]]:
    return zip(scale.names, scale.levels.tolist(), scale.spreads.tolist(), strict=True)
