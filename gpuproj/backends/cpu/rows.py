"""Compiled passes over the rows of a matrix.

Row i is `values[begin[i]:end[i]]`, so a selection of rows needs no copy of them. `columns` is `None` for a dense
matrix, and `words` is `None` or has the windows of windows.py. Shard s has the rows `shards[s]:shards[s + 1]`, and
block b, which acts on `x[b]`, the rows `blocks[b]:blocks[b + 1]`. Sums are in float64.
The caller's arrays are read in place: a narrower copy costs as much to make as it saves in a solve.

A pass skips rows, which the processor cannot foresee. So while one row is read, the next, at `ahead`, is fetched.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuproj.backends.cpu.jit import (
    FLOAT64,
    LANES,
    Array,
    Kernel,
    Reduction,
    Shard,
    Sum,
    Type,
    Value,
    Variable,
    convert,
    fma,
    fold,
    in_lanes,
    local_array,
    loop,
    maximum,
    minimum,
    span,
    when,
    where,
)
from gpuproj.backends.cpu.vectors import Measures, dot_of
from gpuproj.backends.cpu.windows import LEAST_ROW, over_windows
from gpuproj.helpers.arrays import NativeArray

# The rows that count are listed so many at a time, on the stack.
_LISTED_ROWS = 256
# A padded sum has a gap of one cache line after each page of so many entries.
PAGE_BITS = 9


def balanced_shards(costs: NativeArray, count: int) -> NativeArray:
    """Cut a sequence into so many runs of about equal cost. Return where each starts, and then where the last ends."""
    work = np.cumsum(costs)
    cuts = np.searchsorted(work, work[-1] * np.arange(1, count) // count)
    return np.concatenate([[0], cuts, [costs.size]])


class _Entries(NamedTuple):
    begin: Array
    end: Array
    columns: Array | None
    words: Array | None
    values: Array

    def after(self, i: Value) -> Value:
        """Where the next row starts."""
        return self.begin[minimum(i + 1, self.begin.shape[0] - 1)]

    def dot(self, i: Value, ahead: Value, x: Array) -> Value:
        first, last, values, columns = self.begin[i], self.end[i], self.values, self.columns
        if columns is None:
            return dot_of(values, x, last - first, first).value
        # Four scalar sums hide the latency of addition, and beat the gather instructions that vectors would need.
        k, sums = Variable(first), [Variable(0.0) for _ in range(4)]
        if self.words is not None:
            with when(last - first >= LEAST_ROW):
                wide = Variable(0.0, Type(FLOAT64, LANES))
                for entries, lanes in over_windows(values, self.words, k, ahead - first):
                    wide.set(fma(entries, x[lanes], wide))
                sums[0].set(fold(wide))
        for group in self._groups(k, last, ahead - first):
            for total, entry in zip(sums, group, strict=False):
                total.set(fma(values[entry], x[columns[entry]], total))
        return (sums[0] + sums[1]) + (sums[2] + sums[3])

    def add(self, i: Value, ahead: Value, factor: Value, out: Array, is_padded: bool = False) -> None:
        """Add a multiple of row i to `out`. Windows take no padding."""
        first, last, values, columns = self.begin[i], self.end[i], self.values, self.columns
        if columns is None:
            for j in in_lanes(0, last - first):
                out[j] = fma(factor, values[first + j], out[j])
            return
        k = Variable(first)
        if self.words is not None:
            with when(last - first >= LEAST_ROW):
                for entries, lanes in over_windows(values, self.words, k, ahead - first):
                    out[lanes] = fma(entries, factor, out[lanes])
        for group in self._groups(k, last, ahead - first):
            # A row's columns differ, which the compiler cannot know. So the loads may go ahead of their stores.
            places = [columns[entry] for entry in group]
            places = [place + (place >> PAGE_BITS) * LANES for place in places] if is_padded else places
            sums = [fma(factor, values[entry], out[place]) for entry, place in zip(group, places, strict=True)]
            for place, total in zip(places, sums, strict=True):
                out[place] = total

    def _groups(self, k: Variable, last: Value, skip: Value) -> Iterator[list[Value]]:
        """Loops over the entries from k on, four at a time and then singly."""
        assert self.columns is not None
        with loop() as go_on_if:
            go_on_if(k + 8 <= last)
            self.values.prefetch(k + skip)
            self.columns.prefetch(k + skip)
            for first in (0, 4):
                yield [k + (first + offset) for offset in range(4)]
            k += 8
        with when(k + 4 <= last):
            yield [k + offset for offset in range(4)]
            k += 4
        for entry in span(k, last):
            yield [entry]


def _own_rows(shard: Shard, shards: Array) -> tuple[Value, Value]:
    return shards[shard.number], shards[shard.number + 1]


def _in_block(shard: Shard, shards: Array, blocks: Array, block: Value) -> tuple[Value, Value]:
    first, last = _own_rows(shard, shards)
    return maximum(first, blocks[block]), minimum(last, blocks[block + 1])


def _cleared(shard: Shard, block: Value | int, total: Array, partial: Array) -> Array:
    """The first shard adds into the total itself."""
    out = total.row(block).or_else(shard.number == 0, partial.row(shard.number - 1).row(block))
    for j in in_lanes(0, out.shape[0]):
        out[j] = 0.0
    return out


@Kernel
def product(
    shard: Shard, shards: Array, blocks: Array, begin: Array, end: Array, columns: Array | None, words: Array | None,
    values: Array, scale: Array, x: Array, out: Array,
) -> None:  # fmt: skip
    rows = _Entries(begin, end, columns, words, values)
    for block in span(0, x.shape[0]):
        own = x.row(block)
        for i in span(*_in_block(shard, shards, blocks, block)):
            out[i] = scale[i] * rows.dot(i, rows.after(i), own)


@Kernel
def transposed(
    shard: Shard, shards: Array, blocks: Array, begin: Array, end: Array, columns: Array | None, words: Array | None,
    values: Array, scale: Array, y: Array, total: Array, partial: Array, padding: Value | None,
) -> list[Reduction]:  # fmt: skip
    """Each shard adds its rows into its own part of the sum, but for those with a zero in y. Returns their entries."""
    rows, read = _Entries(begin, end, columns, words, values), Sum()
    listed = local_array(_LISTED_ROWS + 1, np.int64)
    for block in span(0, total.shape[0]):
        out = _cleared(shard, block, total, partial)
        first, last = _in_block(shard, shards, blocks, block)
        i, count = Variable(first), Variable(0)
        with loop() as go_on_if:
            go_on_if(i < last)
            # Listing the rows that count takes no branch, and tells each which comes next.
            count.set(0)
            with loop() as go_on_if:
                go_on_if((i < last) & (count < _LISTED_ROWS))
                listed[count] = i
                count += y[i] != 0
                i += 1
            listed[count] = i - 1
            for place in span(0, count):
                row = listed[place]
                rows.add(row, begin[listed[place + 1]], convert(scale[row], FLOAT64) * y[row], out, padding is not None)
                read.add(end[row] - begin[row])
    return [read]


@Kernel
def sweep(
    shard: Shard, shards: Array, blocks: Array, begin: Array, end: Array, columns: Array | None, words: Array | None,
    values: Array, scale: Array, x: Array, lower: Array, upper: Array, floor: Array | None, r: Array, total: Array,
    partial: Array,
) -> list[Reduction]:  # fmt: skip
    """The fused pass: a violated row is added to the direction while it is still in the cache.

    Returns the entries of those rows, and the `Measures`.
    """
    rows, read, measures = _Entries(begin, end, columns, words, values), Sum(), Measures()
    for block in span(0, x.shape[0]):
        own, out = x.row(block), _cleared(shard, block, total, partial)
        for i in span(*_in_block(shard, shards, blocks, block)):
            z = scale[i] * rows.dot(i, rows.after(i), own)
            side = minimum(maximum(z, lower[i]), upper[i])
            r[i] = move = side - z
            with when(move != 0):
                rows.add(i, begin[i], scale[i] * move, out)
                read.add(end[i] - begin[i])
                measures.add(move, side, 1.0 if floor is None else floor[i])
    return [read, *measures.all]


@Kernel
def row_squares(
    shard: Shard, shards: Array, begin: Array, end: Array, values: Array, factor: Value, out: Array
) -> None:
    for i in span(*_own_rows(shard, shards)):
        total = Sum()
        for k in in_lanes(begin[i], end[i], 2 * LANES):
            scaled = factor * values[k]
            total.add_product(scaled, scaled)
        out[i] = total.value


@Kernel
def least_entries(shard: Shard, shards: Array, begin: Array, end: Array, values: Array, out: Array) -> None:
    """Each row's least magnitude that is not zero, or infinity."""
    for i in span(*_own_rows(shard, shards)):
        least = Reduction(minimum, math.inf, values.element)
        for k in in_lanes(begin[i], end[i]):
            size = abs(values[k])
            least.add(where(size > 0, size, convert(math.inf, values.element)))
        out[i] = least.value


@Kernel
def column_squares(
    shard: Shard, shards: Array, begin: Array, end: Array, columns: Array | None, values: Array, scale: Array,
    weights: Array, total: Array, partial: Array,
) -> None:  # fmt: skip
    out = _cleared(shard, 0, total, partial)
    for i in span(*_own_rows(shard, shards)):
        first, weight, factor = begin[i], weights[i], scale[i]
        with when(weight != 0):
            for k in (in_lanes if columns is None else span)(0, end[i] - first):
                scaled = factor * values[first + k]
                out[k if columns is None else columns[first + k]] += weight * (scaled * scaled)


@Kernel
def dense_block(
    shard: Shard, begin: Array, end: Array, columns: Array, values: Array, factors: Array, kept: Array, line: Array,
    out: Array,
) -> None:  # fmt: skip
    """On one shard, since it runs between calls of the BLAS, whose threads still hold the other cores."""
    for i in span(0, begin.shape[0]):
        for k in span(begin[i], end[i]):
            line[columns[k]] = values[k]
        own, factor = out.row(i), factors[i]
        for j in in_lanes(0, kept.shape[0]):
            own[j] = factor * line[kept[j]]
        for k in span(begin[i], end[i]):
            line[columns[k]] = 0.0
