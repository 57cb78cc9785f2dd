"""A model's TOML text, and the line on which each of its keys stands."""

import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from symid.errors import ModelError
from symid.spec.language.parser import ExpressionError

_KEY_PATH = re.compile(r"""\s*(\[)?((?:[^=\[\]#"']|"[^"]*"|'[^']*')+)(?(1)\]|=)""")


@dataclass(frozen=True)
class Source:
    """Where a model came from. `text` is empty for a model built in Python."""

    label: str
    text: str = ""
    # For a section and a name that came from an indexed key, that key.
    origins: dict[tuple[str, ...], str] = field(default_factory=dict, compare=False)

    def document(self) -> dict[str, Any]:
        try:
            return tomllib.loads(self.text)
        except RecursionError:
            raise ModelError(f"{self.label}: not valid TOML: brackets are nested past the limit") from None
        except ValueError as error:
            raise ModelError(f"{self.label}: not valid TOML: {error}{self._remedy(str(error))}") from None

    def _remedy(self, message: str) -> str:
        place = re.search(r"line (\d+)", message)
        line = self.text.split("\n")[int(place[1]) - 1] if place else ""
        key, equals, value = line.partition("#")[0].partition("=")
        if re.search("[“”‘’]", line):
            return '; use straight quotes (")'
        if "\xa0" in line:
            return "; the line holds a no-break space"
        if not key.isascii():
            return '; a name with letters outside A to Z needs quotes, as in "τ" = 4.0'
        if re.search(r"\d,\d|(?<!\d)\.\d|\d\.(?!\d)", value):
            return "; write numbers with a point and a digit on each side of it, as in 0.5"
        if equals and "overwrite" not in message and not re.search(r"""["'{\[]""", value):
            return "; an expression or a word needs quotes"
        return ""

    def line_of(self, keys: tuple[str, ...]) -> int | None:
        """The line that spells most of `keys`, a path such as ("parameters", "K", "min")."""
        best: tuple[int, int | None] = (0, None)
        section: tuple[str, ...] = ()
        for number, line in enumerate(self.text.split("\n"), start=1):
            if match := _KEY_PATH.match(line):
                path = tuple(part.strip().strip("\"'") for part in match[2].split("."))
                section, path = (path, path) if match[1] else (section, section + path)
                if path == keys[: len(path)] and len(path) > best[0]:
                    best = (len(path), number)
        return best[1]

    def error(self, keys: tuple[str, ...], cause: str) -> ModelError:
        line = self.line_of((keys[0], self.origins[keys[:2]], *keys[2:]) if keys[:2] in self.origins else keys)
        place = [self.label, *([f"line {line}"] if line else []), *([".".join(keys)[:120]] if keys else [])]
        return ModelError(f"{', '.join(place)}: {cause}")

    @contextmanager
    def at(self, *keys: str) -> Iterator[None]:
        """Give the faults of an expression its place in the file."""
        try:
            yield
        except ExpressionError as error:
            raise self.error(keys, str(error)) from None
        except RecursionError:
            raise self.error(keys, "the expression is nested past the limit") from None
