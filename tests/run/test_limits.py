"""What a solve hands back when a limit ends it."""

import numpy as np
import pytest
from support import INF, METHODS, half_squares, ill_conditioned, tune

import gpuproj
from gpuproj.backends.cpu.lapack_solver import LapackSolver
from gpuproj.methods.work import Work
from gpuproj.run.settings import INTERIOR


def hopeless():
    """No dose at all is a violation of 1, and any dose to the target is a far larger one of the organ's limit."""
    A = np.random.default_rng(0).uniform(0.1, 1, (45, 12))
    is_target = np.arange(45) < 40
    return gpuproj.Problem(A, np.where(is_target, INF, 1), lower=np.where(is_target, 60, -INF), bounds=(0, None))


@pytest.mark.parametrize("method", METHODS)
def test_the_nearest_point_and_not_the_start(method):
    problem, seen = hopeless(), []
    result = gpuproj.solve(problem, method=method, max_iter=3, callback=lambda each: seen.append(each.x))
    assert result.status == "iteration_limit" and result.violation > 1
    assert half_squares(problem, result.x) < half_squares(problem, np.zeros(12)) / 2
    # The paper's methods leave the bounds, and judge a point before it is brought back.
    rivals = seen if method == "auto" else seen[-1:]
    assert half_squares(problem, result.x) <= 1.001 * min(half_squares(problem, x.clip(0)) for x in rivals)


@pytest.mark.parametrize("minimize", [None, gpuproj.Distance()], ids=["no objective", "objective"])
def test_on_every_backend(engine, minimize):
    problem = hopeless()
    result = engine.solve(problem, method="limap", max_iter=2, minimize=minimize)
    assert half_squares(problem, engine.get(result.x)) < half_squares(problem, np.zeros(12)) / 2


@pytest.mark.parametrize("limit", [1, 2, 3])
def test_a_feasible_start_gives_way_to_a_better_solution(limit):
    A = hopeless().A
    result = gpuproj.solve(bounds=(0, None), minimize=gpuproj.Squares(A, 60), method="limap", max_iter=limit)
    assert result.status == "feasible" and result.objective == pytest.approx(np.sum((A @ result.x - 60) ** 2) / 2)
    assert result.objective < 45 * 60**2 / 20


def test_no_factor_starts_that_would_end_after_the_time_limit(monkeypatch):
    """Each is made to look as if it took an hour, which the steps would otherwise pay for at once."""
    monkeypatch.setattr(LapackSolver, "time", lambda *_: 3.6e12)
    monkeypatch.setattr(Work, "of_factorisation", lambda _, time, *others: 1.0 if time < INF else INF)
    monkeypatch.setattr(
        "gpuproj.backends.cpu.library.host_solver", lambda backend, terms, *_, **__: LapackSolver(backend, terms)
    )
    factorise, calls = LapackSolver.factorise, []
    monkeypatch.setattr(LapackSolver, "factorise", lambda *given: calls.append(1) or factorise(*given))
    problem = ill_conditioned().replace(bounds=None, minimize=gpuproj.Squares(np.eye(60)))
    for seconds, is_started in ((600, False), (1e5, True)):
        gpuproj.solve(problem, method="limap", max_iter=120, time_limit=seconds)
        assert bool(calls) == is_started


def test_a_shared_matrix_counts_for_each_copy_that_clarabel_would_get(monkeypatch):
    monkeypatch.setattr("gpuproj.run.solvers.clarabel.ConicModel", None)
    tune(monkeypatch, INTERIOR, most_entries=5000)
    B = gpuproj.SharedMatrix(np.random.default_rng(0).normal(size=(30, 20)))
    balls = [gpuproj.NormBound(B, 0, 1 + k) for k in range(20)]
    assert gpuproj.solve(constraints=balls, minimize=gpuproj.Distance(1)).method == "limap"
