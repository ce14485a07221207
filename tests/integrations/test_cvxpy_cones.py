"""CVXPY's models with exponential, power and semidefinite cones, and the terms that the adapter finds in them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import library

cp = library("cvxpy")
from cvxpy.tests import solver_test_helpers as standard  # noqa: E402

from gpuproj.integrations.conic import rewriting  # noqa: E402
from gpuproj.integrations.cvxpy import GPUPROJ  # noqa: E402

GROUPS = standard.StandardTestSDPs, standard.StandardTestECPs, standard.StandardTestPCPs, standard.StandardTestMixedCPs
CASES = {name: getattr(group, name) for group in GROUPS for name in vars(group) if name.startswith("test_")}
CASES |= {
    name: getattr(standard.StandardTestInfeasibleProblems, name)
    for name in ("test_power_cone_3d", "test_exp_cone", "test_psd_cone", "test_soc_exp_mixed")
}
del CASES["test_mi_pcp_0"]


@pytest.mark.filterwarnings("ignore:The problem has an expression with dimension greater than 2")
@pytest.mark.parametrize("name", CASES)
def test_standard_case(name):
    CASES[name](solver=GPUPROJ())


RANDOM = np.random.default_rng(0)
B, TARGET, WEIGHTS = RANDOM.uniform(0.1, 1, (6, 4)), RANDOM.uniform(1, 3, 6), RANDOM.uniform(0.5, 2, 6)
COUNTS = np.array([0, 3, 1, 0, 7, 2.0])
# Each objective, and the variables that are left of it.
OBJECTIVES = {
    "Poisson": (lambda x: cp.sum(B @ x + 0.5) - COUNTS @ cp.log(B @ x + 0.5) + cp.norm1(cp.diff(x)) / 3, 4),
    "Poisson by divergences": (lambda x: 2 * cp.sum(cp.kl_div(TARGET, B @ x)), 4),
    "logarithms": (lambda x: -WEIGHTS[:4] @ cp.log(x) + cp.sum(cp.pos(B @ x - 1)), 4),
    "a negative offset": (lambda x: -cp.sum(cp.log(x - [0.2, 0, 0, 0])), 5),
    "entropy": (lambda x: -3 * cp.sum(cp.entr(x)), 4),
    "weighted entropy": (lambda x: WEIGHTS @ cp.rel_entr(B @ x, TARGET), 4),
    "divergence": (lambda x: cp.sum(cp.kl_div(2 * x[::-1], TARGET[:4])), 4),
    "logistic": (lambda x: WEIGHTS @ cp.logistic((B - 0.5) @ x) + cp.sum(cp.maximum(x, 1 - 2 * x)) / 9, 4),
    "logistic with offsets": (lambda x: cp.sum(cp.logistic(B @ x - TARGET)), 22),
    "a norm": (lambda x: 2 * cp.pnorm(B @ x - TARGET, 1.4, approx=False), 4),
    "distances": (lambda x: cp.sum_squares(2 * x - TARGET[:4]) + 3 * cp.sum_squares(x[:2] + 1), 4),
    "exponentials": (lambda x: cp.sum(cp.exp(B @ x)), 10),
}


def model(name, total=2):
    x = cp.Variable(4)
    return cp.Problem(cp.Minimize(OBJECTIVES[name][0](x)), [cp.sum(x) == total, x >= 0.1, x[0] + x[1] <= 0.7]), x


@pytest.mark.parametrize("name", OBJECTIVES)
def test_a_rewritten_model_agrees_with_clarabel(name, with_and_without_direct_solvers):
    problem, x = model(name)
    least = problem.solve(solver="CLARABEL")
    expected = np.hstack([x.value, *(each.dual_value for each in problem.constraints)])
    assert problem.solve(solver=GPUPROJ(kernels="fused")) == pytest.approx(least, rel=1e-6, abs=1e-7)
    assert_allclose(np.hstack([x.value, *(each.dual_value for each in problem.constraints)]), expected, atol=2e-3)
    assert problem.solver_stats.extra_stats.x.size == OBJECTIVES[name][1]


@pytest.mark.parametrize("name", OBJECTIVES)
def test_the_helpers_and_their_duals_meet_the_conditions_of_the_whole_model(name):
    data = model(name)[0].get_problem_data(GPUPROJ())[0]
    _, x, value, duals = GPUPROJ().solve_via_data(data, False, False, {})
    slope = data["c"] + (data["P"] @ x if "P" in data else 0)
    assert value == pytest.approx((data["c"] + slope) @ x / 2 + data["offset"], abs=1e-8)
    assert_allclose(slope + data["A"].T @ duals, 0, atol=1e-4)
    assert abs(duals @ (data["b"] - data["A"] @ x)) <= 1e-5


@pytest.mark.parametrize("loss", [lambda z: -cp.log(z), lambda z: -cp.entr(z)])
@pytest.mark.parametrize("matrix", [np.eye(4), B])
def test_a_conflict_with_the_domain_of_a_loss_is_proved_in_the_whole_model(loss, matrix):
    x = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(cp.sum(loss(matrix @ x))), [cp.sum(matrix @ x) <= -1])
    data = problem.get_problem_data(GPUPROJ())[0]
    result, _, _, duals = GPUPROJ().solve_via_data(data, False, False, {})
    assert result.status == "infeasible" and duals.min() >= 0 and duals @ data["b"] < -1e-3
    assert_allclose(data["A"].T @ duals, 0, atol=1e-12)


def test_the_constant_of_a_loss_does_not_widen_the_gap():
    A, p = RANDOM.normal(size=(5, 3000)), cp.Variable(3000)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.entr(p))), [A @ p == 0.3, cp.sum(p) == 1])
    value = problem.solve(solver=GPUPROJ(method="limap"))
    assert problem.status == "optimal" and -value - problem.solver_stats.extra_stats.bound <= 1e-4 * value


def test_matrices_of_different_orders_get_their_own_duals(with_and_without_direct_solvers):
    matrices, t = [RANDOM.normal(size=(n, n)) for n in (3, 2, 3)], cp.Variable(3)
    limits = [t[k] * np.eye(len(M)) >> M for k, M in enumerate(matrices)]
    cp.Problem(cp.Minimize([1, 2, 3] @ t), limits).solve(solver=GPUPROJ())
    for k, M in enumerate(matrices):
        values, Q = np.linalg.eigh((M + M.T) / 2)
        assert t.value[k] == pytest.approx(values[-1], abs=1e-5)
        assert_allclose(limits[k].dual_value, (k + 1) * np.outer(Q[:, -1], Q[:, -1]), atol=1e-3)


def test_cones_give_the_same_without_the_rules(monkeypatch):
    value = model("Poisson")[0].solve(solver=GPUPROJ())
    monkeypatch.setattr(rewriting, "spellings", lambda _: [])
    assert model("Poisson")[0].solve(solver=GPUPROJ()) == pytest.approx(value, rel=1e-6)
