"""A first pass over an SBML file's XML, which refuses what libSBML could not read safely or would pass over."""

import re
from dataclasses import dataclass, field
from typing import NoReturn
from xml.parsers import expat

from symid.errors import ModelError
from symid.exchange.formulas import Unsupported, require_short

# libSBML recurses over nested elements, and over the terms of a sum, which it nests in pairs.
_DEEPEST, _MOST_IN_A_FORMULA = 200, 10_000
# It takes seconds for this many elements, and a time that grows with the square of an element's attributes.
_MOST_ELEMENTS, _MOST_ATTRIBUTES = 500_000, 200
_PACKAGE = re.compile(r"sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
# These change what a model computes, whatever a file says of them.
_MATHEMATICAL = ("arrays", "comp", "distrib", "dyn", "multi", "qual", "spatial")
_DESCRIPTIVE = ("fbc", "groups", "l3v2extendedmath", "layout", "render")
# Ports and definitions of other models do nothing until a model is made of them.
_COMPOSITION = ("submodel", "replacedElement", "replacedBy")
_COMMENTARY = ("annotation", "annotation-xml", "notes")
# libSBML reads a number up to its first wrong character, so that "1,5" would be 1.
_WHOLE, _REAL = r"\s*[-+]?\d+\s*", r"\s*[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?\s*"
_SEPARATOR = "<sep/>"
_NUMBERS = {
    "real": _REAL,
    "integer": _WHOLE,
    "rational": _WHOLE + _SEPARATOR + _WHOLE,
    "e-notation": _REAL + _SEPARATOR + _WHOLE,
}


@dataclass
class _Open:
    """An element that has not ended, with the number of elements before it."""

    name: str
    earlier: int
    is_commentary: bool
    attributes: dict[str, str]
    # Of a number.
    text: list[str] = field(default_factory=list)


def require_readable(text: str, label: str) -> None:
    """Refuse XML that has entities, passes a limit, or uses an SBML package that changes the mathematics."""
    _Scan(label).read(text)


class _Scan:
    def __init__(self, label: str) -> None:
        self._label, self._parser = label, expat.ParserCreate(namespace_separator=" ")
        self._open: list[_Open] = []
        self._required = set(_MATHEMATICAL)
        self._elements = self._namespaces = 0

    def read(self, text: str) -> None:
        parser = self._parser
        # An entity could name another file, or grow without bound.
        parser.StartDoctypeDeclHandler = lambda *_: self._refuse(
            "a DOCTYPE, with its entities, is never read; SBML needs none"
        )
        parser.StartNamespaceDeclHandler = self._declared
        parser.StartElementHandler, parser.EndElementHandler = self._started, self._ended
        parser.CharacterDataHandler = self._text
        try:
            parser.Parse(text, True)
        except Unsupported as cause:
            self._refuse(str(cause))
        except expat.ExpatError as error:
            raise ModelError(f"{self._label}: not valid XML: {error}") from None

    def _refuse(self, cause: str) -> NoReturn:
        raise ModelError(f"{self._label}, line {self._parser.CurrentLineNumber}: {cause}")

    def _declared(self, *_: object) -> None:
        self._namespaces += 1

    def _started(self, tag: str, attributes: dict[str, str]) -> None:
        if len(self._open) >= _DEEPEST:
            self._refuse(f"the XML is nested past the limit of {_DEEPEST} levels")
        if self._elements >= _MOST_ELEMENTS:
            self._refuse(f"the XML has more elements than the limit of {_MOST_ELEMENTS:,}")
        if len(attributes) + self._namespaces > _MOST_ATTRIBUTES:
            self._refuse(f"an element has more attributes than the limit of {_MOST_ATTRIBUTES}")
        # Level 1 writes its formulas as text.
        require_short(attributes.get("formula", ""))
        name = tag.rpartition(" ")[2]
        is_commentary = name in _COMMENTARY or (bool(self._open) and self._open[-1].is_commentary)
        if not self._open:
            needed = (it for it, value in attributes.items() if it.endswith(" required") and value in ("true", "1"))
            self._required |= set(map(_package_of, needed)) - {"", *_DESCRIPTIVE}
        elif not is_commentary and not name.startswith("listOf"):
            for package in self._required.intersection(map(_package_of, (tag, *attributes))):
                if package != "comp" or name in _COMPOSITION:
                    self._refuse(f"the SBML package '{package}' is not supported, and '{name}' uses it")
        # libSBML would take a qualifier in another place for the operand.
        is_qualifier = name in ("logbase", "degree") and bool(self._open) and not is_commentary
        if is_qualifier and self._elements != self._open[-1].earlier + 2:
            self._refuse(f"not valid SBML: '{name}' must stand before the operand")
        if name == "sep":
            self._text(_SEPARATOR)
        self._open.append(_Open(name, self._elements, is_commentary, attributes))
        self._elements, self._namespaces = self._elements + 1, 0

    def _text(self, text: str) -> None:
        if self._open and self._open[-1].name == "cn":
            self._open[-1].text.append(text)

    def _ended(self, _: str) -> None:
        element = self._open.pop()
        if element.name == "cn" and not element.is_commentary:
            kind, text = element.attributes.get("type", "real"), "".join(element.text)
            if element.attributes.get("base", "10") != "10" or not re.fullmatch(_NUMBERS.get(kind, _REAL), text):
                self._refuse(f"not valid SBML: '{text.strip()[:40]}' is not a decimal number of the type '{kind[:20]}'")
        if element.name in ("math", "apply") and self._elements - element.earlier > _MOST_IN_A_FORMULA:
            self._refuse(f"a formula has more terms than the limit of {_MOST_IN_A_FORMULA:,}")


def _package_of(name: str) -> str:
    """Return the package of an element or attribute, or its namespace if that is no package of SBML's."""
    namespace = name.rpartition(" ")[0]
    return match[1] if (match := _PACKAGE.search(namespace)) else namespace
