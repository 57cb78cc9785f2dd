"""`symid.curve`: static curves that are linear in their parameters."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from symid.analysis.spread import Part, Spread
from symid.arrays import Array
from symid.assessment.selection import HeldOut, Margin, simplest
from symid.blackbox.curve import bases, set_points
from symid.blackbox.curve.bases import Basis
from symid.blackbox.curve.doubts import Readings
from symid.blackbox.curve.result import FALLING, RISING, Branch, CurveResult, Direction
from symid.blackbox.regression import solve, span
from symid.data.experiment import DataLike, Experiment, as_experiment
from symid.errors import DataError, SymidError, finite_number, listed, require_choice, whole_number
from symid.results.estimates import UNDETERMINED, Estimate
from symid.results.scores import score
from symid.results.verdict import Finding

MOST_ORDER, MOST_BASES = 15, 50
_MOST_SEARCHED_ORDER = 10


@dataclass(frozen=True, eq=False)
class _Fitted:
    branch: Branch
    errors: Array
    # The error in each row of a fit to the other set points.
    left_out: Array
    matrix: Array
    rows: Array
    groups: Array


def curve(
    data: DataLike,
    order: int | None = None,
    *,
    terms: str = "all",
    dead_zones: Sequence[float] | None = None,
    basis: Sequence[str] | None = None,
    ridge: float = 0.0,
    hysteresis: bool = False,
    reversal: float = 0.0,
    hold: bool = True,
) -> CurveResult:
    """Fit the column `y` as a function of the column `x`.

    order: the highest power of a polynomial. None chooses it by leaving out each set point in turn.
    terms: "all", "odd" or "even" powers.
    dead_zones: in place of a polynomial, a broken line that bends at plus and minus each of these.
    basis: in place of a polynomial, expressions in x, such as ["1", "sqrt(x)"].
    ridge: the weight of the squared coefficients, the constant's apart, in the sum that is minimised.
    hysteresis: fit the rows where x rises and those where it falls separately.
    reversal: how far x must move back before it counts as having turned.
    hold: keep the end values outside the measured range of x.
    """
    require_choice("terms", terms, ("all", "odd", "even"))
    ridge, reversal = finite_number("the ridge", ridge, 0), finite_number("the reversal", reversal, 0)
    if reversal and not hysteresis:
        raise SymidError("a reversal only has a meaning with hysteresis")
    fixed = _given_bases(order, terms, dead_zones, basis)
    if order is not None:
        order = whole_number("the order", order, int(terms == "odd"), MOST_ORDER)
    experiment = as_experiment(data, ["x"], ["y"], need_time=False)
    x, y = experiment.inputs[:, 0], experiment.outputs[:, 0]
    if np.ptp(x[np.isfinite(y)]) == 0:
        raise DataError(f"{experiment.label}: x is {x[np.isfinite(y)][0]:g} in every row, so there is no curve")
    direction = _direction(x, reversal) if hysteresis else None
    rising = direction.of(x) if direction else None
    groups = {"": np.isfinite(y)}
    if rising is not None:
        groups = {RISING: rising & np.isfinite(y), FALLING: ~rising & np.isfinite(y)}
    points = {name: set_points.set_points(x[rows]) for name, rows in groups.items()}

    def fit(functions: Sequence[Basis]) -> list[_Fitted]:
        return [_fit(experiment, name, rows, points[name], functions, ridge) for name, rows in groups.items()]

    search: dict[int, float] = {}
    if fixed is None and order is None:
        distinct = min(len(np.unique(np.abs(x[rows]) if terms != "all" else x[rows])) for rows in groups.values())
        if np.isfinite(y).sum() < 3:
            raise DataError(f"{experiment.label}: two rows are too few to choose an order from; give one")
        # Powers of very large or very small numbers leave the range of floating point.
        highest = min(_MOST_SEARCHED_ORDER, max(int(100 / (abs(math.log10(np.abs(x).max())) + 1)), 1))
        rows = min(int(it.sum()) for it in groups.values())
        orders = bases.powers(highest, terms)[: max(min(distinct, rows - 1), 1)]
        tried = {n: [(it.groups, it.left_out) for it in fit(bases.polynomial(n, terms, x))] for n in orders}
        search = {n: _rms(np.concatenate([errors for _, errors in it])) for n, it in tried.items()}
        squares = {n: np.concatenate([set_points.means(g, errors**2) for g, errors in it]) for n, it in tried.items()}
        order = _simplest(squares, y[np.isfinite(y)])
    fitted = fit(fixed or bases.polynomial(order or 0, terms, x))
    readings = [_readings(experiment, it) for it in fitted]
    parameters = {
        name: it for both in zip(fitted, readings, strict=True) for name, it in _estimates(*both, ridge).items()
    }
    found = score(np.concatenate([y[rows] for rows in groups.values()]), np.concatenate([it.errors for it in fitted]))
    found = found.labelled(experiment.labels, "y")
    rmse, cv_rmse = found.rmse, _rms(np.concatenate([it.left_out for it in fitted]))
    return CurveResult(
        order=order,
        ridge=ridge,
        hold=bool(hold),
        cv_rmse=cv_rmse,
        search=search,
        _parameters=parameters,
        _score=found,
        _findings=list(_findings(fitted, parameters, rising, rmse, cv_rmse, y[np.isfinite(y)])),
        _branches=tuple(it.branch for it in fitted),
        _direction=direction,
        _experiment=experiment,
        _readings=readings,
    )


def _given_bases(
    order: int | None, terms: str, widths: Sequence[float] | None, texts: Sequence[str] | None
) -> list[Basis] | None:
    if sum(it is not None for it in (order, widths, texts)) > 1:
        raise SymidError("give one of an order, dead zones and a basis; a basis can hold powers and deadzone(x, width)")
    if texts is not None:
        if terms != "all":
            raise SymidError(f"{terms} terms have no meaning for a given basis")
        texts = [texts] if isinstance(texts, str) else list(texts)
        whole_number("the number of basis functions", len(texts), 1, MOST_BASES)
        return [Basis(text, f"c{k}") for k, text in enumerate(texts, start=1)]
    if widths is None:
        return None
    if terms == "even":
        raise SymidError("dead zones are odd functions, so the terms can be all (with a constant) or odd (without)")
    widths = [finite_number("the width of a dead zone", it, 0) for it in np.atleast_1d(widths).tolist()]
    whole_number("the number of dead zones", len(widths), 1, MOST_BASES)
    return bases.dead_zones(widths, terms)


def _direction(x: Array, reversal: float) -> Direction:
    """The first rows belong to the first move."""
    return Direction(reversal / 2, float(x[0]), bool(x[np.argmax(np.abs(x - x[0]) > reversal / 2)] > x[0]))


def _fit(
    experiment: Experiment, name: str, rows: Array, groups: Array, functions: Sequence[Basis], ridge: float
) -> _Fitted:
    x, y = experiment.inputs[rows, 0], experiment.outputs[rows, 0]
    if len(x) < (1 if ridge else len(functions)) or (name and len(x) < 2):
        which = f"{len(x)} rows where x is {name}" if name else f"{len(x)} rows"
        raise DataError(f"{experiment.label}: {which} are too few for a curve with {len(functions)} coefficients")
    matrix = np.column_stack([function(x) for function in functions])
    for row, column in np.argwhere(~(np.abs(matrix) < 1e150))[:1]:
        place = experiment.data.place(int(np.flatnonzero(rows)[row]))
        raise DataError(f"{place}: the basis function '{functions[column].text}' has no usable value at x = {x[row]:g}")
    stacked = np.vstack([matrix, math.sqrt(ridge) * np.diag([float(not it.is_constant) for it in functions])])
    coefficients = solve(stacked, np.append(y, np.zeros(len(functions)))) + 0.0
    errors = y - matrix @ coefficients
    left_out = set_points.left_out(groups, errors, span(stacked)[: len(x)])
    branch = Branch(name, tuple(functions), coefficients, float(x.min()), float(x.max()))
    return _Fitted(branch, errors, left_out, matrix, np.flatnonzero(rows), groups)


def _rms(errors: Array) -> float:
    return math.sqrt(np.mean(errors**2)) if np.isfinite(errors).all() else math.nan


def _simplest(by_set_point: dict[int, Array], y: Array) -> int:
    """Return the lowest order whose squared errors exceed the best one's by no more than chance would have it."""
    usable = {order: HeldOut(float(it.mean()), it) for order, it in by_set_point.items() if np.isfinite(it).all()}
    if not usable:
        return min(by_set_point)
    # One wild row widens the standard error as much as the mean, so that alone would excuse any order.
    return list(usable)[simplest(list(usable.values()), Margin(most=0.5, rounding=1e-20 * float(np.mean(y**2))))]


def _readings(experiment: Experiment, fitted: _Fitted) -> Readings:
    rows, groups, errors, matrix = fitted.rows, fitted.groups, fitted.errors, fitted.matrix
    modelled, weights = fitted.branch(experiment.inputs[:, 0], hold=True), np.ones(len(rows))
    if set_points.differ(groups, errors, len(fitted.branch.bases)):
        rows, weights = rows[np.unique(groups, return_index=True)[1]], np.sqrt(np.bincount(groups))
        errors, *columns = (set_points.means(groups, it) * weights for it in (errors, *matrix.T))
        matrix = np.column_stack(columns)
    part = Part(rows, modelled[rows], errors)
    return Readings(part, matrix, weights, Spread([part], matrix), modelled)


def _estimates(fitted: _Fitted, readings: Readings, ridge: float) -> dict[str, Estimate]:
    """Return the coefficients of a branch. Their `stderr` takes every row to be independent, as the textbook does."""
    branch, plain = fitted.branch, readings.spread
    if ridge:
        return {name: Estimate(float(x)) for name, x in zip(branch.names, branch.coefficients, strict=True)}
    if len(readings.weights) < len(fitted.rows):
        plain = Spread([Part(fitted.rows, readings.modelled[fitted.rows], fitted.errors)], fitted.matrix)
    return {
        name: replace(readings.spread.estimate(value, gradient), stderr=plain.estimate(value, gradient).stderr)
        for name, value, gradient in zip(branch.names, branch.coefficients, np.eye(len(branch.bases)), strict=True)
    }


def _findings(
    fitted: Sequence[_Fitted],
    parameters: dict[str, Estimate],
    rising: np.ndarray | None,
    rmse: float,
    cv_rmse: float,
    y: Array,
) -> Iterator[Finding]:
    if loose := [name for name, it in parameters.items() if it.status == UNDETERMINED]:
        yield Finding(f"these values of x do not determine {listed(loose)}: other values fit just as well")
    elif math.isnan(cv_rmse):
        text = "the curve has to pass through some rows exactly, so nothing checks it there; use fewer coefficients"
        yield Finding(text, "overfitted", "")
    elif cv_rmse > 3 * rmse and cv_rmse > 0.01 * np.std(y):
        text = f"the curve may be overfitted: it predicts a row left out {cv_rmse / rmse:.2g} times worse than it fits"
        yield Finding(text, "overfitted")
    if rising is not None and (turns := int(np.sum(rising[1:] != rising[:-1]))) > max(0.2 * len(rising), 4):
        yield Finding(
            f"x turns {turns} times in {len(rising)} rows. If that is noise, say with --reversal how far it must move "
            "back to count; the rows must also be in the order in which they were measured",
            "input_noise",
            "",
        )
    for it in fitted:
        between = it.branch(np.linspace(it.branch.low, it.branch.high, 500), hold=False)
        if not np.all(np.abs(between - y.mean()) <= 2 * np.ptp(y) + 1e-9 * np.abs(y).max()):
            text = "between the measured points the curve swings far outside the measured values"
            yield Finding(text, "overfitted")
            break
