"""Newton's equations by the formula of Sherman, Morrison and Woodbury, where few rows count beside a diagonal."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from gpuproj.backends.protocol import Backend, HessianTerm, LinearSolver, grams
from gpuproj.helpers.arrays import NativeArray

# Of the dense copy of the rows that count, which then takes 80 MB.
_MOST_ENTRIES = 1e7
# In nanoseconds: for a step, for each entry of that copy, and for each multiplication. A step factorises about twice.
_FIXED, _ENTRY, _MULTIPLICATION = 1e6, 10, 0.03


class RowSpaceSolver(LinearSolver):
    """For D + RᵀR with a positive diagonal D, it factorises I + R D⁻¹ Rᵀ, which has the size of R's few rows.

    That is the Hessian of a nearest point. Without a term that gives D, the formula would lose all its digits.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._gram: NativeArray
        self._inverse: NativeArray = None
        """Of D with its shift, for the free variables of the last factor."""

    def time(self, terms: Sequence[HessianTerm], free: NativeArray) -> float:
        is_plain = not any(isinstance(term.weights, float) or term.updates for term in terms)
        if not (is_plain and (_diagonal(terms, free)[free] > 0).all()):
            return math.inf
        rows = sum(int(np.count_nonzero(weights)) for _, weights in grams(terms))
        if rows * free.size > _MOST_ENTRIES or not 0 < rows < np.count_nonzero(free):
            return math.inf
        return float(_FIXED + _ENTRY * rows * free.size + _MULTIPLICATION * rows**2 * (free.size + rows / 3))

    def load(self, terms: Sequence[HessianTerm], free: NativeArray) -> None:
        blocks, self._diagonal, self._loaded = [], _diagonal(terms, free), free
        for matrix, weights in grams(terms):
            rows = np.flatnonzero(weights)
            self._backend.entries_read += int(matrix.lengths[rows].sum())
            factors = matrix.scale[rows] * np.sqrt(weights[rows])
            blocks.append(matrix.dense_block(rows, np.arange(free.size), factors))
        # In Fortran's order, with a column for each row.
        self._columns = (np.vstack(blocks) if blocks[1:] else blocks[0]).T
        self._inverse = None

    def factorise(self, free: NativeArray, shift: NativeArray) -> Callable[[NativeArray], NativeArray] | None:
        columns = self._columns
        inverse = (free / np.where(free, self._diagonal + shift, 1)).astype(columns.dtype)
        syrk, gemv = get_blas_funcs(("syrk", "gemv"), [columns])
        potrf, potrs = get_lapack_funcs(("potrf", "potrs"), [columns])
        # The later solves of a step only hold a few more variables, whose share is taken out again.
        if self._inverse is not None and (inverse == self._inverse * free).all():
            held = np.flatnonzero(inverse != self._inverse)
            scaled = columns[held] * np.sqrt(self._inverse[held])[:, None]
            self._gram = syrk(-1.0, scaled, 1.0, self._gram, trans=1) if held.size else self._gram
        else:
            self._gram = syrk(1.0, columns * np.sqrt(inverse)[:, None], trans=1)
            self._gram.flat[:: len(self._gram) + 1] += 1
        self._inverse = inverse
        factor, failed = potrf(self._gram, clean=False)

        def solve(right: NativeArray) -> NativeArray:
            of_rows = potrs(factor, gemv(1.0, columns, inverse * right, trans=1))[0]
            return inverse * (right - gemv(1.0, columns, of_rows))

        return None if failed else solve

    def times(self, p: NativeArray) -> NativeArray:
        gemv = get_blas_funcs("gemv", [self._columns])
        return self._loaded * (self._diagonal * p + gemv(1.0, self._columns, gemv(1.0, self._columns, p, trans=1)))


def _diagonal(terms: Sequence[HessianTerm], free: NativeArray) -> NativeArray:
    return sum((weights for matrix, weights, _ in terms if matrix is None), np.zeros(free.size, np.float32))
