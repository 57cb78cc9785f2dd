"""The unknowns of a fit as one vector: those that all records share, and each record's own."""

from collections.abc import Sequence

import numpy as np

from symid.arrays import Array
from symid.spec.building.per_condition import with_fillers
from symid.spec.model import Model
from symid.spec.parts import Parameter


class Layout:
    """`origins[k]` numbers the experiment that record `k` is, or is a segment of.

    An unknown that exists several times is named with its record's number from 1, as in `w(0)[2]`.
    """

    def __init__(self, model: Model, origins: Sequence[int]) -> None:
        self.names: list[str] = []
        self.parameters: list[Parameter] = []
        # For each record, where each of the model's unknowns stands in the vector.
        self.columns = np.zeros((len(origins), len(model.unknowns)), int)
        for column, unknown in enumerate(model.unknowns):
            owners = list(origins) if unknown.per_experiment else [0] * len(origins)
            if unknown.name.endswith("(0)"):
                owners = list(range(len(origins)))
            self.columns[:, column] = len(self.names) + np.array(owners)
            count = max(owners) + 1
            self.names += [f"{unknown.name}[{k + 1}]" if count > 1 else unknown.name for k in range(count)]
            self.parameters += [unknown] * count
        self.lower = np.array([parameter.min for parameter in self.parameters])
        self.upper = np.array([parameter.max for parameter in self.parameters])
        self.of_record = np.array([parameter in model.record_parameters for parameter in self.parameters], bool)
        lengths = {symbol for delay in model.delays for symbol in delay.length.free_symbols}
        lengths = with_fillers(lengths, model.conditions.values())
        self.delays = np.array([parameter.symbol in lengths for parameter in self.parameters], bool)

    def __len__(self) -> int:
        return len(self.names)

    def hold(self, held: Array, x: Array) -> None:
        """Pin the `held` unknowns to their values in `x`."""
        self.lower, self.upper = np.where(held, x, self.lower), np.where(held, x, self.upper)

    def gather(self, per_record: Sequence[Array]) -> Array:
        x = np.zeros(len(self))
        for columns, values in reversed(list(zip(self.columns, per_record, strict=True))):
            x[columns] = values
        return x
