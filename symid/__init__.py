"""symid turns measurements into models that engineers can trust.

Each name is imported when it is first used, so that `import symid` loads neither JAX nor sympy.
"""

import importlib
from typing import TYPE_CHECKING, Any

from symid.errors import DataError, ModelError, SimulationError, SymidError

if TYPE_CHECKING:
    from symid.analysis.sensitivity import sensitivity
    from symid.blackbox.curve.curve import curve
    from symid.blackbox.nonlinear.nonlinear import nonlinear
    from symid.blackbox.polynomial.arx import arx
    from symid.blackbox.spectrum.spectrum import spectrum
    from symid.blackbox.statespace.statespace import statespace
    from symid.blackbox.step.step import step
    from symid.compiler.compile import compile
    from symid.compiler.simulate import simulate
    from symid.data.reading.reader import read_data
    from symid.data.record import Data
    from symid.data.signals.signal import Signal
    from symid.design.classes import design_signal
    from symid.design.free_form import design_free_form
    from symid.design.multisine import design_multisine
    from symid.fitting.compare import compare
    from symid.fitting.estimator import estimator
    from symid.fitting.fit import fit
    from symid.fitting.fleet.fleet import fit_each
    from symid.fitting.fleet.spectra import fit_frequency_each
    from symid.fitting.frequency import fit_frequency
    from symid.fitting.result import Fit
    from symid.fitting.validate import validate
    from symid.identifiability.check import check
    from symid.linear.conversion import to_continuous, to_discrete
    from symid.linear.guess import bode_guess
    from symid.linear.interop import from_system, to_control, to_scipy
    from symid.linear.linearisation import linearise
    from symid.recursive.whole_record import track
    from symid.report.page import write_report
    from symid.report.saved import save_fit
    from symid.spec.loading import load
    from symid.spec.model import Model
    from symid.sweeps.members import grid, sobol
    from symid.sweeps.sweep import sweep

__version__ = "0.1.0"

_HOMES = {
    "Data": "data.record",
    "Fit": "fitting.result",
    "Model": "spec.model",
    "Signal": "data.signals.signal",
    "arx": "blackbox.polynomial.arx",
    "bode_guess": "linear.guess",
    "check": "identifiability.check",
    "compare": "fitting.compare",
    "compile": "compiler.compile",
    "curve": "blackbox.curve.curve",
    "design_free_form": "design.free_form",
    "design_multisine": "design.multisine",
    "design_signal": "design.classes",
    "estimator": "fitting.estimator",
    "fit": "fitting.fit",
    "fit_each": "fitting.fleet.fleet",
    "fit_frequency": "fitting.frequency",
    "fit_frequency_each": "fitting.fleet.spectra",
    "from_system": "linear.interop",
    "grid": "sweeps.members",
    "linearise": "linear.linearisation",
    "load": "spec.loading",
    "read_data": "data.reading.reader",
    "save_fit": "report.saved",
    "sensitivity": "analysis.sensitivity",
    "simulate": "compiler.simulate",
    "sobol": "sweeps.members",
    "statespace": "blackbox.statespace.statespace",
    "nonlinear": "blackbox.nonlinear.nonlinear",
    "spectrum": "blackbox.spectrum.spectrum",
    "step": "blackbox.step.step",
    "sweep": "sweeps.sweep",
    "to_continuous": "linear.conversion",
    "to_control": "linear.interop",
    "to_discrete": "linear.conversion",
    "to_scipy": "linear.interop",
    "track": "recursive.whole_record",
    "validate": "fitting.validate",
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
    "estimator",
    "fit",
    "fit_each",
    "fit_frequency",
    "fit_frequency_each",
    "from_system",
    "grid",
    "linearise",
    "load",
    "nonlinear",
    "read_data",
    "save_fit",
    "sensitivity",
    "simulate",
    "sobol",
    "spectrum",
    "statespace",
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
