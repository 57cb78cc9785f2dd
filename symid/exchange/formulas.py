"""libSBML's syntax trees as the text of symid's expressions. Nothing is evaluated."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any

import libsbml

Tree = Any
# From an identifier to the text that stands for it; `TIME` stands for time.
Names = Callable[[str], str]
TIME = "<time>"
_MOST_CHARACTERS = 20_000
# Each level takes several frames of Python's stack.
_DEEPEST = 100
# Functions that call each other can take endless work, even where little text comes of it.
_MOST_TERMS_IN_A_FORMULA, _MOST_TERMS = 50_000, 500_000
# Text that is only copied counts too, as it must be parsed afterwards.
_CHARACTERS_PER_TERM = 20
# A shorter sum keeps its brackets, as a fleet's store knows its model by this text.
_LONGEST_BRACKETED_SUM = 50
# NaN where the condition fails, and else 0. A simulation that gets there then fails.
_ZERO_IF = "log(where({0}, 1, -1))"
# Before the package `distrib`, a function with this annotation stood for a random draw, and its body for the mean.
_RANDOM = "sbml.org/annotations/distribution"

_FUNCTIONS = {
    **{name: f"{name}({{0}})" for name in ("abs", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "coth", "floor")},
    **{f"arc{name}": f"a{name}({{0}})" for name in ("sin", "cos", "tan", "sinh")},
    **{name: f"(1/{other}({{0}}))" for name, other in (("sec", "cos"), ("csc", "sin"), ("cot", "tan"))},
    **{name: f"(1/{other}({{0}}))" for name, other in (("sech", "cosh"), ("csch", "sinh"))},
    **{f"arc{name}": f"a{other}(1/{{0}})" for name, other in (("sec", "cos"), ("csc", "sin"), ("cot", "tan"))},
    "arccsch": "asinh(1/{0})",
    "arcsech": "log((1 + sqrt(1 - {0}^2))/{0})",
    "arccoth": "(log(({0} + 1)/({0} - 1))/2)",
    "ceiling": "ceil({0})",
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
    # MathML rounds a quotient towards zero, so that the remainder has the sign of the dividend.
    libsbml.AST_FUNCTION_QUOTIENT: (2, "(floor(max({0}/{1}, 0)) + ceil(min({0}/{1}, 0)))"),
    libsbml.AST_FUNCTION_REM: (2, "(mod(max({0}, 0), abs({1})) - mod(max(-{0}, 0), abs({1})))"),
    libsbml.AST_CONSTANT_PI: (0, "pi"),
    libsbml.AST_CONSTANT_E: (0, "exp(1)"),
    libsbml.AST_NAME_AVOGADRO: (0, "6.02214179e23"),
    libsbml.AST_CONSTANT_TRUE: (0, "1"),
    libsbml.AST_CONSTANT_FALSE: (0, "0"),
}
# Each with its opposite.
_WORDS = {"LT": "< >=", "LEQ": "<= >", "GT": "> <=", "GEQ": ">= <", "EQ": "== !=", "NEQ": "!= =="}
_RELATIONS = {getattr(libsbml, f"AST_RELATIONAL_{name}"): words.split() for name, words in _WORDS.items()}
_LOGIC = [getattr(libsbml, f"AST_LOGICAL_{name}") for name in ("AND", "OR", "NOT", "XOR", "IMPLIES")]
_OF_PETAB = {
    ("petab_log", 1): "log({0})",
    ("petab_log", 2): "(log({0})/log({1}))",
    ("log2", 1): "(log({0})/log(2))",
    ("sign", 1): "sign({0})",
}


class Unsupported(Exception):
    """Its text says what; whoever catches it says where."""


def number(value: float) -> str:
    if not math.isfinite(value):
        raise Unsupported(f"the number {value} is not supported")
    text = repr(float(value)).removesuffix(".0")
    return f"({text})" if value < 0 else text


def require_short(text: str) -> None:
    """Refuse the text of a formula that libSBML could not parse safely."""
    if len(text) > _MOST_CHARACTERS or max(accumulate((it == "(") - (it == ")") for it in text), default=0) > _DEEPEST:
        raise Unsupported(f"the formula is past the limit of {_MOST_CHARACTERS} characters or {_DEEPEST} levels")


def parsed(text: str, model: Any) -> Tree:
    """Return the tree of a formula in a PEtab table, where `log` is the natural logarithm."""
    require_short(text)
    if "%" in text:
        raise Unsupported("the operator '%' is not supported, since tools disagree on its sign; write rem(a, b)")
    settings = libsbml.L3ParserSettings()
    settings.setModel(model)
    settings.setParseLog(libsbml.L3P_PARSE_LOG_AS_LN)
    settings.setComparisonCaseSensitivity(True)
    # Otherwise `2 A` would be the number 2 in the unit A.
    settings.setParseUnits(False)
    # With two arguments, PEtab has the base last and SBML has it first.
    text = re.sub(r"\blog\s*\(", "petab_log(", text.replace("**", "^"))
    if (tree := libsbml.parseL3FormulaWithSettings(text, settings)) is None:
        raise Unsupported(f"the formula cannot be read: {libsbml.getLastParseL3Error().rpartition(':')[2].strip()}")
    return tree


def names_in(tree: Tree) -> list[str]:
    """Return the identifiers in a tree, with `TIME` for time."""
    names: list[str] = []
    waiting = [] if tree is None else [tree]
    while waiting:
        if (part := waiting.pop()).getType() in (libsbml.AST_NAME, libsbml.AST_NAME_TIME):
            names.append(TIME if part.getType() == libsbml.AST_NAME_TIME else part.getName())
        waiting += _children(part)
    return names


@dataclass
class Expansion:
    """A model's own `functions`, which are written out where they are called, and the work that all formulas took."""

    functions: Mapping[str, Any]
    terms: int = 0
    _depth: int = 0
    _terms_before: int = 0

    @contextmanager
    def term(self) -> Iterator[None]:
        """Count one more term, a level deeper."""
        if not self._depth:
            self._terms_before = self.terms
        self.terms += 1
        if self._depth >= _DEEPEST:
            raise Unsupported(f"the formula is nested past the limit of {_DEEPEST} levels, or a function calls itself")
        if self.terms - self._terms_before > _MOST_TERMS_IN_A_FORMULA:
            raise Unsupported(f"written out, the formula passes the limit of {_MOST_TERMS_IN_A_FORMULA:,} terms")
        if self.terms > _MOST_TERMS:
            raise Unsupported(f"written out, the formulas together pass the limit of {_MOST_TERMS:,} terms")
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1

    def counted(self, text: str) -> str:
        """Return the text of a term, which counts by its length if it is a whole formula."""
        if not self._depth:
            self.terms += len(text) // _CHARACTERS_PER_TERM
        return _limited(text)


class Writer:
    """Writes trees as text, in which `names` gives what stands for each identifier."""

    def __init__(self, names: Names, expansion: Expansion) -> None:
        self._names, self._expansion = names, expansion

    def value(self, tree: Tree) -> str:
        if tree is None:
            raise Unsupported("the formula is missing")
        with self._expansion.term():
            text = self._value(tree, tree.getType(), _children(tree))
        return self._expansion.counted(text)

    def _value(self, tree: Tree, kind: int, parts: list[Tree]) -> str:
        if tree.isNumber():
            return number(tree.getValue())
        if kind in (libsbml.AST_NAME, libsbml.AST_NAME_TIME):
            return self._names(TIME if kind == libsbml.AST_NAME_TIME else tree.getName())
        if kind in _RELATIONS or kind in _LOGIC:
            return f"where({self.condition(tree)}, 1, 0)"
        if kind == libsbml.AST_FUNCTION_PIECEWISE and parts:
            return self._piecewise(parts)
        if _is_sum(tree):
            terms = " ".join(f"{sign} {self.value(it)}" for sign, it in _signed_terms(tree))
            return f"({terms.removeprefix('+ ') or 0})"
        if kind == libsbml.AST_TIMES:
            return f"({'*'.join(map(self.value, _flattened(tree))) or 1})"
        if self._is_call(tree):
            inside, body = self._called(tree)
            return inside.value(body)
        values = list(map(self.value, parts))
        if kind == libsbml.AST_MINUS and len(values) == 1:
            return f"(-{values[0]})"
        if kind in (libsbml.AST_FUNCTION_MIN, libsbml.AST_FUNCTION_MAX) and values:
            return f"{tree.getName()}({', '.join(values)})" if len(values) > 1 else values[0]
        if kind in _TEMPLATES and _TEMPLATES[kind][0] == len(values):
            return _TEMPLATES[kind][1].format(*values)
        if kind == libsbml.AST_FUNCTION:
            if (template := _OF_PETAB.get((tree.getName(), len(values)))) is None:
                raise Unsupported(f"the function '{tree.getName()}' is not defined")
            return template.format(*values)
        name = {libsbml.AST_FUNCTION_DELAY: "delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}.get(kind) or tree.getName()
        raise Unsupported(f"the function '{name}' with {len(values)} argument(s) is not supported")

    def _piecewise(self, parts: list[Tree]) -> str:
        values, conditions = list(map(self.value, parts[::2])), list(map(self.condition, parts[1::2]))
        if len(values) == len(conditions):
            # Without 'otherwise', the value is undefined where no piece applies.
            values[-1] = f"({values[-1]} + {_ZERO_IF.format(conditions.pop())})"
        text = values.pop()
        for condition, value in zip(reversed(conditions), reversed(values), strict=True):
            text = _limited(f"where({condition}, {value}, {text})")
        return text

    def _is_call(self, tree: Tree) -> bool:
        return tree.getType() == libsbml.AST_FUNCTION and tree.getName() in self._expansion.functions

    def _called(self, tree: Tree) -> tuple["Writer", Tree]:
        """Return a writer that knows the arguments of this call, and the function's body."""
        function = self._expansion.functions[name := tree.getName()]
        if function.getNumArguments() != tree.getNumChildren():
            raise Unsupported(f"the function '{name}' takes {function.getNumArguments()} argument(s)")
        if function.isSetAnnotation() and _RANDOM in function.getAnnotationString():
            raise Unsupported(f"the function '{name}' draws random numbers, which is not supported")
        given = {function.getArgument(k).getName(): self.value(it) for k, it in enumerate(_children(tree))}
        return Writer(lambda it: given.get(it) or self._names(it), self._expansion), function.getBody()

    def instant(self, tree: Tree) -> tuple[str, str] | None:
        """For a trigger such as `time == 5 && a > b`, return the time and what else must hold then."""
        if tree is None:
            return None
        parts = _flattened(tree) if tree.getType() == libsbml.AST_LOGICAL_AND else [tree]
        for k, part in enumerate(parts):
            sides = sorted(_children(part), key=lambda it: it.getType() != libsbml.AST_NAME_TIME)
            is_equality = part.getType() == libsbml.AST_RELATIONAL_EQ and len(sides) == 2
            if is_equality and sides[0].getType() == libsbml.AST_NAME_TIME:
                return self.value(sides[1]), " & ".join(map(self.condition, (*parts[:k], *parts[k + 1 :])))
        return None

    def condition(self, tree: Tree, holds: bool = True) -> str:
        """Return text that is true where the tree is; or, without `holds`, where it is not."""
        if tree is None:
            raise Unsupported("the condition is missing")
        with self._expansion.term():
            text = self._condition(tree, tree.getType(), _children(tree), holds)
        return self._expansion.counted(text)

    def _condition(self, tree: Tree, kind: int, parts: list[Tree], holds: bool) -> str:
        both, either = (" & ", " | ") if holds else (" | ", " & ")
        if kind in _RELATIONS and len(parts) > 1:
            pairs = [f"({a} {_RELATIONS[kind][not holds]} {b})" for a, b in pairwise(map(self.value, parts))]
            return pairs[0] if len(pairs) == 1 else f"({both.join(pairs)})"
        if kind == libsbml.AST_LOGICAL_NOT and len(parts) == 1:
            return self.condition(parts[0], not holds)
        if kind in (libsbml.AST_LOGICAL_AND, libsbml.AST_LOGICAL_OR) and parts:
            word = both if kind == libsbml.AST_LOGICAL_AND else either
            return f"({word.join(self.condition(it, holds) for it in parts)})"
        if kind == libsbml.AST_LOGICAL_IMPLIES and len(parts) == 2:
            return f"({self.condition(parts[0], not holds)}{either}{self.condition(parts[1], holds)})"
        if kind == libsbml.AST_LOGICAL_XOR and parts:
            return reduce(_exclusive_or, ((self.condition(it), self.condition(it, False)) for it in parts))[not holds]
        if kind in _RELATIONS or kind in _LOGIC:
            raise Unsupported(f"'{tree.getName()}' with {len(parts)} argument(s) is not supported")
        if self._is_call(tree):
            inside, body = self._called(tree)
            return inside.condition(body, holds)
        return f"(abs({self.value(tree)}) {'>' if holds else '<='} 0)"


def _exclusive_or(first: tuple[str, str], second: tuple[str, str]) -> tuple[str, str]:
    """Return the condition and its opposite, from those of the operands."""
    (a, not_a), (b, not_b) = first, second
    return _limited(f"({a} & {not_b} | {not_a} & {b})"), _limited(f"({a} & {b} | {not_a} & {not_b})")


def bare(text: str) -> str:
    """Without brackets around the whole."""
    depths = list(accumulate((it == "(") - (it == ")") for it in text))
    return text[1:-1] if text.startswith("(") and 0 not in depths[:-1] else text


def _children(tree: Tree) -> list[Tree]:
    return [tree.getChild(k) for k in range(tree.getNumChildren())]


def _is_sum(tree: Tree) -> bool:
    kind = tree.getType()
    return bool(kind == libsbml.AST_PLUS or (kind == libsbml.AST_MINUS and tree.getNumChildren() == 2))


def _signed_terms(tree: Tree) -> list[tuple[str, Tree]]:
    """Return the terms of a sum with their signs. A long one loses its inner brackets, which would nest too deeply."""
    terms, waiting = [], [("+", tree)]
    while waiting:
        sign, part = waiting.pop()
        if sign == "+" and _is_sum(part):
            is_difference = part.getType() == libsbml.AST_MINUS
            waiting += [("-" if k and is_difference else "+", it) for k, it in enumerate(_children(part))][::-1]
        else:
            terms.append((sign, part))
    if len(terms) > _LONGEST_BRACKETED_SUM:
        return terms
    if tree.getType() == libsbml.AST_PLUS:
        return [("+", it) for it in _flattened(tree)]
    return list(zip("+-", _children(tree), strict=True))


def _flattened(tree: Tree) -> list[Tree]:
    """Return the operands of a sum, a product or an `and`, which libSBML nests in pairs."""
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
