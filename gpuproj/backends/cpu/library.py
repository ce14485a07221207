"""NumPy, with SciPy's sparse products."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuproj.backends.cpu.solvers import host_solver
from gpuproj.backends.cpu.straight_line import largest_magnitude, on_numbers, on_vectors
from gpuproj.backends.csr import CsrMatrix
from gpuproj.backends.generic import ArrayApiBackend
from gpuproj.backends.protocol import (
    Backend,
    HessianTerm,
    LinearSolver,
    Matrix,
    Segments,
    Selection,
)
from gpuproj.backends.tracing import namespace
from gpuproj.helpers.arrays import HOST, NativeArray, to_host

# OpenBLAS keeps so many multiplications on one thread. Pieces of fewer rows would spend their time on packing.
_ONE_THREAD, _LEAST_PIECE = 2**18, 8
# So many take about two milliseconds.
_SMALL_PRODUCT = 5e7
# BLAS would wake its threads for a longer vector, which costs more than they save and oversubscribes MPI ranks.
_SHORT = 10_000


def _scalar_where(condition: Any, yes: Any, no: Any) -> Any:
    chosen, other = (yes, no) if condition else (no, yes)
    return type(other)(chosen) if type(chosen) is float else chosen


# NumPy's own functions take twenty times as long on scalars.
_SCALARS = namespace(_scalar_where, vars(np))


class ScipyMatrix(CsrMatrix):
    def _transpose(self, A: NativeArray) -> NativeArray:
        return A.T

    def _gather(self, selection: Selection) -> NativeArray:
        return self.stored[selection.rows]


class _HostSegments(Segments):
    def __init__(self, starts: Sequence[int]) -> None:
        edges = np.asarray(starts)
        self._filled = edges[:-1] < edges[1:]
        self._starts = edges[:-1][self._filled]

    def _reduce(self, operation: np.ufunc, values: NativeArray) -> NativeArray:
        # reduceat gives an empty segment the next one's first value.
        result = np.zeros(self._filled.size, values.dtype)
        result[self._filled] = operation.reduceat(values, self._starts)
        return result

    def sum(self, values: NativeArray) -> NativeArray:
        return self._reduce(np.add, values)

    def max(self, magnitudes: NativeArray) -> NativeArray:
        return self._reduce(np.maximum, magnitudes)


class ScipyBackend(ArrayApiBackend):
    reads_are_free = has_sparse = True

    def __init__(self) -> None:
        super().__init__(HOST)

    def sparse_matrix(self, A: NativeArray, dtype: Any) -> Matrix:
        return ScipyMatrix(self, to_host(A), dtype)

    def elementwise(self, function: Callable[..., Any], *arguments: Any) -> Any:
        widest = None
        for argument in arguments:
            if type(argument) is np.ndarray and argument.ndim > (0 if widest is None else widest.ndim):
                widest = argument
        return function(_SCALARS, *arguments) if widest is None else self._on_arrays(function, arguments, widest)

    def _on_arrays(self, function: Callable[..., Any], arguments: Sequence[Any], widest: NativeArray) -> Any:
        return function(np, *arguments) if widest.ndim == 1 else super().elementwise(function, *arguments)

    def fused(
        self, function: Callable[..., Any], *arguments: Any, out: Sequence[NativeArray] = ()
    ) -> Sequence[NativeArray]:
        if arguments[0].size <= _SHORT:
            found: list[float] = on_vectors(function, *map(type, arguments))(*arguments, *out)
            return found
        vectors, sums, maxima = function(np, *arguments)
        reduced = [*map(float, map(np.add.reduce, sums)), *map(largest_magnitude, maxima)]
        for target, vector in zip(out, vectors, strict=True):
            target[...] = vector
        return reduced

    def scalars(self, function: Callable[..., Any], *arguments: Any) -> Sequence[NativeArray]:
        found: Sequence[NativeArray] = on_numbers(function, len(arguments))(*arguments)
        return found

    def read(self, *values: NativeArray) -> list[float]:
        found: list[float] = []
        for value in values:
            if type(value) is np.ndarray and value.ndim:
                found += value.tolist()
            else:
                found.append(float(value))
        return found

    def dots(self, rows: NativeArray, first: int, second: int) -> NativeArray:
        products = np.empty((rows.shape[0], 2), rows.dtype)
        products[:, 0], products[:, 1] = rows.dot(rows[first]), rows.dot(rows[second])
        return products.ravel()

    def combine(self, factors: NativeArray, rows: NativeArray, out: NativeArray) -> NativeArray:
        return np.dot(factors.astype(rows.dtype, copy=False), rows, out=out)

    def multiply(self, a: NativeArray, b: NativeArray, out: NativeArray | None = None) -> NativeArray:
        """A small product goes in pieces that BLAS keeps on one thread.

        Beside PyTorch's threads, which spin, waking another can take a whole turn of the system's scheduler.
        """
        rows = _ONE_THREAD // max(1, b.size)
        if rows < _LEAST_PIECE or not rows < len(a) <= _SMALL_PRODUCT / max(1, b.size):
            return np.matmul(a, b, out=out)
        out, whole = np.empty((len(a), b.shape[1])) if out is None else out, len(a) - len(a) % rows
        np.matmul(a[:whole].reshape(-1, rows, len(b)), b, out=out[:whole].reshape(-1, rows, b.shape[1]))
        np.matmul(a[whole:], b, out=out[whole:])
        return out

    def dot(self, a: NativeArray, b: NativeArray) -> NativeArray:
        return a.dot(b) if a.ndim == 1 and a.size <= _SHORT else np.einsum("...i,...i->...", a, b)

    def solver(self, terms: Sequence[HessianTerm], outer: Backend, may_be_large: bool) -> LinearSolver:
        return host_solver(outer, terms, may_be_large, is_alone=outer is self)

    def substitution(self, factor: Any) -> Callable[[NativeArray], NativeArray]:
        """A function that solves with SuperLU's factor, for each row of an array."""
        return lambda rows: factor.solve(rows.T).T

    def indices(self, mask: NativeArray, count: int) -> NativeArray:
        return np.flatnonzero(mask)

    def expand(self, values: NativeArray, mask: NativeArray) -> NativeArray:
        result = np.zeros(mask.size, values.dtype)
        result[mask] = values
        return result

    def segments(self, starts: Sequence[int]) -> Segments:
        return _HostSegments(starts)
