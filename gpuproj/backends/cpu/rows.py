"""Compiled passes over the rows of a matrix.

Row i is `values[begin[i]:end[i]]`, so a selection of rows needs no copy of them. `columns` is `None` for a dense
matrix, and `words` is `None` or has the windows of windows.py.
Indices are unsigned, which spares Numba its test for negative ones. Shard s has the rows
`shards[s]:shards[s + 1]`, and block b, which acts on `x[b]`, the rows `blocks[b]:blocks[b + 1]`. Sums are in float64.

A pass skips rows, which the processor cannot foresee. So while one row is read, the next, at `ahead`, is fetched.
"""

from typing import Any

import numba
import numpy as np
from numba import uint64

from gpuproj.backends.cpu.threads import Sharded, compiled, helper, intrinsic
from gpuproj.backends.cpu.windows import LEAST_ROW, add_windows, dot_windows, emit_prefetch
from gpuproj.helpers.arrays import NativeArray


@intrinsic
def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        emit_prefetch(builder, builder.gep(data, [values[1]]))

    return numba.void(array, uint64), generate


@helper(fastmath={"reassoc", "contract"})
def _dense_dot(values: NativeArray, first: int, last: int, x: NativeArray) -> float:
    total = 0.0
    for j in range(last - first):
        total += np.float64(values[first + j]) * x[j]
    return total


@helper(fastmath={"contract"}, forceinline=True)
def _add_four(
    values: NativeArray, columns: NativeArray, k: int, x: NativeArray, a: float, b: float, c: float, d: float
) -> tuple[float, ...]:
    return (
        a + values[k] * x[columns[k]],
        b + values[k + uint64(1)] * x[columns[k + uint64(1)]],
        c + values[k + uint64(2)] * x[columns[k + uint64(2)]],
        d + values[k + uint64(3)] * x[columns[k + uint64(3)]],
    )


# With no counting of references, which Numba cannot remove around the windows' loop.
@helper(fastmath={"contract"}, forceinline=True, _nrt=False)
def _row_dot(
    values: NativeArray, columns: NativeArray, words: NativeArray, first: int, last: int, ahead: int, x: NativeArray
) -> float:
    if columns is None:
        return _dense_dot(values, first, last, x)
    # Four scalar sums hide the latency of addition, and beat the gather instructions that vectorising would use.
    a = b = c = d = 0.0
    k = first
    if words is not None and last - first >= LEAST_ROW:
        a, k = dot_windows(values, words, first, ahead, x)
    while k + uint64(8) <= last:
        _prefetch(values, ahead + (k - first))
        _prefetch(columns, ahead + (k - first))
        a, b, c, d = _add_four(values, columns, k, x, a, b, c, d)
        a, b, c, d = _add_four(values, columns, k + uint64(4), x, a, b, c, d)
        k += uint64(8)
    if k + uint64(4) <= last:
        a, b, c, d = _add_four(values, columns, k, x, a, b, c, d)
        k += uint64(4)
    while k < last:
        a += values[k] * x[columns[k]]
        k += uint64(1)
    return (a + b) + (c + d)


@helper(fastmath={"contract"}, forceinline=True, _nrt=False)
def _add_row(
    values: NativeArray, columns: NativeArray, words: NativeArray, first: int, last: int, ahead: int, factor: float,
    out: NativeArray,
) -> None:  # fmt: skip
    if columns is None:
        for j in range(last - first):
            out[j] += factor * values[first + j]
    else:
        k = first
        if words is not None and last - first >= LEAST_ROW:
            k = add_windows(values, words, first, ahead, out, factor)
        # A row's columns differ, which the compiler cannot know. So four loads may go ahead of their stores.
        while k + uint64(8) <= last:
            _prefetch(values, ahead + (k - first))
            _prefetch(columns, ahead + (k - first))
            for _ in range(2):
                a, b, c, d = columns[k], columns[k + uint64(1)], columns[k + uint64(2)], columns[k + uint64(3)]
                out[a], out[b], out[c], out[d] = (
                    out[a] + factor * values[k],
                    out[b] + factor * values[k + uint64(1)],
                    out[c] + factor * values[k + uint64(2)],
                    out[d] + factor * values[k + uint64(3)],
                )
                k += uint64(4)
        while k < last:
            out[columns[k]] += factor * values[k]
            k += uint64(1)


@helper(forceinline=True)
def _rows_of(shards: NativeArray, shard: int, blocks: NativeArray, block: int) -> range:
    return range(max(shards[shard], blocks[block]), min(shards[shard + 1], blocks[block + 1]))


@helper(forceinline=True)
def _cleared(shard: int, block: int, total: NativeArray, partial: NativeArray) -> NativeArray:
    """The first shard adds into the total itself."""
    out = partial[shard - 1, block] if shard else total[block]
    out.fill(0)
    return out


@Sharded
@compiled()
def product(
    shard: int, shards: NativeArray, blocks: NativeArray, begin: NativeArray, end: NativeArray, columns: NativeArray,
    words: NativeArray, values: NativeArray, scale: NativeArray, x: NativeArray, out: NativeArray,
) -> None:  # fmt: skip
    for block in range(x.shape[0]):
        own = x[block]
        for i in _rows_of(shards, shard, blocks, block):
            ahead = begin[min(i + 1, begin.size - 1)]
            out[i] = scale[i] * _row_dot(values, columns, words, begin[i], end[i], ahead, own)


@Sharded
@compiled()
def transposed(
    shard: int, shards: NativeArray, blocks: NativeArray, begin: NativeArray, end: NativeArray, columns: NativeArray,
    words: NativeArray, values: NativeArray, scale: NativeArray, y: NativeArray, total: NativeArray,
    partial: NativeArray, read: NativeArray,
) -> None:  # fmt: skip
    """Each shard adds its rows into its own part of the sum, and skips those with a zero multiplier."""
    entries = uint64(0)
    for block in range(total.shape[0]):
        out = _cleared(shard, block, total, partial)
        rows = _rows_of(shards, shard, blocks, block)
        # Listing the rows that count takes no branch, and tells each which comes next.
        listed, count = np.empty(len(rows) + 1, np.uint64), 0
        for i in rows:
            listed[count] = i
            count += y[i] != 0
        listed[count] = 0
        for place in range(count):
            i, ahead = listed[place], begin[listed[place + 1]]
            _add_row(values, columns, words, begin[i], end[i], ahead, np.float64(scale[i]) * y[i], out)
            entries += end[i] - begin[i]
    read[shard] = entries


@Sharded
@compiled()
def sweep(
    shard: int, shards: NativeArray, blocks: NativeArray, begin: NativeArray, end: NativeArray, columns: NativeArray,
    words: NativeArray, values: NativeArray, scale: NativeArray, x: NativeArray, lower: NativeArray, upper: NativeArray,
    floor: NativeArray, r: NativeArray, total: NativeArray, partial: NativeArray, read: NativeArray,
    measures: NativeArray,
) -> None:  # fmt: skip
    """The fused pass: a violated row is added to the direction while it is still in the cache."""
    entries = uint64(0)
    squares = distance = violation = 0.0
    for block in range(x.shape[0]):
        own, out = x[block], _cleared(shard, block, total, partial)
        for i in _rows_of(shards, shard, blocks, block):
            ahead = begin[min(i + 1, begin.size - 1)]
            z = scale[i] * _row_dot(values, columns, words, begin[i], end[i], ahead, own)
            side = min(max(z, lower[i]), upper[i])
            r[i] = move = side - z
            if move != 0:
                _add_row(values, columns, words, begin[i], end[i], begin[i], scale[i] * move, out)
                entries += end[i] - begin[i]
                squares += move * move
                distance = max(distance, abs(move))
                violation = max(violation, abs(move) / max(1.0 if floor is None else floor[i], abs(side)))
    read[shard] = entries
    measures[shard, 0], measures[shard, 1], measures[shard, 2] = squares, distance, violation


@Sharded
@compiled(fastmath={"reassoc", "contract"})
def row_squares(
    shard: int,
    shards: NativeArray,
    begin: NativeArray,
    end: NativeArray,
    values: NativeArray,
    factor: float,
    out: NativeArray,
) -> None:
    for i in range(shards[shard], shards[shard + 1]):
        total = 0.0
        for k in range(begin[i], end[i]):
            total += _scaled_square(values[k], factor)
        out[i] = total


@Sharded
@compiled(fastmath=True)
def least_entries(
    shard: int, shards: NativeArray, begin: NativeArray, end: NativeArray, values: NativeArray, out: NativeArray
) -> None:
    """On the bits of the values, as signed integers: they are in the same order, and their minimum vectorises."""
    most = np.iinfo(values.dtype).max
    for i in range(shards[shard], shards[shard + 1]):
        least = most
        for k in range(begin[i], end[i]):
            # Without the sign and less one, so that a zero wraps round to the top.
            least = min(least, (values[k] - 1) & most)
        out[i] = least + 1


@helper(fastmath=False)
def _scaled_square(value: float, factor: float) -> float:
    # Compiled strictly: regrouped as factor² · value², it would overflow where the factor is there to prevent that.
    scaled = factor * value
    return scaled * scaled


@Sharded
@compiled()
def column_squares(
    shard: int, shards: NativeArray, begin: NativeArray, end: NativeArray, columns: NativeArray, values: NativeArray,
    scale: NativeArray, weights: NativeArray, total: NativeArray, partial: NativeArray,
) -> None:  # fmt: skip
    out = _cleared(shard, 0, total, partial)
    for i in range(shards[shard], shards[shard + 1]):
        if weights[i] != 0:
            for k in range(begin[i], end[i]):
                j = k - begin[i] if columns is None else columns[k]
                out[j] += weights[i] * _scaled_square(values[k], scale[i])


@compiled()
def dense_block(
    begin: NativeArray,
    end: NativeArray,
    columns: NativeArray,
    values: NativeArray,
    factors: NativeArray,
    kept: NativeArray,
    line: NativeArray,
    out: NativeArray,
) -> None:
    """On one thread, since it runs between calls of the BLAS, whose threads still hold the other cores."""
    for i in range(begin.size):
        for k in range(begin[i], end[i]):
            line[columns[k]] = values[k]
        for j in range(kept.size):
            out[i, j] = factors[i] * line[uint64(kept[j])]
        for k in range(begin[i], end[i]):
            line[columns[k]] = 0
