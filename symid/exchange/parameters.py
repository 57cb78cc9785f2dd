"""A row of PEtab's parameter table as an entry of `[parameters]`."""

import math
from typing import Any

from symid.exchange.tables import Row

_BASES = {"lin": None, "log": math.e, "log10": 10.0}
_PRIORS = (
    "parameterScaleUniform",
    "uniform",
    "normal",
    "laplace",
    "logNormal",
    "parameterScaleNormal",
    "parameterScaleLaplace",
)


def is_estimated(row: Row) -> bool:
    if row.number("estimate") not in (0, 1):
        raise row.error("'estimate' must be 0 or 1")
    return row.number("estimate") == 1


def has_initialization_prior(row: Row) -> bool:
    """Return whether the row asks for other starts than those spread over its bounds."""
    kind = row.cells.get("initializationPriorType", "parameterScaleUniform")
    return kind != "parameterScaleUniform" or "initializationPriorParameters" in row.cells


def parameter_entry(row: Row, notes: list[str]) -> dict[str, Any]:
    base = _BASES[row.choice("parameterScale", list(_BASES))]
    low, high, prior = row.number("lowerBound"), row.number("upperBound"), dict[str, Any]()
    if low > high or (base and (low < 0 or high <= 0)):
        raise row.error("the bounds must be in order, and on a logarithmic scale they cannot be below zero")
    kind = row.choice("objectivePriorType", _PRIORS)
    if given := row.entries("objectivePriorParameters"):
        if len(given) != 2 or any(isinstance(it, str) for it in given):
            raise row.error("'objectivePriorParameters' must be two numbers")
        try:
            low, high, prior = _with_prior(kind, base, float(given[0]), float(given[1]), low, high)
        except OverflowError:
            raise row.error("a number of the prior is too large") from None
    elif "niform" not in kind:
        raise row.error(f"the prior '{kind}' needs its 'objectivePriorParameters'")
    if low > high:
        raise row.error("the uniform prior allows no value within the bounds")
    if low == high:
        if "nominalValue" in row.cells and row.number("nominalValue") != low:
            notes.append(f"{row.place}: the bounds allow only {low:.10g}, so the nominal value is not used")
        return {"guess": low, "fixed": True}
    entry: dict[str, Any] = {}
    if "nominalValue" in row.cells:
        if not math.isfinite(nominal := row.number("nominalValue")):
            raise row.error("the nominal value is not a finite number")
        if (guess := min(max(nominal, low), high)) > 0 or not base:
            entry["guess"] = guess
        if entry.get("guess") != nominal:
            entry["nominal"] = nominal
            notes.append(
                f"{row.place}: the nominal value {nominal:.10g} is outside its bounds, prior or scale. "
                "A simulation uses it, and a fit stays inside"
            )
    entry |= {key: it for key, it in (("min", low), ("max", high)) if math.isfinite(it)}
    return entry | ({"scale": "log"} if base else {}) | ({"prior": prior} if prior else {})


def _with_prior(
    kind: str, base: float | None, a: float, b: float, low: float, high: float
) -> tuple[float, float, dict[str, Any]]:
    base = base if kind.startswith("parameterScale") else None
    if "niform" in kind:
        return max(low, base**a if base else a), min(high, base**b if base else b), {}
    prior: dict[str, Any] = {"mean": a, "std": b}
    if base:
        prior = {"mean": base**a, "std": b * math.log(base), "scale": "log"}
    elif kind == "logNormal":
        # Its density is by the value, and not by the logarithm, which moves the peak.
        prior = {"mean": math.exp(a - b**2), "std": b, "scale": "log"}
    return low, high, prior | ({"distribution": "laplace"} if "aplace" in kind else {})
