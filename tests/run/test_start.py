"""A short start: who goes first on a small problem, and when anything is compiled."""

import os
import pickle

import numpy as np
import pytest
import scipy.sparse
from support import library, need_double, python, violation

import gpuproj
from gpuproj import Distance, Linear
from gpuproj.backends import compile_time

A, UPPER = [[1, 2], [3, 1]], [4, 6]


def in_a_new_cache(folder, program):
    library("llvmlite")
    run = python("-c", f"import sys, gpuproj; {program}", env=os.environ | {"GPUPROJ_CACHE_DIR": str(folder)})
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


def test_no_factor_is_prepared_for_a_start_at_zero(monkeypatch):
    monkeypatch.setattr("gpuproj.backends.cpu.library.host_solver", None)
    scan = gpuproj.generators.tomography(16, 10)
    terms = gpuproj.Squares(scan.A, scan.upper) + gpuproj.TotalVariation((16, 16))
    result = gpuproj.solve(minimize=terms, bounds=(0, 1), method="limap", callback=lambda _: True)
    assert result.iterations == 1 and result.objective < scan.upper @ scan.upper / 2


def test_a_small_problem_and_the_demo_never_load_the_compiler(tmp_path):
    program = (
        "from gpuproj.cli import main; main(['demo']); "
        "r = gpuproj.solve(gpuproj.generators.zlatev(600, 500, 10), minimize=gpuproj.Distance(1), method='limap', "
        "gap=0, tol=0, max_iter=3000); print(r.iterations > 300, 'llvmlite' in sys.modules)"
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
    # A crash can leave the code of any kernel empty, or cut short.
    for place, file in enumerate(sorted(tmp_path.glob("*/*"))):
        file.write_bytes(file.read_bytes()[: (0, 0, 40, None, 40)[place % 5]])
    mended, again = (in_a_new_cache(tmp_path, program) for _ in range(2))
    assert "Compiling" in mended.stdout and "Compiling" not in again.stdout
    assert mended.stdout.split()[-1] == again.stdout.split()[-1] == warm.stdout.split()[-1]


# Every kernel seems to take ten seconds, so that the machine's own speed decides nothing.
SLOW_COMPILER = """
import pickle
from gpuproj.backends import compile_time
count = compile_time._count
compile_time._count = lambda seconds: count(10)
problem, seen = gpuproj.generators.tomography(64, 40), []
short = gpuproj.solve(problem, time_limit=100, callback=lambda iterate: seen.append(iterate.iteration))
batch = gpuproj.project(problem, [short.x, 0 * short.x], time_limit=90, max_iter=3)
asked = gpuproj.solve(problem, time_limit=100, kernels="fused")
later = gpuproj.solve(problem, time_limit=100)
sys.stdout.buffer.write(pickle.dumps((short, seen, batch, asked, later)).hex().encode())
"""


def test_a_short_limit_is_not_spent_on_compiling(tmp_path):
    short, seen, batch, asked, later = pickle.loads(bytes.fromhex(in_a_new_cache(tmp_path, SLOW_COMPILER).stdout))
    for result in (short, batch[1]):
        assert result.kernels == "library" and "the library kernels did the work" in result.message
    assert violation(gpuproj.generators.tomography(64, 40), short.x) <= 1e-6 and batch[1].iterations == 3
    assert seen == list(range(1, short.iterations + 1))
    assert asked.kernels == "fused" and "Compiling kernels took" in asked.message
    assert "time limit of 100 s" in asked.message
    assert later.kernels == "fused" and "Compiling" not in later.message and (later.x == asked.x).all()


@pytest.mark.parametrize("is_slow", [False, True])
def test_cupy_is_announced_if_it_takes_longer_than_loading_would(monkeypatch, capsys, is_slow):
    need_double()
    from gpuproj.backends.cuda import launch

    monkeypatch.setattr(compile_time, "_LONGEST_LOAD", -1 if is_slow else 1e9)
    monkeypatch.setattr(compile_time, "_count", lambda seconds, count=compile_time._count: count(100))
    launch._module.cache_clear(), launch.row_kernel.cache_clear()
    sparse = scipy.sparse.csr_array(np.array(A, float))
    result = gpuproj.solve(sparse, UPPER, x0=[5, 5], backend="cupy", kernels="fused", verbose=True, time_limit=300)
    assert capsys.readouterr().out.count("Compiling kernels.") == is_slow
    assert result.success and ("Compiling kernels took" in result.message) == is_slow


def test_a_compiler_that_is_too_old_is_named(monkeypatch):
    monkeypatch.setattr(library("llvmlite"), "__version__", "0.44.0")
    with pytest.raises(ImportError, match=r"0\.44\.0 is too old.*gpuproj\[fast\]"):
        gpuproj.solve(A, UPPER, kernels="fused")
    with pytest.warns(RuntimeWarning, match="too old"):
        assert gpuproj.solve(np.ones((500, 500)), -1).kernels == "library"
