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
    stated = {name: _numbers(name, attributes[name]) for name in _ATTRIBUTES if name in attributes}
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
    def compared(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # -999.9 in single precision is not -999.9 in double.
        if stored.dtype.kind == "f":
            with np.errstate(over="ignore"):
                return stored, numbers.astype(stored.dtype)
        return stored, numbers

    is_missing = np.zeros(stored.shape, bool)
    for name in (it for it in _MARKS if it in stated):
        is_missing |= np.isin(*compared(stated[name]))
    for name, end, is_beyond in (
        ("valid_range", 0, np.less),
        ("valid_range", -1, np.greater),
        ("valid_min", 0, np.less),
        ("valid_max", 0, np.greater),
    ):
        if name in stated:
            cells, limits = compared(stated[name])
            # The limits have the stored type. Some programs write them as floats, for the unpacked values.
            is_unpacked = stored.dtype.kind in "iu" and limits.dtype.kind == "f"
            is_missing |= is_beyond(values, _decimals(limits)[end]) if is_unpacked else is_beyond(cells, limits[end])
    return is_missing


def _numbers(name: str, attribute: Any) -> np.ndarray:
    numbers = np.ravel(attribute)
    try:
        return numbers if numbers.dtype.kind in "iuf" else np.array(re.split(r"[ ,]+", _text(attribute).strip()), float)
    except ValueError:
        raise ValueError(f"its attribute {name} is '{_text(attribute)[:40]}', not a number") from None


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
