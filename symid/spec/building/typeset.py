"""A model's equations as LaTeX, as they were written: definitions keep their names."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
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
    names = _names([*declared.section_of, *declared.outputs, *declared.derived])

    def written(node: Node) -> str:
        return _latex(scope.build(node), names)

    def lines(table: Mapping[str, Node], left: str = "{}") -> list[str]:
        shown = {name: node for name, node in table.items() if left != "{}" or node != Node("name", (name,))}
        return [f"{left.format(names.get(name, _name(name)))} = {written(node)}" for name, node in shown.items()]

    change = r"\frac{{d\,{}}}{{dt}}" if declared.sample_time is None else "{}(k + 1)"
    outputs = {name: output.equation for name, output in declared.outputs.items()}
    others = (declared.transfer, outputs, declared.derived)
    noises = {name: output.noise for name, output in declared.outputs.items() if isinstance(output.noise, Node)}
    return [
        *lines(declared.definitions),
        *(f"0 = {written(it.equation)}" for it in declared.algebraic.values()),
        *lines(declared.equations, change),
        *(
            line
            for it in declared.events.values()
            for line in lines(it.resets, _when(written, it.when) + r":\quad {}^+")
        ),
        *(line for table in others for line in lines(table)),
        *lines(declared.process_noise, r"\mathrm{{process\ noise}}({})"),
        *lines(noises, r"\mathrm{{noise}}({})"),
    ]


def _when(written: Callable[[Node], str], condition: Node) -> str:
    """With its braces doubled, as a pattern for `format`."""
    if condition.kind == "comparison":
        parts = [written(it).replace("{", "{{").replace("}", "}}") for it in condition.operands]
    else:
        parts = [f"({_when(written, it)})" for it in condition.operands]
    words = {"<=": r"\leq", ">=": r"\geq", "&": r"\wedge", "|": r"\vee"}
    return " ".join(
        [parts[0], *(f"{words.get(word, word)} {it}" for word, it in zip(condition.words, parts[1:], strict=True))]
    )


def _named(name: str) -> sp.FunctionClass:
    """Return a function that is printed by its name, which sympy would not do for one called `floor`."""
    return sp.Function(rf"\operatorname{{{name}}}" if name in _AS_WRITTEN else name)


def _root(argument: sp.Expr) -> sp.Expr:
    return sp.Pow(argument, sp.S.Half, evaluate=False)


def _names(names: Iterable[str]) -> dict[str, str]:
    """Return how each name is typeset. Those that would look alike, as `a1` and `a_1` do, stay as they were typed."""
    found = {name: _name(name) for name in names}
    counts = Counter(found.values())
    return {name: text if counts[text] == 1 else _as_typed(name) for name, text in found.items()}


def _as_typed(name: str) -> str:
    return r"\mathrm{" + name.replace("_", r"\_") + "}"


def _name(name: str) -> str:
    stem, _, subscript = name.partition("_")
    letters = stem.rstrip("0123456789")
    if not letters:
        return _as_typed(name)
    subscript = ",".join(part for part in (stem[len(letters) :], *subscript.split("_")) if part)
    greek = sp.latex(sp.Symbol(letters))
    head = greek if greek == "\\" + letters or len(letters) == 1 else rf"\mathrm{{{letters}}}"
    return rf"{head}_{{\mathrm{{{subscript}}}}}" if subscript else str(head)


def _decimal(number: sp.Rational) -> sp.Float:
    """Return a number with all the digits that it was typed with, or with ten if it has no end."""
    is_typed = sp.Rational(str(sp.Float(number, 17))) == number
    return sp.Float(number, 17 if is_typed else 10)


def _latex(expression: sp.Expr, names: Mapping[str, str]) -> str:
    decimals = {
        number: _decimal(number) for number in expression.atoms(sp.Rational) if max(number.q, abs(number.p) / 1e6) > 4
    }
    symbols = {symbol: names.get(symbol.name) or _name(symbol.name) for symbol in expression.free_symbols}
    return str(sp.latex(expression.xreplace(decimals), symbol_names=symbols, mul_symbol="dot"))
