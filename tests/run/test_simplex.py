import signal
import sys
import threading
import time

import numpy as np
import pytest
import scipy.sparse
from support import assert_proves, library, tune, violation

import gpuproj
from gpuproj.methods.limap.settings import DIRECTIONS
from gpuproj.run.settings import DIRECT, SCHEDULE, SIMPLEX
from gpuproj.run.solvers import highs, highs_model
from gpuproj.run.solvers.base import Candidate


def stubborn(conflict=False, n=60):
    """So ill-conditioned that steps gain next to nothing."""
    random = np.random.default_rng(0)
    U, V = (np.linalg.qr(random.normal(size=(n, n)))[0] for _ in range(2))
    A = U * np.geomspace(1, 1e-6, n) @ V
    b = A @ (1e4 * random.uniform(-conflict, 1, n))
    return gpuproj.Problem(scipy.sparse.csr_array(A), b, lower=b, bounds=(0, None))


@pytest.fixture(autouse=True)
def early_highs(monkeypatch):
    tune(monkeypatch, DIRECTIONS, unscaled_steps=10**6)
    tune(monkeypatch, SCHEDULE, horizon=0, review_time=0, review_steps=5)


@pytest.mark.parametrize("backend", ["numpy", "cupy"])
@pytest.mark.parametrize("conflict", [False, True])
def test_it_decides_and_says_so(request, backend, conflict):
    if backend == "cupy":
        request.getfixturevalue("double")
    problem = stubborn(conflict)
    result, again = (gpuproj.solve(problem, backend=backend, kernels="library", max_iter=200) for _ in range(2))
    assert result.method == "highs" and result.success != conflict
    assert backend == "cupy" or (np.array_equal(result.x, again.x) and result.iterations == again.iterations)
    if conflict:
        assert_proves(problem, result.certificate, result.x)
    else:
        assert violation(problem, result.x) <= 1e-6


@pytest.mark.parametrize("conflict", [False, True])
@pytest.mark.parametrize("tiny_entry", [0, 1e-10])
@pytest.mark.parametrize("most_presolved", [0, 10**6])
def test_each_attempt_decides_over_several_slices(without_clarabel, monkeypatch, most_presolved, tiny_entry, conflict):
    """The last row is one for HiGHS's presolve to remove, with an entry that HiGHS would refuse by default."""
    tune(monkeypatch, SIMPLEX, most_presolved=most_presolved, quick_time=0)
    tune(monkeypatch, DIRECT, share=0)
    monkeypatch.setattr("gpuproj.methods.system.System.step_time", 2e4)
    slices, advance = [], highs.Highs.advance
    monkeypatch.setattr(highs.Highs, "advance", lambda *arguments: slices.append(1) or advance(*arguments))
    hard = stubborn(conflict)
    A = scipy.sparse.vstack([hard.A, np.r_[1, tiny_entry, np.zeros(58)][None]])
    problem = gpuproj.Problem(A, np.append(hard.upper, np.inf), lower=np.append(hard.lower, -1), bounds=(0, None))
    result = gpuproj.solve(problem, max_iter=1000, presolve=False)
    assert result.method == "highs" and result.success != conflict and len(slices) > 1
    if conflict:
        assert_proves(problem, result.certificate, result.x)


def test_limap_by_name_never_calls_it(monkeypatch):
    monkeypatch.setattr(highs.Highs, "advance", None)
    for method in ("limap", gpuproj.LIMAP()):
        result = gpuproj.solve(stubborn(), method=method, max_iter=100)
        assert (result.status, result.method) == ("iteration_limit", "limap") and "HiGHS" not in result.message


@pytest.mark.parametrize("proposal", [(np.ones(60), None), (None, np.ones(60))], ids=["point", "certificate"])
def test_what_it_proposes_is_verified(without_clarabel, monkeypatch, proposal):
    monkeypatch.setattr(highs.Highs, "advance", lambda *_: Candidate(*proposal))
    monkeypatch.setattr(highs.Highs, "is_midway", True)
    result = gpuproj.solve(stubborn(), max_iter=100)
    assert (result.status, result.method) == ("iteration_limit", "limap")


def test_without_highspy_the_message_says_what_to_install(monkeypatch):
    for name in ("highspy", "clarabel"):
        monkeypatch.setitem(sys.modules, name, None)
    assert "gpuproj[fast]" in gpuproj.solve(stubborn(), max_iter=100).message


def test_a_slice_keeps_to_the_time_limit(monkeypatch):
    limits, limited = [], highs_model.Attempt._limited

    def noted(*arguments):
        solver = limited(*arguments)
        limits.append(solver.getOptionValue("time_limit")[1])
        return solver

    monkeypatch.setattr(highs_model.Attempt, "_limited", noted)
    gpuproj.solve(stubborn(), time_limit=1000)
    assert 0 < limits[0] < 1000


def test_ctrl_c_ends_a_slice(monkeypatch, ctrl_c):
    import highspy

    cancelled = threading.Event()
    tune(monkeypatch, DIRECT, instant=0)

    def until_cancelled(*_):
        time.sleep(0.1)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        assert cancelled.wait(60)

    monkeypatch.setattr(highs_model.Attempt, "advance", until_cancelled)
    monkeypatch.setattr(highspy.Highs, "cancelSolve", lambda _: cancelled.set())
    with pytest.raises(KeyboardInterrupt) as caught:
        gpuproj.solve(stubborn())
    assert cancelled.is_set() and caught.value.result.status == "stopped"


def test_the_users_own_highs_keeps_its_threads(monkeypatch):
    highspy, seen = library("highspy"), []
    set_option = highspy.Highs.setOptionValue

    def own_call():
        highs = highspy.Highs()
        set_option(highs, "output_flag", False), set_option(highs, "threads", 4)
        highs.addVar(0, 1)
        return highs.run()

    def ours(**keywords):
        result = gpuproj.solve([[1, 2], [3, 1]], [4, 6], bounds=(0, None), minimize=gpuproj.Linear(-1), **keywords)
        assert result.method == "highs" and result.x == pytest.approx([1.6, 1.2])

    monkeypatch.setattr(highspy.Highs, "setOptionValue", lambda *call: (seen.append(call[1:]), set_option(*call))[1])
    try:
        ours()
        assert own_call() == highspy.HighsStatus.kOk
        ours(threads=3)
        assert ("threads", 3) in seen and own_call() == highspy.HighsStatus.kOk
    finally:
        highspy.Highs.resetGlobalScheduler(True)
