import os
import pickle
from collections import Counter

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from conic import assert_proves, by_clarabel, excess, random_problem, stacked, value
from numpy.testing import assert_allclose
from support import INF, conflicting, few_rows_matter, half_squares, model_like, roomy, violation

import gpuproj
from gpuproj import Distance, Linear, Norm, Problem, Quadratic, Quota, Squares, TotalVariation, generators

BOTH = pytest.mark.usefixtures("with_and_without_direct_solvers")


def test_against_clarabel_at_any_scale():
    counts = Counter()
    for seed in range(int(os.environ.get("GPUPROJ_HUNT", "100"))):
        problem, factor = random_problem(seed, sets=seed % 3, terms=1 + seed // 3 % 2), 10.0 ** (9 * (seed % 5 - 2) / 2)
        theirs, least = by_clarabel(problem)
        result = gpuproj.solve(problem, minimize=factor * problem.minimize, max_iter=3000, method="limap")
        counts[result.status] += 1
        if result.status in ("optimal", "unbounded", "infeasible") and theirs != "undecided":
            assert result.status == theirs, seed
        if result.status == "infeasible":
            assert_proves(problem, result.certificate)
        elif result.status in ("optimal", "feasible", "unbounded"):
            assert violation(problem, result.x) <= 1e-6 and all(
                excess(c, result.x) <= 2e-4 for c in problem.constraints
            )
            assert result.objective / factor == pytest.approx(value(problem.minimize, result.x), rel=1e-9, abs=1e-12)
        if theirs == "optimal" and result.status in ("optimal", "feasible"):
            assert result.bound / factor <= least + 1e-6 * max(1, abs(least)), seed
            assert not result.success or result.objective / factor == pytest.approx(least, rel=1.1e-4, abs=1e-6), seed
    print(counts)
    assert min(counts["optimal"], counts["unbounded"], counts["infeasible"]) > 0
    assert counts["optimal"] + counts["unbounded"] + counts["infeasible"] >= 0.95 * counts.total()


@BOTH
def test_worked_by_hand():
    result = gpuproj.solve(
        [[1, 1], [1, -1], [1, 0]], [4, 1, 9], bounds=(0, None), minimize=Linear([-2, -1]), groups=[*"abc"]
    )
    assert (result.status, result.success, result.certificate) == ("optimal", True, None)
    assert_allclose([*result.x, *result.multipliers, result.objective], [2.5, 1.5, 1.5, 0.5, 0, -6.5], atol=1e-3)
    assert result.bound <= result.objective and 0 <= result.gap <= 1e-4
    costs = {line[0]: float(line.split()[-1]) for line in result.report().splitlines()[3:6]}
    assert costs == pytest.approx({"a": 1.5, "b": 0.5, "c": 0}, abs=1e-3)


@BOTH
def test_with_no_objective_the_new_fields_are_none():
    result = gpuproj.solve([[1]], -1)
    assert (result.objective, result.bound, result.gap, result.multipliers) == (None,) * 4
    assert result.history.dtype.names == ("passes", "violation")


@BOTH
def test_host_reads_with_an_objective(double, kernels):
    waits = []
    for iterations in (8, 8, 20):
        double.ledger.reset()
        gpuproj.solve(
            generators.tomography(8, 6),
            minimize=Distance(),
            backend="cupy",
            kernels=kernels,
            callback=lambda step, last=iterations: waits.append(double.ledger.waits) or step.iteration == last,
        )
    assert np.diff(waits[-20:]).mean() <= 1.5


@BOTH
def test_the_multipliers_balance_the_gradient():
    for seed in range(12):
        problem, point = random_problem(seed, sets=2, terms=1), np.arange(6.0)
        result = gpuproj.solve(problem, minimize=Distance(point), gap=1e-9, tol=1e-9)
        if result.status != "infeasible":
            g = result.x - point + stacked(problem)[0].T @ result.multipliers
            assert_allclose(np.clip(result.x - g, *problem.bounds), result.x, atol=1e-3)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("presolve", [False, True])
@BOTH
def test_rows_that_presolve_turns_into_bounds_get_their_multipliers(seed, presolve):
    problem, point = model_like(seed), np.random.default_rng(seed).normal(size=50) * 5
    result = gpuproj.solve(problem, minimize=Distance(point), gap=1e-9, tol=1e-9, presolve=presolve)
    g = result.x - point + problem.A.T @ result.multipliers
    assert result.success
    assert_allclose(np.clip(result.x - g, *problem.bounds), result.x, atol=1e-3)


@BOTH
def test_a_factor_changes_nothing():
    problem = roomy()[0].replace(minimize=Distance(3) + Linear(1))
    results = [gpuproj.solve(problem, minimize=2.0**power * problem.minimize) for power in (-30, 0, 30)]
    assert all(np.array_equal(result.x, results[0].x) and result.success for result in results)


@pytest.mark.parametrize("factor", [1e-9, 1, 1e9])
def test_a_least_value_of_zero_is_optimal(factor):
    problem, point = roomy()
    B = np.random.default_rng(0).normal(size=(12, 8))
    for term in (
        Distance(point),
        Squares(B, B @ point),
        Norm(B, B @ point),
        Norm(B, B @ point, 1),
        Linear(0),
        0 * Distance(),
    ):
        result = gpuproj.solve(problem, minimize=factor * term)
        assert result.success and result.objective <= 1e-8 * factor
    assert gpuproj.solve([[1, 1]], lower=0, minimize=factor * Linear([1, 1]), x0=[3, 1], method="limap").success


@BOTH
def test_a_small_cost_on_a_long_way_is_not_overlooked():
    for presolve in (False, True):
        settings = {"bounds": (0, None), "presolve": presolve, "method": "limap", "max_iter": 2000}
        result = gpuproj.solve([[1, 0, 0], [0, 1, 1]], [1, 1e7], minimize=Linear([-1, -1e-7, 0]), **settings)
        assert result.bound <= -2 + 1e-6 and (not result.success or result.objective == pytest.approx(-2, rel=1e-4))


def test_unbounded(engine):
    A, c = np.array([[1.0, -1, 0], [0, 1, -2]]), np.array([-1.0, 0, 1])
    result = engine.solve(A, [1, 0], lower=[-INF, 0], bounds=(0, None), minimize=Linear(c), method="limap")
    x, ray = engine.get(result.x), engine.get(result.certificate)
    assert (result.status, result.success, result.bound) == ("unbounded", False, -INF)
    assert (A @ x <= [1 + 1e-5, 1e-5]).all() and (ray >= 0).all() and c @ ray < 0
    assert A[0] @ ray <= 1e-12 and abs(A[1] @ ray) <= 1e-12


@BOTH
def test_a_ray_is_not_enough_without_a_point():
    problem = Problem([[1, 0], [1, 0]], [0, INF], lower=[-INF, 1], minimize=Linear([0, 1]))
    assert_proves(problem, gpuproj.solve(problem).certificate)


@BOTH
def test_infeasible_means_the_same():
    problem = conflicting(weights=np.geomspace(1, 9, 30))
    result = gpuproj.solve(problem, minimize=Distance(9))
    assert_proves(problem, result.certificate)
    assert half_squares(problem, result.x) == pytest.approx(half_squares(problem, gpuproj.solve(problem).x), rel=1e-6)


@BOTH
def test_a_limit_with_a_point_in_hand_is_feasible():
    problem = generators.tomography(24, 16).replace(minimize=TotalVariation((24, 24)))
    result, best = gpuproj.solve(problem, max_iter=400, gap=1e-9), gpuproj.solve(problem)
    assert (result.status, result.success) == ("feasible", False) and violation(problem, result.x) <= 1e-6
    assert result.bound <= best.objective and best.bound <= result.objective <= 1.01 * best.objective
    assert result.gap == pytest.approx(1 - result.bound / result.objective) and "iteration limit" in result.message
    assert gpuproj.solve(problem, max_iter=2).status == "iteration_limit"


@BOTH
def test_with_a_quota_only_a_valid_bound_makes_optimal():
    quota = Quota(np.eye(3), 0.34, upper=1)
    result = gpuproj.solve(constraints=[quota], minimize=Distance([5, 3, 0]))
    assert result.status == "feasible" and result.x == pytest.approx([5, 1, 0], abs=1e-2) and result.bound <= 2
    assert gpuproj.solve(np.ones((1, 3)), lower=9, constraints=[quota], minimize=Distance([9, -1, -1])).success


@BOTH
def test_operators_and_the_working_set():
    problem, wrap = few_rows_matter(), scipy.sparse.linalg.aslinearoperator
    B = problem.A[:40]
    plain = gpuproj.solve(problem, minimize=Squares(B, 20) + Norm(B, order=1) + Quadratic(B.T @ B))
    free = gpuproj.solve(
        wrap(problem.A), problem.upper, lower=problem.lower, bounds=problem.bounds,
        minimize=Squares(wrap(B), 20) + Norm(wrap(B), order=1) + Quadratic(wrap(B.T @ B)),
    )  # fmt: skip
    assert plain.success and free.success and free.objective == pytest.approx(plain.objective, rel=2e-4)


@BOTH
def test_a_warm_start_reuses_the_multipliers():
    problem = generators.tomography(24, 16).replace(minimize=Distance() + 0.1 * TotalVariation((24, 24)))
    cold = pickle.loads(pickle.dumps(gpuproj.solve(pickle.loads(pickle.dumps(problem)))))
    assert gpuproj.solve(problem, x0=cold).iterations <= cold.iterations / 5
    for changed in (
        problem.replace(upper=problem.upper + 1e-4),
        problem.replace(minimize=Distance() + 0.1005 * TotalVariation((24, 24))),
    ):
        warm, lukewarm = (gpuproj.solve(changed, x0=start) for start in (cold, cold.x))
        assert warm.success and warm.passes < 0.7 * lukewarm.passes
    assert gpuproj.solve(problem.A[:9], problem.upper[:9], x0=cold, minimize=Distance(1)).success


@pytest.mark.parametrize("name", ["adlittle", "agg", "capri", "israel", "share2b"])
def test_netlib_agrees_with_highs(data, name):
    problem = gpuproj.read(data / "netlib" / f"{name}.mps.gz", objective=True)
    rows = scipy.optimize.LinearConstraint(problem.A, problem.lower, problem.upper)
    least = scipy.optimize.milp(problem.minimize.terms[0][1].c, constraints=rows, bounds=problem.bounds).fun
    result = gpuproj.solve(problem)
    assert result.success and result.objective == pytest.approx(least, rel=1e-4)


@BOTH
def test_progress_and_the_plot_show_the_gap(capsys, tmp_path):
    result = gpuproj.solve(roomy()[0], minimize=Distance(3), progress=True)
    assert "objective" in capsys.readouterr().err and result.history["gap"][-1] == result.gap
    assert "gap" in result.plot(tmp_path / "gap.png").get_ylabel()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: -1 * Distance(), "factor cannot be negative"),
        (lambda: np.float64("nan") * Distance(), "factor"),
        (lambda: Distance(0, [1, -1]), "weights is -1 at column 1"),
        (lambda: Squares(np.eye(2), weights=[-2, 1]), "weights is -2 at row 0"),
        (lambda: Squares(np.eye(2), [1, 2, 3]), "target must .* 2 entries, one for each row of B"),
        (lambda: Squares(np.eye(2), 1, upper=2), "not both"),
        (lambda: Distance([1, 2], [1, 2, 3]), "point has 2 entries but weights has 3"),
        (lambda: Linear([1, np.nan]), "c has a NaN"),
        (lambda: Norm(np.eye(2), order=0), "order"),
        (lambda: Quadratic([[1, 1], [0, 1]]), "symmetric"),
        (lambda: Quadratic(np.ones((2, 3))), "square"),
        (lambda: Quadratic([[1, 2], [2, 1]]), "not positive semidefinite"),
        (lambda: Quadratic([[1e-12, 2e-6], [2e-6, 1]]), "not positive semidefinite"),
        (lambda: Quadratic([[0, 1], [1, 5]]), "not positive semidefinite"),
        (lambda: Quadratic(np.diag([1, -1e-20])), "positive semidefinite"),
        (lambda: Problem(np.eye(2), 1, minimize=Linear([1, 2, 3])), "Linear for 3 variables"),
        (lambda: Problem(minimize=TotalVariation((2, 2), 1)), "with a bound is a constraint"),
        (lambda: gpuproj.solve([[1]], 1, minimize=Distance(), method="daccim"), "cannot take minimize"),
        (lambda: gpuproj.solve([[1]], 1, minimize=Distance(), gap=-1), "gap"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@BOTH
def test_negative_curvature_that_shows_only_in_the_solve(monkeypatch):
    monkeypatch.setattr("gpuproj.objectives.curvature._LANCZOS_STEPS", 1)
    P = np.eye(40)
    P[0, 1] = P[1, 0] = 1.5
    with pytest.raises(ValueError, match="not positive semidefinite"):
        gpuproj.solve(minimize=Quadratic(P, np.eye(40)[0]), bounds=(-5, 5))


def test_every_iteration_limit_is_kept():
    problem = conflicting(m=8, bounds=(-2, 2)).replace(lower=None, minimize=Linear(np.arange(6) - 2.5))
    for limit in range(60):
        result = gpuproj.solve(problem, max_iter=limit, method="limap", gap=0)
        assert result.iterations <= limit and result.violation == pytest.approx(violation(problem, result.x), abs=1e-12)
