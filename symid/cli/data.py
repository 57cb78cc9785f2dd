"""`symid data`."""

from symid.cli.options import DataArgument, Json
from symid.cli.output import emit
from symid.cli.reading import Reading


def data(source: DataArgument, reading: Reading, as_json: Json = False) -> None:
    """Show how a data file is understood."""
    from symid.data.description import describe

    emit(describe(reading.read(source)), as_json)
