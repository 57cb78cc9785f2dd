"""What an estimator is attached to: something that turns samples into regressors and errors."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from symid.arrays import Array
from symid.compiler.runtime.dense import matmul
from symid.compiler.symbolic.terms import Value
from symid.errors import SymidError
from symid.recursive.laws.law import Novelty
from symid.recursive.structures.rest import RecentInputs, Rest

if TYPE_CHECKING:
    from symid.spec.model import Model


class Sample(NamedTuple):
    """One sample, with NaN for what is missing. `dt` is NaN at the first."""

    inputs: Value
    outputs: Value
    time: Value
    dt: Value


class Observation(NamedTuple):
    memory: Any
    estimate: Value  # (size, columns); a structure may take starting values from the first row
    regressor: Value  # (equations, size)
    prediction: Value  # of each output
    error: Value  # (equations, columns); NaN where there is nothing to learn from
    failed: Value = False
    off_grid: Value = False


class Structure:
    """The estimate has a column for each output when they share one regressor, and otherwise a single column."""

    title: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    # The inputs in which a blank cell is no dose.
    impulses: tuple[str, ...] = ()
    # The outputs that need no column in a record.
    optional: tuple[str, ...] = ()
    # Column by column.
    names: tuple[str, ...]
    columns: int = 1
    # Initial states are estimated along the way, but are no parameters to follow.
    hidden: frozenset[str] = frozenset()
    linear: bool = True
    needs_time: bool = False
    sample_time: float | None = None
    # When the initial values hold, if not at the first row.
    start_time: float | None = None

    @property
    def size(self) -> int:
        return len(self.names) // self.columns

    @property
    def regressor_names(self) -> tuple[str, ...]:
        return self.names[: self.size]

    @property
    def measured_terms(self) -> Array:
        """Which entries of the regressor are made of the measured outputs."""
        return np.zeros(self.size, bool)

    def guesses(self) -> tuple[Array, Array, Array]:
        """Starting values, lower bounds and upper bounds."""
        count = len(self.names)
        return np.zeros(count), np.full(count, -np.inf), np.full(count, np.inf)

    def identity(self) -> dict[str, Any]:
        """All that a saved state depends on."""
        raise NotImplementedError

    def start(self) -> Any:
        return ()

    def observe(self, memory: Any, estimate: Value, row: Sample) -> Observation:
        raise NotImplementedError

    def drive(self, memory: Any, row: Sample) -> RecentInputs:
        """Asked only if there are inputs, with the memory that `observe` gave."""
        return RecentInputs(row.inputs)

    def novelty(self, memory: Any, rest: Rest | None, estimate: Value) -> Novelty | None:
        return None

    def corrected(self, memory: Any, change: Value) -> Any:
        """The memory, once the estimate has moved."""
        return memory

    def to_model(self, values: Array, interval: float) -> "Model":
        raise NotImplementedError


def checked_names(what: str, names: str | Iterable[str]) -> tuple[str, ...]:
    found = (names,) if isinstance(names, str) else tuple(names)
    for name in found:
        if not isinstance(name, str) or not name:
            raise SymidError(f"{what} must be names, not {name!r}")
        if found.count(name) > 1:
            raise SymidError(f"{what}: '{name}' is given twice")
    return found


class Regression(Structure):
    """`output = theta' phi` for a regressor of your own. Its entries are the inputs, and lend `theta` their names."""

    def __init__(self, regressors: Iterable[str], output: str = "y") -> None:
        self.inputs = self.names = checked_names("regressors", regressors)
        self.outputs = checked_names("the regressors and the output", [*self.inputs, output])[-1:]
        self.title = f"the regression of {output}"

    def identity(self) -> dict[str, Any]:
        return {"regressors": self.inputs, "outputs": self.outputs}

    def observe(self, memory: Any, estimate: Value, row: Sample) -> Observation:
        prediction = matmul(row.inputs, estimate)
        return Observation(memory, estimate, row.inputs[None], prediction, jnp.atleast_2d(row.outputs - prediction))

    def to_model(self, values: Array, interval: float) -> "Model":
        from symid.spec.loading import load

        parameters = {f"theta_{name}": float(value) for name, value in zip(self.names, values, strict=True)}
        equation = " + ".join(f"theta_{name}*{name}" for name in self.names)
        return load({"inputs": list(self.inputs), "parameters": parameters, "outputs": {self.outputs[0]: equation}})
