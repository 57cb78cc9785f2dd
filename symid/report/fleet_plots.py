"""The plot of a fleet."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from symid.arrays import Array
from symid.errors import SymidError
from symid.report.figures import DATA, MODEL, OTHER, panels, plain

if TYPE_CHECKING:
    import pandas as pd

_MOST_PANELS, _MOST_BARS, _MOST_NAMED = 16, 1000, 25


def fleet(table: "pd.DataFrame") -> Figure:
    """From the table of `fit_each`: each estimate in every record with its interval, and a histogram of the spread."""
    names = [name.removeprefix("stderr.") for name in table if name.startswith("stderr.")][:_MOST_PANELS]
    if not names or "closer_look" not in table:
        raise SymidError("this plot takes the table that `symid.fit_each` gives")
    figure, axes = panels(
        len(names), 2, height=1.7, sharex="col" if len(names) == 1 else False, sharey="row", width_ratios=[5, 1]
    )
    places, marked, converged = (
        np.arange(1, len(table) + 1),
        table["closer_look"].to_numpy(),
        table["converged"].to_numpy(),
    )
    kinds = {
        "believed": (~marked, OTHER, "o"),
        "deserves a closer look": (marked & converged, MODEL, "D"),
        "not converged": (~converged, DATA, "x"),
    }
    for name, (each, spread) in zip(names, axes, strict=True):
        values = table[f"parameter.{name}" if f"parameter.{name}" in table else name].to_numpy(float)
        for label, (rows, colour, marker) in kinds.items():
            if (rows := rows & np.isfinite(values)).any():
                size = 4 if len(table) < 200 or label != "believed" else 1.5
                each.plot(
                    places[rows],
                    values[rows],
                    marker,
                    color=colour,
                    markersize=size,
                    label=label,
                    rasterized=len(table) > _MOST_BARS,
                )
                if len(table) <= _MOST_BARS:
                    each.vlines(
                        places[rows], table[f"low.{name}"][rows], table[f"high.{name}"][rows], colour, linewidth=0.8
                    )
        each.set(ylabel=plain(name, table.attrs.get("units", {}).get(name, "")), xlim=(0.3, len(table) + 0.7))
        _spread(each, spread, values[converged & np.isfinite(values)])
        if len(table) <= _MOST_NAMED:
            each.set_xticks(places, [plain(str(it)[-20:]) for it in table["record"]], rotation=45, ha="right")
        each.tick_params(labelbottom=name == names[-1])
    axes[-1, 0].set_xlabel("record")
    axes[-1, 1].set_xlabel("fits")
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=3,
        fontsize=8,
        frameon=False,
        title="Estimates and 95 % intervals",
    )
    return figure


def _spread(each: Any, spread: Any, values: Array) -> None:
    """The axis follows the fits that converged, since the others may lie anywhere."""
    if not len(values) or not (width := np.ptp(values)) > 1e-12 * np.abs(values).max():
        return
    spread.hist(values, min(max(int(np.sqrt(len(values))), 5), 40), orientation="horizontal", color=OTHER)
    each.axhline(np.median(values), color=DATA, linewidth=0.6, zorder=0)
    low, high = each.get_ylim()
    each.set_ylim(max(low, values.min() - width), min(high, values.max() + width))
