"""Models whose helper variables are taken out, checked by the optimality conditions of CVXPY's own form."""

import numpy as np
import pytest
from support import library

from gpuproj import Distance
from gpuproj.helpers.arrays import to_host
from gpuproj.objectives.norm import Lengths

cp = library("cvxpy")

from gpuproj.integrations.conic import rewriting  # noqa: E402
from gpuproj.integrations.cvxpy import GPUPROJ  # noqa: E402


def fit(random, x, rows=12):
    return random.normal(size=(rows, x.size)) @ x - 3 * random.normal(size=rows)


def by_hand(random, x):
    """Huber's loss in a user's own variables, with unequal factors."""
    part, rest, size = (cp.Variable(12) for _ in range(3))
    rows = [-2 * part + 0.5 * rest == fit(random, x), 3 * size >= 6 * rest, size >= -2 * rest]
    return random.uniform(1, 2, 12) @ cp.square(part) + random.uniform(0.1, 1, 12) @ size, rows


def lopsided(random, x):
    """No Huber loss, since the rest costs more on one side."""
    part, rest, size = (cp.Variable(12) for _ in range(3))
    return cp.sum_squares(part) + cp.sum(size), [part + rest == fit(random, x), size >= rest, size >= -2 * rest]


def own_heads(random, x):
    heads = cp.Variable(4)
    return random.uniform(1, 9, 4) @ heads, [cp.SOC(2 * heads, cp.reshape(fit(random, x), (3, 4), order="C"))]


MODELS = {
    "Squares": lambda random, x: (3 * cp.sum_squares(fit(random, x)) + cp.sum_squares(fit(random, x)), []),
    "Squares Norm": lambda random, x: (cp.sum_squares(fit(random, x)) + 1e-3 * cp.norm1(x - 0.1), []),
    "Huber": lambda random, x: (random.uniform(1, 5, 12) @ cp.huber(fit(random, x), 0.7), []),
    "Huber Squares Norm": lambda random, x: (
        cp.sum(cp.huber(fit(random, x))) + cp.sum_squares(fit(random, x)) + cp.sum(cp.pos(fit(random, x))),
        [],
    ),
    "Huber, by hand": by_hand,
    "Squares Norm, lopsided": lopsided,
    "Lengths": own_heads,
    "Lengths Lengths, and a long cone": lambda random, x: (
        cp.norm(fit(random, x, 2)) + cp.norm(fit(random, x)) + 2 * cp.norm(fit(random, x, 3)),
        [cp.norm(x[:2]) <= 0.3],
    ),
}


@pytest.mark.parametrize("method", ["auto", "limap"])
@pytest.mark.parametrize("name", MODELS)
def test_the_whole_model_is_solved(name, method, monkeypatch):
    random, x, terms, build = np.random.default_rng(1), cp.Variable(5), [], rewriting.Rewriting.__init__
    monkeypatch.setattr(
        rewriting.Rewriting, "__init__", lambda own, whole: build(own, whole) or terms.extend(own.terms)
    )
    objective, rows = MODELS[name](random, x)
    model = cp.Problem(cp.Minimize(objective), [*rows, cp.sum(x) == 1, x >= -0.2])
    data = model.get_problem_data(solver := GPUPROJ(method=method, gap=1e-9, tol=1e-9))[0]
    _, v, value, duals = solver.solve_via_data(data, False, False, {})
    assert [type(term).__name__ for _, term in terms] == name.split(",")[0].split()
    curved, slacks = data["P"] @ v if "P" in data else 0 * v, data["b"] - data["A"] @ v
    zero, linear = data["dims"].zero, data["dims"].zero + data["dims"].nonneg
    assert np.allclose(slacks[:zero], 0, atol=1e-7) and min(*slacks[zero:linear], *duals[zero:linear]) >= -1e-7
    assert np.allclose(curved + data["c"] + data["A"].T @ duals, 0, atol=2e-3) and abs(slacks @ duals) <= 1e-3
    assert v @ (curved / 2 + data["c"]) + data["offset"] == pytest.approx(value, rel=1e-7)
    assert value == pytest.approx(model.solve(solver="CLARABEL"), rel=1e-6)


def test_a_model_of_helpers_alone():
    t = cp.Variable()
    assert cp.Problem(cp.Minimize(t), [cp.SOC(t, cp.Constant([3, 4]))]).solve(solver=GPUPROJ()) == pytest.approx(5)


@pytest.mark.parametrize(("rows", "method"), [(20, "highs"), (1500, "limap")])
def test_only_a_large_dense_linear_program_loses_its_helpers(rows, method):
    x = cp.Variable(30)
    model = cp.Problem(cp.Minimize(cp.norm1(fit(np.random.default_rng(0), x, rows)) + cp.norm1(x)))
    value, result = model.solve(solver=GPUPROJ()), model.solver_stats.extra_stats
    assert (result.x.size == 30) == (rows == 1500) and result.method in (method, "clarabel")
    assert value == pytest.approx(model.solve(solver="CLARABEL"), rel=1e-4)


def test_verdicts_pass_through_the_terms():
    random, x, free = np.random.default_rng(0), cp.Variable(5), cp.Variable()
    objective = cp.sum(cp.huber(fit(random, x))) + cp.sum_squares(fit(random, x)) + cp.norm(fit(random, x, 2))
    model = cp.Problem(cp.Minimize(objective), [x >= 0, limit := cp.sum(x) <= -1])
    assert model.solve(solver=GPUPROJ()) == np.inf and limit.dual_value > 0
    assert cp.Problem(cp.Minimize(objective + free)).solve(solver=GPUPROJ()) == -np.inf


def test_lengths_run_on_every_engine(engine):
    """Each point moves towards (1, 1) by 1, or reaches it."""
    result = engine.solve(
        np.zeros((0, 4)), minimize=Distance([4, 1.3, 5, 1.4]) + Lengths(np.eye(4), 1, 2), method="limap"
    )
    assert result.status == "optimal" and result.objective == pytest.approx(4.625, rel=1e-4)
    assert np.allclose(to_host(result.x), [3.4, 1, 4.2, 1], atol=0.04)
