"""What makes one input better than another, and what a design says of each."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from symid.arrays import Array
from symid.data.experiment import DataLike
from symid.data.record import Data
from symid.errors import SimulationError
from symid.results.summary import Result, Summary, Table, rounded
from symid.spec.model import Model
from symid.sweeps.sweep import Noise, sweep


@dataclass(frozen=True)
class Criterion:
    column: str
    sign: int  # 1 if larger is better
    words: str


CRITERIA = {
    "ratio": Criterion("ratio", -1, "the ratio R"),
    "s_min": Criterion("s_min", 1, "S_min"),
    "s_i_min": Criterion("s_i_min", 1, "the smallest S_i,min"),
    "D": Criterion("d_criterion", 1, "the D criterion"),
    "A": Criterion("a_criterion", -1, "the A criterion"),
    "E": Criterion("e_criterion", 1, "the E criterion"),
}
MEASURES = tuple(criterion.column for criterion in CRITERIA.values())


def measures_of(table: Any) -> dict[str, Array]:
    """From a sweep's table: each criterion, and the predicted standard errors if there are any."""
    found = {name: np.asarray(table[name]) for name in table if name in MEASURES or name.startswith("stderr.")}
    return found | {"s_i_min": np.min([table[name] for name in table if name.startswith("s_min.")], axis=0)}


def assessed(model: Model, data: DataLike, noise: Noise) -> dict[str, float]:
    """The measures of one input at the model's guesses."""
    table = sweep(model, data, noise=noise)
    if not table["ok"].all():
        raise SimulationError(f"{model.label}: cannot be simulated with this input; `symid simulate` says why")
    return {name: float(values[0]) for name, values in measures_of(table).items()}


def side_by_side(inputs: Mapping[str, Mapping[str, float]]) -> list[Table | str]:
    """The measures of a few inputs, a column each."""
    first = next(iter(inputs.values()))
    labels = {
        it.column: it.words.removeprefix("the ") + (" (lower is better)" if it.sign < 0 else "")
        for it in CRITERIA.values()
    }
    labels |= {
        name: f"predicted std error of {name.removeprefix('stderr.')}" for name in first if name.startswith("stderr.")
    }
    rows = [(label, *(rounded(it[name], 4) for it in inputs.values())) for name, label in labels.items()]
    hint = "" if len(labels) > len(CRITERIA) else "Give the noise level (--noise) to predict the error bars."
    return [Table(("Measure", *inputs), rows), hint]


@dataclass(frozen=True, repr=False, eq=False)
class DesignedInput(Result):
    """An input of no standard class. `reference` is the best square wave within the same limits, if there is one."""

    title: str
    data: Data
    measures: dict[str, float]
    reference: dict[str, float] | None
    details: dict[str, Any]
    warnings: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        signal = {name: self.data[name] for name in self.data}
        return {
            "best": self.measures,
            "square_wave": self.reference,
            **self.details,
            "signal": signal,
            "warnings": self.warnings,
        }

    def summary(self) -> Summary:
        inputs = {"Designed": self.measures} | ({"Best square wave": self.reference} if self.reference else {})
        ranges = ", ".join(
            f"{name} from {np.min(self.data[name]):.4g} to {np.max(self.data[name]):.4g}" for name in self.data
        )
        return Summary(self.title, [f"{len(self.data)} samples: {ranges}", *side_by_side(inputs)], self.warnings)
