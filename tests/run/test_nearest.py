"""A nearest point is right in every entry. The long hunt: GPUPROJ_HUNT=5000 pytest -k hunt_for_wrong -n auto -rP"""

import os
from collections import Counter

import numpy as np
import projections
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from support import INF, assert_proves

import gpuproj
from gpuproj import Ball, Distance, NormBound, Problem, Quota

CASES, PARTS = int(os.environ.get("GPUPROJ_HUNT", "240")), 2
# A batch is tried on every case. So is each of these on a short hunt's share of them.
WAYS = [{}, {"method": "limap"}, {"dtype": "float32"}, {"method": "limap", "dtype": "float32"}]


def assert_follows_the_rule(case, x, y, delta):
    """As the manual states it."""
    point = case.point.astype(float)
    allowed = delta + 2e-15 * abs(case.A.T @ y).max()
    assert abs(x - (point - case.A.T @ y).clip(case.low, case.high)).max() <= allowed
    slacks = abs(case.A @ x - np.where(y > 0, case.upper, case.lower))
    assert (slacks[y != 0] <= 1.01 * delta).all()


@pytest.mark.parametrize("part", range(PARTS))
def test_hunt_for_wrong_entries(part):
    counts, worst = Counter(), 0.0
    for seed in range(part, CASES, PARTS):
        case = projections.case(seed)
        exact, problem = projections.nearest(case), case.problem()
        ways = WAYS if "GPUPROJ_HUNT" in os.environ else [WAYS[seed // PARTS % len(WAYS)]]
        runs = [(gpuproj.project(problem, case.point[None])[0], 1e-6)]
        for way in ways:
            result = gpuproj.solve(problem, minimize=Distance(case.point), max_iter=2000, **way)
            runs.append((result, 1e-4 if "dtype" in way else 1e-6))
        for result, tol in runs:
            counts[result.status if result.status in ("optimal", "infeasible") else "undecided"] += 1
            assert result.status != ("optimal" if exact is None else "infeasible"), case.name
            if result.success:
                delta = max(1e-4 * abs(result.x).max(), tol)
                worst = max(worst, abs(result.x - exact.astype(float)).max() / delta)
                assert worst <= 10, case.name
                assert_follows_the_rule(case, result.x.astype(float), result.multipliers, delta)
    print(dict(counts), f"the worst entry is off by {worst:.2g} δ")
    assert counts["undecided"] <= 0.01 * counts.total() and counts["optimal"] >= 0.9 * counts.total()


def on_simplex(n, total=1, cap=INF, put=np.asarray):
    return Problem(put(np.ones((1, n))), total, lower=total, bounds=(0, cap))


KNOWN = [
    ([300, 1, 0, -1], 2, [1, 1, 0, 0]),
    ([1e5, 0.5, 0.25, -1], 2, [1, 0.625, 0.375, 0]),
    ([1e7 + 1, 1e7, 1e7 - 1, -1e9], 1, [1, 0, 0, 0]),
    ([0.5, -INF, 0.25, INF], 2, [0.625, 0, 0.375, 1]),
    ([0.5, np.finfo(float).min, 0.25, np.finfo(np.float32).min], 1, [0.625, 0, 0.375, 0]),
]


@pytest.mark.parametrize(("point", "total", "expected"), KNOWN)
def test_one_large_entry_hides_nothing(engine, point, total, expected):
    problem = on_simplex(4, total, 1, engine.put)
    batch = gpuproj.project(problem, engine.put(np.array([point], float)), kernels=engine.kernels)
    methods = ["auto", "limap"]
    results = [
        gpuproj.solve(problem, minimize=Distance(point), method=each, kernels=engine.kernels) for each in methods
    ]
    assert batch[0].method == "dual"
    for result in (batch[0], *results):
        assert result.status == "optimal" and np.isfinite(result.objective)
        assert_allclose(engine.get(result.x), expected, atol=2e-4)


def test_far_points_stay_in_the_batch():
    """On an assignment polytope, the nearest point to a very far one is the best assignment."""
    scores = np.random.default_rng(0).normal(size=(8, 10, 10))
    batch = gpuproj.project(Problem(projections.margins(10, 10), 1, lower=1, bounds=(0, None)), 1e6 * scores)
    assert batch.success.all() and {each.method for each in batch} == {"dual"}
    for x, own in zip(batch.x, scores, strict=True):
        assert_allclose(x.reshape(10, 10), np.eye(10)[scipy.optimize.linear_sum_assignment(-own)[1]], atol=1e-4)


@pytest.mark.parametrize("way", WAYS)
def test_the_slacks_of_a_long_order_do_not_add_up(way):
    n = 200
    point = np.append(np.linspace(1, 0, n - 1) + 0.01 * np.random.default_rng(0).normal(size=n - 1), 1e5)
    order = scipy.sparse.csr_array(np.diff(np.eye(n), axis=0))
    result = gpuproj.solve(order, lower=0, bounds=(0, 1), minimize=Distance(point), kernels="library", **way)
    assert result.success and abs(result.x - scipy.optimize.isotonic_regression(point).x.clip(0, 1)).max() <= 1e-3


@pytest.mark.parametrize("method", ["auto", "limap"])
def test_with_weights_sets_and_a_quota(method):
    def nearest(point, weights=None, **problem):
        result = gpuproj.solve(**problem, minimize=Distance(point, weights), method=method)
        assert result.status == "optimal"
        return result.x

    line = {"A": [[0, 1, 1]], "lower": 1, "upper": 1, "bounds": (-1, 1)}
    assert_allclose(nearest([1e6, 0, 0], [1, 1e-3, 3e-3], **line), [1, 0.75, 0.25], atol=2e-4)
    assert_allclose(
        nearest([1e6, 0, 0], **line, constraints=[Quota(np.eye(3), 0.4, upper=2)]), [1, 0.5, 0.5], atol=2e-4
    )
    disc = NormBound(np.eye(3)[1:], 0, 1)
    assert_allclose(nearest([1e6, 3, 4], bounds=(-1, 1), constraints=[disc]), [1, 0.6, 0.8], atol=2e-4)
    assert_allclose(nearest([3e7, 4e7], constraints=[Ball(0, 1)]), [0.6, 0.8], atol=2e-4)
    diamond = NormBound(np.eye(3), 0, 1, order=1)
    assert_allclose(nearest(1e7 + np.array([1, 0.5, -1]), constraints=[diamond]), [0.75, 0.25, 0], atol=2e-4)


def test_a_limit_says_that_the_entries_are_in_doubt():
    problem = on_simplex(4, 2, 1).replace(minimize=Distance([1e9, 1, 0, -1]))
    result = gpuproj.solve(problem, x0=[1, 0, 0, 1], max_iter=0)
    assert result.status == "feasible" and result.gap <= 1e-4 and "right in every entry" in result.message


def test_an_infinite_entry_needs_a_bound():
    with pytest.raises(ValueError, match="point is inf at column 1: no finite bound"):
        gpuproj.solve(on_simplex(2), minimize=Distance([0, INF]))
    with pytest.raises(ValueError, match="opposite infinity"):
        gpuproj.solve(on_simplex(2, cap=1), minimize=Distance([0, INF]) + Distance([0, -INF]))
    with pytest.raises(ValueError, match="infinity at item 1, column 0"):
        gpuproj.project(on_simplex(2), [[0, 0], [INF, 0]])
    with pytest.raises(ValueError, match="NaN"):
        Distance([0, np.nan])
    assert gpuproj.solve(on_simplex(2), minimize=Distance([INF, 0], [0, 1])).x == pytest.approx([1, 0], abs=1e-3)
    assert list(gpuproj.project(on_simplex(2), [[-INF, -INF], [-INF, 0]]).status) == ["infeasible", "optimal"]


@pytest.mark.parametrize("unit", [1, 1e-12, 1e9])
def test_an_empty_row_whose_side_is_rounding(engine, unit):
    """A huge side excuses nothing, since it is not typical."""
    A = unit * np.array([[0, 0], [0, 0], [1, 0], [0, 1], [1, 1]], float)
    sides = unit * np.array([[-7e-18, 0, 0.1, 0.2, 1e10], [-7e-18, -1e-9, 0.1, 0.2, 1e10], [0, 0, 0.1, 0.2, 1e10]])
    rounded, missed, plain = (engine.solve(A, upper, minimize=Distance(1)) for upper in sides)
    batch = gpuproj.project(Problem(engine.put(A)), np.ones(2), upper=sides, kernels=engine.kernels)
    for first, second, third in ((rounded, missed, plain), batch):
        assert (first.status, second.status, third.status) == ("optimal", "infeasible", "optimal")
        assert "counts as zero" in first.message and "zero" not in third.message and "Row 1 " in second.message
        assert_allclose(engine.get(first.x), [0.1, 0.2], atol=1e-4)
        assert_proves(Problem(A, sides[1]), engine.get(second.certificate), np.zeros(2))
    assert engine.solve(-A, lower=-sides[0], method="daccim").success and batch[0].method == "dual"
    assert engine.solve(A[:1], sides[0, :1]).status == "infeasible"


@pytest.mark.parametrize("method", ["auto", "limap"])
def test_predictive_control_from_a_state_at_its_limit(method):
    """No control moves the first state, so its row is empty, and its side is the limit less the state."""
    effect, state, limit = np.tri(9, 8, k=-1), 0.1 + 0.2, 0.3
    upper = np.repeat([limit - state, limit + state], 9)
    assert upper[0] < 0
    target = np.array([0, 0.1, -0.1, 0.2, -0.7, -0.3, 0, 0.4, -0.2])
    objective = gpuproj.Squares(effect, target)
    result = gpuproj.solve(np.vstack([effect, -effect]), upper, minimize=objective, method=method, gap=1e-7)
    assert result.status == "optimal" and "counts as zero" in result.message
    assert_allclose(effect @ result.x, target.clip(-0.6, 0), atol=1e-3)
