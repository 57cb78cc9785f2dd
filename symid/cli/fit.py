"""`symid fit`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from symid.cli import options
from symid.cli.output import emit, progress, warn
from symid.cli.reading import Reading
from symid.cli.targets import check_targets
from symid.summary import Result

if TYPE_CHECKING:
    from symid.analysis.result import Fit
    from symid.data.record import Data

_FILTER = "lowpass:F|highpass:F|bandpass:F1:F2"


@dataclass(frozen=True)
class Searching:
    method: Annotated[str, typer.Option(metavar="lm|gauss-newton|newton|adam|lbfgs", help="The optimiser.")] = "lm"
    loss: Annotated[str, typer.Option(metavar="squares|huber|cauchy", help="The last two resist outliers.")] = "squares"
    starts: Annotated[int | None, typer.Option(help="Starts to try; by default, as many as seem needed.")] = None
    seed: options.Seed = 0
    max_iterations: Annotated[int | None, typer.Option(min=0, help="Stop after this many.")] = None


@dataclass(frozen=True)
class Outputs:
    """What to do with a fit besides printing it."""

    profile: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Add a profile-likelihood interval; 'all' for each. Repeatable."),
    ] = None
    details: Annotated[bool, typer.Option("--details", help="Add sensitivity, accuracy and residual tests.")] = False
    save: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the fit as JSON, to use as a MODEL.")] = None
    save_model: options.SaveModel = None
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a self-contained report.")] = None
    plot: options.Plot = None
    json: options.Json = False

    def check(self, sources: list[str | None]) -> None:
        check_targets(sources, self.save, self.save_model, self.report, plot=self.plot)

    def deliver(self, result: "Fit", **noise: Any) -> None:
        extras: dict[str, Result | dict[str, Result]] = {}
        with progress("Analysing the fit"):
            if result.names and (self.details or noise):
                extras["accuracy"] = result.accuracy(**noise)
            if result.names and self.details:
                extras |= {"sensitivity": result.sensitivity(), "residual_tests": result.residual_tests()}
            if self.profile:
                extras["profiles"] = {
                    name: result.profile(name) for name in (result.names if "all" in self.profile else self.profile)
                }
        emit(result, self.json, extras)
        if self.save:
            from symid.report.saved import save_fit

            save_fit(result, self.save)
        if self.save_model:
            result.to_model().save(self.save_model)
        if self.plot:
            from symid.report import figures, plots

            figures.save_figure(plots.fit(result), self.plot)
        if self.report:
            from symid.report.page import write_report

            with progress("Writing the report"):
                write_report(result, self.report)
        if not result.converged:
            raise typer.Exit(1)


def read_parts(
    reading: Reading, sources: list[str], validate: list[str] | None, split: float | None
) -> tuple[list["Data"], list["Data"] | None]:
    """The records to fit to, and those to validate on."""
    records, fresh = ([reading.read(source) for source in group] for group in (sources, validate or []))
    if split is not None:
        halves = [record.split(split) for record in records]
        records, fresh = [first for first, _ in halves], [*(second for _, second in halves), *fresh]
    return records, fresh or None


def fit(
    model: options.ModelArgument,
    data: options.ExperimentsArgument,
    *,
    settings: options.Set = None,
    weights: options.Weights = "auto",
    validate: options.Validate = None,
    split: options.Split = None,
    only: options.Only = None,
    outputs: Outputs,
    noise: Annotated[
        list[str] | None, typer.Option(metavar="OUTPUT=STD", help="A noise level, to tell noise from undermodelling.")
    ] = None,
    zero_input: Annotated[
        str | None, typer.Option(metavar="DATA", help="A record of noise alone, for the same.")
    ] = None,
    searching: Searching,
    segments: Annotated[int, typer.Option(min=1, help="Restart the simulation this often, for unstable plants.")] = 1,
    error_filter: Annotated[str | None, typer.Option(metavar=_FILTER, help="Filter the errors.")] = None,
    prefilter: Annotated[str | None, typer.Option(metavar=_FILTER, help="Filter the data (linear models).")] = None,
    integration: options.Integration,
    reading: Reading,
) -> None:
    """Estimate a model's parameters from measured data, with error bars."""
    outputs.check([model, *data, *(validate or []), zero_input])
    loaded = options.load_model(model, settings)
    records, fresh = read_parts(reading, data, validate, split)
    if split is not None and loaded.states and not loaded.record_parameters:
        warn(
            "the validation part starts from the model's initial values; "
            'unless the plant is back there, make them "unknown"'
        )
    levels: dict[str, Any] = {"zero_input": reading.read(zero_input)} if zero_input else {}
    if noise:
        levels["noise"] = options.numbers("--noise", noise)
    with progress("Loading") as show:
        from symid.analysis import fitting

        result = fitting.fit(
            loaded,
            records,
            weights=weights,
            validate=fresh,
            only=options.names(only),
            segments=segments,
            error_filter=error_filter,
            prefilter=prefilter,
            progress=show,
            **vars(searching),
            **vars(integration),
        )
    outputs.deliver(result, **levels)
