"""A copy of a sparse matrix in the sliced ELLPACK form (SELL-C-σ: Kreutzer and others, SIAM J. Sci. Comput. 36, 2014).

A slice is eight rows of nearly the same length, stored entry by entry side by side. So a product has no branch and no
pointer for each row, which are most of its time where rows are short.
"""

import math
from typing import NamedTuple

import numpy as np

from gpuproj.backends.cpu.jit import LANES, Array, Kernel, Shard, Variable, fma, maximum, minimum, span, where
from gpuproj.backends.cpu.rows import balanced_shards
from gpuproj.helpers.arrays import NativeArray

# Rows are sorted by length only within groups of so many, which keeps a slice's rows near each other in the vectors.
_GROUP = 512
# A row costs as much as so many entries.
_ROW_COST = 2
# One row that is far longer than its neighbours pads them all. Beyond this factor the copy would be no faster.
_MOST_PADDING = 1.5
# With more entries for each row and column the gain is small, and with more in all the copies take too much memory.
_SHORT_LINE, _MOST_ENTRIES = 20, 5_000_000
# With fewer, the call is most of a product.
_LEAST_ENTRIES = 10_000
# A copy takes about as long to make as it saves in so many products. A transposed one saves more.
_PRODUCTS_FIRST, _TRANSPOSED_FIRST = 50, 25


class Slices(NamedTuple):
    shards: NativeArray
    """The first slice of each shard, and then their number."""
    starts: NativeArray
    """Where each slice begins in the entries, and then their number."""
    rows: NativeArray
    """Those of each slice. The last may name one several times."""
    columns: NativeArray
    values: NativeArray

    def product(self, x: NativeArray, out: NativeArray) -> NativeArray:
        _product(self.shards.size - 1, *self, x, out)
        return out


class LateSlices:
    """The slices for one kind of product, which are made once they would have paid for themselves."""

    def __init__(self, A: NativeArray, scale: NativeArray, shards: int, *, is_transposed: bool) -> None:
        self._A, self._scale, self._shards, self._is_transposed = A, scale, shards, is_transposed
        self.found: Slices | None = None
        suits = _LEAST_ENTRIES <= A.nnz <= min(_MOST_ENTRIES, _SHORT_LINE * sum(A.shape))
        self._entries_left = (_TRANSPOSED_FIRST if is_transposed else _PRODUCTS_FIRST) * A.nnz if suits else math.inf

    def count(self, entries: int) -> None:
        """Note a product that went without them, and read so many entries."""
        self._entries_left -= entries
        if self._entries_left > 0:
            return
        self._entries_left = math.inf
        if self._is_transposed:
            self.found = _sliced(self._A.T.tocsr(), None, self._scale, self._shards)
        else:
            self.found = _sliced(self._A, self._scale, None, self._shards)


def _sliced(
    A: NativeArray, row_scale: NativeArray | None, column_scale: NativeArray | None, shards: int
) -> Slices | None:
    """Copy a CSR matrix with its scale, unless that would need too much padding."""
    lengths = np.diff(A.indptr)
    rows = _longest_first(lengths)
    sizes = LANES * lengths[rows[::LANES]].astype(np.int64)
    starts = np.concatenate([[0], np.cumsum(sizes)])
    if starts[-1] > _MOST_PADDING * A.nnz:
        return None
    columns = np.empty(starts[-1], np.uint16 if A.shape[1] <= 2**16 else np.uint32)
    found = Slices(balanced_shards(sizes + _ROW_COST * LANES, shards), starts, rows, columns, np.empty(starts[-1]))
    _fill(shards, *found, A.indptr, A.indices, A.data, row_scale, column_scale)
    return found


def _longest_first(lengths: NativeArray) -> NativeArray:
    """Order the rows of each group by length, and repeat the last row to fill its slice."""
    count = lengths.size
    keys = np.ones(-(-count // _GROUP) * _GROUP, lengths.dtype)
    keys[:count] = -lengths
    within = np.argsort(keys.reshape(-1, _GROUP), kind="stable")
    rows = (within + np.arange(0, keys.size, _GROUP)[:, None]).reshape(-1)[:count]
    return np.pad(rows.astype(np.uint32), (0, -count % LANES), "edge")


@Kernel
def _fill(
    shard: Shard, shards: Array, starts: Array, rows: Array, columns: Array, values: Array, indptr: Array,
    indices: Array, data: Array, row_scale: Array | None, column_scale: Array | None,
) -> None:  # fmt: skip
    """Padding is a zero in the row's last column, so that an infinity in a vector reaches no further row."""
    for place in span(LANES * shards[shard.number], LANES * shards[shard.number + 1]):
        row, own = rows[place], place // LANES
        k, end = Variable(indptr[row]), indptr[row + 1]
        for slot in span(starts[own] + (place - LANES * own), starts[own + 1], LANES):
            entry = maximum(minimum(k, end - 1), 0)
            columns[slot] = column = indices[entry]
            scale = row_scale[row] if row_scale else column_scale[column] if column_scale else 1.0
            values[slot] = where(k < end, scale * data[entry], 0.0)
            k += 1


@Kernel
def _product(
    shard: Shard, shards: Array, starts: Array, rows: Array, columns: Array, values: Array, x: Array, out: Array
) -> None:
    for own in span(shards[shard.number], shards[shard.number + 1]):
        sums = [Variable(0.0) for _ in range(LANES)]
        for k in span(starts[own], starts[own + 1], LANES):
            for lane, total in enumerate(sums):
                total.set(fma(values[k + lane], x[columns[k + lane]], total))
        for lane, total in enumerate(sums):
            out[rows[LANES * own + lane]] = total
