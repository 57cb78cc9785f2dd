"""A PEtab problem as a model with conditions, and the columns of its data.

Each pair of an equilibration and a simulation condition is one condition. A placeholder of an observable becomes its
value if it has one throughout; a column of the data if it is always a number; and else a constant that conditions set.
An observable that one experiment measures with several sets of those becomes several outputs.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from symid.arrays import Array
from symid.errors import ModelError, did_you_mean
from symid.exchange.formulas import TIME, Writer, bare, number, parsed
from symid.exchange.parameters import has_initialization_prior, is_estimated, parameter_entry
from symid.exchange.sbml import Network, Outside, document_of
from symid.exchange.tables import Problem, Row, entry, read_problem

_KINDS = ("observable", "noise")
_MOST_CELLS = 20_000_000
# What formulas see at the time `inf`: later than any equilibration runs, and with room for its powers.
_INFINITE_TIME = 1e20


class Converted(NamedTuple):
    document: dict[str, Any]
    columns: dict[str, Any]
    notes: list[str]
    files: list[str]


@dataclass
class _Reading:
    row: Row
    condition: str
    time: float
    # By placeholder.
    overrides: dict[str, str | float]
    # By column of the data.
    cells: dict[str, float] = field(default_factory=dict)


def converted(text: str, label: str) -> Converted:
    return _Converter(text, label).result()


class _Converter:
    def __init__(self, text: str, label: str) -> None:
        self.label, self.problem = label, read_problem(text, label)
        problem = self.problem
        self.outside = _outside(problem)
        self.network = Network(problem.sbml, problem.sbml_label, self.outside)
        self.notes = list(problem.notes)
        self.parameters: dict[str, Any] = {}
        self.constants = dict(self.network.values)
        self.conditions: dict[str, dict[str, Any]] = {}
        self.outputs: dict[str, Any] = {}
        self.inputs: list[str] = []
        self._steady: list[str] = []
        self._pairs: dict[tuple[tuple[str, ...], bool], str] = {}

    def result(self) -> Converted:
        self._require_uses()
        self._add_parameters()
        readings = defaultdict(list)
        for row in self.problem.measurements:
            if (name := row.text("observableId")) not in self.problem.observables:
                raise row.error(f"there is no observable '{name[:40]}'")
            readings[name].append(self._reading(row, name))
        for name, own in readings.items():
            self._add_observable(name, own)
        if offset := self.network.time_offset:
            self.constants[offset] = 0.0
            for name in self._steady:
                self.conditions[name][offset] = _INFINITE_TIME
        if lacking := [name for name, it in self.constants.items() if it is None]:
            raise ModelError(f"{self.problem.sbml_label}: '{lacking[0]}' has no value")
        values = {"inputs": self.inputs or "", "parameters": self.parameters, "constants": self.constants}
        document = document_of(self.network, values, {"outputs": self.outputs, "conditions": self.conditions})
        columns = self._columns([it for own in readings.values() for it in own])
        return Converted(document, columns, self.notes, self.problem.files)

    def _require_uses(self) -> None:
        """Refuse a column of the conditions that would change nothing, and note such a parameter: both are slips."""
        problem, parts = self.problem, self.network.parts
        cells = [row.text(f"{kind}Formula") for row in problem.observables.values() for kind in _KINDS]
        cells += {row.cells.get(f"{kind}Parameters", "") for row in problem.measurements for kind in _KINDS}
        cells += [it for row in problem.conditions.values() for it in _settings(row).values()]
        used = {*parts, *re.findall(r"\w+", " ".join(cells))}
        for row in problem.conditions.values():
            for key in (it for it in _settings(row) if it not in used):
                hint = did_you_mean(key, parts)
                raise row.error(f"the column '{key[:40]}' is no species, compartment or global parameter{hint}")
        if unused := [name for name in problem.parameters if name not in used]:
            self.notes.append(
                f"{problem.parameters[unused[0]].place}: '{unused[0]}' has no effect: it is no global parameter of the "
                "model, and no table uses it" + (f". So it is with {len(unused) - 1} more" if unused[1:] else "")
            )

    def _add_parameters(self) -> None:
        network = self.network
        for key in sorted(self.outside.settings - network.states - self.outside.parameters):
            if network.name(key) not in network.tables["definitions"]:
                self.constants[network.name(key)] = self.constants.get(network.name(key)) or 0.0
        for identifier, row in self.problem.parameters.items():
            with row.blamed():
                network.require_settable(identifier)
            if identifier in self.outside.settings:
                raise row.error(f"'{identifier}' is set by the conditions, so it cannot stand here")
            name = network.parameter_name(identifier)
            if is_estimated(row):
                self.constants.pop(name, None)
                self.parameters[name] = parameter_entry(row, self.notes)
            else:
                self.constants[name] = row.number("nominalValue")
        if any(map(has_initialization_prior, self.problem.parameters.values())):
            self.notes.append(f"{self.label}: initialization priors are not used; starts are spread over the bounds")

    def _value(self, value: str | float, row: Row) -> str | float:
        if not isinstance(value, str):
            if not math.isfinite(value):
                raise row.error(f"{value} is not a finite number")
            return value
        with row.blamed():
            name = self.network.parameter_name(value)
        if name not in self.parameters and name not in self.constants:
            raise row.error(f"'{value}' is not a parameter with a value of its own")
        return name

    def _condition(self, path: tuple[str, ...], row: Row, is_measured: bool) -> str:
        """The name of the last condition of `path`, after equilibria under those before it.

        An empty name means going on unchanged, which is how a measurement at infinite time sees an equilibrium.
        """
        if (path, is_measured) not in self._pairs:
            identifier = path[-1] or path[-2]
            for it in filter(None, path):
                if it not in self.problem.conditions:
                    raise row.error(f"there is no condition '{it[:40]}'")
            own: dict[str, Any] = self._settings(path)
            name = identifier + ("_steady" if not path[-1] else "" if is_measured else "_equilibrium")
            name += f"_after_{path[0]}" * (name in self.conditions)
            while name in self.conditions:
                name += "_"
            self.conditions[name], self._pairs[path, is_measured] = own | {"outputs": []}, name
            if not path[-1]:
                self._steady.append(name)
            if len(path) > 1:
                self.conditions[name]["equilibrate"] = self._condition(path[:-1], row, False)
        return self._pairs[path, is_measured]

    def _settings(self, path: tuple[str, ...]) -> dict[str, str | float]:
        """Return the entries of the last condition of `path`."""
        network, follows = self.network, len(path) > 1
        if not path[-1]:
            return {key: it for key, it in self._settings(path[:-1]).items() if key not in network.tables["states"]}
        row = self.problem.conditions[path[-1]]
        given = _settings(row)
        for key in sorted(self.outside.settings - given.keys() - (network.states if follows else set())):
            if key not in network.parts or not network.has_start(key):
                raise row.error(f"'{key}' is blank, and the model has no value for it")
            is_compartment = network.parts[key].getElementName() == "compartment"
            if follows and is_compartment and key in self.problem.conditions[path[0]].cells:
                raise row.error(f"'{key}' is blank, and PEtab does not say whether the size under '{path[0]}' lasts")
        entries: dict[str, str | float] = {}
        for key, cell in given.items():
            if given.get(cell, cell) != cell:
                raise row.error(f"'{key}' is set to '{cell}', which this row sets too; give the value itself")
            with row.blamed():
                entries |= network.settings(key, self._value(entry(cell), row), follows)
        return entries

    def _reading(self, row: Row, observable: str) -> _Reading:
        time, path = row.number("time"), (row.text("simulationConditionId"),)
        if time < 0:
            raise row.error("a time before zero is not supported")
        if not math.isfinite(row.number("measurement")):
            raise row.error("the measurement is not a finite number")
        before = (row.cells["preequilibrationConditionId"],) if "preequilibrationConditionId" in row.cells else ()
        condition = self._condition((*before, *path, *[""] * math.isinf(time)), row, True)
        # A name that the condition sets stands for what it is set to.
        cells = self.problem.conditions[path[0]].cells

        def meant(value: str | float) -> str | float:
            is_set = value in self.outside.settings and value in cells and value not in self.network.states
            return entry(cells[str(value)]) if is_set else value

        overrides = {
            f"{kind}Parameter{k}_{observable}": self._value(meant(it), row)
            for kind in _KINDS
            for k, it in enumerate(row.entries(f"{kind}Parameters"), start=1)
        }
        return _Reading(row, condition, 0.0 if math.isinf(time) else time, overrides)

    def _add_observable(self, identifier: str, readings: list[_Reading]) -> None:
        row = self.problem.observables[identifier]
        formulas = " ".join(row.text(f"{kind}Formula") for kind in _KINDS)
        holders = sorted(set(re.findall(rf"\b(?:observable|noise)Parameter\d+_{identifier}\b", formulas)))
        for it in readings:
            if set(it.overrides) != set(holders):
                raise it.row.error(
                    f"'{identifier}' has {len(holders)} placeholder(s), which these overrides do not match"
                )
        values = {name: {it.overrides[name] for it in readings} for name in holders}
        fixed = {name: next(iter(it)) for name, it in values.items() if len(it) == 1}
        by_condition = [
            name for name in holders if name not in fixed and any(isinstance(it, str) for it in values[name])
        ]
        variants: dict[str, dict[tuple[Any, ...], int]] = defaultdict(dict)
        outputs: list[tuple[str, dict[str, str]]] = []
        for it in readings:
            own = variants[it.condition]
            variant = own.setdefault(tuple(it.overrides[name] for name in by_condition), len(own))
            if variant == len(outputs):
                outputs.append(self._add_output(identifier, variant, holders, fixed, by_condition))
            output, names = outputs[variant]
            if self.outputs[output].get("scale") and it.row.number("measurement") <= 0:
                raise it.row.error(f"'{identifier}' has a logarithmic scale, so the measurement must be above zero")
            condition = self.conditions[it.condition]
            condition |= {names[name]: it.overrides[name] for name in by_condition}
            condition["outputs"] += [output] * (output not in condition["outputs"])
            it.cells = {output: it.row.number("measurement")}
            it.cells |= {names[name]: float(it.overrides[name]) for name in names if name not in by_condition}

    def _add_output(
        self,
        identifier: str,
        variant: int,
        holders: list[str],
        fixed: Mapping[str, str | float],
        by_condition: list[str],
    ) -> tuple[str, dict[str, str]]:
        """Its name, and those of the placeholders that vary."""
        network, row, suffix = self.network, self.problem.observables[identifier], f"_{variant + 1}" * bool(variant)
        output = network.fresh(identifier + suffix)
        names = {it: network.fresh(it + suffix) for it in holders if it not in fixed}
        self.constants |= {names[it]: 1.0 for it in by_condition}
        self.inputs += [name for it, name in names.items() if it not in by_condition]
        known = names | {name: it if isinstance(it, str) else number(it) for name, it in fixed.items()}

        def name_of(name: str) -> str:
            if name in known:
                return known[name]
            return network.name(TIME if name in ("t", "time") and not network.knows(name) else name)

        with row.blamed():
            equation = Writer(name_of, network.expansion).value(parsed(row.text("observableFormula"), network.model))
            known |= {} if network.knows(identifier) else {identifier: equation}
            noise = Writer(name_of, network.expansion).value(parsed(row.text("noiseFormula"), network.model))
        scale = row.choice("observableTransformation", ("lin", "log", "log10"))
        if scale == "log10" or noise in ("log", "proportional"):
            # In brackets, a parameter of that name is not taken for the word.
            noise = f"({noise}*log(10))" if scale == "log10" else f"(({noise}))"
        self.outputs[output] = {"equation": bare(equation), "noise": bare(noise)}
        self.outputs[output] |= {"scale": "log"} if scale != "lin" else {}
        if row.choice("noiseDistribution", ("normal", "laplace")) == "laplace":
            self.outputs[output]["distribution"] = "laplace"
        return output, names

    def _columns(self, readings: list[_Reading]) -> dict[str, Any]:
        """A row for each condition and time, and one more for each replicate."""
        rows: dict[tuple[str, float], list[dict[str, float]]] = defaultdict(list)
        counts: dict[tuple[str, float, str], int] = defaultdict(int)
        for it in readings:
            own, key = rows[it.condition, it.time], (it.condition, it.time, next(iter(it.cells)))
            if counts[key] == len(own):
                own.append({})
            own[counts[key]] |= it.cells
            counts[key] += 1
        order = {name: k for k, name in enumerate(self.conditions)}
        flat = [(*key, it) for key in sorted(rows, key=lambda it: (order[it[0]], it[1])) for it in rows[key]]
        if len(flat) * (len(self.outputs) + len(self.inputs)) > _MOST_CELLS:
            raise ModelError(f"{self.label}: as a table, the data passes the limit of {_MOST_CELLS} cells")
        columns: dict[str, Array] = {name: np.full(len(flat), np.nan) for name in (*self.inputs, *self.outputs)}
        for k, (_, _, cells) in enumerate(flat):
            for name, value in cells.items():
                columns[name][k] = value
        for name in self.inputs:
            # Where its output is not measured, any of its values will do.
            columns[name] = np.nan_to_num(columns[name], nan=float(np.nanmedian(columns[name])))
        return {"condition": [it[0] for it in flat], "t": np.array([it[1] for it in flat]), **columns}


def _settings(row: Row) -> dict[str, str]:
    return {key: it for key, it in row.cells.items() if key not in ("conditionId", "conditionName")}


def _outside(problem: Problem) -> Outside:
    rows = problem.conditions.values()
    counts = Counter(key for row in rows for key in _settings(row))
    return Outside(
        parameters=frozenset(problem.parameters),
        settings=frozenset(counts),
        blanks=frozenset(key for key, count in counts.items() if count < len(rows)),
        equilibrates=any("preequilibrationConditionId" in it.cells for it in problem.measurements),
        has_infinite_times=any(math.isinf(it.number("time")) for it in problem.measurements),
    )
