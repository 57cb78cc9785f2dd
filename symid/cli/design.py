"""`symid design`."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from symid.cli import batches, options
from symid.cli.delivery import Delivery
from symid.cli.output import progress
from symid.cli.reading import Reading
from symid.cli.targets import check_targets
from symid.errors import SymidError, listed, require_choice

if TYPE_CHECKING:
    from symid.spec.model import Model

_OPTIMISED = ("free-form", "optimal-multisine")
_UNCERTAIN_SETS = 64


@dataclass(frozen=True)
class Limits:
    limit: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LOW:HIGH", help="The range of an input or output, for an optimised signal."),
    ] = None
    rate: Annotated[float | None, typer.Option(help="The fastest change of a free-form input, per unit of time.")] = (
        None
    )

    def keywords(self, model: "Model", kind: str, settings: dict[str, float]) -> dict[str, Any]:
        inputs, outputs = ([it.name for it in part] for part in (model.inputs, model.outputs))
        free = kind == "free-form"
        limits = batches.ranges("--limit", self.limit)
        for name in limits:
            require_choice("input or output" if free else "input", name, inputs + outputs * free)
        for name in settings:
            require_choice(f"{kind} setting", name, ("amplitude", "offset", *["hold"] * free))
        size, middle = settings.get("amplitude", 1.0), settings.get("offset", 0.0)
        keywords: dict[str, Any] = {
            "amplitude": {name: limits.get(name, (middle - size, middle + size))[:2] for name in inputs}
        }
        if free:
            keywords |= {
                "output_limits": {name: limits[name][:2] for name in outputs if name in limits},
                "hold": settings.get("hold"),
            }
            keywords["rate"] = math.inf if self.rate is None else self.rate
        return keywords


def design(
    model: options.ModelArgument,
    *,
    signal: Annotated[str, typer.Option(metavar="CLASS", help=f"{batches.CLASSES}; or {listed(_OPTIMISED, 'or')}.")],
    samples: Annotated[int, typer.Option(help="The signal's number of samples; --dt is its sample time.")],
    settings: options.Set = None,
    study: options.Study,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUES", help=f"Settings to try: {batches.VALUES}.")
    ] = None,
    signal_settings: batches.Settings = None,
    criterion: Annotated[
        str | None, typer.Option(metavar="ratio|s_min|s_i_min|D|A|E", help="By default ratio; D for optimised signals.")
    ] = None,
    robust: Annotated[
        str | None, typer.Option(metavar="mean|worst", help="Judge over a saved fit's covariance, or over --uncertain.")
    ] = None,
    uncertain: Annotated[
        list[str] | None, typer.Option(metavar="NAME=LOW:HIGH[:log]", help="A parameter's range.")
    ] = None,
    noise: batches.Noise = None,
    compare: Annotated[str | None, typer.Option(metavar="DATA", help="An input to set beside the best.")] = None,
    limits: Limits,
    seed: options.Seed = 0,
    output: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write the winning signal.")] = None,
    plot: options.Plot = None,
    json: options.Json = False,
    running: batches.Sweeping,
    integration: options.Integration,
    reading: Reading,
) -> None:
    """Find the input that shows the parameters best."""
    from symid.data.signals.waveforms import CLASSES

    check_targets([model, study.conditions, compare], output, plot=plot, store=running.store)
    require_choice("signal class", signal, [*CLASSES, *_OPTIMISED])
    loaded, dt = options.load_model(model, settings, study), reading.dt
    dt = dt or loaded.sample_time
    if dt is None:
        raise SymidError("a signal needs --samples and --dt")
    common: dict[str, Any] = {"noise": options.numbers("--noise", noise) or None} | (
        {"criterion": criterion} if criterion else {}
    )
    optimised = signal in _OPTIMISED
    unsuited: dict[str, Any] = (
        {"--vary": vary, "--robust": robust, "--uncertain": uncertain, "--compare": compare}
        if optimised
        else {"--limit": limits.limit}
    )
    unsuited |= {"--rate": limits.rate} if signal != "free-form" else {}
    unsuited |= {"--device, --store and the like": running != batches.Sweeping()} if optimised else {}
    if given := [option for option, value in unsuited.items() if value or isinstance(value, float)]:
        raise SymidError(f"{listed(given)} cannot be used with --signal {signal}")
    result: Any
    job: AbstractContextManager[dict[str, Any]] = nullcontext({}) if optimised else running.keywords()
    with progress("Compiling the model") as show, job as keywords:
        if optimised:
            from symid.design.free_form import design_free_form
            from symid.design.multisine import design_multisine

            common |= limits.keywords(loaded, signal, options.numbers("--with", signal_settings)) | {
                "samples": samples,
                "dt": dt,
            }
            result = (
                design_free_form(loaded, seed=seed, progress=show, **common)
                if signal == "free-form"
                else design_multisine(loaded, **common)
            )
        else:
            from symid.design import classes
            from symid.sweeps import members

            ranges = batches.ranges("--uncertain", uncertain)
            result = classes.design_signal(
                # A saved fit brings its covariance.
                model if robust and not (ranges or settings) else loaded,
                batches.make_signal(signal, samples, dt, signal_settings, seed),
                vary=batches.value_lists("--vary", vary),
                robust=robust,
                uncertain=members.sobol(ranges, _UNCERTAIN_SETS, seed=seed) if ranges else None,
                compare=replace(reading, dt=None).read(compare) if compare else None,
                progress=show,
                **common | keywords | vars(integration),
            )
    with Delivery() as delivery:
        delivery.result(result, json)
        if output:
            delivery.table(output, {name: result.data[name] for name in result.data})
        if plot:
            from symid.report import design_plots

            delivery.plot(plot, design_plots.design, result)
