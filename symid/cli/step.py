"""`symid step`."""

from typing import Annotated

import typer

from symid.cli import options
from symid.cli.delivery import Delivery
from symid.cli.keeping import Keeping
from symid.cli.output import progress
from symid.cli.reading import Reading
from symid.cli.targets import check_targets

_METHODS = "log, two-point, area, integral, instrumental, frequency or optimal."
_STRUCTURES = (
    "first-order, second-order, underdamped, with-zero, integrating, or best for the recommended one. "
    "The default is first-order, and best for the frequency method."
)
_CONTROLLER = "The ideal PID of a closed loop whose set point r was logged in place of u."


def step(
    data: options.DataArgument,
    *,
    method: Annotated[str, typer.Option(metavar="NAME", help=_METHODS)] = "optimal",
    structure: Annotated[str | None, typer.Option(metavar="NAME", help=_STRUCTURES)] = None,
    reference: Annotated[
        str | None, typer.Option(metavar="MODEL", help="Score each frequency response against this model.")
    ] = None,
    controller: Annotated[str | None, typer.Option(metavar="KC,TI,TD", help=_CONTROLLER)] = None,
    input_before: Annotated[
        float | None, typer.Option(metavar="VALUE", help="The earlier input, if the record begins at the step.")
    ] = None,
    drift: Annotated[bool, typer.Option("--drift", help="Fit a baseline that rises or falls steadily.")] = False,
    keeping: Keeping,
    reading: Reading,
) -> None:
    """Get gain, time constant and delay from a step test (columns t, u, y)."""
    check_targets([*data, reference], *keeping.targets, plot=keeping.plot)
    pid = None if controller is None else [options.number("--controller", part) for part in controller.split(",")]
    record = reading.read(data)
    with progress("Fitting"):
        from symid.blackbox.step import step as step_test

        result = step_test.step(
            record,
            method=method,
            structure=structure,
            reference=reference,
            controller=pid,
            input_before=input_before,
            drift=drift,
        )
    with Delivery() as delivery:
        keeping.deliver(result, delivery)
    if not result.converged:
        raise typer.Exit(1)
