"""Products with a few long sparse rows, such as a survey's margins, whose vector x is far larger than the cache.

Row by row, each entry would miss the cache. So each shard takes its own columns, and goes through all rows for one tile
of those at a time. A row's cursor is its first entry that has not been read yet.
"""

from collections.abc import Iterator

from gpuproj.backends.cpu.jit import Array, Kernel, Shard, Value, Variable, fma, in_lanes, loop, minimum, span, where

# So many entries of x stay in a core's own cache.
TILE = 32_768


def _tiles(
    shard: Shard, width: Value, begin: Array, end: Array, columns: Array, cursor: Array
) -> Iterator[tuple[Value, Value]]:
    """Set the cursors, and loop over the first column of each of the shard's tiles and the one after its last."""
    first, last = shard.part(width)
    for i in span(0, begin.shape[0]):
        low, high = Variable(begin[i]), Variable(end[i])
        with loop() as go_on_if:
            go_on_if(low < high)
            middle = (low + high) >> 1
            is_before = columns[middle] < first
            low.set(where(is_before, middle + 1, low))
            high.set(where(is_before, high, middle))
        cursor[i] = low
    for start in span(first, last, TILE):
        yield start, minimum(start + TILE, last)


def _entries(i: Value, stop: Value, last: Value, columns: Array, cursor: Array) -> Iterator[tuple[Value, Value]]:
    """A loop over the position and the column of each entry of row i before the column `stop` and the entry `last`."""
    k = Variable(cursor[i])
    with loop() as go_on_if:
        go_on_if(k < last)
        column = columns[k]
        go_on_if(column < stop)
        yield k, column
        k += 1
    cursor[i] = k


@Kernel
def product(
    shard: Shard, begin: Array, end: Array, columns: Array, values: Array, x: Array, cursors: Array, sums: Array
) -> None:
    """Each shard adds to its own row of the sums."""
    cursor, own = cursors.row(shard.number), sums.row(shard.number)
    for _, stop in _tiles(shard, x.shape[0], begin, end, columns, cursor):
        for i in span(0, begin.shape[0]):
            total = Variable(own[i])
            for k, column in _entries(i, stop, end[i], columns, cursor):
                total += values[k] * x[column]
            own[i] = total


@Kernel
def transposed(
    shard: Shard, begin: Array, end: Array, columns: Array, values: Array, y: Array, cursors: Array, out: Array
) -> None:
    cursor = cursors.row(shard.number)
    for start, stop in _tiles(shard, out.shape[0], begin, end, columns, cursor):
        for j in in_lanes(start, stop):
            out[j] = 0.0
        for i in span(0, begin.shape[0]):
            factor = y[i]
            for k, column in _entries(i, stop, where(factor != 0, end[i], 0), columns, cursor):
                out[column] = fma(factor, values[k], out[column])
