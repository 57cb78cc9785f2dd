"""symid turns measurements into models that engineers can trust.

Each name is imported when it is first used, so that `import symid` loads neither JAX nor sympy.
"""

import importlib
from typing import TYPE_CHECKING, Any

from symid.errors import DataError, ModelError, SimulationError, SymidError

if TYPE_CHECKING:
    from symid.analysis.asymptotes import bode_guess
    from symid.analysis.comparison import compare
    from symid.analysis.fitting import fit
    from symid.analysis.frequency import fit_frequency
    from symid.analysis.interop import from_system, to_control, to_scipy
    from symid.analysis.linearisation import linearise
    from symid.analysis.result import Fit
    from symid.analysis.sensitivity import sensitivity
    from symid.analysis.validation import validate
    from symid.classical.conversion import to_continuous, to_discrete
    from symid.classical.polynomial import arx
    from symid.classical.static import curve
    from symid.classical.step_test import step
    from symid.compiler.compiled import compile
    from symid.compiler.simulation import simulate
    from symid.data.reading import read_data
    from symid.data.record import Data
    from symid.data.signals import Signal
    from symid.design.classes import design_signal
    from symid.design.free_form import design_free_form
    from symid.design.members import grid, sobol
    from symid.design.multisine import design_multisine
    from symid.design.sweeping import sweep
    from symid.identifiability.check import check
    from symid.recursive.tracking import track
    from symid.report.page import write_report
    from symid.report.saved import save_fit
    from symid.spec.loading import load
    from symid.spec.model import Model

__version__ = "0.1.0"

_HOMES = {
    "Data": "data.record",
    "Fit": "analysis.result",
    "Model": "spec.model",
    "Signal": "data.signals",
    "arx": "classical.polynomial",
    "bode_guess": "analysis.asymptotes",
    "check": "identifiability.check",
    "compare": "analysis.comparison",
    "compile": "compiler.compiled",
    "curve": "classical.static",
    "design_free_form": "design.free_form",
    "design_multisine": "design.multisine",
    "design_signal": "design.classes",
    "fit": "analysis.fitting",
    "fit_frequency": "analysis.frequency",
    "from_system": "analysis.interop",
    "grid": "design.members",
    "linearise": "analysis.linearisation",
    "load": "spec.loading",
    "read_data": "data.reading",
    "save_fit": "report.saved",
    "sensitivity": "analysis.sensitivity",
    "simulate": "compiler.simulation",
    "sobol": "design.members",
    "step": "classical.step_test",
    "sweep": "design.sweeping",
    "to_continuous": "classical.conversion",
    "to_control": "analysis.interop",
    "to_discrete": "classical.conversion",
    "to_scipy": "analysis.interop",
    "track": "recursive.tracking",
    "validate": "analysis.validation",
    "write_report": "report.page",
}

__all__ = [
    "Data",
    "DataError",
    "Fit",
    "Model",
    "ModelError",
    "Signal",
    "SimulationError",
    "SymidError",
    "arx",
    "bode_guess",
    "check",
    "compare",
    "compile",
    "curve",
    "design_free_form",
    "design_multisine",
    "design_signal",
    "fit",
    "fit_frequency",
    "from_system",
    "grid",
    "linearise",
    "load",
    "read_data",
    "save_fit",
    "sensitivity",
    "simulate",
    "sobol",
    "step",
    "sweep",
    "to_continuous",
    "to_control",
    "to_discrete",
    "to_scipy",
    "track",
    "validate",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name in ("plots", "recursive"):
        return importlib.import_module(f"symid.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'symid' has no attribute '{name}'")
    return getattr(importlib.import_module(f"symid.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
