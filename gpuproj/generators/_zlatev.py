"""Zlatev's sparse test matrices."""

import numpy as np
import scipy.sparse

from gpuproj.generators._rows import batches, row_range, stack
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import NativeArray
from gpuproj.problem import Problem

_BATCH_ENTRIES = 500_000
_CORNER = 10


def zlatev(
    m: int = 12_000,
    n: int = 10_000,
    index: int = 20,
    alpha: float = 4.0,
    c: int | None = None,
    *,
    rows: slice | None = None,
) -> Problem:
    """Make `A @ x <= A @ 1` for Zlatev's matrix, the paper's sparse test problem.

    Parameters
    ----------
    m, n
        The numbers of rows and of variables.
    index
        The entries in each row. Two corners have 110 more.
    alpha
        A larger value makes the matrix worse conditioned.
    c
        The distance of the band from the diagonal, by default n // 2.
    rows
        Make only these rows of the same problem, as each MPI rank does.

    Returns
    -------
    Problem
        One that has a solution.

    Examples
    --------
    >>> gpuproj.solve(gpuproj.generators.zlatev(600, 500, 10)).success
    True
    """
    n = checks.whole_number("n", n, 22)
    m, index = checks.whole_number("m", m, n), checks.whole_number("index", index, 2)
    c, alpha = checks.whole_number("c", n // 2 if c is None else c, 11), checks.real_number("alpha", alpha)
    if c > n - 11 or index > n - c - 9:
        raise ValueError(f"zlatev needs c <= n - 11 and index <= n - c - 9, but n = {n}, c = {c} and index = {index}")
    size = max(1, _BATCH_ENTRIES // index)
    wanted = (np.arange(part.start, part.stop) + number * size for number, part in batches(row_range(rows, m), size))
    A = stack([_rows(row, m, n, index, alpha, c) for row in wanted], n)
    return Problem(A, A @ np.ones(n))


def _rows(row: NativeArray, m: int, n: int, index: int, alpha: float, c: int) -> NativeArray:
    """The rows numbered `row`, from zero. The formulas count i, j, r and columns from one."""
    k, i, j = row[:, None] // n, row[:, None] % n + 1, np.arange(1, index)
    a = np.where(k == 0, 1.0, np.where(k % 2, 1 / alpha, alpha))
    shift = np.maximum(0, _CORNER + 1 - np.minimum(n, m - k * n))
    columns = [np.hstack([i + shift, (i + c + j - 2) % n + 1]).ravel()]
    values = [np.hstack([a * (k + 1), a * j * (-1.0) ** j * ((k + 1) * i + (k > 0))]).ravel()]
    places = [np.repeat(row, index)]
    for r in range(1, _CORNER + 1):
        top, bottom = np.arange(1, 12 - r), np.arange(1, r + 1)
        corners = (r - 1, n - 11 + r + top, alpha * top), (m - 11 + r, bottom, (r + 1 - bottom) / alpha)
        for place, column, value in corners:
            if row[0] <= place <= row[-1]:
                places.append(np.full(column.size, place))
                columns.append(column)
                values.append(value)
    where = (np.concatenate(places) - row[0]).astype(np.int32), (np.concatenate(columns) - 1).astype(np.int32)
    return scipy.sparse.csr_array((np.concatenate(values), where), shape=(row.size, n))
