"""`symid linearise`."""

from typing import Annotated

import typer

from symid.cli import options
from symid.cli.delivery import Delivery
from symid.cli.targets import check_targets


def linearise(
    model: options.ModelArgument,
    *,
    settings: options.Set = None,
    study: options.Study,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="An input or a state at the operating point. Repeatable."),
    ] = None,
    save_model: options.SaveModel = None,
    plot: options.Plot = None,
    json: options.Json = False,
) -> None:
    """Show a model's matrices, poles and zeros; --plot draws its Bode plot."""
    from symid.linear import linearisation

    check_targets([model, study.conditions], save_model, plot=plot)
    result = linearisation.linearise(options.load_model(model, settings, study), options.numbers("--at", at))
    with Delivery() as delivery:
        delivery.result(result, json)
        delivery.model(save_model, result)
        if plot:
            from symid.report import fit_plots

            delivery.plot(plot, fit_plots.bode, result)
