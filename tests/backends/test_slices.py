"""The sliced copy of a matrix with short rows, against SciPy."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from support import library

import gpuproj

library("llvmlite")

from gpuproj.backends.cpu import matrix, slices  # noqa: E402
from gpuproj.backends.cpu.fused import JitBackend  # noqa: E402


def short_rows(m, n, dtype=np.float64):
    """Some rows and columns are empty, the first and the last row among them."""
    random = np.random.default_rng(0)
    rows = random.integers(1, m - 1, 4 * max(m, n))
    return scipy.sparse.csr_array(
        (random.normal(size=rows.size), (rows, random.integers(0, n, rows.size))), (m, n), dtype
    )


@pytest.mark.parametrize(("m", "n", "dtype"), [(3203, 1701, np.float64), (301, 70_001, np.float32)])
def test_products_are_the_same_before_and_after_the_copy(monkeypatch, m, n, dtype):
    monkeypatch.setattr(slices, "_PRODUCTS_FIRST", 2)
    monkeypatch.setattr(slices, "_TRANSPOSED_FIRST", 2)
    monkeypatch.setattr(matrix, "SHARD_ENTRIES", 100)
    A, random, backend = short_rows(m, n, dtype), np.random.default_rng(1), JitBackend(3)
    scale = random.uniform(0.1, 10, m)
    scaled = backend.matrix(A, np.float64).view(backend, scale)
    for _ in range(3):
        x, y = random.normal(size=n), random.normal(size=m)
        assert_allclose(scaled.product(x, np.full(m, np.nan)), scale * (A @ x), atol=1e-10)
        assert_allclose(scaled.transposed(y, np.full(n, np.nan)), (scale * y) @ A, atol=1e-10)
    assert all(each.found is not None for each in scaled._slices)
    assert_allclose(scaled.without_scale().product(x), A @ x, atol=1e-10)


def test_one_long_row_gets_no_copy():
    A = scipy.sparse.vstack([np.ones((1, 900)), scipy.sparse.eye_array(900)], format="csr")
    assert slices._sliced(A, np.ones(901), None, 2) is None
    assert slices._sliced(A.T.tocsr(), None, np.ones(901), 2) is not None


def test_a_second_solve_of_a_problem_rounds_as_the_first():
    A = short_rows(2700, 3000)
    problem = gpuproj.Problem(A, b := A @ np.random.default_rng(0).random(3000), lower=b)
    first, second = (gpuproj.solve(problem, method="limap", kernels="fused", presolve=False) for _ in range(2))
    assert first.iterations > slices._PRODUCTS_FIRST + 10 and abs(A @ first.x - b).max() < 1e-5
    assert_array_equal(first.x, second.x)
