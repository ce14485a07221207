"""Clarabel as one of the default's solvers: its conic forms, when it is called, and how it is stopped."""

import os
import signal
import sys
import time

import conic
import numpy as np
import pytest
import scipy.sparse
from support import library, tune, violation

import gpuproj
from gpuproj import generators
from gpuproj.backends.cpu.fill import estimated_fill
from gpuproj.run.settings import DIRECT, INTERIOR
from gpuproj.run.solvers.clarabel import Clarabel

clarabel = library("clarabel")


@pytest.fixture
def at_once(monkeypatch):
    tune(monkeypatch, DIRECT, share=0)
    monkeypatch.setattr("gpuproj.run.scheduler.turns.DIRECT_SOLVERS", [Clarabel])


def chain(n=3000, **parts):
    """Isotonic regression, on which projections crawl and the factor is tiny."""
    y = np.linspace(0, 3, n) + np.random.default_rng(0).normal(size=n)
    steps = scipy.sparse.eye_array(n - 1, n) - scipy.sparse.eye_array(n - 1, n, k=1)
    return gpuproj.Problem(steps, 0, minimize=gpuproj.Distance(y), **parts)


def test_every_set_and_term(at_once):
    by = []
    for seed in range(40):
        problem = conic.random_problem(seed, sets=seed % 4, terms=1 + seed % 3)
        result = gpuproj.solve(problem, kernels="library", compromise=False)
        by.append((result.status, result.method))
        if result.status == "infeasible":
            conic.assert_proves(problem, result.certificate)
        else:
            assert result.status == "optimal" and violation(problem, result.x) <= 1e-6
            assert result.objective == pytest.approx(conic.value(problem.minimize, result.x))
            conic.assert_bounds(problem, result, 1e-9)
    assert by.count(("optimal", "clarabel")) >= 25 and by.count(("infeasible", "clarabel")) >= 5


def test_a_chain_is_handed_over_unless_the_method_is_named():
    from scipy.optimize import isotonic_regression

    problem = chain()
    result, y = gpuproj.solve(problem, kernels="library"), problem.minimize.terms[0][1].point
    assert (result.status, result.method) == ("optimal", "clarabel") and result.iterations < 200
    assert result.x == pytest.approx(isotonic_regression(y).x, abs=1e-3)
    assert gpuproj.solve(problem, kernels="library", method="limap", max_iter=200).method == "limap"


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_small_problem_on_a_device(double, at_once, monkeypatch, dtype):
    settings = {"backend": "cupy", "kernels": "library", "dtype": dtype, "max_iter": 40}
    problem = chain(200, constraints=[gpuproj.TotalVariation((200,), 1)])
    result = gpuproj.solve(problem, **settings)
    assert (result.status, result.method) == ("optimal", "clarabel") and np.ptp(result.x) == pytest.approx(1, abs=1e-3)
    tune(monkeypatch, INTERIOR, most_from_device=100)
    assert gpuproj.solve(problem, **settings).method == "limap"


def test_a_factor_that_is_too_large_is_never_made(at_once, monkeypatch):
    tune(monkeypatch, INTERIOR, most_fill=100)
    monkeypatch.setattr(clarabel, "DefaultSolver", None)
    assert gpuproj.solve(chain(), kernels="library", max_iter=30).method == "limap"


def test_ctrl_c_ends_its_solve(at_once, monkeypatch, ctrl_c):
    iterations, real = [], clarabel.DefaultSolver

    class Interrupted:
        def __init__(self, *data):
            self._solver = real(*data)

        def __getattr__(self, name):
            return getattr(self._solver, name)

        def set_termination_callback(self, should_stop):
            def watch(info):
                iterations.append(info.iterations)
                if len(iterations) == 2:
                    os.kill(os.getpid(), signal.SIGINT)
                    for _ in range(2000):
                        if should_stop(info):
                            break
                        time.sleep(0.005)
                return should_stop(info)

            self._solver.set_termination_callback(watch)

    monkeypatch.setattr(clarabel, "DefaultSolver", Interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        gpuproj.solve(chain(), kernels="library")
    assert len(iterations) == 2 and caught.value.result.x.shape == (3000,)


def test_without_it_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "clarabel", None)
    result = gpuproj.solve(chain(), kernels="library", max_iter=40)
    assert not result.success and "gpuproj[fast]" in result.message


@pytest.mark.parametrize("shape", ["chain", "grid", "dense", "random"])
def test_the_estimate_of_the_factor_is_of_the_right_order(shape):
    eye, random = scipy.sparse.eye_array(60), np.random.default_rng(0)
    step = eye - scipy.sparse.eye_array(60, k=1)
    A = {
        "chain": lambda: chain().A,
        "grid": lambda: scipy.sparse.vstack([scipy.sparse.kron(eye, step), scipy.sparse.kron(step, eye)]),
        "dense": lambda: random.normal(size=(900, 40)),
        "random": lambda: scipy.sparse.random_array((2000, 1000), density=0.005, rng=random),
    }[shape]()
    A, settings = scipy.sparse.csc_array(A), clarabel.DefaultSettings()
    (m, n), P = A.shape, scipy.sparse.eye_array(A.shape[1], format="csc")
    solver = clarabel.DefaultSolver(P, np.ones(n), A, np.ones(m), [clarabel.NonnegativeConeT(m)], settings)
    assert (
        0.4
        <= estimated_fill(scipy.sparse.block_array([[P, None], [A, scipy.sparse.eye_array(m)]])).entries
        / solver.get_info().linsolver.nnzL
        <= 12
    )


def test_with_no_compromise_a_proof_ends_the_solve():
    problem = generators.tomography(12, 8)
    problem = problem.replace(upper=problem.lower, bounds=(0, 0.5))
    whole, short = (gpuproj.solve(problem, compromise=each, method="limap") for each in (True, False))
    assert short.status == "infeasible" and short.iterations < whole.iterations
    conic.assert_proves(problem, short.certificate)
    with pytest.raises(TypeError, match="compromise must be True or False"):
        gpuproj.solve(problem, compromise="no")
