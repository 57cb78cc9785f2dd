"""Telling these formats from others, without the libraries that read them."""

import importlib
import re
from typing import Any

from symid.errors import ModelError

_HEAD = 100_000


def is_sbml(text: str) -> bool:
    return text.lstrip().startswith("<") and bool(re.search(r"<(\w+:)?sbml\b", text[:_HEAD]))


def is_petab(text: str) -> bool:
    return all(
        re.search(rf"^[\"']?{key}[\"']?\s*:", text[:_HEAD], re.MULTILINE)
        for key in ("format_version", r"parameter_files?")
    )


def library(name: str, label: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ModelError(f'{label}: SBML and PEtab need more libraries: pip install "symid[petab]"') from None
