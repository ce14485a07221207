"""Small, nasty systems, against HiGHS. A longer search: pytest tests/test_verdicts.py --hypothesis-profile=long"""

import itertools

import numpy as np
import scipy.optimize
import scipy.sparse
from hypothesis import given, note
from hypothesis import strategies as st
from support import INF, PAPER_METHODS, assert_proves, violation

import gpuproj
from gpuproj import Problem
from gpuproj.run.verdict import Known, final_status, verdict

SMALL = st.integers(-4, 4)


@st.composite
def intervals(draw):
    low, width = draw(SMALL), draw(st.sampled_from([0, 1, 3]))
    return draw(st.sampled_from([(low, low + width), (-INF, low), (low, INF), (-INF, INF)]))


@st.composite
def systems(draw):
    """In small integers, so that an infeasible one is so by a wide margin. Some rows repeat or oppose another."""
    n = draw(st.integers(1, 5))
    rows = draw(st.lists(st.lists(SMALL, min_size=n, max_size=n), min_size=1, max_size=6))
    for row, factor in draw(st.lists(st.tuples(st.sampled_from(rows), st.sampled_from([1, -1, 2])), max_size=3)):
        rows = [*rows, [factor * entry for entry in row]]
    lower, upper = np.array([draw(intervals()) for _ in rows], float).T
    low, high = np.array([draw(intervals()) for _ in range(n)], float).T
    note(f"{rows=} {lower=} {upper=} {low=} {high=}")
    return Problem(rows, upper, lower=lower, bounds=(low, high))


def is_feasible(problem):
    rows = scipy.optimize.LinearConstraint(problem.A, problem.lower, problem.upper)
    found = scipy.optimize.milp(
        np.zeros(problem.shape[1]), constraints=rows, bounds=scipy.optimize.Bounds(*problem.bounds)
    )
    assert found.status in (0, 2)
    return found.status == 0


def rescaled(problem, seed, row_decades, column_decades):
    """With the rows shuffled too. Powers of two change no digit."""
    random, (m, n) = np.random.default_rng(seed), problem.shape
    rows, columns = (
        2.0 ** np.round(3.32 * random.uniform(-d, d, size)) for d, size in ((row_decades, m), (column_decades, n))
    )
    order = random.permutation(m)
    A = scipy.sparse.csr_array((rows[:, None] * problem.A * columns)[order])
    bounds = tuple(side / columns for side in problem.bounds)
    return Problem(A, (rows * problem.upper)[order], lower=(rows * problem.lower)[order], bounds=bounds)


def checked_status(problem, **settings):
    result = gpuproj.solve(problem, **settings)
    if result.success:
        assert violation(problem, result.x) <= (1e-4 if settings.get("dtype") == "float32" else 1e-6)
    if result.status == "infeasible":
        assert_proves(problem, result.certificate, result.x)
    return result.status


@given(systems(), st.integers(0, 2**16), st.sampled_from(["library", "fused"]))
def test_auto_agrees_with_highs_however_the_rows_are_scaled_and_ordered(problem, seed, kernels):
    expected = "feasible" if is_feasible(problem) else "infeasible"
    assert checked_status(problem, kernels=kernels) == expected
    assert checked_status(rescaled(problem, seed, 12, 0), kernels=kernels) == expected


@given(systems(), st.integers(0, 2**16), st.sampled_from(["float64", "float32"]))
def test_badly_scaled_variables_never_give_a_wrong_verdict(problem, seed, dtype):
    status = checked_status(rescaled(problem, seed, 6, 6), dtype=dtype, max_iter=2000)
    assert status != "infeasible" or not is_feasible(problem)


@given(systems(), st.integers(0, 2**16), st.sampled_from(PAPER_METHODS), st.sampled_from(["float64", "float32"]))
def test_the_papers_methods_never_give_a_wrong_verdict(problem, seed, method, dtype):
    steps = {"epa": 2, "acipa": 20, "ipacim": 20}.get(method, 200)
    status = checked_status(rescaled(problem, seed, 12, 0), method=method, dtype=dtype, max_iter=steps)
    assert status != ("infeasible" if is_feasible(problem) else "feasible")


def test_no_verdict_comes_without_its_evidence():
    for known in map(Known._make, itertools.product((False, True), repeat=len(Known._fields))):
        status, has_point = final_status(known, gpuproj.Status.STALLED), known.has_solution
        evidence = {
            "infeasible": known.has_unmet_empty_row or (known.has_proof and not has_point),
            "optimal": has_point and known.has_objective and known.is_best and not known.has_ray,
            "stationary": has_point and known.has_objective and known.is_stationary and not known.is_best,
            "unbounded": has_point and known.has_objective and known.has_ray,
            "feasible": has_point,
            "stalled": not (has_point or known.has_proof or known.has_unmet_empty_row),
        }
        assert evidence[status] and verdict(known) in (None, status)
        assert (verdict(known) is None) == (status == "stalled" or (status == "feasible" and known.has_objective))
