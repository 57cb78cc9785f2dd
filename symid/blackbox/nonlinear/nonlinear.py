"""`symid.nonlinear`: several structures, each refined by its simulation error, and the choice among them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from symid.arrays import Array
from symid.assessment.catalogue import Method
from symid.assessment.selection import HeldOut, Margin, simplest
from symid.blackbox.learnt.alignment import Alignment
from symid.blackbox.learnt.result import SKIPPED, LearntResult
from symid.blackbox.learnt.scaled import HELD_OUT, Learnt, Setting
from symid.blackbox.nonlinear.attempts import ATTEMPTS
from symid.blackbox.nonlinear.blocks import Blocks
from symid.blackbox.nonlinear.stress import Stress
from symid.blackbox.nonlinear.structure import Structure
from symid.blackbox.nonlinear.terms import Terms
from symid.blackbox.nonlinear.training import EXACT, Training
from symid.blackbox.statespace.delays import search_with_delays
from symid.blackbox.statespace.search import Fitter
from symid.data.experiment import DataLike
from symid.errors import DataError, SymidError, listed, require_choice, whole_number
from symid.estimation.threads import one_blas_thread
from symid.results.formulas import JUDGED_ROWS, TABLE_DIGITS, digits_between, digits_needed, to_digits
from symid.results.summary import Summary, Table, precise, rounded
from symid.results.verdict import Finding

_MOST_SIGNALS, _MOST_ORDER, _SEARCHED_ORDER, _FEWEST_ROWS = 8, 20, 8, 100
# A less simple structure must lower the held-out error by 5 %.
_WORTHWHILE = Margin(least=1 / 19, most=1 / 19, rounding=EXACT)
_FOR_ALL_ROWS = 0.15


@dataclass(frozen=True, repr=False, eq=False)
class NonlinearResult(LearntResult):
    """`search` has each structure's description, and its mean held-out error as a share of the outputs' spread."""

    structure: str
    search: dict[str, tuple[str, float]]

    _name = "nonlinear"
    _is_bounded = True
    _method = Method(
        dict.fromkeys(("dynamics", "nonlinearity"), "Try another --structure, a higher --order or a larger --budget"),
        SKIPPED,
    )

    @property
    def curves(self) -> list[tuple[Array, Array]]:
        """The knots and values of each static curve. A side that is an input or an output is in its unit."""
        if not isinstance(model := self._inner, Blocks):
            return []
        knots, values = model.fixed["knots"], model.weights["curves"]
        knots = knots if "before" in model.weights else self._setting.inputs.up(knots.T).T
        return list(
            zip(knots, values if "after" in model.weights else self._setting.outputs.up(values.T).T, strict=True)
        )

    @property
    def terms(self) -> list[tuple[str, str, float]]:
        """Of a difference equation: each output, term and coefficient, for signals that are scaled by `scales`."""
        names = self._setting.inputs.names, self._setting.outputs.names
        delays = {name: round(times[0] / self.sample_time) for name, times in self.delays.items()}
        return list(self._inner.written(*names, delays)) if isinstance(self._inner, Terms) else []

    @property
    def scales(self) -> dict[str, dict[str, float]]:
        """The `centre` that is taken from each signal, and the `spread` by which it is then divided."""
        return {
            name: {"centre": centre, "spread": spread}
            for scale in (self._setting.inputs, self._setting.outputs)
            for name, centre, spread in zip(scale.names, scale.levels.tolist(), scale.spreads.tolist(), strict=True)
        }

    def _equation_tables(self) -> list[Table]:
        """Return the terms of a difference equation and the scales of its signals, with the digits that they need."""
        if not isinstance(model := self._inner, Terms):
            return []
        records = self._setting.scaled

        def simulated(digits: int) -> Array:
            printed = model.moved_to(to_digits(model.flat, digits), model.starts)
            return printed.simulate(records.u[0][:JUDGED_ROWS], model.starts[0])

        digits = digits_needed(simulated, error=records.error_of(model), fewest=TABLE_DIGITS)
        terms = [(output, term, precise(value, digits)) for output, term, value in self.terms]
        scales = []
        for name, scale in self.scales.items():
            centre, spread = scale.values()
            more = digits_between(centre, centre + spread) - TABLE_DIGITS
            scales.append((name, precise(centre, digits + more), precise(spread, digits + 1)))
        return [
            Table(("Output", "Term", "Coefficient"), terms, "For signals that are centred and of unit spread:"),
            Table(("Signal", "Centre", "Spread"), scales, "Each signal there is (value - centre)/spread:"),
        ]

    @property
    def _title(self) -> str:
        sampling = self._setting.labels.sampling(self.sample_time)
        return f"Model '{self.structure}' ({self.search[self.structure][0]}), {sampling}"

    def to_dict(self) -> dict[str, Any]:
        tried = [
            {"structure": name, "description": text, "held_out": error} for name, (text, error) in self.search.items()
        ]
        curves = [{"x": x, "y": y} for x, y in self.curves]
        terms = [dict(zip(("output", "term", "coefficient"), it, strict=True)) for it in self.terms]
        own = {"structure": self.structure, "search": tried, "curves": curves, "terms": terms, "scales": self.scales}
        return own | dict(self._keys())

    def summary(self) -> Summary:
        tried = [
            (name, text, rounded(100 * error, 3), "chosen" * (name == self.structure))
            for name, (text, error) in self.search.items()
        ]
        caption = (
            f"Structures, by their simulation of the last {100 * HELD_OUT:g} % of the rows before those "
            "were fitted too:"
        )
        return self._summary(
            [Table(("Structure", "Form", "Error %", "Note"), tried, caption), *self._equation_tables()]
        )


def nonlinear(
    data: DataLike | Sequence[DataLike],
    *,
    inputs: str | Sequence[str] = "u",
    outputs: str | Sequence[str] = "y",
    structure: str = "auto",
    order: int | None = None,
    budget: float = 200.0,
    seed: int = 0,
    validate: DataLike | Sequence[DataLike] | None = None,
    split: float | None = None,
    initial_samples: int | str | None = None,
    progress: Callable[[str], None] | None = None,
) -> NonlinearResult:
    """Fit a nonlinear model in discrete time to one experiment or a list of them.

    structure: "hammerstein", "wiener", "wiener_hammerstein", "polynomial" or "network". "auto" tries them all.
    order: that of the linear model which they start from. None chooses it.
    budget: the most work, in rough seconds. It is counted without a clock, so the result does not depend on the load.
    validate, split, initial_samples: as for `symid.fit`.
    """
    require_choice("structure", structure, ("auto", *ATTEMPTS))
    order, seed = (
        None if order is None else whole_number("the order", order, 1, _MOST_ORDER),
        whole_number("the seed", seed, 0, 2**62),
    )
    if not 0 < budget < math.inf:
        raise SymidError(f"the budget is a number of seconds above zero, not {budget:g}")
    setting, show = (
        Setting.of(data, inputs, outputs, validate, split, initial_samples, _MOST_SIGNALS),
        progress or (lambda _: None),
    )
    records, names = setting.scaled, _structures(setting, structure)
    if records.rows < _FEWEST_ROWS or (order or 1) > Fitter(records.held_in(), False, False).most_order:
        wanted = (
            f"order {order}"
            if records.rows >= _FEWEST_ROWS and order
            else f"a nonlinear model, which takes {_FEWEST_ROWS}"
        )
        raise DataError(f"{setting.label}: {records.rows} rows in {len(records.u)} record(s) are too few for {wanted}")
    with one_blas_thread():
        alignment, linear = search_with_delays(
            Alignment.of(records).with_single_taps(),
            False,
            False,
            order,
            _SEARCHED_ORDER,
            lambda text: show(f"The best linear model. {text}"),
        )
        if linear is None:
            raise DataError(f"{setting.label}: no linear model could be fitted to start from; try a lower order")
        records = alignment.aligned()
        training = Training(records, records.held_in(), Stress(records, linear.partial), show)
        models: dict[str, Learnt] = {"linear": linear.partial}
        tried = {"linear": (f"order {len(linear.plant.poles)}", linear.errors[len(linear.plant.poles)])}
        demerits = {"linear": tried["linear"][1]}
        for k, name in enumerate(names):
            if structure == "auto" and min(error for _, error in tried.values()) <= EXACT:
                break
            share = ATTEMPTS[name][1] / sum(ATTEMPTS[it][1] for it in names[k:])
            found = ATTEMPTS[name][0](training, linear, share * ((1 - _FOR_ALL_ROWS) * budget - training.spent), seed)
            if found and np.isfinite(found.error):
                models[name], tried[name] = found.model, (found.model.description, found.error)
                demerits[name] = found.demerit
                if found.runs_away:
                    tried[name] = (f"{found.model.description}, which can run away", found.error)
        enough = list(demerits)[simplest([HeldOut(it) for it in demerits.values()], _WORTHWHILE)]
        if (chosen := enough if structure == "auto" else structure) not in models:
            raise DataError(
                f"{setting.label}: no {structure} model could be found that simulates; try another structure"
            )
        final: Learnt = linear.plant
        runs_away = False
        if isinstance(model := models[chosen], Structure):
            show(f"Fitting {model.description} to all rows")
            refitted = training.on_all_rows(model, _FOR_ALL_ROWS * budget)
            final, runs_away = refitted.model, refitted.runs_away
        final = alignment.restored(final, is_linear=chosen == "linear")
    held_out = setting.held_out_errors(records, models[chosen])
    findings = (*_findings(setting, enough, alignment.looped, runs_away), *alignment.findings())
    return NonlinearResult(setting, final, held_out, findings, chosen, tried)


def _structures(setting: Setting, asked: str) -> list[str]:
    is_single = len(setting.inputs.names) == len(setting.outputs.names) == 1
    if asked == "wiener_hammerstein" and not is_single:
        raise SymidError("wiener_hammerstein takes one input and one output; the other structures take several")
    return [it for it in ATTEMPTS if asked in ("auto", it) and (is_single or it != "wiener_hammerstein")]


def _findings(setting: Setting, enough: str, looped: int | None, runs_away: bool) -> Iterator[Finding]:
    if runs_away:
        evidence = "the model runs away when pieces of the same input come in another order"
        yield Finding(evidence, "unstable")
    if enough == "linear":
        yield Finding(
            "a linear model does as well on the held-out rows; symid statespace gives its modes, and tries "
            "higher orders"
        )
    if looped is not None:
        evidence = setting.feedback_through(looped)
        yield Finding(f"{evidence}, and its disturbance biases the model", "feedback", "Test it in open loop")
    levels = zip(setting.inputs.names, np.vstack([it.inputs for it in setting.experiments]).T, strict=True)
    if few := [name for name, column in levels if len(np.unique(column)) == 2]:
        evidence = f"{listed(few)} takes only two values, so nothing is known of those between"
        yield Finding(evidence, "poor_input", "Test with several levels, as symid signal can")
