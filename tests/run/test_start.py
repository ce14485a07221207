"""A short start: who goes first on a small problem, and when anything is compiled."""

import os

import numpy as np
import pytest
import scipy.sparse
from support import library, python

import gpuproj
from gpuproj import Distance, Linear

A, UPPER = [[1, 2], [3, 1]], [4, 6]


def in_a_new_cache(folder, program):
    library("numba")
    run = python("-c", f"import sys, gpuproj; {program}", env=os.environ | {"NUMBA_CACHE_DIR": str(folder)})
    assert run.returncode == 0, run.stderr
    return run


@pytest.mark.parametrize(("objective", "solver"), [(Distance([3, 3]), "clarabel"), (Linear(-1), "highs")])
def test_a_quick_direct_solver_goes_first_unless_steps_are_expected(objective, solver):
    library("clarabel"), library("highspy")
    result, seen = gpuproj.solve(A, UPPER, bounds=(0, None), minimize=objective), []
    assert (result.status, result.method, result.iterations) == ("optimal", solver, 0)
    assert result.x == pytest.approx([1.6, 1.2]) and len(result.history) == 1
    gpuproj.solve(A, UPPER, bounds=(0, None), minimize=objective, callback=seen.append)
    assert seen and seen[0].iteration == 1
    assert gpuproj.solve(A, UPPER, bounds=(0, None), minimize=objective, max_iter=0).x.tolist() == [0, 0]


def test_a_dense_problem_is_left_to_limap(monkeypatch):
    monkeypatch.setattr(library("clarabel"), "DefaultSolver", None)
    random = np.random.default_rng(0)
    B, point = random.normal(size=(300, 600)), random.normal(size=600)
    result = gpuproj.solve(B, 0, lower=0, minimize=Distance(point), kernels="library", gap=1e-8)
    assert (result.status, result.method) == ("optimal", "limap")
    assert result.x == pytest.approx(point - np.linalg.lstsq(B, B @ point)[0], abs=1e-3)


def test_a_side_that_stands_for_none_does_not_spoil_clarabel():
    library("clarabel")
    result = gpuproj.solve(A, UPPER, lower=-9e19, minimize=Distance([3, 3]))
    assert (result.status, result.method) == ("optimal", "clarabel") and result.x == pytest.approx([1.6, 1.2])


def test_a_convex_fit_gets_its_true_least_value():
    """Second differences are so ill-conditioned that Clarabel's usual regularisation hides them."""
    library("clarabel")
    n = 4000
    t = np.linspace(0, 1, n)
    y, second = np.sqrt(t), scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    result = gpuproj.solve(second, lower=0, minimize=Distance(y), max_iter=500)
    # The nearest convex function to a concave one is a straight line.
    least = np.sum((y - np.polyval(np.polyfit(t, y, 1), t)) ** 2) / 2
    assert result.status == "optimal" and result.objective == pytest.approx(least, rel=1e-4)


def test_a_small_problem_and_the_demo_never_load_the_compiler(tmp_path):
    program = (
        "from gpuproj.cli import main; main(['demo']); "
        "r = gpuproj.solve(gpuproj.generators.zlatev(600, 500, 10), minimize=gpuproj.Distance(1), method='limap', "
        "gap=0, tol=0, max_iter=3000); print(r.iterations > 300, 'numba' in sys.modules)"
    )
    assert in_a_new_cache(tmp_path, program).stdout.split()[-2:] == ["True", "False"]


def test_it_says_when_it_compiles_and_the_answer_is_the_same_whatever_the_cache_holds(tmp_path):
    program = (
        "r = gpuproj.solve([[1., 2], [3, 1]], [4, 6], x0=[5, 5], kernels='fused', method='daccim', verbose=True, "
        "progress=True); print(r.x.tobytes().hex())"
    )
    cold, warm = (in_a_new_cache(tmp_path, program) for _ in range(2))
    assert cold.stdout.count("Compiling kernels") == 1 and "Compiling kernels" in cold.stderr
    assert "Compiling" not in warm.stdout + warm.stderr and cold.stdout.split()[-1] == warm.stdout.split()[-1]
    # A crash can leave the index or the code of any kernel empty, or cut short.
    for place, file in enumerate(sorted(tmp_path.rglob("*.nb[ic]"))):
        file.write_bytes(file.read_bytes()[: (0, 0, 40, None, 40)[place % 5]])
    mended, again = (in_a_new_cache(tmp_path, program) for _ in range(2))
    assert "Compiling" in mended.stdout and "Compiling" not in again.stdout
    assert mended.stdout.split()[-1] == again.stdout.split()[-1] == warm.stdout.split()[-1]
