"""Which of a model's conditions a record was measured under."""

from pathlib import PurePath

import numpy as np

from symid.arrays import Array
from symid.data.columns.groups import matched_labels
from symid.data.experiment import DataLike, Experiment
from symid.data.reading.reader import read_data
from symid.data.record import Data
from symid.errors import DataError, did_you_mean
from symid.spec.model import Model

COLUMN = "condition"


def by_condition(model: Model, source: DataLike) -> list[tuple[str, Data | Experiment]]:
    """The condition is named by a column `condition`, by the column that split the file, or by the file's name."""
    if isinstance(source, Experiment):
        return [(source.condition, source)]
    data = source if isinstance(source, Data) else read_data(source)
    column = next((name for name in data.names if name.casefold() == COLUMN), None)
    parts = data.by(column) if column else [data]
    labels = [PurePath(part.label).stem if part._group is None else part._group for part in parts]
    found: list[tuple[str, Data | Experiment]] = []
    for part, label, name in zip(parts, labels, matched_labels(labels, model.conditions), strict=True):
        if part._group is None and name != label:
            raise DataError(
                f"{part.label}: nothing says which of the conditions of {model.label} it was measured under. Name the "
                f"file after one, add a column '{COLUMN}', or give such a column as --by"
            )
        if name is None:
            raise DataError(f"{part.place(0)}: there is no condition '{label}'{did_you_mean(label, model.conditions)}")
        found.append((name, part if name == label else part._with_note(f"it is taken as the condition '{name}'")))
    return found


def listed_outputs(model: Model, experiment: Experiment) -> Array:
    """Whether each output has a meaning under the experiment's condition."""
    listed = model.conditions[experiment.condition].outputs if model.conditions else None
    return np.array([listed is None or it.name in listed for it in model.outputs])


def require_listed_outputs(model: Model, experiment: Experiment) -> Experiment:
    stray = np.isfinite(experiment.outputs) & ~listed_outputs(model, experiment)
    for output, measured in zip(model.outputs, stray.T, strict=True):
        if measured.any():
            place = experiment.data.place(int(np.argmax(measured)))
            raise DataError(
                f"{place}: '{output.name}' is not among the outputs of the condition '{experiment.condition}'"
            )
    return experiment
