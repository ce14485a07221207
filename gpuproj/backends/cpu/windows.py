"""Rows whose entries lie in runs of adjacent columns, as those of dose matrices and bands do, eight entries at a time.

A window is up to eight entries in adjacent columns. One word holds its first column and its length, so a pass reads a
fraction of the indices and needs no gather. The values stay where they are, and the arithmetic is still in float64.

The row `values[first:last]` has its words from `first // ENTRIES_A_WORD` on: their number, and then the windows. They
cover the start of the row, or none of it, and the rest is read entry by entry.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import uint64
from numba.core import cgutils

from gpuproj.backends.cpu.lanes import DOUBLES, INDEX, LANES, lanes_at, plus_product, splat
from gpuproj.backends.cpu.threads import Sharded, compiled, intrinsic
from gpuproj.helpers.arrays import NativeArray

_LENGTH_BITS = 3
# A window takes about as long as so many single entries. A row that would need more windows than that gets none.
ENTRIES_A_WORD = 3
# A shorter row does not repay adding up the lanes.
LEAST_ROW = 32
# The rows that are looked at, and the mean length of their windows from which the matrix gets them.
_SAMPLED_ROWS, _LEAST_FILL = 64, 4.0
# With fewer entries the products are not where the time goes, and their kernels are not worth compiling again.
_LEAST_ENTRIES = 500_000


def windows_of(A: NativeArray, shards: NativeArray, begin: NativeArray, end: NativeArray) -> NativeArray | None:
    """For a CSR matrix, unless a sample of its rows shows that they would not pay."""
    if A.shape[1] >= 2 ** (32 - _LENGTH_BITS) or A.nnz < _LEAST_ENTRIES:
        return None
    columns = A.indices.view(f"u{A.indices.itemsize}").view()
    columns.flags.writeable = False
    # By entries, so that long rows count for more.
    rows = np.searchsorted(end, np.linspace(0, A.nnz - 1, _SAMPLED_ROWS).astype(np.uint64), side="right")
    if _words_an_entry(begin[rows], end[rows], columns) * _LEAST_FILL > 1:
        return None
    words = np.empty(A.nnz // ENTRIES_A_WORD + 1, np.uint32)
    _find(shards.size - 1, shards, begin, end, columns, A.shape[1], words)
    return words


@compiled()
def _words_an_entry(begin: NativeArray, end: NativeArray, columns: NativeArray) -> float:
    total = 0.0
    for i in range(begin.size):
        count, length = 1, 1
        for k in range(begin[i] + uint64(1), end[i]):
            length = length % LANES + 1 if columns[k] - columns[k - uint64(1)] == 1 else 1
            count += length == 1
        total += count / (end[i] - begin[i]) if end[i] - begin[i] >= LEAST_ROW else 1.0
    return float(total / begin.size)


def _widened(builder: Any, vector: Any) -> Any:
    return vector if vector.type == DOUBLES else builder.fpext(vector, DOUBLES)


def _counting(kind: Any) -> Any:
    return ir.VectorType(kind, LANES)(list(range(LANES)))


@intrinsic
def _run_length(_: Any, columns: Any, k: Any) -> Any:
    """How many of the eight columns from k on follow the first without a gap."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        found = builder.load(lanes_at(context, builder, signature.args[0], *values), align=1)
        first = builder.extract_element(found, ir.IntType(32)(0))
        gaps = builder.icmp_unsigned("!=", found, builder.add(splat(builder, first), _counting(first.type)))
        bits = builder.or_(builder.zext(builder.bitcast(gaps, ir.IntType(LANES)), INDEX), INDEX(1 << LANES))
        return builder.cttz(bits, ir.IntType(1)(1))

    return uint64(columns, uint64), generate


@Sharded
@compiled()
def _find(
    shard: int, shards: NativeArray, begin: NativeArray, end: NativeArray, columns: NativeArray, width: int,
    words: NativeArray,
) -> None:  # fmt: skip
    """All eight lanes of a window lie within the values and within the width, so that loading them is safe."""
    for i in range(shards[shard], shards[shard + 1]):
        k, last = begin[i], end[i]
        if last - k < LEAST_ROW:
            continue
        first, most = k // uint64(ENTRIES_A_WORD), last // uint64(ENTRIES_A_WORD) - uint64(1)
        at = first
        while k < last and at < most and k + uint64(LANES) <= columns.size and columns[k] + uint64(LANES) <= width:
            length, at = min(_run_length(columns, k), last - k), at + uint64(1)
            words[at] = uint64(columns[k]) << uint64(_LENGTH_BITS) | (length - uint64(1))
            k += length
        words[first] = at - first if at < most or k == last else uint64(0)


def _over_windows(context: Any, builder: Any, signature: Any, values: Any, use: Callable[[Any, Any], None]) -> Any:
    """Emits a loop that calls `use(entries, address in the vector)`. Returns the first entry that is left.

    The entries past a window's length are zero. So an infinity in the vector spreads to the rows beside its own.
    """
    (of_values, of_words, _, _, of_vector), (entries, words, first, ahead, vector) = signature.args[:5], values[:5]
    words = context.make_array(of_words)(context, builder, words).data
    words = builder.gep(words, [builder.udiv(first, INDEX(ENTRIES_A_WORD))])
    count, skip = builder.zext(builder.load(words), INDEX), builder.sub(ahead, first)
    k, bits = cgutils.alloca_once_value(builder, first), ir.VectorType(ir.IntType(of_values.dtype.bitwidth), LANES)
    table = ir.ArrayType(bits, LANES)([bits([-int(lane <= more) for lane in range(LANES)]) for more in range(LANES)])
    masks = cgutils.global_constant(builder, builder.module.get_unique_name("masks"), table)
    with cgutils.for_range(builder, builder.add(count, INDEX(1)), start=INDEX(1)) as loop:
        word, at = builder.zext(builder.load(builder.gep(words, [loop.index])), INDEX), builder.load(k)
        column, more = builder.lshr(word, INDEX(_LENGTH_BITS)), builder.and_(word, INDEX(LANES - 1))
        emit_prefetch(builder, lanes_at(context, builder, of_values, entries, builder.add(at, skip)))
        found = builder.load(lanes_at(context, builder, of_values, entries, at), align=1)
        kept = builder.and_(builder.bitcast(found, bits), builder.load(builder.gep(masks, [INDEX(0), more])))
        use(_widened(builder, builder.bitcast(kept, found.type)), lanes_at(context, builder, of_vector, vector, column))
        builder.store(builder.add(builder.add(at, more), INDEX(1)), k)
    return builder.load(k)


def emit_prefetch(builder: Any, pointer: Any) -> None:
    """A hint, which is harmless past the end of an array."""
    address, word = builder.bitcast(pointer, ir.IntType(8).as_pointer()), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
    # For reading, into every level of the cache, as data.
    builder.call(
        builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind), [address, *map(word, (0, 3, 1))]
    )


@intrinsic
def dot_windows(_: Any, values: Any, words: Any, first: Any, ahead: Any, x: Any) -> Any:
    """Their product with x, and the first entry that is left."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = cgutils.alloca_once_value(builder, DOUBLES(None))

        def add(entries: Any, address: Any) -> None:
            factors = _widened(builder, builder.load(address, align=1))
            builder.store(plus_product(builder, builder.load(sums), entries, factors), sums)

        left = _over_windows(context, builder, signature, arguments, add)
        lanes = [builder.extract_element(builder.load(sums), ir.IntType(32)(lane)) for lane in range(LANES)]
        while half := len(lanes) // 2:
            lanes = [builder.fadd(a, b) for a, b in zip(lanes[:half], lanes[half:], strict=True)]
        return context.make_tuple(builder, signature.return_type, [lanes[0], left])

    return numba.types.Tuple([numba.float64, uint64])(values, words, uint64, uint64, x), generate


@intrinsic
def add_windows(_: Any, values: Any, words: Any, first: Any, ahead: Any, out: Any, factor: Any) -> Any:
    """Adds their multiple to `out`, which is float64. Returns the first entry that is left."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factors = splat(builder, arguments[5])

        def add(entries: Any, address: Any) -> None:
            builder.store(plus_product(builder, builder.load(address, align=1), entries, factors), address, align=1)

        return _over_windows(context, builder, signature, arguments, add)

    return uint64(values, words, uint64, uint64, out, numba.float64), generate
