import warnings

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from support import (
    INF,
    assert_proves,
    conflicting,
    few_rows_matter,
    half_squares,
    ill_conditioned,
    ill_conditioned_among_loose_rows,
    roomy,
    violation,
)

import gpuproj
from gpuproj import LIMAP, Problem, generators
from gpuproj.methods.limap.newton import Newton


def least_half_squares(problem):
    """By SciPy's bounded least squares, with a slack variable for each row."""
    A = problem.A.toarray()
    norms, roots = np.linalg.norm(A, axis=1), np.sqrt(1 if problem.weights is None else problem.weights)
    joined = np.hstack([A, -np.eye(len(A))]) * (roots / norms)[:, None]
    bounds = np.append(problem.bounds[0], problem.lower), np.append(problem.bounds[1], problem.upper)
    return scipy.optimize.lsq_linear(joined, np.zeros(len(A)), bounds, method="bvls", tol=1e-14).cost


@pytest.mark.parametrize("bounds", [None, (0, None), (-0.2, 0.3)])
@pytest.mark.parametrize("weighted", [False, True])
def test_no_solution_gives_a_proof_and_the_least_violation(engine, bounds, weighted):
    problem = conflicting(bounds=bounds, weights=np.geomspace(1, 100, 30) if weighted else None)
    result = engine.solve(problem)
    x = engine.get(result.x)
    assert (result.status, result.success, result.method) == ("infeasible", False, "limap")
    assert_proves(problem, engine.get(result.certificate), x)
    assert half_squares(problem, x) == pytest.approx(least_half_squares(problem), rel=1e-6)
    assert result.violation == pytest.approx(violation(problem, x))


def test_float32_proves_too(engine):
    problem = conflicting()
    result = engine.solve(problem, dtype="float32")
    assert result.status == "infeasible"
    assert_proves(problem, engine.get(result.certificate), engine.get(result.x))


def test_weights_move_the_compromise():
    # (x - 0)² + 3 (x - 4)² is least at 3, whatever the rows' own scale.
    result = gpuproj.solve([[100], [0.1]], [0, INF], lower=[-INF, 0.4], weights=[1, 3])
    assert result.x == pytest.approx([3])


def test_scaled_columns_leave_the_least_violation_where_it_is():
    plain = conflicting(m=120, n=40)
    problem = Problem(plain.A * np.geomspace(1, 1e-5, 40), plain.upper, lower=plain.lower)
    result = gpuproj.solve(problem)
    assert result.iterations > 200, "the problem is meant to reach the stage that scales"
    assert half_squares(problem, result.x) == pytest.approx(least_half_squares(problem), rel=1e-6)


def test_an_ill_conditioned_problem_gets_newton_steps(engine):
    problem = ill_conditioned()
    result = engine.solve(problem, method="limap", max_iter=400)
    assert result.iterations > 300, "the problem is meant to resist the first two stages"
    assert violation(problem, engine.get(result.x)) <= 1e-6


def test_newton_steps_keep_to_the_working_set(engine, monkeypatch):
    problem, direction, rows = ill_conditioned_among_loose_rows(), Newton.direction, []

    def counted(self, x, d, parts):
        rows.append(parts[0].matrix.shape[0])
        return direction(self, x, d, parts)

    monkeypatch.setattr(Newton, "direction", counted)
    result = engine.solve(problem, method="limap", presolve=False, max_iter=500)
    assert set(rows) == {60} and violation(problem, engine.get(result.x)) <= 1e-6


@pytest.mark.parametrize("slope", [1e-7, 1e-9, 1e-10])
def test_a_distant_solution_is_not_taken_for_none(slope):
    problem = Problem([[1, -1], [1, -1 - slope]], [INF, 0], lower=[1, -INF])
    assert gpuproj.solve(problem).status != "infeasible"


# Found by a long random search: A, lower, upper and the bounds.
FLAT = {
    "a huge step": (
        [
            [0, -1, 2, 4, 0],
            [4, 0, 2, 0, 0],
            [0, -2, -4, -4, 0],
            [-2, 2, 0, 0, 0],
            [-4, -1, 0, 0, 3],
            [-2, -4, -2, 1, 0],
        ],
        [0, -INF, 1, 0, -INF, 2],
        [0, -1, 1, INF, 1, 2],
        [-INF, 0, 0, 0, -INF],
        [1, 0, 1, 1, 1],
    ),
    "an underflow": (
        [[0, 2, 0, 2, 1], [0, 0, 0, 0, -4], [0, -2, 0, 0, 0], [4, 0, -1, 4, 0], [0, 0, 4, -2, 0], [0, 0, -4, -2, 0]],
        [-INF, 0, -1, -1, 2, -1],
        [2, 0, INF, -1, 2, -1],
        [0, -INF, -INF, -INF, 0],
        [INF, 1, INF, INF, INF],
    ),
}


@pytest.mark.parametrize("name", FLAT)
def test_rounding_does_not_send_x_away_where_f_is_flat(name, kernels):
    A, lower, upper, low, high = FLAT[name]
    problem = Problem(A, upper, lower=lower, bounds=(low, high))
    result = gpuproj.solve(problem, kernels=kernels)
    if name == "an underflow":
        assert violation(problem, result.x) <= 1e-6
    else:
        assert_proves(problem, result.certificate, result.x)
    assert abs(result.x).max() < 100


def test_the_working_set_saves_passes(engine):
    problem = few_rows_matter()
    result = engine.solve(problem)
    assert violation(problem, engine.get(result.x)) <= 1e-6
    # The CUDA kernels read all indices of the transpose, whichever rows are selected.
    assert result.passes < result.iterations * (0.9 if engine.is_cupy and engine.kernels == "fused" else 0.5)


def test_a_callback_sees_the_violation_of_all_rows():
    problem, seen = few_rows_matter(), []
    gpuproj.solve(problem, callback=lambda iterate: seen.append((iterate.violation, violation(problem, iterate.x))))
    assert_allclose(*np.array(seen).T, atol=1e-12)


@pytest.mark.parametrize("memory", [1, 3, 50])
def test_the_memory_can_be_set(memory):
    problem, _ = roomy(m=200, n=50)
    assert violation(problem, gpuproj.solve(problem, method=LIMAP(memory=memory)).x) <= 1e-6


def test_only_a_small_problem_stays_on_the_library_kernels():
    assert gpuproj.solve(generators.tomography(16, 12)).kernels == "library"
    problem = generators.tomography(48, 32)
    settings = {"method": "limap", "minimize": gpuproj.Distance(), "gap": 1e-7}
    results = [gpuproj.solve(problem, **settings, kernels=k) for k in ("auto", "library")]
    assert (results[0].kernels, results[0].status) == ("fused", "optimal")
    assert_allclose(results[0].x, results[1].x, atol=1e-2)


def test_replace_shares_the_prepared_matrix(double):
    problem = generators.tomography(16, 12)
    cold = gpuproj.solve(problem, backend="cupy", kernels="library")
    changed = problem.replace(upper=problem.upper - 1e-5)
    double.ledger.reset()
    warm = gpuproj.solve(changed, backend="cupy", kernels="library", x0=cold.x)
    assert violation(changed, warm.x) <= 1e-6
    assert double.ledger.uploaded < problem.A.nnz
    assert warm.passes < cold.passes / 2


def test_replace_changes_only_what_it_is_given():
    problem = conflicting(bounds=(0, 1), weights=2)
    other = problem.replace(lower=None, bounds=None)
    assert other.A is problem.A
    assert np.array_equal(other.upper, problem.upper) and np.array_equal(other.weights, problem.weights)
    assert np.isinf(other.lower).all() and np.isinf(other.bounds).all() and np.isfinite(problem.lower).all()
    with pytest.raises(ValueError, match="lower exceeds upper at row 0"):
        problem.replace(lower=1000)


def tg119(data, least, *most):
    structure = np.load(data / "tg119" / "voxels.npz")["structure"]
    A = scipy.sparse.load_npz(data / "tg119" / "dose.npz")
    lower = np.where(structure == 0, least, -INF)
    return Problem(A, np.take(most, structure), lower=lower, bounds=(0, None), groups=structure)


@pytest.mark.parametrize("method", ["auto", "daccim", "acipa"])
def test_tg119_tight(data, method):
    problem = tg119(data, 48.5, 53, 18, 50)
    result = gpuproj.solve(problem, method=method, kernels="fused")
    assert result.success and violation(problem, result.x) <= 1e-6
    assert method != "auto" or result.passes <= 30


def test_tg119_with_the_least_squared_dose_to_the_core(data):
    problem = tg119(data, 48.5, 53, 18, 50)
    core = problem.A[np.load(data / "tg119" / "voxels.npz")["structure"] == 1]
    result = gpuproj.solve(problem, minimize=gpuproj.Squares(core))
    assert result.status == "optimal" and violation(problem, result.x) <= 1e-6
    assert np.sum((core @ result.x) ** 2) / 2 == pytest.approx(result.bound, rel=1.01e-4)
    assert result.passes <= 150


def test_tg119_impossible(data):
    problem = tg119(data, 49.5, 50.5, 5, 30)
    result = gpuproj.solve(problem)
    assert_proves(problem, result.certificate, result.x)
    assert half_squares(problem, result.x) == pytest.approx(10441.33406, rel=1e-6)


def read_model(path):
    with warnings.catch_warnings(action="ignore"):
        return gpuproj.read(path)


@pytest.mark.parametrize("name", ["adlittle", "agg", "bore3d", "capri", "forplan", "israel", "share2b", "vtpbase"])
def test_netlib_feasible(data, name):
    problem = read_model(data / "netlib" / f"{name}.mps.gz")
    assert violation(problem, gpuproj.solve(problem).x) <= 1e-6


@pytest.mark.parametrize("name", ["bgdbg1", "box1", "chemcom", "galenet", "itest2", "pang", "refinery", "woodinfe"])
def test_netlib_infeasible(data, name):
    problem = read_model(data / "infeasible" / f"{name}.mps.gz")
    result = gpuproj.solve(problem)
    assert_proves(problem, result.certificate, result.x)
