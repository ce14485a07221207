import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from support import INF, library

from gpuproj.backends.cpu.blas_threads import one_blas_thread
from gpuproj.backends.cpu.fill import estimated_fill
from gpuproj.backends.cpu.lapack_solver import LapackSolver
from gpuproj.backends.cpu.library import ScipyBackend
from gpuproj.backends.cpu.row_space_solver import RowSpaceSolver
from gpuproj.backends.cpu.slack_solver import SlackSolver
from gpuproj.backends.cpu.sparse_solver import SparseSolver
from gpuproj.backends.protocol import HessianTerm


@pytest.mark.parametrize(
    ("density", "kind"), [(0.02, "lapack"), (0.5, "lapack"), (None, "lapack"), (0.02, "sparse"), (0.5, "slack")]
)
def test_newtons_equations_with_held_and_pinned_variables(kernels, density, kind):
    backend = (
        ScipyBackend() if kernels == "library" else pytest.importorskip("gpuproj.backends.cpu.fused").JitBackend(1)
    )
    random, m, n = np.random.default_rng(0), 200, 150
    A = scipy.sparse.random_array((m, n), density=density or 1, rng=random, format="csr")
    if kind == "slack":
        # Some of them share a row, and some are in P too.
        slacks = scipy.sparse.csr_array(
            (random.normal(size=100), (random.integers(0, m, 100), np.arange(100))), (m, 100)
        )
        A = scipy.sparse.hstack([slacks, A[:, 100:]], format="csr")
    P = scipy.sparse.csr_array(A[:5].T @ A[:5])
    scale, weights = random.uniform(1, 2, m), random.random(m) * (random.random(m) < 0.6)
    diagonal, shift, right, moves = random.uniform(0.1, 1, (4, n))
    held, pinned, free = random.integers(0, 3, n) == np.arange(3)[:, None]
    rows = backend.matrix(A if density else A.toarray(), np.float64).view(backend, scale)
    terms = [HessianTerm(rows, weights), HessianTerm(None, diagonal), HessianTerm(backend.matrix(P, np.float64), 3.0)]

    solver = SparseSolver(terms) if kind == "sparse" else LapackSolver(backend, terms)
    if kind == "slack":
        assert SlackSolver(solver, terms).time(terms, ~held) < 2 * solver.time(terms, ~held)
        solver = SlackSolver(solver, terms)
    solver.load(terms, ~held)
    p = solver.solve_on(free, shift, right, pinned * moves)

    B = A.toarray() * scale[:, None]
    hessian = B.T @ (weights[:, None] * B) + np.diag(diagonal + shift) + 3 * P.toarray()
    assert_allclose((hessian @ p)[free], right[free], rtol=1e-8)
    assert_allclose(p[~free], (pinned * moves)[~free])


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_few_rows_beside_a_diagonal(form):
    random, backend, (m, n) = np.random.default_rng(0), ScipyBackend(), (40, 30)
    A, scale, weights = random.normal(size=(m, n)), random.uniform(1, 2, m), random.random(m) * (np.arange(m) % 4 == 0)
    diagonal, shift, right, moves = random.uniform(0.1, 1, (4, n))
    terms = [
        HessianTerm(backend.matrix(form(A), np.float64).view(backend, scale), weights),
        HessianTerm(None, diagonal),
    ]
    hessian = A.T @ ((weights * scale**2)[:, None] * A) + np.diag(diagonal + shift)
    solver, loaded = RowSpaceSolver(backend), np.arange(n) >= 3
    assert solver.time(terms, loaded) < INF == solver.time(terms[:1], loaded)
    solver.load(terms, loaded)
    # The second and the third factor come from the one before, and the last does not.
    for first_free in (5, 9, 9, 4):
        free = np.arange(n) >= first_free
        pinned = (loaded & ~free) * moves
        p = solver.solve_on(free, shift, right, pinned)
        assert_allclose((hessian @ p)[free], right[free], rtol=1e-9)
        assert_allclose(p[~free], pinned[~free])


def test_a_zero_pivot_in_a_later_factor_is_seen():
    library("qdldl")
    rows, free = ScipyBackend().matrix(scipy.sparse.csr_array(np.ones((1, 3))), np.float64), np.ones(3, bool)
    terms = [HessianTerm(rows, np.zeros(1))]
    solver = SparseSolver(terms)
    solver.load(terms, free)
    assert_allclose(solver.factorise(free, np.ones(3))(np.ones(3)), 1)
    assert solver.factorise(free, np.array([1.0, 0, 1])) is None
    assert_allclose(solver.factorise(free, np.full(3, 2.0))(np.ones(3)), 0.5)


def test_the_estimate_of_a_factor_puts_only_the_few_dense_columns_last():
    """Each of 2,000 variables is in 20 factor rows and in five short rows of its own."""
    A = scipy.sparse.vstack([np.ones((20, 2000)), *[scipy.sparse.eye_array(2000)] * 5])
    triangle = scipy.sparse.block_array([[scipy.sparse.eye_array(2000), None], [A, scipy.sparse.eye_array(10_020)]])
    least = A.nnz + 20 * 19 / 2
    assert least <= estimated_fill(triangle.tocsc()).entries <= 6 * least


def test_the_threads_of_the_blas_come_back_when_the_last_of_two_solves_leaves():
    blas = library("threadpoolctl").ThreadpoolController().select(user_api="blas")

    def counts():
        return {each["num_threads"] for each in blas.info()}

    first, second = one_blas_thread(), one_blas_thread()
    with blas.limit(limits=2):
        before = counts()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert 1 in counts() or not before
        second.__exit__(None, None, None)
        assert counts() == before
