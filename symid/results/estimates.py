"""Values with error bars, as every method reports them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from symid.results.formulas import TABLE_DIGITS
from symid.results.summary import Cell, Table, precise, rounded, show

AT_BOUND, UNDETERMINED, FIXED = "at bound", "undetermined", "fixed"


class _OnFirstUse:
    """A field that is 0 by default, and may be given as a function that is called when the field is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type) -> float:
        if instance is None:
            return 0.0
        stored = vars(instance)
        if callable(stored[self._name]):
            stored[self._name] = stored[self._name]()
        return float(stored[self._name])

    def __set__(self, instance: Any, value: float | Callable[[], float]) -> None:
        vars(instance)[self._name] = value


@dataclass(frozen=True)
class Estimate:
    """`stderr` assumes white residuals. `stderr_corrected` and the 95 % `interval` do not.

    They are NaN when `status` is not empty: "at bound", "undetermined" or "fixed". `model_error` is how far the faults
    that were found may have moved the value: 0 without doubts, and infinite if nothing bounds them.
    """

    value: float
    stderr: float = math.nan
    stderr_corrected: float = math.nan
    interval: tuple[float, float] = (math.nan, math.nan)
    unit: str = ""
    status: str = ""
    model_error: _OnFirstUse = _OnFirstUse()

    @property
    def _half_width(self) -> float:
        return (self.interval[1] - self.interval[0]) / 2

    def _with_model_error(self, measure: Callable[[], float]) -> Self:
        """Return a copy that calls `measure` when its model error is read, so that a bare fit pays for no verdict."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), model_error=measure)
        return copy

    def __getstate__(self) -> dict[str, Any]:
        return as_dict(self)


def interval_around(value: float, half: float, scale: str = "linear") -> tuple[float, float]:
    """On a "log" scale it is symmetric in the logarithm."""
    if scale != "log" or not value > 0:
        return value - half, value + half
    factor = math.exp(min(half / value, 700.0))
    return value / factor, value * factor


def as_dict(row: Any) -> dict[str, Any]:
    """Return the fields of an estimate or a score, for JSON."""
    return {it.name: getattr(row, it.name) for it in fields(row)}


def as_dicts(rows: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return estimates or scores by name, for JSON."""
    return {name: as_dict(row) for name, row in rows.items()}


def estimate_table(
    estimates: Mapping[str, Estimate],
    meanings: Mapping[str, str] | None = None,
    *,
    title: str = "Parameter",
    caption: str = "",
    least_digits: int = TABLE_DIGITS,
) -> Table:
    """The column "Std error" is `stderr_corrected`, from which the interval beside it is made.

    A value has as many digits as its interval, or `least_digits` if the model needs more of them.
    """

    def cells(name: str, it: Estimate) -> tuple[Cell, ...]:
        # Enough digits to show two of the interval's width.
        width = it.interval[1] - it.interval[0]
        digits = min(max(int(math.log10(abs(it.value) / width) + 3), 2), 9) if 0 < width < math.inf and it.value else 3
        interval = " to ".join(show(end, digits) for end in it.interval) if width >= 0 else ""
        # Where nothing bounds the model error, the verdict says so once.
        model_error = rounded(it.model_error, 2) if 0 < it.model_error < math.inf else None
        error_bars = rounded(it.stderr_corrected, 2), interval, model_error
        return (
            name,
            precise(it.value, max(digits, least_digits)),
            *error_bars,
            it.unit,
            it.status,
            (meanings or {}).get(name),
        )

    header = (title, "Estimate", "Std error", "95 % interval", "Model error", "Unit", "Note", "Meaning")
    return Table(header, [cells(*row) for row in estimates.items()], caption)
