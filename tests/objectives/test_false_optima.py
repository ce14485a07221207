"""No false `optimal` or `unbounded`, and no bound above the least value."""

import os
from collections import Counter

import numpy as np
import pytest
import scipy.optimize
from conic import assert_bounds, assert_is_ray, value
from numpy.testing import assert_allclose
from planted import RAW_UNITS, line, planted
from support import INF, conflicting, roomy, violation

import gpuproj
from gpuproj import Ball, Cone, Distance, Linear, Norm, Problem, Quadratic, Quota, Squares, TotalVariation
from gpuproj.objectives import Objective

PROBLEMS, PARTS = int(os.environ.get("GPUPROJ_HUNT", "400")), 4
SETTINGS = [{"method": "limap"}, {}, {"method": "limap", "presolve": False}]


def cost_of_fixed_variables(problem):
    """In the terms that add up over the variables. The gap leaves it out, as it does a constant."""
    (low, high), cost = problem.bounds, 0.0
    x = np.where(low == high, low, 0)
    for factor, term in problem.minimize.terms:
        if isinstance(term, Distance):
            cost += factor * np.sum((low == high) * term.weights * (x - term.point) ** 2) / 2
        elif isinstance(term, Linear | Quadratic):
            cost += value(Objective(((factor, term),)), x)
    return cost


def is_decided(case, result, x):
    """Asserts that nothing in the result is false."""
    problem, least, constant, slack, _ = case
    assert result.status != "infeasible" and result.bound <= least + slack
    if result.status == "unbounded":
        assert least == -INF
    if result.status == "optimal":
        found = value(problem.minimize, x) + constant
        scale = max(abs(found - constant), abs(found - constant - cost_of_fixed_variables(problem)))
        assert found - least <= 1e-4 * scale + slack
    return result.status in ("optimal", "unbounded")


@pytest.mark.parametrize("part", range(PARTS))
def test_hunt_for_optima(part):
    counts = Counter()
    for seed in range(part * PROBLEMS // PARTS, (part + 1) * PROBLEMS // PARTS):
        case = planted(seed)
        result = gpuproj.solve(case.problem, max_iter=1000, kernels="library", **SETTINGS[seed % 3])
        try:
            counts[result.status if is_decided(case, result, result.x) else "undecided"] += 1
            if result.status == "unbounded":
                assert_is_ray(case.problem, result.certificate)
            elif result.status == "optimal":
                assert_bounds(case.problem, result, case.slack)
        except AssertionError as error:
            error.add_note(f"{seed=}")
            raise
    print(dict(counts))
    assert counts["optimal"] and counts["unbounded"] and counts["undecided"] <= 0.05 * counts.total()


def test_a_few_in_float32():
    decided = 0
    for seed in range(40):
        case = planted(seed)
        result = gpuproj.solve(case.problem, max_iter=200, dtype="float32", kernels="library")
        # The last rule of the gap then lets the sides move by 1e-4.
        is_by_tolerance = "could get no further" in result.message
        case = case._replace(slack=case.slack * (1e5 if is_by_tolerance else 1))
        decided += is_decided(case, result, result.x.astype(float))
    assert decided >= 34


def test_open_columns_are_repaired_on_every_backend(engine):
    B, target = np.array([[1.0, 0, 2], [1, 1, 0], [1, 2, 1], [1, 3, 5]]) * [1e-4, 1, 1e4], np.array([1.0, 0, 4, 2])
    result = engine.solve([[0, 1, 0], [1e-4, 1, 1e4]], [9, 90], minimize=Squares(B, target), gap=1e-2)
    least = np.linalg.lstsq(B / [1e-4, 1, 1e4], target)[1][0] / 2
    assert result.success and result.bound <= least * (1 + 1e-9) and result.objective <= 1.011 * least


@pytest.mark.parametrize("method", ["auto", "limap"])
@pytest.mark.parametrize("name", RAW_UNITS)
def test_raw_units_are_solved(name, method):
    keywords, least = RAW_UNITS[name]
    result = gpuproj.solve(**keywords, method=method)
    assert result.success and result.bound <= least + 1e-9 * abs(least)
    # An interior point stops short of a least value of zero, by the twelve digits of its target that the manual allows.
    zero = 1e-12 * abs(result.x).max() if result.method == "clarabel" and least == 0 else 1e-20
    assert value(keywords["minimize"].as_objective(), result.x) == pytest.approx(least, rel=1e-4, abs=zero)


def test_a_start_that_is_needlessly_far_excuses_nothing():
    result = gpuproj.solve([[-1, 1]], lower=10, minimize=Linear([-1, 1]), x0=[2.0**62, 2.0**62 + 4096], max_iter=300)
    assert not result.success or result.x[1] - result.x[0] == 10


@pytest.mark.parametrize("method", ["auto", "limap"])
@pytest.mark.parametrize(
    "problem",
    [
        Problem(minimize=Quadratic([[1, -1], [-1, 1]], [-1, 0])),
        Problem([[1, -1]], 1, bounds=(0, None), minimize=Linear([-1, 1 - 1e-9])),
        Problem(minimize=Squares([[1, -1]], 5) + Linear([-1e-6, 0])),
        Problem(constraints=[Cone(np.eye(3))], minimize=Linear([1, -1, -1])),
    ],
)
def test_rays_are_found(problem, method):
    result = gpuproj.solve(problem, method=method)
    assert result.status == "unbounded"
    assert_is_ray(problem, result.certificate)


def test_a_parabola_is_no_ray():
    """t² <= x, as a cone."""
    cone = Cone([[1, 0], [1, 0], [0, 2]], [1, -1, 0])
    result = gpuproj.solve(constraints=[cone], minimize=Linear([1e-7, -1]), max_iter=2000)
    assert result.status != "unbounded" and result.bound <= -2.5e6 * (1 - 1e-9)
    assert not result.success or result.objective == pytest.approx(-2.5e6, rel=1e-4)


@pytest.mark.parametrize("constant", ["offset", "fixed variable"])
def test_a_constant_does_not_widen_the_gap(constant):
    c, top = [-3, -2, -1, 1e9 * (constant != "offset")], [3, 3, 3, 1]
    minimize = Objective(((1.0, Linear(c)),), 1e9 * (constant == "offset"))
    result = gpuproj.solve([[1, 1, 1, 0]], 4, bounds=([0, 0, 0, 1], top), minimize=minimize, method="limap")
    assert result.success
    assert_allclose(result.x, [3, 1, 0, 1], atol=2e-3)


def test_abs_gap_ends_a_solve_sooner(without_clarabel):
    B = np.random.default_rng(0).normal(size=(60, 50))
    term = Squares(B, B @ np.arange(50.0))
    exact, rough = (gpuproj.solve(minimize=term, abs_gap=each) for each in (0, 1.0))
    assert exact.success and rough.success and rough.iterations < exact.iterations
    assert exact.objective < 1e-12 < rough.objective <= 1
    with pytest.raises(ValueError, match="abs_gap"):
        gpuproj.solve(minimize=term, abs_gap=-1)


def test_many_open_columns_with_no_factor(monkeypatch):
    monkeypatch.setattr("gpuproj.methods.proof.repair.Repair._solver", None)
    random = np.random.default_rng(0)
    B, target = random.random((300, 80)), random.normal(size=300) + 3
    problem = Problem(bounds=(0, None), minimize=Squares(B, target))
    result, least = gpuproj.solve(problem), scipy.optimize.nnls(B, target)[1] ** 2 / 2
    assert result.success and result.bound <= least <= result.objective * (1 + 1e-12)
    assert_bounds(problem, result, 1e-9)


def test_a_singular_quadratic_in_float32_is_convex():
    v = np.float32([0.6, -0.5])
    result = gpuproj.solve(minimize=Quadratic(np.outer(v, v), v), bounds=(-5, 5))
    assert result.success and result.objective == pytest.approx(-0.5, rel=1e-4)


QUOTA = Quota(np.eye(8), 0.25, upper=0.5)
KINDS = {
    "feasible": roomy()[0],
    "infeasible": conflicting(),
    "nearest": Problem([[1, 1]], 1, minimize=Distance([3, 3])),
    "linear": roomy()[0].replace(minimize=Linear(1)),
    "no rows": Problem(minimize=Squares(*line(1990, 1))),
    "zero": Problem(minimize=Norm(np.eye(2), [1, 2]) + Quadratic(np.zeros((2, 2)))),
    "no point": conflicting().replace(minimize=Distance()),
    "ray": Problem([[1, -1]], 1, bounds=(0, None), minimize=Linear([-1, 0])),
    "set": Problem(constraints=[Ball(3, 1)], minimize=TotalVariation((2, 2)) + Distance()),
    "quota": Problem(np.ones((1, 8)), lower=9, constraints=[QUOTA]),
    "quota and objective": Problem(np.ones((1, 8)), lower=9, constraints=[QUOTA], minimize=Distance()),
    "empty row": Problem([[0, 0]], -1, minimize=Distance()),
}
VERDICTS = {"infeasible": ("infeasible", "no point", "empty row"), "unbounded": ("ray",)}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_small_limit_ends_the_solve(kind, dtype):
    limits = [{"max_iter": count} for count in range(6)] + [{"time_limit": each} for each in (0, 1e-9, 1e-4, 3e-3)]
    for limit in limits:
        result = gpuproj.solve(KINDS[kind], dtype=dtype, **limit)
        assert result.iterations <= limit.get("max_iter", INF) and kind in VERDICTS.get(result.status, KINDS)
        if result.status in ("feasible", "optimal", "unbounded"):
            assert violation(KINDS[kind], result.x) <= 1e-4


def test_a_point_far_along_a_flat_direction_of_a_quadratic_is_not_taken_for_large_data():
    """The objective falls along (1, 0, -4), which runs along the cone. Clarabel stops 1e11 out on that line."""
    objective = Quadratic([[64, 0, 16], [0, 0, 0], [16, 0, 4]], [160, 0, 40]) + Linear([3.875, -0.75, 1])
    cone = Cone([[4, -0.5, 1], [8, -0.5, 2], [0, 0, 0], [0, -0.5, 0]], [15, 19, -4, -2], sizes=[3, 1])
    problem = Problem(bounds=([-2, -INF, -INF], INF), constraints=[cone], minimize=2.0**29 * objective)
    result = gpuproj.solve(problem, max_iter=1000)
    assert result.status == "unbounded" and result.bound == -INF
    assert_is_ray(problem, result.certificate)
