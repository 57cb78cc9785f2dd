"""Plots of studies: a panel for each output, with a colour for each condition."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from symid.compiler.runner import Runner
from symid.compiler.runtime.process import own_settings
from symid.compiler.studies.runner import StudyRunner
from symid.report.figures import DATA, MODEL, panels, plain, shades, styled, thinned
from symid.report.record_plots import error_trace

if TYPE_CHECKING:
    from symid.compiler.simulate import Simulation
    from symid.fitting.result import Fit
    from symid.fitting.validate import Validation

_MOST_OUTPUTS = 24
_MOST_IN_A_KEY = 40
_FEWEST_FOR_A_LINE = 200


def _canvas(outputs: Sequence[str], conditions: Sequence[str], title: str) -> tuple[Figure, list[Any], dict[str, Any]]:
    count = min(len(outputs), _MOST_OUTPUTS)
    columns = 1 if count < 4 else 3 if count < 13 else 4
    figure, axes = panels(-(-count // columns), columns, 2.6 if count > 1 else 4.0, 6.5 + 2.2 * columns)
    for spare in axes.flat[count:]:
        spare.remove()
    names = list(dict.fromkeys(conditions))
    colours = dict(zip(names, shades(len(names)), strict=True))
    shown = names[:_MOST_IN_A_KEY]
    handles = [Line2D([], [], color=colours[it]) for it in shown]
    figure.legend(handles, [plain(f" {it}") for it in shown], loc="outside right upper", fontsize=8, title="condition")
    figure.suptitle(plain(title) + f" ({len(outputs) - count} more outputs are not shown)" * (len(outputs) > count))
    return figure, list(axes.flat[:count]), colours


def _curves(result: "Fit | Validation") -> list[tuple[Any, Any]]:
    """Each record's times and outputs; between its rows too, if they are few and the inputs are held."""
    curves = [(it.t, it.simulated) for it in result.records]
    point, model = getattr(result, "_point", None), result.model
    if point is None or model.kind != "continuous" or any(it.hold != "zero" for it in model.inputs):
        return curves
    for k, (it, columns) in enumerate(zip(point.objective.experiments, point.objective.layout.columns, strict=True)):
        if len(it) < _FEWEST_FOR_A_LINE:
            time = np.union1d(it.time, np.linspace(it.time[0], it.time[-1], 100))
            rows = np.searchsorted(it.time, time, "right") - 1
            dense = replace(
                it, time=time, inputs=it.inputs[rows], outputs=np.full((len(time), len(model.outputs)), np.nan)
            )
            runner = point.objective.responders[k]
            with own_settings():
                kind = StudyRunner if runner.model.conditions else Runner
                trace = kind(runner.model, dense, knowns=runner.knowns).run(point.x[columns])
            curves[k] = (time, trace.outputs) if np.isfinite(trace.outputs).any() else curves[k]
    return curves


def fit(result: "Fit | Validation") -> Figure:
    model, records = result.model, result.records
    measured = [o for o, it in enumerate(result.outputs.values()) if it.samples]
    title = f"{model.name}: measured (dots) and model (lines)"
    figure, axes, colours = _canvas([model.outputs[o].name for o in measured], [it.condition for it in records], title)
    belows = [styled(it.inset_axes((0, -0.42, 1, 0.34), sharex=it)) for it in axes]
    figure.set_figheight(1.3 * figure.get_figheight())
    against_input = bool(model.inputs) and not model.needs_time
    for record, (time, simulated) in zip(records, _curves(result), strict=True):
        x, along = (record.inputs[:, 0],) * 2 if against_input else (record.t, time)
        order, colour = np.argsort(along, kind="stable"), colours[record.condition]
        for o, panel, below in zip(measured, axes, belows, strict=False):
            if count := np.isfinite(y := record.measured[:, o]).sum():
                rows = order[thinned(simulated[order, o])]
                panel.plot(along[rows], simulated[rows, o], "-" if np.ptp(along) else "_", color=colour, linewidth=1.2)
                panel.plot(x[thinned(y)], y[thinned(y)], ".", color=colour, markersize=6 if count < 100 else 2)
                error_trace(below, np.sort(x), record.errors[np.argsort(x, kind="stable"), o], colour)
    for o, panel, below in zip(measured, axes, belows, strict=False):
        output = model.outputs[o]
        panel.set_title(plain(output.name[:45], records[0]._labels.unit(output.name)), fontsize=9)
        panel.tick_params(labelbottom=False)
        below.set_ylabel("error")
        below.set_xlabel(plain(records[0]._labels.caption(model.inputs[0].name if against_input else "t")))
        if output.scale == "log":
            least = np.nanmin(np.concatenate([it.measured[:, o] for it in records]))
            panel.set(yscale="log")
            panel.set_ylim(bottom=max(panel.get_ylim()[0], least / 10))
    return figure


def simulation(result: "Simulation") -> Figure:
    assert result.conditions is not None
    figure, axes, colours = _canvas(list(result.outputs), result.conditions.tolist(), "Simulation")
    for panel, (name, y) in zip(axes, result.outputs.items(), strict=False):
        for condition, colour in colours.items():
            rows = np.flatnonzero(result.conditions == condition)
            rows = rows[thinned(y[rows])]
            panel.plot(result.t[rows], y[rows], ".-" if len(rows) < 50 else "-", color=colour)
        panel.set_title(plain(name[:45], result._labels.unit(name)), fontsize=9)
        panel.set_xlabel(plain(result._labels.caption("t")))
    return figure


def optima(result: "Fit") -> Figure:
    """Where each start ended, from the best. Several on the lowest step are the sign of a global optimum."""
    rises = np.array(result._optima)
    figure, [[panel]] = panels(1, height=3.4, width=6.5)
    places = np.arange(1, len(rises) + 1)
    panel.plot(places, rises, ".-", color=DATA, linewidth=0.8)
    panel.plot(
        places[: result.starts_agreed], rises[: result.starts_agreed], "o", color=MODEL, label="agree with the best"
    )
    panel.set_yscale("symlog", linthresh=1)
    panel.locator_params(axis="x", integer=True)
    panel.set(
        xlabel="start, in order of its result",
        ylabel="cost above the best, in noise variances",
        ylim=(-0.2, max(2 * rises.max(), 2)),
    )
    failed = result.starts_tried - len(rises)
    panel.set_title(f"{result.starts_tried} starts" + f", of which {failed} could not be simulated" * bool(failed))
    panel.legend(fontsize=8)
    return figure
