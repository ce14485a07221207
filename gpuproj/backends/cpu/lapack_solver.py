"""Newton's equations on the host, by LAPACK."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import scipy.sparse
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from gpuproj.backends.dense_solver import DenseSolver, gram_time
from gpuproj.backends.protocol import Backend, HessianTerm, Matrix, grams, row_chunks
from gpuproj.helpers.arrays import NativeArray, is_sparse
from gpuproj.helpers.matrices import with_scaled_rows

# A sparse product takes about so many times as long for each multiplication as a dense one.
_SPARSE_COST = 200


class LapackSolver(DenseSolver):
    def __init__(self, backend: Backend, terms: Sequence[HessianTerm], may_be_large: bool = False) -> None:
        """If the problem `may_be_large`, only the free variables have to fit. While they do not, none moves."""
        super().__init__(backend, terms)
        self._variables = 0 if may_be_large else self._variables

    def time(self, terms: Sequence[HessianTerm], free: NativeArray) -> float:
        n, forming = int(np.count_nonzero(free)), 0.0
        for matrix, weights in grams(terms):
            lengths = matrix.lengths[weights != 0]
            rows, length = lengths.size, int(lengths.sum()) / max(1, lengths.size)
            forming += min(gram_time(rows, n), _SPARSE_COST * gram_time(rows, length))
        return self._dense_time(terms, self._backend.tally([round(forming)])[0], n)

    def load(self, terms: Sequence[HessianTerm], free: NativeArray) -> None:
        free = free & (np.count_nonzero(free) <= self._backend.dense_variables)
        columns = np.flatnonzero(free)
        self._loaded, self._columns, n = free, columns, columns.size
        hessian = np.zeros((n, n), cast(Matrix, terms[0].matrix).dtype)
        for matrix, weights, _ in terms if n else ():
            if matrix is None:
                hessian.flat[:: n + 1] += weights[columns]
            elif isinstance(weights, float):
                block = matrix.stored[columns][:, columns]
                hessian += weights * (block.toarray() if is_sparse(block) else block)
            else:
                matrix.backend.entries_read += int(matrix.lengths[weights != 0].sum())
                _add_gram(hessian, matrix, weights, columns)
        self._complete(hessian, terms)

    def _add_square(self, hessian: NativeArray, rows: NativeArray, sign: float) -> None:
        _add_to_triangle(hessian, rows, sign)

    def _mixed(self, matrix: Matrix, owners: NativeArray, groups: int, u: NativeArray) -> NativeArray:
        if groups == 1:
            return super()._mixed(matrix, owners, groups, u)
        sums = scipy.sparse.csr_array((u, (owners, np.arange(u.size))), shape=(groups, u.size)) @ matrix.stored
        return sums[:, self._columns].toarray() if is_sparse(sums) else sums[:, self._columns]

    def factorise(self, free: NativeArray, shift: NativeArray) -> Callable[[NativeArray], NativeArray] | None:
        places = np.flatnonzero(free[self._columns])
        if not places.size:
            return np.zeros_like
        chosen, matrix = self._columns[places], self._hessian[places].take(places, axis=1)
        matrix.flat[:: places.size + 1] += shift[chosen]
        potrf, potrs = get_lapack_funcs(("potrf", "potrs"), [matrix])
        factor, failed = potrf(matrix.T, lower=True, overwrite_a=True, clean=False)
        return None if failed else self._on(free & self._loaded, chosen, lambda b: potrs(factor, b, lower=True)[0])

    def times(self, p: NativeArray) -> NativeArray:
        # Not by NumPy's BLAS, whose threads would still be spinning when SciPy's start.
        symv = get_blas_funcs("symv", [self._hessian])
        return self._on(self._loaded, self._columns, lambda p: symv(1.0, self._hessian.T, p, lower=True))(p)


def _add_gram(hessian: NativeArray, matrix: Matrix, weights: NativeArray, columns: NativeArray) -> None:
    A, counted = matrix.stored, np.flatnonzero(weights)
    factors = matrix.scale[counted] * np.sqrt(weights[counted])
    if is_sparse(A) and _SPARSE_COST * np.sum(matrix.lengths[counted] ** 2.0) < counted.size * columns.size**2:
        rows = with_scaled_rows(A[counted][:, columns], factors, hessian.dtype)
        hessian += (rows.T.tocsr() @ rows).toarray()
        return
    for chunk in row_chunks(counted.size, max(columns.size, matrix.longest_row)) if counted.size else ():
        _add_to_triangle(hessian, matrix.dense_block(counted[chunk], columns, factors[chunk]), 1.0)


def _add_to_triangle(hessian: NativeArray, rows: NativeArray, sign: float) -> None:
    """Add ±rowsᵀ rows to the upper triangle, which is the lower one of the transpose that LAPACK sees."""
    get_blas_funcs("syrk", [hessian])(sign, rows.T, 1.0, hessian.T, lower=True, overwrite_c=True)
