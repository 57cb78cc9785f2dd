"""`symid fit`."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from symid.cli import options
from symid.cli.batches import Running
from symid.cli.delivery import Delivery
from symid.cli.fleet import Each
from symid.cli.output import progress, warn
from symid.cli.reading import Reading
from symid.cli.targets import check_targets
from symid.errors import SymidError, require_choice
from symid.files import is_stream, picture_format, write_atomically

if TYPE_CHECKING:
    from symid.data.record import Data
    from symid.fitting.result import Fit
    from symid.spec.model import Model

_FILTER = "lowpass:F|highpass:F|bandpass:F1:F2"


@dataclass(frozen=True)
class Searching:
    method: Annotated[
        str, typer.Option(metavar="lm|gauss-newton|newton|adam|lbfgs|evolution", help="The optimiser.")
    ] = "lm"
    loss: Annotated[
        str,
        typer.Option(
            metavar="squares|huber|cauchy|max", help="huber and cauchy resist outliers; max is the largest error."
        ),
    ] = "squares"
    starts: Annotated[int | None, typer.Option(help="Starts to try; by default, as many as seem needed.")] = None
    ignore_guesses: Annotated[
        bool, typer.Option("--ignore-guesses", help="Draw every start from the priors and the bounds alone.")
    ] = False
    seed: options.Seed = 0
    max_iterations: Annotated[int | None, typer.Option(min=0, help="Stop after this many.")] = None


@dataclass(frozen=True)
class Outputs:
    """What to do with a fit besides printing it."""

    profile: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Add a profile-likelihood interval; 'all' for each. Repeatable."),
    ] = None
    bootstrap: Annotated[
        int | None, typer.Option(metavar="N", min=40, help="Add intervals from this many refits, such as 400.")
    ] = None
    states: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write the filtered and smoothed states.")] = (
        None
    )
    details: Annotated[bool, typer.Option("--details", help="Add sensitivity, accuracy and residual tests.")] = False
    save: options.Save = None
    save_model: options.SaveModel = None
    save_mended: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the model with the remedies that helped.")
    ] = None
    report: options.Report = None
    plot: options.Plot = None
    plot_starts: Annotated[Path | None, typer.Option(metavar="FILE", help="Plot the optima of all starts, sorted.")] = (
        None
    )
    plot_networks: Annotated[Path | None, typer.Option(metavar="FILE", help="Plot what the networks have learnt.")] = (
        None
    )
    json: options.Json = False

    def check(self, sources: list[str | None]) -> None:
        pictures = (self.plot_starts, self.plot_networks)
        check_targets(
            sources, self.save, self.save_model, self.save_mended, self.report, self.states, *pictures, plot=self.plot
        )
        for target in filter(None, pictures):
            picture_format(target)

    def check_profiles(self, model: "Model", only: str | None = None, segments: int = 1) -> None:
        """Refuse a name that the fit will not estimate. A record's number, as in `x(0)[2]`, is judged afterwards."""
        if not self.profile or "all" in self.profile:
            return
        from symid.fitting.fit import holding_all_but

        names = [it.name for it in holding_all_but(model, options.names(only)).unknowns]
        names += [f"{state.name}(0)" for state in model.states if segments > 1]
        for name in self.profile:
            require_choice("unknown", name.partition("[")[0], dict.fromkeys(names))

    @contextmanager
    def keeping_best(self) -> Iterator[None]:
        """Around a fit: after Ctrl-C, the best so far is reported and saved."""
        try:
            yield
        except KeyboardInterrupt as stop:
            if (result := getattr(stop, "result", None)) is not None:
                with suppress(typer.Exit):
                    replace(self, profile=None, save_mended=None, bootstrap=None, details=False).deliver(result)
            raise

    def deliver(self, result: "Fit", **noise: Any) -> None:
        # The analyses can take longer than the fit, so its files come first, unless they are printed too.
        save_first = not any(is_stream(target) for target in (self.save, self.save_model) if target)
        with Delivery() as delivery:
            if save_first:
                self._save(result, delivery)
            extras: dict[str, Any] = {}
            try:
                self._analyse(result, noise, delivery, extras)
            finally:
                delivery.result(result, self.json, extras)
                if not save_first:
                    self._save(result, delivery)
            if self.save_mended:
                with delivery.attempt(self.save_mended), progress("Fitting the mended model"):
                    (mended := result.mended()).save(self.save_mended)
                    if mended is result.model:
                        warn(f"no remedy for the equations helped, so {self.save_mended} is the model as it was")
            if self.states:
                with delivery.attempt(self.states):
                    write_atomically(self.states, _states_text(result))
            if self.plot:
                from symid.report import fit_plots

                delivery.plot(self.plot, fit_plots.fit, result)
            if self.plot_starts:
                from symid.report import study_plots

                delivery.plot(self.plot_starts, study_plots.optima, result)
            if self.plot_networks:
                from symid.report import learnt_plots

                delivery.plot(self.plot_networks, learnt_plots.networks, result)
            delivery.report(self.report, result)
        if not result.converged:
            raise typer.Exit(1)

    def _save(self, result: "Fit", delivery: Delivery) -> None:
        delivery.saved(self.save, result)
        delivery.model(self.save_model, result)

    def _analyse(self, result: "Fit", noise: dict[str, Any], delivery: Delivery, extras: dict[str, Any]) -> None:
        """Fills `extras` as it goes, so that Ctrl-C loses only the analysis in hand."""
        with progress("Analysing the fit") as show:
            if result.names and (self.details or noise):
                with delivery.attempt("the accuracy"):
                    extras["accuracy"] = result.accuracy(**noise)
            if result.names and self.details:
                with delivery.attempt("--details"):
                    extras |= {"sensitivity": result.sensitivity(), "residual_tests": result.residual_tests()}
            if self.profile:
                extras["profiles"] = {}
                for name in result.names if "all" in self.profile else self.profile:
                    with delivery.attempt(f"--profile {name}"):
                        extras["profiles"][name] = result.profile(name)
            if self.bootstrap:
                with delivery.attempt("--bootstrap"):
                    extras["bootstrap"] = result.bootstrap(self.bootstrap, seed=result._settings.seed, progress=show)


def _states_text(result: "Fit") -> str:
    import pandas as pd

    from symid.report.tables import csv_text

    tables = []
    for number, both in enumerate(zip(result.states(smoothed=False), result.states(), strict=True), start=1):
        parts = (it.set_index("t").add_prefix(kind) for it, kind in zip(both, ("filtered.", "smoothed."), strict=True))
        tables.append(pd.concat([it.reset_index(drop=k > 0) for k, it in enumerate(parts)], axis=1))
        tables[-1]["experiment"] = number
    return csv_text(dict(pd.concat(tables).items()))


def _noise_levels(model: "Model", noise: list[str] | None, quiet: "Data | None") -> dict[str, Any]:
    """The arguments of `Fit.accuracy`. What that would refuse is refused now, before the fit."""
    names, levels = [output.name for output in model.outputs], options.numbers("--noise", noise)
    for name, level in levels.items():
        require_choice("output", name, names)
        if level < 0:
            raise SymidError(f"the noise level of '{name}' cannot be {level:g}")
    if quiet is not None:
        from symid.data.experiment import as_experiment

        as_experiment(quiet, [], names, need_time=False)
    elif levels and not all(it.name in levels or it.name in model.stated_noise() for it in model.outputs):
        raise SymidError(f"give a noise level for every output: {', '.join(names)}")
    return ({"noise": levels} if levels else {}) | ({} if quiet is None else {"zero_input": quiet})


def read_parts(
    reading: Reading, sources: list[str], validate: list[str] | None, by: str | None = None
) -> tuple[list["Data"], list["Data"] | None]:
    """The records to fit to, and those to validate on."""
    return reading.read_all(sources, by), reading.read_all(validate or [], by, to_validate=True) or None


def fit(
    model: options.ModelArgument,
    data: options.OptionalData = None,
    *,
    settings: options.Set = None,
    study: options.Study,
    weights: options.Weights = "auto",
    validate: options.Validate = None,
    split: options.Split = None,
    initial_samples: options.InitialSamples = None,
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
    each: Each,
    running: Running,
    integration: options.Integration,
    reading: Reading,
) -> None:
    """Estimate a model's parameters from measured data, with error bars."""
    data = options.data_for(model, data)
    of_one_fit = {key: it for key, it in vars(outputs).items() if key not in ("plot", "json")}
    of_one_fit |= {"validate": validate, "split": split, "initial_samples": initial_samples, "segments": segments > 1}
    of_one_fit |= {"noise": noise, "zero_input": zero_input, "error_filter": error_filter, "prefilter": prefilter}
    each.refuse_unsuited(running, {f"--{key.replace('_', '-')}": it for key, it in of_one_fit.items()})
    if each.each:
        check_targets([model, study.conditions, *data], each.output, plot=outputs.plot, store=running.store)
        chosen = {"weights": weights, "only": options.names(only), **vars(searching), **vars(integration)}
        each.fit(options.load_model(model, settings, study), data, reading, running, chosen, outputs.plot, outputs.json)
        return
    outputs.check([model, study.conditions, *data, *(validate or []), zero_input])
    loaded = options.load_model(model, settings, study)
    records, fresh = read_parts(reading, data, validate, each.by)
    if outputs.states and not (loaded.process_noise and weights == "auto"):
        raise SymidError(f"{loaded.label}: --states needs [process_noise]; without it, `symid simulate` gives them")
    levels = _noise_levels(loaded, noise, reading.read(zero_input) if zero_input else None)
    outputs.check_profiles(loaded, only, segments)
    with outputs.keeping_best(), progress("Loading") as show:
        from symid.fitting import fit as fitting

        result = fitting.fit(
            loaded,
            records,
            weights=weights,
            validate=fresh,
            split=split,
            initial_samples=options.initial_samples(initial_samples),
            only=options.names(only),
            segments=segments,
            error_filter=error_filter,
            prefilter=prefilter,
            device=running.device,
            progress=show,
            **vars(searching),
            **vars(integration),
        )
    outputs.deliver(result, **levels)
