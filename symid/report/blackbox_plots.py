"""Plots of step tests, difference equations and static curves."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from symid.report.figures import DATA, MODEL, OTHER, line, measured, on_axis, panels, plain, thinned
from symid.report.record_plots import Sheet, records

if TYPE_CHECKING:
    from symid.blackbox.curve.result import CurveResult
    from symid.blackbox.polynomial.result import ArxResult
    from symid.blackbox.step.result import StepResult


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
    """Return the measured, simulated and predicted outputs, with the errors of the simulation and the inputs."""
    fitted, fresh, label = result.records, result._fresh_records, f"{result.horizon}-step prediction"
    predicted = zip([*fitted, *fresh], [*result._predicted, *result._fresh_predicted], strict=True)
    inputs, predictions = dict.fromkeys(result.inputs, "steps-post"), {it: (label, own) for it, own in predicted}
    return records(
        Sheet(f"{result.structure.upper()} model", fitted, fresh, result.outputs, inputs, predictions=predictions)
    )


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
