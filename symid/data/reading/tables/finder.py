"""Finding the tables among the titles, settings, comments and footers of a file, one row at a time."""

from collections.abc import Sequence

from symid.data.columns.column import shortened
from symid.data.columns.numerals import is_missing
from symid.data.reading.tables.headers import Header, find_header, is_unit_row, stated_header
from symid.data.reading.tables.rows import TEXT, VALUE, Row
from symid.data.reading.tables.table import MOST_SETTINGS, RawTable, Tally
from symid.errors import DataError

MOST_COLUMNS = 5000
_MOST_LINES_WITHOUT_DATA = 20_000
_MOST_TABLES = 2000
_FEW_SETTINGS = 20


class TableFinder:
    """A row that is not plainly data waits until what follows shows it to be a header, a bad row or a footer.

    `header_line` is the user's word on where the names are: None to find out, 0 for nowhere.
    """

    def __init__(self, label: str, header_line: int | None = None, spaced: bool = False) -> None:
        self.tables: list[RawTable] = []
        self._label = label
        self._header_line = header_line
        self._spaced = spaced
        self._stated: Row | None = None
        self._waiting: list[Row] = []
        self._blanks = Tally()

    @property
    def open_table(self) -> RawTable | None:
        """The table that the last row went into."""
        return self.tables[-1] if self.tables and not self._waiting and not self._blanks else None

    def feed(self, row: Row) -> None:
        if len(row.kinds) > MOST_COLUMNS:
            raise DataError(f"{self._label}, line {row.line}: more than {MOST_COLUMNS} columns; a sample is a row")
        if self._header_line and row.line <= self._header_line:
            self._stated = row if row.line == self._header_line else None
        elif not row.kinds:
            self._blanks.add(row.line)
        elif not self._place(row):
            self._waiting.append(row)
            if len(self._waiting) > _MOST_LINES_WITHOUT_DATA:
                first = self._waiting[0].line
                raise DataError(f"{self._label}: no rows of numbers from line {first} to line {row.line}")

    def finish(self) -> list[RawTable]:
        last = self._waiting[-1] if self._waiting else None
        if not self.tables and last and VALUE in last.kinds and not last.is_comment and not last.starts_with_text:
            self._start(self._waiting.pop(), None)
        self._leave_table(self._waiting)
        return self.tables

    def _place(self, row: Row) -> bool:
        """Put a row in a table if it can be seen to belong in one."""
        table = self.tables[-1] if self.tables else None
        if row.is_comment and not (table and table.labelled and row.cells[0][1:].isalnum() and table.fits(row)):
            return False
        if VALUE not in row.kinds and (TEXT in row.kinds or not self._is_row_of_gaps(row)):
            return False
        if self._waiting and VALUE in row.kinds and row.starts_with_text and is_unit_row(row):
            return False
        if table and self._continues(table, row):
            self._resume(table)
            table.add(row)
            return True
        header = self._header(row, with_numbers=False)
        is_first = table is None or table.labelled
        if header is None and TEXT in row.kinds and not (is_first and self._rows_like(row)):
            return False
        self._start(row, header)
        return True

    def _is_row_of_gaps(self, row: Row) -> bool:
        """Whether a row without values is a sample, such as `NaN,NaN`, and not a rule under the header."""
        if self.open_table:
            return True
        is_rule = not any(map(str.isalpha, "".join(row.cells)))
        return not is_rule and all(is_missing(cell) for cell in row.cells) if not self.tables else not is_rule

    def _continues(self, table: RawTable, row: Row) -> bool:
        if not table.fits(row):
            return False
        other_width = len(row.cells) != len(table.first.cells)
        is_preamble = other_width or not table.header or (self._stated is not None and table.length <= _FEW_SETTINGS)
        if table.labelled and not row.starts_with_text and VALUE in row.kinds and is_preamble:
            return False
        if other_width and table.header is None and table.length == 1:
            return False
        if self.open_table:
            return True
        lines = [other for other in self._waiting if not other.is_comment]
        if not lines:
            comment = self._header(row, with_numbers=False)
            known = table.header.names if table.header else []
            # Any remark may have as many words as there are columns; a new header also reuses a name.
            renames = comment is not None and comment.names != known and bool({*comment.names} & {*known} - {""})
            return not (renames or (comment and other_width and self._blanks))
        if self._are_repeats(table, lines):
            return True
        header = find_header(lines, row, self._spaced, with_numbers=False)
        names = [name for name in header.names if name] if header else []
        # A row of "error, error" is a bad sample, and so is a word in a single column.
        is_new = len(set(names)) > 1 or bool(names and (self._blanks or table.labelled) and len(row.filled) == 1)
        return not is_new and not (other_width and self._blanks)

    def _are_repeats(self, table: RawTable, rows: Sequence[Row]) -> bool:
        known = [row.cells for row in table.header.rows] if table.header else []
        return not self._blanks and all(row.cells in known for row in rows)

    def _resume(self, table: RawTable) -> None:
        """Rows that interrupt a table stay in it, so that their text is reported wherever it matters."""
        if self.open_table:
            return
        lines = [row for row in self._waiting if not row.is_comment]
        if lines and self._are_repeats(table, lines):
            table.repeats.add(lines[0].line)
        else:
            for row in lines:
                table.add(row)
        passed = [row.line for row in self._waiting if row.is_comment]
        if passed or self._blanks:
            table.gaps.add(min([*passed, *[self._blanks.first] * bool(self._blanks)]), len(passed) + self._blanks.count)
        self._waiting, self._blanks = [], Tally()

    def _rows_like(self, row: Row) -> list[Row]:
        """The waiting rows just above that have their first value where this row has."""
        alike: list[Row] = []
        for other in reversed(self._waiting):
            same = len(other.cells) == len(row.cells) and other.kinds.find(VALUE) == row.kinds.find(VALUE) >= 0
            if not same or other.is_comment:
                break
            alike.insert(0, other)
        return alike

    def _header(self, first: Row, with_numbers: bool) -> Header | None:
        # A few labelled rows may be settings that stand between the names and the samples.
        if self._header_line is None or not all(it.labelled and it.length <= _FEW_SETTINGS for it in self.tables):
            return find_header(self._waiting, first, self._spaced, with_numbers=with_numbers)
        return stated_header(self._stated, self._waiting, first, self._spaced) if self._stated else None

    def _start(self, row: Row, header: Header | None) -> None:
        rows = [row]
        if header is None:
            rows = [*self._rows_like(row), row]
            del self._waiting[len(self._waiting) - len(rows) + 1 :]
            header = self._header(rows[0], with_numbers=True)
        above = [other for other in self._waiting if not (header and other.line >= header.line)]
        setting = [self.tables[-1].last] if self.tables and self.tables[-1].labelled else []
        table = RawTable(rows[0], header, self._spaced, _title(above or setting))
        if header is None:
            self._explain_lack_of_header(table, above)
        if skipped := [other for other in above[-1:] if other.kinds.lstrip()[:1] == VALUE and not self.tables]:
            table.notes.append(_skipping(skipped))
        self._leave_table(above[:-1] if table.title else above)
        self._waiting, self._blanks = [], Tally()
        self.tables.append(table)
        if len(self.tables) > _MOST_TABLES:
            raise DataError(f"{self._label}: the rows fall into more than {_MOST_TABLES} tables")
        for member in rows:
            table.add(member)

    def _explain_lack_of_header(self, table: RawTable, above: Sequence[Row]) -> None:
        cells = table.first.filled
        if self._header_line and not self.tables:
            table.problem = f"line {self._header_line}: --header points here, but the {len(cells)} columns lack names"
        elif self._header_line is None:
            for row in above[-1:]:
                if len(row.filled) > 1 and not row.is_comment:
                    table.notes.append(
                        f"line {row.line} is skipped and not taken as the header: it has {len(row.filled)} cells and "
                        f"the rows have {len(table.first.kinds)}. Check the separator and the decimal mark"
                    )
            if len(cells) > 1 and cells == [str(at) for at in range(len(cells))]:
                line = table.first.line
                table.notes.append(f"line {line} is read as data; if it numbers the columns, give --header {line}")

    def _leave_table(self, rest: Sequence[Row]) -> None:
        if self.tables and (footer := [row for row in rest if not row.is_comment]):
            self.tables[-1].notes.append(_skipping(footer))


def _title(above: Sequence[Row]) -> str:
    """The first cell of the line over a table, by which `--table` can call it."""
    if not above or not above[-1].starts_with_text or len(above[-1].filled) > 3:
        return ""
    row = above[-1]
    words = row.text if row.text and "\t" not in row.text and len(row.filled) == len(row.cells) else row.filled[0]
    return shortened(words.strip("#%/![]: "))


def _skipping(rows: Sequence[Row]) -> str:
    lines = f"line {rows[0].line}" if len(rows) == 1 else f"lines {rows[0].line} to {rows[-1].line}"
    return f"skipped {lines}, outside the table: '{shortened(' '.join(rows[0].filled))}'"


def main_tables(tables: Sequence[RawTable]) -> list[RawTable]:
    """The tables that may be the data. Lists of settings and stray rows of numbers are left out, with a note."""
    longest = max(tables, key=lambda table: (not table.is_settings, table.length), default=None)

    def is_minor(table: RawTable) -> bool:
        if longest is None or table is longest:
            return False
        is_smaller_list = table.labelled and table.length < min(longest.length, MOST_SETTINGS) and not longest.labelled
        return table.is_settings or is_smaller_list or (table.length == 1 and longest.length > 2)

    kept = [table for table in tables if not is_minor(table)]
    minor = [table for table in tables if is_minor(table)]
    other_numbers = [table for table in minor if not table.is_settings]
    for table in kept:
        # Settings above a table are as harmless as a title; anything else might have been meant as data.
        if doubtful := other_numbers + [other for other in minor[-1:] if other.first_line > table.first_line]:
            lines = f"{doubtful[0].first_line} to {doubtful[-1].last_line}"
            table.notes.append(f"skipped other rows with numbers, outside the table, in lines {lines}")
    return kept
