"""Newton's equations on the host, as a sparse matrix whose pattern is ordered once."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from gpuproj.backends.cpu.fill import Fill, estimated_fill
from gpuproj.backends.protocol import HessianTerm, LinearSolver, Matrix
from gpuproj.geometry.maps import as_sparse
from gpuproj.helpers.arrays import NativeArray
from gpuproj.helpers.extras import is_installed
from gpuproj.helpers.matrices import checksum

# Nothing can cut a factorisation short, so none is tried beyond these. The true ordering mostly does far better.
_MOST_ENTRIES, _MOST_FILL, _MOST_MULTIPLICATIONS = 3e6, 5e7, 1e10
# SuperLU's ordering takes about the sum of the squared lengths of the rows and columns.
_MOST_SUPERLU_SQUARES = 3e8
# In nanoseconds: for a step, and in each factorisation for each entry of the matrix or the factor, and multiplication.
_FIXED, _ENTRY, _MULTIPLICATION = 5e5, 20, 0.5
_SOLVES_A_STEP = 3
# What a negative update leaves of the curvature in any case, since a pivot of zero would end the factorisation.
_LEAST_PIVOT = 1e-10
# A factor that leaves no larger residual than this is of the current matrix.
_SOLVED = 1e-3


class Pattern(NamedTuple):
    """An upper triangle whose values will change while its places stay."""

    matrix: NativeArray
    """As CSC, with ones."""
    slots: NativeArray
    """Where in its data each of the given entries goes. Those in the same place add up."""
    rows: NativeArray
    columns: NativeArray
    """These two are of its own entries."""
    diagonal: NativeArray
    """Where in its data the diagonal is."""


def upper_pattern(rows: NativeArray, columns: NativeArray) -> Pattern:
    """Lay out entries on and above the diagonal, which has to be whole."""
    size = int(columns.max()) + 1
    keys, slots = np.unique(columns * size + rows, return_inverse=True)
    columns, rows = np.divmod(keys, size)
    starts = np.searchsorted(columns, np.arange(size + 1))
    matrix = scipy.sparse.csc_array((np.ones(keys.size), rows, starts), shape=(size, size))
    return Pattern(matrix, slots, rows, columns, starts[1:] - 1)


def _step_time(entries: float, multiplications: float) -> float:
    """The entries are those of the matrix and of its factor."""
    return _FIXED + _SOLVES_A_STEP * (_ENTRY * entries + _MULTIPLICATION * multiplications)


class _Symbolic:
    """All that depends only on where the entries are."""

    def __init__(self, rows: NativeArray, columns: NativeArray) -> None:
        self.pattern = upper_pattern(rows, columns)
        degrees = np.diff(self.pattern.matrix.indptr) + np.bincount(self.pattern.rows)
        may_order = is_installed("qdldl") or np.sum(degrees**2.0) <= _MOST_SUPERLU_SQUARES
        self.estimate = self.fill = estimated_fill(self.pattern.matrix) if may_order else Fill(math.inf, math.inf)
        """The second is exact once there is a factor."""
        self.factor: Any = None

    def factorise(self) -> None:
        """Factorise the values that are now in the pattern. The first call orders it."""
        if self.factor is not None:
            self.factor.update(self.pattern.matrix, upper=True)
            return
        self.factor = _first_factor(self.pattern.matrix)
        lengths = np.diff(self.factor.factors()[0].indptr)
        self.fill = Fill(lengths.sum(), np.sum(lengths**2.0))


class SparseSolver(LinearSolver):
    """It factorises the quasi-definite matrix [[P + shift, Rᵀ], [R, −I]] (Vanderbei), where R has the weighted rows.

    No Gram matrix is formed, so a long row fills nothing in. An update of rank one is one more row if it is positive,
    and one more variable if it is negative.
    """

    def __init__(self, terms: Sequence[HessianTerm]) -> None:
        self._n, self._time = cast(Matrix, terms[0].matrix).shape[1], math.inf
        if sum(term.matrix.entries + sum(term.matrix.shape) for term in terms if term.matrix) > _MOST_ENTRIES:
            return
        self._stored: list[Any] = [term.matrix and as_sparse(term.matrix).tocoo() for term in terms]
        rows, columns, _ = (np.concatenate(each) for each in zip(*self._entries(terms), strict=True))
        self._symbolic = cast(Matrix, terms[0].matrix).backend.kept.take(
            lambda: (checksum(rows), checksum(columns), rows.size), lambda: _Symbolic(rows, columns)
        )
        self._matrix, self._slots, self._rows, self._columns, diagonal = self._symbolic.pattern
        self._diagonal, fill = diagonal[: self._n], self._symbolic.estimate
        if fill.entries <= _MOST_FILL and fill.multiplications <= _MOST_MULTIPLICATIONS:
            self._predict(fill)

    @staticmethod
    def least_time(terms: Sequence[HessianTerm]) -> float:
        """Predict the time from the entries alone. An m × n matrix that is mostly filled fills its shorter side."""
        maps = [term.matrix for term in terms if term.matrix]
        filled = [each for each in maps if 2 * each.entries > math.prod(each.shape)]
        multiplications = max((each.entries * min(each.shape) / 2 for each in filled), default=0)
        return _step_time(2 * sum(each.entries for each in maps), multiplications)

    def _predict(self, fill: Fill) -> None:
        self._time = _step_time(self._matrix.nnz + fill.entries, fill.multiplications)

    def _entries(self, terms: Sequence[HessianTerm]) -> Iterator[tuple[NativeArray, NativeArray, NativeArray]]:
        """The rows, columns and values of the upper triangle, in blocks. Entries in the same place add up."""
        size = 0

        def nodes(pivots: NativeArray) -> tuple[NativeArray, NativeArray, NativeArray]:
            nonlocal size
            size += pivots.size
            return (places := np.arange(size - pivots.size, size)), places, pivots

        yield nodes(sum((weights for matrix, weights, _ in terms if matrix is None), np.zeros(self._n)))
        for (matrix, weights, updates), A in zip(terms, self._stored, strict=True):
            if matrix is None:
                continue
            if isinstance(weights, float):
                is_upper = A.row <= A.col
                yield A.row[is_upper], A.col[is_upper], weights * A.data[is_upper]
                continue
            first, roots = size, np.sqrt(weights, dtype=float)
            yield nodes(np.full(roots.size, -1.0))
            yield A.col, first + A.row, (matrix.scale * roots)[A.row] * A.data
            for owners, groups, u, sign in cast(Any, updates):
                if sign > 0:
                    yield A.col, size + owners[A.row], u[A.row] * A.data
                    yield nodes(np.full(groups, -1.0))
                else:
                    unit = u / np.where(roots > 0, roots, math.inf)
                    yield first + np.arange(u.size), size + owners, unit
                    yield nodes(np.maximum(1 - np.bincount(owners, unit * unit, groups), _LEAST_PIVOT))

    def time(self, terms: Sequence[HessianTerm], free: NativeArray) -> float:
        return self._time

    def load(self, terms: Sequence[HessianTerm], free: NativeArray) -> None:
        self._terms, self._values = (
            terms,
            np.bincount(self._slots, np.concatenate([v for *_, v in self._entries(terms)])),
        )
        for matrix, _, _ in terms:
            if matrix is not None:
                matrix.backend.entries_read += matrix.entries

    def factorise(self, free: NativeArray, shift: NativeArray) -> Callable[[NativeArray], NativeArray] | None:
        is_update, solve = self._symbolic.factor is not None, self._unchecked(free, shift)
        return None if solve is None or (is_update and _has_zero_pivot(self._symbolic.factor, self._matrix)) else solve

    def _unchecked(self, free: NativeArray, shift: NativeArray) -> Callable[[NativeArray], NativeArray] | None:
        """Looking for a zero pivot would take a third longer."""
        is_kept = np.ones(self._matrix.shape[0], bool)
        is_kept[: self._n], data = free, self._matrix.data
        np.multiply(self._values, True if free.all() else is_kept[self._rows] & is_kept[self._columns], out=data)
        data[self._diagonal] += np.where(free, shift, 1.0)
        try:
            self._symbolic.factorise()
        except RuntimeError:
            return None
        self._predict(self._symbolic.fill)

        def solve(right: NativeArray) -> NativeArray:
            whole = np.zeros(is_kept.size)
            whole[: self._n] = np.where(free, right, 0.0)
            return self._symbolic.factor.solve(whole)[: self._n].astype(right.dtype, copy=False)

        return solve

    def times(self, p: NativeArray) -> NativeArray:
        return hessian_product(self._terms, p)


def hessian_product(terms: Sequence[HessianTerm], p: NativeArray) -> NativeArray:
    total = np.zeros_like(p)
    for matrix, weights, updates in terms if p.any() else ():
        z = p if matrix is None else matrix.product(p)
        y = weights * z
        for owners, _, u, sign in cast(Any, updates):
            y = y + sign * u * np.bincount(owners, u * z)[owners]
        total += y if matrix is None or isinstance(weights, float) else matrix.transposed(y.astype(p.dtype))
    return total


def _has_zero_pivot(factor: Any, upper: NativeArray) -> bool:
    """QDLDL's `update` stops at such a pivot in silence, and leaves the rest of the last factor in place.

    Its pivots come only with a copy of the whole factor, so one solve looks for trouble first.
    """
    if isinstance(factor, _SuperLU):
        return False
    right = np.random.default_rng(0).uniform(1, 2, upper.shape[0])
    x = factor.solve(right)
    is_solved = np.abs(upper @ x + x @ upper - upper.diagonal() * x - right).max() <= _SOLVED
    return not is_solved and not (np.abs(factor.factors()[1]) > 0).all()


def _first_factor(upper: NativeArray) -> Any:
    if not is_installed("qdldl"):
        return _SuperLU(upper)
    import qdldl

    return qdldl.Solver(upper, upper=True)


class _SuperLU:
    """In place of QDLDL, with its interface. It takes several times as long."""

    def __init__(self, upper: NativeArray) -> None:
        # The ordering goes by the whole pattern, whose zeros a sum would drop.
        pattern = scipy.sparse.csc_array((np.ones(upper.nnz), upper.indices, upper.indptr), upper.shape)
        pattern = pattern + pattern.T
        first = self._factorised(pattern + scipy.sparse.diags_array(pattern.sum(axis=0)), "MMD_AT_PLUS_A")
        self._order, self._places, self._L = np.argsort(first.perm_c), first.perm_c, first.L
        self.update(upper, upper=True)

    @staticmethod
    def _factorised(matrix: NativeArray, order: str) -> Any:
        return scipy.sparse.linalg.splu(matrix.tocsc(), order, diag_pivot_thresh=0, options={"SymmetricMode": True})

    def factors(self) -> tuple[NativeArray]:
        return (self._L,)

    def update(self, matrix: NativeArray, /, *, upper: bool) -> None:
        whole = (matrix + scipy.sparse.triu(matrix, 1).T).tocsc()
        self._factor = self._factorised(whole[self._order][:, self._order], "NATURAL")

    def solve(self, right: NativeArray) -> NativeArray:
        return self._factor.solve(right[self._order])[self._places]
