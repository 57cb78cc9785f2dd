"""Which character separates the cells of a text file."""

import re
from collections import Counter
from collections.abc import Sequence

from symid.data.rows import COMMENT, SPACES, TEXT, VALUE, Row, row_of

NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", SPACES: "spaces"}

_DECLARED = re.compile(r'"?sep=([^\w"])"?', re.IGNORECASE)
_STARTS_WITH_NUMBER = re.compile(r"""[\s,;|"']*[-+\u2212]?[.,]?\d""")
_LONGEST_LINE = 5000


def detect_separator(lines: Sequence[str], decimal: str | None) -> str:
    """The separator that turns most of these lines' digits into values.

    Among near equals the header decides, and then which gives every row as many cells. A separator that does not occur
    stands for a file of one column.
    """
    if lines and (declared := _DECLARED.fullmatch(lines[0].strip(" "))):
        return declared[1]
    lines = [line[:_LONGEST_LINE] for line in lines if line.strip()]
    rows = {separator: [row_of(0, line, separator) for line in lines] for separator in NAMES}
    valued = [
        at
        for at, line in enumerate(lines)
        if not COMMENT.match(line.lstrip(" ")) and any(VALUE in split[at].kinds for split in rows.values())
    ]
    # Titles and settings hold numbers too, but seldom begin with one.
    leading = [at for at in valued if _STARTS_WITH_NUMBER.match(lines[at])]
    body = leading if 10 * len(leading) >= len(valued) else valued
    if not body:
        return ","
    rest = sorted(set(range(len(lines))) - set(body))
    shares = {separator: sum(_share(split[at]) for at in body) for separator, split in rows.items()}
    splits = {separator: any(len(split[at].cells) > 1 for at in body) for separator, split in rows.items()}
    best = max(shares.values())

    def is_near(separator: str) -> bool:
        # Spaces also free the digits in labels such as "run 5", which must not count against a real separator.
        against_spaces = shares[SPACES] == best and separator in "\t;|" and splits[separator]
        return shares[separator] >= (0.6 if against_spaces else 0.95) * best

    def merit(separator: str) -> tuple[float, ...]:
        split = rows[separator]
        width, regular = Counter(len(split[at].cells) for at in body).most_common(1)[0]
        widths = {width, max(len(split[at].kinds) for at in body)}
        titles = [split[at] for at in rest if TEXT in split[at].kinds]
        if width == 1 and not splits[separator]:
            last = [row for row in titles if not row.is_comment][-1:]
            has_header = any(len(row.cells) == 1 and not re.search("[\t;|,]", row.text) for row in last)
        else:
            has_header = any(widths & {len(row.cells), len(row.kinds)} for row in titles)
        occurs = splits[separator] or any(len(row.cells) > 1 for row in titles[-1:] if separator != SPACES)
        unquoted_decimals = separator == decimal and not any('"' in lines[at] for at in body)
        return not unquoted_decimals, has_header, regular >= 0.9 * len(body), occurs, separator != SPACES

    return max(filter(is_near, NAMES), key=merit)


def _share(row: Row) -> float:
    """The share of a row's digits that stand in values. A space within a number counts against it a little."""
    total = found = 0.0
    for cell, kind in zip(row.cells, row.kinds, strict=False):
        digits = sum(map(str.isdigit, cell))
        total += digits
        found += digits * (kind == VALUE) * (0.9 if " " in cell and ":" not in cell and cell == row.text.strip() else 1)
    return found / total if total else 0.0
