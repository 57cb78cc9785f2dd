"""The remedy for experiments that differ: each gets its own value of one unknown."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symid.arrays import Array
from symid.assessment.remedies.draft import Draft
from symid.assessment.remedies.remedy import Remedy


@dataclass(frozen=True, eq=False)
class PerExperiment(Remedy):
    """The amounts take the place of the shared unknown of that `name`, one in each record."""

    name: str

    @property
    def code(self) -> str:
        return "experiments_differ"

    @property
    def place(self) -> int:
        return self.plant.shared[self.name]

    @cached_property
    def probes(self) -> Array:
        return np.full((1, len(self.plant.records)), self.plant.x[self.place])

    @property
    def bounds(self) -> tuple[Array, Array]:
        low, high = self.plant.lower[self.place], self.plant.upper[self.place]
        # An unknown that is held only exists to be let go here.
        return (np.full(self.size, low), np.full(self.size, high)) if low < high else super().bounds

    def fault(self, amounts: Array) -> tuple[str, str]:
        values = f"{self.name}, from {amounts.min():.4g} to {amounts.max():.4g}"
        return f"that the experiments want different values of {values}", ""

    def write(self, draft: Draft, amounts: Array) -> None:
        draft.entry("parameters", self.name)["per_experiment"] = True
