"""Pack a kernel's arguments into words, in compiled code: in Python that would take longer than most kernels do.

The bytes hold a `Kind` for each argument, which together choose the kernel's variant, and then a record for each: a
number, or an array's address, shape and strides. Arrays are read through NumPy's binary interface, as C reads them.
"""

import ctypes
import functools
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuproj.backends.cpu.jit.compiler import compile_function, link
from gpuproj.backends.cpu.jit.control import span, when
from gpuproj.backends.cpu.jit.memory import Array
from gpuproj.backends.cpu.jit.values import (
    FLOAT64,
    INTEGER,
    Operand,
    Type,
    Value,
    Variable,
    as_value,
    call,
    computed,
    minimum,
)
from gpuproj.backends.cpu.jit.writer import writer

_MOST_DIMENSIONS = 3
# Where each part of a record starts, in words.
_SHAPE, _STRIDES, _RECORD = 1, 1 + _MOST_DIMENSIONS, 1 + 2 * _MOST_DIMENSIONS
_NONE, _NUMBER, _ARRAY = range(3)
_WRITEABLE_FLAG = 0x400
KIND_BYTES = 8


class Kind(NamedTuple):
    """A byte each."""

    form: Any
    type: Any = 0
    byte_order: Any = 0
    dimensions: Any = 0
    is_adjacent: Any = 0
    """Whether the entries are adjacent along the last dimension."""
    is_writable: Any = 0


class _ArrayObject(ctypes.Structure):
    _fields_ = (
        ("head", ctypes.c_byte * object.__basicsize__),
        ("data", ctypes.c_uint64),
        ("dimensions", ctypes.c_int32),
        ("shape", ctypes.c_uint64),
        ("strides", ctypes.c_uint64),
        ("base", ctypes.c_uint64),
        ("dtype", ctypes.c_uint64),
        ("flags", ctypes.c_int32),
    )


class _DtypeObject(ctypes.Structure):
    _fields_ = (
        ("head", ctypes.c_byte * object.__basicsize__),
        ("scalar_type", ctypes.c_uint64),
        ("kind", ctypes.c_uint8),
        ("type", ctypes.c_uint8),
        ("byte_order", ctypes.c_uint8),
        ("number", ctypes.c_int32),
        ("flags", ctypes.c_uint64),
        ("itemsize", ctypes.c_int64),
    )


def _field(address: Value, layout: Any, name: str) -> Value:
    return Array.at(address + getattr(layout, name).offset, dict(layout._fields_)[name])[0]


def _python(function: str, *arguments: Operand, result: str = INTEGER) -> Value:
    link(function, ctypes.cast(getattr(ctypes.pythonapi, function), ctypes.c_void_p).value)
    return call(function, Type(result), *map(as_value, arguments))


def _object(name: str, given: object) -> Value:
    """Its address, which differs from process to process and so cannot be in the code."""
    link(name, id(given))
    writer().declarations[f"@{name} = external global i8"] = None
    return computed(Type(INTEGER), f"ptrtoint ptr @{name} to i64")


def _pack(arguments: Value) -> Value:
    none, ndarray = _object("gpuproj_none", None), _object("gpuproj_ndarray", np.ndarray)
    count = _python("PyTuple_Size", arguments)
    packed = _python("PyBytes_FromStringAndSize", 0, count * (KIND_BYTES + 8 * _RECORD))
    with when(packed):
        start = _python("PyBytes_AsString", packed)
        for k in span(0, count):
            argument, kind = _python("PyTuple_GetItem", arguments, k), Variable(_NONE)
            record = start + count * KIND_BYTES + k * 8 * _RECORD
            # The type is the last word of every object's head.
            own_type = Array.at(argument + object.__basicsize__ - 8, np.uint64)[0]
            dimensions = Variable(0)
            with when(_python("PyType_IsSubtype", own_type, ndarray) & 1):
                dimensions.set(_field(argument, _ArrayObject, "dimensions"))
            with when(dimensions > 0):
                kind.set(_pack_array(argument, dimensions, Array.at(record, np.int64)))
            with when((dimensions == 0) & (argument != none)):
                kind.set(_NUMBER)
                Array.at(record, np.float64)[0] = _python("PyFloat_AsDouble", argument, result=FLOAT64)
            Array.at(start, np.int64)[k] = kind
    return packed


def _pack_array(array: Value, dimensions: Value, record: Array) -> Value:
    """Returns its kind as one word."""
    shape, strides = (Array.at(_field(array, _ArrayObject, name), np.int64) for name in ("shape", "strides"))
    record[0] = _field(array, _ArrayObject, "data")
    for axis in span(0, minimum(dimensions, _MOST_DIMENSIONS)):
        record[_SHAPE + axis], record[_STRIDES + axis] = shape[axis], strides[axis]
    dtype = _field(array, _ArrayObject, "dtype")
    kind = Kind(
        form=as_value(_ARRAY),
        type=_field(dtype, _DtypeObject, "type"),
        byte_order=_field(dtype, _DtypeObject, "byte_order"),
        dimensions=dimensions,
        is_adjacent=(strides[dimensions - 1] == _field(dtype, _DtypeObject, "itemsize")) | (shape[dimensions - 1] < 2),
        is_writable=(_field(array, _ArrayObject, "flags") & _WRITEABLE_FLAG) != 0,
    )
    return sum((part << 8 * place for place, part in enumerate(kind)), as_value(0))


@functools.cache
def packer() -> Callable[[tuple[Any, ...]], bytes]:
    """It raises a `TypeError` for what is no array, number or `None`."""
    return ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)(compile_function("pack", _pack, 1))


def unpack(kinds: bytes, packed: Value) -> list[Array | Value | None]:
    """The symbols for a kernel's arguments, from the address of their bytes."""
    symbols: list[Array | Value | None] = []
    for k, (word,) in enumerate(struct.iter_unpack("Q", kinds)):
        kind = Kind(*word.to_bytes(len(Kind._fields), "little"))
        record = packed + (len(kinds) + k * 8 * _RECORD)
        if kind.form == _ARRAY:
            symbols.append(_unpack_array(kind, Array.at(record, np.int64)))
        else:
            symbols.append(Array.at(record, np.float64)[0] if kind.form == _NUMBER else None)
    return symbols


def _unpack_array(kind: Kind, record: Array) -> Array:
    if kind.dimensions > _MOST_DIMENSIONS:
        raise TypeError(f"a kernel cannot take an array of {kind.dimensions} dimensions")
    dtype, axes = np.dtype(chr(kind.byte_order) + chr(kind.type)), range(kind.dimensions)
    strides: list[Operand] = [record[_STRIDES + axis] for axis in axes[:-1]]
    strides.append(dtype.itemsize if kind.is_adjacent else record[_STRIDES + axes[-1]])
    return Array.at(record[0], dtype, [record[_SHAPE + axis] for axis in axes], strides, bool(kind.is_writable))
