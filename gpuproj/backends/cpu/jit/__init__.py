"""Kernels for the CPU: Python functions that are called once with symbols, and then run as machine code.

A kernel gets a `Shard`, an `Array` for each NumPy array, a `Value` for each number, and each `None` as it is:

    @Kernel
    def shift(shard: Shard, x: Array, amount: Value, out: Array) -> list[Reduction]:
        squares = Sum()
        for j in in_lanes(*shard.part(x.shape[0])):
            out[j] = moved = x[j] + amount
            squares.add(moved * moved)
        return [squares]

    (squares,) = shift(threads, x, 0.5, out)

Python's own `if` and `for` run while the kernel is written, so they choose and unroll code. `when`, `span`, `in_lanes`
and `loop` run in the kernel. What changes in such a loop or branch has to be a `Variable`. No index is checked.

Vectors and the order of every sum are written out, and not left to LLVM. That is why a kernel compiles in milliseconds.
"""

from gpuproj.backends.cpu.jit.control import (
    LANES,
    LargestMagnitude,
    Reduction,
    Sum,
    fold,
    in_lanes,
    loop,
    span,
    when,
)
from gpuproj.backends.cpu.jit.functions import exp, log, log1p
from gpuproj.backends.cpu.jit.kernel import Kernel, Shard
from gpuproj.backends.cpu.jit.memory import Array, Lanes, integer_table, local_array
from gpuproj.backends.cpu.jit.values import (
    FLOAT64,
    INTEGER,
    Operand,
    Type,
    Value,
    Variable,
    convert,
    first_lane,
    fma,
    lane_numbers,
    maximum,
    minimum,
    sqrt,
    where,
)

__all__ = [
    "FLOAT64",
    "INTEGER",
    "LANES",
    "Array",
    "Kernel",
    "Lanes",
    "LargestMagnitude",
    "Operand",
    "Reduction",
    "Shard",
    "Sum",
    "Type",
    "Value",
    "Variable",
    "convert",
    "exp",
    "first_lane",
    "fma",
    "fold",
    "in_lanes",
    "integer_table",
    "lane_numbers",
    "local_array",
    "log",
    "log1p",
    "loop",
    "maximum",
    "minimum",
    "span",
    "sqrt",
    "when",
    "where",
]
