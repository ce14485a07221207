"""Newton's equations as a dense matrix, in the array API."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import cast

from gpuproj.backends.protocol import Backend, HessianTerm, LinearSolver, Matrix, grams, row_chunks
from gpuproj.helpers.arrays import Array, NativeArray

# Forming a Gram matrix takes several temporaries for each entry of a chunk, so a chunk is this much smaller than it.
_CHUNKS_A_HESSIAN = 8
# Copying an entry into a dense block takes as long as so many multiplications.
_COPY_COST = 100


def gram_time(rows: int, length: float) -> float:
    """Model the nanoseconds for the Gram matrix of so many dense rows."""
    return rows * length**2 / 40


class DenseSolver(LinearSolver):
    """Its Hessian is formed from the rows that have a weight and the columns that are free."""

    def __init__(self, backend: Backend, terms: Sequence[HessianTerm]) -> None:
        self._backend, self._variables = backend, cast(Matrix, terms[0].matrix).shape[1]
        self._columns: NativeArray
        self._hessian: NativeArray

    def time(self, terms: Sequence[HessianTerm], free: NativeArray) -> float:
        n, *rows = self._counts(terms, free)
        return self._dense_time(terms, gram_time(self._backend.tally([sum(rows)])[0], n), n)

    def _dense_time(self, terms: Sequence[HessianTerm], forming: float, n: int) -> float:
        """Add the rest to the time for forming the Gram matrices."""
        sizes = [(each.groups, each.u.shape[0]) for term in terms for each in term.updates]
        groups, mixing = self._backend.tally([sum(k for k, _ in sizes), sum((k + _COPY_COST) * m for k, m in sizes)])
        if self._backend.anywhere(max(self._variables, n, groups) > self._backend.dense_variables):
            return math.inf
        return 1e6 + forming + (mixing + groups * n) * n / 20 + 30 * n**2 + n**3 / 50

    def _counts(self, terms: Sequence[HessianTerm], free: Array) -> list[int]:
        """Of the free variables, and of the rows with a weight in each Gram matrix."""
        masks = free, *(weights for _, weights in grams(terms))
        return [*map(int, self._backend.read(*map(self._backend.xp.count_nonzero, masks)))]

    def load(self, terms: Sequence[HessianTerm], free: Array) -> None:
        backend, xp, dtype = self._backend, self._backend.xp, cast(Matrix, terms[0].matrix).dtype
        n, *counts = self._counts(terms, free)
        self._loaded, self._columns = free, backend.indices(free, n)
        hessian = backend.place.full((n, n), 0, dtype)
        for matrix, weights, _ in terms if n else ():
            if matrix is None:
                hessian += self._diagonal(xp.take(weights, self._columns))
            elif isinstance(weights, float):
                blocks = self._blocks(matrix, self._columns, backend.place.full(n, weights, dtype))
                hessian += xp.concat([block for _, block in blocks])
            elif count := counts.pop(0):
                rows = backend.indices(weights != 0, count)
                backend.entries_read += matrix.entries * count // matrix.shape[0]
                for _, block in self._blocks(matrix, rows, xp.take(matrix.scale * xp.sqrt(weights), rows)):
                    hessian += block.T @ block
        self._complete(hessian, terms)

    def _complete(self, hessian: NativeArray, terms: Sequence[HessianTerm]) -> None:
        """Add the updates of rank one, and the shares of the other processes."""
        backend, xp, n = self._backend, self._backend.xp, hessian.shape[0]
        for matrix, _, updates in terms if n else ():
            for owners, groups, u, sign in updates:
                assert matrix is not None
                self._add_square(hessian, self._mixed(matrix, owners, groups, u), sign)
        self._hessian = xp.reshape(backend.total(xp.reshape(hessian, (-1,)))[0], (n, n))

    def _add_square(self, hessian: NativeArray, rows: NativeArray, sign: float) -> None:
        hessian += sign * (rows.T @ rows)

    def _mixed(self, matrix: Matrix, owners: Array, groups: int, u: Array) -> Array:
        """Return the sum of each group's rows, with the factors u and on the free columns."""
        backend, xp = self._backend, self._backend.xp
        if groups == 1:
            return xp.take(matrix.without_scale().transposed(xp.astype(u, matrix.dtype)), self._columns)[None, :]
        numbers = backend.place.arange(groups)[:, None]
        mixed = backend.place.full((groups, self._columns.shape[0]), 0, u.dtype)
        for rows, block in self._blocks(matrix, backend.place.arange(u.shape[0]), u, groups):
            mixed += xp.astype(numbers == owners[rows], u.dtype) @ block
        return mixed

    def _blocks(self, matrix: Matrix, rows: Array, factors: Array, width: int = 0) -> Iterator[tuple[slice, Array]]:
        """Those rows and the free columns, a few rows at a time."""
        n = self._columns.shape[0]
        for chunk in row_chunks(rows.shape[0], max(n, width, matrix.longest_row), n * n // _CHUNKS_A_HESSIAN):
            yield chunk, matrix.dense_block(rows[chunk], self._columns, factors[chunk])

    def _diagonal(self, values: Array) -> Array:
        position = self._backend.place.arange(values.shape[0])
        return self._backend.xp.where(position[:, None] == position, values, 0.0)

    def _on(self, mask: Array, chosen: Array, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """The function on the entries that are `chosen`, as the mask says too, with zeros for the others."""
        backend = self._backend
        if not chosen.shape[0]:
            return backend.xp.zeros_like
        return lambda vector: backend.expand(function(backend.xp.take(vector, chosen)), mask)

    def factorise(self, free: Array, shift: Array) -> Callable[[Array], Array] | None:
        xp = self._backend.xp
        free, shift = xp.take(free, self._columns), xp.take(shift, self._columns)
        matrix = xp.where(free[:, None] & free, self._hessian, 0.0)
        matrix += self._diagonal(xp.astype(xp.where(free, shift, 1.0), matrix.dtype))
        return self._on(self._loaded, self._columns, lambda right: xp.linalg.solve(matrix, xp.where(free, right, 0.0)))

    def times(self, p: Array) -> Array:
        return self._on(self._loaded, self._columns, lambda p: cast(Array, self._hessian @ p))(p)
