"""Plots of step tests, difference equations and static curves."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from symid.report.figures import DATA, MODEL, OTHER, line, measured, on_axis, panels, plain, thinned

if TYPE_CHECKING:
    from symid.blackbox.curve.result import CurveResult
    from symid.blackbox.polynomial.result import ArxResult
    from symid.blackbox.step.result import StepResult

_MOST_RECORDS = 4


def step_response(result: "StepResult") -> Figure:
    """The measured output with the chosen and the recommended model, their errors, and the input."""
    bump, step = result._bump, result.step
    t, y = bump.experiment.time, bump.experiment.outputs[:, 0]
    figure, axes = panels(3, height=2.0, sharex=True, height_ratios=[3, 1.2, 1])
    response, errors, drive = axes[:, 0]
    measured(response, t, y)
    for level in (step["baseline"], step["final_value"]):
        response.axhline(level, color=DATA, linewidth=0.6, linestyle=":")
    for model, colour in zip(
        dict.fromkeys(filter(None, (result.chosen, result.recommended))), (MODEL, OTHER), strict=False
    ):
        values = ", ".join(f"{name} = {value:.4g}" for name, value in model.values.items())
        label = f"{model.structure}, {model.method}{' (recommended)' * (model is not result.chosen)}\n{values}"
        simulated = model.simulated
        line(response, t, simulated, color=colour, label=label, linestyle="-" if colour == MODEL else "--")
        line(errors, t, y - simulated, color=colour, linewidth=0.8)
    errors.axhline(0, color=DATA, linewidth=0.6)
    line(drive, t, bump.input, color=DATA, drawstyle="steps-post")
    labels = bump.experiment.labels
    response.set(ylabel=on_axis(labels, "y"), title=plain(f"Step test of {bump.experiment.label}"))
    response.legend(fontsize="small", loc="lower right" if bump.final >= 0 else "upper right")
    errors.set(ylabel=plain("error", labels.unit("y")))
    drive.set(ylabel=on_axis(labels, "u"), xlabel=plain(labels.caption("t")))
    return figure


def arx_response(result: "ArxResult") -> Figure:
    """Measured, simulated and predicted outputs over the inputs, with a column for each of the first records."""
    fresh = [(it, "validation") for it in result._fresh[: _MOST_RECORDS // 2]]
    runs = [(it, "fitted") for it in result._runs[: _MOST_RECORDS - len(fresh)]] + fresh
    heights = [2.2] * len(result.outputs) + [1] * len(result.inputs)
    size = {"height": 1.3 * sum(heights) / len(heights), "width": 4.0 + 4 * len(runs)}
    figure, axes = panels(len(heights), len(runs), sharex="col", height_ratios=heights, **size)
    for column, (run, role) in zip(axes.T, runs, strict=True):
        experiment = run.experiment
        for i, panel in enumerate(column[: len(result.outputs)]):
            t, y = experiment.time, experiment.outputs[:, i]
            measured(panel, t, y)
            line(panel, t, run.predicted[:, i], color=OTHER, linewidth=0.7, label=f"{result.horizon}-step prediction")
            # A simulation that runs away would flatten everything else.
            is_near = np.abs(run.simulated[:, i] - np.nanmean(y)) <= 3 * (np.nanmax(y) - np.nanmin(y))
            line(panel, t, np.where(is_near, run.simulated[:, i], np.nan), color=MODEL, label="simulation")
        for panel, u in zip(column[len(result.outputs) :], experiment.inputs.T, strict=True):
            line(panel, experiment.time, u, color=DATA, linewidth=0.8, drawstyle="steps-post")
        column[0].set_title(plain(f"{experiment.label[-50:]} ({role})"), fontsize="medium")
        column[-1].set(xlabel=plain(experiment.labels.caption("t")))
    for panel, name in zip(axes[:, 0], (*result.outputs, *result.inputs), strict=True):
        panel.set(ylabel=on_axis(runs[0][0].experiment.labels, name))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def static_curve(result: "CurveResult") -> Figure:
    """The rows with the curve, drawn a little beyond them, and the errors."""
    x, y = result._experiment.inputs[:, 0], result._experiment.outputs[:, 0]
    figure, axes = panels(2, height=2.5, sharex=True, height_ratios=[3, 1])
    curve, errors = axes[:, 0]
    grid = np.linspace(x.min() - 0.08 * np.ptp(x), x.max() + 0.08 * np.ptp(x), 600)
    rising = result._direction.of(x) if result._direction else np.ones(len(x), bool)
    for branch, rows, colour in zip(result._branches, (rising, ~rising), (MODEL, OTHER), strict=False):
        shown = np.flatnonzero(rows)[thinned(y[rows]).astype(int)]
        dots = {
            "linestyle": "none",
            "marker": "o",
            "markersize": 3,
            "alpha": 0.6,
            "color": colour if branch.name else DATA,
        }
        curve.plot(x[shown], y[shown], label=f"measured {branch.name}".strip(), **dots)
        errors.plot(x[shown], y[shown] - branch(x[shown], result.hold), **dots)
        values, inside = branch(grid, result.hold), (grid >= branch.low) & (grid <= branch.high)
        curve.plot(grid, np.where(inside, values, np.nan), color=colour, label=f"fitted {branch.name}".strip())
        curve.plot(grid, np.where(inside, np.nan, values), color=colour, linestyle=":")
    errors.axhline(0, color=DATA, linewidth=0.6)
    labels = result._experiment.labels
    curve.set(ylabel=on_axis(labels, "y"), title=plain(f"Static curve of {result._experiment.label}"))
    curve.legend(fontsize="small")
    errors.set(xlabel=plain(labels.caption("x")), ylabel=plain("error", labels.unit("y")))
    return figure
