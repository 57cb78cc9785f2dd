"""What a check reports, before any remedy has been tried."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from symid.arrays import Array


@dataclass(frozen=True, eq=False)
class Suspicion:
    """The likely `code` of a fault in the residuals of `output`, and the `evidence` as a sentence without its capital.

    `share` is the size of the fault, in squares, over that of those residuals. It is infinite under feedback, where
    what shows does not bound the bias. Some checks also know the cure, which is then one of the other fields.
    """

    code: str
    evidence: str
    output: str
    share: float = 1.0
    # The inputs that are to blame, by number.
    inputs: Sequence[int] = ()
    # Each record's inputs as the plant may really have got them.
    true_inputs: Sequence[Array] = ()
    # The record and the row of each reading to leave out.
    wild_cells: Sequence[tuple[int, int]] = ()
    # Of a sensor: "min", "max" or "resolution", and its value.
    sensor: tuple[str, float] | None = None

    @property
    def is_feedback(self) -> bool:
        """Whether an input answers to the residuals, which is the one suspicion whose share has no bound."""
        return self.share == math.inf
