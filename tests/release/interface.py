"""What users can rely on, described as plain data. Only public import paths are used, and nothing is judged here."""

import contextlib
import inspect
import io
import json
import re

import symid
import symid.plots
import symid.recursive
from symid.cli import main
from symid.data.stream import read_rows

# These classes are public, but only symid makes their instances.
_MADE_BY_SYMID = ("symid.Fit", "symid.Model")


def signature(function):
    """Each argument as its name, its kind and, if it has one, its default."""
    return [
        " ".join([it.name, it.kind.name, *([] if it.default is it.empty else [_spelt(it.default)])])
        for it in inspect.signature(function).parameters.values()
    ]


def _spelt(default):
    return "<function>" if callable(default) else repr(default)


def public_names():
    """The arguments of each name; for an error, the public classes that catch it."""
    found = {"symid.cli.main": signature(main), "symid.data.stream.read_rows": signature(read_rows)}
    for module in (symid, symid.plots, symid.recursive):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value) and issubclass(value, Exception):
                found[path] = {it.__name__: True for it in (ValueError, symid.SymidError) if issubclass(value, it)}
            else:
                found[path] = None if path in _MADE_BY_SYMID else signature(value)
    return found


def attributes(value, names):
    """The arguments of each method among `names`, and None for each other attribute that is there."""
    present = {name: getattr(value, name) for name in names if hasattr(value, name)}
    return {name: signature(it) if inspect.isroutine(it) else None for name, it in present.items()}


def printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        assert main(words) in (0, 1), words
    return text.getvalue()


def commands():
    return re.findall(r"^  ([a-z][a-z-]*)", printed("--help").partition("\nOptions:")[2], re.MULTILINE)


def flags(*command):
    """For each flag in the help: whether it takes a value, whether it is required, and its default."""
    section, found = printed(*command, "--help").partition("\nOptions:")[2].partition("\nCommands:")[0], {}
    for entry in re.split(r"\n  (?=-)", section)[1:]:
        spelling, text = re.split(r"  |\n", entry + "\n", maxsplit=1)
        # Without spaces, since the help is wrapped to the terminal.
        text, words = "".join(text.split()), spelling.replace(",", " ").split()
        default = re.search(r"\[default:([^];]*)", text)
        facts = ["switch" if words[-1].startswith("-") else "value"]
        facts += ["required"] * ("required]" in text) + ([default[1]] if default else [])
        found |= {word: " ".join(facts) for word in words if word.startswith("-")}
    return found


def json_keys(command):
    return _shape(json.loads(printed(*command.split(), "--json")))


def _shape(value):
    """The keys, with the type of each value. A list has the keys of all its objects under `[]`."""
    if isinstance(value, dict):
        return {key: _shape(entry) for key, entry in value.items()}
    if isinstance(value, list):
        objects = [_shape(entry) for entry in value if isinstance(entry, dict)]
        merged = {}
        for entry in objects:
            merged |= {key: shape for key, shape in entry.items() if merged.get(key) is None}
        return {"[]": merged} if objects else "list"
    return {bool: "boolean", int: "number", float: "number", str: "text", type(None): None}[type(value)]
