"""A plant with some remedies around it, refitted, and what that says of the residuals and of the estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from symid.analysis.spread import RANK_TOLERANCE, Part, Spread
from symid.arrays import Array, column_sizes
from symid.assessment.fitted import Case, Plant, Quantities, Simulated
from symid.assessment.remedies.apart import PerExperiment
from symid.assessment.remedies.remedy import Remedy, Stage
from symid.assessment.selection import HeldOut
from symid.estimation.misfit import has_pattern
from symid.estimation.optimiser import Residuals, minimise
from symid.estimation.problem import Problem

_MOST_ITERATIONS = 30
# In standard errors: how near the optimum a refit must come.
_CLOSENESS = 0.1
_FOLDS = 16
_LATTICES = 24
_FEWEST_STRETCHES = 4
# A direction that only the held-out rows show is taken to be known this well from the others.
_LEAST_KNOWN = 0.05


class Runs:
    """Simulates a plant, within its allowance. What was last asked for on the recorded inputs is remembered."""

    def __init__(self, plant: Plant) -> None:
        self.plant, self._left = plant, plant.most_runs * len(plant.records)
        self._latest: dict[int, tuple[Array, Array, Simulated | None]] = {}

    def __call__(self, k: int, values: Array, inputs: Array) -> Simulated | None:
        if (last := self._latest.get(k)) and np.array_equal(last[0], values) and np.array_equal(last[1], inputs):
            return last[2]
        if self._left <= 0 or not np.isfinite(inputs).all():
            return None
        self._left -= 1
        self._latest[k] = values, inputs, (found := self.plant.simulate(k, values, inputs))
        return found


@dataclass(frozen=True)
class _Point(Residuals):
    """The residuals are those of each record and output in turn, and then of the priors."""

    modelled: list[Array]


class Amended:
    """A plant with remedies. Its unknowns are the plant's, and then the amounts of each remedy in turn."""

    def __init__(self, runs: Runs, remedies: Sequence[Remedy]) -> None:
        self.runs, self.plant, self.remedies = runs, runs.plant, tuple(remedies)
        ends = len(self.plant.x) + np.cumsum([0, *(it.size for it in remedies)])
        self.places = {it: np.arange(ends[k], ends[k + 1]) for k, it in enumerate(remedies)}
        self.lower, self.upper = (
            np.concatenate([own, *(it.bounds[side] for it in remedies)])
            for side, own in enumerate((self.plant.lower, self.plant.upper))
        )
        self.weights, self._in_order = list(self.plant.weights), sorted(remedies, key=lambda it: it.stage)
        for remedy in remedies:
            self.weights = [remedy.weights(k, it) for k, it in enumerate(self.weights)]
        # For each record, where the plant's own unknowns stand.
        self.sources = np.tile(np.arange(len(self.plant.x)), (len(self.weights), 1))
        for remedy in remedies:
            if isinstance(remedy, PerExperiment):
                self.sources[:, remedy.place] = self.places[remedy]
        # The record, the output and the rows of each series of residuals.
        self.cells = [
            (k, output, rows)
            for k, weights in enumerate(self.weights)
            for output, rows in enumerate(map(np.flatnonzero, weights.T))
            if len(rows)
        ]

    def inputs(self, z: Array, k: int) -> Array:
        inputs = self.plant.records[k].inputs
        for remedy in self._in_order:
            inputs = remedy.inputs(z[self.places[remedy]], k, inputs)
        return inputs

    def _run(self, z: Array, k: int) -> Simulated | None:
        return self.runs(k, z[self.sources[k, self.plant.columns[k]]], self.inputs(z, k))

    def _measured(self, z: Array, k: int, table: Array) -> Array:
        for remedy in self._in_order:
            table = remedy.outputs(z[self.places[remedy]], k, table)
        return table

    def outputs(self, z: Array, k: int, known: Simulated | None = None) -> Array | None:
        """Return record `k`'s outputs. `known` is the plant's own answer, if that is at hand."""
        found = known or self._run(z, k)
        return None if found is None else self._measured(z, k, np.nan_to_num(found.outputs)[..., None])[..., 0]

    def _linearised(self, z: Array, k: int) -> tuple[Array, Array] | None:
        """Return the outputs and their derivatives, (rows, outputs, 1 + unknowns), and the places of those unknowns."""
        if (found := self._run(z, k)) is None:
            return None
        table = self._measured(z, k, np.nan_to_num(np.concatenate([found.outputs[..., None], found.jacobian], axis=2)))
        columns, places = [table], list(self.sources[k, self.plant.columns[k]])
        for remedy in (it for it in self.remedies if it.stage != Stage.PLANT):
            is_before = remedy.stage < Stage.PLANT
            share = np.clip(np.sqrt(self.plant.precision), 1e-6, 1e-3) if is_before else 1e-6
            for place, size in zip(self.places[remedy], np.abs(remedy.probes[0]), strict=True):
                moved = z.copy()
                moved[place] += (step := share * (max(abs(z[place]), size) or 1.0))
                if (outputs := self.outputs(moved, k, None if is_before else found)) is None:
                    return None
                columns.append((outputs[..., None] - table[..., :1]) / step)
                places.append(place)
        return np.concatenate(columns, axis=2), np.array(places, int)

    def evaluate(self, z: Array) -> _Point | None:
        plant, tables = self.plant, []
        for k in range(len(plant.records)):
            if (both := self._linearised(z, k)) is None:
                return None
            tables.append(both)
        count = sum(len(rows) for _, _, rows in self.cells) + len(plant.priors)
        residual, jacobian, first = np.zeros(count), np.zeros((count, len(z))), 0
        for k, output, rows in self.cells:
            (table, places), own = tables[k], slice(first, first + len(rows))
            cells, weights = table[rows, output], self.weights[k][rows, output]
            residual[own] = (cells[:, 0] - plant.targets[k][rows, output]) * weights
            jacobian[own, places], first = cells[:, 1:] * weights[:, None], own.stop
        for row, (place, mean, std) in enumerate(plant.priors, start=first):
            residual[row], jacobian[row, place] = (z[place] - mean) / std, 1 / std
        jacobian[:, self.lower == self.upper] *= self._could_differ[self.lower == self.upper]
        if not np.isfinite(cost := float(residual @ residual) + 0 * jacobian.sum()):
            return None
        return _Point(z, cost, residual, jacobian, [table[..., 0] for table, _ in tables])

    @cached_property
    def _could_differ(self) -> Array:
        return np.isin(np.arange(len(self.lower)), list(self.plant.shared.values()))

    def refitted(self, start: Array, iterations: int = _MOST_ITERATIONS) -> "Trial | None":
        """Return the optimum near `start`, or None if the plant cannot be simulated there."""
        with np.errstate(all="ignore"):
            if (point := self.evaluate(np.clip(start, self.lower, self.upper))) is None:
                return None
            freedom = len(point.residual) - len(start)
            problem = Problem(self.evaluate, self.lower, self.upper, freedom, 0.0, _CLOSENESS, has_corners=True)
            return Trial(self, minimise(problem, point, most_iterations=iterations).point if iterations else point)


@dataclass(frozen=True, eq=False)
class Trial:
    amended: Amended
    point: _Point

    @property
    def remedies(self) -> tuple[Remedy, ...]:
        return self.amended.remedies

    def amounts(self, remedy: Remedy) -> Array:
        return np.asarray(self.point.x[self.amended.places[remedy]])

    def with_remedy(self, remedy: Remedy, amounts: Array) -> "Trial | None":
        """Return the refit with one more remedy, which starts from these amounts."""
        amended, guesses = Amended(self.amended.runs, (*self.remedies, remedy)), self.amended.plant.guesses
        refit = amended.refitted(np.append(self.point.x, amounts))
        # A grave fault may have pulled the estimates into another valley.
        if guesses is None or self.remedies or self.is_white or (refit and refit.is_white):
            return refit
        refits = filter(None, (refit, amended.refitted(np.append(guesses, amounts))))
        return min(refits, key=lambda it: it.point.cost, default=None)

    def without(self, remedy: Remedy) -> "Trial | None":
        """Return the refit with one remedy fewer."""
        others = Amended(self.amended.runs, [it for it in self.remedies if it is not remedy])
        return others.refitted(np.delete(self.point.x, self.amended.places[remedy]))

    @cached_property
    def series(self) -> list[Array]:
        """The residuals of each of `amended.cells`."""
        return np.split(self.point.residual, np.cumsum([len(rows) for _, _, rows in self.amended.cells]))[:-1]

    @cached_property
    def is_white(self) -> bool:
        return not any(map(has_pattern, self.series))

    def squares(self, output: int) -> float:
        """Return the sum of an output's squared residuals."""
        pairs = zip(self.amended.cells, self.series, strict=True)
        return float(sum(residuals @ residuals for (_, own, _), residuals in pairs if own == output))

    @cached_property
    def _jacobian(self) -> Array:
        """By the unknowns that are free."""
        return np.asarray(self.point.jacobian * (self.amended.lower < self.amended.upper))

    @cached_property
    def basis(self) -> Array:
        """An orthonormal basis of what the refit can absorb, without the rows of the priors."""
        scaled = self._jacobian / column_sizes(self._jacobian)
        values, vectors = np.linalg.eigh(scaled.T @ scaled)
        kept = values > 1e-13
        return np.asarray(scaled[: sum(map(len, self.series))] @ (vectors[:, kept] / np.sqrt(values[kept])))

    def folds(self) -> Array:
        """Return the fold of each residual: stretches of rows in turn, which are shorter where the rows say more.

        Otherwise one stretch could hold all that is known of a time constant, as after a single step.
        """
        cells, leverages = self.amended.cells, np.einsum("ij,ij->i", self.basis, self.basis)
        by_series, count, folds = np.split(leverages, np.cumsum([len(it[2]) for it in cells])[:-1]), 0, []
        for k, weights in enumerate(self.amended.weights):
            own = [(rows, part) for (record, _, rows), part in zip(cells, by_series, strict=True) if record == k]
            worth = np.zeros(len(weights))
            for rows, part in own:
                worth[rows] += part + leverages.mean() + 1e-12
            stretches = max(round(_FOLDS / len(self.amended.weights)), _FEWEST_STRETCHES)
            numbers = ((np.cumsum(worth) - worth / 2) / (worth.sum() or 1.0) * stretches).astype(int)
            folds += [(count + numbers[rows]) % _FOLDS for rows, _ in own]
            count += stretches
        return np.concatenate(folds)

    def held_out(self, folds: Array) -> HeldOut:
        """Return the squared errors on each fold, had the refit been made without it. That is exact to first order."""
        residuals, squares = np.concatenate(self.series), []
        for rows in (np.flatnonzero(folds == fold) for fold in np.unique(folds)):
            basis, own = self.basis[rows], residuals[rows]
            shares, directions = np.linalg.eigh(basis.T @ basis)
            errors = own + basis @ (directions @ (own @ basis @ directions / np.maximum(1 - shares, _LEAST_KNOWN)))
            squares.append(errors @ errors)
        return HeldOut(float(np.mean(squares)), np.array(squares))

    def shifts_by_rounding(self, output: int, step: float) -> Array:
        """Return how a refit's unknowns would move if the output were rounded: a column for each place of the steps."""
        amended, errors = self.amended, []
        for k, own, rows in amended.cells:
            levels = self.point.modelled[k][rows, own, None] / step + np.arange(_LATTICES) / _LATTICES
            rounding = (np.round(levels) - levels) * step * (own == output)
            if resting := amended.plant.resting.get((k, own)):
                rounding -= rounding[:resting].mean(axis=0)
            errors.append(rounding * amended.weights[k][rows, own, None])
        sizes, table = (
            column_sizes(self._jacobian),
            np.vstack([*errors, np.zeros((len(amended.plant.priors), _LATTICES))]),
        )
        return np.asarray(np.linalg.lstsq(self._jacobian / sizes, table, RANK_TOLERANCE)[0] / sizes[:, None])

    @cached_property
    def spread(self) -> Spread:
        amended, parts = self.amended, []
        for (k, output, rows), residuals in zip(amended.cells, self.series, strict=True):
            resting = amended.plant.resting.get((k, output), 0)
            modelled, weights = self.point.modelled[k][rows, output], amended.weights[k][rows, output]
            parts.append(Part(rows, modelled, -residuals, resting, weights, output, k))
        return Spread(parts, self._jacobian, rounding=max(10 * amended.plant.precision, 1e-10))

    @cached_property
    def case(self) -> Case:
        """The residuals that are left, to be examined for all but the faults of logging that are already known."""
        plant = self.amended.plant
        if plant.case and not self.remedies:
            return plant.case
        records = [
            replace(it, inputs=self.amended.inputs(self.point.x, k), modelled=self.point.modelled[k])
            for k, it in enumerate(plant.records)
        ]
        known: list[str | tuple[str, int]] = [
            (it.code, it.output) for it in self.remedies if it.stage == Stage.READING and it.output is not None
        ]
        if self.remedies:
            # What a remedy leaves is often within a sensor's steps, which then matter no more than before.
            known.append("coarse")
        if self.remedies and plant.is_rigid:
            known += ["dynamics", "not_at_rest"]
        if any(it.code == "input_noise" for it in self.remedies):
            # The cleaned input was made from later readings too, as if it answered to the plant. And a bend that
            # cleans it further would pass for a nonlinearity.
            known += ["feedback", "nonlinearity"]
        return Case(
            records,
            plant.inputs,
            plant.outputs,
            self.spread.sandwich,
            plant.is_dynamic,
            plant.predicts,
            plant.has_time,
            plant.is_frequency_response,
            allowed=[*plant.allowed, "input_outliers", *known],
        )

    @cached_property
    def quantities(self) -> list[Quantities]:
        """The estimates, with gradients by all the unknowns. If they differ by record, those of the extreme ones."""
        sources, z, found = self.amended.sources, self.point.x, []
        for k in np.unique([np.argmin(z[sources], axis=0), np.argmax(z[sources], axis=0)]) if sources.size else ():
            spreading = np.eye(len(z))[sources[k]] * (self.amended.lower < self.amended.upper)
            own = self.amended.plant.quantities(z[sources[k]])
            found.append({name: (value, gradient @ spreading) for name, (value, gradient) in own.items()})
        return found
