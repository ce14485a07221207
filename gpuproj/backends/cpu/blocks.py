"""Products of a CSR matrix with many vectors. Eight at a time lie side by side, so an entry is one vector operation.

`wide` holds those vectors, with eight lanes for each column. Where fewer are left, the last fills the lanes.
"""

from collections.abc import Iterator

import numpy as np

from gpuproj.backends.cpu.jit import (
    FLOAT64,
    LANES,
    Array,
    Kernel,
    Lanes,
    Shard,
    Type,
    Value,
    Variable,
    first_lane,
    fma,
    lane_numbers,
    loop,
    minimum,
    span,
    when,
    where,
)
from gpuproj.helpers.arrays import NativeArray


def _of(column: Value) -> Lanes:
    return Lanes(column * LANES, LANES)


def _groups(first: Value | int, last: Value) -> Iterator[Value]:
    """A loop over the numbers of eight vectors at a time."""
    for start in span(first, last, LANES):
        yield minimum(start + lane_numbers(LANES), last - 1)


def _row_dot(values: Array, columns: Array, first: Value, last: Value, wide: Array) -> Value:
    # Two sums hide the latency of addition.
    sums, k = [Variable(0.0, Type(FLOAT64, LANES)) for _ in range(2)], Variable(first)
    for used in (sums, sums[:1]):
        with loop() as go_on_if:
            go_on_if(k + len(used) <= last)
            for total in used:
                total.set(fma(values[k], wide[_of(columns[k])], total))
                k += 1
    return sums[0] + sums[1]


@Kernel
def products(
    shard: Shard, begin: Array, end: Array, columns: Array, values: Array, scale: Array, x: Array, out: Array,
    room: Array,
) -> None:  # fmt: skip
    """For each row of x. Each shard has its own part of `room`."""
    wide = room.row(shard.number)
    for items in _groups(*shard.part(x.shape[0])):
        for j in span(0, wide.shape[0] // LANES):
            wide[_of(j)] = x[items, j]
        for i in span(0, begin.shape[0]):
            out[items, i] = scale[i] * _row_dot(values, columns, begin[i], end[i], wide)


@Kernel
def transposed_products(
    shard: Shard, begin: Array, end: Array, columns: Array, values: Array, scale: Array, y: Array, out: Array,
    room: Array,
) -> None:  # fmt: skip
    wide = room.row(shard.number)
    for items in _groups(*shard.part(y.shape[0])):
        for j in span(0, wide.shape[0] // LANES):
            wide[_of(j)] = 0.0
        for i in span(0, begin.shape[0]):
            factors = scale[i] * y[items, i]
            with when(first_lane(factors != 0) < LANES):
                for k in span(begin[i], end[i]):
                    column = columns[k]
                    wide[_of(column)] = fma(values[k], factors, wide[_of(column)])
        for j in span(0, wide.shape[0] // LANES):
            out[items, j] = wide[_of(j)]


@Kernel
def substitute(
    shard: Shard, starts: Array, columns: Array, values: Array, pivots: Array, places: Array, x: Array, out: Array,
    room: Array,
) -> None:  # fmt: skip
    """Solve L U v = x for each row of x. The CSR matrix is L above U, without their diagonals, and L's is ones.

    `places` has the two permutations.
    """
    n, wide = pivots.shape[0], room.row(shard.number)
    for items in _groups(*shard.part(x.shape[0])):
        for j in span(0, n):
            wide[_of(places[0, j])] = x[items, j]
        for turn in span(0, 2 * n):
            is_lower = turn < n
            i = where(is_lower, turn, 2 * n - 1 - turn)
            row, factor = where(is_lower, i, n + i), where(is_lower, 1.0, 1 / pivots[i])
            wide[_of(i)] = factor * (wide[_of(i)] - _row_dot(values, columns, starts[row], starts[row + 1], wide))
        for j in span(0, n):
            out[items, j] = wide[_of(places[1, j])]


def aligned_room(shards: int, n: int) -> NativeArray:
    """Each column's lanes are one line of the cache."""
    size = shards * n * LANES
    room = np.empty(size + LANES)
    first = -room.ctypes.data // room.itemsize % LANES
    return room[first : first + size].reshape(shards, -1)
