import signal
import sys
import threading
import time

import numpy as np
import pytest
import scipy.sparse
from support import assert_proves, violation

import gpuproj
from gpuproj.run import simplex


def stubborn(conflict=False, n=60):
    """So ill-conditioned that steps gain next to nothing."""
    random = np.random.default_rng(0)
    U, V = (np.linalg.qr(random.normal(size=(n, n)))[0] for _ in range(2))
    A = U * np.geomspace(1, 1e-6, n) @ V
    b = A @ (1e4 * random.uniform(-conflict, 1, n))
    return gpuproj.Problem(scipy.sparse.csr_array(A), b, lower=b, bounds=(0, None))


@pytest.fixture(autouse=True)
def early_turns(monkeypatch):
    monkeypatch.setattr("gpuproj.methods.limap.stages.PLAIN_STEPS", 10**6)
    monkeypatch.setattr(simplex, "_FIRST_STRETCH", 0)
    monkeypatch.setattr(simplex, "_LEAST_STEPS", 5)
    monkeypatch.setattr(simplex, "_GAINING", 0)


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


def test_limap_by_name_never_calls_it(monkeypatch):
    monkeypatch.setattr(simplex.Simplex, "turn", None)
    for method in ("limap", gpuproj.LIMAP()):
        result = gpuproj.solve(stubborn(), method=method, max_iter=100)
        assert (result.status, result.method) == ("iteration_limit", "limap") and "HiGHS" not in result.message


@pytest.mark.parametrize("proposal", [(np.ones(60), None), (None, np.ones(60))], ids=["point", "ray"])
def test_what_it_proposes_is_judged(monkeypatch, proposal):
    monkeypatch.setattr(simplex.Simplex, "turn", lambda *_: proposal)
    monkeypatch.setattr(simplex.Simplex, "starts_afresh", False)
    result = gpuproj.solve(stubborn(), max_iter=100)
    assert (result.status, result.method) == ("iteration_limit", "limap")


def test_without_highspy_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    assert "gpuproj[fast]" in gpuproj.solve(stubborn(), max_iter=100).message


def test_a_turn_keeps_to_the_time_limit(monkeypatch):
    limits, solve = [], simplex._solve

    def noted(highspy, highs):
        limits.append(highs.getOptionValue("time_limit")[1])
        return solve(highspy, highs)

    monkeypatch.setattr(simplex, "_solve", noted)
    gpuproj.solve(stubborn(), time_limit=1000)
    assert 0 < limits[0] < 1000


def test_ctrl_c_ends_a_turn(monkeypatch, request):
    import highspy

    # A shell starts a background job with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    cancelled = threading.Event()

    def until_cancelled(*_):
        time.sleep(0.1)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        assert cancelled.wait(60)

    monkeypatch.setattr(simplex, "_solve", until_cancelled)
    monkeypatch.setattr(highspy.Highs, "cancelSolve", lambda _: cancelled.set())
    with pytest.raises(KeyboardInterrupt) as caught:
        gpuproj.solve(stubborn())
    assert cancelled.is_set() and caught.value.result.status == "stopped"
