"""A record beside a model's outputs for it, from which every method makes its scores and plots."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from symid.arrays import Array
from symid.results.labels import Labels
from symid.results.scores import Score, score
from symid.results.summary import Table, rounded

_MOST_LISTED = 12


@dataclass(frozen=True, eq=False)
class Overlay:
    """One record's measured and simulated outputs: (samples, outputs).

    `operating_point` holds the levels that were taken from its first samples, by signal. Under process noise `kind` is
    "prediction", and `simulated` is that of each row from those before.
    """

    label: str
    t: Array
    inputs: Array
    measured: Array
    simulated: Array
    operating_point: dict[str, float] = field(default_factory=dict)
    kind: str = "simulation"
    condition: str = ""
    _labels: Labels = field(default_factory=Labels)

    @property
    def errors(self) -> Array:
        return self.measured - self.simulated


def pooled_scores(records: Sequence[Overlay], outputs: Sequence[str], initial_state: str) -> dict[str, Score]:
    """Return each output's score over all the records together."""
    measured, errors = (np.vstack([getattr(it, part) for it in records]).T for part in ("measured", "errors"))
    kind, labels = records[0].kind, records[0]._labels
    horizon = 1 if kind == "prediction" else None
    return {
        name: score(y, own, kind=kind, initial_state=initial_state, horizon=horizon).labelled(labels, name)
        for name, y, own in zip(outputs, measured, errors, strict=True)
    }


def by_experiment(records: Sequence[Overlay]) -> list[list[Overlay]]:
    """Return the records in groups, each with the segments into which one experiment was cut."""
    groups: list[list[Overlay]] = []
    for it in records:
        last = groups[-1][-1] if groups else None
        if last and (it.label, it.condition) == (last.label, last.condition) and it.t[0] > last.t[-1]:
            groups[-1].append(it)
        else:
            groups.append([it])
    return groups


def record_scores(records: Sequence[Overlay], pooled: Mapping[str, Score]) -> dict[str, dict[str, Score]]:
    """Return the scores of each experiment by itself, under its label. Labels that repeat are numbered."""
    groups = by_experiment(records)
    labels = [it[0].condition or it[0].label for it in groups]
    if len(set(labels)) < len(labels):
        labels = [f"{label} [{number}]" for number, label in enumerate(labels, start=1)]
    initial_state = next((it.initial_state for it in pooled.values()), "")
    return {label: pooled_scores(it, list(pooled), initial_state) for label, it in zip(labels, groups, strict=True)}


def badness(groups: Sequence[Sequence[Overlay]]) -> Array:
    """Return each group's largest error in any output, as a multiple of that output's error over all groups."""
    usual = _root_mean_squares([it for group in groups for it in group])
    with np.errstate(all="ignore"):
        return np.asarray(np.nan_to_num(np.array([_root_mean_squares(it) for it in groups]) / usual).max(axis=1))


def _root_mean_squares(records: Sequence[Overlay]) -> Array:
    measured, errors = (np.vstack([getattr(it, part) for it in records]) for part in ("measured", "errors"))
    known = np.isfinite(measured)
    sizes = np.where(known, np.nan_to_num(np.abs(errors), nan=1e100, posinf=1e100), 0.0).clip(max=1e100)
    return np.asarray(np.sqrt(np.sum(sizes**2, axis=0) / np.maximum(known.sum(axis=0), 1)))


def record_table(scores: Mapping[str, Mapping[str, Score]], caption: str) -> Table | str:
    """Return the table of each record's own scores: none for one record, and the worst fits of many."""
    if len(scores) < 2:
        return ""
    rows = [(label, name, it) for label, each in scores.items() for name, it in each.items() if it.samples]
    if len(rows) > _MOST_LISTED:
        rows = sorted(rows, key=lambda row: np.nan_to_num(row[2].fit_percent, nan=-np.inf))[:_MOST_LISTED]
        caption = f"{caption}, the worst {_MOST_LISTED}"
    cells = [(label, name, rounded(it.rmse, 4), it.unit, rounded(it.fit_percent, 4)) for label, name, it in rows]
    return Table(("Record", "Output", "RMSE", "Unit", "Fit %"), cells, f"{caption}:")
