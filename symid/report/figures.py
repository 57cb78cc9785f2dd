"""What every plot shares: its look, users' text kept as text, and saving."""

import io
import textwrap
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from symid.arrays import Array
from symid.files import PathLike, picture_format, write_atomically
from symid.report.fonts import lend_letters
from symid.results.labels import Labels
from symid.results.summary import printable

DATA, MODEL, OTHER = "#555555", "#d55e00", "#0072b2"
_MOST_POINTS = 6000


def plain(text: str, unit: str = "") -> str:
    """A label in which a dollar sign starts no formula."""
    return printable(f"{text} ({unit})" if unit else text)[:120].replace("$", r"\$")


def on_axis(labels: Labels, name: str) -> str:
    """For an upright axis, which is short."""
    return "\n".join(map(plain, textwrap.wrap(labels.caption(name), 16, break_long_words=False)[:4]))


def panels(rows: int, columns: int = 1, height: float = 2.4, width: float = 8.0, **options: Any) -> tuple[Figure, Any]:
    """A figure, which needs no window system, and its axes as a (rows, columns) array."""
    figure = Figure(figsize=(width, 0.7 + rows * height), layout="constrained")
    return figure, styled(figure.subplots(rows, columns, squeeze=False, **options))


def styled(axes: Any) -> Any:
    """Return the axes, each with a faint grid and an open frame."""
    for panel in np.ravel(axes):
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def thinned(y: Array) -> Array:
    """The rows worth drawing of a long signal: the lowest and highest of each stretch."""
    if len(y) <= _MOST_POINTS:
        return np.arange(len(y))
    stretch = 2 * len(y) // _MOST_POINTS + 1
    blocks = np.pad(y, (0, -len(y) % stretch), mode="edge").reshape(-1, stretch)
    ends = [np.argmin(np.nan_to_num(sign * blocks, nan=np.inf), axis=1) for sign in (1, -1)]
    return np.unique(np.minimum(np.concatenate([end + stretch * np.arange(len(blocks)) for end in ends]), len(y) - 1))


def phase_near(gain: Any, near: Array) -> Array:
    """In degrees, within half a turn of `near`, which is in radians."""
    return np.asarray(np.degrees(near + np.angle(gain * np.exp(-1j * near))))


def picture(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    lend_letters(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format=kind, dpi=110)
    return buffer.getvalue()


def save_figure(figure: Figure, path: PathLike) -> None:
    write_atomically(path, picture(figure, picture_format(Path(path))))


def measured(panel: Any, t: Array, y: Array) -> None:
    size = 4 if len(t) < 100 else 2
    line(panel, t, y, color=DATA, linestyle="none", marker="o", markersize=size, alpha=0.6, label="measured")


def line(panel: Any, t: Array, y: Array, **style: Any) -> None:
    rows = thinned(y).astype(int)
    panel.plot(t[rows], y[rows], **style)


def shades(count: int) -> Any:
    """Return so many colours: distinct ones for a few, and else a gradient."""
    return colormaps["tab10"](np.arange(count)) if count <= 10 else colormaps["turbo"](np.linspace(0, 1, count))
