"""Plots of fits and of linear models. Each function returns a matplotlib figure."""

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from symid.analysis.sensitivity import Sensitivity
from symid.compiler.compile import require_values
from symid.compiler.frequency import frequency_response
from symid.errors import SymidError, require_choice
from symid.linear.linearisation import Linearisation, linearise
from symid.report import record_plots, study_plots
from symid.report.figures import DATA, MODEL, OTHER, on_axis, panels, phase_near, plain, shades, thinned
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

_MOST_PAIRS, _MOST_IN_A_KEY = 5, 16
_FREQUENCIES = 600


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


class _Response(NamedTuple):
    """A line of a Bode plot. That of a fit has the gains that were `measured`, and its own `fitted` ones, `at` some
    frequencies.
    """

    label: str
    omega: Any
    gain: Any
    at: Any = None
    measured: Any = None
    fitted: Any = None


def _responses(source: Any, omega: Any) -> list[_Response]:
    """Return the response of each path; of a frequency fit, that of the measured path for each spectrum."""
    if hasattr(source, "omega"):
        return [_of_spectrum(source, k, omega) for k in range(len(source.records))]
    plant = _plant(source)
    if isinstance(plant, Model) and plant._spectral:
        if omega is None:
            # A model without poles says nothing of where to look.
            raise SymidError(
                f"{plant.label}: the model has only a frequency response, so give the frequencies as `omega`"
            )
        omega, values = (
            np.asarray(omega, float),
            require_values(plant, np.array([it.guess for it in plant.unknowns], float)),
        )
        gains = np.asarray(frequency_response(plant)(values, omega)[0])
        inputs, outputs = ([it.name for it in signals] for signals in (plant.inputs, plant.outputs))
    else:
        system = plant if isinstance(plant, Linearisation) else linearise(plant)
        if not system.inputs:
            raise SymidError(f"{system.name}: the model has no input, so it has no frequency response")
        omega = _around_the_poles(system) if omega is None else omega
        gains, inputs, outputs = system.response(omega), list(system.inputs), list(system.outputs)
    paths = ((f" {u} to {y}", gains[:, o, i]) for o, y in enumerate(outputs) for i, u in enumerate(inputs))
    return [_Response(plain(label), omega, gain) for label, gain in paths if gain.any()]


def _around_the_poles(system: Linearisation) -> Any:
    roots = np.linalg.eigvals(system.a).astype(complex)
    speeds = np.abs(roots if system.sample_time is None else np.log(roots[roots != 0]) / system.sample_time)
    speeds = np.append(speeds[speeds > 1e-9 * speeds.max(initial=0)], [1 / delay for delay in system.delays])
    low, high = (speeds.min() / 30, speeds.max() * (5 if system.delays else 30)) if len(speeds) else (0.01, 100)
    if system.sample_time:
        low, high = min(low, 0.03 / system.sample_time), np.pi / system.sample_time
    return np.geomspace(low, high, _FREQUENCIES)


def _of_spectrum(result: Any, k: int, omega: Any) -> _Response:
    record, order = result.records[k], np.argsort(result.records[k].t)
    at = record.t[order]
    omega = np.geomspace(at[0], at[-1], _FREQUENCIES) if omega is None else np.asarray(omega, float)
    label = f"{result.input} to {result.output}" if len(result.records) == 1 else record.condition or record.label
    gain, fitted = (result._gains(k, it) for it in (omega, at))
    return _Response(plain(f" {label}"), omega, gain, at, result._measured(k)[order], fitted)


def _draw(panel: Any, line: tuple[Any, Any], dots: tuple[Any, Any] | None, label: str, colour: Any) -> None:
    """Draw a response with its measurements. Several spectra have a `colour` each; one has the usual ones."""
    panel.plot(*line, label=label, color=colour)
    if dots and colour is None:
        _measured(panel, *dots)
    elif dots:
        rows = thinned(dots[1])
        panel.plot(dots[0][rows], dots[1][rows], ".", color=colour, markersize=4)


def _colours(responses: Sequence[_Response]) -> Sequence[Any]:
    is_several = len(responses) > 1 and responses[0].measured is not None
    return shades(len(responses)) if is_several else [None] * len(responses)


def bode(source: ModelLike | Linearisation, omega: Any = None) -> Figure:
    """Of a linear model, a linearisation or a fit; a frequency fit shows its data too."""
    return _bode(source, omega, with_errors=False)


def _bode(source: ModelLike | Linearisation, omega: Any, with_errors: bool) -> Figure:
    responses, plant = _responses(source, omega), _plant(source)
    figure, axes = panels(2 + with_errors, sharex=True, height_ratios=[2, 2, 1.2][: 2 + with_errors])
    size, phase, *below = axes[:, 0]
    for it, colour in zip(responses, _colours(responses), strict=True):
        angles, levels, phases = np.unwrap(np.angle(it.gain)), None, None
        if it.measured is not None:
            levels = it.at, 20 * np.log10(np.abs(it.measured))
            phases = it.at, phase_near(it.measured, np.interp(it.at, it.omega, angles))
        _draw(size, (it.omega, 20 * np.log10(np.abs(it.gain) + 1e-300)), levels, it.label, colour)
        _draw(phase, (it.omega, np.degrees(angles)), phases, it.label, colour)
        for panel in below:
            _errors_of_response(panel, it, colour)
    size.set(xscale="log", ylabel="gain (dB)")
    _key(size, len(responses))
    time = getattr(source, "_time_unit", time_unit(plant) if isinstance(plant, Model) else "")
    phase.set_ylabel("phase (degrees)")
    axes[-1, 0].set_xlabel(plain(f"angular frequency (radians per {time or 'unit of time'})"))
    return figure


def _key(panel: Any, count: int) -> None:
    if count <= _MOST_IN_A_KEY:
        panel.legend(fontsize=8)


def _errors_of_response(panel: Any, response: _Response, colour: Any) -> None:
    """Draw the errors of the gain and of the phase on one scale: a hundredth of a radian counts as 1 %."""
    with np.errstate(all="ignore"):
        errors = 100 * np.log(response.measured / response.fitted)
    is_first = not panel.lines
    kinds = (
        ("gain (%)", errors.real, DATA, ".-"),
        ("phase (0.01 rad)", errors.imag, OTHER, ".-" if colour is None else "x:"),
    )
    for label, part, usual, style in kinds:
        shade = usual if colour is None else colour
        panel.plot(response.at, part, style, color=shade, linewidth=0.6, markersize=3, label=label * is_first)
    if is_first:
        panel.legend(fontsize=8)
        panel.axhline(0, color=MODEL, linewidth=0.8)
        panel.set_ylabel("error")


def nyquist(source: ModelLike | Linearisation, omega: Any = None) -> Figure:
    """As `bode`, in the complex plane."""
    figure, [[panel]] = panels(1, height=4.5, width=6)
    responses = _responses(source, omega)
    for it, colour in zip(responses, _colours(responses), strict=True):
        dots = None if it.measured is None else (it.measured.real, it.measured.imag)
        _draw(panel, (it.gain.real, it.gain.imag), dots, it.label, colour)
    panel.set_aspect("equal", adjustable="datalim")
    panel.set(xlabel="real part", ylabel="imaginary part")
    _key(panel, len(responses))
    return figure
