"""NumPy, with threaded kernels of its own."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from gpuproj.backends.cpu import blocks, vectors
from gpuproj.backends.cpu.elementwise import run_elementwise, run_item_pass, run_pass
from gpuproj.backends.cpu.jit import LANES
from gpuproj.backends.cpu.library import ScipyBackend
from gpuproj.backends.cpu.matrix import SHARD_ENTRIES, JitMatrix, measured
from gpuproj.backends.cpu.search import run_search
from gpuproj.backends.protocol import Matrix, Pass, Residual
from gpuproj.geometry.searches import Search
from gpuproj.helpers.arrays import HOST, NativeArray, place_of, to_host

_CHECKSUM_KEYS = np.random.default_rng(0).integers(1, 2**32, 2048, np.uint32)
# So many entries of the memory cost as much as one of a matrix.
_MEMORY_ENTRIES = 4
# An entry of a pass costs as much as so many of a matrix.
_PASS_COST = 8


class JitBackend(ScipyBackend):
    kernels = "fused"

    def __init__(self, threads: int) -> None:
        super().__init__()
        self.threads = threads

    @property
    def storage(self) -> tuple[Any, ...]:
        return *super().storage, self.threads

    def checksum(self, array: NativeArray) -> int:
        if place_of(array) is not HOST:
            return super().checksum(array)
        words = np.ascontiguousarray(array.T if array.flags.f_contiguous else array).reshape(-1).view(np.uint32)
        out = np.empty(self._shards(words.size), np.uint64)
        vectors.checksums(out.size, words, _CHECKSUM_KEYS, out)
        return hash(tuple(out.tolist()))

    def sparse_matrix(self, A: NativeArray, dtype: Any) -> Matrix:
        return JitMatrix(self, to_host(A), dtype)

    dense_matrix = sparse_matrix

    def _shards(self, work: int) -> int:
        return 1 if work < 2 * SHARD_ENTRIES else min(self.threads, work // SHARD_ENTRIES)

    def fused(
        self, function: Callable[..., Pass], *arguments: Any, out: Sequence[NativeArray] = ()
    ) -> Sequence[NativeArray]:
        return run_pass(function, arguments, out, self._shards(_PASS_COST * arguments[0].size))

    def indexed(self, values: NativeArray, positions: NativeArray) -> Any:
        return values, positions

    def search(self, search: Search, keys: NativeArray) -> Sequence[NativeArray]:
        if search.is_costly and search.runs.count == 1 and self._shards(keys.size) > 1:
            # Its probes are then passes, which all threads share.
            return search.by_library(keys)
        run_search(search, keys, min(search.runs.count, self._shards(keys.size)))
        return search.found

    def _on_arrays(self, function: Callable[..., Any], arguments: Sequence[Any], widest: NativeArray) -> Any:
        return run_elementwise(function, arguments, widest)

    def dot(self, a: NativeArray, b: NativeArray) -> NativeArray:
        if a.ndim == 1:
            return a.dtype.type(vectors.dot(1, a, b)[0])
        out = np.empty(a.shape[0], a.dtype)
        vectors.paired_dots(1, a, b, out)
        return out

    def dots(self, rows: NativeArray, first: int, second: int) -> NativeArray:
        shards = self._shards(rows.size // _MEMORY_ENTRIES)
        # The spare rows keep two shards out of one line of the cache.
        partial = np.zeros((shards, rows.shape[0] + LANES, 2))[:, :-LANES]
        vectors.dots(shards, rows, rows[first], rows[second], partial)
        return (partial if shards == 1 else np.add.reduce(partial)).reshape(-1)

    def combine(self, factors: NativeArray, rows: NativeArray, out: NativeArray) -> NativeArray:
        shards = self._shards(rows.size // _MEMORY_ENTRIES)
        vectors.combine(shards, factors.astype(rows.dtype, copy=False), rows, out)
        return out

    def fused_items(
        self, function: Callable[..., Pass], *arguments: Any, out: Sequence[NativeArray] = ()
    ) -> Sequence[NativeArray]:
        if arguments[0].shape[0] > 1 or arguments[0].shape[1] < 2:
            return run_item_pass(function, arguments, out, self._shards(arguments[0].size))
        # One item is cut into shards as a vector is.
        own = [(a[0] if a.size > 1 else a.item()) if getattr(a, "ndim", 0) == 2 else a for a in arguments]
        return list(np.array(self.fused(function, *own, out=[each[0] for each in out])).reshape(-1, 1, 1))

    def item_scalars(self, function: Callable[..., Any], *columns: NativeArray) -> Sequence[NativeArray]:
        if columns[0].size == 1:
            return list(np.array(self.scalars(function, *(np.ravel(each)[0] for each in columns))).reshape(-1, 1, 1))
        vectors = [each[:, 0] if type(each) is np.ndarray else each for each in columns]
        return [each[:, None] for each in run_elementwise(function, vectors, vectors[0])]

    def dots_of_items(self, rows: NativeArray, first: int, second: int, out: NativeArray) -> None:
        if rows.shape[1] == 1:
            out[0] = self.dots(rows[:, 0], first, second).reshape(-1, 2)
        else:
            vectors.dots_of_items(self._shards(rows.size // _MEMORY_ENTRIES), rows, rows[first], rows[second], out)

    def combine_items(self, factors: NativeArray, rows: NativeArray, out: NativeArray) -> NativeArray:
        shards = self._shards(rows.size // _MEMORY_ENTRIES)
        if not rows.size:
            out[...] = 0
        elif rows.strides[0] == rows.itemsize:
            vectors.products_of_items(shards, rows.transpose(1, 2, 0), factors, out)
        elif rows.shape[1] == 1:
            self.combine(factors[0], rows[:, 0], out[0])
        else:
            vectors.combine_items(shards, factors.astype(rows.dtype, copy=False), rows, out)
        return out

    def leave_cores_to_blas(self) -> None:
        self.threads = 1

    def substitution(self, factor: Any) -> Callable[[NativeArray], NativeArray]:
        both = scipy.sparse.vstack([scipy.sparse.tril(factor.L, -1), scipy.sparse.triu(factor.U, 1)], format="csr")
        entries = both.indptr.astype(np.uint64), both.indices.astype(np.uint32), both.data, factor.U.diagonal()
        places = np.array([factor.perm_r, factor.perm_c], np.int64)

        def solve(rows: NativeArray) -> NativeArray:
            out, room = np.empty(rows.shape), blocks.aligned_room(1, rows.shape[1])
            blocks.substitute(1, *entries, places, rows, out, room)
            return out

        return solve

    def residual(
        self, z: NativeArray, lower: NativeArray, upper: NativeArray, floor: NativeArray | None = None
    ) -> Residual:
        r = np.empty_like(z)
        return measured(r, vectors.residual(1, z, lower, upper, floor, r))
