"""NumPy, with SciPy's sparse products."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from gpuproj.backends.cpu.solvers import LapackSolver, SparseSolver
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


def _scalar_where(condition: Any, yes: Any, no: Any) -> Any:
    chosen, other = (yes, no) if condition else (no, yes)
    return type(other)(chosen) if type(chosen) is float else chosen


# NumPy's own functions take twenty times as long on scalars.
_SCALARS = namespace(_scalar_where, np.sqrt)
_NUMBERS = namespace(lambda condition, yes, no: yes if condition else no, np.sqrt)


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
        vectors, sums, maxima = function(np, *arguments)
        reduced = [float(np.add.reduce(terms)) for terms in sums]
        reduced += [float(np.maximum.reduce(magnitudes, initial=0)) for magnitudes in maxima]
        for target, vector in zip(out, vectors, strict=True):
            target[...] = vector
        return reduced

    def scalars(self, function: Callable[..., Any], *arguments: Any) -> Sequence[NativeArray]:
        return tuple(function(_NUMBERS, *map(float, arguments)))

    def read(self, *values: NativeArray) -> list[float]:
        found: list[float] = []
        for value in values:
            found += value.tolist() if type(value) is np.ndarray and value.ndim else [float(value)]
        return found

    def indexed(self, values: NativeArray, positions: NativeArray) -> Any:
        return values[positions]

    def dots(self, rows: NativeArray, first: int, second: int) -> NativeArray:
        return (rows @ rows[[first, second]].T).reshape(-1)

    def combine(self, factors: NativeArray, rows: NativeArray, out: NativeArray) -> NativeArray:
        return np.dot(factors.astype(rows.dtype, copy=False), rows, out=out)

    def dot(self, a: NativeArray, b: NativeArray) -> NativeArray:
        # BLAS would wake its threads for a long vector, which costs more than they save and oversubscribes MPI ranks.
        return a.dot(b) if a.ndim == 1 and a.size <= 10_000 else np.einsum("...i,...i->...", a, b)

    def solver(self, terms: Sequence[HessianTerm], outer: Backend, may_be_large: bool) -> LinearSolver:
        dense = LapackSolver(outer, terms)
        every = np.ones(cast(Matrix, terms[0].matrix).shape[1], bool)
        # Ranks could add up sparse matrices only if they had one pattern.
        if outer is not self or not (may_be_large or every.size <= self.dense_variables):
            return dense
        return min(dense, SparseSolver(terms), key=lambda solver: solver.time(terms, every))

    def indices(self, mask: NativeArray, count: int) -> NativeArray:
        return np.flatnonzero(mask)

    def segments(self, starts: Sequence[int]) -> Segments:
        return _HostSegments(starts)
