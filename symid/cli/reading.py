"""The options that say how to read a data file, shared by every command that takes one."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from symid.cli.options import assignments, number
from symid.cli.output import warn
from symid.errors import DataError

if TYPE_CHECKING:
    from symid.data.record import Data


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


@dataclass(frozen=True)
class Reading:
    column: Annotated[
        list[str] | None,
        _option("NAME=HEADER", "A column, by header, tag or position; also -HEADER or 0.001*HEADER. Repeatable."),
    ] = None
    dt: Annotated[float | None, _option("H", "The sample time, for data without a time column.")] = None
    table: Annotated[str | None, _option("N", "The sheet, table or variable to read, by number or name.")] = None
    window: Annotated[str | None, _option("START:STOP", "Keep only these times. Either end may be left out.")] = None
    fill: Annotated[str | None, _option("previous|linear", "Fill missing inputs.")] = None
    join: Annotated[bool, typer.Option("--join", help="The files are signals of one experiment, joined on time.")] = (
        False
    )
    resample: Annotated[float | None, _option("H", "Make even rows, for the methods that need them.")] = None
    convert_units: Annotated[bool, typer.Option("--convert-units", help="Bring the columns to the model's units.")] = (
        False
    )
    header: Annotated[int | None, _option("LINE", "The line with the names, or 0 for none.")] = None
    separator: Annotated[str | None, _option("CHAR", "What separates cells: a character, tab or space.")] = None
    decimal: Annotated[str | None, _option("point|comma", "The decimal mark, to settle numbers like 1,234.")] = None
    missing: Annotated[list[str] | None, _option("WORD", "Another word or number for no value. Repeatable.")] = None
    date_order: Annotated[str | None, _option("dmy|mdy|ymd", "To settle dates like 01/02/2024.")] = None
    time_format: Annotated[str | None, _option("FORMAT", "How times are written, as in %M:%S.")] = None
    timezone: Annotated[str | None, _option("ZONE", "The zone of local timestamps, as in Europe/Berlin.")] = None
    encoding: Annotated[str | None, _option("NAME", "The encoding of a text file, as in cp1251.")] = None

    def read(self, source: str | Sequence[str]) -> "Data":
        """One experiment."""
        from symid.data.reading.reader import read_data

        files = [source] if isinstance(source, str) else list(source)
        if len(files) > 1 and not self.join:
            raise DataError(f"this takes one experiment, not {len(files)} files; if they hold its signals, give --join")
        return read_data(files if self.join else files[0], join=self.join, **self.settings())

    def read_all(self, sources: Sequence[str], by: str | None = None, *, to_validate: bool = False) -> list["Data"]:
        """Return a record for each file, or for each label in its column `by`.

        A file `to_validate` on may lack that column, and is then one record.
        """
        if self.join and by is not None:
            raise DataError("--join makes one experiment of several files, and --by several of one; give one of them")
        if by is None:
            return [self.read(sources)] if self.join and sources else [self.read(source) for source in sources]
        from symid.data.columns.names import has_column

        parts = []
        for source in sources:
            data = replace(self, window=None).read(source)
            if to_validate and not has_column(data._columns, by):
                parts.append(data._with_note(f"there is no column '{by}', so it is taken as one experiment"))
            else:
                parts += data.by(by)
        return [it.window(*window) for it in parts] if (window := self.settings().get("window")) else parts

    def rows(
        self, names: Sequence[str], unfilled: Sequence[str] = (), optional: Sequence[str] = ()
    ) -> Iterator[tuple[float, ...]]:
        """The values of `names` in each line of standard input, as it arrives."""
        from symid.data.stream import read_rows

        return read_rows(
            getattr(sys.stdin, "buffer", sys.stdin),
            names,
            warn=warn,
            unfilled=unfilled,
            optional=optional,
            **self.settings(),
        )

    def settings(self) -> dict[str, Any]:
        settings = {key: it for key, it in vars(self).items() if key != "join"}
        settings["columns"] = assignments("--column", settings.pop("column"))
        settings["missing"] = self.missing or ()
        if self.window is not None:
            ends = self.window.split(":")
            if len(ends) != 2:
                raise DataError(f"--window {self.window}: write it as START:STOP, in the units of the time column")
            settings["window"] = tuple(number("--window", end) if end.strip() else None for end in ends)
        return settings
