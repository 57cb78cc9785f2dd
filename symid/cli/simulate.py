"""`symid simulate`."""

from typing import Annotated

import typer

from symid.cli import options
from symid.cli.delivery import Delivery
from symid.cli.output import progress, warn
from symid.cli.reading import Reading
from symid.cli.targets import check_targets


def simulate(
    model: options.ModelArgument,
    data: options.DataArgument,
    *,
    settings: options.Set = None,
    jacobian: Annotated[bool, typer.Option("--jacobian", help="Add the derivatives by each unknown.")] = False,
    output: options.Output = None,
    plot: options.Plot = None,
    json: options.Json = False,
    device: options.Device = None,
    integration: options.Integration,
    reading: Reading,
) -> None:
    """Simulate a model's response to the inputs in DATA, as CSV."""
    check_targets([model, data], output, plot=plot)
    loaded, record = options.load_model(model, settings), reading.read(data)
    with progress("Simulating"):
        from symid.compiler import simulate as simulation

        result = simulation.simulate(loaded, record, jacobian=jacobian, device=device, **vars(integration))
    with Delivery() as delivery:
        if output or not json:
            delivery.table(output, result.columns())
        if json:
            delivery.result(result, json)
        else:
            for warning in result.warnings:
                warn(warning)
        if plot:
            from symid.report import fit_plots

            delivery.plot(plot, fit_plots.simulation, result)
