"""Limits, callbacks, interrupts, threads and processes, and what a result says."""

import concurrent.futures
import itertools
import pickle
import time
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import INF, METHODS, conflicting, python, roomy, violation

import gpuproj
from gpuproj import Problem, Status, generators


@pytest.mark.parametrize("method", ["auto", "daccim", "acipa"])
def test_a_limit_returns_the_best_point_seen(engine, method):
    problem = generators.tomography(8, 6)
    steps = 3 if method == "acipa" else 17
    result = engine.solve(problem, method=method, max_iter=steps)
    assert (result.status, result.iterations, len(result.history)) == ("iteration_limit", steps, steps + 1)
    assert violation(problem, engine.get(result.x)) == pytest.approx(result.violation)
    seen = engine.iterates(problem, method=method, max_iter=steps)
    best = np.vstack([np.zeros(64), seen])[result.history["violation"].argmin()]
    engine.assert_same(engine.get(result.x), best.clip(0, 1))
    assert "max_iter" in result.message


@pytest.mark.parametrize("method", ["daccim", "epacim", "acipa"])
def test_with_no_limit_given_a_solve_still_ends(method):
    result = gpuproj.solve(conflicting(m=6, n=2), method=method)
    assert result.status in ("iteration_limit", "stalled") and 'method="auto"' in result.message


@pytest.mark.parametrize("method", METHODS)
def test_the_time_limit_ends_the_iteration_in_which_it_passes(monkeypatch, method):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    result = gpuproj.solve(
        generators.tomography(12, 8), method=method, time_limit=2.5, callback=lambda _: clock.append(clock.pop() + 1)
    )
    assert (result.status, result.iterations, result.seconds) == ("time_limit", 3, 3)


@pytest.mark.parametrize("method", ["acipa", "epa"])
def test_the_time_limit_also_ends_inner_steps(monkeypatch, method):
    # The clock ticks whenever it is read: at the start, at the first look, and then in each inner step.
    monkeypatch.setattr(time, "perf_counter", itertools.count().__next__)
    result = gpuproj.solve(generators.zlatev(600, 500, 10), method=method, time_limit=3)
    assert (result.status, result.iterations) == ("time_limit", 1) and result.passes < 5


def test_a_callback_can_keep_x_and_stop(engine):
    seen = []

    def watch(iterate):
        seen.append((iterate.iteration, engine.get(iterate.x).copy(), iterate.x))
        return iterate.iteration == 3

    result = engine.solve(generators.tomography(8, 6), callback=watch)
    assert (result.status, [step[0] for step in seen]) == (Status.STOPPED, [1, 2, 3])
    for _, then, now in seen:
        assert_array_equal(then, engine.get(now))


def test_a_callback_that_spoils_its_x_does_no_harm():
    problem, _ = roomy()
    assert_array_equal(gpuproj.solve(problem, callback=lambda step: step.x.fill(np.nan)).x, gpuproj.solve(problem).x)


@pytest.mark.parametrize("method", METHODS)
def test_ctrl_c_carries_the_best_result(method):
    def interrupt(iterate):
        if iterate.iteration == 2:
            raise KeyboardInterrupt

    problem = generators.tomography(8, 6)
    with pytest.raises(KeyboardInterrupt) as caught:
        gpuproj.solve(problem, method=method, callback=interrupt)
    result = caught.value.result
    assert result.status == "stopped" and result.violation == pytest.approx(violation(problem, result.x))
    assert result.violation < violation(problem, np.zeros(64))


def test_passes_count_entries_read():
    # A product and a transposed one at the start and after each of five steps. At a limit, two points are
    # candidates for the result, and each takes a product to verify.
    assert gpuproj.solve(generators.random(40, 10), method="daccim", max_iter=5, kernels="library").passes == 7


def test_max_residual_is_in_the_users_units():
    result = gpuproj.solve([[30, 40], [0, 1]], [-100, -0.5], max_iter=0)
    assert (result.violation, result.max_residual) == (1, 100)


def test_a_result_is_short_and_can_be_pickled():
    result = gpuproj.solve(conflicting())
    assert repr(result).startswith("Result(infeasible, ") and len(repr(result)) < 120
    assert pickle.loads(pickle.dumps(result)).report() == result.report()


@pytest.mark.parametrize("method", ["auto", "daccim", "acipa"])
@pytest.mark.parametrize("threads", [1, 2, 5])
def test_threaded_kernels_repeat_bit_for_bit(method, threads):
    problem = generators.zlatev(3000, 2000, 60)
    runs = [gpuproj.solve(problem, method=method, kernels="fused", threads=threads, max_iter=4).x for _ in range(2)]
    assert_array_equal(*runs)
    assert violation(problem, runs[0]) == pytest.approx(
        gpuproj.solve(problem, method=method, max_iter=4, kernels="library").violation, rel=1e-3
    )


CONCURRENT = """
import concurrent.futures as futures, multiprocessing, gpuproj

def answer(seed):
    return gpuproj.solve(gpuproj.generators.random(1500, 300, 0.5, seed=seed), kernels="fused", threads=2).x.tobytes()

if __name__ == "__main__":
    expected = list(map(answer, range(4)))
    pools = [futures.ProcessPoolExecutor(2, multiprocessing.get_context(way)) for way in ("fork", "spawn")]
    for pool in [*pools, futures.ThreadPoolExecutor(4)]:
        with pool:
            assert list(pool.map(answer, range(4))) == expected
"""


def test_threads_and_process_pools_give_the_same_answers(tmp_path):
    (script := tmp_path / "concurrent_solves.py").write_text(CONCURRENT)
    run = python(script)
    assert run.returncode == 0, run.stderr


def test_one_problem_can_be_solved_from_several_threads():
    problem = generators.tomography(24, 20)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: gpuproj.solve(problem), range(4)))
    assert len({(result.x.tobytes(), result.passes) for result in results}) == 1


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("method", ["auto", "daccim", "acipa"])
def test_fused_kernels_need_at_most_one_more_copy_of_a(method, dtype):
    problem = generators.zlatev(6000, 5000, 300)
    A, settings = problem.A, {"method": method, "kernels": "fused", "max_iter": 12, "dtype": dtype}
    gpuproj.solve(A, problem.upper, **settings)
    tracemalloc.start()
    gpuproj.solve(A, problem.upper, **settings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    vectors = 8 * 40 * sum(A.shape)
    # These rows have runs of adjacent columns, so the manual allows two bytes an entry.
    assert peak <= vectors + 2 * A.nnz + (0 if dtype == "float64" else A.data.nbytes + A.indices.nbytes)


def test_import_and_a_tiny_solve_load_no_extra():
    extras = "llvmlite", "cupy", "clarabel", "highspy", "matplotlib", "mpi4py", "tqdm"
    run = python("-c", f"import sys, gpuproj; gpuproj.solve([[1, 2]], -1); print(set({extras}) & set(sys.modules))")
    assert run.stdout.strip() == "set()", run.stderr


def test_a_missing_extra_gives_its_install_command():
    run = python("-c", "import sys, gpuproj; sys.modules['llvmlite'] = None; gpuproj.solve([[1]], 1, kernels='fused')")
    assert 'pip install "gpuproj[fast]"' in run.stderr


def test_the_report_names_the_groups_in_conflict():
    A, lower, upper = [[2, 0], [2, 0], [0, 1], [0, 3]], [-INF, 8, 0, 0], [4, INF, 1, 5]
    report = gpuproj.solve(Problem(A, upper, lower=lower, groups=["cap", "floor", "spare", "spare"])).report()
    table = {cells[0]: cells[1:] for cells in map(str.split, report.splitlines()) if cells}
    assert table["cap"] == table["floor"] == ["1", "1", "2", "50.0%"]
    assert table["spare"] == ["2", "0", "0", "0.0%"]
    assert report.endswith(("carried by: cap, floor.", "carried by: floor, cap."))


def test_results_share_a_plot(tmp_path):
    first, second = (gpuproj.solve(roomy()[0], method=method) for method in ("auto", "daccim"))
    ax = second.plot(tmp_path / "both.png", ax=first.plot(tmp_path / "one.png"))
    assert [line.get_label() for line in ax.lines] == ["limap", "daccim"]
    assert_array_equal(ax.lines[1].get_xdata(), second.history["passes"])
    assert (tmp_path / "both.png").read_bytes().startswith(b"\x89PNG")
