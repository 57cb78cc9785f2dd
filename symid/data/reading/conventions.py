"""Packed numbers and marks for missing ones, as the CF conventions for netCDF and HDF5 lay down (2.5.1 and 8.1)."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

_MARKS = ("_FillValue", "missing_value")
_ATTRIBUTES = (*_MARKS, "scale_factor", "add_offset", "valid_range", "valid_min", "valid_max")
# Other programs' names for a factor, whose direction and order with an offset no standard settles.
_OTHER_FACTOR = re.compile(r"(?i)scal(e|ing)(_?factor)?|gain|slope|conversion|multiplier|y_?inc(rement)?|lsb")


def unpacked(stored: np.ndarray, attributes: Mapping[str, Any], unwritten: Any) -> tuple[np.ndarray, list[str]]:
    """Return the values that stored numbers stand for, with NaN for the missing ones, and what to tell of that.

    `unwritten` is what HDF5 gives for the cells that were never written.
    """
    if stored.dtype.kind not in "iuf":
        return stored, []
    stated = {name: numbers for name in _ATTRIBUTES if (numbers := _numbers(name, attributes)) is not None}
    # Zero is HDF5's own default. netCDF has none for bytes, since all their values may be needed.
    if "_FillValue" not in stated and unwritten and stored.itemsize > 1 and (stored == unwritten).any():
        stated["_FillValue"] = np.atleast_1d(unwritten)
    if stored.dtype.kind == "i" and _text(attributes.get("_Unsigned")).casefold() == "true":
        unsigned = stored.dtype.str.replace("i", "u")
        stated = {name: it.astype(unsigned) if it.dtype == stored.dtype else it for name, it in stated.items()}
        stored = stored.view(unsigned)
    values = stored
    if is_packed := "scale_factor" in stated or "add_offset" in stated:
        scale, offset = stated.get("scale_factor", np.ones(1)), stated.get("add_offset", np.zeros(1))
        values = (stored * _decimals(scale) + _decimals(offset)).reshape(stored.shape)
    is_missing = _is_missing(stored, values, stated)
    notes = [] if is_packed else _about_other_factors(stored, attributes)
    return np.where(is_missing, np.nan, values) if is_missing.any() else values, notes


def _is_missing(stored: np.ndarray, values: np.ndarray, stated: Mapping[str, np.ndarray]) -> np.ndarray:
    # -999.9 in single precision is not -999.9 in double.
    with np.errstate(over="ignore"):
        stated = {name: it.astype(stored.dtype) if stored.dtype.kind == "f" else it for name, it in stated.items()}
    is_marked = np.zeros(stored.shape, bool)
    for name in (it for it in _MARKS if it in stated):
        is_marked |= np.isin(stored, stated[name])
    low = stated.get("valid_range", stated.get("valid_min", np.array([-np.inf])))[0]
    high = stated.get("valid_range", stated.get("valid_max", np.array([np.inf])))[-1]
    is_invalid = (stored < low) | (stored > high)
    # The limits are of the stored numbers, but some programs write them as floats, for the unpacked values.
    ends = np.array([it for it in (low, high) if np.isfinite(it)])
    if values is not stored and ends.dtype.kind == "f" and stored.dtype.kind != "f":
        is_outside = (values < low) | (values > high)
        if (ends % 1).any() or 2 * np.sum(is_invalid & ~is_outside & ~is_marked) > np.sum(~is_outside & ~is_marked):
            is_invalid = is_outside
    return np.asarray(is_marked | is_invalid)


def _numbers(name: str, attributes: Mapping[str, Any]) -> np.ndarray | None:
    """Return an attribute's numbers. A mark or a limit that is a word matches no cell, but a factor is needed."""
    if name not in attributes or not (numbers := np.ravel(attributes[name])).size:
        return None
    try:
        return numbers if numbers.dtype.kind in "iuf" else np.array(re.split(r"[ ,]+", _text(numbers).strip()), float)
    except ValueError:
        if name in ("scale_factor", "add_offset"):
            raise ValueError(f"its attribute {name} is '{_text(numbers)[:40]}', not a number") from None
        return None


def _decimals(numbers: np.ndarray) -> np.ndarray:
    """Return the numbers as they were typed: 0.01 in single precision is 0.00999999978."""
    return numbers.astype(str).astype(float)


def _text(attribute: Any) -> str:
    words = (it.decode(errors="replace") if isinstance(it, bytes) else str(it) for it in np.ravel(attribute).tolist())
    return " ".join(words)


def _about_other_factors(stored: np.ndarray, attributes: Mapping[str, Any]) -> list[str]:
    return [
        f"it is read as stored; if '{name}' = {_text(value)} scales it, give --column NAME=FACTOR*HEADER"
        for name in attributes
        if stored.dtype.kind in "iu" and _OTHER_FACTOR.fullmatch(name)
        if (value := np.ravel(attributes[name])).dtype.kind in "iuf" and value.size == 1 and value[0] != 1
    ]
