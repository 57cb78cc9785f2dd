"""A record as it was read."""

import numpy as np
from matplotlib.figure import Figure

from symid.data.description import series_of
from symid.data.experiment import DataLike
from symid.data.reading.reader import read_data
from symid.data.record import Data
from symid.errors import DataError
from symid.report.figures import DATA, OTHER, line, panels, plain

_MOST_SIGNALS = 10


def data(source: DataLike) -> Figure:
    """Each signal at its own times, or those that `columns` names. Dots are readings."""
    record = source if isinstance(source, Data) else read_data(source)
    axis, series = series_of(record)
    if not (shown := series[:_MOST_SIGNALS]):
        raise DataError(f"{record.label}: there is no column of numbers to plot")
    figure, axes = panels(len(shown), height=min(2.4, 12 / len(shown)), sharex=True)
    for panel, (caption, time, values) in zip(axes[:, 0], shown, strict=True):
        rows = np.isfinite(values)
        line(
            panel,
            time[rows],
            values[rows],
            color=DATA,
            linewidth=0.6,
            drawstyle="steps-post",
            marker=".",
            markersize=5 if rows.sum() < 200 else 1,
            markeredgecolor=OTHER,
            markerfacecolor=OTHER,
        )
        panel.set_title(plain(caption), loc="left", fontsize="medium")
    axes[-1, 0].set_xlabel(plain(axis))
    more = f" ({len(series) - len(shown)} more signals; choose with --column)" * (len(series) > len(shown))
    figure.suptitle(plain(record.label[-70:]) + more)
    return figure
