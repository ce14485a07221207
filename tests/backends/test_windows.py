"""The kernels for rows with runs of adjacent columns, against SciPy."""

import numpy as np
import pytest
import scipy.sparse

from gpuproj.backends.cpu import windows
from gpuproj.backends.cpu.fused import JitBackend
from gpuproj.backends.protocol import Selection


def banded(dtype, index):
    """Runs of every length, some up to the last column and the last entry, among short, scattered and empty rows."""
    random = np.random.default_rng(0)
    is_entry = np.repeat(random.random((60, 40)) < 0.6, random.integers(1, 20, 40), axis=1)
    is_entry[::7], is_entry[1::7, 9:], is_entry[2::7, ::2], is_entry[-1] = False, False, False, True
    A = scipy.sparse.csr_array(is_entry * random.normal(size=is_entry.shape), dtype=dtype)
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    return A


@pytest.mark.parametrize(("dtype", "index"), [(np.float64, np.int32), (np.float32, np.int64)])
def test_products(monkeypatch, dtype, index):
    monkeypatch.setattr(windows, "_LEAST_ENTRIES", 1)
    monkeypatch.setattr(windows, "_LEAST_FILL", 1)
    A, random = banded(dtype, index), np.random.default_rng(1)
    whole, rows = JitBackend(2).matrix(A, np.float64), np.flatnonzero(random.random(60) < 0.5)
    assert whole._words is not None
    some = whole.select(Selection(rows, (0, rows.size), A[rows].nnz))
    for matrix, expected in ((whole, A), (some, A[rows]), (whole.mapped(lambda xp, values: xp.abs(values)), abs(A))):
        x, y = random.normal(size=A.shape[1]), random.normal(size=expected.shape[0])
        np.testing.assert_allclose(matrix.product(x), expected @ x, atol=1e-12)
        np.testing.assert_allclose(matrix.transposed(y), y @ expected, atol=1e-12)


def test_scattered_entries_get_none(monkeypatch):
    monkeypatch.setattr(windows, "_LEAST_ENTRIES", 1)
    A = scipy.sparse.random_array((50, 500), density=0.2, rng=0, format="csr")
    assert JitBackend(2).matrix(A, np.float64)._words is None
