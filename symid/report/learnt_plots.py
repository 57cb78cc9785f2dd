"""Plots of the models that are learnt from data alone, and of a network in a physical model."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from symid.errors import SymidError
from symid.report.figures import DATA, MODEL, OTHER, line, on_axis, panels, phase_near, plain, styled
from symid.report.record_plots import Sheet, draw

if TYPE_CHECKING:
    from symid.blackbox.learnt.result import LearntResult
    from symid.blackbox.nonlinear.nonlinear import NonlinearResult
    from symid.blackbox.spectrum.spectrum import SpectrumResult
    from symid.blackbox.statespace.statespace import StateSpaceResult
    from symid.fitting.result import Fit

_MOST_PATHS = 4
# In inches, of the plots that show what led to the choice.
_SEARCH_HEIGHT = 3.0


def learnt(result: "LearntResult") -> Figure:
    """Of `statespace`, `nonlinear` or `spectrum`. The first two show the simulation over what led to the choice."""
    own: Any = result
    if result._name == "spectrum":
        return _spectrum(own)
    sheet = _sheet(result)
    width, height = sheet.size
    figure = Figure(figsize=(max(width, 9.5), height + _SEARCH_HEIGHT), layout="constrained")
    above, below = figure.subfigures(2, squeeze=False, height_ratios=[height, _SEARCH_HEIGHT])[:, 0]
    draw(sheet, above)
    (_orders if result._name == "statespace" else _structures)(own, below)
    styled(below.axes)
    return figure


def _sheet(result: "LearntResult") -> Sheet:
    inputs = dict.fromkeys(result._inputs, "steps-post")
    return Sheet(result._title, result.records, result._fresh_records, list(result.outputs), inputs)


def _orders(result: "StateSpaceResult", figure: Any) -> None:
    values, errors, poles = figure.subplots(1, 3)
    shown = result.singular_values[: max(2 * result.order, 15)]
    values.semilogy(np.arange(1, len(shown) + 1), np.maximum(shown, 1e-16), "o", color=DATA, markersize=4)
    errors.semilogy(
        list(result.search), 100 * np.clip(list(result.search.values()), 1e-16, 10), "o-", color=DATA, markersize=4
    )
    for panel, name in ((values, "singular value"), (errors, f"held-out {result.focus} error (%)")):
        panel.axvline(result.order, color=MODEL, linewidth=1)
        panel.set(xlabel="order", ylabel=name)
        panel.xaxis.get_major_locator().set_params(integer=True)
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    poles.plot(circle.real, circle.imag, color=DATA, linewidth=0.6)
    poles.plot(result.poles.real, result.poles.imag, "x", color=MODEL)
    poles.set(aspect="equal", xlabel="real part of the poles", ylabel="imaginary part")


def _structures(result: "NonlinearResult", figure: Any) -> None:
    curves = result.curves[:3]
    errors, *others = figure.subplots(1, 1 + len(curves), squeeze=False)[0]
    colours = [MODEL if name == result.structure else DATA for name in result.search]
    errors.barh(list(result.search), [100 * min(it, 10) for _, it in result.search.values()], color=colours, log=True)
    errors.set(xlabel="held-out simulation error (%)")
    errors.invert_yaxis()
    errors.xaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}", minor_formatter=NullFormatter())
    setting = result._setting
    for k, (panel, (x, y)) in enumerate(zip(others, curves, strict=True)):
        panel.plot(x, y, "o-", color=MODEL, markersize=3)
        panel.set(xlabel="into the curve (scaled)", ylabel="out of the curve (scaled)")
        if result.structure == "hammerstein":
            panel.set_xlabel(plain(setting.labels.caption(setting.inputs.names[k])))
        elif result.structure == "wiener":
            panel.set_ylabel(on_axis(setting.labels, setting.outputs.names[k]))


def _phase(gain: np.ndarray, is_clear: np.ndarray) -> np.ndarray:
    """In degrees. Only gains that stand clear of their noise count the turns, or it would wander off the axis."""
    places = np.flatnonzero(is_clear) if is_clear.any() else np.zeros(1, int)
    return phase_near(gain, np.interp(np.arange(len(gain)), places, np.unwrap(np.angle(gain[places]))))


def _spectrum(result: "SpectrumResult") -> Figure:
    paths, f = list(result.paths.items())[:_MOST_PATHS], result.frequency
    figure, axes = panels(4, len(paths), 1.9, 5 + 3 * len(paths), height_ratios=[1.5, 1.2, 0.8, 1])
    labels = result._setting.labels
    unit = labels.unit("t")
    for (size, phase, coherence, impulse), (name, (i, j)) in zip(axes.T, paths, strict=True):
        gain, radius = np.abs(result.gain[:, i, j]) + 1e-300, result.radius[:, i, j]
        angle, marker = _phase(result.gain[:, i, j], gain > 2 * radius), "o" * (len(f) < 60)
        size.loglog(f, gain, color=MODEL, marker=marker, markersize=3)
        size.set_ylim(size.get_ylim())
        size.fill_between(
            f, np.maximum(gain - radius, 1e-300), gain + radius, color=MODEL, alpha=0.2, linewidth=0, label="95 % band"
        )
        reach = np.where(radius < gain, np.degrees(np.arcsin(np.minimum(radius / gain, 1))), 180)
        phase.semilogx(f, angle, color=MODEL, marker=marker, markersize=3)
        phase.fill_between(f, angle - reach, angle + reach, color=MODEL, alpha=0.2, linewidth=0)
        coherence.semilogx(f, result.coherence[:, i], color=OTHER, marker=marker, markersize=3)
        coherence.set(ylim=(0, 1.05), xlabel=plain(f"frequency (cycles per {unit or 'unit of time'})"))
        line(impulse, np.arange(len(result.impulse)) * result.sample_time, result.impulse[:, i, j], color=MODEL)
        impulse.set(xlabel=plain("lag", unit))
        size.set_title(plain(name.replace(":", " to ")))
        size.set_ylabel(plain("gain", labels.ratio(result._setting.outputs.names[i], result._setting.inputs.names[j])))
    for panel, name in zip(axes[1:, 0], ("phase (degrees)", "coherence", "impulse response"), strict=True):
        panel.set(ylabel=name)
    axes[0, 0].legend(fontsize="small")
    figure.suptitle(
        result._title
        + f" ({len(result.paths) - len(paths)} more paths are not shown)" * (len(result.paths) > len(paths))
    )
    return figure


def networks(result: "Fit") -> Figure:
    """Each network against each of its arguments, with the others at the middle of their ranges."""
    if not (found := result.model.networks):
        raise SymidError(f"{result.model.label}: the model has no [networks]")
    figure, axes = panels(
        len(found), max(len(it.ranges) for it in found), 3.0, 3 + 3.5 * max(len(it.ranges) for it in found)
    )
    signals: list[Any] = [*result.model.inputs, *result.model.outputs]
    units = {it.name: it.unit or result.records[0]._labels.unit(it.name) for it in signals}
    for row, network in zip(axes, found, strict=True):
        for k, panel in enumerate(row):
            panel.set_visible(k < len(network.ranges))
            if k < len(network.ranges):
                x = np.linspace(*network.ranges[k], 200)
                value, half = result.network(
                    network.name, *(x if j == k else sum(it) / 2 for j, it in enumerate(network.ranges))
                )
                panel.plot(x, value, color=MODEL, label="learnt")
                panel.fill_between(
                    x, value - half, value + half, color=MODEL, alpha=0.2, linewidth=0, label="95 % band"
                )
                name = network.arguments[k] or (f"argument {k + 1}" if len(row) > 1 else "argument")
                panel.set(xlabel=plain(name, units.get(name, "")), ylabel=plain(network.name))
    axes[0, 0].legend(fontsize="small")
    return figure
