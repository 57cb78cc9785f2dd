"""`symid spectrum`."""

from pathlib import Path
from typing import Annotated

import typer

from symid.cli import options
from symid.cli.delivery import Delivery
from symid.cli.learnt import Learning
from symid.cli.output import progress
from symid.cli.reading import Reading

_METHOD = "Welch's method, or local polynomials; auto takes those for short or periodic records."


def spectrum(
    data: options.ExperimentsArgument,
    *,
    method: Annotated[str, typer.Option(metavar="auto|welch|local", help=_METHOD)] = "auto",
    segment: Annotated[int | None, typer.Option(metavar="ROWS", help="The length of Welch's segments.")] = None,
    hold: Annotated[str, typer.Option(metavar="zero|smooth", help="What the inputs did between rows.")] = "zero",
    output: options.Output = None,
    impulse: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write the impulse response.")] = None,
    learning: Learning,
    reading: Reading,
) -> None:
    """Measure the frequency response, the coherence and the impulse response of a record."""
    arguments = learning.arguments(data, reading, output, impulse)
    with progress("Estimating"):
        from symid.blackbox.spectrum import spectrum as estimating

        result = estimating.spectrum(**arguments, method=method, segment=segment, hold=hold)
    with Delivery() as delivery:
        learning.deliver(result, delivery)
        for target, columns in ((output, result._table), (impulse, result._impulse_table)):
            if target:
                delivery.table(target, columns())
