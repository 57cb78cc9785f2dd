"""`symid convert`."""

from pathlib import Path
from typing import Annotated

import typer

from symid.cli import options
from symid.cli.delivery import Delivery
from symid.cli.output import warn
from symid.cli.targets import check_targets
from symid.errors import SymidError


def convert(
    source: Annotated[
        str, typer.Argument(metavar="SOURCE", help="An SBML model, or the YAML file of a PEtab problem.")
    ],
    save_model: options.SaveModel = None,
    output: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write a problem's data to this file.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Write an SBML model or a PEtab problem as a model file and a table."""
    from symid.data.reading.reader import read_data

    check_targets([source], save_model, output)
    model = options.load_model(source)
    if output and not options.is_problem(source):
        raise SymidError(f"{source}: only a PEtab problem has data for --output")
    with Delivery() as delivery:
        if save_model:
            with delivery.attempt(save_model):
                model.save(save_model)
        if output:
            data = read_data(source)
            delivery.table(output, {str(name): it.to_numpy() for name, it in data.to_frame().items()})
            for note in data.notes:
                warn(note)
        if json:
            delivery.json(model.to_dict())
        elif not save_model and not output:
            print(model.to_toml().rstrip())
