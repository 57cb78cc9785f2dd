"""`symid arx`."""

import re
from typing import Annotated

import typer

from symid.cli import options
from symid.cli.delivery import Delivery
from symid.cli.keeping import Keeping
from symid.cli.output import progress
from symid.cli.reading import Reading
from symid.cli.targets import check_targets
from symid.errors import SymidError

_ORDERS = "For several inputs, NB and NK may be lists, as in 2,2:1,1:4. Left out, the orders are searched for."
_STRUCTURES = "ARX, instrumental variables, output error, ARMAX or Box-Jenkins."
_OFFSET = "A constant for all experiments, one for each, or none; auto shares it unless they differ."


def arx(
    data: options.ExperimentsArgument,
    *,
    orders: Annotated[str | None, typer.Option(metavar="NA,NB,NK", help=_ORDERS)] = None,
    structure: Annotated[str, typer.Option(metavar="arx|iv|oe|armax|bj", help=_STRUCTURES)] = "arx",
    noise_orders: Annotated[
        str | None, typer.Option(metavar="NC[,ND]", help="The orders of the noise model. By default NA.")
    ] = None,
    inputs: Annotated[str, typer.Option(metavar="NAME,...", help="The input columns.")] = "u",
    outputs: Annotated[str, typer.Option(metavar="NAME,...", help="The output columns.")] = "y",
    offset: Annotated[str, typer.Option(metavar="auto|shared|each|none", help=_OFFSET)] = "auto",
    horizon: Annotated[int, typer.Option(metavar="K", help="Score the prediction this many samples ahead.")] = 1,
    validate: options.Validate = None,
    split: options.Split = None,
    initial_samples: options.InitialSamples = None,
    instrument: Annotated[
        str | None, typer.Option(metavar="NAME,...", help="The set point of a closed loop, as an instrument.")
    ] = None,
    criterion: Annotated[str, typer.Option(metavar="simulation|bic", help="What a search goes by.")] = "simulation",
    max_order: Annotated[
        int | None, typer.Option(metavar="N", help="The highest NA and NB that a search tries: 30, or 5 by BIC.")
    ] = None,
    max_delay: Annotated[int, typer.Option(metavar="N", help="The longest NK that a search tries.")] = 30,
    keeping: Keeping,
    reading: Reading,
) -> None:
    """Fit a difference equation: y(k) + a1 y(k-1) + ... = b1 u(k-NK) + ..."""
    check_targets([*data, *(validate or ())], *keeping.targets, plot=keeping.plot)
    plant = None if orders is None else _whole_numbers("--orders", orders)
    noise = None if noise_orders is None else _whole_numbers("--noise-orders", noise_orders)
    records, fresh = reading.read_all(data), reading.read_all(validate or ())
    with progress("Fitting"):
        from symid.blackbox.polynomial import arx as polynomial

        result = polynomial.arx(
            records,
            plant,
            structure=structure,
            noise_orders=noise,  # type: ignore[arg-type]
            inputs=[name.strip() for name in inputs.split(",")],
            outputs=[name.strip() for name in outputs.split(",")],
            offset=offset,
            horizon=horizon,
            validate=fresh or None,
            criterion=criterion,
            max_order=max_order,
            max_delay=max_delay,
            instrument=options.names(instrument) or (),
            split=split,
            initial_samples=options.initial_samples(initial_samples),
        )
    with Delivery() as delivery:
        keeping.deliver(result, delivery)
    if not result.converged:
        raise typer.Exit(1)


def _whole_numbers(option: str, text: str) -> list[int | list[int]]:
    if not all(re.fullmatch(r"\s*-?[0-9]{1,9}\s*", word) for word in re.split("[,:]", text)):
        raise SymidError(f"{option} {text}: write whole numbers with commas between them")
    return [[int(word) for word in part.split(":")] if ":" in part else int(part) for part in text.split(",")]
