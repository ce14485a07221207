"""Compiled passes over vectors, each of which replaces several NumPy temporaries. Sums are in float64."""

import numpy as np
from numba import uint64

from gpuproj.backends.cpu.threads import Sharded, compiled
from gpuproj.helpers.arrays import Array

# Sums may be regrouped, so that they vectorise. NaN and infinity keep their meaning.
_VECTORISE = {"reassoc", "contract"}
# Columns handled together, few enough to stay in the first-level cache.
_TILE = 1024


@compiled(forceinline=True)
def _span(shard: int, shards: int, size: int) -> tuple[int, int]:
    return size * shard // shards, size * (shard + 1) // shards


@compiled(fastmath=_VECTORISE)
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(a.size):
        total += np.float64(a[i]) * b[i]
    return total


@compiled()
def paired_dots(a: Array, b: Array, out: Array) -> None:
    for row in range(out.size):
        out[row] = dot(a[row], b[row])


@Sharded
@compiled()
def dots(shard: int, shards: int, rows: Array, v: Array, out: Array) -> None:
    first, last = _span(shard, shards, rows.shape[0])
    for row in range(first, last):
        out[row] = dot(rows[row], v)


@Sharded
@compiled()
def add_rows(shard: int, shards: int, v: Array, factors: Array, rows: Array, out: Array) -> None:
    first, last = _span(shard, shards, v.size)
    for start in range(first, last, _TILE):
        tile = uint64(start), uint64(min(start + _TILE, last))
        for j in range(*tile):
            out[j] = v[j]
        for row in range(factors.size):
            factor, source = factors[row], rows[row]
            for j in range(*tile):
                out[j] += factor * source[j]


@compiled(forceinline=True)
def _clip(z: float, lower: float, upper: float) -> float:
    z = lower if z < lower else z
    return upper if z > upper else z


@compiled()
def residual(z: Array, lower: Array, upper: Array, floor: Array, r: Array) -> tuple[float, float, float]:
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
def checksums(shard: int, shards: int, words: Array, keys: Array, out: Array) -> None:
    """A random linear form of each tile's 32-bit words, chained from tile to tile."""
    first, last = _span(shard, shards, words.size)
    total = uint64(0)
    for start in range(first, last, keys.size):
        tile, form = words[start : min(start + keys.size, last)], uint64(0)
        for j in range(tile.size):
            form += uint64(tile[j]) * uint64(keys[j])
        total = (total ^ (total >> uint64(29))) * uint64(0x9E3779B97F4A7C15) + form
    out[shard] = total


@compiled(fastmath=_VECTORISE)
def slopes(z: Array, w: Array, t: float, lower: Array, upper: Array, weights: Array) -> tuple[float, float]:
    slope = curvature = 0.0
    for i in range(z.size):
        excess = _excess(z[i], w[i], t, lower[i], upper[i])
        weighted = w[i] if weights is None else w[i] * weights[i]
        slope += excess * weighted
        curvature += w[i] * weighted if excess != 0 else 0.0
    return slope, curvature


@compiled(fastmath=False, forceinline=True)
def _excess(z: float, w: float, t: float, lower: float, upper: float) -> float:
    moved = z + t * w
    return moved - _clip(moved, lower, upper)
