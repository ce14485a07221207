"""CuPy, with cuSPARSE's products."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import cupy
import numpy as np
import scipy.sparse

from gpuproj.backends.csr import CsrMatrix
from gpuproj.backends.generic import ArrayApiBackend
from gpuproj.backends.protocol import Backend, Matrix, Segments, Selection
from gpuproj.helpers.arrays import NativeArray, is_operator, is_sparse
from gpuproj.helpers.matrices import csr, entry_rows, index_type, put_csr

# The vectors that the default method holds at its peak, for each row and for each column.
ROW_VECTORS, COLUMN_VECTORS = 24, 40
# The block methods have no more runs than this. Cones may be thousands.
FEW_SEGMENTS = 64
# Newton's method may take this share of a device's memory. It holds five float64 values for each entry of its matrix.
_NEWTON_SHARE, _NEWTON_BYTES = 0.25, 40


def device_bytes(A: NativeArray, dtype: str) -> int:
    """About how much device memory a solve takes."""
    (m, n), width = A.shape, cupy.dtype(dtype).itemsize
    vectors = width * (ROW_VECTORS * m + COLUMN_VECTORS * n)
    if is_sparse(A):
        return int(vectors + 2 * A.nnz * (width + cupy.dtype(index_type(A.nnz, m, n)).itemsize))
    return int(vectors if is_operator(A) else vectors + width * m * n)


class CusparseMatrix(CsrMatrix):
    def _transpose(self, A: NativeArray) -> NativeArray:
        transpose = A.T.tocsr()
        # Products need no order within a row, and CuPy would wait for the device to check it.
        transpose.has_canonical_format = True
        return transpose

    def _gather(self, selection: Selection) -> NativeArray:
        """CuPy's own indexing waits to learn the number of entries, which is known here."""
        place, xp, A = self.backend.place, self.backend.xp, self.stored
        indptr = xp.cumulative_sum(xp.take(self.lengths, selection.rows), dtype=xp.int64, include_initial=True)
        shift = xp.take(A.indptr, selection.rows) - indptr[:-1]
        source = place.arange(selection.entries) + xp.take(shift, entry_rows(place, indptr, selection.entries))
        index, shape = index_type(selection.entries, *A.shape), (selection.rows.shape[0], A.shape[1])
        indices = xp.astype(xp.take(A.indices, source), index, copy=False)
        return csr(place, xp.take(A.data, source), indices, xp.astype(indptr, index), shape)


class ManySegments(Segments):
    """Sums by a sparse product, which suits thousands of runs of any lengths."""

    def __init__(self, backend: Backend, starts: Sequence[int]) -> None:
        size, self._place = int(starts[-1]), backend.place
        self._member = scipy.sparse.csr_array((np.ones(size), np.arange(size), starts), shape=(len(starts) - 1, size))
        # On a backend of its own, since these entries are no part of a pass.
        self._backend, self._matrices = type(backend)(backend.place), dict[Any, Matrix]()

    def sum(self, values: NativeArray) -> NativeArray:
        if values.dtype not in self._matrices:
            self._matrices[values.dtype] = self._backend.matrix(self._member, values.dtype)
        return self._matrices[values.dtype].product(values)

    def max(self, magnitudes: NativeArray) -> NativeArray:
        # Inverted bits turn the largest into the least, and the largest of nothing into zero.
        bits = cupy.uint64 if magnitudes.dtype == cupy.float64 else cupy.uint32
        least = ~cupy.zeros(self._member.shape[0], bits)
        rows = entry_rows(self._place, self._place.put(self._member.indptr), magnitudes.size)
        cupy.minimum.at(least, rows, ~cupy.abs(magnitudes).view(bits))
        return (~least).view(magnitudes.dtype)


class CusparseBackend(ArrayApiBackend):
    has_sparse = True

    @property
    def dense_variables(self) -> int:  # type: ignore[override]
        """By the device's whole memory, and not by what is free, so that results repeat."""
        return math.isqrt(int(_NEWTON_SHARE * cupy.cuda.runtime.memGetInfo()[1]) // _NEWTON_BYTES)

    def free_bytes(self) -> float:
        """What CuPy's pool holds in reserve is free too."""
        return float(cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes())

    def multiply(self, a: NativeArray, b: NativeArray, out: NativeArray | None = None) -> NativeArray:
        return a @ b if out is None or not (a.size and b.size) else cupy.dot(a, b, out=out)

    def sparse_matrix(self, A: NativeArray, dtype: Any) -> Matrix:
        return CusparseMatrix(self, put_csr(self.place, A), dtype)

    def segments(self, starts: Sequence[int]) -> Segments:
        return ManySegments(self, starts) if len(starts) > FEW_SEGMENTS else super().segments(starts)

    def read(self, *values: NativeArray) -> list[float]:
        """Some may be numbers already, such as the measures of a problem with no rows."""
        arrays = [cupy.reshape(value, (-1,)) for value in values if isinstance(value, cupy.ndarray)]
        read, found = iter(cupy.concatenate(arrays).get() if arrays else ()), list[float]()
        for value in values:
            found += map(float, itertools.islice(read, value.size) if isinstance(value, cupy.ndarray) else [value])
        return found

    @contextlib.contextmanager
    def running(self, A: NativeArray, dtype: str) -> Iterator[None]:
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
