"""Whether a result can be believed, and what to do next: the opening of every report."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

_OPENINGS = ("the", "there", "this", "these", "only", "no", "after", "other", "between")
FRESH_DATA = "validate it on a record that it was not fitted to (--validate)"


class Finding(NamedTuple):
    """A warning. With a `code` it is a doubt too, and needs a `remedy` unless its text has one."""

    text: str
    code: str = ""
    remedy: str = ""


@dataclass(frozen=True)
class Verdict:
    """`doubts` maps a code to its evidence and remedy. `next_step` is for when there is none.

    `caveat` names what limits a result without doubts, such as estimates that have no interval.
    """

    doubts: Mapping[str, str]
    next_step: str = ""
    caveat: str = ""

    @property
    def headline(self) -> str:
        if self.doubts:
            count = f"{len(self.doubts)} doubts" if len(self.doubts) > 1 else "one doubt"
            return f"DO NOT RELY ON THIS RESULT YET. There {'are' if len(self.doubts) > 1 else 'is'} {count}:"
        believed = self.caveat or "No doubts: the checks found nothing against the 95 % intervals"
        return f"{believed}. Next, {self.next_step}." if self.next_step else f"{believed}."

    @property
    def lines(self) -> list[str]:
        return [f"[{code}] {text}." for code, text in self.doubts.items()]


def sentence(text: str) -> str:
    """A warning as the start of a sentence. A leading name keeps its case."""
    first = text.partition(" ")[0]
    return text[0].upper() + text[1:] if first in _OPENINGS else text


def doubts_among(findings: Iterable[Finding]) -> dict[str, str]:
    return {it.code: sentence(it.text) + f". {it.remedy}" * bool(it.remedy) for it in findings if it.code}
