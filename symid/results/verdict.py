"""Whether a result can be believed, and what to do next: the opening of every report."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

Grade = Literal["sound", "approximate", "unreliable"]

_OPENINGS = ("the", "there", "this", "these", "only", "no", "after", "other", "between", "one", "at")
FRESH_DATA = "validate it on a record that it was not fitted to (--validate)"


class Finding(NamedTuple):
    """A warning. With a `code` it is a doubt too.

    `remedy` takes the place of the usual one for that code, and is empty if the text has one. `shifts` returns how far
    the fault may have moved each estimate, if the method can measure that.
    """

    text: str
    code: str = ""
    remedy: str | None = None
    shifts: Callable[[], Mapping[str, float]] | None = None
    # Whether it only says that the residuals are large, so that it goes if a remedy explains them.
    is_symptom: bool = False


@dataclass(frozen=True)
class Verdict:
    """`doubts` maps a code to its evidence and remedy, and the `minor` ones among them move nothing that matters."""

    grade: Grade
    headline: str
    doubts: Mapping[str, str]
    minor: Collection[str] = ()

    @property
    def lines(self) -> list[str]:
        return [f"{'Minor: ' if code in self.minor else ''}[{code}] {text}." for code, text in self.doubts.items()]


def sentence(text: str) -> str:
    """Return a warning as the start of a sentence. A leading name keeps its case."""
    first = text.partition(" ")[0]
    return text[0].upper() + text[1:] if first in _OPENINGS else text
