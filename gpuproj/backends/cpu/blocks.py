"""Products of a CSR matrix with many vectors. Eight at a time lie side by side, so an entry is one vector operation."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import uint64
from numba.core import cgutils

from gpuproj.backends.cpu.lanes import DOUBLES, INDEX, LANES, lanes_at, plus_product, splat
from gpuproj.backends.cpu.threads import Sharded, compiled, intrinsic
from gpuproj.helpers.arrays import NativeArray


def _over_entries(context: Any, builder: Any, signature: Any, arguments: Any, use: Callable[[Any, Any], None]) -> None:
    """Emits a loop that calls `use(the entry in every lane, the address of its column's lanes)`."""
    values, columns = (context.make_array(signature.args[k])(context, builder, arguments[k]).data for k in (0, 1))
    with cgutils.for_range(builder, arguments[3], start=arguments[2]) as loop:
        value, column = (builder.load(builder.gep(each, [loop.index])) for each in (values, columns))
        value = value if value.type == DOUBLES.element else builder.fpext(value, DOUBLES.element)
        at = builder.mul(column if column.type == INDEX else builder.zext(column, INDEX), INDEX(LANES))
        use(splat(builder, value), lanes_at(context, builder, signature.args[4], arguments[4], at))


@intrinsic
def _gather(_: Any, values: Any, columns: Any, first: Any, last: Any, wide: Any, own: Any) -> Any:
    """own = the row's product with each lane of `wide`"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        # Two sums take turns, which hides the latency of addition.
        sums = [cgutils.alloca_once_value(builder, DOUBLES(None)) for _ in range(2)]

        def add(entry: Any, address: Any) -> None:
            older, newer = (builder.load(each) for each in sums)
            builder.store(newer, sums[0])
            builder.store(plus_product(builder, older, entry, builder.load(address, align=1)), sums[1])

        _over_entries(context, builder, signature, arguments, add)
        total = builder.fadd(*(builder.load(each) for each in sums))
        builder.store(total, lanes_at(context, builder, signature.args[5], arguments[5], INDEX(0)), align=1)

    return numba.void(values, columns, uint64, uint64, wide, own), generate


@intrinsic
def _scatter(_: Any, values: Any, columns: Any, first: Any, last: Any, wide: Any, own: Any) -> Any:
    """Each lane of `wide` gains the row times that lane of `own`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        factors = builder.load(lanes_at(context, builder, signature.args[5], arguments[5], INDEX(0)), align=1)

        def add(entry: Any, address: Any) -> None:
            builder.store(plus_product(builder, builder.load(address, align=1), entry, factors), address, align=1)

        _over_entries(context, builder, signature, arguments, add)

    return numba.void(values, columns, uint64, uint64, wide, own), generate


@Sharded
@compiled(_nrt=False)
def products(
    shard: int, shards: int, begin: NativeArray, end: NativeArray, columns: NativeArray, values: NativeArray,
    scale: NativeArray, x: NativeArray, out: NativeArray, room: NativeArray, is_transposed: bool,
) -> None:  # fmt: skip
    """For each row of x. Each shard has a row of `room`, with a lane for each column and for one more."""
    count, n = x.shape[0], room.shape[1] // LANES - 1
    wide, own = room[shard], room[shard, n * LANES :]
    for start in range(count * shard // shards, count * (shard + 1) // shards, LANES):
        used = min(LANES, count * (shard + 1) // shards - start)
        if is_transposed or used < LANES:
            for j in range(uint64(wide.size)):
                wide[j] = 0
        for j in range(0 if is_transposed else n):
            for lane in range(used):
                wide[uint64(j * LANES + lane)] = x[uint64(start + lane), uint64(j)]
        for i in range(begin.size):
            if is_transposed:
                counts = False
                for lane in range(used):
                    own[lane] = scale[i] * x[uint64(start + lane), i]
                    counts |= own[lane] != 0
                if counts:
                    _scatter(values, columns, begin[i], end[i], wide, own)
            else:
                _gather(values, columns, begin[i], end[i], wide, own)
                for lane in range(used):
                    out[uint64(start + lane), i] = scale[i] * own[lane]
        for j in range(n if is_transposed else 0):
            for lane in range(used):
                out[uint64(start + lane), uint64(j)] = wide[uint64(j * LANES + lane)]


@compiled(_nrt=False)
def substitute(
    starts: NativeArray, columns: NativeArray, values: NativeArray, pivots: NativeArray, places: NativeArray,
    x: NativeArray, out: NativeArray, wide: NativeArray,
) -> None:  # fmt: skip
    """Solve L U v = x for each row of x. The CSR matrix is L above U, without their diagonals, and L's is ones.

    `places` has the two permutations.
    """
    n = pivots.size
    own = wide[n * LANES :]
    for start in range(0, x.shape[0], LANES):
        for j in range(n):
            for lane in range(LANES):
                wide[uint64(places[0, j] * LANES + lane)] = x[uint64(min(start + lane, x.shape[0] - 1)), uint64(j)]
        for turn in range(2 * n):
            i = turn if turn < n else 2 * n - 1 - turn
            row, factor = (i, 1.0) if turn < n else (n + i, 1 / pivots[i])
            _gather(values, columns, starts[row], starts[row + 1], wide, own)
            for lane in range(LANES):
                wide[uint64(i * LANES + lane)] = factor * (wide[uint64(i * LANES + lane)] - own[lane])
        for j in range(n):
            for lane in range(min(LANES, x.shape[0] - start)):
                out[uint64(start + lane), uint64(j)] = wide[uint64(places[1, j] * LANES + lane)]


def aligned_room(shards: int, n: int) -> NativeArray:
    """Each column's lanes are one line of the cache."""
    size = shards * (n + 1) * LANES
    room = np.empty(size + LANES)
    first = -room.ctypes.data // room.itemsize % LANES
    return room[first : first + size].reshape(shards, -1)
