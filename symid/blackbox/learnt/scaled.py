"""Records with every signal centred and of unit spread, and the rows that are held out to choose a model by."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from symid.arrays import Array
from symid.assessment.validation import InitialSamples, Visited, initial_rows
from symid.blackbox.lags import Window
from symid.blackbox.records import labels_of, read_records, signal_names
from symid.data.experiment import DataLike, Experiment
from symid.errors import DataError
from symid.results.labels import Labels
from symid.results.verdict import Finding

MOST_SIGNALS = 60
HELD_OUT = 0.25
_FEWEST_ROWS, _FEWEST_FRESH, _STRETCHES = 24, 8, 6


class Scale(NamedTuple):
    names: tuple[str, ...]
    levels: Array
    spreads: Array
    lowest: Array
    highest: Array

    def down(self, values: Array) -> Array:
        return np.asarray((values - self.levels) / self.spreads)

    def up(self, values: Array) -> Array:
        return np.asarray(values * self.spreads + self.levels)


class Learnt(Protocol):
    """A model of scaled signals. `starts` has its initial state on each record that it was fitted to."""

    @property
    def starts(self) -> Sequence[Array]: ...

    def simulate(self, u: Array, start: Array) -> Array: ...

    def states(self, u: Array, start: Array) -> Array: ...

    def start_for(self, u: Array, y: Array, near: Visited | None = None) -> Array: ...

    def tables(self, inputs: Sequence[str], start: Array, stem: str) -> tuple[dict[str, Any], list[str]]:
        """Of a model file, and each output's formula. `inputs` are formulas too; own names begin with `stem`."""


@dataclass(frozen=True, eq=False)
class Scaled:
    """Only `y` holds NaN. `complete` has the outputs without gaps, if some were blanked on purpose."""

    u: Sequence[Array]
    y: Sequence[Array]
    is_transient: bool = False
    complete: Sequence[Array] = ()

    @classmethod
    def of(cls, u: Sequence[Array], y: Sequence[Array]) -> "Scaled":
        """Return the records with each signal centred and of unit spread."""

        def scaled(records: Sequence[Array]) -> list[Array]:
            whole = np.vstack(records)
            level, spread = np.nanmean(whole, axis=0), np.nanstd(whole, axis=0) + 1e-300
            return [(it - level) / spread for it in records]

        return cls(scaled(u), scaled(y))

    @property
    def rows(self) -> int:
        return sum(int(np.isfinite(it).all(axis=1).sum()) for it in self.y)

    @property
    def filled(self) -> list[Array]:
        """The outputs with lines across their gaps, for the methods that only give a start."""

        def line(column: Array) -> Array:
            known = np.flatnonzero(np.isfinite(column))
            return np.interp(np.arange(len(column)), known, column[known]) if len(known) else np.zeros(len(column))

        outputs = self.complete or self.y
        return [it if np.isfinite(it).all() else np.column_stack([line(column) for column in it.T]) for it in outputs]

    def first(self, share: float) -> "Scaled":
        cuts = [max(round(share * len(it)), 1) for it in self.u]
        u, y, complete = (
            [it[:cut] for it, cut in zip(part, cuts, strict=False)] for part in (self.u, self.y, self.complete)
        )
        return replace(self, u=u, y=y, complete=complete)

    def held_in(self) -> "Scaled":
        """Return the records without the rows by which a model is chosen: the last ones.

        The end of a transient shows nothing, so there those rows are spread evenly.
        """
        if not self.is_transient:
            return self.first(1 - HELD_OUT)
        blanked = [np.where(np.arange(len(it))[:, None] % round(1 / HELD_OUT) == 1, np.nan, it) for it in self.y]
        return replace(self, y=blanked, complete=self.filled)

    def errors_after(self, fitted: "Scaled", simulated: Sequence[Array]) -> tuple[Array, Array]:
        """Return each output's root mean square error on the rows that `fitted` lacks, and the mean one by stretch."""
        lacking = [
            np.append(
                np.isnan(own).all(axis=1) & ~np.isnan(y[: len(own)]).all(axis=1), np.ones(len(y) - len(own), bool)
            )
            for y, own in zip(self.y, fitted.y, strict=True)
        ]
        errors = np.vstack([(y - own)[rows] for y, own, rows in zip(self.y, simulated, lacking, strict=True)])
        known = np.vstack([np.isfinite(y[rows]) for y, rows in zip(self.y, lacking, strict=True)])

        def size(rows: Array) -> Array:
            squares = np.sum(errors[rows] ** 2, 0, where=known[rows]) / np.maximum(known[rows].sum(0), 1)
            return np.nan_to_num(np.sqrt(squares), nan=np.inf, posinf=np.inf)

        with np.errstate(all="ignore"):
            rows = np.arange(len(errors))
            return size(rows), np.array([size(it).mean() for it in np.array_split(rows, _STRETCHES)])

    def error_of(self, model: Learnt) -> float:
        """The mean of the outputs' errors, on all rows."""
        nothing = Scaled([it[:0] for it in self.u], [it[:0] for it in self.y])
        return float(self.errors_after(nothing, self.simulated_by(model))[0].mean())

    def simulated_by(self, model: Learnt) -> list[Array]:
        with np.errstate(all="ignore"):
            return [model.simulate(u, start) for u, start in zip(self.u, model.starts, strict=True)]


@dataclass(frozen=True, eq=False)
class Setting:
    """The records of a call. `whole` goes on where `experiments` were split."""

    inputs: Scale
    outputs: Scale
    sample_time: float
    experiments: Sequence[Experiment]
    whole: Sequence[Experiment]
    fresh: Sequence[Experiment]
    notes: tuple[str, ...]
    initial: InitialSamples

    @classmethod
    def of(
        cls,
        data: DataLike,
        inputs: str | Sequence[str],
        outputs: str | Sequence[str],
        validate: DataLike,
        split: float | None,
        initial: InitialSamples,
        most: int = MOST_SIGNALS,
    ) -> "Setting":
        inputs, outputs = signal_names(inputs, outputs, most)
        whole, fresh, sample_time, notes = read_records(data, validate, inputs, outputs)
        experiments = [it if split is None else it.rows(0, len(it.data.split(split)[0])) for it in whole]
        label, u, y = (
            labels_of(experiments),
            *(np.vstack([getattr(it, key) for it in experiments]) for key in ("inputs", "outputs")),
        )
        complete = int(np.isfinite(y).all(axis=1).sum())
        if complete < max(_FEWEST_ROWS, len(y) / 2):
            raise DataError(
                f"{label}: {complete} rows with every output are too few; it takes {_FEWEST_ROWS}, and half of all"
            )
        for it in (it for it in fresh if len(it) < _FEWEST_FRESH):
            raise DataError(f"{it.label}: {len(it)} row(s) are too few to validate on; it takes {_FEWEST_FRESH}")
        initial_rows(initial, fresh)
        scales = _scale(label, "input", inputs, u), _scale(label, "output", outputs, y)
        return cls(*scales, sample_time, experiments, whole, fresh, tuple(dict.fromkeys(notes)), initial)

    @property
    def label(self) -> str:
        return labels_of(self.experiments)

    @property
    def labels(self) -> Labels:
        return self.experiments[0].labels

    @property
    def scaled(self) -> Scaled:
        return Scaled(
            [self.inputs.down(it.inputs) for it in self.experiments],
            [self.outputs.down(it.outputs) for it in self.experiments],
        )

    def held_out_errors(self, records: Scaled, model: Learnt) -> dict[str, float]:
        """Return the errors on the held-out rows, in each output's unit, of a model that was fitted to the others."""
        errors = records.errors_after(records.held_in(), records.simulated_by(model))[0] * self.outputs.spreads
        return dict(zip(self.outputs.names, errors.tolist(), strict=True))

    def feedback_through(self, looped: int) -> str:
        return f"the input '{self.inputs.names[looped]}' answers to the outputs, so the plant is under feedback"

    def poor_inputs(self, u: Sequence[Array], order: int) -> Iterator[Finding]:
        """A model of this order needs inputs whose last `2 * order + 1` values do not determine one another."""
        length = min(2 * order // len(self.outputs.names) + 1, 200 // u[0].shape[1] + 1)
        window = Window.of(u, [it[:, :0] for it in u], length)
        if (rank := int(np.sum(np.linalg.eigvalsh(window.covariance) > 1e-9))) < len(window.covariance) - len(u[0].T):
            evidence = f"the inputs move in only {rank} independent way(s), too few for {order} states"
            yield Finding(evidence, "poor_input", "Use richer inputs that differ from one another, or a lower order")


def _scale(label: str, kind: str, names: tuple[str, ...], values: Array) -> Scale:
    lowest, highest = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    for name in np.array(names)[lowest == highest]:
        cause = "its effect cannot be found; leave it out" if kind == "input" else "there is nothing to model"
        raise DataError(f"{label}: the {kind} '{name}' never changes, so {cause}")
    spreads = np.nanstd(values / (highest - lowest), axis=0) * (highest - lowest)
    return Scale(names, np.nanmean(values, axis=0), spreads, lowest, highest)
