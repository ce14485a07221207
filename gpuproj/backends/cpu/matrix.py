"""A matrix under the kernels of rows.py, which read the caller's arrays in place. A selection copies no entry."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np

from gpuproj.backends.cpu import blocks, tiles, vectors
from gpuproj.backends.cpu import rows as kernels
from gpuproj.backends.cpu.jit import LANES, Kernel
from gpuproj.backends.cpu.slices import LateSlices
from gpuproj.backends.cpu.windows import windows_of
from gpuproj.backends.protocol import Backend, Matrix, Residual, Selection
from gpuproj.helpers.arrays import HOST, NativeArray, is_sparse
from gpuproj.helpers.matrices import csr

# Less work than this is done sooner than another thread wakes.
SHARD_ENTRIES = 15_000
# What a row costs beyond its entries, counted in entries.
_ROW_COST = 6
# So few vectors are multiplied one by one, which is no slower than filling up the lanes.
_FEW = 2
# A product goes tile by tile if there are so many, and a row has so many entries in each.
_LEAST_TILES, _RUN = 8, 100
# A sum is padded from this length on, if a column has so many entries that the copy back costs nothing.
_LEAST_PADDED, _LONG_COLUMN, _PAGE = 128 * 128, 30, 2**kernels.PAGE_BITS


def measured(r: NativeArray, measures: list[float]) -> Residual:
    return Residual(r, *map(r.dtype.type, measures))


class JitMatrix(Matrix):
    backend: Any

    def __init__(self, backend: Any, A: NativeArray, dtype: Any) -> None:
        self.stored, (m, n) = A, A.shape
        self._rows: NativeArray | None = None
        if is_sparse(A):
            self._values, self._columns = A.data, A.indices.view(f"u{A.indices.itemsize}")
            edges = A.indptr.astype(np.uint64)
        else:
            self._values, self._columns = np.ascontiguousarray(A).reshape(-1), None
            edges = np.arange(m + 1, dtype=np.uint64) * np.uint64(n)
        super().__init__(backend, (m, n), self._values.size, dtype)
        self._set_rows(edges[:-1], edges[1:], (0, m))
        self._words = windows_of(A, self._shards, self._begin, self._end) if is_sparse(A) else None

    def _set_rows(self, begin: NativeArray, end: NativeArray, starts: tuple[int, ...]) -> None:
        self._begin, self._end, self._blocks = begin, end, np.array(starts, np.int64)
        self._width = len(starts) - 1, self.shape[1]
        self.lengths = (end - begin).view(np.int64)
        # Each shard has a private copy of the output to clear and add up, which its rows must outweigh.
        worthwhile = (self.entries + _ROW_COST * begin.size) // max(SHARD_ENTRIES, math.prod(self._width))
        self._count = max(1, min(self.backend.threads, worthwhile))
        self._shards = np.array([0, begin.size], np.int64)
        if self._count > 1:
            self._shards = kernels.balanced_shards(self.lengths + _ROW_COST, self._count)

    def view(self, backend: Backend, scale: NativeArray | None = None) -> Self:
        """It starts without slices, so that no solve rounds differently for the solves before it."""
        other = super().view(backend, scale)
        vars(other).pop("_slices", None)
        return other

    @cached_property
    def _slices(self) -> tuple[LateSlices, LateSlices] | None:
        """For the product, and for the transposed one."""
        if self._rows is not None or not self._is_plain() or self.dtype != np.float64:
            return None
        given = self.stored, self.scale, max(1, min(self.backend.threads, self.entries // SHARD_ENTRIES))
        return LateSlices(*given, is_transposed=False), LateSlices(*given, is_transposed=True)

    @property
    def _layout(self) -> tuple[Any, ...]:
        entries = self._begin, self._end, self._columns, self._words, self._values
        return self._count, self._shards, self._blocks, *entries, self.scale

    def _sums(self, out: NativeArray | None = None) -> tuple[NativeArray, NativeArray]:
        """Room for a sum over rows in float64, and for the part of each further shard."""
        total = out.reshape(self._width) if out is not None and out.itemsize == 8 else np.empty(self._width)
        return total, np.empty((self._count - 1, *self._width))

    def _add_up(self, total: NativeArray, partial: NativeArray, out: NativeArray | None = None) -> NativeArray:
        total = total.reshape(-1)
        if self._count > 1:
            shards = max(1, min(self._count, total.size // SHARD_ENTRIES))
            vectors.add_up(shards, partial.reshape(self._count - 1, -1), total)
        return out if out is not None and out.itemsize == 8 else total.astype(self.dtype, copy=False)

    def product(self, x: NativeArray, out: NativeArray | None = None) -> NativeArray:
        out, slices = np.empty(self.shape[0], self.dtype) if out is None else out, self._slices and self._slices[0]
        self.backend.entries_read += self.entries
        if slices and slices.found:
            return slices.found.product(x, out)
        if self._suits_tiles():
            sums = self._by_tiles(tiles.product, x, np.zeros((self.backend.threads, out.size)))
            out[...] = self.scale * sums.sum(axis=0)
        else:
            kernels.product(*self._layout, x.reshape(self._width), out)
        if slices:
            slices.count(self.entries)
        return out

    def transposed(self, y: NativeArray, out: NativeArray | None = None) -> NativeArray:
        slices = self._slices and self._slices[1]
        if slices and slices.found:
            self.backend.entries_read += self.entries
            return slices.found.product(y, np.empty(self.shape[1]) if out is None or out.itemsize < 8 else out)
        if self._suits_tiles():
            self.backend.entries_read += int(self.lengths @ (y != 0))
            return self._by_tiles(tiles.transposed, self.scale * y, np.empty(self.shape[1]) if out is None else out)
        if self._suits_padding():
            return self._padded_transposed(y, out)
        sums = self._sums(out)
        (read,) = kernels.transposed(*self._layout, y, *sums, None)
        self.backend.entries_read += int(read)
        if slices:
            slices.count(int(read))
        return self._add_up(*sums, out)

    def _is_plain(self) -> bool:
        return self._columns is not None and self._words is None and self._width[0] == 1

    def _suits_padding(self) -> bool:
        n = self.shape[1]
        return n >= _LEAST_PADDED and n % _PAGE == 0 and self.entries >= _LONG_COLUMN * n and self._is_plain()

    def _padded_transposed(self, y: NativeArray, out: NativeArray | None) -> NativeArray:
        """A ray down an image whose width is a power of two keeps to a few sets of the cache. Gaps spread it out."""
        pages = self.shape[1] // _PAGE
        sums = np.empty((self._count, 1, pages * (_PAGE + LANES)))
        (read,) = kernels.transposed(*self._layout, y, sums[0], sums[1:], LANES)
        self.backend.entries_read += int(read)
        out = np.empty(self.shape[1], self.dtype) if out is None else out
        out.reshape(pages, _PAGE)[...] = self._add_up(sums[0], sums[1:]).reshape(pages, -1)[:, :_PAGE]
        return out

    def _suits_tiles(self) -> bool:
        count = self.shape[1] // tiles.TILE
        is_long = count >= _LEAST_TILES and self.entries >= _RUN * self.shape[0] * count
        return is_long and self._is_plain() and self.dtype == np.float64

    def _by_tiles(self, kernel: Kernel, vector: NativeArray, out: NativeArray) -> NativeArray:
        cursors = np.empty((self.backend.threads, self.shape[0]), np.int64)
        kernel(cursors.shape[0], self._begin, self._end, self._columns, self._values, vector, cursors, out)
        return out

    def products(self, x: NativeArray, out: NativeArray | None = None) -> NativeArray:
        return self._with_block(x, out, is_transposed=False) if x.shape[0] > _FEW else super().products(x)

    def transposed_products(self, y: NativeArray, out: NativeArray | None = None) -> NativeArray:
        return self._with_block(y, out, is_transposed=True) if y.shape[0] > _FEW else super().transposed_products(y)

    def _with_block(self, x: NativeArray, out: NativeArray | None, is_transposed: bool) -> NativeArray:
        count = x.shape[0]
        self.backend.entries_read += count * self.entries
        out = np.empty((count, self.shape[is_transposed])) if out is None else out
        if self._columns is None and is_transposed:
            return self.backend.multiply(self.scale * x if self.is_scaled else x, self.stored, out)
        if self._columns is None:
            self.backend.multiply(x, self.stored.T, out)
            if self.is_scaled:
                out *= self.scale
            return out
        shards = max(1, min(self.backend.threads, -(-count // LANES), count * self.entries // SHARD_ENTRIES))
        room = blocks.aligned_room(shards, self.shape[1])
        kernel = blocks.transposed_products if is_transposed else blocks.products
        kernel(shards, self._begin, self._end, self._columns, self._values, self.scale, x, out, room)
        return out

    def sweep(
        self, x: NativeArray, lower: NativeArray, upper: NativeArray, floor: NativeArray | None = None
    ) -> tuple[NativeArray, Residual]:
        r, sums = np.empty(self.shape[0], self.dtype), self._sums()
        read, *measures = kernels.sweep(*self._layout, x.reshape(self._width), lower, upper, floor, r, *sums)
        self.backend.entries_read += self.entries + int(read)
        return self._add_up(*sums), measured(r, measures)

    def select(self, selection: Selection) -> Matrix:
        rows = selection.rows
        other = self.view(self.backend, self.scale[rows])
        other.shape, other.entries = (rows.size, self.shape[1]), selection.entries
        other._rows = rows if self._rows is None else self._rows[rows]
        other._set_rows(self._begin[rows], self._end[rows], selection.starts)
        other.renew()
        return other

    def dense_block(self, rows: NativeArray, columns: NativeArray, factors: NativeArray) -> NativeArray:
        if self._columns is None:
            return super().dense_block(rows, columns, factors)
        out, layout = np.empty((rows.size, columns.size), self.dtype), (self._begin[rows], self._end[rows])
        kernels.dense_block(1, *layout, self._columns, self._values, factors, columns, np.zeros(self.shape[1]), out)
        return out

    def _least_entries(self) -> NativeArray:
        out = np.empty(self.shape[0], self._values.dtype)
        kernels.least_entries(self._count, self._shards, self._begin, self._end, self._values, out)
        return out

    def mapped(self, function: Callable[[Any, NativeArray], NativeArray]) -> Matrix:
        A = self.stored if self._rows is None else self.stored[self._rows]
        A = csr(HOST, function(np, A.data), A.indices, A.indptr, A.shape) if is_sparse(A) else function(np, A)
        if self._rows is not None or not is_sparse(A):
            return JitMatrix(self.backend, A, self.dtype).view(self.backend, self.scale)
        other = self.view(self.backend)
        other.stored, other._values = A, A.data
        other.renew()
        return other

    def row_squares(self, factor: float) -> NativeArray:
        out = np.empty(self.shape[0])
        kernels.row_squares(self._count, self._shards, self._begin, self._end, self._values, factor, out)
        return out

    def column_squares(self, weights: NativeArray) -> NativeArray:
        sums = self._sums()
        rows = self._begin, self._end, self._columns, self._values, self.scale
        kernels.column_squares(self._count, self._shards, *rows, weights, *sums)
        return self._add_up(*sums)
