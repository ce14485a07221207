"""CuPy, with gpuproj's own CUDA kernels."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import cupy

from gpuproj.backends.cuda.launch import MOST_BLOCKS, blocks_for, launch, optional, run_elementwise, vector_kernel
from gpuproj.backends.cuda.library import CusparseBackend
from gpuproj.backends.cuda.matrix import CudaMatrix
from gpuproj.backends.protocol import Matrix, Residual, Segments
from gpuproj.helpers.arrays import Array, Place
from gpuproj.helpers.matrices import put_csr

# In a reduction each thread takes about this many values, to outweigh the cost of combining them.
_VALUES_A_THREAD = 4
_MOST_RESULTS = 3


def _parts(size: int, runs: int = 1) -> int:
    """The blocks for each of `runs` reductions over `size` values. Runs of several blocks must fit in the scratch."""
    return max(1, min(blocks_for(size // _VALUES_A_THREAD), MOST_BLOCKS // runs))


class _CudaSegments(Segments):
    def __init__(self, backend: "CudaBackend", starts: Sequence[int]) -> None:
        self._backend, self._count, self._starts = backend, len(starts) - 1, backend.place.put(starts, cupy.int64)
        self._parts = _parts(max(b - a for a, b in itertools.pairwise(starts)), self._count)

    def _reduce(self, name: str, values: Array) -> Array:
        blocks = self._count * self._parts
        return self._backend.reduce(name, blocks, self._count, values.dtype, self._parts, self._starts, values)

    def sum(self, values: Array) -> Array:
        return self._reduce("segment_sums", values)

    def max(self, magnitudes: Array) -> Array:
        return self._reduce("segment_maxima", magnitudes)


class CudaBackend(CusparseBackend):
    """A dense matrix is left to cuBLAS, which already reads it at the speed of memory."""

    kernels = "fused"

    def __init__(self, place: Place) -> None:
        super().__init__(place)
        # Each solve has its own, so solves on different streams cannot meet in it.
        self.scratch = cupy.empty(_MOST_RESULTS * MOST_BLOCKS, cupy.float64), cupy.zeros(MOST_BLOCKS, cupy.uint32)

    def sparse_matrix(self, A: Array, dtype: Any) -> Matrix:
        return CudaMatrix(self, put_csr(self.place, A), dtype)

    def reduce(self, name: str, blocks: int, results: int, dtype: Any, *arguments: Any) -> Array:
        out = cupy.empty(results, dtype)
        launch(vector_kernel(name, dtype), blocks, *arguments, *self.scratch, out)
        return out

    def elementwise(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return run_elementwise(function, arguments)

    def dot(self, a: Array, b: Array) -> Array:
        return self.dots(a, b) if a.ndim == 2 else self.dots(a[None, :], b)[0]

    def dots(self, rows: Array, v: Array) -> Array:
        count, size = rows.shape
        parts = _parts(size, count)
        return self.reduce("dots", count * parts, count, v.dtype, size, parts, rows, v, size if v.ndim == 2 else 0)

    def add_rows(self, v: Array, factors: Array, rows: Array) -> Array:
        out = cupy.empty(v.shape, v.dtype)
        launch(vector_kernel("add_rows", v.dtype), blocks_for(v.size), v.size, factors.size, v, factors, rows, out)
        return out

    def residual(self, z: Array, lower: Array, upper: Array, floor: Array | None = None) -> Residual:
        r = cupy.empty(z.shape, z.dtype)
        out = self.reduce("residual", _parts(z.size), 3, z.dtype, z.size, z, lower, upper, *optional(floor, z), r)
        return Residual(r, out[0], out[1], out[2])

    def slopes(
        self, z: Array, w: Array, t: Array, lower: Array, upper: Array, weights: Array | None
    ) -> tuple[Array, Array]:
        out = self.reduce("slopes", _parts(z.size), 2, z.dtype, z.size, z, w, t, lower, upper, *optional(weights, w))
        return out[0], out[1]

    def segments(self, starts: Sequence[int]) -> Segments:
        return _CudaSegments(self, starts)
