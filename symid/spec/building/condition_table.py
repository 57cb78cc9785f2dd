"""The table of `--conditions`, as the `[conditions]` of a model file and the copies of parameters that it asks for."""

import copy
import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from symid.data.columns import numerals
from symid.data.columns.groups import matched_labels
from symid.data.columns.quantities import IncomparableError, UnknownUnitError, conversion
from symid.data.columns.units import normalised
from symid.data.reading.entries import Cell, Heading, read_entries
from symid.errors import DataError, ModelError, did_you_mean
from symid.spec.building.declarations import Declarations
from symid.spec.language import limits
from symid.spec.language.parser import NAME

_EQUILIBRATE, _OUTPUTS = "equilibrate", "outputs"
_SETTABLE = ("parameters", "constants", "states")
_ABOUT_PARAMETERS = ("parameters", "conditions", "derived", "constraints", "name", "description")
# A number with something about it, as in `3 1/s`, `<0.1` and `about 3`, or with a letter for a digit; `2nd` is a word.
_QUANTITY = re.compile(r"(?i)(about|approx\w*|around|ca|circa|up to|[ol](?=[.,]))?\W*\d(?!\d*(st|nd|rd|th)\b).*|[<>].*")
_NO_VALUE = re.compile(
    r"(?i)#.*|err:\d+|tb[acd]|n[./]d\.?|k\.a\.|[-+]?(inf|infinity|∞)|same|ditto|default|[\"'“”〃…]+|\.+"
    r"|not (measured|available|applicable|determined|set)|no (value|data)"
)
# Beside other words, these are a control group and an element.
_WORDS_ALL_THE_SAME = re.compile(r"(?i:none|nil)|Na")
_SIGNS = {"+": "plus", "-": "minus", "*": "star", "'": "prime", "/": "slash", ".": "dot"}


def with_table(document: Mapping[str, Any], declared: Declarations, table: Any) -> dict[str, Any]:
    """Return the document with the conditions of a file, a DataFrame, or a dict of dicts.

    A new word in a parameter's column names a group of experiments, which gets its own copy of that parameter.
    """
    conditions = _of_dicts(table, declared) if isinstance(table, Mapping) else _of_table(table, declared)
    extended: dict[str, Any] = copy.deepcopy(dict(document)) | {"conditions": conditions}
    cells = [(row, key) for row in conditions.values() for key in row if declared.section_of.get(key) == "parameters"]
    groups = [(row, key) for row, key in cells if isinstance(row[key], str) and row[key] not in declared.section_of]
    names = _names_of_copies(dict.fromkeys((key, row[key]) for row, key in groups), _taken(document, declared))
    for row, key in groups:
        row[key] = names[key, row[key]]
        extended["parameters"].setdefault(row[key], copy.deepcopy(declared.entries["parameters", key]))
    guesses = {parameter.name: parameter.guess or 0.0 for parameter in declared.parameters}
    used = {value for row in conditions.values() for value in row.values() if isinstance(value, str)}
    for key in sorted({key for _, key in cells} & document.get("parameters", {}).keys() - used):
        if all(key in row for row in conditions.values()):
            del extended["parameters"][key]
            extended.setdefault("constants", {})[key] = guesses[key]
    return extended


def _of_dicts(table: Mapping[Any, Any], declared: Declarations) -> dict[str, dict[str, Any]]:
    conditions: dict[str, dict[str, Any]] = {}
    for label, row in table.items():
        if not hasattr(row, "items") or str(label) in conditions:
            raise ModelError(f"conditions, '{label}': each needs a name of its own and a dict, as in {{'T': 80}}")
        own = {key: value.item() if isinstance(value, np.generic) else value for key, value in row.items()}
        conditions[str(label)] = own
        for key, value in own.items():
            if key == _EQUILIBRATE and value is not None:
                own[key] = str(value)
            elif isinstance(value, str) and declared.section_of.get(key) == "parameters":
                _require_word(Cell(value, None, f"conditions, '{label}', '{key}'"), declared, among_words=True)
    return conditions


def _of_table(table: Any, declared: Declarations) -> dict[str, dict[str, Any]]:
    known = [_EQUILIBRATE, _OUTPUTS, *(name for name, section in declared.section_of.items() if section in _SETTABLE)]
    headers = {*known, *(f"{name}(0)" for name in declared.states)}
    try:
        entries = read_entries(table, headers.__contains__, limits.FILE_BYTES)
    except DataError as error:
        raise ModelError(str(error)) from None
    for heading in entries.headings:
        if heading.name not in headers:
            hint = did_you_mean(heading.name, known)
            raise ModelError(f"{heading.place}: '{heading.name}' is not a constant, a parameter or a state{hint}")
        if f"{heading.name}(0)" in (other.name for other in entries.headings):
            raise ModelError(f"{heading.place}: {heading.name} stands twice, also as {heading.name}(0)")
        _require_unit(heading, declared)
    words: dict[str, set[str]] = {heading.name: set() for heading in entries.headings}
    for key, cell in (it for row in entries.rows.values() for it in row.items() if it[1].number is None):
        words[key].add(cell.text)
    return {
        label: {
            key.removesuffix("(0)"): _value(key, cell, declared, entries.rows, among_words=len(words[key]) > 1)
            for key, cell in row.items()
            # This is how programs write a blank cell.
            if cell.text.casefold() != "nan"
        }
        for label, row in entries.rows.items()
    }


def _require_unit(heading: Heading, declared: Declarations) -> None:
    own = next((parameter.unit for parameter in declared.parameters if parameter.name == heading.name), "")
    try:
        is_same = heading.unit == "-" or conversion(heading.unit, own) is None
    except (IncomparableError, UnknownUnitError):
        is_same = False
    if not is_same:
        raise ModelError(f"{heading.place}: it is in {heading.unit}, but the model has it in {own}; give it in {own}")


def _value(key: str, cell: Cell, declared: Declarations, labels: Collection[str], *, among_words: bool) -> Any:
    if key == _EQUILIBRATE:
        if (label := matched_labels([cell.text], labels)[0]) is None:
            raise ModelError(f"{cell.place}: there is no condition '{cell.text}'{did_you_mean(cell.text, labels)}")
        return label
    if key == _OUTPUTS and key not in declared.section_of:
        return re.split(r"[\s,;]+", cell.text)
    if cell.number is not None:
        return cell.number
    if declared.section_of.get(key) == "parameters":
        _require_word(cell, declared, among_words=among_words)
    elif declared.section_of.get(cell.text) not in ("parameters", "constants"):
        hint = did_you_mean(cell.text, declared.section_of)
        raise ModelError(f"{cell.place}: '{cell.text}' is not a number, a parameter or a constant{hint}")
    return cell.text


def _require_word(cell: Cell, declared: Declarations, *, among_words: bool) -> None:
    """Refuse a cell that was meant as a value, or as none. As a group's name it would be estimated in silence."""
    text = cell.text.strip()
    if text in declared.section_of:
        return
    if _NO_VALUE.fullmatch(text) or (
        numerals.is_missing(text) and not (among_words and _WORDS_ALL_THE_SAME.fullmatch(text))
    ):
        remedy = "Give one, or leave the cell blank to keep the model's own parameter"
    elif _QUANTITY.fullmatch(normalised(text)):
        remedy = "Write the number alone, in the model's unit; the name of a group begins with a letter"
    elif _is_formula(text, declared):
        remedy = "A cell holds no formula; write that in the model, with a constant that the table sets"
    else:
        return
    raise ModelError(f"{cell.place}: '{cell.text}' is neither a number nor the name of a group. {remedy}")


def _is_formula(text: str, declared: Declarations) -> bool:
    """Return whether the text is like `=B2`, `k = 3` or `k0/2`. A word may hold a sign too, as `wild-type` does."""
    if text.startswith("=") or re.search(r"=\s*[-+.]?\d", text):
        return True
    names = [name for name in NAME.findall(text) if not re.search(rf"{re.escape(name)}\(", text)]
    is_computed = bool(re.search(r"[-+*/^(]\s*[\w(]", text))
    return is_computed and all(name in declared.section_of or name == "pi" for name in names)


def _taken(document: Mapping[str, Any], declared: Declarations) -> set[str]:
    """Return the names that no copy may have.

    A model may declare a copy itself, to give it a guess of its own. But a parameter in the equations is no copy.
    """
    equations = {section: entries for section, entries in document.items() if section not in _ABOUT_PARAMETERS}
    in_equations = set(NAME.findall(str(equations)))
    return {name for name, section in declared.section_of.items() if section != "parameters" or name in in_equations}


def _names_of_copies(groups: Collection[tuple[str, str]], taken: set[str]) -> dict[tuple[str, str], str]:
    """Return a name of its own for each parameter and word: `k_cold`, or `k_drug_plus` beside `k_drug_minus`."""
    short = {(key, word): "_".join([key, re.sub(r"\W+", "_", normalised(word))]) for key, word in groups}
    counts, names = Counter(short.values()), {}

    def precedence(group: tuple[str, str]) -> tuple[bool, tuple[str, str]]:
        # A word that needs no change keeps its name, whatever the order of the rows.
        return short[group] != "_".join(group), group

    for key, word in sorted(groups, key=precedence):
        name = short[key, word]
        if counts[name] > 1 or not re.search(r"\w", word):
            signed = "".join(f" {_SIGNS[letter]} " if letter in _SIGNS else letter for letter in normalised(word))
            name = "_".join([key, *re.findall(r"\w+", signed)])
        stem, number = name, 1
        while name in taken or name == key:
            number += 1
            name = f"{stem}_{number}"
        taken.add(name)
        names[key, word] = name
    return names
