"""Values with error bars, and the results that hold them, as every method reports them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from symid.results.summary import Cell, Result, Table, rounded, show

if TYPE_CHECKING:
    import pandas as pd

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


class Estimation(Result):
    """Base of the results of `fit`, `fit_frequency`, `step`, `arx`, `curve` and `track`."""

    if TYPE_CHECKING:

        @property
        def parameters(self) -> Mapping[str, Estimate]: ...

        @property
        def converged(self) -> bool: ...

        @property
        def warnings(self) -> tuple[str, ...]: ...

    def to_frame(self) -> "pd.DataFrame":
        """A row for each estimate."""
        import pandas as pd

        rows = self._estimates()
        cells = [(it.value, it.stderr, it.stderr_corrected, *it.interval, it.unit, it.status) for it in rows.values()]
        return pd.DataFrame(cells, list(rows), ["value", "stderr", "stderr_corrected", "low", "high", "unit", "status"])

    def _estimates(self) -> Mapping[str, Estimate]:
        return self.parameters

    def _common_keys(self) -> dict[str, Any]:
        return {"converged": self.converged, "parameters": as_dicts(self.parameters), "warnings": self.warnings}


def as_dicts(rows: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Estimates or scores by name, for JSON."""
    return {name: dict(vars(row)) for name, row in rows.items()}


def estimate_table(
    estimates: Mapping[str, Estimate],
    meanings: Mapping[str, str] | None = None,
    *,
    title: str = "Parameter",
    caption: str = "",
) -> Table:
    """The column "Std error" is `stderr_corrected`, from which the interval beside it is made."""

    def cells(name: str, it: Estimate) -> tuple[Cell, ...]:
        # Enough digits to show two of the interval's width.
        width = it.interval[1] - it.interval[0]
        digits = min(max(int(math.log10(abs(it.value) / width) + 3), 2), 9) if 0 < width < math.inf and it.value else 3
        interval = " to ".join(show(end, digits) for end in it.interval) if width >= 0 else ""
        return name, it.value, rounded(it.stderr_corrected, 2), interval, it.unit, it.status, (meanings or {}).get(name)

    header = (title, "Estimate", "Std error", "95 % interval", "Unit", "Note", "Meaning")
    return Table(header, [cells(*row) for row in estimates.items()], caption)
