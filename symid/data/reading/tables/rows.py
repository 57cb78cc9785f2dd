"""A line or a sheet row as cells, each classed as a value, text or neither."""

import csv
import re
from dataclasses import dataclass
from functools import lru_cache

from symid.data.columns import numerals
from symid.data.columns.stamps import SHAPE, form_of

# A neutral cell, such as NA, inf or ---, can stand among names as well as among values.
VALUE, TEXT, NEUTRAL, EMPTY = "v", "t", "n", " "
SPACES = " "
INVISIBLE = "\ufeff\u200b"

COMMENT = re.compile(r"(#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?|NULL!|#+$)|%|//|!)[#%/!]* *", re.IGNORECASE)
_REMARK = re.compile(r"(?<=\d) +(#|//) .*")
_WORD = re.compile(
    r""""[^"]*"|\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4} +\d\d?:\d\d\S*(?: [AP]M)?(?: (?:[-+]\d\d:?\d\d(?!\S)|UTC|GMT))?|\S+"""
)
_WRAPPED = re.compile(r"""^(?:="(.*)"|'(.*)'|'([-+.,\d]+))$""")


@dataclass(slots=True)
class Row:
    """`kinds` has a letter for each cell up to the last that is filled. `text` is the line as it was written."""

    line: int
    cells: list[str]
    kinds: str
    text: str = ""

    @classmethod
    def of(cls, line: int, cells: list[str], text: str = "") -> "Row":
        return cls(line, cells, "".join(map(kind_of, cells)).rstrip(), text)

    @property
    def is_comment(self) -> bool:
        return self.kinds[:1] == TEXT and bool(COMMENT.match(self.cells[0]))

    @property
    def starts_with_text(self) -> bool:
        return self.kinds.lstrip(EMPTY + NEUTRAL)[:1] == TEXT

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def kind_of(cell: str) -> str:
    return _kind_of_shape(numerals.plain(cell[:500]).translate(SHAPE))


@lru_cache(maxsize=4096)
def _kind_of_shape(shape: str) -> str:
    if not shape:
        return EMPTY
    if numerals.is_number(shape) or form_of(shape):
        return VALUE
    return NEUTRAL if numerals.is_missing(shape) or numerals.is_word(shape) or not shape.strip("-=:_+") else TEXT


def split(line: str, separator: str) -> list[str]:
    """The cells of one line, trimmed and unquoted."""
    if "#" in line or "//" in line:
        line = line if '"' in line or COMMENT.match(line) else _REMARK.sub("", line)
    if separator == SPACES:
        simple = '"' not in line and ":" not in line
        cells = line.split() if simple else [word.strip('"') for word in _WORD.findall(line)]
    elif '"' in line and line.count('"') % 2 == 0:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = line.split(separator)
    else:
        cells = line.split(separator)
    cells = [cell.strip().strip(INVISIBLE) for cell in cells]
    if "'" in line or '="' in line:
        cells = [_WRAPPED.sub(lambda match: match[match.lastindex or 0], cell) for cell in cells]
    return cells


def row_of(number: int, line: str, separator: str) -> Row:
    return Row.of(number, split(line, separator), line)
