"""One value with its error bars, as every method reports it."""

import math
from dataclasses import dataclass

AT_BOUND, UNDETERMINED, FIXED = "at bound", "undetermined", "fixed"


@dataclass(frozen=True)
class Estimate:
    """`stderr` assumes white residuals. `stderr_corrected` and the 95 % `interval` do not.

    They are NaN when `status` is not empty: "at bound", "undetermined" or "fixed".
    """

    value: float
    stderr: float = math.nan
    stderr_corrected: float = math.nan
    interval: tuple[float, float] = (math.nan, math.nan)
    unit: str = ""
    status: str = ""
