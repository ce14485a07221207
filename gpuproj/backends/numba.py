"""NumPy, with threaded Numba kernels that read the caller's matrix in place."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuproj.arrays import HOST, Array, is_sparse, place_of, to_host
from gpuproj.backends import numba_rows, numba_vectors
from gpuproj.backends.numba_elementwise import run_elementwise
from gpuproj.backends.protocol import Matrix, Residual, Selection
from gpuproj.backends.scipy import ScipyBackend, host_gram
from gpuproj.matrices import csr

# Less work than this is done sooner than another thread wakes.
_SHARD_ENTRIES = 30_000
# What a row costs beyond its entries, counted in entries.
_ROW_COST = 6
_CHECKSUM_KEYS = np.random.default_rng(0).integers(1, 2**32, 2048, np.uint32)


def _frozen(array: Array) -> Array:
    """A read-only view, so that callers' read-only and writable arrays share one compiled kernel."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def _measured(r: Array, squares: float, distance: float, violation: float) -> Residual:
    # The compiled maxima pass over a NaN, but the sum does not.
    if math.isnan(squares):
        distance = violation = math.nan
    scalar = r.dtype.type
    return Residual(r, scalar(squares), scalar(distance), scalar(violation))


class NumbaMatrix(Matrix):
    backend: "NumbaBackend"
    has_sparse_gram = True

    def __init__(self, backend: "NumbaBackend", A: Array, dtype: Any) -> None:
        self._A, (m, n) = A, A.shape
        self._rows: Array | None = None
        if is_sparse(A):
            self._values, self._columns = _frozen(A.data), _frozen(A.indices.view(f"u{A.indices.itemsize}"))
            edges = A.indptr.astype(np.uint64)
        else:
            self._values, self._columns = _frozen(A).reshape(-1), None
            edges = np.arange(m + 1, dtype=np.uint64) * np.uint64(n)
        super().__init__(backend, (m, n), self._values.size, dtype)
        self._set_rows(edges[:-1], edges[1:], (0, m))

    def _set_rows(self, begin: Array, end: Array, blocks: tuple[int, ...]) -> None:
        self._begin, self._end, self._blocks = begin, end, np.array(blocks, np.int64)
        self._width = len(blocks) - 1, self.shape[1]
        self.lengths = (end - begin).view(np.int64)
        # Each shard has a private copy of the output to clear and add up, which its rows must outweigh.
        worthwhile = self.entries // max(_SHARD_ENTRIES, 2 * math.prod(self._width))
        self._count = max(1, min(self.backend.threads, worthwhile))
        self._shards = np.array([0, begin.size], np.int64)
        if self._count > 1:
            work = np.cumsum(self.lengths + _ROW_COST)
            cuts = np.searchsorted(work, work[-1] * np.arange(1, self._count) // self._count)
            self._shards = np.concatenate([[0], cuts, [begin.size]])

    @property
    def _layout(self) -> tuple[Any, ...]:
        return self._count, self._shards, self._blocks, self._begin, self._end, self._columns, self._values, self.scale

    def _partial(self) -> Array:
        return np.empty((self._count, *self._width))

    def _add_up(self, partial: Array) -> Array:
        total = partial[0] if self._count == 1 else np.add.reduce(partial, axis=0)
        return total.reshape(-1).astype(self.dtype, copy=False)

    def product(self, x: Array) -> Array:
        out = np.empty(self.shape[0], self.dtype)
        numba_rows.product(*self._layout, x.reshape(self._width), out)
        self.backend.entries_read += self.entries
        return out

    def transposed(self, y: Array) -> Array:
        partial, read = self._partial(), np.empty(self._count, np.int64)
        numba_rows.transposed(*self._layout, y, partial, read)
        self.backend.entries_read += sum(read.tolist())
        return self._add_up(partial)

    def sweep(self, x: Array, lower: Array, upper: Array, floor: Array | None = None) -> tuple[Array, Residual]:
        r, partial = np.empty(self.shape[0], self.dtype), self._partial()
        read, measures = np.empty(self._count, np.int64), np.empty((self._count, 3))
        numba_rows.sweep(*self._layout, x.reshape(self._width), lower, upper, floor, r, partial, read, measures)
        self.backend.entries_read += self.entries + sum(read.tolist())
        squares, distances, violations = measures.T.tolist()
        return self._add_up(partial), _measured(r, sum(squares), max(distances), max(violations))

    def select(self, selection: Selection) -> Matrix:
        rows = selection.rows
        other = self.view(self.backend, self.scale[rows])
        other.shape, other.entries = (rows.size, self.shape[1]), selection.entries
        other._rows = rows if self._rows is None else self._rows[rows]
        other._set_rows(self._begin[rows], self._end[rows], selection.starts)
        return other

    def gram(self, weights: Array) -> Array:
        self.backend.entries_read += self.entries
        return host_gram(self._A, self.scale, weights)

    def least_entries(self) -> Array:
        bits = self._values.view(f"i{self._values.itemsize}")
        out = np.empty(self.shape[0], bits.dtype)
        numba_rows.least_entries(self._count, self._shards, self._begin, self._end, bits, out)
        return np.where(out > 0, out.view(self._values.dtype), np.inf)

    def mapped(self, function: Callable[[Any, Array], Array]) -> Matrix:
        A = self._A if self._rows is None else self._A[self._rows]
        A = csr(HOST, function(np, A.data), A.indices, A.indptr, A.shape) if is_sparse(A) else function(np, A)
        return NumbaMatrix(self.backend, A, self.dtype).view(self.backend, self.scale)

    def row_squares(self, factor: float) -> Array:
        out = np.empty(self.shape[0])
        numba_rows.row_squares(self._count, self._shards, self._begin, self._end, self._values, factor, out)
        return out

    def column_squares(self, weights: Array) -> Array:
        partial = self._partial()
        rows = self._begin, self._end, self._columns, self._values, self.scale
        numba_rows.column_squares(self._count, self._shards, *rows, weights, partial)
        return self._add_up(partial)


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
        words = _frozen(array.T if array.flags.f_contiguous else array).reshape(-1).view(np.uint32)
        out = np.empty(self._shards(words), np.uint64)
        numba_vectors.checksums(out.size, out.size, words, _CHECKSUM_KEYS, out)
        return hash(tuple(out.tolist()))

    def sparse_matrix(self, A: Array, dtype: Any) -> Matrix:
        return NumbaMatrix(self, to_host(A), dtype)

    dense_matrix = sparse_matrix

    def _shards(self, rows: Array) -> int:
        return int(max(1, min(self.threads, rows.size // _SHARD_ENTRIES)))

    def _on_arrays(self, function: Callable[..., Any], arguments: Sequence[Any], widest: Array) -> Any:
        return run_elementwise(function, arguments, widest)

    def dot(self, a: Array, b: Array) -> Array:
        if a.ndim == 1:
            return a.dtype.type(numba_vectors.dot(a, b))
        out = np.empty(a.shape[0], a.dtype)
        numba_vectors.paired_dots(a, b, out)
        return out

    def dots(self, rows: Array, v: Array) -> Array:
        out, shards = np.empty(rows.shape[0], v.dtype), self._shards(rows)
        numba_vectors.dots(shards, shards, rows, v, out)
        return out

    def add_rows(self, v: Array, factors: Array, rows: Array) -> Array:
        out, shards = np.empty_like(v), self._shards(rows)
        numba_vectors.add_rows(shards, shards, v, factors, rows, out)
        return out

    def residual(self, z: Array, lower: Array, upper: Array, floor: Array | None = None) -> Residual:
        r = np.empty_like(z)
        return _measured(r, *numba_vectors.residual(z, lower, upper, floor, r))

    def slopes(
        self, z: Array, w: Array, t: Array, lower: Array, upper: Array, weights: Array | None
    ) -> tuple[Array, Array]:
        slope, curvature = numba_vectors.slopes(z, w, float(t), lower, upper, weights)
        return z.dtype.type(slope), z.dtype.type(curvature)
