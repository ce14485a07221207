"""Newton's equations on the host: by LAPACK, or by SuperLU where the factors stay sparse."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.csgraph import reverse_cuthill_mckee

from gpuproj.backends.protocol import Piece, Solver
from gpuproj.helpers.arrays import Array, is_sparse
from gpuproj.helpers.matrices import with_scaled_rows

# Nothing can cut a factorisation short, so none is tried unless the Gram matrix takes no more multiplications than
# this, and its band no more than this. The true ordering then nearly always does far better.
_MOST_GRAM_WORK, _MOST_BAND_WORK = 1e7, 1e10
# In nanoseconds: for a factorisation, for each of its variables, for each entry, and for each multiplication.
_FIXED, _VARIABLE, _ENTRY, _MULTIPLICATION = 1e6, 500, 30, 0.3
_SOLVES_A_STEP = 2


class LapackSolver(Solver):
    def solve_on(self, free: Array, shift: Array, right: Array, pinned: Array) -> Array:
        chosen, p = np.flatnonzero(free), pinned.copy()
        if chosen.size:
            rows = self._hessian[chosen]
            # Not by NumPy's BLAS, whose threads would still be spinning when SciPy's start.
            right = right[chosen] - np.einsum("ij,j->i", rows, pinned)
            matrix = rows.take(chosen, axis=1)
            matrix.flat[:: chosen.size + 1] += shift[chosen]
            # Symmetric, so its transpose is the same matrix in the order that LAPACK can overwrite.
            _, solution, failed = scipy.linalg.get_lapack_funcs("posv", [matrix])(matrix.T, right, True, True)
            p[chosen] = 0 if failed else solution
        return p


class SparseSolver(Solver):
    """The variables are ordered once, for the Hessian with every row in it."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.time, stored = math.inf, [(matrix.stored, weights) for matrix, weights in pieces if matrix]
        if not all(is_sparse(A) for A, _ in stored):
            return
        if sum(np.sum(np.diff(A.indptr) ** 2.0) for A, weights in stored if np.ndim(weights)) > _MOST_GRAM_WORK:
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
        self.time = (1 + _SOLVES_A_STEP) * float(time)

    def load(self, pieces: Sequence[Piece]) -> None:
        parts = []
        for matrix, weights in pieces:
            if matrix is None:
                parts.append(scipy.sparse.diags_array(weights))
            elif isinstance(weights, float):
                parts.append(weights * matrix.stored)
            else:
                matrix.backend.entries_read += matrix.entries
                rows = with_scaled_rows(matrix.stored, matrix.scale * np.sqrt(weights), np.float64)
                parts.append(rows.T.tocsr() @ rows)
        self._hessian = sum(parts[1:], parts[0]).tocsr()

    def solve_on(self, free: Array, shift: Array, right: Array, pinned: Array) -> Array:
        chosen, p = self._order[free[self._order]], pinned.copy()
        if chosen.size:
            rows = self._hessian[chosen]
            matrix = rows[:, chosen] + scipy.sparse.diags_array(shift[chosen], format="csr", dtype=float)
            try:
                p[chosen] = _factorise(matrix.T, "NATURAL").solve(right[chosen] - rows @ pinned)
            except RuntimeError:
                p[chosen] = 0
        return p


def _factorise(matrix: Array, order: str) -> Array:
    """It is positive definite, so it needs no pivoting."""
    return scipy.sparse.linalg.splu(matrix, order, diag_pivot_thresh=0, options={"SymmetricMode": True})
