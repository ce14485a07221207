"""Matrices whose products allocate nothing: a sparse one under the kernels of rows.cu, and a dense one under cuBLAS."""

import copy
from collections.abc import Callable
from typing import Any, Self

import cupy

from gpuproj.backends.cuda.launch import BLOCK, WARP, blocks_for, launch, optional, row_kernel
from gpuproj.backends.dense import DenseMatrix
from gpuproj.backends.protocol import Backend, Matrix, Residual, Selection
from gpuproj.geometry.primitives import multiplied
from gpuproj.helpers.arrays import NativeArray, place_of
from gpuproj.helpers.matrices import csr, least_entries

# A line gets as many threads as leaves each this many entries, on average.
_ENTRIES_A_LANE = 2
# A line that would give its threads more entries each than this gets a whole block.
_MOST_ENTRIES_A_LANE = 64


class _Lines:
    """A CSR matrix, with the threads for its rows chosen from their lengths."""

    def __init__(self, A: NativeArray) -> None:
        self.A, self.lengths = A, A.indptr[1:] - A.indptr[:-1]
        mean = A.data.size / max(1, int(cupy.count_nonzero(self.lengths)))
        self._lanes = 1
        while self._lanes < WARP and self._lanes * _ENTRIES_A_LANE < mean:
            self._lanes *= 2
        longest = self._lanes * _MOST_ENTRIES_A_LANE
        self._long = cupy.flatnonzero(self.lengths > longest)
        self._long_lines = longest, self._long.size, self._long

    def mapped(self, function: Callable[[Any, NativeArray], NativeArray]) -> "_Lines":
        other, A, place = copy.copy(self), self.A, place_of(self.A)
        other.A = csr(place, function(place.xp, A.data), A.indices, A.indptr, A.shape)
        return other

    def launch(self, name: str, real: Any, lines: int, *arguments: Any, items: int = 1) -> None:
        """With several items, those share out a line's threads."""
        lanes = max(1, self._lanes >> (items.bit_length() - 1))
        kernel = row_kernel(name, real, self.A.data.dtype, self.A.indices.dtype)
        blocks = blocks_for(max(lines * lanes, items * self._long.size * BLOCK))
        launch(kernel, blocks, self.A.indptr, self.A.indices, self.A.data, lanes, *self._long_lines, *arguments)


class CudaMatrix(Matrix):
    """A selection of its rows is a list of indices, and copies no entry."""

    backend: Any
    _spread: NativeArray | None = None

    def __init__(self, backend: Any, A: NativeArray, dtype: Any) -> None:
        """`A` is canonical CSR on the device. Its values keep their own precision."""
        super().__init__(backend, A.shape, A.data.size, dtype)
        self.stored, self._rows = A, _Lines(A)
        self.lengths = self._rows.lengths
        # Shared by all views, and filled on first use, since a matrix that only verifies never needs it.
        self._transposes: list[_Lines] = []
        self._select(None, (0, A.shape[0]))

    def _select(self, rows: NativeArray | None, starts: tuple[int, ...]) -> None:
        edges, blocks = self.backend.place.put(starts, cupy.int64), len(starts) - 1
        self._chosen = self.shape[0], int(rows is not None), edges if rows is None else rows
        self._selection = *self._chosen, blocks, edges, self.shape[1]
        self._columns = blocks * self.shape[1]

    def view(self, backend: Backend, scale: NativeArray | None = None) -> Self:
        other = super().view(backend, scale)
        other._spread = None
        return other

    def _multipliers(self) -> NativeArray:
        """A vector over all rows of A. The kernels fill it for the selected ones, and the rest stays zero."""
        if self._spread is None:
            self._spread = (cupy.zeros if self._chosen[1] else cupy.empty)(self._rows.A.shape[0], self.dtype)
        return self._spread

    def _over_rows(self, name: str, *arguments: Any, out: NativeArray | None = None) -> NativeArray:
        out = cupy.empty(self.shape[0], self.dtype) if out is None else out
        self._rows.launch(name, self.dtype, out.size, *self._selection, *arguments, out)
        return out

    def _transpose(self) -> _Lines:
        if not self._transposes:
            transpose = self._rows.A.T.tocsr()
            # cuSPARSE does not promise sorted indices, which the blocks rely on.
            transpose.sum_duplicates()
            self._transposes.append(_Lines(transpose))
        return self._transposes[0]

    def _over_columns(self, name: str, *arguments: Any, out: NativeArray | None = None) -> NativeArray:
        out = cupy.empty(self._columns, self.dtype) if out is None else out
        self._transpose().launch(name, self.dtype, out.size, *self._selection, *arguments, out)
        return out

    def _times_transpose(self, multipliers: NativeArray, out: NativeArray | None = None) -> NativeArray:
        # Every index of the transpose is read, even for a few selected rows.
        self.backend.entries_read += self._rows.A.data.size
        return self._over_columns("transposed", multipliers, out=out)

    def product(self, x: NativeArray, out: NativeArray | None = None) -> NativeArray:
        self.backend.entries_read += self.entries
        return self._over_rows("product", self.scale, x, out=out)

    def transposed(self, y: NativeArray, out: NativeArray | None = None) -> NativeArray:
        if not self.is_scaled:
            return self._times_transpose(y, out)
        multipliers, A = self._multipliers(), self._rows.A
        kernel = row_kernel("spread_over_rows", self.dtype, A.data.dtype, A.indices.dtype)
        launch(kernel, blocks_for(y.size), *self._chosen, self.scale, y, multipliers)
        return self._times_transpose(multipliers, out)

    def products(self, x: NativeArray, out: NativeArray | None = None) -> NativeArray:
        return self._with_block(self._rows, x, None, self.scale, out)

    def transposed_products(self, y: NativeArray, out: NativeArray | None = None) -> NativeArray:
        return self._with_block(self._transpose(), y, self.scale, None, out)

    def _with_block(
        self, lines: _Lines, x: NativeArray, before: NativeArray | None, after: NativeArray | None,
        out: NativeArray | None,
    ) -> NativeArray:  # fmt: skip
        """Scale the entries of x, multiply, and scale the results. Not for a selection."""
        backend, (items, width), count = self.backend, x.shape, lines.A.shape[0]
        backend.entries_read += items * self.entries
        out = cupy.empty((items, count), self.dtype) if out is None else out
        # With the items side by side, neighbouring threads read neighbouring values.
        columns = backend.room(width, items)
        backend.fused_items(multiplied, x, 1.0 if before is None else before, out=[columns.T])
        given = count, items, columns, *optional(after, columns), out
        lines.launch("block_product", self.dtype, count * items, *given, items=items)
        return out

    def sweep(
        self, x: NativeArray, lower: NativeArray, upper: NativeArray, floor: NativeArray | None = None
    ) -> tuple[NativeArray, Residual]:
        r, multipliers, out = cupy.empty(self.shape[0], self.dtype), self._multipliers(), cupy.empty(3, self.dtype)
        vectors = self.scale, x, lower, upper, *optional(floor, r), r, multipliers
        self._rows.launch("residual_pass", self.dtype, r.size, *self._selection, *vectors, *self.backend.scratch, out)
        self.backend.entries_read += self.entries
        return self._times_transpose(multipliers), Residual(r, out[0], out[1], out[2])

    def select(self, selection: Selection) -> Matrix:
        other = self.view(self.backend, cupy.take(self.scale, selection.rows))
        other.shape, other.entries = (selection.rows.size, self.shape[1]), selection.entries
        other._select(selection.rows, selection.starts)
        other.renew()
        # Now, so that no step has to.
        other._multipliers()
        return other

    def _least_entries(self) -> NativeArray:
        return least_entries(self._rows.A)

    def mapped(self, function: Callable[[Any, NativeArray], NativeArray]) -> Matrix:
        other = self.view(self.backend)
        other._rows, other._transposes = self._rows.mapped(function), [self._transpose().mapped(function)]
        other.stored = other._rows.A
        other.renew()
        return other

    def row_squares(self, factor: float) -> NativeArray:
        return self._over_rows("row_squares", float(factor))

    def column_squares(self, weights: NativeArray) -> NativeArray:
        return self._over_columns("column_squares", self.scale, weights)


class CublasMatrix(DenseMatrix):
    """cuBLAS already reads a dense matrix at the speed of memory."""

    backend: Any

    def __init__(self, backend: Backend, A: NativeArray, dtype: Any) -> None:
        super().__init__(backend, A, dtype)
        self._scaled = cupy.empty(self.shape[0], dtype)

    def product(self, x: NativeArray, out: NativeArray | None = None) -> NativeArray:
        if out is None or not self.entries:
            return super().product(x) if out is None else out
        self.backend.entries_read += self.entries
        cupy.dot(self.stored, x, out=out)
        return self._times_scale(out, out)

    def transposed(self, y: NativeArray, out: NativeArray | None = None) -> NativeArray:
        if out is None:
            return super().transposed(y)
        if not self.entries:
            out[...] = 0
            return out
        self.backend.entries_read += self.entries
        return cupy.dot(self._times_scale(y, self._scaled), self.stored, out=out)

    def products(self, x: NativeArray, out: NativeArray | None = None) -> NativeArray:
        self.backend.entries_read += x.shape[0] * self.entries
        out = self.backend.multiply(x, self.stored.T, out)
        if self.is_scaled:
            self.backend.fused_items(multiplied, out, self.scale, out=[out])
        return out

    def transposed_products(self, y: NativeArray, out: NativeArray | None = None) -> NativeArray:
        self.backend.entries_read += y.shape[0] * self.entries
        scaled = self.backend.room(*y.shape) if self.is_scaled else y
        if self.is_scaled:
            self.backend.fused_items(multiplied, y, self.scale, out=[scaled])
        return self.backend.multiply(scaled, self.stored, out)

    def _times_scale(self, vector: NativeArray, out: NativeArray) -> NativeArray:
        if not self.is_scaled:
            return vector
        self.backend.fused(multiplied, vector, self.scale, out=[out])
        return out
