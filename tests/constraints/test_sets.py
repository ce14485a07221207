import os
import re
from collections import Counter

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from conic import assert_proves, by_clarabel, excess, random_problem, random_sets
from numpy.testing import assert_allclose
from support import INF, PAPER_METHODS, violation

import gpuproj
from gpuproj import Ball, Cone, NormBound, Problem, Quota, TailMean, TotalVariation, generators


def assert_meets(problem, x, tolerance=2e-4):
    assert violation(problem, x) <= tolerance and all(excess(each, x) <= tolerance for each in problem.constraints)


def test_verdicts_agree_with_clarabel():
    counts = Counter()
    for seed in range(int(os.environ.get("GPUPROJ_HUNT", "120"))):
        problem = random_problem(seed, sets=1 + seed % 4)
        result, theirs = gpuproj.solve(problem, max_iter=2000), by_clarabel(problem)[0]
        assert (result.status, theirs) not in (("feasible", "infeasible"), ("infeasible", "optimal")), seed
        if result.success:
            assert_meets(problem, result.x)
        elif result.status == "infeasible":
            assert_proves(problem, result.certificate)
        counts[result.status] += 1
    print(counts)
    assert counts["feasible"] + counts["infeasible"] >= 0.95 * counts.total() and counts["infeasible"] > 10


def every_kind(room):
    random = np.random.default_rng(0)
    point = random.normal(size=6)
    return Problem(np.ones((1, 6)), point.sum() + 1, bounds=(-9, None), constraints=random_sets(random, point, room))


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_the_papers_methods_take_every_convex_set(method):
    problem = every_kind(0.5)
    assert_meets(problem, gpuproj.solve(problem, method=method, x0=5).x)


@pytest.mark.parametrize("room", [0.5, -3])
def test_operators(room):
    problem, wrap = every_kind(room), scipy.sparse.linalg.aslinearoperator
    _, norm, _, cone, top, _ = problem.constraints
    sets = [NormBound(wrap(norm.B), norm.center, norm.radius, norm.order), Cone(wrap(cone.B), cone.offset, cone.sizes)]
    problem = Problem(constraints=[*sets, TailMean(wrap(top.B), top.fraction, upper=top.upper)], bounds=(-9, 9))
    result = gpuproj.solve(problem, x0=5)
    assert_meets(problem, result.x) if room > 0 else assert_proves(problem, result.certificate)


def test_the_compromise_and_the_report():
    balls = [Ball([0, 0], 1, name="left"), Ball([6, 0], 2, name="right"), Ball([2, 0], 9, name="wide")]
    result = gpuproj.solve(constraints=balls)
    assert_allclose(result.x, [2.5, 0], atol=1e-6)
    lines = {line.split()[0]: line.split()[1:] for line in result.report().splitlines()[3:6]}
    assert lines == {"left": ["1", "1", "1.5", "50.0%"], "right": ["1", "1", "1.5", "50.0%"], "wide": [*"100", "0.0%"]}


def test_a_step_with_sets_takes_one_read(double, kernels):
    problem, waits = every_kind(-3), []
    for iterations in (2, 2, 7):
        double.ledger.reset()
        gpuproj.solve(problem, backend="cupy", kernels=kernels, max_iter=iterations, x0=5)
        waits.append(double.ledger.waits)
    assert waits[2] - waits[1] == 5


def test_thousands_of_cones_take_no_more_launches_than_a_hundred(double):
    launches = []
    for count in (100, 3000):
        cones = Cone(scipy.sparse.eye_array(3 * count), np.tile([0, 3, 4], count), [3] * count)
        double.ledger.reset()
        result = gpuproj.solve(constraints=[cones], backend="cupy", kernels="library")
        assert_allclose(result.x, np.tile([2.5, -1.5, -2], count))
        launches.append(double.ledger.launches)
    assert launches[1] <= 1.1 * launches[0]


def test_one_huge_entry_does_not_excuse_a_cone():
    assert not gpuproj.solve(constraints=[Cone([[0, 1e9], [1, 0]])], bounds=([1, 0], [9, 0])).success


def test_a_scan_with_too_little_variation_is_proved_impossible():
    scan, image = generators.tomography(16, 12), generators.phantom(16)
    data = NormBound(scan.A, scan.A @ image.ravel(), 0.1)
    for factor, bounds in ((1, (0, 1)), (0.6, (0, 1)), (0.6, (0, None)), (0.6, None)):
        problem = Problem(
            constraints=[data, TotalVariation((16, 16), factor * TotalVariation.of(image))], bounds=bounds
        )
        result = gpuproj.solve(problem)
        assert_meets(problem, result.x) if factor == 1 else assert_proves(problem, result.certificate)


def test_a_quota_is_met_by_count(engine):
    B = np.random.default_rng(0).random((20, 8))
    quota = Quota(B, 0.25, upper=2.2, lower=1.8)
    result = engine.solve(np.ones((1, 8)), lower=3, bounds=(0, None), constraints=[quota])
    assert result.success and excess(quota, engine.get(result.x)) <= 0


def test_failing_a_quota_proves_nothing():
    result = gpuproj.solve(np.eye(4), lower=[3, 5, 7, 0], constraints=[Quota(np.eye(4), 0.25, upper=1, name="cool")])
    assert (result.status, result.certificate) == ("stalled", None) and "proves nothing" in result.message
    assert re.search(r"cool +4 +2 +2\n", result.report() + "\n") and result.x == pytest.approx([2, 3, 7, 0], abs=1e-4)


def test_a_conflict_beside_a_quota_is_still_proved():
    problem = Problem(np.ones((1, 4)), lower=9, constraints=[Quota(np.eye(4), 0.25, upper=0), Ball(0, 1)])
    assert_proves(problem, gpuproj.solve(problem).certificate)


@pytest.mark.parametrize("method", ["auto", "daccim"])
def test_edges(method):
    none = np.zeros((0, 2))
    empty = [NormBound(none, 0, 0), Cone(none), TailMean(none, 0.5, upper=-1), NormBound(np.zeros((3, 2)), 0, 0, 1)]
    for order in (1, 2, INF):
        result = gpuproj.solve(constraints=[*empty, NormBound(np.eye(2), [1, 2], 0, order)], method=method)
        assert result.success and result.x == pytest.approx([1, 2], abs=1e-5)
    assert gpuproj.solve(constraints=[TailMean(np.ones((5, 1)), 0.3, upper=-2)], method=method).x <= -2 + 1e-5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Cone(np.eye(4), sizes=[2, 3]), "sizes add up to 5, but B has 4 rows"),
        (lambda: Cone(np.eye(4), sizes=[4, 0]), "sizes is 0 at cone 1"),
        (lambda: Cone(np.eye(4), sizes=[1.5, 2.5]), "whole number"),
        (lambda: Cone(np.eye(2), [0, np.nan]), "offset is NaN at row 1"),
        (lambda: Cone([[np.nan]]), "B has a NaN"),
        (lambda: TailMean(np.eye(2), 5, upper=1), "fraction must lie between 0 and 1"),
        (lambda: Quota(np.eye(2), np.nan, upper=1), "fraction"),
        (lambda: Quota(np.eye(2), 0.5, upper=np.nan), "upper"),
        (lambda: Quota(np.eye(2), 0.5), "needs upper, lower or both"),
        (lambda: TailMean(np.eye(2), 0.5, upper=1, lower=2), "lower exceeds upper"),
        (lambda: NormBound(np.eye(2), 0, 1, order=0.5), "order must be a number of at least 1"),
        (lambda: Problem(np.eye(2), 1, constraints=[Cone(np.eye(3))]), "is for 3 variables"),
        (lambda: Problem(constraints=[TotalVariation((2, 2))]), "no bound"),
        (lambda: gpuproj.solve(constraints=[Quota(np.eye(2), 0.5, upper=1)], method="daccim"), "only convex"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("core_limit", [25, 10])
def test_tg119_meets_its_published_goals(data, core_limit):
    structure, dose = (
        np.load(data / "tg119" / "voxels.npz")["structure"],
        scipy.sparse.load_npz(data / "tg119/dose.npz"),
    )
    target, core = dose[structure == 0], dose[structure == 1]
    goals = [Quota(target, 0.05, lower=50), Quota(target, 0.1, upper=55), Quota(core, 0.1, upper=core_limit)]
    x = gpuproj.solve(constraints=goals, bounds=(0, None)).x
    assert (
        np.mean(target @ x >= 50) >= 0.95 and np.mean(target @ x > 55) <= 0.1 and np.mean(core @ x > core_limit) <= 0.1
    )


def test_a_quota_beside_many_rows():
    """At x = 0 no row is near its side, so the first working set is empty, and cannot object to a long step."""
    random = np.random.default_rng(0)
    dose = scipy.sparse.random_array((6000, 200), density=0.2, rng=random, format="csr")
    target = dose[:400] + scipy.sparse.csr_array(np.full((400, 200), 0.1))
    result = gpuproj.solve(dose[400:], 45, bounds=(0, None), constraints=[Quota(target, 0.05, lower=47.5)])
    assert result.success and (dose[400:] @ result.x).max() <= 45.001 and np.mean(target @ result.x < 47.5) <= 0.05


def test_tg119_with_a_quota_beside_hard_limits(data):
    structure = np.load(data / "tg119" / "voxels.npz")["structure"]
    dose, upper = scipy.sparse.load_npz(data / "tg119/dose.npz"), np.where(structure == 1, 30.0, 60.0)
    result = gpuproj.solve(dose, upper, bounds=(0, None), constraints=[Quota(dose[structure == 0], 0.05, lower=47.5)])
    found = dose @ result.x
    assert result.success and (found <= upper * (1 + 1e-6)).all() and np.mean(found[structure == 0] < 47.5) <= 0.05
