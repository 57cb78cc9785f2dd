"""Values with error bars: of the unknowns, of derived quantities, and of identifiable combinations."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import sympy as sp

from symid.analysis.uncertainty import Uncertainty
from symid.arrays import Array
from symid.estimation.objective import Objective
from symid.results.estimates import AT_BOUND, FIXED, UNDETERMINED, Estimate, interval_around
from symid.results.labels import Labels
from symid.spec.algebra.removable import with_limits
from symid.spec.language.functions import value_of
from symid.spec.model import Model
from symid.spec.units import time_constants


def _estimates(uncertainty: Uncertainty, values: list[float], gradients: Array, units: list[str]) -> list[Estimate]:
    spreads = np.transpose(uncertainty.spreads(gradients)).tolist()
    return [
        Estimate(value, stderr, corrected, (value - half, value + half), unit)
        if uncertainty.is_determined(gradient)
        else Estimate(value, unit=unit, status=UNDETERMINED)
        for value, gradient, (stderr, corrected, half), unit in zip(values, gradients, spreads, units, strict=True)
    ]


def at_bounds(uncertainty: Uncertainty) -> Array:
    """On a bound or a constraint, or pressed so close to it that the rest of the way would make no difference."""
    point = uncertainty.point
    layout, x, slope = point.objective.layout, point.x, point.triangle.gradient
    room = np.where(slope > 0, x - layout.lower, layout.upper - x)
    problem = point.objective.problem()
    close = 1e-3 * np.sqrt(problem.variance(point))
    with np.errstate(invalid="ignore"):
        pressed = (room * point.triangle.norms < close) & (np.abs(slope) > 10 * close * point.triangle.norms)
    held = point.objective.constraints.touched(x)[1] if point.objective.constraints else False
    return (x <= layout.lower) | (x >= layout.upper) | (pressed & (point.cost > problem.noise)) | held


def of_unknowns(uncertainty: Uncertainty, unidentifiable: set[str]) -> dict[str, Estimate]:
    """Parameters in the file's order, fixed ones included, and then each record's own unknowns."""
    point = uncertainty.point
    layout, model = point.objective.layout, point.objective.model
    found: dict[str, dict[str, Estimate]] = {
        it.name: {it.name: Estimate(model.knowns[it.name], unit=it.unit, status=FIXED)} if it.fixed else {}
        for it in (*model.parameters, *model.record_parameters)
    }
    plain = _estimates(uncertainty, point.x.tolist(), np.eye(len(layout)), [it.unit for it in layout.parameters])
    rows = zip(layout.names, layout.parameters, plain, at_bounds(uncertainty), strict=True)
    for name, parameter, estimate, is_at_bound in rows:
        if parameter.name in unidentifiable:
            estimate = Estimate(estimate.value, unit=parameter.unit, status=UNDETERMINED)
        elif is_at_bound and not estimate.status:
            estimate = Estimate(estimate.value, unit=parameter.unit, status=AT_BOUND)
        elif parameter.scale == "log":
            half = estimate.interval[1] - estimate.value
            estimate = replace(estimate, interval=interval_around(estimate.value, half, "log"))
        found[parameter.name][name] = estimate
    units = units_of(model, point.objective.experiments[0].labels)
    return {name: replace(it, unit=units[key]) for key, group in found.items() for name, it in group.items()}


def units_of(model: Model, labels: Labels) -> dict[str, str]:
    """As stated. Or else a time has the record's unit, and an initial value or an operating point its signal's."""
    times = time_constants(model) if labels.unit("t") else ()
    return {
        it.name: it.unit
        or (labels.unit("t") if it.name in times else "")
        or (labels.unit(re.sub(r"\((0|rest)\)$", "", it.name)) * it.name.endswith(")"))
        for it in (*model.parameters, *model.record_parameters)
    }


def _variants(
    objective: Objective, expressions: Mapping[str, sp.Expr]
) -> Iterator[tuple[str, sp.Expr, dict[sp.Symbol, int]]]:
    """Each expression with the places of its unknowns; once for each experiment if it holds one of its own."""
    model = objective.model
    for name, written in expressions.items():
        expression = with_limits(written, frozenset(map(sp.Symbol, model.knowns)))
        used = [i for i, unknown in enumerate(model.unknowns) if unknown.symbol in expression.free_symbols]
        variants = list(dict.fromkeys(tuple(columns[used]) for columns in objective.layout.columns))
        for number, columns in enumerate(variants, start=1):
            places = {model.unknowns[i].symbol: column for i, column in zip(used, columns, strict=True)}
            yield f"{name}[{number}]" if len(variants) > 1 else name, expression, places


def _values_at(objective: Objective, places: Mapping[sp.Symbol, int], x: Array) -> dict[str, float]:
    return {**objective.model.knowns, **{symbol.name: x[place] for symbol, place in places.items()}}


def values_of(objective: Objective, expressions: Mapping[str, sp.Expr], table: Array) -> dict[str, Array]:
    """At each row of unknowns."""
    return {
        name: np.array([value_of(expression, _values_at(objective, places, x)) for x in table])
        for name, expression, places in _variants(objective, expressions)
    }


def gradients_of(objective: Objective, expressions: Mapping[str, sp.Expr], x: Array) -> dict[str, tuple[float, Array]]:
    """Return each expression's value at `x`, and its gradient by the unknowns."""
    found = {}
    for name, expression, places in _variants(objective, expressions):
        values, gradient = _values_at(objective, places, x), np.zeros(len(x))
        gradient[list(places.values())] = [value_of(expression.diff(symbol), values) for symbol in places]
        found[name] = value_of(expression, values), gradient
    return found


def of_expressions(uncertainty: Uncertainty, expressions: Mapping[str, sp.Expr]) -> dict[str, Estimate]:
    """Return each expression with its error bars, by first-order propagation."""
    return {
        name: _estimates(uncertainty, [value], gradient[None], [""])[0]
        if np.isfinite(gradient).all()
        else Estimate(value)
        for name, (value, gradient) in gradients_of(
            uncertainty.point.objective, expressions, uncertainty.point.x
        ).items()
    }
