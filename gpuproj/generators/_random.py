"""Random systems with a hidden solution."""

import numpy as np
import scipy.sparse

from gpuproj.generators._rows import batches, row_range, stack
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import NativeArray
from gpuproj.problem import Problem

# Each batch of rows has a random stream of its own, so that any rows can be made without the others.
_BATCH_ROWS = 256


def random(m: int, n: int, density: float = 1.0, *, seed: int = 0, rows: slice | None = None) -> Problem:
    """Make `A @ x <= A @ point`, with the entries of A and of a hidden point uniform in (−1, 1).

    Parameters
    ----------
    m, n
        The numbers of rows and of variables.
    density
        The part of A's entries that are not zero. Below 1, A is sparse.
    seed
        The seed of the random numbers.
    rows
        Make only these rows of the same problem, as each MPI rank does.

    Returns
    -------
    Problem
        One that has a solution.

    Examples
    --------
    >>> gpuproj.solve(gpuproj.generators.random(200, 50)).success
    True
    """
    m, n = checks.whole_number("m", m, 1), checks.whole_number("n", n, 1)
    seed = checks.whole_number("seed", seed, 0)
    if checks.real_number("density", density) > 1:
        raise ValueError(f"density must be at most 1, not {density!r}")
    parts = [
        _batch(np.random.default_rng([seed, 1, number]), n, density)[part]
        for number, part in batches(row_range(rows, m), _BATCH_ROWS)
    ]
    A = stack(parts, n) if density < 1 else np.vstack([np.empty((0, n)), *parts])
    return Problem(A, A @ np.random.default_rng([seed, 0]).uniform(-1, 1, n))


def _batch(generator: np.random.Generator, n: int, density: float) -> NativeArray:
    if density == 1:
        return generator.uniform(-1, 1, (_BATCH_ROWS, n))
    cells = _BATCH_ROWS * n
    flat = np.sort(generator.choice(cells, generator.binomial(cells, density), replace=False, shuffle=False))
    indptr = np.searchsorted(flat, n * np.arange(_BATCH_ROWS + 1)).astype(np.int32)
    entries = generator.uniform(-1, 1, flat.size), (flat % n).astype(np.int32), indptr
    return scipy.sparse.csr_array(entries, shape=(_BATCH_ROWS, n))
