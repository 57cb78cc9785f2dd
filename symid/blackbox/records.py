"""Evenly sampled records, for the methods that need no equations."""

from collections.abc import Sequence

import numpy as np

from symid.data.experiment import DataLike, Experiment, as_experiment, several
from symid.errors import DataError, SymidError, listed, whole_number

# The share by which a time step may differ from the sample time, as when any discrete model is simulated.
_JITTER = 0.05


def signal_names(
    inputs: str | Sequence[str], outputs: str | Sequence[str], most: int
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    ins, outs = ((names,) if isinstance(names, str) else tuple(names) for names in (inputs, outputs))
    for what, names in (("inputs", ins), ("outputs", outs)):
        whole_number(f"the number of {what}", len(names), 1, most)
    for name in (*ins, *outs):
        if not isinstance(name, str) or not name.isidentifier() or name in ("t", "pi"):
            raise SymidError(
                f"'{name}' cannot name a signal; choose a name of letters, digits and _, other than t and pi, and give "
                "it its column with --column NAME=HEADER"
            )
        if (*ins, *outs).count(name) > 1:
            raise SymidError(f"'{name}' is listed twice among the inputs and outputs")
    return ins, outs


def read_records(
    data: DataLike, validate: DataLike, inputs: Sequence[str], outputs: Sequence[str], instruments: Sequence[str] = ()
) -> tuple[list[Experiment], list[Experiment], float, list[str]]:
    """The records to fit and to validate on, their sample time, and what there is to say about reading them."""
    sources, notes = several(data), []
    first = as_experiment(sources[0], inputs, outputs, dt=1.0)
    if len(first) < 2:
        raise DataError(f"{first.label}: one row is too few for a model in discrete time")
    if not as_experiment(first.data, inputs, outputs, need_time=False).has_time:
        notes.append(f"{first.label}: there is no time column, so time counts samples; give the sample time with --dt")
    require_interval(first, float(np.median(np.diff(first.elapsed))))
    sample_time = float(f"{first.elapsed[-1] / (len(first) - 1):.12g}")
    experiments = [
        first,
        *(as_experiment(source, inputs, outputs, dt=sample_time, like=first) for source in sources[1:]),
    ]
    experiments += [
        as_experiment(source, inputs, outputs, dt=sample_time, impulses=instruments, optional=instruments, like=first)
        for source in (several(validate) if validate is not None else [])
    ]
    for experiment in experiments:
        require_interval(experiment, sample_time)
        notes += experiment.notes
    return experiments[: len(sources)], experiments[len(sources) :], sample_time, notes


def labels_of(experiments: Sequence[Experiment]) -> str:
    return listed(dict.fromkeys(it.label for it in experiments))


def require_interval(experiment: Experiment, sample_time: float) -> None:
    steps = np.diff(experiment.elapsed)
    if (wrong := ~(np.abs(steps - sample_time) <= _JITTER * sample_time) | (steps == 0)).any():
        row = int(wrong.argmax())
        raise DataError(
            f"{experiment.data.place(row + 1)}: the time step is {steps[row]:g}, but a difference equation needs "
            f"evenly spaced rows, here {sample_time:g} apart. Give --resample {sample_time:g} to make such "
            "rows, or --dt to take the rows as even"
        )
