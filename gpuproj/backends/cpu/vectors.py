"""Compiled passes over vectors, each of which replaces several NumPy temporaries. Sums are in float64."""

import numpy as np
from numba import uint64

from gpuproj.backends.cpu.threads import Sharded, compiled, helper
from gpuproj.helpers.arrays import NativeArray

# Sums may be regrouped, so that they vectorise. NaN and infinity keep their meaning.
_VECTORISE = {"reassoc", "contract"}
# Columns handled together, few enough to stay in the first-level cache.
_TILE = 1024


@helper(forceinline=True)
def _span(shard: int, shards: int, size: int) -> tuple[int, int]:
    return size * shard // shards, size * (shard + 1) // shards


@compiled(fastmath=_VECTORISE)
def dot(a: NativeArray, b: NativeArray) -> float:
    total = 0.0
    for i in range(a.size):
        total += np.float64(a[i]) * b[i]
    return total


@compiled()
def paired_dots(a: NativeArray, b: NativeArray, out: NativeArray) -> None:
    for row in range(out.size):
        out[row] = dot(a[row], b[row])


@Sharded
@compiled(fastmath=_VECTORISE)
def dots(shard: int, shards: int, rows: NativeArray, a: NativeArray, b: NativeArray, partial: NativeArray) -> None:
    """Within a tile, sums are in the rows' own precision."""
    first, last = _span(shard, shards, a.size)
    out = np.zeros((rows.shape[0], 2))
    for start in range(first, last, _TILE):
        tile = uint64(start), uint64(min(start + _TILE, last))
        for row in range(rows.shape[0]):
            with_a = with_b = rows.dtype.type(0)
            for j in range(*tile):
                with_a += rows[row, j] * a[j]
                with_b += rows[row, j] * b[j]
            out[row, 0] += with_a
            out[row, 1] += with_b
    for row in range(rows.shape[0]):
        partial[shard, row, 0], partial[shard, row, 1] = out[row, 0], out[row, 1]


@Sharded
@compiled(fastmath={"contract"})
def combine(shard: int, shards: int, factors: NativeArray, rows: NativeArray, out: NativeArray) -> None:
    """Of an odd number of rows."""
    first, last = _span(shard, shards, out.size)
    for start in range(first, last, _TILE):
        tile = uint64(start), uint64(min(start + _TILE, last))
        for j in range(*tile):
            out[j] = factors[0] * rows[0, j]
        for row in range(1, factors.size, 2):
            one, other = factors[row], factors[row + 1]
            for j in range(*tile):
                out[j] += one * rows[row, j] + other * rows[row + 1, j]


@Sharded
@compiled(fastmath=_VECTORISE)
def dots_of_items(shard: int, shards: int, rows: NativeArray, first: int, second: int, out: NativeArray) -> None:
    for item in range(*_span(shard, shards, rows.shape[1])):
        for row in range(rows.shape[0]):
            with_a = with_b = rows.dtype.type(0)
            for j in range(uint64(rows.shape[2])):
                with_a += rows[row, item, j] * rows[first, item, j]
                with_b += rows[row, item, j] * rows[second, item, j]
            out[item, row, 0], out[item, row, 1] = with_a, with_b


@Sharded
@compiled(fastmath={"contract"})
def combine_items(shard: int, shards: int, factors: NativeArray, rows: NativeArray, out: NativeArray) -> None:
    """Of an odd number of rows."""
    for item in range(*_span(shard, shards, rows.shape[1])):
        for j in range(uint64(rows.shape[2])):
            out[item, j] = factors[item, 0] * rows[0, item, j]
        for row in range(1, rows.shape[0], 2):
            one, other = factors[item, row], factors[item, row + 1]
            for j in range(uint64(rows.shape[2])):
                out[item, j] += one * rows[row, item, j] + other * rows[row + 1, item, j]


@Sharded
@compiled()
def add_up(shard: int, shards: int, rows: NativeArray, total: NativeArray) -> None:
    first, last = _span(shard, shards, total.size)
    for start in range(first, last, _TILE):
        tile = uint64(start), uint64(min(start + _TILE, last))
        for row in range(rows.shape[0]):
            for j in range(*tile):
                total[j] += rows[row, j]


@helper(forceinline=True)
def _clip(z: float, lower: float, upper: float) -> float:
    z = lower if z < lower else z
    return upper if z > upper else z


@compiled()
def residual(
    z: NativeArray, lower: NativeArray, upper: NativeArray, floor: NativeArray, r: NativeArray
) -> tuple[float, float, float]:
    distance = violation = 0.0
    for i in range(z.size):
        r[i] = _clip(z[i], lower[i], upper[i]) - z[i]
    for i in range(z.size):
        size, least = abs(r[i]), 1.0 if floor is None else floor[i]
        # Most rows set neither record, so this branch predicts well.
        if size > violation * least or size > distance:
            distance = max(distance, size)
            violation = max(violation, size / max(least, abs(_clip(z[i], lower[i], upper[i]))))
    return dot(r, r), distance, violation


@Sharded
@compiled()
def checksums(shard: int, shards: int, words: NativeArray, keys: NativeArray, out: NativeArray) -> None:
    """A random linear form of each tile's 32-bit words, chained from tile to tile."""
    first, last = _span(shard, shards, words.size)
    total = uint64(0)
    for start in range(first, last, keys.size):
        tile, form = words[start : min(start + keys.size, last)], uint64(0)
        for j in range(tile.size):
            form += uint64(tile[j]) * uint64(keys[j])
        total = (total ^ (total >> uint64(29))) * uint64(0x9E3779B97F4A7C15) + form
    out[shard] = total
