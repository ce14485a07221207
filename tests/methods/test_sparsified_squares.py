"""Steps on a copy of the matrix without its tiny entries, checked against SciPy's least squares."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from support import tune

import gpuproj
from gpuproj.backends.cpu.library import ScipyBackend
from gpuproj.methods.limap import method, squares_elements
from gpuproj.methods.limap.settings import DIRECTIONS, OUTER
from gpuproj.methods.limap.sparsify import sparsified


def beams(width=1.0, scatter=2e-3):
    """Each of 60 beams has a narrow peak among 240 voxels, and scatters a little into all."""
    random, distances = np.random.default_rng(0), np.arange(240)[:, None] / 4 - np.arange(60)
    A = np.exp(-((distances / width) ** 2)) + scatter * random.uniform(0.5, 1, distances.shape)
    return scipy.sparse.csr_array(A), A @ np.maximum(random.normal(size=60), 0) + random.normal(size=240) / 10


@pytest.fixture
def steps(monkeypatch):
    """For each step of such an element, whether it was on the copy."""
    tune(monkeypatch, OUTER, sparsified_from=1)
    tune(monkeypatch, DIRECTIONS, first_steps=200)
    seen, start_line = [], squares_elements.SparsifiedSquares.start_line

    def counted(element):
        seen.append(element.matrix.entries < 240 * 60 / 4)
        start_line(element)

    monkeypatch.setattr(squares_elements.SparsifiedSquares, "start_line", counted)
    return seen


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_answer_is_that_of_the_whole_matrix(engine, steps, dtype):
    if engine.library == "strict":
        pytest.skip("it has no sparse matrices")
    (A, b), weights = beams(), np.linspace(1, 3, 240)
    given = {"bounds": (0, None), "method": "limap", "dtype": dtype, "gap": 1e-3 if dtype == "float32" else 1e-7}
    result = engine.solve(None, minimize=gpuproj.Squares(engine.put(A), b, weights=weights), **given)
    x, misfit = scipy.optimize.nnls(np.sqrt(weights)[:, None] * A.toarray(), np.sqrt(weights) * b)
    assert result.status == "optimal" and sum(steps) >= 10
    assert result.bound <= misfit**2 / 2 * (1 + 1e-12) and result.objective == pytest.approx(
        misfit**2 / 2, given["gap"]
    )
    assert abs(engine.get(result.x) - x).max() < 10 * np.sqrt(given["gap"])


def test_beside_limits_on_the_same_matrix(steps):
    A, _ = beams()
    dose, lower = gpuproj.SharedMatrix(A), np.where(abs(np.arange(240) - 100) < 30, 1, -np.inf)
    result = gpuproj.solve(dose, lower=lower, bounds=(0, None), minimize=gpuproj.Squares(dose), method="limap")
    D = A.toarray()
    best = scipy.optimize.minimize(
        lambda x: (x @ D.T @ D @ x / 2, D.T @ D @ x), np.ones(60), jac=True, method="SLSQP", tol=1e-12,
        bounds=scipy.optimize.Bounds(0), constraints=scipy.optimize.LinearConstraint(D[lower > 0], 1),
    )  # fmt: skip
    assert result.status == "optimal" and sum(steps) >= 10 and (A @ result.x >= lower - 1e-6).all()
    assert result.objective == pytest.approx(best.fun, 1e-4)


def test_the_steps_go_back_to_the_matrix_where_the_tiny_entries_matter(steps):
    A, b = beams(width=2.5)
    result = gpuproj.solve(minimize=gpuproj.Squares(A, b), method="limap")
    least = np.linalg.lstsq(A.toarray(), b)[1][0] / 2
    assert steps[0] and not steps[-1]
    assert result.status == "optimal" and result.objective == pytest.approx(least, 1e-4)


def test_a_step_takes_one_wait(double, kernels, steps, monkeypatch):
    waits, descend = [], method._descend

    def counted(*arguments):
        before, state = double.ledger.waits, descend(*arguments)
        waits.append(double.ledger.waits - before)
        return state

    monkeypatch.setattr(method, "_descend", counted)
    gpuproj.solve(minimize=gpuproj.Squares(*beams()), method="limap", backend="cupy", kernels=kernels, max_iter=8)
    assert len(steps) >= 5 and all(steps) and set(waits) == {1}


def copy_of(A, weights=None):
    matrix, weights = ScipyBackend().matrix(A, np.float64), np.ones(A.shape[0]) if weights is None else weights
    return sparsified(matrix, weights, matrix.column_squares(weights))


def test_the_copy_keeps_the_large_entries_of_each_column_in_any_units():
    A, units = beams()[0], 10.0 ** np.random.default_rng(1).integers(-6, 7, 60)
    kept = copy_of(scipy.sparse.csr_array(A.toarray() * units)).stored.toarray() / units
    assert np.allclose(kept[kept != 0], A.toarray()[kept != 0]) and (kept != 0).mean() < 0.1
    assert A.toarray()[kept == 0].max() < 0.2


def test_there_is_no_copy_of_even_entries_or_where_the_weights_are_on_the_tiny_ones():
    assert copy_of(scipy.sparse.csr_array(np.random.default_rng(0).normal(size=(50, 40)))) is None
    assert copy_of(beams()[0], np.where(np.arange(240) < 120, 1e-9, 1)) is None
