"""What `statespace`, `nonlinear` and `spectrum` share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from symid.cli import options
from symid.cli.keeping import Keeping
from symid.cli.reading import Reading
from symid.cli.targets import check_targets


@dataclass(frozen=True)
class Learning(Keeping):
    inputs: Annotated[str, typer.Option(metavar="NAME,...", help="The input columns.")] = "u"
    outputs: Annotated[str, typer.Option(metavar="NAME,...", help="The output columns.")] = "y"
    by: options.By = None
    validate: options.Validate = None
    split: options.Split = None
    initial_samples: options.InitialSamples = None

    def arguments(self, data: list[str], reading: Reading, *targets: Path | None) -> dict[str, Any]:
        check_targets([*data, *(self.validate or ())], *self.targets, *targets, plot=self.plot)
        return {
            "data": reading.read_all(data, self.by),
            "validate": reading.read_all(self.validate or [], self.by, to_validate=True) or None,
            "inputs": options.names(self.inputs),
            "outputs": options.names(self.outputs),
            "split": self.split,
            "initial_samples": options.initial_samples(self.initial_samples),
        }
