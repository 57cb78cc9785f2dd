"""`symid.curve`: static curves that are linear in their parameters."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from symid.analysis.doubts.case import Case, Observed
from symid.analysis.doubts.examination import doubts_of
from symid.arrays import Array
from symid.blackbox.curve import bases, set_points
from symid.blackbox.curve.bases import Basis
from symid.blackbox.curve.result import FALLING, RISING, Branch, CurveResult, Direction
from symid.blackbox.regression import Part, Spread, solve, span
from symid.blackbox.remedies import BY_FITTING
from symid.data.experiment import DataLike, Experiment, as_experiment
from symid.errors import DataError, SymidError, finite_number, listed, require_choice, whole_number
from symid.results.estimates import UNDETERMINED, Estimate
from symid.results.scores import score
from symid.results.verdict import Finding, doubts_among

MOST_ORDER, MOST_BASES = 15, 50
_MOST_SEARCHED_ORDER = 10
_REMEDIES = BY_FITTING | {
    "shape": "Raise the --order, or give --dead-zones or a --basis",
    "offset": "Add a constant to the basis",
    "drift": "Try --hysteresis if x goes up and down; else save the model, add a term d*t, and use symid fit",
}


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
    parameters: dict[str, Estimate] = {}
    doubts: dict[str, str] = {}
    for it in fitted:
        estimates, own = _judged(experiment, it, ridge)
        parameters, doubts = parameters | estimates, own | doubts
    found = score(np.concatenate([y[rows] for rows in groups.values()]), np.concatenate([it.errors for it in fitted]))
    found = found.labelled(experiment.labels, "y")
    rmse, cv_rmse = found.rmse, _rms(np.concatenate([it.left_out for it in fitted]))
    findings = list(_findings(fitted, parameters, rising, rmse, cv_rmse, y[np.isfinite(y)]))
    warnings = (*experiment.notes, *(it.text for it in findings))
    return CurveResult(
        *(parameters, order, ridge, bool(hold), found, cv_rmse, search, warnings),
        *(tuple(it.branch for it in fitted), direction, experiment, doubts | doubts_among(findings)),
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
    """The lowest order whose squared errors exceed the best one's by no more than chance would have it."""
    usable = {order: it for order, it in by_set_point.items() if np.isfinite(it).all()}
    if not usable:
        return min(by_set_point)
    best, rounding = min(usable.values(), key=np.mean), 1e-20 * float(np.mean(y**2))
    # One wild row widens the standard error as much as the mean, so that alone would excuse any order.
    return min(
        order
        for order, squares in usable.items()
        if np.mean(squares - best) <= min(np.std(squares - best) / math.sqrt(len(best)), 0.5 * best.mean()) + rounding
    )


def _judged(experiment: Experiment, fitted: _Fitted, ridge: float) -> tuple[dict[str, Estimate], dict[str, str]]:
    """The estimates, and the doubts that the residuals raise."""
    branch, rows, groups = fitted.branch, fitted.rows, fitted.groups
    y, modelled = experiment.outputs[:, 0], branch(experiment.inputs[:, 0], hold=True)
    plain = spread = Spread([Part(rows, modelled[rows], fitted.errors)], fitted.matrix)
    record = Observed(experiment.time, experiment.inputs, y[:, None], modelled[:, None], experiment.data.place)
    if set_points.differ(groups, fitted.errors, len(branch.bases)):
        firsts = rows[np.unique(groups, return_index=True)[1]]
        errors, *columns = (
            set_points.means(groups, it) * np.sqrt(np.bincount(groups)) for it in (fitted.errors, *fitted.matrix.T)
        )
        spread = Spread([Part(firsts, modelled[firsts], errors)], np.column_stack(columns))
    if ridge:
        return {name: Estimate(float(x)) for name, x in zip(branch.names, branch.coefficients, strict=True)}, {}
    estimates = {
        name: replace(spread.estimate(value, gradient), stderr=plain.estimate(value, gradient).stderr)
        for name, value, gradient in zip(branch.names, branch.coefficients, np.eye(len(branch.bases)), strict=True)
    }
    case = Case([record], ["x"], ["y"], spread.sandwich, is_dynamic=False)
    return estimates, {} if spread.is_rounding else doubts_of(case, _REMEDIES)


def _findings(
    fitted: Sequence[_Fitted],
    parameters: dict[str, Estimate],
    rising: np.ndarray | None,
    rmse: float,
    cv_rmse: float,
    y: Array,
) -> Iterator[Finding]:
    fewer = "Use fewer coefficients"
    if loose := [name for name, it in parameters.items() if it.status == UNDETERMINED]:
        yield Finding(f"these values of x do not determine {listed(loose)}: other values fit just as well")
    elif math.isnan(cv_rmse):
        text = "the curve has to pass through some rows exactly, so nothing checks it there; use fewer coefficients"
        yield Finding(text, "overfitted")
    elif cv_rmse > 3 * rmse and cv_rmse > 0.01 * np.std(y):
        text = f"the curve may be overfitted: it predicts a row left out {cv_rmse / rmse:.2g} times worse than it fits"
        yield Finding(text, "overfitted", fewer)
    if rising is not None and (turns := int(np.sum(rising[1:] != rising[:-1]))) > max(0.2 * len(rising), 4):
        yield Finding(
            f"x turns {turns} times in {len(rising)} rows. If that is noise, say with --reversal how far it must move "
            "back to count; the rows must also be in the order in which they were measured",
            "input_noise",
        )
    for it in fitted:
        between = it.branch(np.linspace(it.branch.low, it.branch.high, 500), hold=False)
        if not np.all(np.abs(between - y.mean()) <= 2 * np.ptp(y) + 1e-9 * np.abs(y).max()):
            text = "between the measured points the curve swings far outside the measured values"
            yield Finding(text, "overfitted", fewer)
            break
