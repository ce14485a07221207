"""NumPy, with threaded Numba kernels."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuproj.backends.cpu import vectors
from gpuproj.backends.cpu.elementwise import run_elementwise
from gpuproj.backends.cpu.library import ScipyBackend
from gpuproj.backends.cpu.matrix import SHARD_ENTRIES, NumbaMatrix, frozen, measured
from gpuproj.backends.protocol import Matrix, Residual
from gpuproj.helpers.arrays import HOST, Array, place_of, to_host

_CHECKSUM_KEYS = np.random.default_rng(0).integers(1, 2**32, 2048, np.uint32)


class NumbaBackend(ScipyBackend):
    kernels = "fused"

    def __init__(self, threads: int) -> None:
        super().__init__()
        self.threads = threads

    @property
    def storage(self) -> tuple[Any, ...]:
        return *super().storage, self.threads

    def checksum(self, array: Array) -> int:
        if place_of(array) is not HOST:
            return super().checksum(array)
        words = frozen(array.T if array.flags.f_contiguous else array).reshape(-1).view(np.uint32)
        out = np.empty(self._shards(words), np.uint64)
        vectors.checksums(out.size, out.size, words, _CHECKSUM_KEYS, out)
        return hash(tuple(out.tolist()))

    def sparse_matrix(self, A: Array, dtype: Any) -> Matrix:
        return NumbaMatrix(self, to_host(A), dtype)

    dense_matrix = sparse_matrix

    def _shards(self, rows: Array) -> int:
        return int(max(1, min(self.threads, rows.size // SHARD_ENTRIES)))

    def _on_arrays(self, function: Callable[..., Any], arguments: Sequence[Any], widest: Array) -> Any:
        return run_elementwise(function, arguments, widest)

    def dot(self, a: Array, b: Array) -> Array:
        if a.ndim == 1:
            return a.dtype.type(vectors.dot(a, b))
        out = np.empty(a.shape[0], a.dtype)
        vectors.paired_dots(a, b, out)
        return out

    def dots(self, rows: Array, v: Array) -> Array:
        out, shards = np.empty(rows.shape[0], v.dtype), self._shards(rows)
        vectors.dots(shards, shards, rows, v, out)
        return out

    def add_rows(self, v: Array, factors: Array, rows: Array) -> Array:
        out, shards = np.empty_like(v), self._shards(rows)
        vectors.add_rows(shards, shards, v, factors, rows, out)
        return out

    def residual(self, z: Array, lower: Array, upper: Array, floor: Array | None = None) -> Residual:
        r = np.empty_like(z)
        return measured(r, *vectors.residual(z, lower, upper, floor, r))

    def slopes(
        self, z: Array, w: Array, t: Array, lower: Array, upper: Array, weights: Array | None
    ) -> tuple[Array, Array]:
        slope, curvature = vectors.slopes(z, w, float(t), lower, upper, weights)
        return z.dtype.type(slope), z.dtype.type(curvature)
