"""symid turns measurements into models that engineers can trust.

Each name is imported when it is first used, so that `import symid` loads neither JAX nor sympy.
"""

import importlib
from typing import TYPE_CHECKING, Any

from symid.errors import DataError, ModelError, SimulationError, SymidError

if TYPE_CHECKING:
    from symid.compiler.compiled import compile
    from symid.compiler.simulation import simulate
    from symid.data.reading import read_data
    from symid.data.record import Data
    from symid.spec.loading import load
    from symid.spec.model import Model

__version__ = "0.1.0"

_HOMES = {
    "Data": "data.record",
    "Model": "spec.model",
    "compile": "compiler.compiled",
    "load": "spec.loading",
    "read_data": "data.reading",
    "simulate": "compiler.simulation",
}

__all__ = [
    "Data",
    "DataError",
    "Model",
    "ModelError",
    "SimulationError",
    "SymidError",
    "compile",
    "load",
    "read_data",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'symid' has no attribute '{name}'")
    return getattr(importlib.import_module(f"symid.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
