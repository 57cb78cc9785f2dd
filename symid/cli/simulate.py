"""`symid simulate`."""

from typing import Annotated

import typer

from symid.cli import options
from symid.cli.delivery import Delivery
from symid.cli.output import progress, warn
from symid.cli.reading import Reading
from symid.cli.targets import check_targets
from symid.errors import SymidError


def simulate(
    model: options.ModelArgument,
    data: options.OptionalData = None,
    *,
    settings: options.Set = None,
    study: options.Study,
    by: options.By = None,
    jacobian: Annotated[bool, typer.Option("--jacobian", help="Add the derivatives by each unknown.")] = False,
    output: options.Output = None,
    plot: options.Plot = None,
    json: options.Json = False,
    device: options.Device = None,
    integration: options.Integration,
    reading: Reading,
) -> None:
    """Simulate a model's response to the inputs in DATA, as CSV."""
    data = options.data_for(model, data)
    check_targets([model, study.conditions, *data], output, plot=plot)
    loaded, records = options.load_model(model, settings, study), reading.read_all(data, by)
    if len(records) > 1 and not loaded.conditions:
        raise SymidError("without conditions, simulate takes one experiment at a time")
    record = records if loaded.conditions else records[0]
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
            if result._agreement:
                typer.echo(result._agreement, err=True)
        if plot:
            from symid.report import fit_plots

            delivery.plot(plot, fit_plots.simulation, result)
