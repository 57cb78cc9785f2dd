"""A sympy expression as text of the model language."""

from typing import Any

import sympy as sp
from sympy.printing.str import StrPrinter

from symid.errors import ModelError

_NAMES = {
    "Abs": "abs",
    "Magnitude": "abs",
    "Sign": "sign",
    "Min": "min",
    "Minimum": "min",
    "Max": "max",
    "Maximum": "max",
    "Floor": "floor",
    "ceiling": "ceil",
    "Mod": "mod",
    "Modulo": "mod",
}


def spell(expression: sp.Basic) -> str:
    return str(_Printer().doprint(expression))


class _Printer(StrPrinter):
    def _print_Function(self, call: Any) -> str:
        name = type(call).__name__
        return f"{_NAMES.get(name, name)}({self.stringify(call.args, ', ')})"

    _print_Min = _print_Max = _print_Function

    def _print_Float(self, number: Any) -> str:
        return repr(float(number))

    def _print_Exp1(self, _: Any) -> str:
        return "exp(1)"

    def _print_ImaginaryUnit(self, _: Any) -> str:
        return "sqrt(-1)"

    def _print_Relational(self, comparison: Any) -> str:
        return f"{self._print(comparison.lhs)} {comparison.rel_op} {self._print(comparison.rhs)}"

    def _print_Where(self, choice: Any) -> str:
        return "where({} > 0, {}, {})".format(*map(self._print, choice.args))

    def _print_Piecewise(self, choice: Any) -> str:
        *cases, (otherwise, condition) = choice.args
        if condition != sp.true:
            raise ModelError(f"model: {choice} needs a last case whose condition is True")
        text = self._print(otherwise)
        for value, condition in reversed(cases):
            text = f"where({self._print(condition)}, {self._print(value)}, {text})"
        return str(text)
