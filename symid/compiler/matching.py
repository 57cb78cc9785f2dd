"""Which of a model's conditions a record was measured under."""

from collections.abc import Iterable
from pathlib import PurePath

import numpy as np

from symid.arrays import Array
from symid.data.columns.groups import matched_labels
from symid.data.experiment import DataLike, Experiment
from symid.data.reading.reader import read_data
from symid.data.record import Data
from symid.errors import DataError, did_you_mean, listed
from symid.spec.model import Model

COLUMN = "condition"


def by_condition(model: Model, sources: Iterable[DataLike]) -> list[tuple[str, Data | Experiment]]:
    """Return each experiment with its condition. Those of unmeasured conditions are left out, with a note."""
    parts = [pair for source in sources for pair in _labelled(model, source)]
    measured = set(model._measured_conditions)
    found = [(name, part) for name, part in parts if name in measured]
    left_out = listed(f"'{name}'" for name in dict.fromkeys(name for name, _ in parts if name not in measured))
    if parts and not found:
        wanted = listed((f"'{name}'" for name in model._measured_conditions), "or")
        raise DataError(f"{parts[0][1].label}: the data was measured under {left_out}, and not under {wanted}")
    if left_out and isinstance(first := found[0][1], Data):
        found[0] = found[0][0], first._with_note(f"the rows under {left_out} are left out")
    return found


def only_run(model: Model, source: DataLike) -> Data:
    """Return the rows of a record's one experiment, for a method that takes no more."""
    (_, data), *others = found = by_condition(model, [source])
    if others:
        raise DataError(
            f"{model.label}: this takes one experiment, but the data has {listed([name for name, _ in found][:20])}; "
            "choose one with --condition, or in Python with Model.under"
        )
    return data if isinstance(data, Data) else data.data


def _labelled(model: Model, source: DataLike) -> list[tuple[str, Data | Experiment]]:
    """Return a record's experiments, each with the name of its condition.

    That comes from a column `condition`, the column that split the file, or the file's name. If only one condition is
    measured, it needs no naming.
    """
    only = model._measured_conditions[0] if len(model._measured_conditions) == 1 else None
    if isinstance(source, Experiment):
        return [(source.condition or only or "", source)]
    data = source if isinstance(source, Data) else read_data(source)
    column = next((name for name in data.names if name.casefold() == COLUMN), None)
    parts, names = data.by(column) if column else [data], model._document["conditions"]
    labels = [PurePath(part.label).stem if part._group is None else part._group for part in parts]
    found: list[tuple[str, Data | Experiment]] = []
    for part, label, name in zip(parts, labels, matched_labels(labels, names), strict=True):
        # A file's name must be the very label.
        if name is not None and (name == label or part._group is not None):
            found.append((name, part if name == label else part._with_note(f"it is taken as the condition '{name}'")))
        elif only is not None and column is None and part._group is None:
            found.append((only, part))
        elif only is not None and column is None:
            found.append((only, part._with_note(f"no column names its condition, so it is taken as '{only}'")))
        elif part._group is None:
            raise DataError(
                f"{part.label}: nothing says which of the conditions of {model.label} it was measured under. Name the "
                f"file after one, add a column '{COLUMN}', give such a column as --by, or choose one with --condition"
            )
        else:
            raise DataError(f"{part.place(0)}: there is no condition '{label}'{did_you_mean(label, names)}")
    return found


def listed_outputs(model: Model, experiment: Experiment) -> Array:
    """Whether each output has a meaning under the experiment's condition."""
    conditions = (model._study or model).conditions
    names = conditions[experiment.condition or model._condition].outputs if conditions else None
    return np.array([names is None or it.name in names for it in model.outputs])


def require_listed_outputs(model: Model, experiment: Experiment) -> Experiment:
    stray = np.isfinite(experiment.outputs) & ~listed_outputs(model, experiment)
    for output, measured in zip(model.outputs, stray.T, strict=True):
        if measured.any():
            place = experiment.data.place(int(np.argmax(measured)))
            raise DataError(
                f"{place}: '{output.name}' is not among the outputs of the condition '{experiment.condition}'"
            )
    return experiment
