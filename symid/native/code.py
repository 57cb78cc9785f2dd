"""The text of one LLVM function, and the vectors that its instructions compute."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

BOOL, INDEX, DOUBLE = np.dtype(bool), np.dtype(np.int64), np.dtype(np.float64)
_TYPES = {BOOL: "i1", DOUBLE: "double", np.dtype(np.float32): "float"} | {
    np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)
}
# For floats, signed integers, and unsigned ones or booleans.
_INSTRUCTIONS: dict[str, tuple[str, str, str, Callable[..., Any]]] = {
    "+": ("fadd", "add", "add", np.add),
    "-": ("fsub", "sub", "sub", np.subtract),
    "*": ("fmul", "mul", "mul", np.multiply),
    "&": ("", "and", "and", np.bitwise_and),
    "|": ("", "or", "or", np.bitwise_or),
    "^": ("", "xor", "xor", np.bitwise_xor),
    "==": ("fcmp oeq", "icmp eq", "icmp eq", np.equal),
    "!=": ("fcmp une", "icmp ne", "icmp ne", np.not_equal),
    "<": ("fcmp olt", "icmp slt", "icmp ult", np.less),
    "<=": ("fcmp ole", "icmp sle", "icmp ule", np.less_equal),
}


class Untranslatable(Exception):
    """The program holds something that the back end does not know, and must run on XLA."""


def llvm_type(dtype: Any, width: int = 1) -> str:
    if dtype not in _TYPES:
        raise Untranslatable(f"numbers of the type {dtype}")
    return _TYPES[dtype] if width == 1 else f"<{width} x {_TYPES[dtype]}>"


class Vector:
    """A value in registers, with `width` lanes; one lane is a scalar. `known` has its numbers if they are constant.

    Operators emit instructions. A plain number, or a scalar beside a vector, stands for all lanes.

    A product of floats keeps its `factors`, and a sum with it is always one fused multiply-add. Left to LLVM, that
    would depend on what else uses the product, and a formula would round differently from place to place. Integrators
    count on equal bits when they ask whether a guard has changed.
    """

    __slots__ = ("code", "dtype", "factors", "known", "name", "width")

    def __init__(self, code: "Code", name: str, width: int, dtype: Any, known: np.ndarray | None = None) -> None:
        self.code, self.name, self.width, self.dtype, self.known = code, name, width, dtype, known
        self.factors: tuple[Vector, Vector] | None = None

    @property
    def type(self) -> str:
        return llvm_type(self.dtype, self.width)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def like(self, other: "Vector | float") -> "Vector":
        """Return `other` with as many lanes, and a plain number with this type too."""
        if isinstance(other, Vector):
            return other.spread(self.width)
        return self.code.constant(np.full(self.width, other, self.dtype))

    def spread(self, width: int) -> "Vector":
        return self if self.width == width else self.picked(np.zeros(width, int))

    def picked(self, lanes: np.ndarray) -> "Vector":
        """Return these lanes, in this order."""
        code, width, chosen = self.code, len(lanes), lanes.tolist()
        if width == self.width and chosen == list(range(width)):
            return self
        if self.known is not None:
            return code.constant(self.known[lanes])
        if width == 1:
            return code.emit(f"extractelement {self}, i32 {chosen[0]}", 1, self.dtype)
        kind, name = self.type, self.name
        if self.width == 1:
            kind = f"<1 x {kind}>"
            name = code.emit(f"insertelement {kind} poison, {self}, i32 0", 1, self.dtype).name
        return code.emit(f"shufflevector {kind} {name}, {kind} poison, {_mask(chosen)}", width, self.dtype)

    def lane(self, number: int) -> "Vector":
        return self.picked(np.array([number]))

    def instruction(self, name: str, other: "Vector | float") -> "Vector":
        """Return the result of an instruction with two operands of this type."""
        return self.code.emit(f"{name} {self}, {self.like(other).name}", self.width, self.dtype)

    def _operate(self, operator: str, other: "Vector | float", swapped: bool = False) -> "Vector":
        first = self.spread(other.width) if isinstance(other, Vector) and self.width == 1 else self
        first, second = (first.like(other), first) if swapped else (first, first.like(other))
        *names, fold = _INSTRUCTIONS[operator]
        # Folded integers give constant indices. Floats are left to LLVM, which rounds as the program would.
        if first.known is not None and second.known is not None and self.dtype.kind != "f":
            return self.code.constant(fold(first.known, second.known))
        # A product less itself must be zero, and not its rounding error.
        if operator in ("+", "-") and first.name != second.name:
            if second.factors:
                return (second.factors[0] if operator == "+" else -second.factors[0]).intrinsic(
                    "fmuladd", second.factors[1], first
                )
            if first.factors:
                return first.factors[0].intrinsic("fmuladd", first.factors[1], second if operator == "+" else -second)
        name = names["fi".index(self.dtype.kind) if self.dtype.kind in "fi" else 2]
        result = self.code.emit(f"{name} {first}, {second.name}", first.width, BOOL if "cmp" in name else self.dtype)
        result.factors = (first, second) if name == "fmul" else None
        return result

    def __add__(self, other: "Vector | float") -> "Vector":
        return self._operate("+", other)

    def __sub__(self, other: "Vector | float") -> "Vector":
        return self._operate("-", other)

    def __rsub__(self, other: float) -> "Vector":
        return self._operate("-", other, swapped=True)

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self._operate("*", other)

    def __truediv__(self, other: "Vector | float") -> "Vector":
        return self.instruction("fdiv", other)

    def __rtruediv__(self, other: float) -> "Vector":
        return self.like(other) / self

    def __and__(self, other: "Vector | int") -> "Vector":
        return self._operate("&", other)

    def __or__(self, other: "Vector | int") -> "Vector":
        return self._operate("|", other)

    def __xor__(self, other: "Vector | int") -> "Vector":
        return self._operate("^", other)

    def __lt__(self, other: "Vector | float") -> "Vector":
        return self._operate("<", other)

    def __le__(self, other: "Vector | float") -> "Vector":
        return self._operate("<=", other)

    def __gt__(self, other: "Vector | float") -> "Vector":
        return self._operate("<", other, swapped=True)

    def __ge__(self, other: "Vector | float") -> "Vector":
        return self._operate("<=", other, swapped=True)

    __radd__, __rmul__ = __add__, __mul__

    def equals(self, other: "Vector | float") -> "Vector":
        return self._operate("==", other)

    def differs(self, other: "Vector | float") -> "Vector":
        return self._operate("!=", other)

    def __neg__(self) -> "Vector":
        return self.code.emit(f"fneg {self}", self.width, self.dtype) if self.dtype.kind == "f" else 0 - self

    def __invert__(self) -> "Vector":
        return self ^ self.code.constant(~np.zeros(self.width, self.dtype))

    def __abs__(self) -> "Vector":
        return self.intrinsic("fabs") if self.dtype.kind == "f" else where(self < 0, -self, self)

    def intrinsic(self, name: str, *others: "Vector") -> "Vector":
        """Return the result of one of LLVM's own functions, whose operands and result have this type."""
        return self.code.call(f"llvm.{name}.{_suffix(self.dtype, self.width)}", [self, *others], self.dtype)

    def cast(self, instruction: str, dtype: Any) -> "Vector":
        dtype = np.dtype(dtype)
        return self.code.emit(f"{instruction} {self} to {llvm_type(dtype, self.width)}", self.width, dtype)

    def converted(self, dtype: Any) -> "Vector":
        """Return the same numbers in another type. As in XLA, a float that no integer holds saturates, and NaN is 0."""
        source, target = self.dtype, np.dtype(dtype)
        if source == target:
            return self
        if self.known is not None and source.kind != "f":
            return self.code.constant(self.known.astype(target))
        if target == BOOL:
            return self.differs(0)
        if source.kind == "f" and target.kind == "f":
            return self.cast("fpext" if target.itemsize > source.itemsize else "fptrunc", target)
        if source.kind == "f":
            name = "fptosi" if target.kind == "i" else "fptoui"
            suffixes = f"{_suffix(target, self.width)}.{_suffix(source, self.width)}"
            return self.code.call(f"llvm.{name}.sat.{suffixes}", [self], target)
        if target.kind == "f":
            return self.cast("sitofp" if source.kind == "i" else "uitofp", target)
        if source == BOOL or target.itemsize > source.itemsize:
            return self.cast("sext" if source.kind == "i" else "zext", target)
        return self.cast("trunc" if target.itemsize < source.itemsize else "bitcast", target)

    def folded(self, combine: Callable[["Vector", "Vector"], "Vector"], width: int = 1) -> "Vector":
        """Return the combination of all groups of `width` neighbouring lanes."""
        count = self.width // width
        if count == 1:
            return self
        lanes, half = np.arange(self.width), count // 2 * width
        rest = combine(self.picked(lanes[:half]), self.picked(lanes[half : 2 * half])).folded(combine, width)
        return combine(rest, self.picked(lanes[2 * half :])) if count % 2 else rest


def where(condition: Vector, yes: Vector | float, no: Vector | float) -> Vector:
    """Return `yes` in the lanes where the condition holds, and `no` in the others. One of them must be a vector."""
    typed = [it for it in (yes, no) if isinstance(it, Vector)]
    model = typed[0].spread(max(condition.width, *(it.width for it in typed)))
    yes, no = model.like(yes), model.like(no)
    if condition.known is not None and (condition.known.all() or not condition.known.any()):
        return yes if condition.known[0] else no
    if condition.known is not None and yes.known is not None and no.known is not None:
        return model.code.constant(np.where(condition.known, yes.known, no.known))
    return model.code.emit(f"select {condition}, {yes}, {no}", model.width, model.dtype)


def joined(parts: Sequence[Vector]) -> Vector:
    """Return one vector with the lanes of all parts."""
    first, width = parts[0], sum(part.width for part in parts)
    if len(parts) == 1:
        return first
    if all(part.known is not None for part in parts):
        return first.code.constant(np.concatenate([part.known for part in parts]))  # type: ignore[misc]
    if width == len(parts):
        whole = Vector(first.code, "poison", width, first.dtype)
        for number, part in enumerate(parts):
            whole = first.code.emit(f"insertelement {whole}, {part}, i32 {number}", width, first.dtype)
        return whole
    left, right = joined(parts[: len(parts) // 2]), joined(parts[len(parts) // 2 :])
    common = max(left.width, right.width)
    one, other = (it.picked(np.minimum(np.arange(common), it.width - 1)) for it in (left, right))
    lanes = [*range(left.width), *range(common, common + right.width)]
    return first.code.emit(f"shufflevector {one}, {other}, {_mask(lanes)}", width, first.dtype)


class Variable:
    """A vector that a loop or a branch assigns to. LLVM keeps it in registers."""

    def __init__(self, code: "Code", width: int, dtype: Any) -> None:
        self._code, self._name, self._width, self._dtype = code, code.fresh(), width, dtype
        code.entry.append(f"{self._name} = alloca {llvm_type(dtype, width)}")

    @classmethod
    def of(cls, value: Vector) -> "Variable":
        variable = cls(value.code, value.width, value.dtype)
        variable.set(value)
        return variable

    def set(self, value: Vector) -> None:
        self._code.write(f"store {value}, ptr {self._name}")

    def get(self) -> Vector:
        return self._code.emit(
            f"load {llvm_type(self._dtype, self._width)}, ptr {self._name}", self._width, self._dtype
        )


class Mark(NamedTuple):
    """A place in the text at which instructions can be added later."""

    lines: list[Any]
    time: int


class Code:
    """`time` counts the instructions so far, by which the lives of buffers are measured."""

    def __init__(self) -> None:
        self.entry: list[str] = []
        self.globals: dict[str, str] = {}
        self.loops: list[tuple[int, int]] = []
        # All that `memory.Buffer` has made for this function.
        self.buffers: list[Any] = []
        self.time = 0
        self._lines: list[Any] = []
        # The results of the instructions that have certainly been run when the next one is.
        self._results: dict[str, str] = {}

    def fresh(self) -> str:
        self.time += 1
        return f"%v{self.time}"

    def write(self, line: str) -> None:
        self.time += 1
        self._lines.append(line)

    def emit(self, instruction: str, width: int, dtype: Any) -> Vector:
        """Return the result of an instruction, which is emitted only once unless it reads memory."""
        if (name := self._results.get(instruction)) is None:
            self._lines.append(f"{(name := self.fresh())} = {instruction}")
            if not instruction.startswith("load"):
                self._results[instruction] = name
        return Vector(self, name, width, dtype)

    @contextmanager
    def _scope(self) -> Iterator[None]:
        """Forget afterwards what is emitted inside, since it may not have been run."""
        count = len(self._results)
        yield
        while len(self._results) > count:
            self._results.popitem()

    def constant(self, values: Any) -> Vector:
        values = np.ravel(values)
        kind = llvm_type(values.dtype)
        if values.dtype.kind == "f":
            words = [f"0x{bits:016X}" for bits in values.astype(DOUBLE).view(np.uint64).tolist()]
        else:
            words = [str(int(value)) for value in values.tolist()]
        if len(set(words)) > 1:
            name = f"<{', '.join(f'{kind} {word}' for word in words)}>"
        else:
            name = words[0] if len(words) == 1 else f"splat ({kind} {words[0]})"
        return Vector(self, name, len(words), values.dtype, values)

    def call(self, function: str, operands: Sequence[Vector], dtype: Any) -> Vector:
        """Return the result of a function that has no effect but its value."""
        result, types = llvm_type(dtype, operands[0].width), ", ".join(it.type for it in operands)
        self.globals[function] = f"declare {result} @{function}({types}) nounwind willreturn memory(none)"
        return self.emit(f"call {result} @{function}({', '.join(map(str, operands))})", operands[0].width, dtype)

    def mark(self) -> Mark:
        self._lines.append(lines := list[Any]())
        return Mark(lines, self.time)

    @contextmanager
    def at(self, mark: Mark) -> Iterator[None]:
        outer = self._lines, self._results
        self._lines, self._results = mark.lines, {}
        yield
        self._lines, self._results = outer

    @contextmanager
    def loop_while(self, goes_on: Callable[[], Vector]) -> Iterator[None]:
        """Repeat what is emitted inside for as long as the scalar from `goes_on` is true."""
        test, inside, after = self.fresh(), self.fresh(), self.fresh()
        start = self.time
        self._go_on_at(test)
        self.write(f"br {goes_on()}, label {inside}, label {after}\n{inside[1:]}:")
        with self._scope():
            yield
        self.write(f"br label {test}\n{after[1:]}:")
        self.loops.append((start, self.time))

    @contextmanager
    def loop(self, count: int) -> Iterator[Vector]:
        """Repeat what is emitted inside for each index below `count`."""
        zero = self.constant(np.int64(0))
        if count == 1:
            yield zero
            return
        counter = Variable.of(zero)
        with self.loop_while(lambda: counter.get() < count):
            yield (index := counter.get())
            counter.set(index.instruction("add nsw nuw", 1))

    @contextmanager
    def only_if(self, condition: Vector) -> Iterator[None]:
        inside, after = self.fresh(), self.fresh()
        self.write(f"br {condition}, label {inside}, label {after}\n{inside[1:]}:")
        with self._scope():
            yield
        self._go_on_at(after)

    def cases(self, choice: Vector, count: int) -> Iterator[int]:
        """Yield each case's number while its code is emitted. The last case takes every other choice."""
        labels, after = [self.fresh() for _ in range(count)], self.fresh()
        table = " ".join(f"{choice.type} {number}, label {label}" for number, label in enumerate(labels[:-1]))
        self.write(f"switch {choice}, label {labels[-1]} [{table}]")
        for number, label in enumerate(labels):
            self.write(f"{label[1:]}:")
            with self._scope():
                yield number
            self.write(f"br label {after}")
        self.write(f"{after[1:]}:")

    def _go_on_at(self, label: str) -> None:
        self.write(f"br label {label}\n{label[1:]}:")

    def body(self) -> str:
        return "\n".join([*self.entry, *_flattened(self._lines)])


def _flattened(lines: list[Any]) -> Iterator[str]:
    for line in lines:
        if isinstance(line, str):
            yield line
        elif line:
            yield from _flattened(line)


def _mask(lanes: Sequence[int]) -> str:
    return f"<{len(lanes)} x i32> <i32 {', i32 '.join(map(str, lanes))}>"


def _suffix(dtype: Any, width: int) -> str:
    """Return the type as it is spelt in the name of an intrinsic."""
    return f"{f'v{width}' if width > 1 else ''}{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"
