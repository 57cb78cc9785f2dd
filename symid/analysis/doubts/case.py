"""What a method hands over to have its residuals examined."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

from symid.analysis.noise.sandwich import Sandwich
from symid.arrays import Array


@dataclass(frozen=True, eq=False)
class Observed:
    """One record: `inputs`, `measured` and `modelled` have a row for each of `time`. `place` names a row."""

    time: Array
    inputs: Array
    measured: Array
    modelled: Array
    place: Callable[[int], str]


# From a record's number and other inputs for it to the change of its residuals; None if that cannot be simulated.
Response = Callable[[int, Array], Array | None]


@dataclass(frozen=True, eq=False)
class Case:
    """The series of `sandwich` hold model less measurement, and number their rows and records as `records` does.

    `predicts` says that the model looks at earlier outputs, so that its errors should be white.
    """

    records: Sequence[Observed]
    inputs: Sequence[str]
    outputs: Sequence[str]
    sandwich: Sandwich
    is_dynamic: bool
    predicts: bool = False
    respond: Response | None = None
    # From a record's number and some of the `held` inputs to the change of its residuals if those were smooth.
    respond_smoothly: Callable[[int, Sequence[int]], Array | None] | None = None
    # The inputs that the model holds between samples, and whether the user said so.
    held: Mapping[int, bool] = field(default_factory=dict)
    # The codes that the method already allows for: for all outputs, and as (code, output).
    allowed: Collection[str | tuple[str, int]] = ()

    def allows(self, code: str, output: int) -> bool:
        return code in self.allowed or (code, output) in self.allowed
