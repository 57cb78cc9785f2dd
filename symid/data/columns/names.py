"""Which column is meant by a name. Closer spellings win, and a tie is never broken by guessing."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from symid.data.columns.column import Column, shortened
from symid.data.columns.units import is_time_unit, is_unit, normalised, split_unit
from symid.errors import DataError, did_you_mean, listed

TIME = "t"
QUALITY = re.compile(r"(data|opc)?(quality|qual|status|validity|integrity)(code|flag|text)?|qualität|flag")

_TIME_WORDS = re.compile(
    r"(elapsed|relative|rel|test|run)?time(elapsed)?|elapsed|zeit|temps|tiempo|tempo|tijd|tid|время|xvalue"
)
_STAMP_WORDS = re.compile(r"timestamp|tstamp|datetime|unixtime|epoch|zeitstempel")
_CALENDAR_WORDS = re.compile(r"(year|month|week|day|hour|minute|second|sec|millisecond)s?|millis|ms")
_ELAPSED = re.compile(r"(?i)time|elapsed|zeit|runtime|millis|micros|^t$|^secs?$|^seconds$")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SCALED = re.compile(
    rf"(?:(?P<before>{_NUMBER}) *\* *|(?P<minus>-))?(?P<header>.+?)(?: *(?P<how>[*/]) *(?P<after>{_NUMBER}))?"
)
_MOST_NAMES_LISTED = 30


@dataclass(frozen=True)
class _Spelling:
    """The forms of one header."""

    column: Column
    whole: str
    name: str
    unit: str

    @classmethod
    def of(cls, column: Column) -> "_Spelling":
        name, unit = split_unit(column.header)
        return cls(column, normalised(column.header), name, unit or column.unit)

    @property
    def others(self) -> list[str]:
        return [_folded(split_unit(header)[0]) for header in self.column.other_headers]


@lru_cache(maxsize=1024)
def _squeezed(text: str) -> str:
    return re.sub(r"(?<=\w)[ _.-]+(?=\w)|[\[(](?=\d+[])]$)|(?<=\d)[])]$", "", normalised(text))


def _folded(text: str) -> str:
    return _squeezed(text).casefold()


def folded_name(column: Column) -> str:
    """The header without its unit, its spaces and its case."""
    return _folded(split_unit(column.header)[0])


@lru_cache(maxsize=1024)
def is_time_word(folded: str) -> bool:
    return folded == TIME or bool(_TIME_WORDS.fullmatch(folded) or _STAMP_WORDS.fullmatch(folded))


def is_stamp_word(column: Column) -> bool:
    return bool(_STAMP_WORDS.fullmatch(folded_name(column)))


def _is_stamp(column: Column) -> bool:
    return column.kind == "timestamp" or (column.kind == "number" and bool(column.origin)) or is_stamp_word(column)


def is_elapsed(column: Column) -> bool:
    return column.may_be_time and bool(is_time_unit(column.stated_unit) or _ELAPSED.search(column.header))


def is_plain_header(name: str, header: str) -> bool:
    """Whether it says no more than the name."""
    return _folded(header) == _folded(name) or (name == TIME and is_time_word(_folded(header)))


_Rule = Callable[[str, _Spelling], object]

_CASED_RULES: Sequence[_Rule] = (
    lambda name, header: header.column.header == name,
    lambda name, header: _squeezed(name) in (_squeezed(header.whole), _squeezed(header.name)),
)
_CASELESS_RULES: Sequence[_Rule] = (
    lambda name, header: _folded(name) in (_folded(header.whole), _folded(header.name)),
    lambda name, header: _folded(name) in header.others,
)
_TIME_RULES: Sequence[_Rule] = (
    lambda _, header: header.column.may_be_time and _TIME_WORDS.fullmatch(_folded(header.name).strip("_")),
    lambda _, header: header.name == "T" and (is_time_unit(header.unit) or header.column.kind == "timestamp"),
    # Stamps that never change, such as the start of a query, come after those that do.
    lambda _, header: _is_stamp(header.column) and (header.column.values[:1] != header.column.values[-1:]).any(),
    lambda _, header: _is_stamp(header.column),
    lambda _, header: header.column.may_be_time and any(_TIME_WORDS.fullmatch(other) for other in header.others),
    lambda _, header: header.column.kind in ("date", "clock") or _CALENDAR_WORDS.fullmatch(_folded(header.name)),
    lambda _, header: _folded(header.name) in ("x", "xaxis", "test", "total", "run") and is_time_unit(header.unit),
    lambda _, header: not {"second", "seconds"}.isdisjoint(header.others),
)


@dataclass
class Matches:
    """Positions of the columns found, and of the rivals for each name that has several."""

    found: dict[str, int] = field(default_factory=dict)
    rivals: dict[str, list[int]] = field(default_factory=dict)


def match(columns: Sequence[Column], names: Iterable[str], assigned: Mapping[str, int], need_time: bool) -> Matches:
    """Find each name's column, and that of time. A bare `T` is taken for time only as a last resort."""
    headers = [_Spelling.of(column) for column in columns]
    matches = Matches(dict(assigned))
    signals = [name for name in dict.fromkeys(names) if name != TIME]
    reserved: set[int] = set()

    def apply(rule: _Rule, wanted: Sequence[str]) -> None:
        if not (open_names := [name for name in wanted if name not in matches.found and name not in matches.rivals]):
            return
        taken = {*matches.found.values(), *reserved}
        free = [position for position in range(len(headers)) if position not in taken]
        fitting = {
            name: [at for at in free if rule(name, headers[at]) and not (name == TIME and columns[at].is_contradicted)]
            for name in open_names
        }
        claims = [position for positions in fitting.values() for position in positions]
        for name, positions in fitting.items():
            if len(positions) == 1 and claims.count(positions[0]) == 1:
                matches.found[name] = positions[0]
            elif positions:
                matches.rivals[name] = positions
                reserved.update(positions)

    apply(_CASED_RULES[0], [TIME, *signals])
    apply(_CASED_RULES[1], signals)
    apply(lambda _, header: header.name == TIME and header.column.may_be_time, [TIME])
    for rule in _CASELESS_RULES:
        apply(rule, signals)
    for rule in _TIME_RULES:
        apply(rule, [TIME])
    if need_time:
        apply(lambda _, header: header.column.may_be_time and (header.name == "T" or TIME in header.others), [TIME])
    return matches


def remarks(label: str, columns: Sequence[Column], used: Mapping[str, int], assigned: Mapping[str, int]) -> list[str]:
    """What the user should be told about the columns in use."""
    notes, inexact = [], []
    for name, position in used.items():
        column = columns[position]
        called = f"column '{shortened(column.header)}'" if column.header else f"column {position + 1}"
        notes += [f"{label}, {called}: {note}" for note in column.as_used.notes]
        if column.kind not in ("number", "text"):
            inexact.append(f"'{name}' is {called}, in seconds{column.origin and ' since '}{column.origin}")
        elif name not in assigned and not _is_plain_match(name, column):
            inexact.append(f"'{name}' is {called}{column.unit and ', in '}{column.unit}")
    return [f"{label}: {'; '.join(inexact)}", *notes] if inexact else notes


def _is_plain_match(name: str, column: Column) -> bool:
    """Whether a match is too obvious to mention. Case is not obvious in a symbol: `V` is not always `v`."""
    header = _Spelling.of(column)
    if name == TIME and header.whole != TIME:
        in_seconds = header.unit.casefold() in ("", "s", "sec", "seconds")
        return in_seconds and (header.name == TIME or header.name.casefold() == "time")
    spelt = _folded if len(name) > 2 else _squeezed
    unit_in_brackets = is_unit(header.unit) and header.whole.endswith((")", "]"))
    return spelt(name) == spelt(header.whole) or (spelt(name) == spelt(header.name) and unit_in_brackets)


def unique_names(columns: Sequence[Column]) -> list[str]:
    """A column without a header is called by its position, and a repeated header has its position added."""
    names: dict[str, None] = {}
    for position, column in enumerate(columns, 1):
        name = column.header or str(position)
        while name in names:
            name += f" #{position}"
        names[name] = None
    return list(names)


def inventory(columns: Sequence[Column]) -> str:
    """A file's columns, for a message."""
    if not any(column.header for column in columns):
        return f"the file has {len(columns)} column{'s' * (len(columns) > 1)} and no header"
    names = [f"'{shortened(name)}'" for name in unique_names(columns)[:_MOST_NAMES_LISTED]]
    more = [f"{len(columns) - len(names)} more"] if len(columns) > len(names) else []
    return f"the columns are {listed([*names, *more])}"


def require(label: str, columns: Sequence[Column], matches: Matches, needed: Iterable[str], hint: str = "") -> None:
    """Refuse to go on without a column for each needed name."""
    missing = [name for name in dict.fromkeys(needed) if name not in matches.found]
    for name in missing:
        if rivals := matches.rivals.get(name):
            choices = listed((f"column {at + 1} ('{shortened(columns[at].header)}')" for at in rivals[:10]), "or")
            others = [f"'{other}'" for other, theirs in matches.rivals.items() if other != name and theirs == rivals]
            shared = f", and so could {listed(others)}" if others else ""
            raise DataError(f"{label}: '{name}' could be {choices}{shared}. Choose with --column {name}=POSITION")
    if missing:
        wanted = listed("time 't'" if name == TIME else f"'{name}'" for name in missing)
        remedy = f"Say which to use with --column {missing[-1]}=HEADER (or its position)"
        remedy += "; if the file has no time column, give the sample time with --dt" * (TIME in missing)
        for other, position in matches.found.items():
            if match([columns[position]], missing, {}, need_time=False).found.keys() & set(missing):
                remedy = f"Column '{columns[position].header}' is taken by '{other}'. {remedy}"
        raise DataError(f"{label}: no column for {wanted}; {inventory(columns)}. {remedy}{hint and '. '}{hint}")


def refuse_unknown(label: str, assigned: Iterable[str], names: Sequence[str]) -> None:
    """A `--column` for a name that nothing asks for is a typo, and ignoring it could leave another column in use."""
    known = list(dict.fromkeys([TIME, *names]))
    for name in assigned:
        if name not in known:
            raise DataError(
                f"{label}: --column {name}=...: nothing here is called '{name}'; the names that can be given a column "
                f"are {listed(known)}{did_you_mean(name, known)}"
            )


def assign(
    label: str, columns: Sequence[Column], wanted: Mapping[str, str | int]
) -> tuple[dict[str, int], dict[str, float]]:
    """The positions that `--column NAME=HEADER` points at, and the factors of those that are scaled."""
    assigned, factors = {}, {}
    for name, header in wanted.items():
        context = f"{label}: --column {name}={header}"
        try:
            assigned[name] = locate(context, columns, header)
        except DataError:
            parts = _SCALED.fullmatch(str(header))
            if not parts or parts["header"] == str(header):
                raise
            assigned[name], after = locate(context, columns, parts["header"]), float(parts["after"] or 1)
            factor = float(parts["before"] or (-1 if parts["minus"] else 1)) * (
                1 / after if parts["how"] == "/" and after else after
            )
            if not 0 < (factor if name == TIME else abs(factor)) < float("inf"):
                raise DataError(
                    f"{context}: the factor must be a finite number, not zero, and for time above it"
                ) from None
            factors[name] = factor
    return assigned, factors


def has_column(columns: Sequence[Column], header: str) -> bool:
    """Return whether a header or a position could mean at least one of the columns."""
    if position := re.fullmatch(r"#?([0-9]{1,9})", header):
        return int(position[1]) <= len(columns)
    matches = match(columns, [header], {}, need_time=False)
    return header in matches.found or header in matches.rivals or header in unique_names(columns)


def locate(context: str, columns: Sequence[Column], header: str | int) -> int:
    text, names = str(header), unique_names(columns)
    position = int(text) - 1 if re.fullmatch(r"[0-9]{1,9}", text) and 1 <= int(text) <= len(columns) else None
    if position is not None and not (text.startswith("0") and text in names):
        if isinstance(header, str) and text in names and names.index(text) != position:
            raise DataError(
                f"{context}: that is the position of one column and the header of another; "
                f"write #{position + 1} for the first or #{names.index(text) + 1} for the second"
            )
        return position
    if re.fullmatch(r"#[0-9]{1,9}", text) and text not in names and 1 <= int(text[1:]) <= len(columns):
        return int(text[1:]) - 1
    spellings = [_Spelling.of(column) for column in columns]
    for rule in (*_CASED_RULES, *_CASELESS_RULES):
        fitting = [at for at, spelling in enumerate(spellings) if rule(text, spelling)]
        if len(fitting) > 1:
            choices = listed((str(at + 1) for at in fitting[:10]), "and")
            raise DataError(f"{context}: columns {choices} all have that name; give the position instead")
        if fitting:
            return fitting[0]
    if text in names:
        return names.index(text)
    raise DataError(f"{context}: there is no such column; {inventory(columns)}{did_you_mean(text, names)}")
