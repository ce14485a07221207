"""A CSR matrix multiplied by its own library. SciPy's and CuPy's have the same interface."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from gpuproj.backends.protocol import Backend, Matrix, Selection
from gpuproj.helpers.arrays import NativeArray
from gpuproj.helpers.matrices import csr, index_type, least_entries, spread, with_scaled_rows


class CsrMatrix(Matrix):
    def __init__(self, backend: Backend, A: NativeArray, dtype: Any) -> None:
        """`A` is canonical CSR at the backend's place."""
        super().__init__(backend, A.shape, A.data.shape[0], dtype)
        # Both libraries would convert the values again in every product.
        self.stored = self._with_values(A, backend.xp.astype(A.data, dtype, copy=False))
        self.lengths = A.indptr[1:] - A.indptr[:-1]
        # Shared by all views, and filled on first use, since a matrix that only verifies never needs it.
        self._transposes: list[NativeArray] = []

    @abstractmethod
    def _transpose(self, A: NativeArray) -> NativeArray: ...

    @abstractmethod
    def _gather(self, selection: Selection) -> NativeArray:
        """A new CSR matrix of the selected rows."""

    def _with_values(self, A: NativeArray, values: NativeArray) -> NativeArray:
        if type(A) is not scipy.sparse.csr_array:
            return csr(self.backend.place, values, A.indices, A.indptr, A.shape)
        # SciPy's constructor takes as long as five small products.
        other = copy.copy(A)
        other.data, other.has_canonical_format = values, True
        return other

    @property
    def _At(self) -> NativeArray:
        if not self._transposes:
            self._transposes.append(self._transpose(self.stored))
        return self._transposes[0]

    def _multiply(self, A: NativeArray, x: NativeArray) -> NativeArray:
        return A @ x if self.entries else self.backend.place.full(A.shape[0], 0, self.dtype)

    def product(self, x: NativeArray, out: NativeArray | None = None) -> NativeArray:
        self.backend.entries_read += self.entries
        return self.scale * self._multiply(self.stored, x)

    def transposed(self, y: NativeArray, out: NativeArray | None = None) -> NativeArray:
        self.backend.entries_read += self.entries
        return self._multiply(self._At, self.scale * y)

    def products(self, x: NativeArray, out: NativeArray | None = None) -> NativeArray:
        return self.scale * self._with_block(self.stored, x)

    def transposed_products(self, y: NativeArray, out: NativeArray | None = None) -> NativeArray:
        return self._with_block(self._At, self.scale * y)

    def _with_block(self, A: NativeArray, x: NativeArray) -> NativeArray:
        self.backend.entries_read += x.shape[0] * self.entries
        return (A @ x.T).T if self.entries else self.backend.place.full((x.shape[0], A.shape[0]), 0, self.dtype)

    def select(self, selection: Selection) -> Matrix:
        place, xp = self.backend.place, self.backend.xp
        rows, blocks, n = self._gather(selection), len(selection.starts) - 1, self.shape[1]
        if blocks > 1:
            index = np.promote_types(rows.indices.dtype, index_type(blocks * n))
            block = xp.searchsorted(place.put(selection.starts[1:]), place.arange(rows.shape[0]), side="right")
            columns = spread(rows, xp.astype(block * n, index)) + rows.indices
            rows = csr(place, rows.data, columns, xp.astype(rows.indptr, index), (rows.shape[0], blocks * n))
        return type(self)(self.backend, rows, self.dtype).view(self.backend, xp.take(self.scale, selection.rows))

    def _least_entries(self) -> NativeArray:
        return least_entries(self.stored)

    def mapped(self, function: Callable[[Any, NativeArray], NativeArray]) -> Matrix:
        A = self._with_values(self.stored, function(self.backend.xp, self.stored.data))
        return type(self)(self.backend, A, self.dtype).view(self.backend, self.scale)

    def row_squares(self, factor: float) -> NativeArray:
        values = self.stored.data if factor == 1 else factor * self.stored.data
        ones = self.backend.place.full(self.shape[1], 1, self.dtype)
        return self._multiply(self._with_values(self.stored, values * values), ones)

    def column_squares(self, weights: NativeArray) -> NativeArray:
        squares = with_scaled_rows(self.stored, self.scale, self.dtype)
        squares.data *= squares.data
        return self._multiply(self._transpose(squares), weights)
