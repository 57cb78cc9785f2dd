"""A fitted difference equation: its coefficients, scores, text and model file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from symid.arrays import Array
from symid.blackbox.polynomial.difference import DifferenceEquations, Orders
from symid.blackbox.polynomial.orders import Trial
from symid.blackbox.polynomial.scoring import ScoredRecord, scores_of
from symid.blackbox.records import require_interval
from symid.blackbox.regression import folded
from symid.data.experiment import DataLike, Experiment, as_experiment
from symid.errors import whole_number
from symid.results.estimates import Estimate, Estimation, as_dicts, estimate_table
from symid.results.scores import Score, score_table
from symid.results.summary import Summary, Table, rounded
from symid.results.verdict import FRESH_DATA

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
class ArxResult(Estimation):
    """`parameters` has the coefficients, and `derived` the static gains and a first-order model's time constant."""

    structure: str
    orders: Orders
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    sample_time: float
    horizon: int
    parameters: dict[str, Estimate]
    derived: dict[str, Estimate]
    search: tuple[Trial, ...]
    converged: bool
    warnings: tuple[str, ...]
    _equations: DifferenceEquations = field(repr=False)
    _terms: tuple[Term, ...] = field(repr=False)
    _runs: tuple[ScoredRecord, ...] = field(repr=False)
    _fresh: tuple[ScoredRecord, ...] = field(repr=False)
    _notes: tuple[str, ...] = ()
    doubts: dict[str, str] = field(default_factory=dict)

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

    @property
    def scores(self) -> dict[str, dict[str, Score]]:
        """By output and by kind, on the records that were fitted."""
        return self._scores(self._runs)

    @property
    def validation(self) -> dict[str, dict[str, Score]]:
        return self._scores(self._fresh) if self._fresh else {}

    def simulate(self, data: DataLike, *, experiment: int = 1) -> dict[str, Array]:
        """The response to a record's inputs, with the offset and the initial state of a fitted experiment."""
        fitted, record = self._run(experiment), self._read(data, need_outputs=False)
        simulated = self._equations.simulate(record.inputs, fitted.offset, fitted.initial)
        return dict(zip(self.outputs, simulated.T, strict=True))

    def predict(self, data: DataLike, horizon: int = 1, *, experiment: int = 1) -> dict[str, Array]:
        """Each row from the outputs up to `horizon` rows before it. NaN where those, or the row's own, are missing."""
        record, horizon = self._read(data, need_outputs=True), whole_number("the horizon", horizon, 1, MOST_HORIZON)
        predicted = self._equations.predict(record.inputs, record.outputs, self._run(experiment).offset, horizon)
        return dict(zip(self.outputs, predicted.T, strict=True))

    def to_model(self, *, experiment: int = 1) -> "Model":
        """The equations without their noise, in observer form. It simulates as `simulate` does."""
        from symid.spec.loading import load
        from symid.spec.units import in_units_of

        fitted, memory = self._run(experiment), self._equations.memory
        terms = [term for term in self._terms if term.letter in "ab"]
        parameters: dict[str, Any] = {term.name: self.parameters[term.name].value for term in terms}
        states: dict[str, Any] = {}
        updates: dict[str, str] = {}
        outputs = {}
        for i, output in enumerate(self.outputs):
            sums = []
            for lag in range(memory + 1):
                products = [f" {self._product(it)}" for it in terms if (it.output, it.lag) == (i, lag)]
                sums.append((f"{output}_x{lag + 1}" * (lag < memory) + "".join(products)).removeprefix(" + ") or "0")
            if fitted.offset.any():
                name = "offset" if len(self.outputs) == 1 else f"offset_{output}"
                own = {"guess": fitted.offset[i], "per_experiment": True}
                parameters[name] = fitted.offset[i] if name in self.parameters else own
                sums[0] += f" + {name}"
            outputs[output] = sums[0].removeprefix("0 + ")
            states |= {f"{output}_x{k + 1}": {"guess": fitted.initial[k, i]} for k in range(memory)}
            updates |= {f"{output}_x{k + 1}": sums[k + 1].strip() for k in range(memory)}
        head = {"name": self.structure, "description": "; ".join(self.equations()), "sample_time": self.sample_time}
        tables = {"parameters": parameters, "states": states, "updates": updates, "outputs": outputs}
        model = load(head | {"inputs": self.inputs} | {key: table for key, table in tables.items() if table})
        return in_units_of(model, fitted.experiment.labels)

    def equations(self) -> list[str]:
        """The difference equations with their numbers, and with the first experiment's offset."""
        lines = []
        for i, output in enumerate(self.outputs):
            side = {letter: self._side(i, letter) for letter in "abcd"}
            first = self._runs[0]
            is_rounding = abs(first.offset[i]) <= 1e-12 * np.nanmax(np.abs(first.experiment.outputs[:, i]), initial=0.0)
            offset = "" if is_rounding else _signed(first.offset[i])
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
        named = [f"{pole.real:.4g}" + (f" ± {pole.imag:.4g}j" if pole.imag else "") for pole in poles]
        trials = [(_spelt(it.orders), round(it.excess, 1), rounded(100 * it.held_out, 3)) for it in self.search]
        by = "by their simulation of held-out rows" if self.search and self.search[0].held_out >= 0 else "by BIC"
        start = ", or ".join(dict.fromkeys(it.start for it in self._fresh))
        blocks: list[Table | str] = [
            "\n".join(map(folded, self.equations())),
            estimate_table(self._estimates()),
            f"Poles in z: {', '.join(named)}" if named else "",
            _score_table(self.scores, "Simulation uses the inputs alone, from an initial state fitted to each record:"),
            _score_table(self.validation, f"On the validation data, with the initial state {start}:"),
            Table(
                ("NA,NB,NK", "BIC worse by", "Held-out error %"), trials, f"The best orders {by}, the chosen one first:"
            ),
        ]
        sampling = self._runs[0].experiment.labels.sampling(self.sample_time)
        title = f"{STRUCTURES[self.structure]}, orders {_spelt(self.orders)}, {sampling}"
        verdict = self._verdict("save it (--save-model) and use it as a model" if self._fresh else FRESH_DATA)
        return Summary(title, blocks, self.warnings, verdict, self._notes)

    def _estimates(self) -> dict[str, Estimate]:
        return self.parameters | self.derived

    def _scores(self, runs: Sequence[ScoredRecord]) -> dict[str, dict[str, Score]]:
        labels, each = self._runs[0].experiment.labels, zip(self.outputs, scores_of(runs, self.horizon), strict=True)
        return {name: {kind: it.labelled(labels, name) for kind, it in own.items()} for name, own in each}

    def _run(self, experiment: int) -> ScoredRecord:
        return self._runs[whole_number("the experiment", experiment, 1, len(self._runs)) - 1]

    def _read(self, data: DataLike, need_outputs: bool) -> Experiment:
        experiment = as_experiment(data, self.inputs, self.outputs, need_outputs=need_outputs, dt=self.sample_time)
        require_interval(experiment, self.sample_time)
        return experiment

    def _noise(self, letter: str) -> Array:
        values = np.array([self.parameters[term.name].value for term in self._terms if term.letter == letter])
        return values if len(self.outputs) == 1 else values.reshape(len(self.outputs), len(values) // len(self.outputs))

    def _product(self, term: Term) -> str:
        if term.letter == "a":
            return f"- {term.name}*{self.outputs[term.source]}"
        return f"+ {term.name}*{self.inputs[term.source]}"

    def _own(self, symbol: str, output: int) -> str:
        """A name for an output's noise or noise-free value that no measured signal has."""
        name = symbol if len(self.outputs) == 1 else f"{symbol}_{self.outputs[output]}"
        return name + "'" * (name in (*self.inputs, *self.outputs))

    def _side(self, output: int, letter: str) -> str:
        names = {
            "a": [self._own("x", output)] * len(self.outputs) if self.structure in ("oe", "bj") else self.outputs,
            "b": self.inputs,
            "c": [self._own("e", output)],
            "d": [self._own("v", output)],
        }[letter]
        return "".join(
            f"{_signed(self.parameters[it.name].value)} {names[it.source]}(k{f'-{it.lag}' * (it.lag > 0)})"
            for it in self._terms
            if (it.output, it.letter) == (output, letter)
        )


def _score_table(scores: Mapping[str, Mapping[str, Score]], caption: str) -> Table:
    return score_table(((output, it) for output, each in scores.items() for it in each.values()), caption)


def _signed(value: float) -> str:
    return f" {'-' if value < 0 else '+'} {abs(value):.6g}"


def _spelt(orders: Orders) -> str:
    """As `--orders` takes them."""
    return ",".join([str(orders.na), *(":".join(map(str, each)) for each in (orders.nb, orders.nk))])
