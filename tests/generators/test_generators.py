import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from support import violation

from gpuproj import generators


def zlatev_by_entry(m, n, index, alpha, c):
    A = np.zeros((m + 1, n + 1))
    for row in range(1, m + 1):
        k, i = (row - 1) // n, (row - 1) % n + 1
        a, height = (1 / alpha if k % 2 else alpha), min(n, m - k * n)
        A[row, i + (11 - height if height <= 10 else 0)] += a * (k + 1) if k else 1
        for j in range(1, index):
            A[row, (i + c + j - 2) % n + 1] += (-1) ** j * j * (a * ((k + 1) * i + 1) if k else i)
    for r in range(1, 11):
        for i in range(1, 12 - r):
            A[r, n - 11 + r + i] += alpha * i
        for i in range(1, r + 1):
            A[m - 10 + r, i] += (r + 1 - i) / alpha
    return A[1:, 1:]


@pytest.mark.parametrize("m", [40, 47, 100])
def test_zlatev(m):
    problem = generators.zlatev(m, 40, 5, 4.0)
    assert_allclose(problem.A.toarray(), zlatev_by_entry(m, 40, 5, 4.0, 20))
    assert_allclose(problem.upper, problem.A.sum(axis=1))


def test_zlatev_has_the_stated_entries():
    assert generators.zlatev().A.nnz == 20 * 12_000 + 110
    with pytest.raises(ValueError, match="index <= n - c - 9"):
        generators.zlatev(30, 30, 20)


def test_random():
    A = generators.random(600, 500, 0.1).A
    assert A.nnz == pytest.approx(30_000, rel=0.03) and -1 < A.min() < -0.99 < 0.99 < A.max() < 1
    assert not np.array_equal(generators.random(5, 3).A, generators.random(5, 3, seed=1).A)


def test_tomography():
    problem, image = generators.tomography(32, 4), generators.phantom(32)
    assert violation(problem, image.ravel()) == 0
    views = (problem.A @ image.ravel()).reshape(4, 32)
    assert_allclose(views[0], image.sum(axis=0), atol=1e-9)
    assert_allclose(views[2], image.sum(axis=1)[::-1], atol=1e-9)
    # A diagonal ray half a pixel off the centre of the square.
    assert problem.A[[32 + 16]].sum() == pytest.approx(32 * np.sqrt(2) - 1)


@pytest.mark.parametrize(
    ("make", "sizes"),
    [(generators.zlatev, (700, 300, 9)), (generators.random, (700, 20, 0.3)), (generators.tomography, (20, 35))],
)
def test_a_part_has_the_rows_of_the_whole(make, sizes):
    whole, parts = make(*sizes), [make(*sizes, rows=slice(*ends)) for ends in ((0, 5), (5, 5), (5, 693), (693, None))]
    assert_array_equal(scipy.sparse.vstack([part.A for part in parts]).toarray(), whole.A.toarray())
    assert_array_equal(np.concatenate([part.upper for part in parts]), whole.upper)
