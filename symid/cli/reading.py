"""The options that say how to read a data file, shared by every command that takes one."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from symid.data.record import Data


@dataclass(frozen=True)
class Reading:
    def read(self, source: str) -> "Data":
        from symid.data.reading import read_data

        return read_data(source)
