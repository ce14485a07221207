"""NumPy, with SciPy's sparse products."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuproj.arrays import HOST, Array, to_host
from gpuproj.backends.csr import CsrMatrix
from gpuproj.backends.generic import ArrayApiBackend
from gpuproj.backends.protocol import Matrix, Segments, Selection
from gpuproj.backends.tracing import namespace


def _scalar_where(condition: Any, yes: Any, no: Any) -> Any:
    chosen, other = (yes, no) if condition else (no, yes)
    return type(other)(chosen) if type(chosen) is float else chosen


# NumPy's own functions take twenty times as long on scalars.
_SCALARS = namespace(_scalar_where)


class ScipyMatrix(CsrMatrix):
    def _transpose(self, A: Array) -> Array:
        return A.T

    def _gather(self, selection: Selection) -> Array:
        return self._A[selection.rows]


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

    def dot(self, a: Array, b: Array) -> Array:
        # BLAS would wake its threads for a long vector, which costs more than they save and oversubscribes MPI ranks.
        return a.dot(b) if a.ndim == 1 and a.size <= 10_000 else np.einsum("...i,...i->...", a, b)

    def indices(self, mask: Array, count: int) -> Array:
        return np.flatnonzero(mask)

    def segments(self, starts: Sequence[int]) -> Segments:
        return _HostSegments(starts)
