"""`symid nonlinear`."""

from typing import Annotated

import typer

from symid.cli import options
from symid.cli.delivery import Delivery
from symid.cli.learnt import Learning
from symid.cli.output import progress
from symid.cli.reading import Reading

_STRUCTURE = "hammerstein, wiener, wiener_hammerstein, polynomial or network; auto tries them all."


def nonlinear(
    data: options.ExperimentsArgument,
    *,
    structure: Annotated[str, typer.Option(metavar="NAME", help=_STRUCTURE)] = "auto",
    order: Annotated[int | None, typer.Option(metavar="N", help="That of the linear model to start from.")] = None,
    budget: Annotated[float, typer.Option(metavar="SECONDS", help="The most work, in rough seconds.")] = 200.0,
    seed: options.Seed = 0,
    learning: Learning,
    reading: Reading,
) -> None:
    """Fit a nonlinear model without equations: blocks, polynomials or a small network."""
    arguments = learning.arguments(data, reading)
    with progress("Fitting") as show:
        from symid.blackbox.nonlinear import nonlinear as method

        result = method.nonlinear(
            **arguments, structure=structure, order=order, budget=budget, seed=seed, progress=show
        )
    with Delivery() as delivery:
        learning.deliver(result, delivery)
