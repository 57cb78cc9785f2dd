"""`symid compare`."""

from pathlib import Path
from typing import Annotated

import typer

from symid.cli import options
from symid.cli.delivery import Delivery
from symid.cli.fit import Searching, read_parts
from symid.cli.output import progress
from symid.cli.reading import Reading
from symid.cli.targets import check_targets
from symid.errors import SymidError


def compare(
    files: Annotated[
        list[str], typer.Argument(metavar="MODEL... DATA...", help="Models (.toml, .json or bundled), then data files.")
    ],
    *,
    study: options.Study,
    by: options.By = None,
    weights: options.Weights = "auto",
    validate: options.Validate = None,
    split: options.Split = None,
    initial_samples: options.InitialSamples = None,
    plot: options.Plot = None,
    json: options.Json = False,
    searching: Searching,
    integration: options.Integration,
    reading: Reading,
) -> None:
    """Fit several models to the same data, and rank them."""
    check_targets([*files, study.conditions, *(validate or [])], plot=plot)
    models = [
        name
        for name in files[:-1]
        if name != "-" and Path(name).suffix.lower() in (".toml", ".json", ".xml", ".sbml", "")
    ]
    if len(models) < 2:
        raise SymidError("give two or more models and then the data, as in: symid compare a.toml b.toml run.csv")
    loaded = [options.load_model(name, study=study) for name in models]
    records, fresh = read_parts(reading, [name for name in files if name not in models] or files[-1:], validate, by)
    with progress("Loading") as show:
        from symid.fitting import compare as comparison

        chosen = vars(searching) | vars(integration)
        chosen |= {"split": split, "initial_samples": options.initial_samples(initial_samples)}
        result = comparison.compare(loaded, records, validate=fresh, weights=weights, progress=show, **chosen)
    with Delivery() as delivery:
        delivery.result(result, json)
        if plot:
            from symid.report import fit_plots

            delivery.plot(plot, fit_plots.ranking, result)
    if not result.best.converged:
        raise typer.Exit(1)
