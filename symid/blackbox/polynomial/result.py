"""A fitted difference equation: its coefficients, scores, text and model file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from symid.analysis.spread import Spread
from symid.arrays import Array
from symid.assessment.fitted import Subject
from symid.assessment.result import Assessed
from symid.assessment.validation import Run, starts_of
from symid.blackbox.polynomial.difference import DifferenceEquations, Orders
from symid.blackbox.polynomial.doubts import ARX, UNSTABLE, subject_of
from symid.blackbox.polynomial.orders import Trial
from symid.blackbox.polynomial.scoring import Simulator, scores_of
from symid.blackbox.records import require_interval
from symid.blackbox.regression import folded
from symid.data.experiment import DataLike, Experiment, as_experiment
from symid.errors import whole_number
from symid.estimation.misfit import POOR
from symid.results.estimates import Estimate, as_dicts, estimate_table
from symid.results.formulas import JUDGED_ROWS, digits_needed, digits_of_root, to_digits
from symid.results.overlay import Overlay
from symid.results.scores import Score, score_table
from symid.results.summary import Summary, Table, rounded
from symid.results.verdict import FRESH_DATA, Finding

if TYPE_CHECKING:
    from symid.spec.model import Model

MOST_HORIZON = 10_000
STRUCTURES = {
    "arx": "ARX model by least squares",
    "iv": "ARX model by instrumental variables",
    "oe": "Output-error model by prediction error",
    "armax": "ARMAX model by prediction error",
    "bj": "Box-Jenkins model by prediction error",
}


@dataclass(frozen=True)
class Term:
    """One coefficient: `letter` is a, b, c or d, and `source` the output or input that it multiplies."""

    name: str
    letter: str
    output: int
    source: int
    lag: int


@dataclass(frozen=True, repr=False, eq=False)
class ArxResult(Assessed):
    """`parameters` has the coefficients, and `derived` the static gains and a first-order model's time constant."""

    structure: str
    orders: Orders
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    sample_time: float
    horizon: int
    search: tuple[Trial, ...]
    converged: bool
    _parameters: dict[str, Estimate]
    _derived: dict[str, Estimate]
    _simulator: Simulator
    _terms: Sequence[Term]
    _runs: Sequence[Run]
    _fresh: Sequence[Run]
    # The whole record of which each of the fresh runs is the end.
    _fresh_wholes: Sequence[Experiment]
    _spreads: Sequence[Spread]
    _has_instruments: bool
    _notes: tuple[str, ...]
    _findings: Sequence[Finding] = ()

    _method = ARX
    _plot = "blackbox_plots.arx_response"

    @property
    def _equations(self) -> DifferenceEquations:
        return self._simulator.equations

    @property
    def warnings(self) -> tuple[str, ...]:
        biased = [self.doubts["noise_model"]] if "noise_model" in self.doubts else []
        return tuple(dict.fromkeys([*self._notes, *(it.text for it in self._findings), *biased]))

    @property
    def derived(self) -> dict[str, Estimate]:
        return self._with_model_errors(self._derived)

    @property
    def a(self) -> Array:
        """`a1, a2, ...`; with several outputs, indexed by equation, output and lag."""
        a = self._equations.a[1 : self.orders.na + 1].transpose(1, 2, 0)
        return a[0, 0].copy() if len(self.outputs) == 1 else a.copy()

    @property
    def b(self) -> Any:
        """`b1, b2, ...`; with several inputs or outputs, lists by output and input."""
        spans = list(enumerate(zip(self.orders.nk, self.orders.nb, strict=True)))
        b = [[rows[j, nk : nk + nb].copy() for j, (nk, nb) in spans] for rows in self._equations.b.transpose(1, 2, 0)]
        return b[0][0] if len(self.outputs) == len(self.inputs) == 1 else b

    @property
    def c(self) -> Array:
        return self._noise("c")

    @property
    def d(self) -> Array:
        return self._noise("d")

    @property
    def poles(self) -> np.ndarray:
        return self._equations.poles()

    @cached_property
    def _predicted(self) -> list[Array]:
        return self._simulator.predicted(self._experiments, self._runs, self.horizon)

    @cached_property
    def _fresh_predicted(self) -> list[Array]:
        return self._simulator.predicted(self._fresh_wholes, self._fresh, self.horizon)

    @cached_property
    def scores(self) -> dict[str, dict[str, Score]]:
        """By output and by kind, on the records that were fitted."""
        return scores_of(self._runs, self._predicted, self.outputs, self.horizon)

    @cached_property
    def validation(self) -> dict[str, dict[str, Score]]:
        return scores_of(self._fresh, self._fresh_predicted, self.outputs, self.horizon) if self._fresh else {}

    @cached_property
    def _judged_by(self) -> str:
        """A right model may simulate badly, if the plant is unstable or mostly driven by its disturbance."""
        simulates = all(it["simulation"].fit_percent >= 100 * (1 - POOR) for it in self.scores.values())
        return "simulation" if simulates and np.abs(self.poles).max(initial=0.0) <= UNSTABLE else "prediction"

    @property
    def _scores(self) -> dict[str, Score]:
        return {name: it["simulation"] for name, it in self.scores.items()}

    @property
    def _fresh_scores(self) -> dict[str, Score]:
        return {name: it["simulation"] for name, it in self.validation.items()}

    @property
    def _judged_scores(self) -> tuple[dict[str, Score], dict[str, Score]]:
        fitted, fresh = (
            {name: it[self._judged_by] for name, it in own.items()} for own in (self.scores, self.validation)
        )
        return fitted, fresh

    @property
    def records(self) -> list[Overlay]:
        return [it.overlay() for it in self._runs]

    @property
    def _fresh_records(self) -> list[Overlay]:
        return [it.overlay() for it in self._fresh]

    @property
    def _inputs(self) -> tuple[str, ...]:
        return self.inputs

    @property
    def _experiments(self) -> list[Experiment]:
        return [it.experiment for it in self._runs]

    @property
    def _estimates(self) -> dict[str, Estimate]:
        return self._parameters | self._derived

    @property
    def _meaningful(self) -> dict[str, Estimate]:
        """A single coefficient may move far while the response stays as it is."""
        return self._derived

    def _subject(self) -> Subject:
        return subject_of(self, self._spreads, self._has_instruments)

    def simulate(self, data: DataLike, *, experiment: int = 1) -> dict[str, Array]:
        """The response to a record's inputs, with the offset and the initial state of a fitted experiment."""
        like, record = self._number(experiment), self._read(data, need_outputs=False)
        simulated = self._simulator.simulate(record, self._runs[like].initial, like)
        return dict(zip(self.outputs, simulated.T, strict=True))

    def predict(self, data: DataLike, horizon: int = 1, *, experiment: int = 1) -> dict[str, Array]:
        """Each row from the outputs up to `horizon` rows before it. NaN where those, or the row's own, are missing."""
        record, horizon = self._read(data, need_outputs=True), whole_number("the horizon", horizon, 1, MOST_HORIZON)
        offset = self._simulator.offsets[self._number(experiment)]
        predicted = self._equations.predict(record.inputs, record.outputs, offset, horizon)
        return dict(zip(self.outputs, predicted.T, strict=True))

    def to_model(self, *, experiment: int = 1) -> "Model":
        """The equations without their noise, in observer form. It simulates as `simulate` does."""
        from symid.spec.loading import load
        from symid.spec.units import in_units_of

        like, memory = self._number(experiment), self._equations.memory
        fitted, offset = self._runs[like], self._simulator.offsets[like]
        terms = [term for term in self._terms if term.letter in "ab"]
        parameters: dict[str, Any] = {term.name: self._parameters[term.name].value for term in terms}
        states: dict[str, Any] = {}
        updates: dict[str, str] = {}
        outputs = {}
        for i, output in enumerate(self.outputs):
            sums = []
            for lag in range(memory + 1):
                products = [f" {self._product(it)}" for it in terms if (it.output, it.lag) == (i, lag)]
                sums.append((f"{output}_x{lag + 1}" * (lag < memory) + "".join(products)).removeprefix(" + ") or "0")
            if offset.any():
                name = "offset" if len(self.outputs) == 1 else f"offset_{output}"
                own = {"guess": offset[i], "per_experiment": True}
                parameters[name] = offset[i] if name in self._parameters else own
                sums[0] += f" + {name}"
            outputs[output] = sums[0].removeprefix("0 + ")
            states |= {f"{output}_x{k + 1}": {"guess": fitted.initial[k, i]} for k in range(memory)}
            updates |= {f"{output}_x{k + 1}": sums[k + 1].strip() for k in range(memory)}
        head = {"name": self.structure, "description": "; ".join(self.equations()), "sample_time": self.sample_time}
        tables = {"parameters": parameters, "states": states, "updates": updates, "outputs": outputs}
        model = load(head | {"inputs": self.inputs} | {key: table for key, table in tables.items() if table})
        return in_units_of(model, fitted.experiment.labels)

    @cached_property
    def _digits(self) -> int:
        """Return the digits that the printed coefficients need to simulate the first record as the model does."""
        run, offset = self._runs[0], self._simulator.offsets[0]
        # An unstable model is followed only until a rounding error has grown a hundredfold.
        growth = np.log(max(np.abs(self.poles).max(initial=0.0), 1 + 1e-12))
        u = run.experiment.inputs[: min(JUDGED_ROWS, 2 * self._equations.memory + 1 + int(np.log(100) / growth))]

        def simulated(digits: int) -> Array:
            a, b = (to_digits(it, digits) for it in (self._equations.a, self._equations.b))
            return replace(self._equations, a=a, b=b).simulate(u, to_digits(offset, digits), run.initial)

        return digits_needed(simulated, error=np.array([it.rmse for it in self._scores.values()]))

    def equations(self) -> list[str]:
        """The difference equations with their numbers, and with the first experiment's offset."""
        lines = []
        for i, output in enumerate(self.outputs):
            side = {letter: self._side(i, letter) for letter in "abcd"}
            level, measured = self._simulator.offsets[0, i], self._runs[0].experiment.outputs[:, i]
            offset = "" if abs(level) <= 1e-12 * np.nanmax(np.abs(measured), initial=0.0) else self._signed(level)
            right = (side["b"] + offset).removeprefix(" + ").replace(" - ", "-", side["b"].startswith(" - "))
            e, x, v = (self._own(symbol, i) for symbol in "exv")
            if self.structure in ("arx", "iv", "armax"):
                noise = f"{v if self.structure == 'iv' else e}(k){side['c']}"
                lines.append(f"{output}(k){side['a']} = {right} + {noise}")
                continue
            lines += [f"{x}(k){side['a']} = {right}", f"{output}(k) = {x}(k) + {v if self.structure == 'bj' else e}(k)"]
            lines += [f"{v}(k){side['d']} = {e}(k){side['c']}"] * (self.structure == "bj")
        return lines

    def to_dict(self) -> dict[str, Any]:
        def plain(scores: Mapping[str, Mapping[str, Score]]) -> dict[str, Any]:
            return {output: as_dicts(each) for output, each in scores.items()}

        return {
            **{name: getattr(self, name) for name in ("a", "b", "c", "d", "structure", "inputs", "sample_time")},
            "orders": vars(self.orders),
            "equations": self.equations(),
            **self._common_keys(),
            "derived": as_dicts(self.derived),
            "poles": [[pole.real, pole.imag] for pole in self.poles.astype(complex).tolist()],
            "outputs": plain(self.scores),
            "validation": plain(self.validation),
            "search": [vars(it.orders) | {"excess": it.excess, "held_out": it.held_out} for it in self.search],
        }

    def summary(self) -> Summary:
        poles = sorted((pole for pole in self.poles.astype(complex) if pole.imag >= 0), key=abs, reverse=True)
        named = [
            f"{pole.real:.{digits_of_root(pole, 4)}g}" + (f" ± {pole.imag:.4g}j" if pole.imag else "") for pole in poles
        ]
        trials = [(_spelt(it.orders), round(it.excess, 1), rounded(100 * it.held_out, 3)) for it in self.search]
        by = "by their simulation of held-out rows" if self.search and self.search[0].held_out >= 0 else "by BIC"
        start, (each, each_fresh) = starts_of(self._fresh), self._record_tables()
        blocks: list[Table | str] = [
            "\n".join(map(folded, self.equations())),
            estimate_table(self._with_model_errors(self._estimates), least_digits=self._digits),
            f"Poles in z: {', '.join(named)}" if named else "",
            _score_table(self.scores, "Simulation uses the inputs alone, from an initial state fitted to each record:"),
            each,
            _score_table(self.validation, f"On the validation data, with the initial state {start}:"),
            each_fresh,
            Table(
                ("NA,NB,NK", "BIC worse by", "Held-out error %"), trials, f"The best orders {by}, the chosen one first:"
            ),
        ]
        sampling = self._runs[0].experiment.labels.sampling(self.sample_time)
        title = f"{STRUCTURES[self.structure]}, orders {_spelt(self.orders)}, {sampling}"
        verdict = self._verdict("save it (--save-model) and use it as a model" if self._fresh else FRESH_DATA)
        return Summary(title, blocks, self.warnings, verdict, self._notes)

    def _number(self, experiment: int) -> int:
        return whole_number("the experiment", experiment, 1, len(self._runs)) - 1

    def _read(self, data: DataLike, need_outputs: bool) -> Experiment:
        experiment = as_experiment(data, self.inputs, self.outputs, need_outputs=need_outputs, dt=self.sample_time)
        require_interval(experiment, self.sample_time)
        return experiment

    def _noise(self, letter: str) -> Array:
        values = np.array([self._parameters[term.name].value for term in self._terms if term.letter == letter])
        return values if len(self.outputs) == 1 else values.reshape(len(self.outputs), len(values) // len(self.outputs))

    def _product(self, term: Term) -> str:
        if term.letter == "a":
            return f"- {term.name}*{self.outputs[term.source]}"
        return f"+ {term.name}*{self.inputs[term.source]}"

    def _own(self, symbol: str, output: int) -> str:
        """A name for an output's noise or noise-free value that no measured signal has."""
        name = symbol if len(self.outputs) == 1 else f"{symbol}_{self.outputs[output]}"
        return name + "'" * (name in (*self.inputs, *self.outputs))

    def _signed(self, value: float) -> str:
        return f" {'-' if value < 0 else '+'} {abs(value):.{self._digits}g}"

    def _side(self, output: int, letter: str) -> str:
        names = {
            "a": [self._own("x", output)] * len(self.outputs) if self.structure in ("oe", "bj") else self.outputs,
            "b": self.inputs,
            "c": [self._own("e", output)],
            "d": [self._own("v", output)],
        }[letter]
        return "".join(
            f"{self._signed(self._parameters[it.name].value)} {names[it.source]}(k{f'-{it.lag}' * (it.lag > 0)})"
            for it in self._terms
            if (it.output, it.letter) == (output, letter)
        )


def _score_table(scores: Mapping[str, Mapping[str, Score]], caption: str) -> Table:
    return score_table(((output, it) for output, each in scores.items() for it in each.values()), caption)


def _spelt(orders: Orders) -> str:
    """As `--orders` takes them."""
    return ",".join([str(orders.na), *(":".join(map(str, each)) for each in (orders.nb, orders.nk))])
