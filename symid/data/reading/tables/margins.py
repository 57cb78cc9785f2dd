"""Settings that stand beside the first rows of a table, as oscilloscopes write them."""

from collections.abc import Sequence
from itertools import pairwise

from symid.data.reading.tables.rows import EMPTY, TEXT, VALUE, Row

_MOST_SETTINGS, _LAST_ROWS = 60, 3
_BASES = ("start", "increment")


def without_margins(rows: list[Row]) -> tuple[list[Row], list[str]]:
    """The first rows of a file with those cells blank; and each setting that they held, with tabs between its cells."""
    rows, settings = _without_time_base(rows)
    rows, settings = (rows, settings) if settings else _without_stated_values(rows)
    numeric = [it for it in rows[: 4 * _MOST_SETTINGS] if VALUE in it.kinds]
    last = numeric[-_LAST_ROWS - 1 : -1]
    if len(last) < _LAST_ROWS or len({it.kinds for it in last}) > 1 or not last[0].kinds.startswith(EMPTY * 2):
        return rows, settings
    kinds = last[0].kinds
    margin = [at for at, kind in enumerate(kinds) if kind == EMPTY]
    beside = [
        it
        for it in numeric
        if len(it.kinds) == len(kinds) and all(it.kinds[at] == kind for at, kind in enumerate(kinds) if kind != EMPTY)
    ]
    labelled = [it for it in beside if it.kinds[0] == TEXT and it.kinds[1] != EMPTY]
    # Under a header of their own, the cells are a column that is seldom filled.
    above = [it for it in rows if it.line < beside[0].line and it.kinds.count(TEXT) > 1][-1:]
    if not labelled or any(
        it.kinds[:1] == TEXT and VALUE not in it.kinds and len(it.kinds) == len(kinds) for it in above
    ):
        return rows, settings
    settings += ["\t".join(it.cells[: kinds.index(VALUE)]) for it in labelled]
    lines = {it.line for it in beside}
    return [_blanked(it, margin) if it.line in lines else it for it in rows], settings


def _without_time_base(rows: list[Row]) -> tuple[list[Row], list[str]]:
    """`X, CH1, Start, Increment` over `Sequence, Volt, 0, 1e-6`, or over the first sample."""
    filled = [k for k, it in enumerate(rows[:_MOST_SETTINGS]) if it.kinds]
    for names, values, later in zip(filled, filled[1:], filled[2:], strict=False):
        places = [at for at, name in enumerate(rows[names].cells) if name.casefold() in _BASES]
        if len(places) == 2 and all(
            rows[values].kinds[at : at + 1] == VALUE and not rows[later].kinds[at : at + 1].strip() for at in places
        ):
            settings = [f"{rows[names].cells[at]}\t{rows[values].cells[at]} s" for at in places]
            return [_blanked(it, places) if k in (names, values) else it for k, it in enumerate(rows)], settings
    return rows, []


def _without_stated_values(rows: list[Row]) -> tuple[list[Row], list[str]]:
    """`CH1, CH2, t0 = 0, tInc = 1e-6` over samples of the two channels."""
    for k, (names, first) in enumerate(pairwise(rows[:_MOST_SETTINGS])):
        width = len(first.kinds.rstrip(EMPTY))
        stated = [cell for cell in names.cells[width:] if cell]
        is_header = width and names.kinds.startswith(TEXT * width) and first.kinds.startswith(VALUE * width)
        if is_header and stated and all("=" in cell for cell in stated):
            return [*rows[:k], _blanked(names, range(width, len(names.cells))), *rows[k + 1 :]], stated
    return rows, []


def _blanked(row: Row, places: Sequence[int]) -> Row:
    return Row.of(row.line, ["" if at in places else cell for at, cell in enumerate(row.cells)], row.text)
