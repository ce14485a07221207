"""Newton's equations on the host: by LAPACK, or by SuperLU where the factors stay sparse."""

import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from gpuproj.backends.protocol import HessianTerm, LinearSolver, Matrix, grams, row_chunks
from gpuproj.helpers.arrays import NativeArray, is_sparse
from gpuproj.helpers.matrices import with_scaled_rows

# Nothing can cut a factorisation short, so none is tried unless the Gram matrix takes no more multiplications than
# this, and its band no more than this. The true ordering then nearly always does far better.
_MOST_GRAM_WORK, _MOST_BAND_WORK = 1e7, 1e10
# In nanoseconds: for a factorisation, for each of its variables, for each entry, and for each multiplication.
_FIXED, _VARIABLE, _ENTRY, _MULTIPLICATION = 1e6, 500, 30, 0.3
_SOLVES_A_STEP = 2
# A sparse product takes about so many times as long for each multiplication as a dense one.
_SPARSE_COST = 200


class LapackSolver(LinearSolver):
    """Its Hessian has only the rows with a weight, and the variables that are free."""

    def time(self, terms: Sequence[HessianTerm], free: NativeArray) -> float:
        lengths = np.concatenate([matrix.lengths[weights != 0] for matrix, weights in grams(terms)])
        rows, entries = self._backend.tally([lengths.size, int(lengths.sum())])
        return self._dense_time(rows, int(np.count_nonzero(free)), 5 * entries**2 / max(1, rows))

    def load(self, terms: Sequence[HessianTerm], free: NativeArray) -> None:
        columns = self._columns = np.flatnonzero(free)
        n = columns.size
        hessian = np.zeros((n, n), cast(Matrix, terms[0].matrix).dtype)
        if not n:
            return
        for matrix, weights in terms:
            if matrix is None:
                hessian.flat[:: n + 1] += weights[columns]
            elif isinstance(weights, float):
                block = matrix.stored[columns][:, columns]
                hessian += weights * (block.toarray() if is_sparse(block) else block)
            else:
                matrix.backend.entries_read += int(matrix.lengths[weights != 0].sum())
                _add_gram(hessian, matrix, weights, columns)
        self._hessian = cast(NativeArray, self._backend.total(hessian.reshape(-1))[0]).reshape(n, n)

    def factorise(self, free: NativeArray, shift: NativeArray) -> Callable[[NativeArray], NativeArray] | None:
        places = np.flatnonzero(free[self._columns])
        if not places.size:
            return np.zeros_like
        chosen, matrix = self._columns[places], self._hessian[places].take(places, axis=1)
        matrix.flat[:: places.size + 1] += shift[chosen]
        potrf, potrs = get_lapack_funcs(("potrf", "potrs"), [matrix])
        factor, failed = potrf(matrix.T, lower=True, overwrite_a=True, clean=False)
        return None if failed else _on(chosen, lambda right: potrs(factor, right, lower=True)[0])

    def times(self, p: NativeArray) -> NativeArray:
        if not self._columns.size:
            return np.zeros_like(p)
        # Not by NumPy's BLAS, whose threads would still be spinning when SciPy's start.
        symv = get_blas_funcs("symv", [self._hessian])
        return _on(self._columns, lambda p: symv(1.0, self._hessian.T, p, lower=True))(p)


def _on(chosen: NativeArray, function: Callable[[NativeArray], NativeArray]) -> Callable[[NativeArray], NativeArray]:
    """The function on the chosen entries of a vector, with zeros for the others."""

    def on_all(vector: NativeArray) -> NativeArray:
        result = np.zeros_like(vector)
        result[chosen] = function(vector[chosen])
        return result

    return on_all


def _add_gram(hessian: NativeArray, matrix: Matrix, weights: NativeArray, columns: NativeArray) -> None:
    """To the upper triangle, which is the lower one of the transpose that LAPACK sees."""
    A, counted = matrix.stored, np.flatnonzero(weights)
    factors = matrix.scale[counted] * np.sqrt(weights[counted])
    if is_sparse(A) and _SPARSE_COST * np.sum(matrix.lengths[counted] ** 2.0) < counted.size * A.shape[1] ** 2:
        rows = with_scaled_rows(A[counted][:, columns], factors, hessian.dtype)
        hessian += (rows.T.tocsr() @ rows).toarray()
        return
    syrk = get_blas_funcs("syrk", [hessian])
    for chunk in row_chunks(counted.size, A.shape[1]) if counted.size else ():
        rows = matrix.dense_block(counted[chunk], columns, factors[chunk])
        syrk(1.0, rows.T, 1.0, hessian.T, lower=True, overwrite_c=True)


class SparseSolver(LinearSolver):
    """The variables are ordered once, for the Hessian with every row in it."""

    def __init__(self, terms: Sequence[HessianTerm]) -> None:
        self._time, stored = math.inf, [(matrix.stored, weights) for matrix, weights in terms if matrix]
        if not all(is_sparse(A) for A, _ in stored):
            return
        if sum(np.sum(matrix.lengths**2.0) for matrix, _ in grams(terms)) > _MOST_GRAM_WORK:
            return
        n = stored[0][0].shape[1]
        patterns = [(scipy.sparse.csr_array(A != 0, dtype=float), np.ndim(weights)) for A, weights in stored]
        pattern = sum((A.T @ A if is_gram else A + A.T for A, is_gram in patterns), scipy.sparse.eye_array(n)).tocsr()
        banded = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        first = np.minimum.reduceat(np.argsort(banded)[pattern.indices], pattern.indptr[:-1])
        if np.sum((np.argsort(banded) - first) ** 2.0) > _MOST_BAND_WORK:
            return
        factors = _factorise((pattern + scipy.sparse.diags_array(pattern.sum(axis=1))).tocsc(), "MMD_AT_PLUS_A")
        self._order, lengths = np.argsort(factors.perm_c), np.diff(factors.L.indptr)
        time = _FIXED + _VARIABLE * n + _ENTRY * lengths.sum() + _MULTIPLICATION * np.sum(lengths**2.0)
        self._time = (1 + _SOLVES_A_STEP) * float(time)

    def time(self, terms: Sequence[HessianTerm], free: NativeArray) -> float:
        return self._time

    def load(self, terms: Sequence[HessianTerm], free: NativeArray) -> None:
        parts = []
        for matrix, weights in terms:
            if matrix is None:
                parts.append(scipy.sparse.diags_array(weights))
            elif isinstance(weights, float):
                parts.append(weights * matrix.stored)
            else:
                matrix.backend.entries_read += matrix.entries
                rows = with_scaled_rows(matrix.stored, matrix.scale * np.sqrt(weights), np.float64)
                parts.append(rows.T.tocsr() @ rows)
        self._hessian = sum(parts[1:], parts[0]).tocsr()

    def factorise(self, free: NativeArray, shift: NativeArray) -> Callable[[NativeArray], NativeArray] | None:
        chosen = self._order[free[self._order]]
        if not chosen.size:
            return np.zeros_like
        matrix = self._hessian[chosen][:, chosen] + scipy.sparse.diags_array(shift[chosen], format="csr", dtype=float)
        try:
            return _on(chosen, _factorise(matrix.T, "NATURAL").solve)
        except RuntimeError:
            return None

    def times(self, p: NativeArray) -> NativeArray:
        return self._hessian @ p


def _factorise(matrix: NativeArray, order: str) -> NativeArray:
    """It is positive definite, so it needs no pivoting."""
    return scipy.sparse.linalg.splu(matrix, order, diag_pivot_thresh=0, options={"SymmetricMode": True})
