"""`symid check`."""

from typing import Annotated

import typer

from symid.cli.options import Json, ModelArgument, Seed, Set, Study, load_model
from symid.cli.output import emit, progress

TimeLimit = Annotated[float, typer.Option(metavar="SECONDS", help="Time for the global test; 0 leaves it out.")]


def check(
    model: ModelArgument,
    *,
    settings: Set = None,
    study: Study,
    as_json: Json = False,
    time_limit: TimeLimit = 10.0,
    seed: Seed = 0,
) -> None:
    """Say which parameters can be identified, before measuring anything."""
    from symid.identifiability.check import check as check_model

    loaded = load_model(model, settings, study)
    with progress("Checking identifiability"):
        result = check_model(loaded, time_limit=time_limit, seed=seed)
    emit(result, as_json)
