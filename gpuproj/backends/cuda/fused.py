"""CuPy, with gpuproj's own CUDA kernels."""

import contextlib
import copy
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Self

import cupy

from gpuproj.backends.cuda import items
from gpuproj.backends.cuda.launch import (
    MOST_BLOCKS,
    blocks_for,
    launch,
    optional,
    parts_for,
    run_elementwise,
    vector_kernel,
)
from gpuproj.backends.cuda.library import FEW_SEGMENTS, CusparseBackend
from gpuproj.backends.cuda.matrix import CublasMatrix, CudaMatrix
from gpuproj.backends.cuda.passes import MOST_RESULTS, Passes
from gpuproj.backends.cuda.scalar_buffer import ScalarBuffer
from gpuproj.backends.cuda.search import run_search
from gpuproj.backends.protocol import Matrix, Pass, Residual, Segments
from gpuproj.geometry.searches import Search
from gpuproj.helpers.arrays import NativeArray, Place
from gpuproj.helpers.matrices import put_csr


class _CudaSegments(Segments):
    def __init__(self, backend: "CudaBackend", starts: Sequence[int]) -> None:
        self._backend, self._count, self._starts = backend, len(starts) - 1, backend.place.put(starts, cupy.int64)
        self._parts = parts_for(max(b - a for a, b in itertools.pairwise(starts)), self._count)

    def _reduce(self, name: str, values: NativeArray) -> NativeArray:
        blocks = self._count * self._parts
        return self._backend.reduce(name, blocks, self._count, values.dtype, self._parts, self._starts, values)

    def sum(self, values: NativeArray) -> NativeArray:
        return self._reduce("segment_sums", values)

    def max(self, magnitudes: NativeArray) -> NativeArray:
        return self._reduce("segment_maxima", magnitudes)


class CudaBackend(CusparseBackend):
    kernels = "fused"

    def __init__(self, place: Place) -> None:
        super().__init__(place)
        # Each solve has its own, so solves on different streams cannot meet in it.
        self.scratch = cupy.empty(MOST_RESULTS * MOST_BLOCKS, cupy.float64), cupy.zeros(MOST_BLOCKS, cupy.uint32)
        self._scalars = ScalarBuffer()
        self._passes = Passes(self.scratch, self._scalars)
        self._claim: Callable[[int, int], NativeArray] = items.new_columns
        self._room = cupy.empty(0)

    def sparse_matrix(self, A: NativeArray, dtype: Any) -> Matrix:
        return CudaMatrix(self, put_csr(self.place, A), dtype)

    def dense_matrix(self, A: NativeArray, dtype: Any) -> Matrix:
        return CublasMatrix(self, A, dtype)

    def reduce(self, name: str, blocks: int, results: int, dtype: Any, *arguments: Any) -> NativeArray:
        out = cupy.empty(results, dtype)
        launch(vector_kernel(name, dtype), blocks, *arguments, *self.scratch, out)
        return out

    def elementwise(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return run_elementwise(function, arguments)

    def fused(
        self, function: Callable[..., Pass], *arguments: Any, out: Sequence[NativeArray] = ()
    ) -> Sequence[NativeArray]:
        return self._passes.add(function, arguments[0].size, arguments, out)

    def scalars(self, function: Callable[..., Any], *arguments: Any) -> Sequence[NativeArray]:
        return self._passes.add(function, 1, arguments, ())

    def for_steps(self) -> Self:
        other = copy.copy(self)
        other._claim = items.ColumnRing().claim
        return other

    def fused_items(
        self, function: Callable[..., Pass], *arguments: Any, out: Sequence[NativeArray] = ()
    ) -> Sequence[NativeArray]:
        return items.run_item_pass(function, arguments, out, self.scratch, self._claim)

    def item_scalars(self, function: Callable[..., Any], *columns: NativeArray) -> Sequence[NativeArray]:
        return self.fused_items(function, *columns)

    def dots_of_items(self, rows: NativeArray, first: int, second: int, out: NativeArray) -> None:
        items.run_dots(rows, first, second, out, self.scratch)

    def combine_items(self, factors: NativeArray, rows: NativeArray, out: NativeArray) -> NativeArray:
        items.run_combine(factors, rows, out)
        return out

    def room(self, rows: int, columns: int) -> NativeArray:
        """Return a float64 matrix that holds until the next call."""
        if self._room.size < rows * columns:
            self._room = cupy.empty(rows * columns)
        return self._room[: rows * columns].reshape((rows, columns))

    def one_launch(self) -> contextlib.AbstractContextManager[None]:
        return self._passes

    def indexed(self, values: NativeArray, positions: NativeArray) -> Any:
        return values, positions

    def search(self, search: Search, keys: NativeArray) -> Sequence[NativeArray]:
        run_search(search, keys)
        return search.found

    def read(self, *values: NativeArray) -> list[float]:
        self._passes.flush()
        return self._scalars.read(values) or super().read(*values)

    def dot(self, a: NativeArray, b: NativeArray) -> NativeArray:
        count, size = a.shape if a.ndim == 2 else (1, a.size)
        parts = parts_for(size, count)
        dots = self.reduce("paired_dots", count * parts, count, a.dtype, size, parts, a, b)
        return dots if a.ndim == 2 else dots[0]

    def dots(self, rows: NativeArray, first: int, second: int) -> NativeArray:
        count, size = rows.shape
        parts, results = parts_for(size, count), self._scalars.claim(2 * count)[0]
        launch(
            vector_kernel("dots", rows.dtype), count * parts, size, parts, rows, first, second, *self.scratch, results
        )
        return results

    def combine(self, factors: NativeArray, rows: NativeArray, out: NativeArray) -> NativeArray:
        uploaded = self._scalars.claim(factors.size)[0]
        uploaded.set(factors)
        launch(
            vector_kernel("combine", rows.dtype),
            blocks_for(out.size),
            out.size,
            factors.size,
            uploaded,
            rows,
            out,
        )
        return out

    def residual(
        self, z: NativeArray, lower: NativeArray, upper: NativeArray, floor: NativeArray | None = None
    ) -> Residual:
        r = cupy.empty(z.shape, z.dtype)
        out = self.reduce("residual", parts_for(z.size), 3, z.dtype, z.size, z, lower, upper, *optional(floor, z), r)
        return Residual(r, out[0], out[1], out[2])

    def segments(self, starts: Sequence[int]) -> Segments:
        return super().segments(starts) if len(starts) > FEW_SEGMENTS else _CudaSegments(self, [*map(int, starts)])
