"""The arrays of a kernel: loads and stores of one entry, or of a vector of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from gpuproj.backends.cpu.jit.values import (
    FLOAT32,
    FLOAT64,
    INTEGER,
    TRUTH,
    Operand,
    Type,
    Value,
    as_value,
    computed,
    convert,
)
from gpuproj.backends.cpu.jit.writer import writer
from gpuproj.helpers.arrays import NativeArray

_POINTER = Type("ptr")


@dataclass(eq=False)
class Lanes:
    """Adjacent indices, which load or store a vector."""

    first: Operand
    count: int

    def __add__(self, offset: Operand) -> "Lanes":
        return Lanes(self.first + offset, self.count)

    __radd__ = __add__


Index: TypeAlias = Operand | Lanes


class Array:
    """One index may be `Lanes`, or a vector of positions. Stores convert to the array's type.

    The strides are in bytes. The last is a Python integer if the entries are adjacent.
    """

    def __init__(
        self, start: Value, dtype: Any, shape: Sequence[Value], strides: Sequence[Operand], is_writable: bool = True
    ) -> None:
        self._start, self._strides, self._is_writable = start, strides, is_writable
        self.dtype, self.shape = np.dtype(dtype), shape
        floats = {"float32": FLOAT32, "float64": FLOAT64}
        if not self.dtype.isnative or (self.dtype.kind not in "biu" and self.dtype.name not in floats):
            raise TypeError(f"a kernel cannot take an array of {self.dtype}")
        self.element = floats.get(self.dtype.name, TRUTH if self.dtype.kind == "b" else INTEGER)
        self._stored = floats.get(self.dtype.name, f"i{8 * self.dtype.itemsize}")

    @classmethod
    def at(cls, address: Value, dtype: Any, shape: Sequence[Value] = (), strides: Sequence[Operand] = (),
           is_writable: bool = True) -> "Array":  # fmt: skip
        """From an address as an integer. By default it is a vector of adjacent entries."""
        start = computed(_POINTER, f"inttoptr {address} to ptr")
        return cls(start, dtype, shape, strides or [np.dtype(dtype).itemsize], is_writable)

    def row(self, index: Operand) -> "Array":
        """What NumPy calls `array[index]`, with one dimension less."""
        return Array(self.pointer(index), self.dtype, self.shape[1:], self._strides[1:], self._is_writable)

    def or_else(self, condition: Value, other: "Array") -> "Array":
        """This array where the condition holds, and otherwise one of the same layout."""
        start = computed(_POINTER, f"select {condition}, {self._start}, {other._start}")
        return Array(start, self.dtype, self.shape, self._strides, self._is_writable and other._is_writable)

    def pointer(self, *indices: Operand) -> Value:
        found = self._start
        for index, stride in zip(indices, self._strides, strict=False):
            step = (f"[{stride} x i8]", as_value(index)) if isinstance(stride, int) else ("i8", index * stride)
            found = computed(_POINTER, f"getelementptr {step[0]}, {found}, {step[1]}")
        return found

    def prefetch(self, index: Operand) -> None:
        """A hint that this entry will be read, which is harmless past the end."""
        writer().declarations["declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"] = None
        # For reading, into every level of the cache, as data.
        writer().lines.append(f"call void @llvm.prefetch.p0({self.pointer(index)}, i32 0, i32 3, i32 1)")

    def __getitem__(self, indices: Index | tuple[Index, ...]) -> Value:
        pointers, lanes = self._locate(indices)
        kind = Type(self._stored, lanes)
        if len(pointers) == 1:
            return self._widened(computed(kind, f"load {kind}, {pointers[0]}, align 1"))
        # Single loads beat the gather instructions.
        vector = Value(kind, "poison")
        for lane, pointer in enumerate(pointers):
            entry = computed(Type(self._stored), f"load {self._stored}, {pointer}, align 1")
            vector = computed(kind, f"insertelement {vector}, {entry}, i32 {lane}")
        return self._widened(vector)

    def __setitem__(self, indices: Index | tuple[Index, ...], value: Operand) -> None:
        if not self._is_writable:
            raise ValueError("a kernel cannot write into a read-only array")
        pointers, lanes = self._locate(indices)
        vector = self._narrowed(convert(value, self.element, lanes))
        for lane, pointer in enumerate(pointers):
            writer().lines.append(f"store {vector if len(pointers) == 1 else vector.lane(lane)}, {pointer}, align 1")

    def _locate(self, indices: Any) -> tuple[list[Value], int]:
        """One pointer for adjacent entries, or else one for each; and the number of entries."""
        indices = indices if isinstance(indices, tuple) else (indices,)
        if len(indices) != len(self._strides):
            raise IndexError(f"the array needs {len(self._strides)} indices")
        *leading, last = indices
        if isinstance(last, Lanes) and isinstance(self._strides[-1], int):
            return [self.pointer(*leading, last.first)], last.count
        each_lane = [_positions(index) for index in indices]
        lanes = max(map(len, each_lane))
        return [self.pointer(*(each[lane % len(each)] for each in each_lane)) for lane in range(lanes)], lanes

    def _widened(self, value: Value) -> Value:
        kind = Type(self.element, value.type.lanes)
        if kind == value.type:
            return value
        if self.element == TRUTH:
            return computed(kind, f"icmp ne {value}, zeroinitializer")
        return computed(kind, f"{'sext' if self.dtype.kind == 'i' else 'zext'} {value} to {kind}")

    def _narrowed(self, value: Value) -> Value:
        kind = Type(self._stored, value.type.lanes)
        if kind == value.type:
            return value
        return computed(kind, f"{'zext' if self.element == TRUTH else 'trunc'} {value} to {kind}")


def _positions(index: Index) -> list[Operand]:
    if isinstance(index, Lanes):
        return [index.first + lane for lane in range(index.count)]
    index = as_value(index)
    return [index] if index.type.lanes == 1 else [index.lane(lane) for lane in range(index.type.lanes)]


def integer_table(entries: NativeArray) -> Array:
    """A matrix that is part of the kernel's code."""
    own, (rows, columns) = writer(), entries.shape
    name, listed = "@" + own.name()[1:], ", ".join(f"i64 {entry}" for entry in entries.flat)
    own.declarations[f"{name} = private constant [{entries.size} x i64] [{listed}], align 64"] = None
    return Array(Value(_POINTER, name), np.int64, [as_value(rows), as_value(columns)], [8 * columns, 8], False)


def local_array(size: int, dtype: Any) -> Array:
    """A short vector on the stack, with no values in it yet."""
    itemsize = np.dtype(dtype).itemsize
    start = Value(_POINTER, writer().allocate(f"[{size} x i{8 * itemsize}]"))
    return Array(start, dtype, [as_value(size)], [itemsize])
