"""Knudsen's parameter accuracy: the spread that noise causes, and the error that undermodelling is equivalent to."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from symid.analysis.measures import measures, relative_normed
from symid.analysis.sensitivity import sums_of_products
from symid.data.experiment import DataLike, as_experiment
from symid.errors import DataError, SymidError, require_choice
from symid.estimation.point import Point
from symid.results.scores import Score
from symid.results.summary import Result, Summary, Table, rounded


@dataclass(frozen=True)
class ParameterAccuracy:
    """Percentages of the parameter's value."""

    spread: float
    equivalent_error: float
    total: float


@dataclass(frozen=True, repr=False, eq=False)
class Accuracy(Result):
    """Errors of the outputs are percentages of their size.

    Unless `is_split`, the noise level is unknown: then `spread` is the best case, with all error
    taken as noise, and `equivalent_error` the worst, with all of it taken as undermodelling.
    """

    errn: float
    errn_noise: float
    errn_model: float
    is_split: bool
    parameters: dict[str, ParameterAccuracy]

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"parameters": {name: vars(row) for name, row in self.parameters.items()}}

    def summary(self) -> Summary:
        rows = [(name, *(rounded(x, 2) for x in vars(row).values())) for name, row in self.parameters.items()]
        if self.is_split:
            split = (
                f"errn {self.errn:.3g} %: {self.errn_noise:.3g} % is noise and {self.errn_model:.3g} % undermodelling"
            )
            table = Table(("Parameter", "Spread from noise %", "From undermodelling %", "Total %"), rows)
        else:
            split = f"errn {self.errn:.3g} %. To split it, state the noise level or give a record with zero input."
            table = Table(("Parameter", "If all is noise %", "If all is undermodelling %"), [row[:3] for row in rows])
        return Summary("Accuracy of the parameters", [table, split])


def accuracy(
    point: Point, scores: Mapping[str, Score], noise: Mapping[str, float] | float | None, zero_input: DataLike | None
) -> Accuracy:
    objective = point.objective
    names = list(scores)
    levels = objective.model.stated_noise()
    if zero_input is not None:
        quiet = as_experiment(zero_input, [], names, need_time=False)
        if np.isfinite(quiet.outputs).sum(axis=0).min() < 2:
            raise DataError(f"{quiet.label}: a zero-input record needs at least two values of each output")
        levels |= dict(zip(names, np.nanstd(quiet.outputs, axis=0, ddof=1), strict=True))
    for name, level in (
        noise if isinstance(noise, Mapping) else {} if noise is None else dict.fromkeys(names, noise)
    ).items():
        require_choice("output", name, names)
        if not 0 <= level < np.inf:
            raise SymidError(f"the noise level of '{name}' cannot be {level:g}")
        levels[name] = level
    if (noise is not None or zero_input is not None) and len(levels) < len(names):
        raise SymidError(f"give a noise level for every output: {', '.join(names)}")
    measured = [experiment.outputs for experiment in objective.experiments]
    grams, squares = sums_of_products(objective.layout, point.x, point.traces, objective.measured, measured)
    used = squares > 0
    sizes = np.sqrt(squares[used] / objective.counts[used]) * objective.peaks[used]
    total = np.array([score.rmse for score in scores.values()])[used] / sizes
    is_split = len(levels) == len(names)
    of_noise = np.minimum(np.array([levels[name] for name in names])[used] / sizes, total) if is_split else total
    errn, errn_noise = (100 * float(np.sqrt(np.mean(part**2))) for part in (total, of_noise))
    errn_model = float(np.sqrt(max(errn**2 - errn_noise**2, 0.0))) if is_split else errn
    least = np.where(point.x != 0, measures(relative_normed(grams, squares, 1.0 * (point.x != 0))).s_min_each, 0.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        spread, equivalent = errn_noise / least / np.sqrt(objective.counts[used].sum()), errn_model / least
    rows = zip(objective.layout.names, spread.tolist(), equivalent.tolist(), strict=True)
    parameters = {name: ParameterAccuracy(a, b, a + b if is_split else b) for name, a, b in rows}
    return Accuracy(errn, errn_noise, errn_model, is_split, parameters)
