"""What every remedy is: a small change around a fitted plant, with amounts that are fitted along with it.

    inputs -> [lag, delay, bend] -> plant -> [lag, delay] -> [bend] -> [+ offset, drift, ...] -> [clipping] -> outputs

The plant's compiled program is used as it is, so trying a remedy compiles nothing. Only the remedies that helped are
written into the model's equations, and only if the mended model is asked for.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import ClassVar

import numpy as np

from symid.arrays import Array
from symid.assessment.fitted import Plant
from symid.assessment.remedies.draft import Draft, NotWritableError

# Zero is a signal's anchor if it lies within this share of the signal's range from that range.
_NEAR = 0.25


class Stage(IntEnum):
    """Where a remedy acts, in the order in which the signal passes."""

    LOGGING = 0
    BEND_OF_INPUT = 1
    LAG_OF_INPUT = 2
    PLANT = 3
    LAG_OF_OUTPUT = 4
    BEND_OF_OUTPUT = 5
    ADDED = 6
    READING = 7


@dataclass(frozen=True, eq=False)
class Remedy:
    """This base changes nothing. `code` is the doubt that is raised if the remedy helps."""

    plant: Plant

    stage: ClassVar[Stage] = Stage.PLANT
    # Of two remedies with as many amounts that help equally, that with the lower number is the likelier cause.
    rarity: ClassVar[int] = 0

    @property
    def code(self) -> str:
        raise NotImplementedError

    @property
    def output(self) -> int | None:
        """The one output that it changes, if it is only one."""
        return None

    @property
    def probes(self) -> Array:
        """A row for each set of amounts from which a refit may start. The first also gives their sizes."""
        return np.zeros((1, 0))

    @property
    def bounds(self) -> tuple[Array, Array]:
        return np.full(self.size, -np.inf), np.full(self.size, np.inf)

    @property
    def size(self) -> int:
        return self.probes.shape[1]

    @property
    def complexity(self) -> float:
        """What it costs to believe it, as a number of amounts."""
        return self.size

    def start(self, probe: Array, multiple: float) -> Array | None:
        """Return the amounts to start from, if the residuals hold that `multiple` of the probe's effect."""
        return probe * multiple

    def inputs(self, amounts: Array, k: int, inputs: Array) -> Array:
        """Return record `k`'s inputs as the plant gets them."""
        return inputs

    def outputs(self, amounts: Array, k: int, table: Array) -> Array:
        """Return record `k`'s outputs as they are measured.

        `table` is (rows, outputs, 1 + unknowns): each value, and then its derivatives. It may be changed in place.
        """
        return table

    def weights(self, k: int, weights: Array) -> Array:
        """Return the weights of record `k`'s cells."""
        return weights

    def fault(self, amounts: Array) -> tuple[str, str]:
        """Return what the residuals show, and the words for its cure, as "a missing lag" and "with one of 0.3 s"."""
        raise NotImplementedError

    def write(self, draft: Draft, amounts: Array) -> None:
        """Put the remedy into a model file's tables."""
        raise NotWritableError

    @property
    def advice(self) -> str:
        """What to do, if the usual remedy for the code would be the wrong one."""
        return ""

    @property
    def is_writable(self) -> bool:
        return type(self).write is not Remedy.write

    def duration(self, time: float) -> str:
        """Return a time to two digits, with its unit."""
        return f"{float(f'{time:.2g}'):g} {self.plant.time_unit}".rstrip()


@dataclass(frozen=True, eq=False)
class AtSignal(Remedy):
    """A remedy at the input or the output of that `number`, as its stage says."""

    number: int

    @property
    def is_at_input(self) -> bool:
        return self.stage < Stage.PLANT

    @property
    def output(self) -> int | None:
        return None if self.is_at_input else self.number

    @property
    def name(self) -> str:
        return (self.plant.inputs if self.is_at_input else self.plant.outputs)[self.number]

    @property
    def signals(self) -> list[Array]:
        """The signal in each record, as it is without any remedy."""
        return [(it.inputs if self.is_at_input else it.modelled)[:, self.number] for it in self.plant.records]

    @cached_property
    def anchor(self) -> float:
        """The level that a change of gain leaves alone: zero, or the first value if the signal stays far from zero."""
        values = np.concatenate(self.signals)
        low, high = np.nanmin(values), np.nanmax(values)
        first, near = float(values[np.isfinite(values)][0]), _NEAR * (high - low)
        # A plant that starts well inside its range starts at its operating point.
        starts_inside = self.plant.is_dynamic and low + near / 2 < first < high - near / 2
        return 0.0 if low <= 0 <= high or (low - near <= 0 <= high + near and not starts_inside) else first


def time_scales(plant: Plant) -> tuple[float, float]:
    """Return the usual interval between the rows of the longest record, and its length in time."""
    time = max((it.time for it in plant.records), key=len)
    steps = np.diff(time)
    return float(np.median(steps[steps > 0])), float(time[-1] - time[0])
