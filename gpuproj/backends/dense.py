"""Dense matrices, by the matrix product of any array library."""

from collections.abc import Callable
from typing import Any

from gpuproj.backends.protocol import Backend, Matrix, Selection, row_chunks
from gpuproj.helpers.arrays import NativeArray, along_rows
from gpuproj.helpers.matrices import least_entries


class DenseMatrix(Matrix):
    def __init__(self, backend: Backend, A: NativeArray, dtype: Any) -> None:
        m, n = A.shape
        super().__init__(backend, (m, n), m * n, dtype)
        self.stored = backend.place.put(A, dtype)
        self.lengths = backend.place.full(m, n, backend.xp.int64)

    def product(self, x: NativeArray, out: NativeArray | None = None) -> NativeArray:
        self.backend.entries_read += self.entries
        return self.scale * (self.stored @ x)

    def transposed(self, y: NativeArray, out: NativeArray | None = None) -> NativeArray:
        self.backend.entries_read += self.entries
        return (self.scale * y) @ self.stored

    def products(self, x: NativeArray, out: NativeArray | None = None) -> NativeArray:
        self.backend.entries_read += x.shape[0] * self.entries
        return self.scale * (x @ self.stored.T)

    def transposed_products(self, y: NativeArray, out: NativeArray | None = None) -> NativeArray:
        self.backend.entries_read += y.shape[0] * self.entries
        return (self.scale * y) @ self.stored

    def select(self, selection: Selection) -> Matrix:
        xp = self.backend.xp
        rows = xp.take(self.stored, selection.rows, axis=0)
        scale = xp.take(self.scale, selection.rows)
        if len(selection.starts) == 2:
            return type(self)(self.backend, rows, self.dtype).view(self.backend, scale)
        return _DenseBlocks(self.backend, rows, selection.starts, self.dtype).view(self.backend, scale)

    def _least_entries(self) -> NativeArray:
        return self.backend.xp.concat([least_entries(self.stored[rows, :]) for rows in row_chunks(*self.shape)])

    def mapped(self, function: Callable[[Any, NativeArray], NativeArray]) -> Matrix:
        return DenseMatrix(self.backend, function(self.backend.xp, self.stored), self.dtype).view(
            self.backend, self.scale
        )

    def row_squares(self, factor: float) -> NativeArray:
        xp = self.backend.xp
        return xp.concat([along_rows(xp.sum, (factor * self.stored[rows, :]) ** 2) for rows in row_chunks(*self.shape)])

    def column_squares(self, weights: NativeArray) -> NativeArray:
        chunks = row_chunks(*self.shape)
        return sum(weights[rows] @ (self.scale[rows][:, None] * self.stored[rows, :]) ** 2 for rows in chunks)


class _DenseBlocks(DenseMatrix):
    """Each row meets every block's vector in one matrix product, and a mask keeps its own."""

    def __init__(self, backend: Backend, rows: NativeArray, starts: tuple[int, ...], dtype: Any) -> None:
        super().__init__(backend, rows, dtype)
        xp, place = backend.xp, backend.place
        edges, position = place.put(starts, xp.int64)[:, None], place.arange(rows.shape[0])
        self._member = xp.astype((edges[:-1, :] <= position) & (position < edges[1:, :]), dtype)

    def product(self, x: NativeArray, out: NativeArray | None = None) -> NativeArray:
        xp = self.backend.xp
        self.backend.entries_read += self.entries
        return self.scale * xp.sum(self._member * (xp.reshape(x, (-1, self.shape[1])) @ self.stored.T), axis=0)

    def transposed(self, y: NativeArray, out: NativeArray | None = None) -> NativeArray:
        self.backend.entries_read += self.entries
        return self.backend.xp.reshape((self._member * (self.scale * y)) @ self.stored, (-1,))
