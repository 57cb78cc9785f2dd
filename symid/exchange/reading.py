"""The way in: the libraries are loaded only for a file that needs them."""

from typing import TYPE_CHECKING, Any

from symid.exchange.kinds import library

if TYPE_CHECKING:
    from symid.exchange.problem import Converted


def sbml_document(text: str, label: str) -> dict[str, Any]:
    library("libsbml", label)
    from symid.exchange.sbml import model_document

    return model_document(text, label)


def petab_problem(text: str, label: str) -> "Converted":
    for name in ("libsbml", "petab.v1"):
        library(name, label)
    from symid.exchange.problem import converted

    return converted(text, label)
