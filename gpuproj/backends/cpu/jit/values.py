"""The numbers and vectors of a kernel, and arithmetic on them.

An operation takes the wider type of its operands, and a number beside a vector goes into every lane. Python's floats
are float64, and its integers take the type of the other operand. All integers have 64 bits and a sign.
"""

from __future__ import annotations

import struct
from typing import Any, NamedTuple, Self, TypeAlias

from gpuproj.backends.cpu.jit.writer import writer

# From narrow to wide.
TRUTH, INTEGER, FLOAT32, FLOAT64 = _ELEMENTS = ("i1", "i64", "float", "double")
_SUFFIXES = {FLOAT32: "f32", FLOAT64: "f64"}
# Each for integers, and then for floats. Only `!=` is true of a NaN.
_TESTS = {
    "<": ("slt", "olt"),
    "<=": ("sle", "ole"),
    ">": ("sgt", "ogt"),
    ">=": ("sge", "oge"),
    "==": ("eq", "oeq"),
    "!=": ("ne", "une"),
}


class Type(NamedTuple):
    element: str
    lanes: int = 1

    def __str__(self) -> str:
        return self.element if self.lanes == 1 else f"<{self.lanes} x {self.element}>"

    @property
    def is_float(self) -> bool:
        return self.element in _SUFFIXES


class Value:
    """A symbol for a number or a vector. `//` and `>>` are for integers that are not negative."""

    def __init__(self, kind: Type, name: str) -> None:
        self.type, self._name = kind, name

    @property
    def name(self) -> str:
        return self._name

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("Python cannot branch on a kernel's value: use `when` or `where`")

    def __add__(self, other: Operand) -> Value:
        return _arithmetic("add", self, other) if isinstance(other, Value | int | float) else NotImplemented

    def __sub__(self, other: Operand) -> Value:
        return _arithmetic("sub", self, other)

    def __rsub__(self, other: Operand) -> Value:
        return _arithmetic("sub", other, self)

    def __mul__(self, other: Operand) -> Value:
        return _arithmetic("mul", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Operand) -> Value:
        return _arithmetic("div", _as_float(self), other)

    def __rtruediv__(self, other: Operand) -> Value:
        return _arithmetic("div", other, _as_float(self))

    def __floordiv__(self, other: Operand) -> Value:
        return _binary("udiv", self, other)

    def __and__(self, other: Operand) -> Value:
        return _binary("and", self, other)

    def __or__(self, other: Operand) -> Value:
        return _binary("or", self, other)

    def __xor__(self, other: Operand) -> Value:
        return _binary("xor", self, other)

    def __lshift__(self, other: Operand) -> Value:
        return _binary("shl", self, other)

    def __rshift__(self, other: Operand) -> Value:
        return _binary("lshr", self, other)

    def __invert__(self) -> Value:
        """Of a truth value."""
        return self == False  # noqa: E712

    def __neg__(self) -> Value:
        return computed(self.type, f"fneg {self}") if self.type.is_float else 0 - self

    def __abs__(self) -> Value:
        return _intrinsic("fabs", self)

    def __lt__(self, other: Operand) -> Value:
        return _test("<", self, other)

    def __le__(self, other: Operand) -> Value:
        return _test("<=", self, other)

    def __gt__(self, other: Operand) -> Value:
        return _test(">", self, other)

    def __ge__(self, other: Operand) -> Value:
        return _test(">=", self, other)

    def __eq__(self, other: Any) -> Value:  # type: ignore[override]
        return _test("==", self, other)

    def __ne__(self, other: Any) -> Value:  # type: ignore[override]
        return _test("!=", self, other)

    def lane(self, number: int) -> Value:
        return computed(Type(self.type.element), f"extractelement {self}, i32 {number}")

    def bits_as(self, element: str) -> Value:
        kind = Type(element, self.type.lanes)
        return computed(kind, f"bitcast {self} to {kind}")


Operand: TypeAlias = Value | float


class Variable(Value):
    """A value that a loop or a branch may change, by `set` or `+=`. It keeps the type that it starts with."""

    def __init__(self, start: Operand, kind: Type | None = None) -> None:
        self.type = kind or as_value(start).type
        self.address = writer().allocate(self.type)
        self.set(start)

    @property
    def name(self) -> str:
        return writer().compute(f"load {self.type}, ptr {self.address}")

    def set(self, value: Operand) -> None:
        writer().lines.append(f"store {convert(value, *self.type)}, ptr {self.address}")

    def __iadd__(self, term: Operand) -> Self:
        self.set(self + term)
        return self


def computed(kind: Type, instruction: str) -> Value:
    return Value(kind, writer().compute(instruction))


def as_value(operand: Operand) -> Value:
    """As it is now, if it is a variable."""
    if isinstance(operand, Value):
        return Value(operand.type, operand.name)
    if isinstance(operand, int):
        return Value(Type(TRUTH if isinstance(operand, bool) else INTEGER), str(int(operand)))
    return Value(Type(FLOAT64), "0x" + struct.pack(">d", operand).hex())


def convert(operand: Operand, element: str, lanes: int | None = None) -> Value:
    value = as_value(operand)
    source, target = value.type, Type(element, value.type.lanes)
    if source != target:
        value = value != 0 if element == TRUTH else computed(target, f"{_cast(source, target)} {value} to {target}")
    if lanes is None or lanes == source.lanes:
        return value
    kind = Type(element, lanes)
    first = computed(kind, f"insertelement {kind} poison, {value}, i32 0")
    return computed(kind, f"shufflevector {first}, {kind} poison, <{lanes} x i32> zeroinitializer")


def _cast(source: Type, target: Type) -> str:
    if source.element == TRUTH:
        return "uitofp" if target.is_float else "zext"
    if source.is_float and target.is_float:
        return "fpext" if target.element == FLOAT64 else "fptrunc"
    return "fptosi" if source.is_float else "sitofp"


def _as_float(value: Value) -> Value:
    return value if value.type.is_float else convert(value, FLOAT64)


def _alike(*operands: Operand, least: str = TRUTH, lanes: int = 1) -> list[Value]:
    values = [as_value(operand) for operand in operands]
    element = max(least, *(value.type.element for value in values), key=_ELEMENTS.index)
    lanes = max(lanes, *(value.type.lanes for value in values))
    return [convert(value, element, lanes) for value in values]


def _binary(instruction: str, left: Operand, right: Operand) -> Value:
    a, b = _alike(left, right)
    return computed(a.type, f"{instruction} {a}, {b.name}")


def _arithmetic(instruction: str, left: Operand, right: Operand) -> Value:
    a, b = _alike(left, right, least=INTEGER)
    return computed(a.type, f"{'f' if a.type.is_float else ''}{instruction} {a}, {b.name}")


def _test(sign: str, left: Operand, right: Operand) -> Value:
    a, b = _alike(left, right)
    of_integers, of_floats = _TESTS[sign]
    instruction = f"fcmp {of_floats}" if a.type.is_float else f"icmp {of_integers}"
    return computed(Type(TRUTH, a.type.lanes), f"{instruction} {a}, {b.name}")


def call(function: str, result: Type, *arguments: object) -> Value:
    """One of LLVM's functions, or of the process. Each argument's text is a type and a name."""
    texts = [str(argument) for argument in arguments]
    types = ", ".join(text.rpartition(" ")[0] for text in texts)
    writer().declarations[f"declare {result} @{function}({types})"] = None
    return computed(result, f"call {result} @{function}({', '.join(texts)})")


def _intrinsic(name: str, *operands: Operand) -> Value:
    values = [_as_float(value) for value in _alike(*operands)]
    kind = values[0].type
    suffix = ("" if kind.lanes == 1 else f"v{kind.lanes}") + _SUFFIXES[kind.element]
    return call(f"llvm.{name}.{suffix}", kind, *values)


def sqrt(value: Operand) -> Value:
    return _intrinsic("sqrt", value)


def fma(a: Operand, b: Operand, total: Operand) -> Value:
    """`a * b + total`, with one rounding where the processor has an instruction for it."""
    return _intrinsic("fmuladd", a, b, total)


def lane_numbers(count: int) -> Value:
    """The vector 0, 1, 2 and so on."""
    return Value(Type(INTEGER, count), f"<{', '.join(f'i64 {lane}' for lane in range(count))}>")


def first_lane(mask: Value) -> Value:
    """The number of the first lane that is true, or else the number of lanes."""
    bits = Type(f"i{mask.type.lanes}")
    zeros = call(f"llvm.cttz.{bits}", bits, computed(bits, f"bitcast {mask} to {bits}"), as_value(False))
    return computed(Type(INTEGER), f"zext {zeros} to i64")


def where(condition: Operand, yes: Operand, no: Operand) -> Value:
    mask = convert(condition, TRUTH)
    a, b = _alike(yes, no, lanes=mask.type.lanes)
    return computed(a.type, f"select {mask}, {a}, {b}")


def minimum(a: Operand, b: Operand) -> Value:
    """A NaN in `a` is kept, and one in `b` is passed over. So it is in `maximum`."""
    return where(as_value(b) < a, b, a)


def maximum(a: Operand, b: Operand) -> Value:
    return where(as_value(b) > a, b, a)
