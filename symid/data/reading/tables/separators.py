"""Which character separates the cells of a text file."""

import re
from collections import Counter
from collections.abc import Sequence

from symid.data.reading.tables.rows import COMMENT, SPACES, TEXT, VALUE, Row, kind_of, row_of

NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", SPACES: "spaces"}

_DECLARED = re.compile(r'"?sep=([^\w"])"?', re.IGNORECASE)
_STARTS_WITH_NUMBER = re.compile(r"""[\s,;|"']*[-+\u2212]?[.,]?\d""")
_NUMBERS_APART = re.compile(r"[-+\d.,eE]+(\s+[-+\d.,eE]+)+")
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
    words = (at for at, line in enumerate(lines) if at not in valued and not COMMENT.match(line))
    first_words = next(words, -1)
    body = leading if 10 * len(leading) >= len(valued) else [at for at in valued if at > first_words] or valued
    if not body:
        return ","
    rest = sorted(set(range(len(lines))) - set(body))
    shares = {separator: sum(_share(split[at]) for at in body) for separator, split in rows.items()}
    splits = {separator: any(len(split[at].cells) > 1 for at in body) for separator, split in rows.items()}
    best = max(shares.values())

    def is_near(separator: str) -> bool:
        if shares[SPACES] < best or separator == SPACES or not splits[separator]:
            return shares[separator] >= 0.95 * best
        # Spaces also free the digits in labels such as "run 5", which must not count against a real separator.
        if separator == "\t":
            return shares[separator] >= 0.3 * best
        texts = (cell for at in body for cell in rows[SPACES][at].cells if separator in cell and kind_of(cell) == TEXT)
        return shares[separator] >= 0.95 * best or (shares[separator] > 0 and any(texts))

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
        # Tabs and spaces are often mixed, and then a cell between tabs holds several numbers.
        merges = any(
            _NUMBERS_APART.fullmatch(cell) and kind_of(cell) == TEXT for at in body for cell in split[at].cells
        )
        is_regular = regular >= 0.9 * len(body)
        return not unquoted_decimals, has_header, is_regular, not merges, occurs, separator != SPACES

    return max(filter(is_near, NAMES), key=merit)


def _share(row: Row) -> float:
    """The share of a row's digits that stand in values. `1 234` is more likely two numbers than one."""
    total = found = 0.0
    for cell, kind in zip(row.cells, row.kinds, strict=False):
        digits = sum(map(str.isdigit, cell))
        total += digits
        if kind == VALUE and not cell.endswith(","):
            found += digits * (0.9 if " " in cell and ":" not in cell else 1)
    return found / total if total else 0.0
