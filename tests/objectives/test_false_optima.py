"""No false `optimal` or `unbounded`, and no bound above the least value."""

import os
from collections import Counter

import numpy as np
import pytest
import scipy.optimize
from conic import assert_bounds, assert_is_ray, value
from numpy.testing import assert_allclose
from planted import planted
from support import INF, conflicting, roomy, violation

import gpuproj
from gpuproj import Ball, Cone, Distance, Linear, Norm, Problem, Quadratic, Quota, Squares, TotalVariation
from gpuproj.objectives import Objective

PROBLEMS, PARTS = int(os.environ.get("GPUPROJ_HUNT", "400")), 4
SETTINGS = [{"method": "limap"}, {}, {"method": "limap", "presolve": False}]


def is_decided(case, result, x):
    """Asserts that nothing in the result is false."""
    problem, least, constant, slack, _ = case
    assert result.status != "infeasible" and result.bound <= least + slack
    if result.status == "unbounded":
        assert least == -INF
    if result.status == "optimal":
        found = value(problem.minimize, x) + constant
        assert found - least <= 1e-4 * abs(found - constant) + slack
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
    for seed in range(40):
        case = planted(seed)
        result = gpuproj.solve(case.problem, max_iter=200, dtype="float32", kernels="library")
        # The last rule of the gap then lets the sides move by 1e-4.
        is_by_tolerance = "could get no further" in result.message
        is_decided(case._replace(slack=case.slack * (1e5 if is_by_tolerance else 1)), result, result.x.astype(float))


def test_open_columns_are_repaired_on_every_backend(engine):
    B, target = np.array([[1.0, 0, 2], [1, 1, 0], [1, 2, 1], [1, 3, 5]]) * [1e-4, 1, 1e4], np.array([1.0, 0, 4, 2])
    result = engine.solve([[0, 1, 0], [1e-4, 1, 1e4]], [9, 90], minimize=Squares(B, target), gap=1e-2)
    least = np.linalg.lstsq(B / [1e-4, 1, 1e4], target)[1][0] / 2
    assert result.success and result.bound <= least * (1 + 1e-9) and result.objective <= 1.011 * least


def line(start, step):
    return np.c_[start + step * np.arange(4), np.ones(4)], [0, 11, 19, 30]


def timestamps(start, apart=10):
    bounds = [start, start + 100], [start + 200] * 2
    return {"A": [[-1, 1]], "lower": apart, "bounds": bounds, "minimize": Linear([-1, 1])}


YEARS = np.arange(1990.0, 2025)
NOISE = np.random.default_rng(0).normal(size=YEARS.size)
FAR = {
    "mean": ({"minimize": Squares([[1], [1]], [1e4, 3e4])}, 1e8),
    "mean of timestamps": ({"minimize": Squares(np.ones((2, 1)), [1e12, 1e12 + 10])}, 25),
    "line in seconds": ({"minimize": Squares(*line(1.7e9, 60))}, 0.9),
    "line in milliseconds": ({"minimize": Squares(*line(1.7e12, 6e4))}, 0.9),
    "line in the 1-norm": ({"minimize": Norm(*line(1.7e9, 60), order=1)}, 2),
    "line in the largest miss": ({"minimize": Norm(*line(1.7e9, 60), order=INF)}, 0.75),
    "tiny root": ({"minimize": Squares([[1e9]], [1]), "bounds": (0, None)}, 0),
    "timestamps": (timestamps(1.7e12), 10),
    "timestamps off the grid": (timestamps(1.7e12, 10.1), 10.1),
    "far centre": ({"minimize": Norm([[1]], [1000]), "bounds": (0, 1e4)}, 0),
    "far centre in the 1-norm": ({"minimize": Norm([[1]], [1e9], 1), "bounds": (0, None)}, 0),
    "median": ({"minimize": Norm(np.ones((5, 1)), 1e7 + np.array([1, 5, 2, 9, 4]), 1)}, 11),
    "far vertex": ({"A": [[1, 1]], "upper": 1e15, "bounds": (0, None), "minimize": Linear([-1, -2])}, -2e15),
    "tiny vertex": ({"A": [[1, 1]], "upper": 1e-9, "bounds": (0, None), "minimize": Linear([-1, -2])}, -2e-9),
    "flat parabola": ({"minimize": Quadratic([[1e-12]], [-1])}, -5e11),
    "steep parabola": ({"minimize": Quadratic([[1e12]], [-1e-3])}, -5e-19),
    "cubic in years": (
        {"minimize": Squares(np.vander(YEARS, 4), NOISE)},
        np.sum((np.polynomial.Polynomial.fit(YEARS, NOISE, 3)(YEARS) - NOISE) ** 2) / 2,
    ),
}


@pytest.mark.parametrize("method", ["auto", "limap"])
@pytest.mark.parametrize("name", FAR)
def test_raw_units_are_solved(name, method):
    keywords, least = FAR[name]
    result = gpuproj.solve(**keywords, method=method)
    assert result.success and result.bound <= least + 1e-9 * abs(least)
    assert value(keywords["minimize"].as_objective(), result.x) == pytest.approx(least, rel=1e-4, abs=1e-20)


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


def test_abs_gap_ends_a_solve_sooner():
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
