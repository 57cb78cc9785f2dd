"""Numbers as people write them. Every value goes through Python's correctly rounded `float`."""

import math
import re
from collections.abc import Callable, Collection
from functools import lru_cache

import numpy as np

from symid.arrays import Array

# Ends a number that a workbook or a program stored as a number: its point says nothing about the cells of text.
STORED = "e0"

Matcher = Callable[[str], dict[str, re.Match[str]]]

_MISSING = re.compile(
    r"|[-+]?nan(\(\w*\))?|#?n[/.]?a\.?|#n/a n/a|<na>|nat|null|\(null\)|none|nil|missing|\\n|[-+]?1\.#(qnan|ind)0*"
    r"|[-–—]+|\?+|\."
)
_WORDS = {"true": 1.0, "false": 0.0, "inf": math.inf, "+inf": math.inf, "-inf": -math.inf, "∞": math.inf}
_WORDS |= {"infinity": math.inf, "+infinity": math.inf, "-infinity": -math.inf, "-∞": -math.inf}
_LOOKALIKES = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | str.maketrans(
    "\u2212\u2013\u2010\u2011\u00a0\u202f\u2009\u2019", "----   '", "\ufeff\u200b\u200e\u200f"
)
_LONGEST = 400
# Loggers that write columns of one width put spaces after the sign.
_SIGN = r"(?:[-+] {0,8})?"


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}"
    ungrouped = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?"
    return re.compile(rf"{_SIGN}(?:{ungrouped}|(?:{thousands}|{lakhs})(?:[{mark}]\d*)?)")


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans("dD,", "ee.", ". '")}


def _proof(mark: str, other: str) -> re.Pattern[str]:
    doubtful = rf"[1-9]\d{{0,2}}[{mark}]\d{{3}}$"
    fraction = rf"(?:\d[\d{other} ']*+[{mark}]\d*+|[{mark}]\d++)(?!{STORED}$)(?:[eEdD][-+]?\d+)?"
    millions = rf"[1-9]\d{{0,2}}(?:[{other}]\d{{3}}){{2,}}"
    return re.compile(rf"^{_SIGN}(?:(?!{doubtful}){fraction}|{millions})$", re.MULTILINE)


_PROOFS = {".": _proof(".", ","), ",": _proof(",", ".")}
_DOUBTS = {mark: re.compile(rf"^{_SIGN}[1-9]\d{{0,2}}[{mark}]\d{{3}}$", re.MULTILINE) for mark in ".,"}


def plain(text: str) -> str:
    """Text with ASCII in place of typographic minus signs, fixed spaces and full-width digits."""
    return text if text.isascii() else text.translate(_LOOKALIKES)


def stored(value: float) -> str:
    """The text of a number that was not typed, which reads back the same under either decimal mark."""
    if value.is_integer() and abs(value) < 1e16:
        return f"{value:.0f}"
    text = repr(value)
    return text + STORED if "." in text and "e" not in text else text


def as_typed(cell: str) -> str:
    """Return a cell without the mark of a stored number."""
    return cell.removesuffix(STORED) if cell.endswith(STORED) and "." in cell and is_number(cell) else cell


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell[:20].casefold()))


def is_word(cell: str) -> bool:
    """Whether a cell is a number spelt in letters, which could as well be a name."""
    return cell[:20].casefold() in _WORDS


def is_number(cell: str) -> bool:
    return len(cell) <= _LONGEST and any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def proofs(cells: str) -> dict[str, re.Match[str]]:
    """For each decimal mark, the first of these lines that can be read with that mark only."""
    found = {}
    for mark, other in (".,", ",."):
        if mark in cells or (other in cells and re.search(rf"[{other}]\d{{3}}[{other}]", cells)):
            found[mark] = next((hit for hit in _PROOFS[mark].finditer(cells) if is_number(hit[0])), None)
    return {mark: hit for mark, hit in found.items() if hit}


def doubts(cells: str) -> dict[str, re.Match[str]]:
    """For each mark, the first of these lines in which it may be a decimal mark or may group thousands."""
    return {mark: hit for mark in ".," if mark in cells and (hit := _DOUBTS[mark].search(cells))}


def settle(doubted: Collection[str], elsewhere: Collection[str], semicolons: bool) -> str | None:
    """The decimal mark of a column that does not prove its own, given the marks that other columns prove.

    Other columns can confirm that a mark is decimal, never that it groups thousands: loggers do mix conventions.
    """
    if not doubted:
        return "."
    if set(doubted) == {","}:
        return "," if set(elsewhere) == {","} else None
    if set(doubted) == {"."} and "," not in elsewhere and (elsewhere or not semicolons):
        return "."
    return None


def doubt_message(cell: str) -> str:
    mark, other = ("comma", "point") if "," in cell else ("point", "comma")
    return (
        f"'{cell}' is ambiguous: the {mark} may be a decimal mark or a thousands separator. Give --decimal {mark} "
        f"to read {cell.replace(',', '.')}, or --decimal {other} to read {re.sub('[.,]', '', cell)}"
    )


def mixed_message(cell: str, earlier: str) -> str:
    return f"'{cell}' and the earlier '{earlier}' have different decimal marks; write the column with one of them"


@lru_cache(maxsize=1024)
def read_number(cell: str, mark: str) -> float | None:
    """A cell's value: NaN if it is missing, None if it is text. `mark` decides where both marks give a number."""
    if len(cell) <= _LONGEST:
        for tried in (mark, "," if mark == "." else "."):
            if _NUMBERS[tried].fullmatch(cell):
                return float(cell.translate(_TO_PYTHON[tried]))
    return math.nan if is_missing(cell) else _WORDS.get(cell[:20].casefold())


def read_numbers(cells: str, mark: str) -> tuple[Array, list[int]]:
    """The values of cells, one to a line, and the rows that are text."""
    if "_" not in cells and (mark == "." or "." not in cells):
        simple = (cells if mark == "." else cells.replace(",", ".")).split("\n")
        try:
            return np.array([cell or "nan" for cell in simple], dtype=float), []
        except ValueError:
            pass
    values = [read_number(cell, mark) for cell in cells.split("\n")]
    return np.array(values, dtype=float), [row for row, value in enumerate(values) if value is None]
