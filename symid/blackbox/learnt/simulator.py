"""A learnt model in the signals' own units, as the assessment needs it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from symid.analysis.spread import Part, Spread
from symid.arrays import Array
from symid.assessment.fitted import Case, Observed, Plant, Simulated, Subject, measured_cells
from symid.assessment.validation import Run, Visited
from symid.blackbox.learnt.alignment import Delayed
from symid.blackbox.learnt.scaled import Learnt, Setting
from symid.data.experiment import Experiment

_MOST_EXAMINED = 20_000
# As shares of an output's spread: a simulation beyond the first has run away, and errors below the second are rounding.
_RUNAWAY, _ROUNDING = 1e6, 1e-5
_MOST_RUNS = 150


@dataclass(frozen=True, eq=False)
class Simulator:
    setting: Setting
    learnt: Learnt

    def simulate(self, experiment: Experiment, initial: Array, like: int = 0) -> Array:
        return self._response(experiment.inputs, initial)

    def _response(self, inputs: Array, initial: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.setting.outputs.up(self.learnt.simulate(self.setting.inputs.down(inputs), initial))

    def initial_state(self, experiment: Experiment, near: Visited | None) -> Array:
        inputs, outputs = self.setting.inputs, self.setting.outputs
        scaled = near and near._replace(noise=near.noise / outputs.spreads)
        return self.learnt.start_for(inputs.down(experiment.inputs), outputs.down(experiment.outputs), scaled)

    def states(self, run: Run) -> Array:
        return self.learnt.states(self.setting.inputs.down(run.experiment.inputs), run.initial)

    def subject(self, runs: Sequence[Run], allowed: Sequence[str]) -> Subject:
        """Return the residuals of the first rows. A refit may only change each output's level and size."""
        share = min(_MOST_EXAMINED / sum(len(it.simulated) for it in runs), 1.0)
        cuts = [(it, cut) for it in runs if (cut := int(share * len(it.simulated)))]
        runs = [it._replace(experiment=it.experiment.rows(0, cut), simulated=it.simulated[:cut]) for it, cut in cuts]
        if isinstance(self.learnt, Delayed):
            # What the lines held at first was fitted to these rows, so their errors are smaller than the others.
            runs = [it._replace(experiment=it.experiment.blanked(0, self.learnt.longest)) for it in runs]
        if not all((np.abs(self.setting.outputs.down(it.simulated)) < _RUNAWAY).all() for it in runs):
            return Subject()
        cases = [self._case(runs, output) for output in range(len(self.setting.outputs.names))]
        return Subject([replace(it, allowed=allowed) for it in cases if it], partial(self._plant, runs, allowed))

    def _case(self, runs: Sequence[Run], output: int) -> Case | None:
        records, parts = [Observed.of(it.experiment, it.simulated, [output]) for it in runs], []
        for it in records:
            rows = np.flatnonzero(np.isfinite(it.measured))
            parts.append(Part(rows, it.modelled[rows, 0], (it.measured - it.modelled)[rows, 0]))
        modelled = np.concatenate([it.modelled for it in parts])
        spread = Spread(parts, np.column_stack([np.ones(len(modelled)), modelled]))
        if not spread.noise > _ROUNDING * self.setting.outputs.spreads[output]:
            return None
        names = self.setting.inputs.names, [self.setting.outputs.names[output]]
        return Case(records, *names, spread.sandwich, is_dynamic=True)

    def _plant(self, runs: Sequence[Run], allowed: Sequence[str]) -> Plant:
        """The unknowns are each output's level, and then the factor on each output's distance from it."""
        outputs, records = self.setting.outputs, [Observed.of(it.experiment, it.simulated) for it in runs]
        count, (weights, targets) = len(outputs.names), measured_cells(records)

        def simulate(k: int, values: Array, inputs: Array) -> Simulated | None:
            is_recorded = np.array_equal(inputs, records[k].inputs)
            swing = (runs[k].simulated if is_recorded else self._response(inputs, runs[k].initial)) - outputs.levels
            jacobian = np.concatenate(
                [np.ones_like(swing)[..., None] * np.eye(count), swing[..., None] * np.eye(count)], 2
            )
            return Simulated(values[:count] + values[count:] * swing, jacobian) if np.isfinite(swing).all() else None

        return Plant(
            records=records,
            inputs=self.setting.inputs.names,
            outputs=outputs.names,
            simulate=simulate,
            quantities=lambda _: {},
            x=np.append(outputs.levels, np.ones(count)),
            lower=np.full(2 * count, -np.inf),
            upper=np.full(2 * count, np.inf),
            columns=[np.arange(2 * count)] * len(runs),
            weights=weights,
            targets=targets,
            shared={f"the gain to '{name}'": count + o for o, name in enumerate(outputs.names)},
            allowed=allowed,
            is_rigid=True,
            time_unit=self.setting.labels.unit("t"),
            most_runs=_MOST_RUNS,
        )
