"""NumPy, with SciPy's sparse products."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from gpuproj.backends.cpu.solvers import LapackSolver, SparseSolver
from gpuproj.backends.csr import CsrMatrix
from gpuproj.backends.generic import ArrayApiBackend
from gpuproj.backends.protocol import DENSE_VARIABLES, Backend, Matrix, Pass, Piece, Segments, Selection, Solver
from gpuproj.backends.tracing import namespace
from gpuproj.helpers.arrays import HOST, Array, to_host


def _scalar_where(condition: Any, yes: Any, no: Any) -> Any:
    chosen, other = (yes, no) if condition else (no, yes)
    return type(other)(chosen) if type(chosen) is float else chosen


# NumPy's own functions take twenty times as long on scalars.
_SCALARS = namespace(_scalar_where, np.sqrt)
_NUMBERS = namespace(lambda condition, yes, no: yes if condition else no, np.sqrt)


class ScipyMatrix(CsrMatrix):
    def _transpose(self, A: Array) -> Array:
        return A.T

    def _gather(self, selection: Selection) -> Array:
        return self.stored[selection.rows]


class _HostSegments(Segments):
    def __init__(self, starts: Sequence[int]) -> None:
        edges = np.asarray(starts)
        self._filled = edges[:-1] < edges[1:]
        self._starts = edges[:-1][self._filled]

    def _reduce(self, operation: np.ufunc, values: Array) -> Array:
        # reduceat gives an empty segment the next one's first value.
        result = np.zeros(self._filled.size, values.dtype)
        result[self._filled] = operation.reduceat(values, self._starts)
        return result

    def sum(self, values: Array) -> Array:
        return self._reduce(np.add, values)

    def max(self, magnitudes: Array) -> Array:
        return self._reduce(np.maximum, magnitudes)


class ScipyBackend(ArrayApiBackend):
    reads_are_free = True

    def __init__(self) -> None:
        super().__init__(HOST)

    def sparse_matrix(self, A: Array, dtype: Any) -> Matrix:
        return ScipyMatrix(self, to_host(A), dtype)

    def elementwise(self, function: Callable[..., Any], *arguments: Any) -> Any:
        widest = None
        for argument in arguments:
            if type(argument) is np.ndarray and argument.ndim > (0 if widest is None else widest.ndim):
                widest = argument
        return function(_SCALARS, *arguments) if widest is None else self._on_arrays(function, arguments, widest)

    def _on_arrays(self, function: Callable[..., Any], arguments: Sequence[Any], widest: Array) -> Any:
        return function(np, *arguments) if widest.ndim == 1 else super().elementwise(function, *arguments)

    def fused(self, function: Callable[..., Pass], *arguments: Any, out: Sequence[Array] = ()) -> Sequence[Array]:
        vectors, sums, maxima = function(np, *arguments)
        reduced = [float(np.add.reduce(terms)) for terms in sums]
        reduced += [float(np.maximum.reduce(magnitudes, initial=0)) for magnitudes in maxima]
        for target, vector in zip(out, vectors, strict=True):
            target[...] = vector
        return reduced

    def scalars(self, function: Callable[..., Any], *arguments: Any) -> Sequence[Array]:
        return tuple(function(_NUMBERS, *map(float, arguments)))

    def read(self, *values: Array) -> list[float]:
        found: list[float] = []
        for value in values:
            found += value.tolist() if type(value) is np.ndarray and value.ndim else [float(value)]
        return found

    def dots(self, rows: Array, first: int, second: int) -> Array:
        return (rows @ rows[[first, second]].T).reshape(-1)

    def combine(self, factors: Array, rows: Array, spare: Array) -> Array:
        return np.dot(factors.astype(rows.dtype, copy=False), rows, out=spare)

    def dot(self, a: Array, b: Array) -> Array:
        # BLAS would wake its threads for a long vector, which costs more than they save and oversubscribes MPI ranks.
        return a.dot(b) if a.ndim == 1 and a.size <= 10_000 else np.einsum("...i,...i->...", a, b)

    def solver(self, pieces: Sequence[Piece], outer: Backend, may_be_large: bool) -> Solver:
        dense = LapackSolver(outer, pieces)
        every = np.ones(cast(Matrix, pieces[0].matrix).shape[1], bool)
        # Ranks could add up sparse matrices only if they had one pattern.
        if outer is not self or not (may_be_large or every.size <= DENSE_VARIABLES):
            return dense
        return min(dense, SparseSolver(pieces), key=lambda solver: solver.time(pieces, every))

    def indices(self, mask: Array, count: int) -> Array:
        return np.flatnonzero(mask)

    def segments(self, starts: Sequence[int]) -> Segments:
        return _HostSegments(starts)
