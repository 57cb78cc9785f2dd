"""Filters that shift a fit's weight towards some frequencies."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from symid.data.experiment import Experiment
from symid.errors import DataError, SymidError, require_choice
from symid.estimation.objective import Filter
from symid.spec.algebra.linearity import split_terms, varying_symbols
from symid.spec.model import Model

# "lowpass:F", "highpass:F" or "bandpass:F1:F2" in cycles per unit of time, or coefficients (b, a).
FilterLike = str | tuple[Sequence[float], Sequence[float]]
_ORDER = 2


def filter_for(description: FilterLike, experiments: Sequence[Experiment]) -> Filter:
    from scipy import signal

    interval = experiments[0].interval
    for experiment in experiments:
        if (
            interval is None
            or not experiment.has_time
            or not np.isclose(experiment.interval or 0, interval, rtol=1e-6, atol=0)
        ):
            raise DataError(f"{experiment.label}: a filter needs evenly spaced samples, alike in every experiment")
        if (blank := np.isnan(experiment.outputs).any(axis=1)).any():
            raise DataError(f"{experiment.data.place(int(np.argmax(blank)))}: a filter cannot run over a missing value")
    assert interval is not None
    sections = _butterworth(description, interval) if isinstance(description, str) else _given(description)
    return lambda array: signal.sosfilt(sections, array, axis=0) if array.size else array


def _butterworth(description: str, interval: float) -> Any:
    from scipy import signal

    kind, *edges = description.split(":")
    require_choice("filter", kind, ("lowpass", "highpass", "bandpass"))
    try:
        return signal.butter(_ORDER, np.squeeze([float(edge) for edge in edges]), kind, fs=1 / interval, output="sos")
    except ValueError:
        forms = "lowpass:F, highpass:F or bandpass:F1:F2"
        raise SymidError(
            f"filter '{description}': write {forms}, with frequencies between 0 and {0.5 / interval:g}"
        ) from None


def _given(coefficients: tuple[Sequence[float], Sequence[float]]) -> Any:
    from scipy import signal

    b, a = coefficients
    if np.any(np.abs(np.roots(a)) >= 1):
        raise SymidError("the filter is not stable")
    return signal.tf2sos(b, a)


def prefiltered(model: Model, experiments: Sequence[Experiment], description: FilterLike) -> list[Experiment]:
    """Inputs and outputs through the same filter, which leaves their relation as it is only for a linear
    model at rest.
    """
    gates = {delay.symbol: 1 for delay in model.delays if delay.kind == "gate"}
    signals = varying_symbols(model) - {symbol for symbol in varying_symbols(model) if symbol.name == "t"}
    equations = [equation.xreplace(gates) for equation in model.equations]
    linear = all(set(split_terms(equation, varying_symbols(model))) <= signals for equation in equations)
    if not linear or any(state.initial != 0 for state in model.states):
        raise SymidError(
            f"{model.label}: a prefilter needs a linear model that starts at rest, without offsets; use an error filter"
        )
    apply = filter_for(description, experiments)
    return [replace(it, inputs=apply(it.inputs), outputs=apply(it.outputs)) for it in experiments]
