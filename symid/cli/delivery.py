"""Handing over what a command has made, so that one output that fails costs none of the others."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import typer

from symid.cli.output import PRINTED, Extras, complain, emit, progress
from symid.errors import SymidError
from symid.files import strict_json, write_atomically
from symid.results.summary import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from symid.spec.loading import HasModel


class Delivery:
    """Collects the failures of its attempts. Leaving its `with` block reports them all, and exits with status 2."""

    def __init__(self) -> None:
        self._failures: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, raised: type[BaseException] | None, *_: object) -> None:
        for failure in dict.fromkeys(self._failures):
            complain(failure)
        if self._failures and raised is None:
            raise typer.Exit(2)

    @contextmanager
    def attempt(self, name: str | Path) -> Iterator[None]:
        """Go on after the block whatever goes wrong in it, since drawing and analysing can fail in any way."""
        try:
            yield
        except Exception as error:
            self.fail(name, error)

    def fail(self, name: str | Path, error: Exception) -> None:
        if not isinstance(error, SymidError):
            self._failures.append(f"{name}: failed with {type(error).__name__}: {' '.join(str(error).split())}")
        elif isinstance(name, Path) and not str(error).startswith(f"{name}:"):
            self._failures.append(f"{name}: cannot be written: {error}")
        else:
            self._failures.append(str(error))

    def result(self, result: Result, as_json: bool, extras: Extras | None = None) -> None:
        with self.attempt(PRINTED):
            emit(result, as_json, extras)

    def json(self, content: Mapping[str, Any]) -> None:
        with self.attempt(PRINTED):
            print(strict_json(content))

    def table(self, target: Path | None, columns: Mapping[str, Any]) -> None:
        """CSV to a file, or else to standard output."""
        from symid.report.tables import csv_text

        with self.attempt(target or PRINTED):
            if target:
                write_atomically(target, csv_text(columns))
            else:
                print(csv_text(columns), end="")

    def model(self, target: Path | None, result: "HasModel") -> None:
        if target:
            with self.attempt(target):
                result.to_model().save(target)

    def saved(self, target: Path | None, result: Any) -> None:
        if target:
            from symid.report.saved import save_fit

            with self.attempt(target):
                save_fit(result, target)

    def plot(self, target: Path, draw: Callable[[Any], "Figure"], subject: Any) -> None:
        from symid.report.figures import save_figure

        with self.attempt(target):
            save_figure(draw(subject), target)

    def report(self, target: Path | None, result: Any) -> None:
        if target:
            from symid.report.page import write_report

            with self.attempt(target), progress("Writing the report"):
                write_report(result, target)
