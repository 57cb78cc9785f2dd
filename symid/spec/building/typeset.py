"""A model's equations as LaTeX, as they were written: definitions keep their names."""

from collections.abc import Mapping
from functools import partial

import sympy as sp

from symid.spec.building.declarations import Declarations
from symid.spec.language.expressions import FUNCTIONS, Builder, Scope
from symid.spec.language.parser import Node

_AS_WRITTEN = {"floor": (1, sp.floor), "ceil": (1, sp.ceiling), "coth": (1, sp.coth), "mod": (2, sp.Function("mod"))}


def equations(declared: Declarations) -> list[str]:
    functions: dict[str, Builder] = FUNCTIONS | {"delay": (2, sp.Function("delay")), "sqrt": (1, _root)}
    functions |= {name: (count, partial(shown, evaluate=False)) for name, (count, shown) in _AS_WRITTEN.items()}
    functions |= {name: (1, _named(name)) for name in declared.tables}
    functions |= {name: (len(it.ranges), _named(name)) for name, it in declared.networks.items()}
    scope = Scope(lambda name: sp.pi if name == "pi" else sp.Symbol(name), functions)

    def lines(table: Mapping[str, Node], left: str = "{}") -> list[str]:
        shown = {name: node for name, node in table.items() if left != "{}" or node != Node("name", (name,))}
        return [f"{left.format(_name(name))} = {_latex(scope.build(node))}" for name, node in shown.items()]

    change = r"\frac{{d\,{}}}{{dt}}" if declared.sample_time is None else "{}(k + 1)"
    outputs = {name: output.equation for name, output in declared.outputs.items()}
    others = (declared.transfer, outputs, declared.derived)
    noises = {name: output.noise for name, output in declared.outputs.items() if isinstance(output.noise, Node)}
    return [
        *lines(declared.definitions),
        *(f"0 = {_latex(scope.build(it.equation))}" for it in declared.algebraic.values()),
        *lines(declared.equations, change),
        *(line for it in declared.events.values() for line in lines(it.resets, _when(scope, it.when) + r":\quad {}^+")),
        *(line for table in others for line in lines(table)),
        *lines(declared.process_noise, r"\mathrm{{process\ noise}}({})"),
        *lines(noises, r"\mathrm{{noise}}({})"),
    ]


def _when(scope: Scope, condition: Node) -> str:
    """With its braces doubled, as a pattern for `format`."""
    if condition.kind == "comparison":
        parts = [_latex(scope.build(it)).replace("{", "{{").replace("}", "}}") for it in condition.operands]
    else:
        parts = [f"({_when(scope, it)})" for it in condition.operands]
    words = {"<=": r"\leq", ">=": r"\geq", "&": r"\wedge", "|": r"\vee"}
    return " ".join(
        [parts[0], *(f"{words.get(word, word)} {it}" for word, it in zip(condition.words, parts[1:], strict=True))]
    )


def _named(name: str) -> sp.FunctionClass:
    """Return a function that is printed by its name, which sympy would not do for one called `floor`."""
    return sp.Function(rf"\operatorname{{{name}}}" if name in _AS_WRITTEN else name)


def _root(argument: sp.Expr) -> sp.Expr:
    return sp.Pow(argument, sp.S.Half, evaluate=False)


def _name(name: str) -> str:
    stem, _, subscript = name.partition("_")
    letters = stem.rstrip("0123456789")
    if not letters:
        return r"\mathrm{" + name.replace("_", r"\_") + "}"
    subscript = ",".join(part for part in (stem[len(letters) :], *subscript.split("_")) if part)
    greek = sp.latex(sp.Symbol(letters))
    head = greek if greek == "\\" + letters or len(letters) == 1 else rf"\mathrm{{{letters}}}"
    return rf"{head}_{{\mathrm{{{subscript}}}}}" if subscript else str(head)


def _latex(expression: sp.Expr) -> str:
    decimals = {
        number: sp.Float(number, 10)
        for number in expression.atoms(sp.Rational)
        if max(number.q, abs(number.p) / 1e6) > 4
    }
    names = {symbol: _name(symbol.name) for symbol in expression.free_symbols}
    return str(sp.latex(expression.xreplace(decimals), symbol_names=names, mul_symbol="dot"))
