"""The tables of a model file while remedies are being written into them."""

import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from symid.spec.model import Model

_WITH_SIGNALS = ("definitions", "dynamics", "updates", "transfer", "outputs", "algebraic", "events")


class NotWritableError(Exception):
    """The remedy has no place in this model's file."""


def number(value: float) -> str:
    """Return a number as it can stand anywhere in an expression."""
    return f"({value:.10g})" if value < 0 else f"{value:.10g}"


def less(signal: str, level: float) -> str:
    """Return the expression for a signal's distance from a level."""
    return f"({signal} {'-' if level > 0 else '+'} {abs(level):.10g})" if level else signal


class Draft:
    def __init__(self, model: "Model") -> None:
        self.model, self.tables = model, model.to_dict()
        for section in ("inputs", "outputs"):
            if isinstance(names := self.tables.get(section), list):
                self.tables[section] = {name: {} if section == "inputs" else name for name in names}

    @property
    def has_operating_point(self) -> bool:
        return bool(self.tables.get("operating_point", "none") != "none")

    def add(self, section: str, name: str, entry: Any) -> str:
        """Add an entry, and return its name, which is `name` unless the model has that already."""
        taken = {key for table in self.tables.values() if isinstance(table, dict) for key in table}
        name = next(it for it in (name, *(f"{name}_{k}" for k in range(2, len(taken) + 3))) if it not in taken)
        self.tables.setdefault(section, {})[name] = entry
        return name

    def parameter(self, name: str, guess: float, meaning: str, least: float = -math.inf, **more: Any) -> str:
        """Add a parameter, and return its name."""
        bound = {"min": least} if least > -math.inf else {}
        return self.add("parameters", name, {"guess": float(guess), **bound, **more, "description": meaning})

    def state(self, name: str, initial: Any, rate: Callable[[str], str]) -> str:
        """Add a state whose derivative is `rate` of its own name, and return that name."""
        name = self.add("states", name, initial)
        if (step := self.model.sample_time) is None:
            self.tables.setdefault("dynamics", {})[name] = rate(name)
        else:
            self.tables.setdefault("updates", {})[name] = f"{name} + {step!r}*({rate(name)})"
        return name

    def entry(self, section: str, name: str) -> dict[str, Any]:
        """Return the table of an input, an output or a parameter, to be changed in place."""
        table = self.tables.get(section, {})
        if name not in table:
            # It is one of a range of names.
            raise NotWritableError
        if not isinstance(table[name], dict):
            table[name] = {"equation" if section == "outputs" else "guess": table[name]}
        found: dict[str, Any] = table[name]
        return found

    def output(self, name: str) -> str:
        """Return a name for what the output is now."""
        equation = str(self.entry("outputs", name).get("equation", name))
        return equation if equation.isidentifier() else self.add("definitions", f"{name}_plant", equation)

    def set_output(self, name: str, equation: str) -> None:
        self.entry("outputs", name)["equation"] = equation

    def add_to_output(self, name: str, term: str) -> None:
        self.set_output(name, f"{self.entry('outputs', name).get('equation', name)} + {term}")

    def replace_input(self, name: str, make: Callable[[], str]) -> None:
        """Let the equations use the signal whose name `make` returns, wherever they used this input."""
        used = [(section, key) for section in _WITH_SIGNALS for key in self.tables.get(section, {})]
        pattern, signal = re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w\[(])"), make()

        def replaced(entry: Any, key: str) -> Any:
            if isinstance(entry, dict):
                return {key: replaced(it, key) for key, it in entry.items()}
            is_equation = isinstance(entry, str) and key not in ("unit", "description", "noise")
            return pattern.sub(signal, entry) if is_equation else entry

        for section, key in used:
            self.tables[section][key] = replaced(self.tables[section][key], "")

    def through(self, name: str, gain: str, signal: str, level: float) -> str:
        """Add `signal` through a block of unit `gain` that starts at rest at `level`, and return the block's name."""
        if self.has_operating_point or not level:
            return self.add("transfer", name, f"{gain} * {signal}")
        return self.add("transfer", name, f"{number(level)} + {gain} * {less(signal, level)}")

    def lag(self, time: str) -> str:
        """Return the transfer function of a lag."""
        if (step := self.model.sample_time) is None:
            return f"1/({time}*s + 1)"
        return f"{step!r}*z/(({time} + {step!r})*z - {time})"

    def delay(self, name: str, length: float, meaning: str) -> str:
        """Add the parameter of a delay, and return its transfer function. Between samples, a discrete one is a mix."""
        if (step := self.model.sample_time) is None:
            return f"exp(-{self.parameter(name, length, meaning, 0)}*s)"
        whole = int(length / step)
        share = self.parameter(name, length / step - whole, f"{meaning}, in samples beyond {whole}")
        return f"((1 - {share})*z + {share})/z^{whole + 1}"
