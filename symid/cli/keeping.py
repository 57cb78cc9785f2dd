"""What every command that fits a model can write of its result."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from symid.cli import options
from symid.cli.delivery import Delivery

if TYPE_CHECKING:
    from symid.assessment.result import Assessed


@dataclass(frozen=True)
class Keeping:
    save: options.Save = None
    save_model: options.SaveModel = None
    report: options.Report = None
    plot: options.Plot = None
    json: options.Json = False

    @property
    def targets(self) -> tuple[Path | None, ...]:
        """The files to check before the work begins, apart from the plot."""
        return self.save, self.save_model, self.report

    def deliver(self, result: "Assessed", delivery: Delivery) -> None:
        """Print the result, and write its files."""
        delivery.result(result, self.json)
        self.write(result, delivery)

    def write(self, result: "Assessed", delivery: Delivery) -> None:
        delivery.saved(self.save, result)
        delivery.model(self.save_model, result)
        if self.plot:
            from symid.report.result_plots import overview

            delivery.plot(self.plot, overview, result)
        delivery.report(self.report, result)
