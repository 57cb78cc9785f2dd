"""One file that holds many experiments or signals, told apart by a column of labels. Labels are text."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from decimal import Decimal

import numpy as np

from symid.data.columns import numerals
from symid.data.columns.column import Column, RowNumbers
from symid.data.columns.spelling import Codes, numbered

Key = str | int | float

BLANK = ""
_ROWS_AT_ONCE = 100_000
# Among numbers these mean a missing value; among labels they are a control group, a sign and an element.
_LABELS_ALL_THE_SAME = re.compile(r"(?i:none|nil)|-|Na")
# As programs write a number that they hold as a float: 1.0, 0.25 and 1.000e+00, but not 1.10, 007 or 1E5.
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,15})([.,](0|\d{0,20}[1-9]))?|-?\d\.\d+e[-+]\d\d|\d(\.\d+)?e-\d\d")
_DECIMAL = re.compile(r"[-+]?[0-9]+([.,][0-9]*)?([eE][-+]?[0-9]{1,3})?")


def rows_by_label(column: Column, lines: RowNumbers, missing: Collection[str] = ()) -> dict[str, RowNumbers]:
    """Return the rows of each label, in the order of their first rows. Missing cells have the label `BLANK`.

    `lines` has each row's number in the source, and `missing` the user's words for no value.
    """
    codes, words = _written(column, lines)
    used = np.flatnonzero(np.bincount(codes))
    merged, labels = numbered([(_label(words[code], missing) for code in used.tolist())])
    renumbered = np.zeros(len(words), np.min_scalar_type(len(labels)))
    renumbered[used] = merged
    codes = renumbered[codes]
    order = np.argsort(codes, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(codes))[:-1])
    return dict(sorted(zip(labels, members, strict=True), key=lambda group: group[1][0]))


def _label(word: str, missing: Collection[str]) -> str:
    word = numerals.as_typed(numerals.plain(word).strip())
    is_missing = word.casefold() in missing or (numerals.is_missing(word) and not _LABELS_ALL_THE_SAME.fullmatch(word))
    return BLANK if is_missing else word


def _written(column: Column, lines: RowNumbers) -> tuple[Codes, list[str]]:
    """Return a number for each row, and the words that the numbers stand for."""
    if len(column.text_rows) < len(column.values) and column.spelling and (spelt := column.spelling.at(lines)):
        return spelt
    texts = (
        column.texts[first : first + _ROWS_AT_ONCE].tolist() for first in range(0, len(column.texts), _ROWS_AT_ONCE)
    )
    of_texts, words = numbered(texts)
    numbers, of_numbers = np.unique(np.delete(column.values, column.text_rows), return_inverse=True)
    codes = np.zeros(len(column.values), np.int32)
    codes[np.delete(np.arange(len(codes)), column.text_rows)] = of_numbers + len(words)
    codes[column.text_rows] = of_texts
    if column.kind in ("timestamp", "date"):
        moments = np.datetime64(column.epoch // 1000, "us") + (numbers * 1e6).round().astype("m8[us]")
        return codes, words + np.datetime_as_string(moments, unit="auto").tolist()
    return codes, words + [numerals.stored(number) for number in numbers.tolist()]


def _plain_number(label: str) -> int | float | None:
    """Return the number that a label is, unless its spelling says more than that number would."""
    if not _PLAIN_NUMBER.fullmatch(label) or abs(number := float(label.replace(",", "."))) >= 2**53:
        return None
    return int(number) if number.is_integer() else number


def keys_of(labels: Sequence[str]) -> list[Key]:
    """Return the labels as results show them: plain numbers as numbers, if that leaves all of them as they are."""
    numbers = {label: _plain_number(label) for label in labels if numerals.is_number(label)}
    if None in numbers.values() or len(set(numbers.values())) < len(numbers):
        return list(labels)
    return [label if (number := numbers.get(label)) is None else number for label in labels]


def matched_labels(labels: Sequence[str], names: Collection[str]) -> list[str | None]:
    """Return the name that each label stands for, or None.

    A program may have written 1 as `1.0`, or 01 as `1`. So a label that is no name takes the name of its value, if no
    other name and no other label has that value.
    """
    names_by_value = defaultdict(list)
    for name in names:
        names_by_value[_value_of(name)].append(name)
    counts = Counter(map(_value_of, set(labels)))

    def matched(label: str) -> str | None:
        if label in names:
            return label
        alike = names_by_value[value := _value_of(label)]
        return alike[0] if len(alike) == counts[value] == 1 else None

    return [matched(label) for label in labels]


def _value_of(label: str) -> Decimal | str:
    """Return a label's number with all its digits, or else its text."""
    label = numerals.plain(label)
    return Decimal(label.replace(",", ".")) if _DECIMAL.fullmatch(label) else label
