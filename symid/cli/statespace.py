"""`symid statespace`."""

from typing import Annotated

import typer

from symid.cli import options
from symid.cli.delivery import Delivery
from symid.cli.learnt import Learning
from symid.cli.output import progress
from symid.cli.reading import Reading

_FOCUS = "Which error to minimise; auto takes prediction under feedback."


def statespace(
    data: options.ExperimentsArgument,
    *,
    order: Annotated[
        int | None, typer.Option(metavar="N", help="The number of states. Left out, it is chosen.")
    ] = None,
    max_order: Annotated[int, typer.Option(metavar="N", help="The highest order that is tried.")] = 100,
    focus: Annotated[str, typer.Option(metavar="auto|simulation|prediction", help=_FOCUS)] = "auto",
    learning: Learning,
    reading: Reading,
) -> None:
    """Fit a linear state-space model, with any number of inputs and outputs."""
    arguments = learning.arguments(data, reading)
    with progress("Fitting") as show:
        from symid.blackbox.statespace import statespace as method

        result = method.statespace(**arguments, order=order, max_order=max_order, focus=focus, progress=show)
    with Delivery() as delivery:
        learning.deliver(result, delivery)
