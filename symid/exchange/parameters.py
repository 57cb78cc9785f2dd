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


def parameter_entry(row: Row, notes: list[str]) -> dict[str, Any]:
    base = _BASES[row.choice("parameterScale", list(_BASES))]
    low, high, prior = row.number("lowerBound"), row.number("upperBound"), dict[str, Any]()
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
    entry: dict[str, Any] = {}
    if "nominalValue" in row.cells:
        entry["guess"] = guess = row.number("nominalValue")
        if not low <= guess <= high:
            notes.append(
                f"{row.place}: the nominal value {guess:.10g} is outside its bounds, so they are widened to it"
            )
            low, high = min(low, guess), max(high, guess)
    if low > high or (base and (low < 0 or entry.get("guess", 1) <= 0)):
        raise row.error("the bounds must be in order, and on a logarithmic scale the values must be above zero")
    if low == high:
        return {"guess": low, "fixed": True}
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
