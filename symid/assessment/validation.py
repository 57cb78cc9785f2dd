"""The one validation: where a fresh record's initial state comes from, and which of its rows are scored.

Many states that are fitted to a whole record take up part of the model's error, and the score then flatters. They are
fitted to the first rows instead, and those are not scored. A few rows hardly show a slow state, and an error in it can
wreck all that follows. So the state has a prior: it is like those that the model went through when it was fitted.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from symid.arrays import Array, root_mean_square
from symid.data.experiment import Experiment
from symid.errors import DataError, SimulationError, whole_number
from symid.results.overlay import Overlay

# A number of rows, "all", or None for all unless that flatters.
InitialSamples = int | str | None

CONTINUED = "carried on from the fitted part"
_HARMLESS_STATES = 2
_ROWS_FOR_A_STATE = 10
_FEWEST_ROWS = 15
# The share of an error that a fit to all rows must take away to count as flattering.
_FLATTERING = 0.03
# Of the rows that a prior is made from.
_MOST_VISITS = 2000


class Run(NamedTuple):
    """A record with a model's simulation of it. `start` says where the `initial` state came from."""

    experiment: Experiment
    simulated: Array
    initial: Array
    start: str

    def overlay(self) -> Overlay:
        it = self.experiment
        return Overlay(it.label, it.time, it.inputs, it.outputs, self.simulated, _labels=it.labels)


def starts_of(runs: Sequence[Run]) -> str:
    """Return in words where the runs' initial states came from."""
    return ", or ".join(dict.fromkeys(it.start for it in runs))


def errors_of(experiments: Sequence[Experiment], simulated: Sequence[Array], first: int = 0) -> Array:
    """Return each output's root mean square error from that row on. It is infinite if a simulation ran away."""
    measured = np.vstack([it.outputs[first:] for it in experiments])
    errors = measured - np.vstack([it[first:] for it in simulated])
    sizes = [
        root_mean_square(own[rows]) if rows.any() else 0.0
        for own, rows in zip(errors.T, np.isfinite(measured).T, strict=True)
    ]
    return np.nan_to_num(sizes, nan=np.inf, posinf=np.inf)


class Visited(NamedTuple):
    """A prior on an initial state: `mean + root @ w` with a standard normal `w`. The outputs err by `noise`."""

    mean: Array
    root: Array
    noise: Array

    @classmethod
    def of(cls, states: Array, noise: Array) -> "Visited | None":
        """Return the prior that these states, one in each row, make; or None if they or the errors are not finite."""
        states = states[:: len(states) // _MOST_VISITS + 1]
        if not (states.size and np.all(np.abs(states) < 1e100) and np.all((noise > 0) & (noise < np.inf))):
            return None
        _, sizes, directions = np.linalg.svd(states - (mean := states.mean(axis=0)), full_matrices=False)
        return cls(mean, directions.T * sizes / np.sqrt(len(states)), noise)

    @property
    def spreads(self) -> Array:
        """The standard deviation of each state."""
        return np.asarray(np.linalg.norm(self.root, axis=1))

    def likeliest(self, effects: Array, wanted: Array) -> Array:
        """Return the likeliest initial state of a linear model.

        `effects` is (rows, outputs, states), and `wanted` is what the state should add to the outputs, or NaN.
        """
        known, size = np.isfinite(wanted), self.root.shape[1]
        matrix = (effects @ self.root / self.noise[:, None])[known]
        target = ((wanted - effects @ self.mean) / self.noise)[known]
        found = np.linalg.lstsq(np.vstack([matrix, np.eye(size)]), np.append(target, np.zeros(size)), 1e-14)[0]
        return np.asarray(self.mean + self.root @ found)


def initial_rows(asked: InitialSamples, experiments: Sequence[Experiment]) -> int | None:
    """Return the number of rows that was asked for, if every record can spare them."""
    if asked is None or asked == "all":
        return None
    rows = whole_number("the number of initial samples", asked, 1, 10**9)
    for it in experiments:
        for part, problem in ((it.outputs[:rows], "among"), (it.outputs[rows:], "to score after")):
            if np.isnan(part).all():
                raise DataError(f"{it.label}: there is no measured value {problem} the {rows} initial samples")
    return rows


def _rows_for(states: int, experiments: Sequence[Experiment], fewest: int) -> int | None:
    """Return enough rows to find so many states from; None if they are harmless, or too few would be left to score."""
    if states <= _HARMLESS_STATES or not experiments:
        return None
    measured = [np.flatnonzero(np.isfinite(it.outputs).any(axis=1)) for it in experiments]
    shortest, outputs = min(map(len, measured)), experiments[0].outputs.shape[1]
    count = min(max(_ROWS_FOR_A_STATE * states // outputs, shortest // 10, _FEWEST_ROWS, fewest), shortest // 4)
    if count < max(2 * states / outputs, _FEWEST_ROWS, fewest):
        return None
    rows = max(int(it[count]) for it in measured)
    return rows if all(it[-1] >= rows for it in measured) else None


class Started(Protocol):
    """A model's runs on fresh records."""

    @property
    def simulated(self) -> Sequence[Array]: ...


S = TypeVar("S", bound=Started)


def started(
    start: Callable[[int | None], S], fresh: Sequence[Experiment], asked: InitialSamples, states: int, fewest: int = 0
) -> tuple[S, int | None]:
    """Return the runs that are fair to score, and the number of first rows that went to their initial states.

    `start` fits the initial states to so many first rows, or to all. There are `states` of them in each record, and it
    takes at least `fewest` rows to find them.
    """
    rows = initial_rows(asked, fresh)
    found = start(rows)
    if asked is None and (few := _rows_for(states, fresh, fewest)):
        with suppress(SimulationError):
            limited = start(few)
            generous = np.minimum(errors_of(fresh, found.simulated), errors_of(fresh, found.simulated, few))
            if np.any(generous < (1 - _FLATTERING) * errors_of(fresh, limited.simulated, few)):
                return limited, few
    return found, rows


def in_words(rows: int | None) -> str:
    return f"refitted to the first {rows} rows, which are not scored" if rows else "refitted"


class BlackBox(Protocol):
    """A model from data alone, all of whose initial state is unknown."""

    def simulate(self, experiment: Experiment, initial: Array, like: int) -> Array:
        """Return its outputs, with whatever else differs by record as in the fitted record of the number `like`."""

    def initial_state(self, experiment: Experiment, near: Visited | None) -> Array:
        """Return the state from which it follows the experiment best."""

    def states(self, run: Run) -> Array:
        """Return the states that a run went through, one in each row."""


class _Runs(list[Run]):
    @property
    def simulated(self) -> list[Array]:
        return [it.simulated for it in self]


def validation_runs(
    model: BlackBox,
    fitted: Sequence[Run],
    whole: Sequence[Experiment],
    fresh: Sequence[Experiment],
    asked: InitialSamples,
    states: int,
    fewest: int = 0,
) -> list[Run]:
    """Return the runs on the rest of the `whole` records, whose first parts were `fitted`, and on the `fresh` ones.

    Rows that went to an initial state are blank in them.
    """
    runs = []
    with np.errstate(all="ignore"):
        for k, (run, it) in enumerate(zip(fitted, whole, strict=True)):
            if (cut := len(run.experiment)) < len(it):
                runs.append(
                    Run(it.rows(cut, len(it)), model.simulate(it, run.initial, k)[cut:], run.initial, CONTINUED)
                )
        if not fresh:
            return runs
        noise = errors_of([it.experiment for it in fitted], [it.simulated for it in fitted])
        near = Visited.of(np.vstack([model.states(it) for it in fitted]), noise)

        def start(rows: int | None) -> _Runs:
            found, words = _Runs(), in_words(rows) if rows else "fitted to each record"
            for it in fresh:
                initial = model.initial_state(it.rows(0, rows or len(it)), near)
                found.append(Run(it.blanked(0, rows or 0), model.simulate(it, initial, 0), initial, words))
            return found

        return [*runs, *started(start, fresh, asked, states, fewest)[0]]
