"""A model that was learnt from data alone: its scores, its doubts and its model file."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from symid.arrays import Array
from symid.assessment.fitted import Subject
from symid.assessment.result import Assessed
from symid.assessment.validation import Run, starts_of, validation_runs
from symid.blackbox.learnt.alignment import Delayed
from symid.blackbox.learnt.scaled import HELD_OUT, Learnt, Scale, Setting
from symid.blackbox.learnt.simulator import Simulator
from symid.blackbox.records import require_interval
from symid.data.experiment import DataLike, Experiment, as_experiment
from symid.errors import listed, whole_number
from symid.estimation.misfit import leaves_too_much
from symid.results.estimates import Estimate, as_dicts
from symid.results.overlay import Overlay, pooled_scores
from symid.results.ranges import beyond_range
from symid.results.scores import Score, score_table
from symid.results.summary import Summary, Table
from symid.results.verdict import FRESH_DATA, Finding
from symid.spec.language import limits

if TYPE_CHECKING:
    from symid.spec.model import Model

# The checks of the residuals that no model from data alone takes.
SKIPPED = {
    "feedback": "it is found in the records themselves, before the fit",
    "hold": "a model in discrete time describes the samples, whatever the input did between them",
    "input_noise": "there is no interval for it to shift, and the scores include its effect",
}


@dataclass(frozen=True, repr=False, eq=False)
class LearntResult(Assessed):
    """`held_out` is each output's error on the last rows, of this structure when it was fitted without them."""

    _setting: Setting
    _learnt: Learnt
    held_out: dict[str, float]
    _own_findings: tuple[Finding, ...]

    _name = ""
    _plot = "learnt_plots.learnt"
    # Whether the model is only good within the range of its data.
    _is_bounded = False
    # The next step after a sound result, if it is not to validate.
    _next_step = ""

    @property
    def sample_time(self) -> float:
        return self._setting.sample_time

    @property
    def delays(self) -> dict[str, list[float]]:
        """The long dead times after which each input acts. Short ones are part of the model's own dynamics."""
        taps = self._learnt.taps if isinstance(self._learnt, Delayed) else ()
        found = {
            name: [float(f"{tap.delay * self.sample_time:.12g}") for tap in taps if tap.input == j]
            for j, name in enumerate(self._inputs)
        }
        return {name: times for name, times in found.items() if any(times)}

    @property
    def _inner(self) -> Learnt:
        """The model without its delay lines."""
        return self._learnt.inner if isinstance(self._learnt, Delayed) else self._learnt

    @property
    def converged(self) -> bool:
        """The search ends with the best model that it found, whose scores say how good it is."""
        return True

    @property
    def _parameters(self) -> dict[str, Estimate]:
        """No coefficient means anything by itself."""
        return {}

    @property
    def _if_sound(self) -> str:
        return "No doubts. The coefficients have no intervals; the scores say how good it is"

    @property
    def _simulator(self) -> Simulator:
        return Simulator(self._setting, self._learnt)

    @property
    def _experiments(self) -> Sequence[Experiment]:
        return self._setting.experiments

    @property
    def _inputs(self) -> tuple[str, ...]:
        return self._setting.inputs.names

    @property
    def _notes(self) -> tuple[str, ...]:
        return self._setting.notes

    @cached_property
    def _runs(self) -> list[Run]:
        pairs = zip(self._experiments, self._learnt.starts, strict=True)
        return [Run(it, self._simulator.simulate(it, start), start, "fitted to each record") for it, start in pairs]

    @cached_property
    def _fresh(self) -> list[Run]:
        setting, states = self._setting, len(self._learnt.starts[0])
        return validation_runs(self._simulator, self._runs, setting.whole, setting.fresh, setting.initial, states)

    @property
    def records(self) -> list[Overlay]:
        return [it.overlay() for it in self._runs]

    @property
    def _fresh_records(self) -> list[Overlay]:
        return [it.overlay() for it in self._fresh]

    @cached_property
    def outputs(self) -> dict[str, Score]:
        return pooled_scores(self.records, self._setting.outputs.names, starts_of(self._runs))

    @cached_property
    def validation(self) -> dict[str, Score]:
        return pooled_scores(self._fresh_records, list(self.outputs), starts_of(self._fresh)) if self._fresh else {}

    @property
    def _scores(self) -> dict[str, Score]:
        return self.outputs

    @property
    def _fresh_scores(self) -> dict[str, Score]:
        return self.validation

    @property
    def _is_judged_by_simulation(self) -> bool:
        return True

    @property
    def _judged_scores(self) -> tuple[dict[str, Score], dict[str, Score]]:
        """Without validation data, the rows that were held out of the search stand in."""
        if not self._is_judged_by_simulation:
            return self.outputs, {}
        held_out = {
            name: replace(it, rmse=error, fit_percent=100 * (1 - error / spread), samples=int(HELD_OUT * it.samples))
            for (name, it), error, spread in zip(
                self.outputs.items(), self.held_out.values(), self._setting.outputs.spreads.tolist(), strict=True
            )
        }
        return self.outputs, self.validation or held_out

    def _subject(self) -> Subject:
        return self._simulator.subject(self._runs, list(self._method.skipped))

    def simulate(self, data: DataLike, *, experiment: int = 1) -> dict[str, Array]:
        """The response to a record's inputs, from the initial state of a fitted experiment."""
        inputs, outputs = self._setting.inputs.names, self._setting.outputs.names
        record = as_experiment(data, inputs, outputs, need_outputs=False, dt=self.sample_time)
        require_interval(record, self.sample_time)
        return dict(zip(outputs, self._simulator.simulate(record, self._start(experiment)).T, strict=True))

    def _start(self, experiment: int) -> Array:
        return self._learnt.starts[whole_number("the experiment", experiment, 1, len(self._learnt.starts)) - 1]

    def to_model(self, *, experiment: int = 1) -> "Model":
        """Return the model, which simulates as `simulate` does.

        Dead times that are too long to be states become calls of `delay`, which lose what came before the first row.
        """
        from symid.spec.loading import load

        inputs, outputs = self._setting.inputs, self._setting.outputs
        stem = "m_" if any(not it.startswith(("u", "y")) for it in (*inputs.names, *outputs.names)) else ""
        while stem and any(it.startswith(stem) for it in (*inputs.names, *outputs.names)):
            stem += "m_"
        learnt, start, sources = self._learnt, self._start(experiment), list(_each(inputs))
        if isinstance(learnt, Delayed) and len(start) > limits.SCALAR_STATES:
            sources = [
                (f"delay({sources[j][0]}, {rows * self.sample_time:.15g})" if rows else sources[j][0], *sources[j][1:])
                for j, rows in learnt.taps
            ]
            start, learnt = start[: len(learnt.spreads)], learnt.inner
        scaled = [f"{stem}in{k + 1}" for k in range(len(sources))]
        tables, formulas = learnt.tables(scaled, start, stem)
        down = (f"({name} - {level!r})/{spread!r}".replace("- -", "+ ") for name, level, spread in sources)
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
    def _findings(self) -> list[Finding]:
        return [*self._own_findings, *self._about_scores()]

    def _about_scores(self) -> Iterator[Finding]:
        for name, it in self.outputs.items() if self._is_judged_by_simulation else ():
            # Even white noise is too much, since there is no interval to allow for it.
            if leaves_too_much(np.nan_to_num(1 - it.fit_percent / 100, nan=np.inf), True):
                yield Finding(f"the inputs explain little of '{name}' in simulation", "poor_fit")
        for run in self._fresh if self._is_bounded else ():
            for scale, table in ((self._setting.inputs, run.experiment.inputs), (self._setting.outputs, run.simulated)):
                each = zip(scale.names, table.T, zip(scale.lowest, scale.highest, strict=True), strict=True)
                yield from map(Finding, beyond_range(each, run.experiment.data.place))

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*(it.text for it in self._findings), *self._notes]))

    @property
    def _title(self) -> str:
        raise NotImplementedError

    def _summary(self, blocks: Sequence[Table | str]) -> Summary:
        each, each_fresh = self._record_tables()
        scores = [
            score_table(
                self.outputs.items(), f"Simulation from the inputs alone; initial state {starts_of(self._runs)}:"
            ),
            each,
            score_table(self.validation.items(), f"On the validation data; initial state {starts_of(self._fresh)}:"),
            each_fresh,
        ]
        unit = self._setting.labels.unit("t")
        delays = [
            f"Dead time of '{name}': {listed(f'{it:.6g} {unit}'.strip() for it in times)}."
            for name, times in self.delays.items()
        ]
        step = self._next_step or ("save it (--save-model) and use it as a model" if self.validation else FRESH_DATA)
        return Summary(
            self._title, [*scores, "\n".join(delays), *blocks], self.warnings, self._verdict(step), self._notes
        )

    def _keys(self) -> Mapping[str, Any]:
        plain = {key: getattr(self, key) for key in ("sample_time", "held_out", "delays")}
        scores = {key: as_dicts(getattr(self, key)) for key in ("outputs", "validation")}
        return {"inputs": self._inputs, **plain, **self._common_keys(), **scores}


def _each(scale: Scale) -> Iterator[tuple[str, float, float]]:
    return zip(scale.names, scale.levels.tolist(), scale.spreads.tolist(), strict=True)
