"""The one model type."""

import copy
import hashlib
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import PurePath
from typing import Any, Literal

import sympy as sp
import tomli_w

from symid.errors import InputWarning, ModelError, did_you_mean, listed
from symid.files import PathLike, write_atomically
from symid.spec.building.builder import model_fields
from symid.spec.building.choosing import document_under
from symid.spec.building.condition_table import with_table
from symid.spec.building.declarations import Declarations
from symid.spec.building.source import Source
from symid.spec.building.typeset import equations
from symid.spec.language.functions import value_of
from symid.spec.one_condition import plain_model
from symid.spec.parts import (
    TIME,
    Condition,
    Delayed,
    Event,
    Filtering,
    Input,
    Network,
    Output,
    Parameter,
    RestLevel,
    Spectral,
    State,
    reached_from,
)


@dataclass(frozen=True)
class FittedRecord:
    """What reproduces a fit's simulation of one record: the unknowns, the integrator and its controls."""

    values: list[float]
    integrator: str
    controls: list[float]


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """An immutable symbolic model. Get one from `symid.load`.

    Transfer blocks are already states and delays, and definitions are written into the equations.
    Constants stay symbols, so that changing one compiles nothing.
    """

    name: str
    description: str
    label: str
    sample_time: float | None
    inputs: tuple[Input, ...]
    parameters: tuple[Parameter, ...]
    constants: Mapping[str, float]
    states: tuple[State, ...]
    outputs: tuple[Output, ...]
    # Unknown initial states and estimated operating points.
    record_parameters: tuple[Parameter, ...]
    rest_levels: tuple[RestLevel, ...]
    delays: tuple[Delayed, ...]
    # Definitions and transfer entries by name, and the entries as written, in `s` or `z`.
    signals: Mapping[str, sp.Expr]
    transfers: Mapping[str, sp.Expr]
    derived: Mapping[str, sp.Expr]
    # The size of the white noise that drives a state.
    process_noise: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    # Each inequality between parameters, as an expression that must not be above zero.
    constraints: Mapping[str, sp.Expr] = field(default_factory=dict)
    # When the initial values hold, if not at each record's first row.
    start_time: float | None = None
    events: tuple[Event, ...] = ()
    # Each algebraic unknown's solution, after those that it uses. The equations hold these already.
    algebraic: Mapping[str, sp.Expr] = field(default_factory=dict)
    conditions: Mapping[str, Condition] = field(default_factory=dict)
    networks: tuple[Network, ...] = ()
    # Whether a fit may leave outputs unmeasured.
    _any_outputs: bool = False
    # Of the dynamics that the compiler takes from a model with conditions. Its start follows its knowns.
    _is_core: bool = False
    # Of the plain model of one condition: the whole model, that condition's name, and the model whose equilibrium
    # gives the initial values.
    _study: "Model | None" = None
    _condition: str = ""
    _stage: "Model | None" = None
    # The constants that set how many names there are.
    _sizes: frozenset[str] = frozenset()
    _spectral: Spectral | None = None
    _filtering: Filtering | None = None
    _document: Mapping[str, Any] = field(default_factory=dict)
    # Of a fitted model: the records it was fitted to, by a digest of their samples.
    fitted_records: Mapping[str, FittedRecord] = field(default_factory=dict)

    @property
    def kind(self) -> Literal["static", "discrete", "continuous"]:
        if not self.states:
            return "static"
        return "continuous" if self.sample_time is None else "discrete"

    @cached_property
    def unknowns(self) -> tuple[Parameter, ...]:
        """What a fit estimates, in the order of a Jacobian's columns."""
        return (*(parameter for parameter in self.parameters if not parameter.fixed), *self.record_parameters)

    @cached_property
    def _weights(self) -> frozenset[str]:
        """Of the networks. No single one means anything."""
        return frozenset(name for it in self.networks for name in it.weights)

    @cached_property
    def knowns(self) -> Mapping[str, float]:
        """The values of constants and fixed parameters."""
        fixed = {p.name: p.guess for p in self.parameters if p.fixed and p.guess is not None}
        return {**self.constants, **fixed}

    @property
    def equations(self) -> list[sp.Expr]:
        """Of the states, and then of the outputs."""
        return [state.equation for state in self.states] + [output.equation for output in self.outputs]

    @property
    def _of_events(self) -> list[sp.Expr]:
        return [it for event in self.events for it in event.expressions]

    @cached_property
    def needs_time(self) -> bool:
        timed = any(it.has(TIME) for it in [*(output.equation for output in self.outputs), *self._noises])
        return bool(self.states or self.delays) or timed

    @property
    def _noises(self) -> list[sp.Expr]:
        return [*self.process_noise.values(), *(it.noise for it in self.outputs if isinstance(it.noise, sp.Expr))]

    @cached_property
    def has_noise_model(self) -> bool:
        """Whether a fit maximises a likelihood that is more than a sum of squares."""
        return bool(self.process_noise) or any(output.has_noise_model for output in self.outputs)

    @cached_property
    def noisy_states(self) -> tuple[int, ...]:
        """The numbers of the states that process noise reaches."""
        reached = reached_from(self.process_noise, self.states)
        return tuple(i for i, state in enumerate(self.states) if state.symbol in reached)

    @cached_property
    def noise_only(self) -> frozenset[str]:
        """The parameters and inputs that describe the noise, and have no effect on a simulation."""
        starts = [state.initial for state in self.states if state.initial is not None]
        plant = [*self.equations, *self._of_events, *starts, *(delay.length for delay in self.delays)]
        used = {str(it) for part in plant for it in part.free_symbols} | {delay.source for delay in self.delays}
        named = {str(it) for noise in self._noises for it in noise.free_symbols}
        filled = [pair for it in self.conditions.values() for pair in (*it.values.items(), *it.starts.items())]
        used |= {str(source) for key, source in filled if key in used or key not in named}
        named = (named | {str(source) for key, source in filled if key in named}) - used
        return frozenset(it.name for it in (*self.parameters, *self.inputs) if it.name in named)

    @cached_property
    def _names_in_equations(self) -> frozenset[str]:
        """The names that a simulation or its noise depends on, before any condition fills them."""
        starts = [state.initial for state in self.states if state.initial is not None]
        parts = [*self.equations, *self._of_events, *starts, *self._noises, *(delay.length for delay in self.delays)]
        return frozenset(str(it) for part in (*parts, *self.transfers.values()) for it in part.free_symbols)

    def _require_form_in_time(self) -> None:
        if self._spectral:
            raise ModelError(self._spectral.refusal)

    @property
    def _measured_conditions(self) -> list[str]:
        return [name for name, condition in self.conditions.items() if condition.outputs != ()]

    def _chain(self, name: str) -> list[Condition]:
        """Return the condition, the one whose equilibrium it starts from, and so on."""
        chain = [self.conditions[name]]
        while chain[-1].equilibrate is not None:
            chain.append(self.conditions[chain[-1].equilibrate])
        return chain

    @cached_property
    def _overridden(self) -> set[str]:
        """The constants and fixed parameters that have no effect, since every condition sets them."""
        sources = {source for condition in self.conditions.values() for source in condition.sources}
        slots = [set(condition.values) for condition in self.conditions.values()]
        return set.intersection(*slots) - sources if slots else set()

    def _plain(self, name: str = "", *, equilibrated: bool = True) -> "Model":
        """Return the plain model of a condition, by default of the only one. A model without any is its own."""
        if not self.conditions:
            return self
        if not name:
            name, *others = self._measured_conditions or self.conditions
            if others:
                raise ModelError(
                    f"{self.label}: this takes one of the conditions {listed([name, *others][:20], 'or')}; choose it "
                    "with --condition, or in Python with Model.under"
                )
        if (name, equilibrated) not in self._plain_models:
            self._plain_models[name, equilibrated] = plain_model(self, name, equilibrated=equilibrated)
        return self._plain_models[name, equilibrated]

    @cached_property
    def _plain_models(self) -> dict[tuple[str, bool], "Model"]:
        return {}

    def under(self, *conditions: str) -> "Model":
        """Return the model under some of its conditions only.

        Parameters
        ----------
        *conditions : str
            Their names. Those whose equilibrium they start from are kept too, but not measured.

        Returns
        -------
        Model
            It lacks the copies of parameters that only other conditions use, and leaves out the rows that were
            measured under those. With one condition, that one's numbers are its constants, and records need no label.
        """
        if not self.conditions:
            raise ModelError(f"{self.label}: the model has no conditions; give them in [conditions], or as a table")
        if not conditions:
            raise ModelError(f"{self.label}: name at least one of its conditions")
        for name in conditions:
            if name not in self.conditions:
                raise ModelError(
                    f"{self.label}: there is no condition '{name}'{did_you_mean(str(name), self.conditions)}"
                )
        names = list(dict.fromkeys(conditions))
        if len(names) > 1 and set(names) == self.conditions.keys():
            return self
        source = Source(self.label)
        bare = (
            build_model(self.to_dict() | {"conditions": {}}, source, self.name)
            if self.derived or self.constraints
            else self
        )
        chosen = build_model(document_under(self, names, bare), source, self.name)
        places = {unknown.name: k for k, unknown in enumerate(self.unknowns)}
        records = {
            key: replace(record, values=[record.values[places[unknown.name]] for unknown in chosen.unknowns])
            for key, record in self.fitted_records.items()
        }
        return replace(chosen, fitted_records=records)

    def with_conditions(self, table: Any) -> "Model":
        """Return a copy with the conditions in a text file, a workbook, a DataFrame, or a dict of dicts."""
        document = with_table(self._document, Declarations(self.to_dict(), Source(self.label)), table)
        label = f"{self.label} with {table}" if isinstance(table, str | PurePath) else self.label
        return replace(build_model(document, Source(label), self.name), label=self.label)

    def holding_noise(self) -> "Model":
        """The model with the parameters of its noise fixed, for methods that look at the plant alone."""
        if not (held := [it for it in self.unknowns if it.name in self.noise_only]):
            return self
        unset = {it.name: min(max(1.0, it.min), it.max) for it in held if it.guess is None}
        return self.with_values(unset, fixed=[it.name for it in held])

    def for_planning(self) -> "Model":
        """The plant alone, with each output's noise as a number if the guesses make it one, and otherwise left open."""
        if not self.has_noise_model:
            return self
        if self.conditions:
            # The noise may differ between them, so each one's plain model does the rest.
            return self.holding_noise()
        given = {it.name: it.guess for it in self.unknowns if it.guess is not None}
        levels, held = {} if self.process_noise else self.stated_noise(given), self.holding_noise()
        outputs = tuple(replace(it, noise=levels.get(it.name)) for it in held.outputs)
        inputs = tuple(it for it in held.inputs if it.name not in self.noise_only)
        return replace(held, inputs=inputs, outputs=outputs, process_noise={})

    def stated_noise(self, values: Mapping[str, float] | None = None) -> dict[str, float]:
        """The noise of each output whose `noise` is one number, given the knowns and any other `values`."""
        known = {**self.knowns, **(values or {})}
        return {
            it.name: it.noise if isinstance(it.noise, float) else value_of(it.noise, known)
            for it in self.outputs
            if isinstance(it.noise, float | sp.Expr) and set(map(str, sp.S(it.noise).free_symbols)) <= known.keys()
        }

    @cached_property
    def structure(self) -> str:
        """A digest of all that a compiled program depends on: equations and names, but no values."""
        parts = (
            self.kind,
            [(signal.name, signal.hold) for signal in self.inputs],
            [unknown.name for unknown in self.unknowns],
            [*self.knowns, *(level.name for level in self.rest_levels)],
            [(state.name, _text(state.initial), _text(state.equation)) for state in self.states],
            [state.guess for state in self.states if state.initial is None],
            [_text(output.equation) for output in self.outputs],
            [(delay.name, delay.kind, delay.source, _text(delay.length)) for delay in self.delays],
        )
        events: list[Any] = [
            ([state.name for state, _ in it.resets], list(map(_text, it.expressions))) for it in self.events
        ]
        # A model without these options has the digest that stored results hold.
        options = [(it.persistent, it.from_trigger, it.armed_at) for it in self.events]
        events += options if set(options) - {(False, False, None)} else []
        marks = ["core"] if self._is_core else []
        if self._stage:
            marks.append(f"after {self._stage.structure} {[output.name for output in self._stage.outputs]}")
        return hashlib.sha256(repr((*parts, *events, *marks)).encode()).hexdigest()

    def with_values(self, values: Mapping[str, float] | None = None, *, fixed: Iterable[str] = ()) -> "Model":
        """A copy with other guesses or constants, in which the parameters named in `fixed` are held."""
        document, values, fixed = self.to_dict(), {name: float(x) for name, x in (values or {}).items()}, list(fixed)
        parameters = [parameter.name for parameter in self.parameters]
        values = self._of_copies(values) | values
        starts = [unknown.name for unknown in self.record_parameters if unknown.name.endswith("(0)")]
        for level in [it.name for it in self.record_parameters if it.name in values and it.name not in starts]:
            outputs = document["outputs"]
            outputs = document["outputs"] = {name: name for name in outputs} if isinstance(outputs, list) else outputs
            name, _, key = level.removesuffix(")").partition("(")
            entry = outputs[name]
            outputs[name] = (entry if isinstance(entry, dict) else {"equation": entry}) | {key: values.pop(level)}
        # An element of a range gets an entry of its own.
        written = cache(lambda: Declarations(self.to_dict(), Source(self.label)))
        for name in [*values, *fixed]:
            if name not in (known := [*parameters, *self.constants, *starts]):
                raise ModelError(f"{self.label}: there is no parameter or constant '{name}'{did_you_mean(name, known)}")
            section, key = ("states", name[:-3]) if name in starts else ("parameters", name)
            section = "constants" if name in self.constants else section
            if key not in document[section]:
                if "in" not in (origin := written().source.origins[section, key]).replace("[", " ").split()[1:]:
                    del document[section][origin]
                document[section][key] = copy.deepcopy(written().entries[section, key])
            if name in self.constants:
                document["constants"][name] = values.get(name, self.constants[name])
                continue
            entry = document[section][key]
            entry = entry if isinstance(entry, dict) else {} if entry == "unknown" else {"guess": entry}
            nominal = entry.pop("nominal", None)
            if name in values:
                entry |= {"guess": values[name]}
            elif nominal is not None:
                entry = {"guess": nominal}
            if name in fixed:
                entry = entry.get("guess", 0.0) if name in starts else entry | {"fixed": True}
            document[section][key] = entry
        changed = build_model(document, Source(self.label), self.name)
        return changed._plain(self._condition) if self._condition else changed

    def _of_copies(self, values: Mapping[str, float]) -> dict[str, float]:
        """Return the values for the copies of each name that has no effect itself. Warn of one without copies."""
        found: dict[str, float] = {}
        for name in sorted(self._overridden & values.keys()):
            fillers = (str(condition.values[name]) for condition in self.conditions.values())
            copies = [filler for filler in fillers if filler.startswith(f"{name}_")]
            found |= dict.fromkeys(copies, values[name])
            if not copies and values[name] != self.knowns.get(name):
                cause = f"every condition sets '{name}', so its own value has no effect"
                warnings.warn(f"{self.label}: {cause}", InputWarning, 3)
        return found

    def to_dict(self) -> dict[str, Any]:
        """The model as the tables of its file; `symid.load` takes them back."""
        return copy.deepcopy(dict(self._document))

    def to_toml(self) -> str:
        """The model as the text of a model file."""
        document = {"name": self.name, **self._document}
        sections = {key: value for key, value in document.items() if isinstance(value, dict)}
        blocks = [_lines({key: value for key, value in document.items() if key not in sections})]
        blocks += [f"[{key}]\n{_lines(table)}" for key, table in sections.items()]
        return "\n".join(blocks)

    def save(self, path: PathLike) -> None:
        """Write the model file."""
        write_atomically(path, self.to_toml())

    def latex(self) -> list[str]:
        """The equations as written in the file, one LaTeX formula each."""
        return equations(Declarations(self.to_dict(), Source(self.label)))

    def _repr_latex_(self) -> str:
        return "$$\\begin{gathered}" + r" \\ ".join(self.latex()) + "\\end{gathered}$$"

    def __repr__(self) -> str:
        groups = {"inputs": self.inputs, "outputs": self.outputs, "parameters": self.parameters}
        names = "; ".join(
            f"{title} {', '.join(part.name for part in parts)}" for title, parts in groups.items() if parts
        )
        return f"<Model {self.name!r} ({self.kind}): {names}>"


def build_model(document: Mapping[str, Any], source: Source, default_name: str) -> Model:
    return Model(**model_fields(document, source, default_name))


def _text(expression: sp.Expr | None) -> str:
    """A complete spelling of an expression, without the slow term ordering of sympy's printers."""
    if expression is None or not expression.args:
        return f"{type(expression).__name__}:{expression}"
    return f"{type(expression).__name__}({','.join(_text(argument) for argument in expression.args)})"


def _lines(table: Mapping[str, Any]) -> str:
    return "".join(f"{_entry(key, value)}\n" for key, value in table.items())


def _entry(key: str, value: Any) -> str:
    """One TOML entry on one line; tomli-w alone would give each parameter a table of its own."""
    return f"{tomli_w.dumps({key: 0}).removesuffix(' = 0' + chr(10))} = {_inline(value)}"


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(_entry(key, entry) for key, entry in value.items())} }}" if value else "{}"
    if isinstance(value, list):
        return f"[{', '.join(_inline(entry) for entry in value)}]"
    return tomli_w.dumps({"v": value})[len("v = ") : -1]
