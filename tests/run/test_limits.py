"""What a solve hands back when a limit ends it."""

import numpy as np
import pytest
from support import INF, METHODS, half_squares

import gpuproj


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
