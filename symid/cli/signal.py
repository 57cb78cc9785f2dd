"""`symid signal`."""

from typing import Annotated

import typer

from symid.cli import batches, options
from symid.cli.delivery import Delivery
from symid.cli.targets import check_targets


def signal(
    kind: Annotated[str, typer.Argument(metavar="CLASS", help=f"One of {batches.CLASSES}.")],
    *,
    samples: Annotated[int, typer.Option(help="The number of samples.")],
    dt: Annotated[float, typer.Option(metavar="H", help="The sample time.")],
    settings: batches.Settings = None,
    inputs: Annotated[str, typer.Option(metavar="A,B,...", help="The columns; each gets a different signal.")] = "u",
    seed: options.Seed = 0,
    output: options.Output = None,
    plot: options.Plot = None,
    json: options.Json = False,
) -> None:
    """Generate a test signal, as CSV."""
    check_targets([], output, plot=plot)
    made = batches.make_signal(kind, samples, dt, settings, seed)
    data = made.to_data(options.names(inputs) or [])
    columns = {name: data[name] for name in data}
    with Delivery() as delivery:
        if output or not json:
            delivery.table(output, columns)
        if json:
            delivery.json({"signal": kind, "settings": made.settings, "columns": columns})
        if plot:
            from symid.report import design_plots

            delivery.plot(plot, design_plots.signal, data)
