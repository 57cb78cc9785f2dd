"""Values with error bars, and the results that hold them, as every method reports them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from symid.errors import listed
from symid.results.summary import Cell, Result, Table, rounded, show
from symid.results.verdict import Verdict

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


def interval_around(value: float, half: float, scale: str = "linear") -> tuple[float, float]:
    """On a "log" scale it is symmetric in the logarithm."""
    if scale != "log" or not value > 0:
        return value - half, value + half
    factor = math.exp(min(half / value, 700.0))
    return value / factor, value * factor


class Estimation(Result):
    """Base of the results of `fit`, `fit_frequency`, `step`, `arx`, `curve` and `track`.

    `doubts` maps a short code to the evidence and the remedy. If it is empty, symid stands behind the intervals.
    """

    if TYPE_CHECKING:

        @property
        def parameters(self) -> Mapping[str, Estimate]: ...

        @property
        def converged(self) -> bool: ...

        @property
        def warnings(self) -> tuple[str, ...]: ...

        @property
        def doubts(self) -> dict[str, str]: ...

    def to_frame(self) -> "pd.DataFrame":
        """A row for each estimate."""
        import pandas as pd

        rows = self._estimates()
        cells = [(it.value, it.stderr, it.stderr_corrected, *it.interval, it.unit, it.status) for it in rows.values()]
        return pd.DataFrame(cells, list(rows), ["value", "stderr", "stderr_corrected", "low", "high", "unit", "status"])

    def _estimates(self) -> Mapping[str, Estimate]:
        return self.parameters

    def _common_keys(self) -> dict[str, Any]:
        plain = {key: getattr(self, key) for key in ("converged", "doubts", "warnings")}
        return plain | {"parameters": as_dicts(self.parameters)}

    def _verdict(self, next_step: str = "") -> Verdict:
        """Without doubts, a result is still believed only as far as it has intervals."""
        estimated = {name: it for name, it in self.parameters.items() if it.status != FIXED}
        bare = [name for name, it in estimated.items() if not math.isfinite(it.stderr_corrected)]
        caveat = f"No doubts about the 95 % intervals, but there is none for {listed(bare[:6])}" if bare else ""
        if bare and len(bare) == len(estimated):
            caveat = "These estimates have no intervals, so nothing says how far off they may be"
        return Verdict(self.doubts, next_step, caveat)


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
