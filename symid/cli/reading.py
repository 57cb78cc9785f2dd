"""The options that say how to read a data file, shared by every command that takes one."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import typer

from symid.cli.options import assignments

if TYPE_CHECKING:
    from symid.data.record import Data


@dataclass(frozen=True)
class Reading:
    column: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=HEADER", help="Use this column, by header or position from 1. Repeatable."),
    ] = None
    dt: Annotated[float | None, typer.Option(metavar="H", help="The sample time, for a file without time.")] = None

    def read(self, source: str) -> "Data":
        from symid.data.reading import read_data

        return read_data(source, columns=assignments("--column", self.column), dt=self.dt)
