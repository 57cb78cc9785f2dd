"""The trajectories of tracked parameters."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from symid.arrays import Array
from symid.report.figures import DATA, MODEL, OTHER, panels, plain, thinned
from symid.results.estimates import UNDETERMINED

if TYPE_CHECKING:
    from symid.recursive.result import Tracking

_MOST_PARAMETERS, _MOST_OUTPUTS = 24, 4


def trajectories(result: "Tracking") -> Figure:
    """Each parameter with two standard errors on each side, the prediction errors, and the excitation level."""
    parameters, errors = list(result.parameters.items())[:_MOST_PARAMETERS], list(result.errors.items())[:_MOST_OUTPUTS]
    count = len(parameters) + len(errors) + 1
    columns = 1 if count <= 4 else 2 if count <= 12 else 3
    figure, axes = panels(-(-count // columns), columns, height=1.8, width=4.0 + 3.5 * columns, sharex=True)
    rows: Any
    free, time = list(axes.flat), result.time
    for name, last in parameters:
        panel, values, spread = free.pop(0), result.estimates[name], 2 * result.stderrs[name]
        rows = thinned(values)
        panel.plot(time[rows], values[rows], color=MODEL, linewidth=1.2)
        if last.note != UNDETERMINED:
            low, high = (values - spread)[rows], (values + spread)[rows]
            panel.fill_between(time[rows], low, high, color=MODEL, alpha=0.2, linewidth=0)
        _frame(panel, values, spread)
        panel.set_ylabel(plain(name, last.unit))
        panel.set_title(plain(f"{last.value:.5g} {last.note}"), loc="right", fontsize="small")
    for name, values in errors:
        panel, rows = free.pop(0), thinned(values)
        panel.plot(time[rows], values[rows], color=DATA, linewidth=0.6)
        _frame(panel, values, 0 * values)
        panel.set_ylabel(plain(f"error of {name}", result._labels.unit(name)))
    _excitation(free.pop(0), result)
    for panel in free:
        panel.set_visible(False)
    for panel in list(axes.flat)[count - columns : count]:
        panel.set_xlabel(plain(result._labels.caption("t")))
        panel.tick_params(labelbottom=True)
    left_out = len(result.parameters) - len(parameters)
    more = f"; {left_out} more parameters are not shown" * bool(left_out)
    bands = ", with ±2 standard errors" * any(it.stderr is not None for _, it in parameters)
    figure.suptitle(plain(f"Estimates by {result.tracker.estimator.name}{bands}{more}"))
    return figure


def _frame(panel: Any, values: Array, spread: Array) -> None:
    """Scale to what follows the first few samples, whose leaps would flatten the rest."""
    settled = slice(min(len(values) // 20, 200), None)
    values, spread = values[settled], spread[settled]
    if np.isfinite(values).any():
        low, high = np.nanmin(values), np.nanmax(values)
        usual = np.nanmedian(spread) if np.isfinite(spread).any() else 0.0
        room = max(0.08 * (high - low), min(usual, max(abs(low), abs(high))), 1e-3 * abs(high)) or 1.0
        panel.set_ylim(low - room, high + room)


def _excitation(panel: Any, result: "Tracking") -> None:
    levels = result.excitation
    panel.set_ylabel("excitation level")
    if not (levels > 0).any():
        text = "no excitation" if np.isfinite(levels).any() else f"fewer samples than the window of {result.window}"
        panel.text(0.5, 0.5, text, transform=panel.transAxes, ha="center", va="center")
        panel.set_yticks([])
        return
    levels = np.maximum(levels, 1e-12 * np.nanmax(levels))
    rows: Any = thinned(levels)
    panel.semilogy(result.time[rows], levels[rows], color=OTHER, linewidth=1.2)
    panel.set_ylim(np.nanmin(levels) / 4, np.nanmax(levels) * 4)
    panel.set_title(f"over {result.window} samples", loc="right", fontsize="small")
