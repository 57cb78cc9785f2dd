"""Plots of signals, sweeps and designs. Each function returns a matplotlib figure."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from symid.data.record import Data
from symid.report.figures import MODEL, OTHER, panels, plain, thinned

if TYPE_CHECKING:
    from symid.design.classes import Design
    from symid.design.criteria import DesignedInput

_MOST_LINES = 10
_MEASURES = {"ratio": "ratio R\n(lower is better)", "s_min": "S_min\n(higher is better)"}


def _draw_signal(panel: Any, data: Data) -> None:
    for name in data.names[1:]:
        rows = thinned(data[name])
        panel.plot(data["t"][rows], data[name][rows], drawstyle="steps-post", linewidth=1, label=plain(f" {name}"))
    panel.set(xlabel="t", ylabel=plain(data.names[1]) if len(data.names) == 2 else "inputs")
    if len(data.names) > 2:
        panel.legend(fontsize=8)


def signal(data: Data) -> Figure:
    """A generated signal and its spectrum."""
    figure, [[over_time], [spectrum]] = panels(2)
    _draw_signal(over_time, data)
    frequencies = np.fft.rfftfreq(len(data), data["t"][1] - data["t"][0])[1:]
    for name in data.names[1:]:
        sizes = np.abs(np.fft.rfft(data[name]))[1:] * 2 / len(data)
        rows = thinned(sizes)
        spectrum.semilogx(frequencies[rows], sizes[rows], ".-", linewidth=0.6, markersize=3)
    spectrum.set(xlabel="frequency (cycles per unit of time)", ylabel="amplitude")
    return figure


def _against(panel: Any, table: Any, varied: list[str], measure: str) -> None:
    """The measure against the setting with most values, with a line for each combination of the others."""
    across = max(varied, key=lambda name: table[name].nunique())
    others = [name for name in varied if name != across and table[name].nunique() > 1]
    groups = list(table.groupby(others)) if others and len(table.drop_duplicates(others)) <= _MOST_LINES else []
    for values, part in groups or [((), table)]:
        part = part.sort_values(across).iloc[:: len(part) // 20_000 + 1]
        label = plain(" " + ", ".join(f"{name} = {value:.3g}" for name, value in zip(others, values, strict=False)))
        panel.plot(
            part[across],
            part[measure],
            ".-" if groups or not others else ".",
            label=label,
            color=None if groups else OTHER,
        )
    for scale, column in ((panel.set_xscale, table[across]), (panel.set_yscale, table[measure])):
        finite = column[np.isfinite(column)]
        scale("log" if len(finite) and finite.min() > 0 and finite.max() > 15 * finite.min() else "linear")
    panel.set(xlabel=plain(across), ylabel=_MEASURES.get(measure, measure))
    if groups:
        panel.legend(fontsize=7)


def sweep(table: Any) -> Figure:
    """The ratio R and S_min of a sweep's table against what varies."""
    varied = list(table.columns[: table.columns.get_loc("ok")])
    figure, axes = panels(2, sharex=True)
    for panel, measure in zip(axes[:, 0], ("ratio", "s_min"), strict=True):
        _against(panel, table if varied else table.assign(member=0), varied or ["member"], measure)
    return figure


def design(result: "Design | DesignedInput") -> Figure:
    """The measures against the settings, and the winning signal."""
    if not hasattr(result, "candidates"):
        figure = signal(result.data)
        figure.suptitle("The designed input, and its spectrum")
        return figure
    from symid.design.criteria import CRITERIA

    chosen: Any = result
    table, varied = chosen.to_frame(), list(chosen.varied)
    measures = list(dict.fromkeys([CRITERIA[chosen.criterion].column, "ratio", "s_min"]))
    figure, axes = panels(len(measures) + 1, height=2.1)
    for panel, measure in zip(axes[:, 0], measures, strict=False):
        _against(panel, table, varied, measure)
        across = max(varied, key=lambda name: table[name].nunique())
        panel.plot(
            chosen.best[across], chosen.best[measure], "o", color=MODEL, fillstyle="none", markersize=11, label="best"
        )
    _draw_signal(axes[-1, 0], result.data)
    handles, labels = axes[0, 0].get_legend_handles_labels()
    axes[0, 0].legend(handles, [it if it.strip() else "candidates" for it in labels], fontsize=7)
    axes[-1, 0].set_title(
        plain("The best: " + ", ".join(f"{name} = {chosen.best[name]:.4g}" for name in varied)), fontsize="medium"
    )
    figure.suptitle(
        plain(f"Design of a {chosen.signal.kind} input for {chosen.model.name}, by {CRITERIA[chosen.criterion].words}")
    )
    return figure
