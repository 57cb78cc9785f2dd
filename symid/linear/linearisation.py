"""`symid.linearise`: matrices, poles, zeros and frequency response of a model near an operating point."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from symid.arrays import Array
from symid.errors import ModelError, SymidError, listed, require_choice
from symid.linear.operating_point import equilibrium, initial_states
from symid.linear.roots import poles_of, roots_of, sizes_of, telling_points
from symid.results.formulas import ALL_DIGITS, TABLE_DIGITS, digits_needed, digits_of_root, to_digits
from symid.results.summary import Result, Summary, Table, precise
from symid.spec.algebra.matrices import LinearMatrices, linear_matrices, response
from symid.spec.language.functions import value_of
from symid.spec.language.implicit import Implicit
from symid.spec.loading import ModelLike, load
from symid.spec.model import Model

# Nobody reads a larger matrix off the screen, and finding its digits would be slow.
_MOST_READ = 60


@dataclass(frozen=True, repr=False, eq=False)
class Linearisation(Result):
    """`x' = a x + b u`, `y = c x + d u` in deviations from `operating_point`, or `x(k + 1)` with a `sample_time`.

    Those four leave delays out. `terms` keeps them: for each delay, the matrix `[[A, B], [C, D]]` that
    acts on the states and inputs of that long ago.
    """

    name: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    terms: dict[float, Array]
    sample_time: float | None
    operating_point: dict[str, float]
    warnings: tuple[str, ...] = ()

    def _part(self, lower: bool, right: bool) -> Array:
        order = len(self.states)
        rows, columns = (slice(order, None) if far else slice(order) for far in (lower, right))
        return np.sum(list(self.terms.values()), axis=0)[rows, columns]

    @property
    def a(self) -> Array:
        return self._part(False, False)

    @property
    def b(self) -> Array:
        return self._part(False, True)

    @property
    def c(self) -> Array:
        return self._part(True, False)

    @property
    def d(self) -> Array:
        return self._part(True, True)

    @property
    def delays(self) -> tuple[float, ...]:
        return tuple(delay for delay in self.terms if delay)

    def response(self, omega: Any) -> Any:
        """The complex gain at angular frequencies: (frequencies, outputs, inputs). Delays are exact."""
        omega = np.atleast_1d(np.asarray(omega, float))
        try:
            return response(np, list(self.terms.values()), list(self.terms), len(self.states), omega, self.sample_time)
        except np.linalg.LinAlgError:
            raise SymidError(
                f"{self.name}: the response is infinite at one of these frequencies, which is a pole"
            ) from None

    @property
    def _is_discrete(self) -> bool:
        return self.sample_time is not None

    @property
    def _has_delayed_states(self) -> bool:
        return any(matrix[:, : len(self.states)].any() for delay, matrix in self.terms.items() if delay)

    def _reaching(self, ends: Array, forwards: bool) -> Array:
        links = self.a != 0
        for _ in self.states:
            ends = ends | ((links if forwards else links.T) @ ends)
        return ends

    @property
    def poles(self) -> Any:
        """Of the states that an output depends on."""
        if self._has_delayed_states:
            raise SymidError(f"{self.name}: a delay inside a feedback loop gives infinitely many poles")
        seen = self._reaching(np.count_nonzero(self.c, axis=0) > 0, forwards=False)
        return np.sort_complex(poles_of(self.a[np.ix_(seen, seen)], self._is_discrete))

    def zeros(self, output: str | None = None, input: str | None = None) -> Any:
        """Of the path from one input to one output, apart from its delay."""
        o, i = self.channel(output, input)
        order = len(self.states)
        seen = self._reaching(self.c[o] != 0, forwards=False)
        kept = np.flatnonzero(seen & self._reaching(self.b[:, i] != 0, forwards=True))
        rows, columns = np.append(kept, order + o), np.append(kept, order + i)
        if self._has_delayed_states or sum(matrix[rows, order + i].any() for matrix in self.terms.values()) > 1:
            raise SymidError(f"{self.name}: paths with different delays give infinitely many zeros")
        system = np.sum(list(self.terms.values()), axis=0)[np.ix_(rows, columns)]
        return np.sort_complex(roots_of(system, self._is_discrete)[0].zeros)

    def channel(self, output: str | None = None, input: str | None = None) -> tuple[int, int]:
        """The numbers of an output and an input, whose names may be left out where there is only one."""
        numbers = []
        for what, name, names in (("output", output, self.outputs), ("input", input, self.inputs)):
            if name is None and len(names) != 1:
                raise SymidError(f"{self.name}: name the {what}: {listed(names, 'or') or 'the model has none'}")
            require_choice(what, name or names[0], names)
            numbers.append(names.index(name or names[0]))
        return numbers[0], numbers[1]

    def to_model(self) -> Model:
        """The linear model in deviations, with its matrices as numbers."""
        if self._has_delayed_states:
            raise SymidError(f"{self.name}: a delay inside a feedback loop cannot be written with matrices")
        taken = {*self.inputs, *self.outputs}
        states = [name if name.isidentifier() else f"x{k}" for k, name in enumerate(self.states, start=1)]
        states = [f"{name}_state" if name in taken or states.count(name) > 1 else name for name in states]

        def line(row: int) -> str:
            terms = [
                f"{float(value)!r}*{f'delay({name}, {delay!r})' if delay else name}"
                for delay, matrix in self.terms.items()
                for name, value in zip([*states, *self.inputs], matrix[row], strict=True)
                if value
            ]
            return " + ".join(terms).replace("+ -", "- ") or "0"

        timing = {} if self.sample_time is None else {"sample_time": self.sample_time}
        return load(
            {"name": self.name, **timing, "inputs": list(self.inputs), "states": dict.fromkeys(states, 0)}
            | {"updates" if timing else "dynamics": {name: line(row) for row, name in enumerate(states)}}
            | {"outputs": {name: line(len(states) + row) for row, name in enumerate(self.outputs)}}
        )

    def _roots(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        try:
            found["poles"] = self.poles
            for output in self.outputs:
                found |= {f"zeros, {name} to {output}": self.zeros(output, name) for name in self.inputs}
        except SymidError:
            pass
        return found

    def to_dict(self) -> dict[str, Any]:
        keys = (
            "states",
            "inputs",
            "outputs",
            "sample_time",
            "operating_point",
            "a",
            "b",
            "c",
            "d",
            "delays",
            "warnings",
        )
        roots = {key: np.column_stack([values.real, values.imag]) for key, values in self._roots().items()}
        zeros = {key.removeprefix("zeros, "): values for key, values in roots.items() if key != "poles"}
        return {key: getattr(self, key) for key in keys} | {"poles": roots.get("poles"), "zeros": zeros}

    def _digits(self) -> int:
        """Return the digits that the printed matrices need to give the frequency response."""
        if len(self.states) > _MOST_READ or not (self.inputs and self.outputs):
            return TABLE_DIGITS
        points = telling_points(poles_of(self.a, self._is_discrete), self._is_discrete)
        omega = -1j * (points if self.sample_time is None else np.log(points) / self.sample_time)

        def gains(digits: int) -> Any:
            matrices = [to_digits(matrix, digits) for matrix in self.terms.values()]
            return response(np, matrices, list(self.terms), len(self.states), omega, self.sample_time)

        return digits_needed(gains, sizes_of(gains(ALL_DIGITS)), fewest=TABLE_DIGITS)

    def _shown(self, root: complex) -> str:
        digits = TABLE_DIGITS if self.sample_time is None else digits_of_root(root, TABLE_DIGITS)
        return f"{root.real:.{digits}g}" + (f"{root.imag:+.{TABLE_DIGITS}g}j" if root.imag else "")

    def summary(self) -> Summary:
        digits = self._digits()
        names = [*(f"{name}'" if self.sample_time is None else f"next {name}" for name in self.states), *self.outputs]
        tables = [
            Table(
                ("", *self.states, *self.inputs),
                [(name, *(precise(x, digits) for x in row)) for name, row in zip(names, matrix.tolist(), strict=True)],
                f"Delayed by {delay:g}" if delay else "",
            )
            for delay, matrix in self.terms.items()
        ]
        roots = [
            f"{key[0].upper()}{key[1:]}: {', '.join(map(self._shown, values)) or 'none'}"
            for key, values in self._roots().items()
        ]
        point = ", ".join(f"{name} = {value:.7g}" for name, value in self.operating_point.items())
        title = f"Linearisation of {self.name} at {point}" if point else f"Matrices of {self.name}"
        return Summary(
            title,
            [*tables, "\n".join(roots) or "With a delay inside a loop, there are infinitely many poles."],
            self.warnings,
        )


def linearise(model: ModelLike, at: Mapping[str, float] | None = None) -> Linearisation:
    """A linear model's matrices, at its guesses. A nonlinear one needs its inputs in `at`.

    States that `at` leaves out are put at the equilibrium for those inputs. Totals that the model conserves are those
    of its initial values. A model with several conditions needs one chosen by `Model.under`.
    """
    whole, point = load(model), {name: float(value) for name, value in (at or {}).items()}
    model = whole._plain(equilibrated=False)
    parts = linear_matrices(model)
    inputs, states = [it.name for it in model.inputs], [it.name for it in model.states]
    for name in point:
        require_choice("input or state", name, [*inputs, *states, "t"])
    if unset := [it.name for it in model.parameters if it.guess is None]:
        raise ModelError(f"{model.label}: there is no value for {listed(unset)}; give a guess, or use --set")
    values = {**model.knowns, **{it.name: it.guess or 0.0 for it in model.unknowns}, "t": 0.0}
    warnings = ["the matrices hold between events, which are left out"] * bool(model.events)
    if not parts.is_linear:
        if missing := [name for name in inputs if name not in point]:
            raise ModelError(
                f"{model.label}: the model is nonlinear, so give the operating point of {listed(missing)} (--at)"
            )
        values |= {level.name: point.get(level.signal, 0.0) for level in model.rest_levels}
        point = _operating_point(whole, parts, values, point)
        values |= point
        if model.states and all(name in (at or {}) for name in states):
            warnings.append("every state was given, so the point need not be an equilibrium")
    terms = _terms(parts, values)
    if not np.isfinite(list(terms.values())).all():
        raise ModelError(f"{model.label}: a slope is infinite or undefined at this operating point")
    shown = {name: x for name, x in point.items() if name.isidentifier() and not parts.is_linear}
    names = (tuple(states), tuple(inputs), tuple(it.name for it in model.outputs))
    return Linearisation(model.name, *names, terms, model.sample_time, shown, tuple(warnings))


def _operating_point(
    whole: Model, parts: LinearMatrices, values: Mapping[str, float], given: Mapping[str, float]
) -> dict[str, float]:
    """Return the given point with the other states at rest. Where they could rest anywhere, their history decides."""
    model, with_history = whole._plain(equilibrated=False), whole._plain()
    if with_history._stage is None:
        found = equilibrium(model, given) | dict(given)
        free = [k for k, state in enumerate(model.states) if state.name not in given and state.equation != 0]
        slopes = np.sum(list(_terms(parts, {**values, **found}).values()), axis=0)[np.ix_(free, free)]
        held = [it for it in model.states if it.name not in given and it.equation == 0 and not model.events]
        if not held and not _is_singular(slopes - np.eye(len(free)) * (model.kind == "discrete")):
            return found
    return equilibrium(model, given, initial_states(with_history, given)) | dict(given)


def _is_singular(matrix: Array) -> bool:
    """Return whether a matrix is singular but for rounding, whatever the units of its rows and columns."""
    if not matrix.size or not np.isfinite(matrix).all():
        return False
    for axis in (0, 1):
        matrix = matrix / (np.abs(matrix).max(axis=axis, keepdims=True) + 1e-300)
    return bool(np.linalg.matrix_rank(matrix) < len(matrix))


def _terms(parts: LinearMatrices, values: Mapping[str, float]) -> dict[float, Array]:
    terms: dict[float, Array] = {}
    for length, matrix in zip(parts.delays, parts.matrices, strict=True):
        numbers = np.zeros(matrix.shape)
        for place, entry in matrix.todok().items():
            numbers[place] = _value(entry, values)
        delay = value_of(length, values)
        terms[delay] = terms.get(delay, 0.0) + numbers
    return terms


def _value(entry: sp.Expr, values: Mapping[str, float]) -> float:
    if not entry.has(Implicit):
        return value_of(entry, values)
    from symid.compiler.runtime.process import own_settings
    from symid.compiler.symbolic.lowering import Lowering

    with own_settings():
        return float(Lowering({it: values[it.name] for it in entry.free_symbols})(entry))
