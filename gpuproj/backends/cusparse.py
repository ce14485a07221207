"""CuPy, with cuSPARSE's products."""

import contextlib
from collections.abc import Iterator
from typing import Any

import cupy

from gpuproj.arrays import HOST, Array, is_operator, is_sparse, place_of
from gpuproj.backends.csr import CsrMatrix
from gpuproj.backends.generic import ArrayApiBackend
from gpuproj.backends.protocol import Matrix, Selection
from gpuproj.matrices import csr, entry_rows

# The vectors that the default method holds at its peak, for each row and for each column.
ROW_VECTORS, COLUMN_VECTORS = 24, 40


def _index_type(*sizes: int) -> Any:
    return cupy.int32 if max(sizes) < 2**31 else cupy.int64


def device_bytes(A: Array, dtype: str) -> int:
    """About how much device memory a solve takes."""
    (m, n), width = A.shape, cupy.dtype(dtype).itemsize
    vectors = width * (ROW_VECTORS * m + COLUMN_VECTORS * n)
    if is_sparse(A):
        return int(vectors + 2 * A.nnz * (width + cupy.dtype(_index_type(A.nnz, m, n)).itemsize))
    return int(vectors if is_operator(A) else vectors + width * m * n)


def dense_rows(A: Array, chunk: slice) -> Array:
    """`A[chunk].toarray()`, which would wait for the device. Entries of other rows land in a spare last cell."""
    rows, n = chunk.stop - chunk.start, A.shape[1]
    row = entry_rows(place_of(A), A.indptr, A.data.size) - chunk.start
    cells = cupy.zeros(rows * n + 1, A.dtype)
    cells[cupy.where((row >= 0) & (row < rows), row * n + A.indices, rows * n)] = A.data
    return cells[:-1].reshape((rows, n))


class CusparseMatrix(CsrMatrix):
    def dense_rows(self, chunk: slice) -> Array:
        return dense_rows(self._A, chunk)

    def _transpose(self, A: Array) -> Array:
        transpose = A.T.tocsr()
        # Products need no order within a row, and CuPy would wait for the device to check it.
        transpose.has_canonical_format = True
        return transpose

    def _gather(self, selection: Selection) -> Array:
        """CuPy's own indexing waits to learn the number of entries, which is known here."""
        place, xp, A = self.backend.place, self.backend.xp, self._A
        indptr = xp.cumulative_sum(xp.take(self.lengths, selection.rows), dtype=xp.int64, include_initial=True)
        shift = xp.take(A.indptr, selection.rows) - indptr[:-1]
        source = place.arange(selection.entries) + xp.take(shift, entry_rows(place, indptr, selection.entries))
        index, shape = _index_type(selection.entries, *A.shape), (selection.rows.shape[0], A.shape[1])
        indices = xp.astype(xp.take(A.indices, source), index, copy=False)
        return csr(place, xp.take(A.data, source), indices, xp.astype(indptr, index), shape)


class CusparseBackend(ArrayApiBackend):
    def upload(self, A: Array) -> Array:
        if place_of(A) is not HOST:
            return A
        index = _index_type(A.nnz, *A.shape)
        parts = A.data, A.indices.astype(index, copy=False), A.indptr.astype(index, copy=False)
        data, indices, indptr = map(self.place.put, parts)
        return csr(self.place, data, indices, indptr, A.shape)

    def sparse_matrix(self, A: Array, dtype: Any) -> Matrix:
        return CusparseMatrix(self, self.upload(A), dtype)

    def read(self, *scalars: Array) -> list[float]:
        return [float(value) for value in cupy.stack(scalars).get()]

    @contextlib.contextmanager
    def running(self, A: Array, dtype: str) -> Iterator[None]:
        try:
            yield
        except cupy.cuda.memory.OutOfMemoryError as error:
            needed, single = (device_bytes(A, precision) / 2**20 for precision in (dtype, "float32"))
            remedy = (
                f'dtype="float32" needs about {single:,.1f} MiB' if dtype != "float32" else "It is in float32 already"
            )
            raise MemoryError(
                f"the GPU ran out of memory. This solve needs about {needed:,.1f} MiB, and the device has "
                f"{cupy.cuda.runtime.memGetInfo()[1] / 2**20:,.1f} MiB in all. {remedy}; rows can also be spread over "
                f"several GPUs with comm=. CuPy reports: {error}"
            ) from error
