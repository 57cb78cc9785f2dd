"""The one model type."""

import copy
import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import PurePath
from typing import Any, Literal

import sympy as sp
import tomli_w

from symid.errors import ModelError, did_you_mean
from symid.files import PathLike, write_atomically
from symid.spec.building.builder import model_fields
from symid.spec.building.condition_table import with_table
from symid.spec.building.declarations import Declarations
from symid.spec.building.source import Source
from symid.spec.building.typeset import equations
from symid.spec.language.functions import value_of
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

    def _require_form_in_time(self, takes_conditions: bool = False) -> None:
        if self._spectral:
            raise ModelError(self._spectral.refusal)
        if self.conditions and not takes_conditions:
            raise ModelError(
                f"{self.label}: only simulate, fit, validate, compare, sensitivity and check take a model with "
                "[conditions]. For one of them, set its values with --set in a model without that table"
            )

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
        events = [([state.name for state, _ in it.resets], list(map(_text, it.expressions))) for it in self.events]
        return hashlib.sha256(repr((*parts, *events, *["core"] * self._is_core)).encode()).hexdigest()

    def with_values(self, values: Mapping[str, float] | None = None, *, fixed: Iterable[str] = ()) -> "Model":
        """A copy with other guesses or constants, in which the parameters named in `fixed` are held."""
        document, values, fixed = self.to_dict(), {name: float(x) for name, x in (values or {}).items()}, list(fixed)
        parameters = [parameter.name for parameter in self.parameters]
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
            entry |= {"guess": values[name]} if name in values else {}
            if name in fixed:
                entry = entry.get("guess", 0.0) if name in starts else entry | {"fixed": True}
            document[section][key] = entry
        return build_model(document, Source(self.label), self.name)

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
