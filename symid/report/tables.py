"""Columns as CSV."""

import csv
import io
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from symid.results.summary import printable


def csv_cell(value: Any) -> str:
    """Numbers keep every digit. Text that a spreadsheet would run as a formula gets an apostrophe."""
    if isinstance(value, str):
        return printable(f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value)
    return "" if isinstance(value, float) and math.isnan(value) else repr(value)


def csv_line(cells: Iterable[Any]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(csv_cell, cells))
    return text.getvalue()


def csv_text(columns: Mapping[str, Any]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(csv_cell, columns))
    writer.writerows(zip(*(map(csv_cell, np.asarray(column).tolist()) for column in columns.values()), strict=True))
    return text.getvalue()
