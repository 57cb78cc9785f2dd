"""The files of a PEtab problem. They are read here, within limits, since the petab library would fetch addresses."""

import csv
import difflib
import io
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import petab.v1 as petab
import yaml

from symid.errors import ModelError, listed
from symid.exchange.document import FILE_BYTES
from symid.exchange.formulas import Unsupported
from symid.files import decode, read_bytes

_YAML_BYTES = 100_000
_MOST_FILES = 1_000
_COLUMNS = {
    "parameter": petab.PARAMETER_DF_REQUIRED_COLS,
    "condition": [petab.CONDITION_ID],
    "observable": petab.OBSERVABLE_DF_REQUIRED_COLS,
    "measurement": petab.MEASUREMENT_DF_REQUIRED_COLS,
}
# The other columns that bear on a result. Any further ones are allowed, so a slip in these would go unnoticed.
_OPTIONAL_COLUMNS = {
    "parameter": ["nominalValue", "objectivePriorType", "objectivePriorParameters"],
    "condition": [],
    "observable": ["observableTransformation", "noiseDistribution"],
    "measurement": ["preequilibrationConditionId", "observableParameters", "noiseParameters"],
}
# Columns of PEtab's drafts, or of another table, which a reader could expect to count.
_MISPLACED_COLUMNS = {
    "parameter": ["priorType", "priorParameters", "priorDistribution"],
    "condition": [],
    "observable": ["observableParameters", "noiseParameters"],
    "measurement": ["observableTransformation", "noiseDistribution", "noiseFormula", "observableFormula"],
}
# Two letters of twenty may differ.
_LIKENESS_OF_A_SLIP = 0.9


@dataclass(frozen=True)
class Row:
    """`cells` leaves out the blank ones."""

    place: str
    cells: dict[str, str]

    def error(self, cause: str) -> ModelError:
        return ModelError(f"{self.place}: {cause}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except Unsupported as cause:
            raise self.error(str(cause)) from None

    def text(self, column: str) -> str:
        if column not in self.cells:
            raise self.error(f"'{column}' is blank")
        return self.cells[column]

    def number(self, column: str) -> float:
        if isinstance(value := entry(self.text(column)), str):
            raise self.error(f"'{column}' must be a number, not '{value[:40]}'")
        return value

    def choice(self, column: str, choices: Sequence[str]) -> str:
        """The first choice if it is blank."""
        if (word := self.cells.get(column, choices[0])) not in choices:
            raise self.error(f"the {column} '{word[:40]}' is not supported; it can be {listed(choices, 'or')}")
        return word

    def entries(self, column: str) -> list[str | float]:
        try:
            return [entry(str(it)) for it in petab.split_parameter_replacement_list(self.cells.get(column, ""))]
        except ValueError:
            raise self.error(f"'{column}' must be numbers or names, with ';' between them") from None


@dataclass(frozen=True)
class Problem:
    sbml_label: str
    sbml: str
    parameters: dict[str, Row]
    conditions: dict[str, Row]
    observables: dict[str, Row]
    measurements: list[Row]
    files: list[str]
    notes: list[str]


def entry(cell: str) -> str | float:
    try:
        return float(cell)
    except ValueError:
        return cell


def read_problem(text: str, label: str) -> Problem:
    files = _files(text, label)
    if len(files["sbml"]) != 1:
        raise ModelError(f"{label}: a problem needs one SBML model, not {len(files['sbml'])}")
    notes: list[str] = []
    rows = {kind: [row for path in files[kind] for row in _rows(path, kind, notes)] for kind in _COLUMNS}
    if not rows["measurement"]:
        raise ModelError(f"{label}: the problem has no measurements")
    keyed = {f"{kind}s": _by_name(rows[kind], f"{kind}Id") for kind in ("parameter", "condition", "observable")}
    sbml = decode(read_bytes(files["sbml"][0], FILE_BYTES, ModelError))
    everything = [str(it) for paths in files.values() for it in paths]
    return Problem(
        str(files["sbml"][0]), sbml, measurements=rows["measurement"], files=everything, notes=notes, **keyed
    )


def _files(text: str, label: str) -> dict[str, list[Path]]:
    if len(text) > _YAML_BYTES:
        raise ModelError(f"{label}: it is larger than the limit of {_YAML_BYTES / 1e3:g} kB")
    try:
        # Aliases could stand for more text than there is memory.
        if any(isinstance(it, yaml.AliasToken) for it in yaml.scan(text, yaml.SafeLoader)):
            raise ModelError(f"{label}: YAML aliases are not supported")
        content = yaml.safe_load(text)
        _refuse_repeated_keys(yaml.compose(text, yaml.SafeLoader), label)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise ModelError(f"{label}: not valid YAML: {' '.join(str(error).split())[:200]}") from None
    if not isinstance(content, dict) or str(version := content.get("format_version")).split(".")[0] != "1":
        raise ModelError(
            f"{label}: only PEtab format 1 is supported" + (f", not {version}" if isinstance(content, dict) else "")
        )
    problems = content.get("problems")
    if not (isinstance(problems, list) and len(problems) == 1 and isinstance(problems[0], dict)):
        raise ModelError(f"{label}: 'problems' must list one problem; several are not supported")
    for key in ("extensions", "model_files", "mapping_files"):
        if content.get(key) or problems[0].get(key):
            raise ModelError(f"{label}: '{key}' is not supported")
    named = {kind: problems[0].get(f"{kind}_files") for kind in ("sbml", "condition", "observable", "measurement")}
    return {
        kind: _paths(it, kind, label) for kind, it in (named | {"parameter": content.get("parameter_file")}).items()
    }


def _refuse_repeated_keys(node: Any, label: str) -> None:
    """Of two lists of files under one key, YAML would drop the first."""
    if isinstance(node, yaml.MappingNode):
        for key, count in Counter(str(key.value) for key, _ in node.value).items():
            if count > 1:
                raise ModelError(f"{label}: the key '{key[:40]}' stands twice")
    if isinstance(node, yaml.CollectionNode):
        for part in node.value:
            _refuse_repeated_keys(part[1] if isinstance(part, tuple) else part, label)


def _paths(names: Any, kind: str, label: str) -> list[Path]:
    names = [names] if isinstance(names, str) else names
    if not (isinstance(names, list) and 0 < len(names) <= _MOST_FILES and all(isinstance(it, str) for it in names)):
        raise ModelError(f"{label}: it must name its {kind} files, at most {_MOST_FILES}")
    if address := next((it for it in names if re.match(r"\w{2,}:|[/\\]{2}", it)), None):
        raise ModelError(f"{label}: '{address[:100]}' is an address, and those are never fetched; download the file")
    return [Path(label).parent / it for it in names]


def _rows(path: Path, kind: str, notes: list[str]) -> list[Row]:
    reader = csv.reader(io.StringIO(decode(read_bytes(path, FILE_BYTES, ModelError)), newline=None), delimiter="\t")
    try:
        lines = [(reader.line_num, [it.strip() for it in line]) for line in reader if "".join(line).strip()]
    except csv.Error as error:
        raise ModelError(f"{path}, line {reader.line_num}: {error}") from None
    header = lines[0][1] if lines else []
    if missing := [it for it in _COLUMNS[kind] if it not in header]:
        raise ModelError(f"{path}: there is no column {listed(missing, 'or')}; the cells must be separated by tabs")
    if twice := [it for it, count in Counter(header).items() if it and count > 1]:
        raise ModelError(f"{path}: the column '{twice[0]}' stands twice")
    _check_other_columns(path, header, kind, notes)
    for number, cells in lines:
        if any("\n" in it and "\t" in it for it in cells):
            raise ModelError(
                f"{path}, line {number}: a quotation mark on an earlier line makes one cell of several rows"
            )
        if any(cells[len(header) :]):
            raise ModelError(f"{path}, line {number}: there are more cells than names")
    return [
        Row(f"{path}, line {number}", {key: it for key, it in zip(header, cells, strict=False) if not _is_blank(it)})
        for number, cells in lines[1:]
    ]


def _check_other_columns(path: Path, header: list[str], kind: str, notes: list[str]) -> None:
    absent = {it.casefold(): it for it in _OPTIONAL_COLUMNS[kind] if it not in header}
    for column in header:
        if column in _MISPLACED_COLUMNS[kind]:
            notes.append(f"{path}: the column '{column}' is not read, since PEtab 1 has none in this table")
        elif like := difflib.get_close_matches(column.casefold()[:100], absent, 1, _LIKENESS_OF_A_SLIP):
            raise ModelError(f"{path}: the column '{column}' would not be read; did you mean '{absent[like[0]]}'?")


def _is_blank(cell: str) -> bool:
    return not cell or (isinstance(value := entry(cell), float) and math.isnan(value))


def _by_name(rows: list[Row], column: str) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in rows:
        if not petab.is_valid_identifier(name := row.text(column)):
            raise row.error(f"'{name[:40]}' is not a valid {column}")
        if found.setdefault(name, row).cells != row.cells:
            raise row.error(f"'{name}' is given twice")
    return found
