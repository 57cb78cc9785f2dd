"""Indexed names, written out: `T[i + 1]` with `i` at 3 is the plain name `T_4`, and a `sum` is its terms."""

import re
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from itertools import islice, takewhile

from symid.spec.language import limits
from symid.spec.language.parser import NAME, ExpressionError, Node, parse_indices

Bound = Mapping[str, int]

_KEY = re.compile(rf"\s*({NAME.pattern})\s*\[(.*)\]\s*", re.DOTALL)


class Indices:
    """`sizes` collects the constants that an index has used."""

    def __init__(self, constants: Mapping[str, object]) -> None:
        self._constants, self._nodes = constants, 0
        self.sizes: set[str] = set()

    def names(self, key: str, bound: Bound) -> tuple[dict[str, Bound], bool]:
        """The names that a key stands for, each with the indices that are set there; and whether it is a range."""
        if not (match := _KEY.fullmatch(key)):
            return {key: bound}, False
        indices, each = parse_indices(match[2]), [bound]
        ranges = [it for it in indices if it.kind == "range"]
        if len({it.words for it in ranges}) < len(ranges):
            raise ExpressionError("each range needs a variable of its own")
        for span in ranges:
            longer = ({**own, span.words[0]: k} for own in each for k in self._range(span, own))
            if len(each := list(islice(longer, limits.NAMES + 1))) > limits.NAMES:
                raise ExpressionError(f"together, the ranges are longer than the limit of {limits.NAMES}")
        plain = [Node("name", it.words) if it.kind == "range" else it for it in indices]
        return {self._element(match[1], plain, own): own for own in each}, bool(ranges)

    def written_out(self, node: Node, bound: Bound) -> Node:
        self._nodes += 1
        if self._nodes > limits.WRITTEN_OUT_NODES:
            raise ExpressionError(f"written out, the model passes the limit of {limits.WRITTEN_OUT_NODES} terms")
        if node.kind == "name" and node.words[0] in bound:
            return Node("number", (str(bound[node.words[0]]),))
        if node.kind == "index":
            return Node("name", (self._element(node.words[0], node.operands, bound),))
        if node.kind == "range":
            raise ExpressionError("a range belongs in a key, or in sum(term, i in 1:N)")
        if node.kind == "call" and node.words == ("sum",) and [it.kind for it in node.operands[1:]] == ["range"]:
            term, span = node.operands
            terms = [self.written_out(term, {**bound, span.words[0]: k}) for k in self._range(span, bound)]
            return Node("sum", ("+",) * len(terms), (Node("number", ("0",)), *terms))
        if not node.operands:
            return node
        return Node(node.kind, node.words, tuple(self.written_out(it, bound) for it in node.operands))

    def _element(self, stem: str, indices: Sequence[Node], bound: Bound) -> str:
        numbers = [self._whole(it, bound) for it in indices]
        if min(numbers) < 0:
            raise ExpressionError(f"the index of {stem}{numbers} is below zero")
        return "_".join([stem, *map(str, numbers)])

    def _range(self, node: Node, bound: Bound) -> range:
        first, last = (self._whole(it, bound) for it in node.operands)
        if last - first >= limits.NAMES:
            raise ExpressionError(f"the range {first}:{last} is longer than the limit of {limits.NAMES}")
        return range(first, last + 1)

    def _whole(self, node: Node, bound: Bound) -> int:
        if (value := self._value(node, bound)).denominator != 1:
            raise ExpressionError(f"an index must be a whole number, not {float(value):g}")
        return int(value)

    def _value(self, node: Node, bound: Bound) -> Fraction:
        if node.kind == "number":
            return _limited(float(node.words[0]))
        if node.kind == "name":
            if (name := node.words[0]) in bound:
                return Fraction(bound[name])
            if isinstance(value := self._constants.get(name), bool) or not isinstance(value, int | float):
                raise ExpressionError(f"'{name}' in an index is neither a constant nor the variable of a range")
            self.sizes.add(name)
            return _limited(value)
        if node.kind not in ("negative", "sum", "product"):
            raise ExpressionError("an index holds only whole numbers, constants, variables of ranges and + - * /")
        result, *rest = (self._value(it, bound) for it in node.operands)
        for word, other in zip(node.words, rest, strict=True):
            if word == "/" and not other:
                raise ExpressionError("the index divides by zero")
            result = (
                result / other if word == "/" else result * other if word == "*" else result + other * int(f"{word}1")
            )
            _limited(result)
        return -result if node.kind == "negative" else result


def require_within_family(name: str, declared: Iterable[str]) -> None:
    """Of a name that is not declared: say so in terms of indices, if others differ from it only in those."""
    stem, indices = _parts(name)
    family = [own for other, own in map(_parts, declared) if other == stem and len(own) == len(indices)]
    if indices and family:
        first, last = (", ".join(str(end(it)) for it in zip(*family, strict=True)) for end in (min, max))
        raise ExpressionError(f"there is no {stem}{indices}; the indices of '{stem}' run from {first} to {last}")


def _parts(name: str) -> tuple[str, list[int]]:
    words = name.split("_")
    numbers = list(takewhile(lambda it: it.isdecimal() and len(it) < 10, words[:0:-1]))[::-1]
    return "_".join(words[: len(words) - len(numbers)]), list(map(int, numbers))


def _limited(value: float | Fraction) -> Fraction:
    if not -1e9 < value < 1e9 or (exact := Fraction(value)).denominator > 2**64:
        raise ExpressionError("a number in the index is out of range")
    return exact
