"""An SBML file as libSBML's model, once it is known to be safe to parse and to hold nothing unsupported."""

import re
from typing import Any
from xml.parsers import expat

import libsbml

from symid.errors import ModelError

FILE_BYTES = 20_000_000
_DEEPEST = 200
# These only say how to draw or group a model.
_HARMLESS = ("layout", "render", "groups", "l3v2extendedmath")
_ABOUT_DRAWING = re.compile(r"[Pp]ackage '?(layout|render)\b")


def read_document(text: str, label: str) -> Any:
    """The model lives only as long as this document does."""
    if len(text) > FILE_BYTES:
        raise ModelError(f"{label}: the model is larger than the limit of {FILE_BYTES / 1e6:g} MB")
    _require_plain_xml(text, label)
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isFatal() or (error.isError() and not _ABOUT_DRAWING.search(error.getMessage())):
            raise ModelError(f"{label}, line {error.getLine()}: not valid SBML: {error.getShortMessage()}")
    if (model := document.getModel()) is None:
        raise ModelError(f"{label}: the SBML file holds no model")
    plugins = (document.getPlugin(k).getPackageName() for k in range(document.getNumPlugins()))
    refused = [(document, f"the SBML package '{it}'") for it in plugins if it not in _HARMLESS]
    refused += [(it, "a constraint") for it in model.getListOfConstraints()]
    refused += [
        (it, f"the fast reaction '{it.getId()}'")
        for it in model.getListOfReactions()
        if it.isSetFast() and it.getFast()
    ]
    for event in model.getListOfEvents():
        if event.isSetDelay() and libsbml.formulaToL3String(event.getDelay().getMath()) != "0":
            refused.append((event, f"the delay of the event '{event.getId()}'"))
        refused += [(event, f"the priority of the event '{event.getId()}'")] * event.isSetPriority()
    for part, what in refused:
        raise ModelError(f"{label}, line {part.getLine()}: {what} is not supported")
    return document


def _require_plain_xml(text: str, label: str) -> None:
    """An entity could name another file or grow without bound, and deep nesting would overflow libSBML's stack."""
    parser, depth = expat.ParserCreate(), [0]

    def refuse(cause: str) -> None:
        raise ModelError(f"{label}, line {parser.CurrentLineNumber}: {cause}")

    def moved(change: int) -> None:
        depth[0] += change
        if depth[0] > _DEEPEST:
            refuse(f"the XML is nested past the limit of {_DEEPEST} levels")

    parser.StartDoctypeDeclHandler = lambda *_: refuse("a DOCTYPE, with its entities, is never read; SBML needs none")
    parser.StartElementHandler, parser.EndElementHandler = lambda *_: moved(1), lambda *_: moved(-1)
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ModelError(f"{label}: not valid XML: {error}") from None
