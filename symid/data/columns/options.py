"""What the user can say about a file, checked once."""

import codecs
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from zoneinfo import ZoneInfo

from symid.errors import DataError, listed

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECIMAL_NAMES = {"point": ".", "comma": ",", ".": ".", ",": ","}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of `read_data`, which explains them."""

    columns: Mapping[str, str | int] = field(default_factory=dict)
    dt: float | None = None
    table: str | int | None = None
    window: tuple[float | None, float | None] | None = None
    fill: str | None = None
    header: int | None = None
    separator: str | None = None
    decimal: str | None = None
    missing: Collection[str] = ()
    date_order: str | None = None
    time_format: str | None = None
    timezone: str | None = None
    encoding: str | None = None
    resample: float | None = None
    convert_units: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.columns, Mapping):
            raise DataError("columns must map each name to a header or a position, as in {'u': 'Voltage', 'y': 3}")
        for option, value in (("--dt", self.dt), ("--resample", self.resample)):
            if value is not None and not (isinstance(value, Real) and 0 < value < math.inf):
                raise DataError(f"{option} must be a positive number, not {value}")
        if self.header is not None and not (isinstance(self.header, Integral) and self.header >= 0):
            raise DataError(f"--header must be a line number, or 0 for none, not {self.header}")
        if self.window is not None and not (isinstance(self.window, tuple | list) and len(self.window) == 2):
            raise DataError(f"window must be a pair (start, stop), not {self.window}")
        _require("--fill", self.fill, ("previous", "linear"))
        _require("--decimal", self.decimal, _DECIMAL_NAMES)
        _require("--date-order", self.date_order, ("dmy", "mdy", "ymd"))
        separator = _SEPARATOR_NAMES.get(self.separator or "", self.separator)
        if separator is not None and (len(separator) != 1 or separator.isalnum() or separator in '"\r\n'):
            raise DataError(f"--separator must be tab, space or one punctuation mark, not '{separator}'")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
                codecs.getincrementaldecoder(self.encoding)
            except (LookupError, ValueError):
                raise DataError(f"--encoding: '{self.encoding}' is not known; try utf-8 or cp1252") from None
        if self.timezone is not None:
            try:
                ZoneInfo(self.timezone)
            except (KeyError, ValueError, OSError):
                raise DataError(f"--timezone: '{self.timezone}' is not a zone such as Europe/Berlin or UTC") from None
        missing = [self.missing] if isinstance(self.missing, str | Real) else self.missing
        object.__setattr__(self, "missing", frozenset(str(word).strip().casefold() for word in missing))
        object.__setattr__(self, "columns", dict(self.columns))
        object.__setattr__(self, "separator", separator)
        object.__setattr__(self, "decimal", _DECIMAL_NAMES.get(self.decimal or ""))


def _require(option: str, word: str | None, choices: Collection[str]) -> None:
    if word is not None and word not in choices:
        raise DataError(f"{option} must be {listed((f'{choice!r}' for choice in choices), 'or')}, not '{word}'")
