"""`symid frequency`."""

from dataclasses import replace
from typing import Annotated

import typer

from symid.cli import options
from symid.cli.fit import Outputs, Searching
from symid.cli.output import progress, say
from symid.cli.reading import Reading


def frequency(
    model: Annotated[
        str, typer.Argument(metavar="MODEL", help="A linear model, or 'auto' for one that is guessed from the data.")
    ],
    data: options.DataArgument,
    *,
    settings: options.Set = None,
    path: Annotated[
        str, typer.Option(metavar="INPUT:OUTPUT", help="What was measured, if the model has several.")
    ] = ":",
    weights: Annotated[
        str,
        typer.Option(
            metavar="amplitude|relative", help="Weight errors by the input amplitude, or relative to the gain."
        ),
    ] = "amplitude",
    only: options.Only = None,
    outputs: Outputs,
    searching: Searching,
    reading: Reading,
) -> None:
    """Fit a linear model to a measured frequency response.

    DATA has the columns f (or omega), and re and im, or magnitude (or db) and phase in degrees.
    """
    outputs.check([model, *data])
    record = reading.read(data)
    if model == "auto":
        from symid.data.spectrum import of_path
        from symid.linear.guess import bode_guess

        record, path = of_path(record, path), ":"
        loaded = bode_guess(record).with_values(options.numbers("--set", settings))
        if any(it.name == "K1" for it in loaded.parameters):
            # The modes are fitted already, and other starts would only find them in another order.
            searching = replace(searching, starts=searching.starts or 1)
        say(
            "\n  ".join(
                ["Guessed from the data:", *(f"{name} = {it}" for name, it in loaded.to_dict()["transfer"].items())]
            )
        )
    else:
        loaded = options.load_model(model, settings)
    outputs.check_profiles(loaded, only)
    source, _, target = path.partition(":")
    with outputs.keeping_best(), progress("Loading") as show:
        from symid.fitting.frequency import fit_frequency

        result = fit_frequency(
            loaded,
            record,
            input=source or None,
            output=target or None,
            weights=weights,
            only=options.names(only),
            progress=show,
            **vars(searching),
        )
    outputs.deliver(result)
