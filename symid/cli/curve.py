"""`symid curve`."""

from typing import Annotated

import typer

from symid.cli import options
from symid.cli.delivery import Delivery
from symid.cli.keeping import Keeping
from symid.cli.reading import Reading
from symid.cli.targets import check_targets


def curve(
    data: options.DataArgument,
    *,
    order: Annotated[
        int | None, typer.Option(metavar="N", help="The polynomial's order. By default, chosen by cross-validation.")
    ] = None,
    terms: Annotated[str, typer.Option(metavar="all|odd|even", help="Which powers to use.")] = "all",
    dead_zones: Annotated[
        str | None, typer.Option(metavar="W,...", help="Fit a broken line that bends at plus and minus each W.")
    ] = None,
    basis: Annotated[
        list[str] | None, typer.Option(metavar="EXPRESSION", help="A function of x to use as a term. Repeatable.")
    ] = None,
    ridge: Annotated[float, typer.Option(metavar="WEIGHT", help="Penalise the squared coefficients.")] = 0.0,
    hysteresis: Annotated[bool, typer.Option("--hysteresis", help="Fit rising and falling x separately.")] = False,
    reversal: Annotated[float, typer.Option(metavar="X", help="How far x must move back to count as turning.")] = 0.0,
    hold: Annotated[
        bool, typer.Option("--hold/--extrapolate", help="What the curve does outside the measured range.")
    ] = True,
    keeping: Keeping,
    reading: Reading,
) -> None:
    """Fit a static curve y = f(x) (columns x, y)."""
    from symid.blackbox.curve import curve as static

    check_targets(data, *keeping.targets, plot=keeping.plot)
    widths = None if dead_zones is None else [options.number("--dead-zones", part) for part in dead_zones.split(",")]
    result = static.curve(
        reading.read(data),
        order,
        terms=terms,
        dead_zones=widths,
        basis=basis or None,
        ridge=ridge,
        hysteresis=hysteresis,
        reversal=reversal,
        hold=hold,
    )
    with Delivery() as delivery:
        keeping.deliver(result, delivery)
