"""`--each`, of `symid fit` and `symid frequency`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from symid.cli.batches import Running
from symid.cli.delivery import Delivery
from symid.cli.options import By
from symid.cli.output import progress
from symid.cli.reading import Reading
from symid.errors import SymidError

if TYPE_CHECKING:
    from symid.data.record import Data
    from symid.fitting.fleet.result import Fleet
    from symid.fitting.fleet.sources import Source
    from symid.spec.model import Model


@dataclass(frozen=True)
class Each:
    each: Annotated[bool, typer.Option("--each", help="Fit each file separately, and sum up the spread.")] = False
    by: By = None
    output: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="With --each: write a row for each fit.")] = (
        None
    )

    def refuse_unsuited(self, running: Running | None, of_one_fit: Mapping[str, Any]) -> None:
        """`of_one_fit` has the options that need a single fit, which are given if they are true."""
        of_fleets: dict[str, Any] = {"--output": self.output}
        if running:
            of_fleets |= {
                "--store": running.store,
                "--scheduler": running.scheduler,
                "--chunk-size": running.chunk_size,
            }
        given = [name for name, it in (of_one_fit if self.each else of_fleets).items() if it]
        if given:
            raise SymidError(
                f"{given[0]} is for one fit, and does not go with --each" if self.each else f"{given[0]} needs --each"
            )

    def fit(
        self,
        model: "Model",
        files: list[str],
        reading: Reading,
        running: Running,
        options: dict[str, Any],
        plot: Path | None,
        json: bool,
    ) -> None:
        with progress("Compiling the model") as show, running.keywords() as keywords:
            from symid.estimation.procedure import Settings
            from symid.fitting.fit import holding_all_but
            from symid.fitting.fleet.fleet import fit_fleet

            model = holding_all_but(model, options.pop("only"))
            fleet = fit_fleet(model, self.sources(files, reading), Settings(**options), progress=show, **keywords)
        self.deliver(fleet, plot, json)

    def deliver(self, fleet: "Fleet", plot: Path | None, json: bool) -> None:
        with Delivery() as delivery:
            if self.output:
                delivery.table(self.output, {str(name): it.to_numpy() for name, it in fleet.to_frame().items()})
            delivery.result(fleet, json)
            if plot:
                from symid.report import fleet_plots

                delivery.plot(plot, fleet_plots.fleet, fleet.to_frame())
        if not all(row.converged for row in fleet.rows):
            raise typer.Exit(2 if all(row.failure for row in fleet.rows) else 1)

    def sources(self, files: list[str], reading: Reading) -> list["Source"]:
        from symid.fitting.fleet.sources import Source

        if reading.join:
            raise SymidError("--join makes one experiment of all the files, so it does not go with --each")
        # A slip in an option is no fault of a record.
        window = reading.settings().get("window")
        if self.by is None:
            return [Source(file, partial(reading.read, file)) for file in files]

        def windowed(data: "Data") -> "Data":
            return data.window(*window) if window else data

        return [
            Source(key if len(files) == 1 else f"{file}: {key}", partial(windowed, data))
            for file in files
            for key, data in replace(reading, window=None).read(file)._groups(self.by).items()
        ]
