"""Smooth expressions as a list of elementary steps, evaluated and differentiated on power series."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import sympy as sp

from symid.identifiability.systems.arithmetic import Arithmetic
from symid.identifiability.systems.work import Undecided

_RATIONAL_STEPS = {"symbol", "number", "add", "multiply", "power", "inverse"}
# Each holds at least up to a constant, which is all that a local test can see.
_REWRITTEN: dict[Any, Callable[..., sp.Expr]] = {
    sp.tan: lambda x: sp.sin(x) / sp.cos(x),
    sp.cot: lambda x: sp.cos(x) / sp.sin(x),
    sp.sinh: lambda x: (sp.exp(x) - sp.exp(-x)) / 2,
    sp.cosh: lambda x: (sp.exp(x) + sp.exp(-x)) / 2,
    sp.tanh: lambda x: 1 - 2 / (sp.exp(2 * x) + 1),
    sp.asinh: lambda x: sp.log(x + sp.sqrt(x**2 + 1)),
    sp.asin: lambda x: 2 * sp.atan(x / (1 + sp.sqrt(1 - x**2))),
    sp.acos: lambda x: sp.pi / 2 - sp.asin(x),
    sp.atan2: lambda y, x: 2 * sp.atan(y / (sp.sqrt(x**2 + y**2) + x)),
}


class Operation(NamedTuple):
    operation: str
    operands: tuple[int, ...] = ()
    detail: Any = None


def parts_of(expressions: Iterable[sp.Expr]) -> Iterator[sp.Expr]:
    """Every distinct subexpression once, each after its own parts."""
    seen: set[sp.Expr] = set()

    def visit(part: sp.Expr) -> Iterator[sp.Expr]:
        seen.add(part)
        for argument in part.args:
            if argument not in seen:
                yield from visit(argument)
        yield part

    for expression in expressions:
        if expression not in seen:
            yield from visit(expression)


def symbols_of(expressions: Iterable[sp.Expr]) -> list[sp.Symbol]:
    """The symbols, in an order that does not depend on the process's hash seed."""
    return [part for part in parts_of(expressions) if part.is_Symbol]


def written_out_size(expressions: Sequence[sp.Expr], doubled: type | tuple[type, ...] = ()) -> int:
    """The number of parts if none is shared, with the arguments of `doubled` functions counted twice."""
    sizes: dict[sp.Expr, int] = {}
    for part in parts_of(expressions):
        sizes[part] = 1 + (1 + isinstance(part, doubled)) * sum(sizes[argument] for argument in part.args)
    return sum(sizes[expression] for expression in expressions)


class Tape:
    def __init__(self, expressions: Iterable[sp.Expr]) -> None:
        self.steps: list[Operation] = []
        self._places: dict[Any, int] = {}
        self.results = [self._place(expression) for expression in expressions]
        self.symbols = [step.detail for step in self.steps if step.operation == "symbol"]
        self.is_rational = all(step.operation in _RATIONAL_STEPS for step in self.steps)

    def _add(self, operation: str, *operands: int, detail: Any = None) -> int:
        step = Operation(operation, operands, detail)
        if step not in self._places:
            self._places[step] = len(self.steps)
            self.steps.append(step)
        return self._places[step]

    def _place(self, expression: sp.Expr) -> int:
        if expression not in self._places:
            self._places[expression] = self._translate(expression)
        return self._places[expression]

    def _translate(self, part: sp.Expr) -> int:
        if part.is_Symbol:
            return self._add("symbol", detail=part)
        if part.is_Rational:
            return self._add("number", detail=(part.p, part.q))
        if part is sp.pi:
            return self._add("pi", self._place(sp.S.Zero))
        if part is sp.E:
            return self._add("exp", self._place(sp.S.One))
        if part.func in _REWRITTEN:
            return self._place(_REWRITTEN[part.func](*part.args))
        if part.is_Pow and part.exp.is_Integer:
            base = self._place(part.base) if part.exp > 0 else self._add("inverse", self._place(part.base))
            return base if abs(part.exp) == 1 else self._add("power", base, detail=abs(int(part.exp)))
        if part.is_Pow and part.base == 0:
            return self._place(sp.S.Zero)
        operands = [self._place(argument) for argument in part.args]
        if part.is_Pow:
            return self._add("exp", self._add("multiply", self._add("log", operands[0]), operands[1]))
        if part.is_Add:
            return self._add("add", *operands)
        if part.is_Mul:
            product = operands[0]
            for operand in operands[1:]:
                product = self._add("multiply", product, operand)
            return product
        if part.func in (sp.exp, sp.log, sp.sin, sp.cos, sp.atan):
            return self._add(part.func.__name__, *operands)
        raise Undecided("an equation has no finite real value with these constants and initial values")

    def run(self, numbers: Arithmetic, given: Mapping[sp.Symbol, Any]) -> list[Any]:
        """The series of every step, from the series of the symbols."""
        values: list[Any] = []
        for operation, operands, detail in self.steps:
            if operation == "multiply":
                value = numbers.multiply(values[operands[0]], values[operands[1]])
            elif operation == "symbol":
                value = given[detail]
            elif operation == "add":
                value = values[operands[0]]
                for operand in operands[1:]:
                    value = value + values[operand]
            elif operation == "number":
                value = numbers.series([numbers.number(*detail)])
            elif operation == "power":
                value = numbers.power(values[operands[0]], detail)
            elif operation == "inverse":
                value = numbers.inverse(values[operands[0]])
            else:
                value = numbers.call(operation, values[operands[0]])
            values.append(value)
        return values

    def gradients(self, numbers: Arithmetic, values: list[Any], index: Mapping[sp.Symbol, int]) -> list[dict[int, Any]]:
        """For each result, its derivatives by the symbols in `index`, keyed by their number there."""
        one = numbers.series([1])
        found: list[dict[int, Any]] = []
        for place, step in enumerate(self.steps):
            gradient = {index[step.detail]: one} if step.operation == "symbol" and step.detail in index else {}
            for which, operand in enumerate(step.operands):
                if not found[operand]:
                    continue
                slope = None if step.operation == "add" else self._slope(numbers, values, place, which)
                for key, inner in found[operand].items():
                    term = inner if slope is None else numbers.multiply(slope, inner)
                    gradient[key] = gradient[key] + term if key in gradient else term
            found.append(gradient)
        return [found[place] for place in self.results]

    def _slope(self, numbers: Arithmetic, values: list[Any], place: int, which: int) -> Any:
        operation, operands, detail = self.steps[place]
        x = values[operands[0]]
        match operation:
            case "multiply":
                return values[operands[1 - which]]
            case "power":
                return numbers.power(x, detail - 1) * detail
            case "inverse":
                return -numbers.power(values[place], 2)
            case "exp":
                return values[place]
            case "log":
                return numbers.inverse(x)
            case "sin":
                return numbers.call("cos", x)
            case "cos":
                return -numbers.call("sin", x)
        return numbers.inverse(numbers.power(x, 2) + 1)
