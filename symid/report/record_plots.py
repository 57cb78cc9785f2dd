"""Records beside a model, for every method: each output with its errors below it, and the inputs below those.

Where there are more experiments than fit on a page, those with the largest errors are shown.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from symid.arrays import Array
from symid.report.figures import DATA, MODEL, OTHER, line, measured, on_axis, plain, styled, thinned
from symid.results.overlay import Overlay, badness, by_experiment

_MOST_FITTED, _MOST_FRESH, _MOST_OUTPUTS, _MOST_INPUTS = 4, 2, 6, 4
# The heights of the panels of an output, of its errors and of an input, in inches.
_OUTPUT, _ERRORS, _INPUT = 2.2, 1.0, 0.9
# A simulation is drawn up to this many ranges from the data's mean. One that runs away would flatten all else.
_NEAR = 3


class Column(NamedTuple):
    """The segments of one experiment."""

    title: str
    records: Sequence[Overlay]


class Sheet(NamedTuple):
    """What to draw. `inputs` has the drawing style of each input, by name.

    `along` is the number of the input that a static model is drawn against, and `is_curve` says whether the model is a
    function of that axis alone. By record, `bands` has half the width of the prediction band, and `predictions` a
    second model.
    """

    title: str
    fitted: Sequence[Overlay]
    fresh: Sequence[Overlay]
    outputs: Sequence[str]
    inputs: Mapping[str, str]
    along: int | None = None
    is_curve: bool = True
    bands: Mapping[Overlay, Array] = {}
    predictions: Mapping[Overlay, tuple[str, Array]] = {}

    @property
    def columns(self) -> list[Column]:
        return [*worst(self.fitted, _MOST_FITTED), *worst(self.fresh, _MOST_FRESH, " (validation)")]

    @property
    def heights(self) -> list[float]:
        inputs = min(len(self.inputs), _MOST_INPUTS) if self.along is None else 0
        return [_OUTPUT, _ERRORS] * min(len(self.outputs), _MOST_OUTPUTS) + [_INPUT] * inputs

    @property
    def size(self) -> tuple[float, float]:
        return 5 + 3 * len(self.columns), 1.2 + sum(self.heights)

    def axis(self, record: Overlay) -> tuple[Array, str]:
        """Return the record's values along the horizontal axis, and its label."""
        if self.along is None:
            return record.t, plain(record._labels.caption("t"))
        return record.inputs[:, self.along], plain(record._labels.caption(list(self.inputs)[self.along]))


def worst(records: Sequence[Overlay], most: int, role: str = "") -> list[Column]:
    """Return all the experiments in their order, or else the `most` with the largest errors, the worst first."""
    groups = by_experiment(records)
    columns = [Column(it[0].label + role, it) for it in groups]
    if len({it.title for it in columns}) < len(columns):
        columns = [Column(f"{it[0].label} [{number}]{role}", it) for number, it in enumerate(groups, start=1)]
    if len(columns) > most:
        sizes = badness(groups)
        columns = [columns[k] for k in np.argsort(-sizes, kind="stable")[:most]]
    return columns


def records(sheet: Sheet) -> Figure:
    """Return the figure of a sheet."""
    figure = Figure(figsize=sheet.size, layout="constrained")
    draw(sheet, figure)
    return figure


def draw(sheet: Sheet, figure: Any) -> None:
    """Draw a sheet on a figure, or on a part of one."""
    columns, heights = sheet.columns, sheet.heights
    axes = styled(figure.subplots(len(heights), len(columns), squeeze=False, sharex="col", height_ratios=heights))
    outputs, labels = sheet.outputs[:_MOST_OUTPUTS], sheet.fitted[0]._labels
    for panels, (title, parts) in zip(axes.T, columns, strict=True):
        for record in parts:
            for output in range(len(outputs)):
                _output(sheet, record, output, *panels[2 * output : 2 * output + 2])
            for panel, u, style in zip(
                panels[2 * len(outputs) :], record.inputs.T, sheet.inputs.values(), strict=False
            ):
                line(panel, record.t, u, color=OTHER, drawstyle=style, linewidth=1)
        room = 100 // len(columns)
        panels[0].set_title(plain(title if len(title) <= room else "…" + title[-room:]), fontsize=9)
        panels[-1].set_xlabel(sheet.axis(parts[0])[1])
    captions = [it for name in outputs for it in (on_axis(labels, name), plain("error", labels.unit(name)))]
    for panel, caption in zip(axes[:, 0], [*captions, *(on_axis(labels, name) for name in sheet.inputs)], strict=False):
        panel.set_ylabel(caption)
    for row in axes[1 : 2 * len(outputs) : 2]:
        # One scale, so that the experiments' errors can be compared.
        for panel in row[1:]:
            panel.sharey(row[0])
        row[0].autoscale(axis="y")
    legend = dict(zip(*axes[0, 0].get_legend_handles_labels()[::-1], strict=True))
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    figure.suptitle(plain(sheet.title) + _left_out(sheet, len(columns)))


def _left_out(sheet: Sheet, shown: int) -> str:
    count, outputs = len(by_experiment(sheet.fitted)) + len(by_experiment(sheet.fresh)), len(sheet.outputs)
    notes = [f"the {shown} worst of {count} experiments"] if count > shown else []
    notes += [f"the first {_MOST_OUTPUTS} of {outputs} outputs"] if outputs > _MOST_OUTPUTS else []
    return f" ({'; '.join(notes)})" if notes else ""


def _output(sheet: Sheet, record: Overlay, output: int, panel: Any, below: Any) -> None:
    order = np.argsort(x := sheet.axis(record)[0], kind="stable")
    x, y, modelled = x[order], record.measured[order, output], record.simulated[order, output]
    if np.isfinite(y).any() and (reach := _NEAR * (np.nanmax(y) - np.nanmin(y))) > 0:
        near = np.abs(modelled - np.nanmean(y)) <= reach
        modelled = np.where(near, modelled, np.nan) if near[np.isfinite(y)].mean() > 0.01 and len(y) > 30 else modelled
    measured(panel, x, y)
    if record in sheet.predictions:
        label, predicted = sheet.predictions[record]
        line(panel, x, predicted[order, output], color=OTHER, linewidth=0.7, label=label)
    style: dict[str, Any] = {} if sheet.is_curve else {"linestyle": "none", "marker": "x"}
    line(
        panel,
        x,
        modelled,
        color=MODEL,
        label="model" if record.kind == "simulation" else "prediction one row ahead",
        **style,
    )
    if sheet.is_curve and record in sheet.bands:
        rows = thinned(modelled)
        half, centre = sheet.bands[record][order, output][rows], modelled[rows]
        shade = {"color": MODEL, "alpha": 0.15, "linewidth": 0}
        panel.fill_between(x[rows], centre - half, centre + half, label="95 % prediction band", **shade)
        below.fill_between(x[rows], -half, half, **shade)
    error_trace(below, x, y - modelled)


def error_trace(panel: Any, x: Array, errors: Array, colour: Any = DATA) -> None:
    """Draw measured less modelled values around a line at zero."""
    rows = np.flatnonzero(np.isfinite(errors))
    panel.axhline(0, color=MODEL, linewidth=0.8)
    line(panel, x[rows], errors[rows], color=colour, linewidth=0.6, marker="." if len(rows) < 100 else "")
