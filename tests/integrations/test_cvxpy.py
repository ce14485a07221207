import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from support import library

cp = library("cvxpy")
from cvxpy.tests import solver_test_helpers as standard  # noqa: E402

from gpuproj.integrations.cvxpy import GPUPROJ  # noqa: E402

GROUPS = standard.StandardTestLPs, standard.StandardTestQPs, standard.StandardTestSOCPs
CASES = {
    name: getattr(group, name)
    for group in GROUPS
    for name in vars(group)
    if name.startswith("test_") and "_mi_" not in name
}
INFEASIBLE = standard.StandardTestInfeasibleProblems
CASES |= {
    name: getattr(INFEASIBLE, name) for name in ("test_lp_ineq_constraints", "test_lp_eq_constraints", "test_soc")
}
# The first is ill-posed on purpose, for solvers in multiple precision. The others ask that bounds come as such.
del CASES["test_lp_7"], CASES["test_qp_bound_attr"], CASES["test_lp_bound_attr"]


@pytest.mark.parametrize("make", [standard.qp_bound_attr, standard.lp_bound_attr])
def test_the_problems_of_the_standard_cases_with_bounds(make):
    case = make()
    case.solve(GPUPROJ())
    case.verify_objective(4)
    case.verify_primal_values(4)


@pytest.mark.parametrize("name", CASES)
def test_standard_case(name):
    CASES[name](solver=GPUPROJ())


def model(size=6):
    random, x, side = np.random.default_rng(0), cp.Variable(size, bounds=[-2, 2]), cp.Parameter(value=1.0)
    A = random.normal(size=(4, size))
    limits = [A @ x <= side, A @ x >= -1, cp.sum(x) == 1, cp.norm(x[:3]) <= 1]
    return cp.Problem(cp.Maximize(7 - cp.sum_squares(x - 3 * random.normal(size=size))), limits), x, side


def test_values_and_duals_agree_with_clarabel(with_and_without_direct_solvers, request, capsys):
    problem, x, _ = model()
    best = problem.solve(solver="CLARABEL", tol_gap_rel=1e-12, tol_gap_abs=1e-12, tol_feas=1e-12)
    expected = np.hstack([x.value, *(each.dual_value for each in problem.constraints)])
    request.getfixturevalue("double")
    assert problem.solve(solver=GPUPROJ(kernels="library"), backend="cupy", verbose=True) == pytest.approx(best)
    assert_allclose(np.hstack([x.value, *(each.dual_value for each in problem.constraints)]), expected, atol=1e-3)
    stats = problem.solver_stats
    assert (stats.solver_name, stats.extra_stats.backend) == ("GPUPROJ", "cupy") and stats.solve_time
    assert stats.num_iters or stats.extra_stats.method == "clarabel"
    assert "Found the best solution" in capsys.readouterr().out


def test_two_sides_of_a_row_are_merged_unless_they_cross():
    x, A = cp.Variable(3), np.arange(6.0).reshape(2, 3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [A @ x <= 5, A @ x >= 1])
    problem.solve(solver=GPUPROJ())
    assert problem.solver_stats.extra_stats.multipliers.size == 2
    assert cp.Problem(cp.Minimize(0), [A @ x <= 1, A @ x >= 5]).solve(solver=GPUPROJ()) == np.inf


def test_a_warm_start_saves_iterations():
    (problem, _, side), iterations, solver = model(), [], GPUPROJ(gap=1e-4, method="limap")
    for value, warm in ((1, False), (1.0001, True), (1.0001, False)):
        side.value = value
        problem.solve(solver=solver, warm_start=warm)
        iterations.append(problem.solver_stats.num_iters)
    assert iterations[1] < iterations[2]


def test_undecided_is_never_optimal():
    problem, *_ = model()
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=GPUPROJ(), max_iter=2)
    assert problem.status == "user_limit"


def test_what_it_cannot_do_is_refused():
    x = cp.Variable(2)
    with pytest.raises(cp.SolverError):
        cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.Variable(2, integer=True) == x]).solve(solver=GPUPROJ())
    with pytest.raises(TypeError, match="tolerance"):
        model()[0].solve(solver=GPUPROJ(), tolerance=1)


def test_helper_variables_get_no_false_bounds():
    X, labels, w, b = np.array([[1, 2], [-1, -1], [2, -1]]), np.array([1, -1, 1]), cp.Variable(2), cp.Variable()
    machine = cp.Problem(cp.Minimize(cp.sum_squares(w) / 2 + cp.sum(cp.pos(1 - cp.multiply(labels, X @ w + b)))))
    assert machine.solve(solver=GPUPROJ()) == pytest.approx(20 / 81, rel=1e-6)
    misses = np.array([1.0, 2, 7, 4]) - np.array([[1, 0], [1, 1], [1, 2], [1, 3]]) @ w
    quantile = cp.Problem(cp.Minimize(cp.sum(cp.maximum(0.5 * misses, -0.5 * misses))))
    assert quantile.solve(solver=GPUPROJ()) == pytest.approx(2, rel=1e-6)


def test_an_offset_does_not_widen_the_gap():
    x = cp.Variable(3, bounds=[0, 3])
    cp.Problem(cp.Maximize([3, 2, 1] @ x + 1e6), [cp.sum(x) <= 4]).solve(solver=GPUPROJ(), time_limit=60)
    assert_allclose(x.value, [3, 1, 0], atol=2e-3)


def test_rows_with_one_entry_become_bounds_and_keep_their_duals():
    x = cp.Variable(3)
    limits = [2 * x[0] <= 2, x[0] <= 5, -4 * x[1] <= -8, 3 * x[2] == 3, cp.sum(x) <= 9]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [3, 0, -2])), limits)
    assert problem.solve(solver=GPUPROJ()) == pytest.approx(17)
    assert_allclose([each.dual_value for each in limits], [2, 0, 1, -2, 0], atol=1e-6)


def test_bounds_that_cross_are_infeasible():
    x = cp.Variable(nonneg=True, bounds=[-3, -1])
    assert cp.Problem(cp.Minimize(x)).solve(solver=GPUPROJ()) == np.inf


def test_solvers_with_equal_settings_share_a_warm_start():
    assert GPUPROJ(gap=1e-3, x0=np.ones(2)) == GPUPROJ(x0=np.ones(2), gap=1e-3) != GPUPROJ(gap=1e-2, x0=np.ones(2))
    assert len({GPUPROJ(), GPUPROJ(), GPUPROJ(tol=1e-8)}) == 2
    problem, iterations = model()[0], []
    for _ in range(2):
        problem.solve(solver=GPUPROJ(gap=1e-4, method="limap"), warm_start=True)
        iterations.append(problem.solver_stats.num_iters)
    assert iterations[1] < iterations[0] / 2


@pytest.mark.parametrize("shape", [(20, 10), (10, 20)])
def test_nonnegative_least_squares_solved_again_with_a_target_of_zero(shape):
    random = np.random.default_rng(0)
    B, target, x = random.normal(size=shape), cp.Parameter(shape[0]), cp.Variable(shape[1], nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(B @ x - target)))
    for target.value in (random.normal(size=shape[0]), np.zeros(shape[0])):
        least = scipy.optimize.nnls(B, target.value)[1] ** 2
        assert problem.solve(solver=GPUPROJ(max_iter=500)) == pytest.approx(least, rel=1e-8, abs=1e-12)
        assert problem.status == "optimal"


def test_a_diagonal_whose_zero_was_rounded_down():
    x = cp.Variable(2, bounds=[-1, 1])
    cp.Problem(cp.Minimize(cp.quad_form(x, np.diag([1, -1e-17])) - x[0] + x[1])).solve(solver=GPUPROJ())
    assert_allclose(x.value, [0.5, -1], atol=1e-6)
    with pytest.raises(ValueError, match="semidefinite"):
        cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(np.diag([1, -1e-3]))))).solve(solver=GPUPROJ())
