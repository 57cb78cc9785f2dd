"""libSBML's syntax trees as the text of symid's expressions. Nothing is evaluated."""

import math
import re
from collections.abc import Callable, Mapping
from itertools import accumulate, pairwise
from typing import Any

import libsbml

Tree = Any
# From an identifier to the text that stands for it; `TIME` stands for time.
Names = Callable[[str], str]
TIME = "<time>"
_MOST_CHARACTERS = 20_000
_DEEPEST = 150

_FUNCTIONS = {
    **{name: f"{name}({{0}})" for name in ("abs", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"arc{name}": f"a{name}({{0}})" for name in ("sin", "cos", "tan", "sinh")},
    **{name: f"(1/{other}({{0}}))" for name, other in (("sec", "cos"), ("csc", "sin"), ("cot", "tan"))},
    **{name: f"(1/{other}({{0}}))" for name, other in (("sech", "cosh"), ("csch", "sinh"), ("coth", "tanh"))},
    "ln": "log({0})",
    "arctanh": "(log((1 + {0})/(1 - {0}))/2)",
    "arccosh": "log({0} + sqrt({0}^2 - 1))",
}
_TEMPLATES = {getattr(libsbml, f"AST_FUNCTION_{name.upper()}"): (1, text) for name, text in _FUNCTIONS.items()} | {
    libsbml.AST_DIVIDE: (2, "({0}/{1})"),
    libsbml.AST_POWER: (2, "({0}^{1})"),
    libsbml.AST_FUNCTION_POWER: (2, "({0}^{1})"),
    libsbml.AST_FUNCTION_ROOT: (2, "({1}^(1/{0}))"),
    libsbml.AST_FUNCTION_LOG: (2, "(log({1})/log({0}))"),
    libsbml.AST_CONSTANT_PI: (0, "pi"),
    libsbml.AST_CONSTANT_E: (0, "exp(1)"),
    libsbml.AST_NAME_AVOGADRO: (0, "6.02214179e23"),
    libsbml.AST_CONSTANT_TRUE: (0, "1"),
    libsbml.AST_CONSTANT_FALSE: (0, "0"),
}
# Each with its opposite.
_WORDS = {"LT": "< >=", "LEQ": "<= >", "GT": "> <=", "GEQ": ">= <", "EQ": "== !=", "NEQ": "!= =="}
_RELATIONS = {getattr(libsbml, f"AST_RELATIONAL_{name}"): words.split() for name, words in _WORDS.items()}
_LOGIC = (libsbml.AST_LOGICAL_AND, libsbml.AST_LOGICAL_OR, libsbml.AST_LOGICAL_NOT, libsbml.AST_LOGICAL_XOR)


class Unsupported(Exception):
    """Its text says what; whoever catches it says where."""


def number(value: float) -> str:
    if not math.isfinite(value):
        raise Unsupported(f"the number {value} is not supported")
    text = repr(float(value)).removesuffix(".0")
    return f"({text})" if value < 0 else text


def parsed(text: str, model: Any) -> Tree:
    """A formula of a PEtab table, in which `log` is the natural logarithm."""
    if len(text) > _MOST_CHARACTERS or max(accumulate((it == "(") - (it == ")") for it in text), default=0) > _DEEPEST:
        raise Unsupported(f"the formula is past the limit of {_MOST_CHARACTERS} characters or {_DEEPEST} levels")
    settings = libsbml.L3ParserSettings()
    settings.setModel(model)
    settings.setParseLog(libsbml.L3P_PARSE_LOG_AS_LN)
    settings.setComparisonCaseSensitivity(True)
    # With two arguments, PEtab has the base last and SBML has it first.
    text = re.sub(r"\blog\s*\(", "petab_log(", text.replace("**", "^"))
    if (tree := libsbml.parseL3FormulaWithSettings(text, settings)) is None:
        raise Unsupported(f"the formula cannot be read: {libsbml.getLastParseL3Error().rpartition(':')[2].strip()}")
    return tree


class Writer:
    """`functions` are the model's own, which are written out where they are called."""

    def __init__(self, names: Names, functions: Mapping[str, Any], depth: int = 0) -> None:
        self._names, self._functions, self._depth = names, functions, depth

    def value(self, tree: Tree) -> str:
        if tree is None:
            raise Unsupported("the formula is missing")
        self._depth += 1
        if self._depth > _DEEPEST:
            raise Unsupported(f"the formula is nested past the limit of {_DEEPEST} levels, or a function calls itself")
        text = self._value(tree, tree.getType(), _children(tree))
        self._depth -= 1
        return _limited(text)

    def _value(self, tree: Tree, kind: int, parts: list[Tree]) -> str:
        if tree.isNumber():
            return number(tree.getValue())
        if kind in (libsbml.AST_NAME, libsbml.AST_NAME_TIME):
            return self._names(TIME if kind == libsbml.AST_NAME_TIME else tree.getName())
        if kind in _RELATIONS or kind in _LOGIC:
            return f"where({self.condition(tree)}, 1, 0)"
        if kind == libsbml.AST_FUNCTION_PIECEWISE:
            if len(parts) % 2 == 0:
                raise Unsupported("a piecewise formula without 'otherwise' is not supported")
            text = self.value(parts[-1])
            for k in range(len(parts) - 3, -1, -2):
                text = _limited(f"where({self.condition(parts[k + 1])}, {self.value(parts[k])}, {text})")
            return text
        if kind in (libsbml.AST_PLUS, libsbml.AST_TIMES):
            terms = list(map(self.value, _flattened(tree)))
            return f"({(' + ' if kind == libsbml.AST_PLUS else '*').join(terms) or int(kind == libsbml.AST_TIMES)})"
        values = list(map(self.value, parts))
        if kind == libsbml.AST_MINUS and len(values) in (1, 2):
            return f"(-{values[0]})" if len(values) == 1 else f"({values[0]} - {values[1]})"
        if kind in (libsbml.AST_FUNCTION_MIN, libsbml.AST_FUNCTION_MAX) and values:
            return f"{tree.getName()}({', '.join(values)})" if len(values) > 1 else values[0]
        if kind in _TEMPLATES and _TEMPLATES[kind][0] == len(values):
            return _TEMPLATES[kind][1].format(*values)
        if kind == libsbml.AST_FUNCTION:
            return self._call(tree.getName(), values)
        name = {libsbml.AST_FUNCTION_DELAY: "delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}.get(kind) or tree.getName()
        raise Unsupported(f"the function '{name}' with {len(values)} argument(s) is not supported")

    def _call(self, name: str, values: list[str]) -> str:
        if name in self._functions:
            function = self._functions[name]
            if function.getNumArguments() != len(values):
                raise Unsupported(f"the function '{name}' takes {function.getNumArguments()} argument(s)")
            given = {function.getArgument(k).getName(): it for k, it in enumerate(values)}
            return Writer(lambda it: given.get(it) or self._names(it), self._functions, self._depth).value(
                function.getBody()
            )
        templates = {("petab_log", 1): "log({0})", ("petab_log", 2): "(log({0})/log({1}))", ("sign", 1): "sign({0})"}
        if (template := (templates | {("log2", 1): "(log({0})/log(2))"}).get((name, len(values)))) is None:
            raise Unsupported(f"the function '{name}' is not defined")
        return template.format(*values)

    def trigger(self, tree: Tree) -> tuple[str, str]:
        """When an event fires; and what must hold then, if that is not part of it.

        An instant, `time == 5 && a > b`, is reached when `time >= 5` becomes true, and counts only if `a > b`.
        """
        parts = _flattened(tree) if tree is not None and tree.getType() == libsbml.AST_LOGICAL_AND else []
        for k, part in enumerate(parts := parts or [tree] * (tree is not None)):
            sides = sorted(_children(part), key=lambda it: it.getType() != libsbml.AST_NAME_TIME)
            is_equality = part.getType() == libsbml.AST_RELATIONAL_EQ and len(sides) == 2
            if is_equality and sides[0].getType() == libsbml.AST_NAME_TIME:
                others = " & ".join(self.condition(it) for it in (*parts[:k], *parts[k + 1 :]))
                return f"({self.value(sides[0])} >= {self.value(sides[1])})", others
        return self.condition(tree), ""

    def condition(self, tree: Tree, holds: bool = True) -> str:
        """Text that is true where the tree is, or else where it is not."""
        if tree is None:
            raise Unsupported("the condition is missing")
        kind, parts = tree.getType(), _children(tree)
        if kind in _RELATIONS and len(parts) > 1:
            pairs = [f"({a} {_RELATIONS[kind][not holds]} {b})" for a, b in pairwise(map(self.value, parts))]
            return pairs[0] if len(pairs) == 1 else f"({(' & ' if holds else ' | ').join(pairs)})"
        if kind == libsbml.AST_LOGICAL_NOT and len(parts) == 1:
            return self.condition(parts[0], not holds)
        if kind in (libsbml.AST_LOGICAL_AND, libsbml.AST_LOGICAL_OR) and parts:
            word = " & " if (kind == libsbml.AST_LOGICAL_AND) == holds else " | "
            return _limited(f"({word.join(self.condition(it, holds) for it in parts)})")
        if kind in _RELATIONS or kind in _LOGIC:
            raise Unsupported(f"'{tree.getName()}' with {len(parts)} argument(s) is not supported")
        return f"(abs({self.value(tree)}) {'>' if holds else '<='} 0)"


def bare(text: str) -> str:
    """Without brackets around the whole."""
    depths = list(accumulate((it == "(") - (it == ")") for it in text))
    return text[1:-1] if text.startswith("(") and 0 not in depths[:-1] else text


def _children(tree: Tree) -> list[Tree]:
    return [tree.getChild(k) for k in range(tree.getNumChildren())]


def _flattened(tree: Tree) -> list[Tree]:
    """The terms of a sum or product, which libSBML nests in pairs."""
    terms, waiting = [], [tree]
    while waiting:
        if (part := waiting.pop()).getType() == tree.getType():
            waiting += _children(part)[::-1]
        else:
            terms.append(part)
    return terms


def _limited(text: str) -> str:
    if len(text) > _MOST_CHARACTERS:
        raise Unsupported(f"written out, the formula passes the limit of {_MOST_CHARACTERS} characters")
    return text
