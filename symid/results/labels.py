"""What tables and axes call each signal: the unit, and the header of the column that it came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Labels:
    """By the signal's name, with `t` for time. A header that says no more than the name is left out."""

    units: Mapping[str, str] = field(default_factory=dict)
    headers: Mapping[str, str] = field(default_factory=dict)

    def unit(self, name: str) -> str:
        return self.units.get(name, "")

    def header(self, name: str) -> str:
        return self.headers.get(name, "")

    def caption(self, name: str) -> str:
        text = f"{name}: {header}" if (header := self.header(name)) and name != "t" else header or name
        return f"{text} ({unit})" if (unit := self.unit(name)) else text

    def sampling(self, sample_time: float) -> str:
        return f"sample time {sample_time:.6g} {self.unit('t')}".rstrip()

    def ratio(self, top: str, bottom: str) -> str:
        """The `quotient` as it is shown: nothing, if the units cancel."""
        return self.quotient(top, bottom) * (self.unit(top) != self.unit(bottom))

    def quotient(self, top: str, bottom: str) -> str:
        """The unit of one signal for each of another, if both have one."""
        above, below = self.unit(top), self.unit(bottom)
        if not (above and below):
            return ""
        return f"{above}/({below})" if set(below) & set("/* ") else f"{above}/{below}"
