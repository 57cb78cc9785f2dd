"""The tables of a model file, checked for keys, types and names. Expressions are parsed but not yet built."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from symid.errors import did_you_mean, listed
from symid.spec.building.source import Source
from symid.spec.language import limits
from symid.spec.language.indices import Bound, Indices
from symid.spec.language.parser import NAME, ExpressionError, Node, parse
from symid.spec.parts import Input, Network, Parameter, Prior, Sensor

FORMAT = 1
_SETTINGS = (
    "format",
    "name",
    "description",
    "sample_time",
    "start_time",
    "time_unit",
    "hold",
    "operating_point",
    "any_outputs",
)
_VALUES = ("inputs", "parameters", "constants", "tables", "networks", "states", "conditions")
_EQUATIONS = (
    "definitions",
    "dynamics",
    "updates",
    "transfer",
    "process_noise",
    "outputs",
    "derived",
    "algebraic",
    "events",
    "constraints",
)
_TOP_LEVEL = _SETTINGS + _VALUES + _EQUATIONS
_LABELS = ("unit", "description")
_RANGE = ("guess", "min", "max", "scale", "prior", *_LABELS)
_OF_OUTPUTS = ("equation", "noise", "scale", "distribution", "min", "max", "resolution", "rest", "drift", "range")
_HOLDS = ("zero", "linear", "smooth", "impulse")

Keys = tuple[str, ...]


@dataclass(frozen=True)
class Steady:
    guess: float | None


@dataclass(frozen=True)
class DeclaredOutput:
    equation: Node
    unit: str
    description: str
    noise: float | str | Node | None
    sensor: Sensor
    kind: tuple[str, str]
    rest: float | None
    drift: float
    range: tuple[float, float] | None


@dataclass(frozen=True)
class DeclaredUnknown:
    equation: Node
    guess: Node | None
    min: Node | None
    max: Node | None


@dataclass(frozen=True)
class DeclaredEvent:
    when: Node
    resets: dict[str, Node]
    # Further arguments of `Event`.
    options: dict[str, Any]


class Declarations:
    """Reads every table once, in the constructor."""

    def __init__(self, document: Mapping[str, Any], source: Source) -> None:
        self.source = source
        self._document = document
        self._check_format()
        self._table((), document, _TOP_LEVEL)
        constants = document.get("constants")
        self.indices = Indices(constants if isinstance(constants, dict) else {})
        # For each section and name: the indices that are set there, and its entry.
        self._bound: dict[Keys, Bound] = {}
        self.entries: dict[Keys, Any] = {}
        # The section that gives each name its meaning.
        self.section_of: dict[str, str] = {}
        self.name, self.description = (self._text((key,), document.get(key, "")) for key in ("name", "description"))
        self._text(("time_unit",), document.get("time_unit", ""))
        self.sample_time = (
            self._positive(("sample_time",), document["sample_time"]) if "sample_time" in document else None
        )
        self.operating_point = self._choice(
            ("operating_point",), document.get("operating_point", "none"), ("none", "first", "estimate", "drifting")
        )
        hold = self._choice(("hold",), document.get("hold", "zero"), _HOLDS)
        self.inputs = [self._input(name, entry, hold) for name, entry in self._section("inputs")]
        self.parameters = [self._parameter(name, entry) for name, entry in self._section("parameters")]
        self.constants = {name: self._number(("constants", name), entry) for name, entry in self._section("constants")}
        self.tables = {name: self._lookup(name, entry) for name, entry in self._section("tables")}
        self.networks = {name: self._network(name, entry) for name, entry in self._section("networks")}
        self.states = {name: self._state(name, entry) for name, entry in self._section("states")}
        self.definitions, self.transfer, self.derived = map(self._expressions, ("definitions", "transfer", "derived"))
        self.equation_section = "dynamics" if self.sample_time is None else "updates"
        self.algebraic = {name: self._algebraic(name, entry) for name, entry in self._section("algebraic")}
        self.events = {name: self._event(name, entry) for name, entry in self._section("events", declares=False)}
        self.equations = self._equations()
        self.process_noise = self._expressions("process_noise", declares=False)
        self.constraints = self._expressions("constraints", declares=False)
        self.outputs = {name: self._output(name, entry) for name, entry in self._section("outputs", declares=False)}
        self.start_time = self._start_time() if "start_time" in document else None
        self.any_outputs = self._flag((), document, "any_outputs")
        if not self.outputs:
            raise source.error(("outputs",), "the model has no outputs; add an [outputs] table")
        if self.operating_point != "none" and not self.transfer:
            raise source.error(("operating_point",), "it applies to [transfer] blocks, and the model has none")

    def _start_time(self) -> float:
        if self.sample_time is not None or not (self.states or self.transfer):
            raise self.source.error(("start_time",), "it needs a model in continuous time, with states or blocks")
        return self._number(("start_time",), self._document["start_time"])

    def _check_format(self) -> None:
        version = self._document.get("format", FORMAT)
        if type(version) is not int or version < 1:
            raise self.source.error(("format",), f"must be a whole number; the current format is {FORMAT}")
        if version > FORMAT:
            raise self.source.error(("format",), f"this symid reads format {FORMAT}, not {version}; upgrade symid")

    def _section(self, section: str, declares: bool = True) -> list[tuple[str, Any]]:
        table = self._document.get(section, {})
        if section in ("inputs", "outputs") and isinstance(table, list):
            names = [self._text((section,), name) for name in table]
            if len(set(names)) < len(names):
                raise self.source.error((section,), "a name is listed twice")
            table = {name: {} for name in names}
        if not isinstance(table, dict):
            raise self.source.error((section,), f"must be a table, written [{section}]")
        table = self._written_out(section, table)
        for name in table:
            self._check_name(section, name, declares)
        return list(table.items())

    def _written_out(self, section: str, table: Mapping[str, Any]) -> dict[str, Any]:
        """The table with plain names. A single name takes the place of the same one in a range."""
        found: dict[str, Any] = {}
        from_range: dict[str, bool] = {}
        most, what = (
            (limits.STATES, "states") if section == "states" else (limits.NAMES - len(self.section_of), "names")
        )
        for key, entry in table.items():
            with self.source.at(section, key):
                names, is_range = self.indices.names(key, {})
                is_list = is_range and isinstance(entry, list)
                if is_list and len(entry) != len(names):
                    raise ExpressionError(f"the list has {len(entry)} entries, and the range {len(names)}")
                for k, (name, bound) in enumerate(names.items()):
                    if from_range.get(name) == is_range:
                        raise ExpressionError(f"'{name}' is given twice")
                    if not (is_range and name in found):
                        found[name] = self.entries[section, name] = entry[k] if is_list else entry
                        from_range[name], self._bound[section, name], self.source.origins[section, name] = (
                            is_range,
                            bound,
                            key,
                        )
            if len(found) > most:
                limit = limits.STATES if what == "states" else limits.NAMES
                raise self.source.error((section,), f"the model has more {what} than the limit of {limit}")
        return found

    def _check_name(self, section: str, name: str, declares: bool) -> None:
        keys = (section, name)
        if not NAME.fullmatch(name):
            raise self.source.error(keys, "a name holds letters, digits and _, and does not begin with a digit")
        if name in ("sample_time", "operating_point"):
            raise self.source.error(keys, "this setting belongs above the first [table]")
        if name in ("t", "pi"):
            raise self.source.error(keys, f"'{name}' is {'time' if name == 't' else 'built in'} and needs no declaring")
        if declares and self.section_of.setdefault(name, section) != section:
            cause = f"'{name}' is already declared in [{self.section_of[name]}]"
            raise self.source.error(keys, cause)

    def _table(self, keys: Keys, value: Any, allowed: Collection[str], needed: Keys = ()) -> Mapping[str, Any]:
        if not isinstance(value, Mapping):
            raise self.source.error(keys, f"must be a table with {listed(allowed)}")
        for key in value:
            if key not in allowed:
                hint = did_you_mean(key, allowed) or f"; the keys are {listed(allowed)}"
                raise self.source.error((*keys, key), f"unknown key '{key}'{hint}")
        if missing := [key for key in needed if key not in value]:
            raise self.source.error(keys, f"needs {listed(missing)}")
        return value

    def _text(self, keys: Keys, value: Any) -> str:
        if not isinstance(value, str):
            raise self.source.error(keys, "must be text in quotes")
        return value

    def _choice(self, keys: Keys, value: Any, choices: Keys) -> str:
        if self._text(keys, value) not in choices:
            raise self.source.error(keys, f"'{value}' is not {listed(choices, 'or')}{did_you_mean(value, choices)}")
        return str(value)

    def _flag(self, keys: Keys, table: Mapping[str, Any], key: str) -> bool:
        if not isinstance(table.get(key, False), bool):
            raise self.source.error((*keys, key), "must be true or false")
        return bool(table.get(key))

    def _number(self, keys: Keys, value: Any, infinite: bool = False) -> float:
        if isinstance(value, bool) or not isinstance(value, int | float):
            hint = "; a setting belongs above the first [table]" if keys[-1] in _TOP_LEVEL else ""
            raise self.source.error(keys, f"must be a number, without quotes{hint}")
        if not abs(value) <= 1e308 and not (infinite and abs(value) == math.inf):
            raise self.source.error(keys, "must be a finite number")
        return float(value)

    def _positive(self, keys: Keys, value: Any) -> float:
        if self._number(keys, value) <= 0:
            raise self.source.error(keys, "must be greater than zero")
        return float(value)

    def _labels(self, keys: Keys, table: Mapping[str, Any]) -> tuple[str, str]:
        unit, description = (self._text((*keys, key), table.get(key, "")) for key in _LABELS)
        return unit, description

    def _expression(self, keys: Keys, value: Any) -> Node:
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise self.source.error(keys, "must be an expression in quotes, or a number")
        with self.source.at(*keys):
            node = parse(value if isinstance(value, str) else repr(self._number(keys, value)))
            return self.indices.written_out(node, self._bound.get(keys[:2], {}))

    def _expressions(self, section: str, declares: bool = True) -> dict[str, Node]:
        return {name: self._expression((section, name), entry) for name, entry in self._section(section, declares)}

    def _input(self, name: str, entry: Any, hold: str) -> Input:
        keys = ("inputs", name)
        table = self._table(keys, entry, ("hold", "range", *_LABELS))
        return Input(
            name,
            self._choice((*keys, "hold"), table.get("hold", hold), _HOLDS),
            *self._labels(keys, table),
            self._span((*keys, "range"), table["range"]) if "range" in table else None,
        )

    def _span(self, keys: Keys, value: Any) -> tuple[float, float]:
        if not (
            isinstance(value, list) and len(value) == 2 and self._number(keys, value[0]) < self._number(keys, value[1])
        ):
            raise self.source.error(keys, "must be a lowest and a higher value, as [0, 10]")
        return float(value[0]), float(value[1])

    def _parameter(self, name: str, entry: Any) -> Parameter:
        keys = ("parameters", name)
        table = entry if isinstance(entry, dict) else {"guess": self._number(keys, entry)}
        self._table(keys, table, (*_RANGE, "fixed", "per_experiment", "nominal"))
        fixed, per_experiment = (self._flag(keys, table, key) for key in ("fixed", "per_experiment"))
        if fixed and "guess" not in table:
            raise self.source.error(keys, "a fixed parameter needs its value as guess")
        if fixed and "nominal" in table:
            raise self.source.error(keys, "a fixed parameter has one value, its guess, and no nominal one")
        nominal = self._number((*keys, "nominal"), table["nominal"]) if "nominal" in table else None
        return replace(self._unknown(keys, name, table), fixed=fixed, per_experiment=per_experiment, nominal=nominal)

    def _unknown(self, keys: Keys, name: str, table: Mapping[str, Any]) -> Parameter:
        low, high = self._range(keys, table)
        guess = self._number((*keys, "guess"), table["guess"]) if "guess" in table else None
        scale = self._choice((*keys, "scale"), table.get("scale", "linear"), ("linear", "log"))
        if scale == "log" and (-math.inf < low < 0 or high <= 0 or (guess is not None and guess <= 0)):
            raise self.source.error(keys, 'with scale = "log", the guess and the bounds must be above zero')
        low = max(low, 0.0) if scale == "log" else low
        if low >= high:
            raise self.source.error(keys, f"min ({low:g}) must be below max ({high:g}); to hold it, use fixed = true")
        if guess is not None and not low <= guess <= high:
            raise self.source.error(keys, f"the guess {guess:g} is outside its bounds, min {low:g} and max {high:g}")
        prior = None
        if "prior" in table:
            at = (*keys, "prior")
            given = self._table(at, table["prior"], ("mean", "std", "scale", "distribution"), needed=("mean", "std"))
            kind = self._kind(at, given)
            mean = (self._positive if kind[0] == "log" else self._number)((*at, "mean"), given["mean"])
            prior = Prior(mean, self._positive((*at, "std"), given["std"]), *kind)
        return Parameter(name, guess, low, high, *self._labels(keys, table), prior=prior, scale=scale)

    def _kind(self, keys: Keys, table: Mapping[str, Any]) -> tuple[str, str]:
        """The scale and the distribution of a prior or of noise."""
        scale = self._choice((*keys, "scale"), table.get("scale", "linear"), ("linear", "log"))
        return scale, self._choice((*keys, "distribution"), table.get("distribution", "normal"), ("normal", "laplace"))

    def _state(self, name: str, entry: Any) -> Node | Parameter | Steady:
        keys = ("states", name)
        if entry in ("unknown", "steady"):
            entry = {"steady": entry == "steady"}
        if not isinstance(entry, dict):
            return self._expression(keys, entry)
        if self._flag(keys, entry, "steady"):
            return Steady(self._unknown(keys, name, self._table(keys, entry, ("steady", "guess"))).guess)
        unknown = self._unknown(keys, f"{name}(0)", self._table(keys, entry, (*_RANGE, "steady")))
        return replace(unknown, per_experiment=True)

    def _algebraic(self, name: str, entry: Any) -> DeclaredUnknown:
        keys = ("algebraic", name)
        table = entry if isinstance(entry, dict) else {"equation": entry}
        self._table(keys, table, ("equation", "guess", "min", "max"), ("equation",))
        given = {key: it for key, it in table.items() if (key, it) not in (("min", -math.inf), ("max", math.inf))}
        guess, low, high = (
            self._expression((*keys, key), given[key]) if key in given else None for key in ("guess", "min", "max")
        )
        return DeclaredUnknown(self._expression(keys, table["equation"]), guess, low, high)

    def _event(self, name: str, entry: Any) -> DeclaredEvent:
        keys = ("events", name)
        table = self._table(
            keys, entry, ("when", "set", "persistent", "from_trigger", "at_start"), needed=("when", "set")
        )
        if self.sample_time is not None:
            raise self.source.error(keys, "events need continuous time; in [updates], use where(condition, a, b)")
        if sum(section == "events" for section, _ in self._bound) > limits.EVENTS:
            raise self.source.error(keys, f"the model has more events than the limit of {limits.EVENTS}")
        if not (isinstance(table["set"], dict) and table["set"]):
            raise self.source.error((*keys, "set"), 'must be a table of states and their new values, as { v = "-v" }')
        with self.source.at(*keys, "set"):
            bound = self._bound[keys]
            given = {state: it for key, it in table["set"].items() for state in self._single(key, bound)}
        for state in given:
            if state not in self.states:
                raise self.source.error((*keys, "set"), f"'{state}' is not a state{did_you_mean(state, self.states)}")
        resets = {state: self._expression((*keys, "set", state), it) for state, it in given.items()}
        options: dict[str, Any] = {key: self._flag(keys, table, key) for key in ("persistent", "from_trigger")}
        if self._flag(keys, table, "at_start"):
            if "start_time" not in self._document:
                raise self.source.error((*keys, "at_start"), "it needs start_time at the top of the file")
            options["armed_at"] = self._start_time()
        return DeclaredEvent(self._expression((*keys, "when"), table["when"]), resets, options)

    def _single(self, key: str, bound: Bound) -> list[str]:
        names, is_range = self.indices.names(key, bound)
        if is_range:
            raise ExpressionError("name each state that is set; a range belongs in the event's own key")
        return list(names)

    def _equations(self) -> dict[str, Node]:
        section = self.equation_section
        if section == "dynamics" and "updates" in self._document:
            raise self.source.error(("updates",), "[updates] needs sample_time at the top of the file")
        if section == "updates" and "dynamics" in self._document:
            raise self.source.error(("dynamics",), "with sample_time the model is discrete: use [updates] instead")
        equations = self._expressions(section, declares=False)
        for name in equations:
            if name not in self.states:
                hint = did_you_mean(name, self.states) or "; give its initial value in [states]"
                raise self.source.error((section, name), f"'{name}' is not a state{hint}")
        for name in self.states:
            if name not in equations and not any(name in it.resets for it in self.events.values()):
                raise self.source.error(("states", name), f"the state '{name}' has no equation in [{section}]")
        return equations

    def _lookup(self, name: str, entry: Any) -> tuple[list[float], list[Node]]:
        keys = ("tables", name)
        table = self._table(keys, entry, ("x", "y"), needed=("x", "y"))
        x, y = table["x"], table["y"]
        if not (isinstance(x, list) and isinstance(y, list) and len(x) == len(y) > 1):
            raise self.source.error(keys, "x and y must be lists of the same length, with two points or more")
        if len(x) > limits.TABLE_POINTS:
            raise self.source.error(keys, f"the table has more points than the limit of {limits.TABLE_POINTS}")
        knots = [self._number((*keys, "x"), value) for value in x]
        if knots != sorted(set(knots)):
            raise self.source.error((*keys, "x"), "the values must increase")
        return knots, [self._expression((*keys, "y"), value) for value in y]

    def _network(self, name: str, entry: Any) -> Network:
        keys = ("networks", name)
        table = self._table(keys, entry, ("ranges", "size", "hidden", "penalty"), needed=("ranges", "size"))
        ranges, hidden = table["ranges"], table.get("hidden", 6)
        if not (
            isinstance(ranges, list) and 0 < len(ranges) <= limits.NETWORK_ARGUMENTS and isinstance(ranges[0], list)
        ):
            cause = f"must have a range for each argument, as [[0, 10]], and at most {limits.NETWORK_ARGUMENTS}"
            raise self.source.error((*keys, "ranges"), cause)
        if type(hidden) is not int or not 0 < hidden <= limits.NETWORK_UNITS:
            raise self.source.error(
                (*keys, "hidden"), f"must be a whole number from 1 to the limit of {limits.NETWORK_UNITS}"
            )
        size, penalty = (self._positive((*keys, key), table.get(key, 1.0)) for key in ("size", "penalty"))
        return Network(name, tuple(self._span((*keys, "ranges"), it) for it in ranges), size, hidden, penalty)

    def _output(self, name: str, entry: Any) -> DeclaredOutput:
        keys = ("outputs", name)
        table = entry if isinstance(entry, dict) else {"equation": entry}
        self._table(keys, table, (*_OF_OUTPUTS, *_LABELS))
        if self.section_of.get(name) == "inputs":
            raise self.source.error(keys, f"'{name}' is already an input; an output needs a column of its own")
        noise = table.get("noise")
        if isinstance(noise, str) and noise not in ("proportional", "log"):
            noise = self._expression((*keys, "noise"), noise)
        elif noise is not None and not isinstance(noise, str):
            noise = self._positive((*keys, "noise"), noise)
        for key, points in (("rest", ("estimate", "drifting")), ("drift", ("drifting",))):
            if key in table and self.operating_point not in points:
                raise self.source.error((*keys, key), f'this guess needs operating_point = "{points[0]}"')
        rest = self._number((*keys, "rest"), table["rest"]) if "rest" in table else None
        drift = self._number((*keys, "drift"), table.get("drift", 0.0))
        equation = self._expression(keys, table.get("equation", name))
        sensor, kind = self._sensor(keys, table), self._kind(keys, table)
        if kind != ("linear", "normal") and (self.process_noise or sensor.is_limited or isinstance(noise, str)):
            cause = 'scale and distribution go with neither process noise, a limited sensor, "log" nor "proportional"'
            raise self.source.error(keys, cause)
        span = self._span((*keys, "range"), table["range"]) if "range" in table else None
        return DeclaredOutput(equation, *self._labels(keys, table), noise, sensor, kind, rest, drift, span)

    def _sensor(self, keys: Keys, table: Mapping[str, Any]) -> Sensor:
        low, high = self._range(keys, table)
        if low >= high:
            raise self.source.error(keys, f"the sensor's min ({low:g}) must be below its max ({high:g})")
        step = self._positive((*keys, "resolution"), table["resolution"]) if "resolution" in table else 0.0
        return Sensor(low, high, step)

    def _range(self, keys: Keys, table: Mapping[str, Any]) -> tuple[float, float]:
        low = self._number((*keys, "min"), table.get("min", -math.inf), infinite=True)
        return low, self._number((*keys, "max"), table.get("max", math.inf), infinite=True)
