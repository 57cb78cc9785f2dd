"""`symid sensitivity`."""

from typing import Annotated

import typer

from symid.cli import options
from symid.cli.delivery import Delivery
from symid.cli.output import progress
from symid.cli.reading import Reading
from symid.cli.targets import check_targets


def sensitivity(
    model: options.ModelArgument,
    data: options.OptionalData = None,
    *,
    settings: options.Set = None,
    study: options.Study,
    by: options.By = None,
    parameter_weight: Annotated[
        list[str] | None, typer.Option(metavar="NAME=W", help="Multiply a parameter's sensitivity. Repeatable.")
    ] = None,
    threshold: Annotated[float, typer.Option(help="Effects with this cosine or more count as alike.")] = 0.9,
    plot: options.Plot = None,
    json: options.Json = False,
    integration: options.Integration,
    reading: Reading,
) -> None:
    """Say how well the inputs in DATA show each parameter."""
    data = options.data_for(model, data)
    check_targets([model, study.conditions, *data], plot=plot)
    loaded, records = options.load_model(model, settings, study), reading.read_all(data, by)
    weights = options.numbers("--parameter-weight", parameter_weight)
    with progress("Simulating"):
        from symid.analysis import sensitivity as analysis

        result = analysis.sensitivity(
            loaded, records, parameter_weights=weights, threshold=threshold, **vars(integration)
        )
    with Delivery() as delivery:
        delivery.result(result, json)
        if plot:
            from symid.report import fit_plots

            delivery.plot(plot, fit_plots.ellipses, result)
