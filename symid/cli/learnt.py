"""What `statespace`, `nonlinear` and `spectrum` share."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from symid.cli import options
from symid.cli.delivery import Delivery
from symid.cli.reading import Reading
from symid.cli.targets import check_targets

if TYPE_CHECKING:
    from symid.blackbox.learnt.result import LearntResult


@dataclass(frozen=True)
class Learning:
    inputs: Annotated[str, typer.Option(metavar="NAME,...", help="The input columns.")] = "u"
    outputs: Annotated[str, typer.Option(metavar="NAME,...", help="The output columns.")] = "y"
    by: options.By = None
    validate: options.Validate = None
    split: options.Split = None
    save_model: options.SaveModel = None
    report: options.Report = None
    plot: options.Plot = None
    json: options.Json = False

    def arguments(self, data: list[str], reading: Reading, *targets: Path | None) -> dict[str, Any]:
        check_targets([*data, *(self.validate or ())], self.save_model, self.report, *targets, plot=self.plot)
        return {
            "data": reading.read_all(data, self.by),
            "validate": reading.read_all(self.validate or [], self.by) or None,
            "inputs": options.names(self.inputs),
            "outputs": options.names(self.outputs),
            "split": self.split,
        }

    def deliver(self, result: "LearntResult", delivery: Delivery) -> None:
        delivery.result(result, self.json)
        delivery.model(self.save_model, result)
        if self.plot:
            from symid.report import learnt_plots

            delivery.plot(self.plot, learnt_plots.learnt, result)
        delivery.report(self.report, result)
