"""`symid.arx`: difference equations of the ARX, output-error, ARMAX and Box-Jenkins structures."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from symid.assessment.selection import HeldOut
from symid.assessment.validation import initial_rows, validation_runs
from symid.blackbox.lags import looped_input
from symid.blackbox.learnt.scaled import HELD_OUT, Scaled
from symid.blackbox.polynomial import checks, doubts
from symid.blackbox.polynomial.coefficients import Coefficients, Signals, equations_of
from symid.blackbox.polynomial.difference import Orders
from symid.blackbox.polynomial.held_out import Judge, by_simulation
from symid.blackbox.polynomial.lagged import LaggedRegression, OutputFit, Records
from symid.blackbox.polynomial.orders import Trial, search_orders
from symid.blackbox.polynomial.prediction_error import prediction_error
from symid.blackbox.polynomial.result import MOST_HORIZON, STRUCTURES, ArxResult
from symid.blackbox.polynomial.scoring import Simulator
from symid.blackbox.records import labels_of, read_records, signal_names
from symid.data.experiment import DataLike, Experiment
from symid.errors import DataError, SymidError, require_choice, whole_number
from symid.results.verdict import Finding

MOST_ORDER, MOST_DELAY, MOST_SIGNALS = 30, 150, 10
# Of the exhaustive search by BIC: by default, and at most.
_SEARCHED_ORDER, _MOST_SEARCHED_ORDER = 5, 10
_FEWEST_HELD_OUT = 30
_MOST_CELLS = 100_000_000
_OFFSETS = ("auto", "shared", "each", "none")


def arx(
    data: DataLike | Sequence[DataLike],
    orders: Sequence[Any] | None = None,
    *,
    structure: str = "arx",
    noise_orders: int | Sequence[int] | None = None,
    inputs: str | Sequence[str] = "u",
    outputs: str | Sequence[str] = "y",
    offset: str = "auto",
    horizon: int = 1,
    validate: DataLike | Sequence[DataLike] | None = None,
    max_order: int | None = None,
    max_delay: int = 30,
    instrument: str | Sequence[str] = (),
    split: float | None = None,
    initial_samples: int | str | None = None,
    criterion: str = "simulation",
) -> ArxResult:
    """Fit `y(k) + a1 y(k-1) + ... = b1 u(k-NK) + ... + offset + noise` to one experiment or a list of them.

    orders: (NA, NB, NK), where NB and NK may have an entry for each input. None searches up to `max_order` and
        `max_delay`.
    criterion: what the search goes by: "simulation" of held-out rows (`max_order` is then 30), or "bic" (5).
    structure: "arx", "iv" (instrumental variables), "oe" (output error), "armax" or "bj" (Box-Jenkins).
    noise_orders: NC for "armax" and (NC, ND) for "bj". Each is NA by default.
    offset: "shared" by the experiments, one for "each", "none", or "auto" for shared unless they clearly differ.
    horizon: how many samples ahead the prediction that is scored looks.
    validate, split, initial_samples: as for `symid.fit`.
    instrument: columns such as the set point of a closed loop, for instrumental variables.
    """
    require_choice("structure", structure, STRUCTURES)
    require_choice("offset", offset, _OFFSETS)
    horizon = whole_number("the horizon", horizon, 1, MOST_HORIZON)
    inputs, outputs = signal_names(inputs, outputs, MOST_SIGNALS)
    instruments = (instrument,) if isinstance(instrument, str) else tuple(instrument)
    if instruments:
        if structure not in ("arx", "iv") or set(instruments) & {*inputs, *outputs}:
            raise SymidError(
                "an instrument is a signal other than the inputs and outputs, and goes with the structure iv"
            )
        signal_names(instruments, outputs, MOST_SIGNALS)
        structure = "iv"
    noise = _checked_noise_orders(structure, noise_orders)
    given = None if orders is None else _checked_orders(orders, len(inputs))
    require_choice("criterion", criterion, ("simulation", "bic"))
    limit = _MOST_SEARCHED_ORDER if criterion == "bic" else MOST_ORDER
    highest = limit if max_order is None else whole_number("the highest order of a search", max_order, 1, limit)
    most = _SEARCHED_ORDER if max_order is None else min(highest, _MOST_SEARCHED_ORDER)
    longest = whole_number("the longest delay of a search", max_delay, 0, MOST_DELAY)
    whole, fresh, sample_time, notes = read_records(data, validate, (*inputs, *instruments), outputs, instruments)
    remarks: list[str] = []
    cuts = [len(it) if split is None else len(it.data.split(split)[0]) for it in whole]
    given_signals = [it.inputs[:cut, len(inputs) :] for it, cut in zip(whole, cuts, strict=True) if instruments]
    whole, fresh = ([replace(it, inputs=it.inputs[:, : len(inputs)]) for it in group] for group in (whole, fresh))
    experiments = [it.rows(0, cut) for it, cut in zip(whole, cuts, strict=True)]
    initial_rows(initial_samples, fresh)
    signals, records = _centred(experiments, inputs, outputs, offset)

    def noise_for(na: int) -> tuple[int, int]:
        return noise or (max(na, 1) * (structure in ("armax", "bj")), max(na, 1) * (structure == "bj"))

    trials: list[Trial] = []
    reach = 0
    if given is None:
        most, longest = _searchable(experiments, records, most, longest)
        reach = longest + most - 1
        # Under feedback only a model of the noise keeps the orders from following it.
        searched = "bj" if instruments else structure
        trials = search_orders(
            records, searched, most, longest, (lambda na: (1, max(na, 1))) if instruments else noise_for
        )
        # Under feedback the best simulation is that of a biased model, which the other structures exist to avoid.
        if criterion == "simulation" and not instruments and (structure == "arx" or not _is_looped(records)):
            most = highest if structure == "arx" else max(min(highest, 8), most)
            trials = by_simulation(trials, most, _judge(experiments, signals, records, structure, noise_for))
        given = trials[0].orders
        remarks += _at_limits(given, most, longest)
    records = replace(records, instruments=given_signals)
    chosen = Orders(given.na, given.nb, given.nk, *noise_for(given.na))
    fitted = _fit(experiments, records, chosen, structure)
    if offset == "auto" and records.offsets > 1:
        shared = _fit(experiments, replace(records, offsets=1), chosen, structure)
        if _offsets_differ(shared, fitted):
            remarks.append(
                "the experiments have different offsets, so each got its own; validation, the printed equation and "
                "the saved model use that of the first"
            )
        else:
            fitted = shared

    found = Coefficients(signals, fitted, on_output=structure in ("oe", "bj"))
    simulator, states = Simulator(found.equations, found.offsets), len(found.equations.poles())
    runs, fewest = simulator.fitted(experiments), found.equations.memory + 2 * states // len(outputs)
    result = ArxResult(
        structure=structure,
        orders=chosen,
        inputs=inputs,
        outputs=outputs,
        sample_time=sample_time,
        horizon=horizon,
        search=tuple(trials),
        converged=all(solution.converged for _, solution in fitted),
        _parameters=found.parameters,
        _derived=found.derived(sample_time, experiments[0].labels),
        _simulator=simulator,
        _terms=found.terms,
        _runs=runs,
        _fresh=validation_runs(simulator, runs, whole, fresh, initial_samples, states, fewest),
        _fresh_wholes=[*(it for it, cut in zip(whole, cuts, strict=True) if cut < len(it)), *fresh],
        _spreads=found.spreads,
        _has_instruments=bool(instruments),
        _notes=tuple(notes),
    )
    poor = (Finding(it, "poor_input", "") for it in checks.poor_inputs(records.u, inputs, chosen))
    unseen = doubts.beyond_the_search(result, reach) if trials else ()
    return replace(result, _findings=[*map(Finding, remarks), *poor, *unseen, *doubts.findings(result, fitted)])


def _checked_orders(orders: Sequence[Any], inputs: int) -> Orders:
    if isinstance(orders, str) or not hasattr(orders, "__len__") or len(orders) != 3:
        raise SymidError(f"the orders are three whole numbers, NA,NB,NK, not {orders!r}")

    def each(what: str, given: Any, least: int, most: int) -> tuple[int, ...]:
        values = list(given) if isinstance(given, list | tuple | np.ndarray) else [given] * inputs
        if len(values) != inputs:
            raise SymidError(f"{what} has {len(values)} entries, but the number of inputs is {inputs}")
        return tuple(whole_number(what, value, least, most) for value in values)

    na = whole_number("NA", orders[0], 0, MOST_ORDER)
    return Orders(na, each("NB", orders[1], 1, MOST_ORDER), each("NK", orders[2], 0, MOST_DELAY))


def _checked_noise_orders(structure: str, given: int | Sequence[int] | None) -> tuple[int, int] | None:
    if given is None:
        return None
    names = {"armax": ["NC"], "bj": ["NC", "ND"]}.get(structure)
    values = list(given) if isinstance(given, list | tuple) else [given]
    if names is None:
        raise SymidError(f"the {structure} structure has no noise orders; they belong to armax and bj")
    if len(values) != len(names):
        raise SymidError(f"the noise orders of {structure} are {','.join(names)}, not {','.join(map(str, values))}")
    nc, nd, *_ = *(whole_number(name, it, 0, MOST_ORDER) for name, it in zip(names, values, strict=True)), 0
    return nc, nd


def _centred(
    experiments: Sequence[Experiment], inputs: tuple[str, ...], outputs: tuple[str, ...], offset: str
) -> tuple[Signals, Records]:
    u, y = np.vstack([it.inputs for it in experiments]), np.vstack([it.outputs for it in experiments])
    for name, column in zip(outputs, y.T, strict=True):
        if np.isnan(column).all() or np.nanmin(column) == np.nanmax(column):
            raise DataError(
                f"{labels_of(experiments)}: the output '{name}' never changes, so there is nothing to model"
            )
    # The midrange of a constant input takes it to zero exactly.
    levels = [(np.nanmin(it, axis=0) + np.nanmax(it, axis=0)) / 2 * (offset != "none") for it in (u, y)]
    count = {"none": 0, "shared": 1}.get(offset, len(experiments))
    records = Records(
        [it.inputs - levels[0] for it in experiments], [it.outputs - levels[1] for it in experiments], count
    )
    return Signals(inputs, outputs, *levels), records


def _searchable(experiments: Sequence[Experiment], records: Records, most: int, longest: int) -> tuple[int, int]:
    """The limits of a search, lowered until its widest candidate has rows enough."""
    longest = min(longest, max(min(map(len, experiments)) // 5, 1))
    inputs, outputs = records.u[0].shape[1], records.y[0].shape[1]
    for order in range(most, 0, -1):
        _require_room(experiments, order * outputs + (longest + order) * inputs)
        widest = Orders(order, (order,) * inputs, (longest,) * inputs)
        regressions = [LaggedRegression(records, widest, i, True) for i in range(outputs)]
        if all(len(it.target) >= 3 * it.size for it in regressions):
            return order, longest
    raise DataError(f"{labels_of(experiments)}: there are too few complete rows to search for the orders")


def _require_room(experiments: Sequence[Experiment], columns: int) -> None:
    if (rows := sum(map(len, experiments))) * columns > _MOST_CELLS:
        raise DataError(
            f"{labels_of(experiments)}: {rows} rows times {columns} coefficients pass the limit of {_MOST_CELLS:.0e}; "
            "lower the orders or the limits of the search, or take fewer rows with --window"
        )


def _is_looped(records: Records) -> bool:
    scaled = Scaled.of(records.u, records.y)
    return looped_input(scaled.u, scaled.filled) is not None


def _judge(
    experiments: Sequence[Experiment],
    signals: Signals,
    records: Records,
    structure: str,
    noise_for: Callable[[int], tuple[int, int]],
) -> Judge:
    spreads = np.nanstd(np.vstack(records.y), axis=0)
    whole = Scaled(records.u, [it.outputs / spreads for it in experiments])
    early = whole.first(1 - HELD_OUT)
    first = replace(records, u=early.u, y=[it[: len(u)] for it, u in zip(records.y, early.u, strict=True)])

    def judge(orders: Orders) -> HeldOut | None:
        if 4 * (orders.na * len(spreads) + sum(orders.nb)) > early.rows or whole.rows - early.rows < _FEWEST_HELD_OUT:
            return None
        try:
            fitted = _fit(experiments, first, Orders(orders.na, orders.nb, orders.nk, *noise_for(orders.na)), structure)
        except DataError:
            return None
        equations, offsets = equations_of(signals, fitted, structure in ("oe", "bj"))
        simulated = []
        for it, u, offset in zip(experiments, early.u, offsets, strict=True):
            rows = min(len(u), 200 + 4 * equations.memory)
            with np.errstate(all="ignore"):
                simulated.append(
                    equations.simulate(
                        it.inputs, offset, equations.initial_state(it.inputs[:rows], it.outputs[:rows], offset)
                    )
                    / spreads
                )
        errors, by_stretch = whole.errors_after(early, simulated)
        return HeldOut(float(errors.mean()), by_stretch)

    return judge


def _at_limits(orders: Orders, most: int, longest: int) -> Iterator[str]:
    if max(orders.nk) == longest > 0:
        yield f"the search ended at its longest delay, {longest}; a longer one (--max-delay) may be better"
    if max(orders.na, *orders.nb) == most:
        yield (
            f"the search ended at its highest order, {most}. That often means that the coefficients are modelling "
            "noise: try another --structure, or else a higher --max-order"
        )


def _fit(
    experiments: Sequence[Experiment], records: Records, orders: Orders, structure: str
) -> list[tuple[LaggedRegression, OutputFit]]:
    fitted, outputs = [], records.y[0].shape[1]
    _require_room(experiments, orders.na * outputs + sum(orders.nb))
    for i in range(outputs):
        regression = LaggedRegression(records, orders, i, coupled=structure == "arx")
        states = max(orders.na * (structure in ("oe", "bj")) + orders.nc, orders.nd)
        rows = sum(max(part.stop - part.start - states, 0) for part in regression.parts)
        if rows <= (count := regression.size + orders.nc + orders.nd):
            raise DataError(f"{labels_of(experiments)}: {rows} usable rows are too few for {count} coefficients")
        if structure in ("arx", "iv"):
            solution: OutputFit | None = regression.instrumental() if structure == "iv" else regression.least_squares()
        else:
            solution = prediction_error(regression, structure)
        if solution is None:
            raise DataError(
                f"{labels_of(experiments)}: the {structure} structure has no stable predictor here; use arx"
            )
        fitted.append((regression, solution))
    return fitted


def _offsets_differ(
    shared: Sequence[tuple[LaggedRegression, OutputFit]], each: Sequence[tuple[LaggedRegression, OutputFit]]
) -> bool:
    """By Schwarz's criterion, in any output."""
    for (regression, one), (_, many) in zip(shared, each, strict=True):
        rows, floor = len(regression.target), 1e-18 * float(regression.target @ regression.target)
        gain = rows * math.log((one.cost + floor) / (many.cost + floor))
        if gain > (len(many.theta) - len(one.theta)) * math.log(rows) + 4:
            return True
    return False
