"""The dual method, where `solve` chooses it."""

import conic
import numpy as np
import pytest
from support import INF, conflicting, few_rows_matter, ill_conditioned, roomy, tune, violation

import gpuproj
from gpuproj import Distance, generators
from gpuproj.run.settings import DUAL

pytestmark = pytest.mark.usefixtures("at_any_size")


@pytest.fixture
def at_any_size(monkeypatch):
    tune(monkeypatch, DUAL, least_size=0, violated_share=0)
    monkeypatch.setattr("gpuproj.run.scheduler.turns.DIRECT_SOLVERS", [])


@pytest.mark.parametrize("seed", range(4))
def test_it_finds_the_nearest_point(kernels, seed):
    random, (problem, point) = np.random.default_rng(seed), roomy(seed, bounded=seed % 2)
    lower, upper = (np.where(np.arange(30) < 2, problem.A @ point, side) for side in (problem.lower, problem.upper))
    objective = Distance(5 * random.normal(size=8), random.uniform(0.5, 2, 8)) + 0.5 * Distance(1)
    problem = problem.replace(lower=lower, upper=upper, minimize=objective)
    result = gpuproj.solve(problem, kernels=kernels)
    assert (result.status, result.method) == ("optimal", "dual") and violation(problem, result.x) <= 1e-6
    assert conic.value(objective, result.x) == pytest.approx(conic.by_clarabel(problem)[1], rel=1e-4)
    conic.assert_bounds(problem, result, 1e-9)
    assert gpuproj.solve(problem, x0=result, kernels=kernels).success


def test_limap_takes_over_where_it_is_slow():
    result = gpuproj.solve(conflicting(), minimize=Distance())
    assert (result.status, result.method) == ("infeasible", "limap")
    result = gpuproj.solve(ill_conditioned(), minimize=Distance(), gap=1e-2)
    assert result.status in ("optimal", "feasible") and violation(ill_conditioned(), result.x) <= 1e-6


def test_a_limit_leaves_time_to_restore_feasibility():
    problem = generators.zlatev(600, 500, 10)
    result = gpuproj.solve(problem, minimize=Distance(), max_iter=100, gap=0)
    assert result.iterations <= 100 and violation(problem, result.x) <= 1e-6
    assert 249.9 <= result.bound <= 250 <= result.objective * (1 + 1e-6) <= 250.1


@pytest.mark.parametrize("given", [{"method": "limap"}, {"callback": print}, {"minimize": Distance(9, [0] + [1] * 7)}])
def test_where_it_is_not_used(given):
    assert gpuproj.solve(roomy()[0], **{"minimize": Distance(9)} | given).method == "limap"


def test_few_violated_rows_are_left_to_the_working_set(monkeypatch):
    tune(monkeypatch, DUAL, violated_share=0.25)
    problem = few_rows_matter().replace(bounds=(0, INF))
    assert gpuproj.solve(problem, minimize=Distance(), gap=1e-2).method == "limap"
