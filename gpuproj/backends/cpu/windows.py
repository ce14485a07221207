"""Rows whose entries lie in runs of adjacent columns, as those of dose matrices and bands do, eight entries at a time.

A window is up to eight entries in adjacent columns. One word holds its first column and its length, so a pass reads a
fraction of the indices and needs no gather. The values stay where they are, and the arithmetic is still in float64.

The row `values[first:last]` has its words from `first // ENTRIES_A_WORD` on: their number, and then the windows. They
cover the start of the row, or none of it, and the rest is read entry by entry.
"""

from collections.abc import Iterator

import numpy as np

from gpuproj.backends.cpu.jit import (
    FLOAT64,
    INTEGER,
    LANES,
    Array,
    Kernel,
    Lanes,
    Reduction,
    Shard,
    Sum,
    Value,
    Variable,
    convert,
    first_lane,
    integer_table,
    lane_numbers,
    loop,
    minimum,
    span,
    when,
    where,
)
from gpuproj.helpers.arrays import NativeArray

_LENGTH_BITS = 3
# A window takes about as long as so many single entries. A row that would need more windows than that gets none.
ENTRIES_A_WORD = 3
# A shorter row does not repay adding up the lanes.
LEAST_ROW = 32
# The rows that are looked at, and the mean length of their windows from which the matrix gets them.
_SAMPLED_ROWS, _LEAST_FILL = 64, 4.0
# With fewer entries the products are not where the time goes.
_LEAST_ENTRIES = 50_000


def windows_of(A: NativeArray, shards: NativeArray, begin: NativeArray, end: NativeArray) -> NativeArray | None:
    """For a CSR matrix, unless a sample of its rows shows that they would not pay."""
    if A.shape[1] >= 2 ** (32 - _LENGTH_BITS) or A.nnz < _LEAST_ENTRIES:
        return None
    columns = A.indices.view(f"u{A.indices.itemsize}")
    # By entries, so that long rows count for more.
    rows = np.searchsorted(end, np.linspace(0, A.nnz - 1, _SAMPLED_ROWS).astype(np.uint64), side="right")
    (words_an_entry,) = _words_an_entry(1, begin[rows], end[rows], columns)
    if words_an_entry * _LEAST_FILL > 1:
        return None
    words = np.empty(A.nnz // ENTRIES_A_WORD + 1, np.uint32)
    _find(shards.size - 1, shards, begin, end, columns, A.shape[1], words)
    return words


@Kernel
def _words_an_entry(shard: Shard, begin: Array, end: Array, columns: Array) -> list[Reduction]:
    """The mean over these rows."""
    mean = Sum()
    for i in span(*shard.part(begin.shape[0])):
        count, length, entries = Variable(1), Variable(1), end[i] - begin[i]
        for k in span(begin[i] + 1, end[i]):
            goes_on = (columns[k] - columns[k - 1] == 1) & (length < LANES)
            length.set(where(goes_on, length + 1, 1))
            count += ~goes_on
        mean.add(where(entries >= LEAST_ROW, count / entries, 1.0) / begin.shape[0])
    return [mean]


@Kernel
def _find(shard: Shard, shards: Array, begin: Array, end: Array, columns: Array, width: Value, words: Array) -> None:
    """All eight lanes of a window lie within the values and within the width, so that loading them is safe."""
    width = convert(width, columns.element)
    for i in span(shards[shard.number], shards[shard.number + 1]):
        with when(end[i] - begin[i] >= LEAST_ROW):
            _find_in_row(columns, begin[i], end[i], width, words)


def _find_in_row(columns: Array, first: Value, last: Value, width: Value, words: Array) -> None:
    head, most = first // ENTRIES_A_WORD, last // ENTRIES_A_WORD - 1
    k, at = Variable(first), Variable(head)
    with loop() as go_on_if:
        go_on_if((k < last) & (at < most) & (k + LANES <= columns.shape[0]))
        column = columns[k]
        go_on_if(column + LANES <= width)
        length = minimum(first_lane(columns[Lanes(k, LANES)] != column + lane_numbers(LANES)), last - k)
        at += 1
        words[at] = column << _LENGTH_BITS | (length - 1)
        k += length
    words[head] = where((at < most) | (k == last), at - head, 0)


def over_windows(values: Array, words: Array, k: Variable, skip: Value) -> Iterator[tuple[Value, Lanes]]:
    """A loop over the entries and the columns of the windows of the row at k. It leaves k at the first entry left.

    The entries past a window's length are zero. So an infinity in the vector spreads to the rows beside its own.
    """
    head, masks = k // ENTRIES_A_WORD, integer_table(-np.tri(LANES, dtype=int))
    for at in span(head + 1, head + 1 + words[head]):
        word = words[at]
        more = word & (LANES - 1)
        values.prefetch(k + skip)
        bits = convert(values[Lanes(k, LANES)], FLOAT64).bits_as(INTEGER) & masks[more, Lanes(0, LANES)]
        yield bits.bits_as(FLOAT64), Lanes(word >> _LENGTH_BITS, LANES)
        k += more + 1
