"""`symid data`."""

from symid.cli import options
from symid.cli.delivery import Delivery
from symid.cli.reading import Reading
from symid.cli.targets import check_targets


def data(
    source: options.DataArgument, *, plot: options.Plot = None, json: options.Json = False, reading: Reading
) -> None:
    """Show how a data file is understood."""
    from symid.data.description import describe

    check_targets(source, plot=plot)
    record = reading.read(source)
    description = describe(record)
    with Delivery() as delivery:
        delivery.result(description, json)
        if plot:
            from symid.report import data_plots

            delivery.plot(plot, data_plots.data, record)
