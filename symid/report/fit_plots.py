"""Plots of fits and of linear models. Each function returns a matplotlib figure."""

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from symid.analysis.sensitivity import Sensitivity
from symid.compiler.compile import require_values
from symid.compiler.frequency import frequency_response
from symid.errors import SymidError, require_choice
from symid.linear.linearisation import Linearisation, linearise
from symid.report import record_plots, study_plots
from symid.report.figures import DATA, MODEL, OTHER, on_axis, panels, phase_near, plain, thinned
from symid.spec.loading import ModelLike, load
from symid.spec.model import Model
from symid.spec.units import time_unit

if TYPE_CHECKING:
    from symid.analysis.profile import Profile
    from symid.compiler.simulate import Simulation
    from symid.fitting.compare import Ranking
    from symid.fitting.result import Fit
    from symid.fitting.validate import Validation
    from symid.results.overlay import Overlay

_MOST_PAIRS = 5


def _axis(result: "Fit | Validation", record: "Overlay") -> tuple[Any, str]:
    """A static curve is drawn against its first input, anything else against time."""
    if hasattr(result, "omega"):
        return record.t, "angular frequency"
    if result.model.needs_time or not result.model.inputs:
        return record.t, plain(record._labels.caption("t"))
    return record.inputs[:, 0], plain(record._labels.caption(result.model.inputs[0].name))


def _measured(panel: Any, x: Any, y: Any, label: str = "measured") -> None:
    rows = thinned(y)
    panel.plot(x[rows], y[rows], ".", color=DATA, markersize=6 if len(y) < 100 else 2, label=label)


def fit(result: "Fit | Validation") -> Figure:
    """Plot the data against the model, with the 95 % prediction band, the errors and the inputs.

    Parameters
    ----------
    result : Fit or Validation
        Experiments stand side by side. Of more than four, those with the largest errors are shown.

    Returns
    -------
    Figure
        For a frequency response, its Bode plot with the errors below.
    """
    if hasattr(result, "omega"):
        return _bode(result, None, with_errors=True)  # type: ignore[arg-type]
    if (model := result.model).conditions:
        return study_plots.fit(result)
    bands = zip(result.records, result.bands(), strict=True) if hasattr(result, "bands") else ()
    sheet = record_plots.Sheet(
        title=model.name,
        fitted=result.records,
        fresh=getattr(result, "_fresh_records", ()),
        outputs=[it.name for it in model.outputs],
        inputs={it.name: "default" if it.hold in ("linear", "smooth") else "steps-post" for it in model.inputs},
        along=None if model.needs_time or not model.inputs else 0,
        is_curve=model.needs_time or len(model.inputs) < 2,
        bands={record: band.prediction for record, band in bands},
    )
    return record_plots.records(sheet)


def simulation(result: "Simulation") -> Figure:
    if result.conditions is not None:
        return study_plots.simulation(result)
    figure, axes = panels(len(result.outputs), sharex=True)
    for panel, (name, y) in zip(axes[:, 0], result.outputs.items(), strict=True):
        rows = thinned(y)
        panel.plot(result.t[rows], y[rows], color=MODEL)
        panel.set_ylabel(on_axis(result._labels, name))
    axes[-1, 0].set_xlabel(plain(result._labels.caption("t")))
    return figure


def ranking(result: "Ranking") -> Figure:
    """Every model against the first experiment."""
    best = result.best
    figure, axes = panels(len(best.outputs), height=3.2, sharex=True)
    x, axis = _axis(best, best.records[0])
    order = np.argsort(x, kind="stable")
    for o, (panel, output) in enumerate(zip(axes[:, 0], best.outputs, strict=True)):
        _measured(panel, x, best.records[0].measured[:, o])
        for rank, (name, it) in enumerate(result.fits.items(), start=1):
            y = it.records[0].simulated[:, list(it.outputs).index(output)]
            rows = order[thinned(y[order])]
            panel.plot(x[rows], y[rows], linewidth=1.2, label=plain(f"{rank}. {name}"))
        panel.set_ylabel(on_axis(best.records[0]._labels, output))
    axes[0, 0].legend(fontsize=8)
    axes[-1, 0].set_xlabel(axis)
    return figure


def correlations(result: "Fit") -> Figure:
    """The correlations of the estimates."""
    names, matrix = [plain(name) for name in result.names], result.correlations
    size = min(3 + 0.45 * len(names), 12)
    figure, [[panel]] = panels(1, height=size - 1.2, width=size + 0.8)
    panel.grid(False)
    figure.colorbar(panel.imshow(matrix, vmin=-1, vmax=1, cmap="RdBu_r"), shrink=0.8, label="correlation")
    panel.set_xticks(range(len(names)), names, rotation=45, ha="right")
    panel.set_yticks(range(len(names)), names)
    for (i, j), value in np.ndenumerate(matrix if len(names) <= 14 else np.zeros((0, 0))):
        text = f"{value:.2f}" if np.isfinite(value) else "?"
        panel.text(j, i, text, ha="center", va="center", fontsize=8, color="white" if abs(value) > 0.6 else "black")
    return figure


def _grid(count: int) -> tuple[Figure, list[Any]]:
    columns = min(count, 3)
    figure, axes = panels(-(-count // columns), columns, 3.0, 1 + 3.2 * columns)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def ellipses(result: "Sensitivity | Fit") -> Figure:
    """For the most alike pairs, the relative changes that move the outputs by their own size.

    Small and round is good.
    """
    found = result if isinstance(result, Sensitivity) else result.sensitivity()
    names = list(found.parameters)
    pairs = sorted(combinations(range(len(names)), 2), key=lambda pair: -abs(found.cosines[pair]))[:_MOST_PAIRS]
    figure, axes = _grid(1 + len(pairs))
    places = np.arange(len(names))
    axes[0].barh(places - 0.2, [it.s for it in found.parameters.values()], 0.4, color=OTHER, label="S_i")
    axes[0].barh(places + 0.2, [it.s_min for it in found.parameters.values()], 0.4, color=MODEL, label="S_i,min")
    axes[0].set_yticks(places, [plain(name) for name in names])
    axes[0].invert_yaxis()
    axes[0].legend(fontsize=8)
    angles = np.linspace(0, 2 * np.pi, 400)
    for panel, pair in zip(axes[1:], pairs, strict=True):
        values, vectors = np.linalg.eigh(found.hessian[np.ix_(pair, pair)])
        # An endless ellipse is drawn as the two lines that it is, running off the panel.
        radii = 1 / np.sqrt(np.maximum(values, max(1e-8 * values[-1], 1e-300)))
        reach = 1.1 * min(radii[0], 30 * radii[1])
        panel.plot(*(vectors * radii) @ [np.cos(angles), np.sin(angles)], color=MODEL)
        panel.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        panel.set(
            xlabel=plain(f"relative change of {names[pair[0]]}"), ylabel=plain(f"relative change of {names[pair[1]]}")
        )
    return figure


def profiles(found: "Sequence[Profile] | Fit") -> Figure:
    """Of the given profiles, or of every unknown of a fit. The interval ends where the curve meets the line."""
    curves = found if isinstance(found, Sequence) else [found.profile(name) for name in found.names]
    figure, axes = _grid(len(curves))
    for panel, it in zip(axes, curves, strict=True):
        panel.plot(it.values, it.rises, ".-", color=MODEL)
        panel.axhline(it.threshold, color=DATA, linestyle="--", linewidth=1)
        panel.set(xlabel=plain(it.name), ylabel="rise of the cost", ylim=(None, 2 * it.threshold))
        panel.locator_params(axis="x", nbins=4)
    return figure


def contours(result: "Fit", first: str, second: str, *, reach: float = 3.0, points: int = 31) -> Figure:
    """The cost over two unknowns, the others held, out to `reach` times their intervals."""
    axes = []
    for name in (first, second):
        require_choice("unknown", name, result.names)
        it = result.parameters[name]
        half = reach * (it.interval[1] - it.value) if it.interval[1] > it.value else 0.5 * (abs(it.value) or 1.0)
        axes.append(np.linspace(it.value - half, it.value + half, points))
    rises = np.array([[result.cost_at({first: x, second: y}) for x in axes[0]] for y in axes[1]])
    figure, [[panel]] = panels(1, height=4.2, width=6)
    panel.clabel(panel.contour(*axes, rises, [1, 4, 9, 25, 100, 400, 2500], cmap="viridis", norm="log"), fontsize=8)
    panel.plot(result.parameters[first].value, result.parameters[second].value, "+", color=MODEL)
    panel.set(xlabel=plain(first), ylabel=plain(second), title="Rise of the cost, in noise variances")
    return figure


def _plant(source: ModelLike | Linearisation) -> Model | Linearisation:
    return source if isinstance(source, Linearisation) else load(source)


def _responses(source: Any, plant: Model | Linearisation, omega: Any) -> tuple[Any, dict[str, Any]]:
    """Frequencies, and the gain of each path at them; of a frequency fit, only of the measured path."""
    if isinstance(plant, Model) and plant._spectral:
        return _of_formulas(source, plant, omega)
    system = plant if isinstance(plant, Linearisation) else linearise(plant)
    if not system.inputs:
        raise SymidError(f"{system.name}: the model has no input, so it has no frequency response")
    if omega is None:
        roots = np.linalg.eigvals(system.a).astype(complex)
        speeds = np.abs(roots if system.sample_time is None else np.log(roots[roots != 0]) / system.sample_time)
        speeds = np.append(speeds[speeds > 1e-9 * speeds.max(initial=0)], [1 / delay for delay in system.delays])
        low, high = (speeds.min() / 30, speeds.max() * (5 if system.delays else 30)) if len(speeds) else (0.01, 100)
        if system.sample_time:
            low, high = min(low, 0.03 / system.sample_time), np.pi / system.sample_time
        omega = np.geomspace(
            *((source.omega.min(), source.omega.max()) if hasattr(source, "omega") else (low, high)), 600
        )
    gains = system.response(omega)
    paths = (
        [(source.output, source.input)]
        if hasattr(source, "omega")
        else [(y, u) for y in system.outputs for u in system.inputs]
    )
    return omega, {plain(f" {u} to {y}"): gain for y, u in paths if (gain := gains[:, *system.channel(y, u)]).any()}


def _of_formulas(source: Any, model: Model, omega: Any) -> tuple[Any, dict[str, Any]]:
    """A model without poles says nothing of where to look."""
    if omega is None and not hasattr(source, "omega"):
        raise SymidError(f"{model.label}: the model has only a frequency response, so give the frequencies as `omega`")
    omega = np.geomspace(source.omega.min(), source.omega.max(), 600) if omega is None else np.asarray(omega, float)
    values = require_values(model, np.array([it.guess for it in model.unknowns], float))
    gains = np.asarray(frequency_response(model)(values, omega)[0])
    paths = {(y.name, u.name): gains[:, o, i] for o, y in enumerate(model.outputs) for i, u in enumerate(model.inputs)}
    shown = [(source.output, source.input)] if hasattr(source, "omega") else paths
    return omega, {plain(f" {u} to {y}"): paths[y, u] for y, u in shown if paths[y, u].any()}


def bode(source: ModelLike | Linearisation, omega: Any = None) -> Figure:
    """Of a linear model, a linearisation or a fit; a frequency fit shows its data too."""
    return _bode(source, omega, with_errors=False)


def _bode(source: ModelLike | Linearisation, omega: Any, with_errors: bool) -> Figure:
    plant = _plant(source)
    omega, gains = _responses(source, plant, omega)
    figure, axes = panels(2 + with_errors, sharex=True, height_ratios=[2, 2, 1.2][: 2 + with_errors])
    size, phase, *below = axes[:, 0]
    for label, gain in gains.items():
        angles = np.unwrap(np.angle(gain))
        size.semilogx(omega, 20 * np.log10(np.abs(gain) + 1e-300), label=label)
        phase.semilogx(omega, np.degrees(angles))
        if (measured := getattr(source, "measured", None)) is not None:
            at = source.omega  # type: ignore[union-attr]
            _measured(size, at, 20 * np.log10(np.abs(measured)))
            _measured(phase, at, phase_near(measured, np.interp(at, omega, angles)))
    for panel in below:
        _errors_of_response(panel, source, plant)
    size.set_ylabel("gain (dB)")
    size.legend(fontsize=8)
    time = getattr(source, "_time_unit", time_unit(plant) if isinstance(plant, Model) else "")
    phase.set_ylabel("phase (degrees)")
    axes[-1, 0].set_xlabel(plain(f"angular frequency (radians per {time or 'unit of time'})"))
    return figure


def _errors_of_response(panel: Any, result: Any, plant: Model | Linearisation) -> None:
    """Draw the errors of the gain and of the phase on one scale: a hundredth of a radian counts as 1 %."""
    order = np.argsort(result.omega)
    for gain in _responses(result, plant, result.omega[order])[1].values():
        with np.errstate(all="ignore"):
            errors = 100 * np.log(result.measured[order] / gain)
        panel.plot(result.omega[order], errors.real, ".-", color=DATA, linewidth=0.6, markersize=3, label="gain (%)")
        panel.plot(
            result.omega[order], errors.imag, ".-", color=OTHER, linewidth=0.6, markersize=3, label="phase (0.01 rad)"
        )
        panel.legend(fontsize=8)
    panel.axhline(0, color=MODEL, linewidth=0.8)
    panel.set_ylabel("error")


def nyquist(source: ModelLike | Linearisation, omega: Any = None) -> Figure:
    """As `bode`, in the complex plane."""
    figure, [[panel]] = panels(1, height=4.5, width=6)
    for label, gain in _responses(source, _plant(source), omega)[1].items():
        panel.plot(gain.real, gain.imag, label=label)
    if (measured := getattr(source, "measured", None)) is not None:
        _measured(panel, measured.real, measured.imag)
    panel.set_aspect("equal", adjustable="datalim")
    panel.set(xlabel="real part", ylabel="imaginary part")
    panel.legend(fontsize=8)
    return figure
