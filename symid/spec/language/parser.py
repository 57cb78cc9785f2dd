"""Expression text to a syntax tree, by recursive descent. The text is never evaluated."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from symid.spec.language import limits

NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<operator>\*\*|<=|>=|==|!=|[-+*/^(),<>&|\[\]:])|(?P<other>\S))"
)
# What word processors and PDF files put in place of the plain characters.
_TYPESET = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*"})
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


class ExpressionError(Exception):
    """The cause of a fault in one expression; the caller adds the file and the key."""


@dataclass(frozen=True)
class Node:
    """A number, a name, a call, a name with its index, a variable with its range, or operands joined by `words`."""

    kind: Literal[
        "number", "name", "call", "index", "range", "sum", "product", "negative", "power", "comparison", "&", "|"
    ]
    words: tuple[str, ...] = ()
    operands: tuple["Node", ...] = ()

    def names(self) -> Iterator[str]:
        if self.kind == "name":
            yield self.words[0]
        for operand in self.operands:
            yield from operand.names()


@lru_cache(maxsize=256)
def parse(text: str) -> Node:
    parser = _parser_for(text)
    return parser.whole(parser.either)


def parse_indices(text: str) -> tuple[Node, ...]:
    """What stands between a key's square brackets."""
    parser = _parser_for(text)
    return parser.whole(lambda: Node("index", (), parser.listed(parser.argument))).operands


def _parser_for(text: str) -> "_Parser":
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise ExpressionError(f"the expression is longer than the limit of {limits.EXPRESSION_CHARACTERS} characters")
    if not text.strip():
        raise ExpressionError("the expression is empty")
    return _Parser(text.translate(_TYPESET).rstrip())


class _Parser:
    def __init__(self, text: str) -> None:
        self.tokens: list[tuple[str, str, int]] = []
        for match in _TOKEN.finditer(text):
            kind = str(match.lastgroup)
            if kind == "other":
                raise ExpressionError(f"unexpected {match[kind]!r} at character {match.start(kind) + 1}")
            self.tokens.append((kind, match[kind], match.start(kind) + 1))
        self.tokens.append(("end", "", len(text) + 1))
        self.position = 0
        self.depth = 0

    def whole(self, part: Callable[[], Node]) -> Node:
        tree = part()
        self.expect("")
        return tree

    def listed(self, part: Callable[[], Node], first: Callable[[], Node] | None = None) -> tuple[Node, ...]:
        parts = [(first or part)()]
        while self.take(","):
            parts.append(part())
        return tuple(parts)

    def take(self, *operators: str) -> str:
        kind, word, _ = self.tokens[self.position]
        if kind != "operator" or word not in operators:
            return ""
        self.position += 1
        return word

    def expect(self, closing: str) -> None:
        kind, word, column = self.tokens[self.position]
        if word == closing:
            self.position += 1
        elif kind == "end":
            raise ExpressionError("a bracket is never closed")
        elif kind != "operator" or word == "(":
            raise ExpressionError(f"an operator is missing before '{word}' at character {column}; write 2*x, not 2x")
        else:
            hint = "; decimals take a point" if word == "," else ""
            raise ExpressionError(f"unexpected '{word}' at character {column}{hint}")

    def either(self, level: int = 0) -> Node:
        """One level of left-to-right operators, loosest first."""
        kind, operators = _LEVELS[level]
        words: list[str] = []
        operands = []
        while True:
            operands.append(self.either(level + 1) if level + 1 < len(_LEVELS) else self.signed())
            if not (word := self.take(*operators)):
                return Node(kind, tuple(words), tuple(operands)) if words else operands[0]
            words.append(word)

    def argument(self) -> Node:
        """An expression, or a range such as `i in 1:N`."""
        if [it[:2] for it in self.tokens[self.position + 1 : self.position + 2]] != [("name", "in")]:
            return self.either()
        if (variable := self.atom()).kind != "name":
            raise ExpressionError("a range begins with the name of its variable, as in i in 1:N")
        self.position += 1
        first = self.either()
        if not self.take(":"):
            raise ExpressionError("a range has a first and a last value, as in i in 1:N")
        return Node("range", variable.words, (first, self.either()))

    def signed(self) -> Node:
        self.depth += 1
        if self.depth > limits.NESTING:
            raise ExpressionError(f"the expression is nested deeper than the limit of {limits.NESTING} levels")
        if sign := self.take("-", "+"):
            tree = Node("negative", (), (self.signed(),)) if sign == "-" else self.signed()
        else:
            tree = self.atom()
            if self.take("**", "^"):
                tree = Node("power", (), (tree, self.signed()))
        self.depth -= 1
        return tree

    def atom(self) -> Node:
        kind, word, column = self.tokens[self.position]
        if kind == "end":
            raise ExpressionError("the expression ends where a value should follow")
        self.position += 1
        if kind == "number":
            return Node("number", (word,))
        if kind == "name":
            if self.take("["):
                indices = self.listed(self.either)
                self.expect("]")
                return Node("index", (word,), indices)
            if not self.take("("):
                return Node("name", (word,))
            arguments = self.listed(self.argument, first=self.either)
            self.expect(")")
            return Node("call", (word,), arguments)
        if word != "(":
            raise ExpressionError(f"unexpected '{word}' at character {column}")
        tree = self.either()
        self.expect(")")
        return tree


_LEVELS: tuple[tuple[Literal["|", "&", "comparison", "sum", "product"], tuple[str, ...]], ...] = (
    ("|", ("|",)),
    ("&", ("&",)),
    ("comparison", _COMPARISONS),
    ("sum", ("+", "-")),
    ("product", ("*", "/")),
)
