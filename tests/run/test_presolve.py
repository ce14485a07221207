import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from support import INF, assert_proves, half_squares, model_like, violation

import gpuproj
from gpuproj import Problem, generators
from gpuproj.run.scheduler import feasibility


@pytest.fixture
def reductions(monkeypatch):
    """Presolve comes at once, and what it returns is noted."""
    found, presolve = [], feasibility.presolve
    monkeypatch.setattr(feasibility, "steps_before_presolve", lambda *_: 0)
    monkeypatch.setattr(feasibility, "presolve", lambda *arguments: found.append(presolve(*arguments)) or found[-1])
    return found


def has_solution(problem):
    rows, bounds = scipy.optimize.LinearConstraint(problem.A, problem.lower, problem.upper), problem.bounds
    return scipy.optimize.milp(np.zeros(problem.shape[1]), constraints=rows, bounds=bounds).success


@pytest.mark.parametrize("seed", range(60))
def test_what_comes_back_is_right_as_it_comes(seed, reductions):
    """With no help from the steps on the user's rows that would follow."""
    problem = model_like(seed, conflict=seed % 2)
    result = gpuproj.solve(problem, method="limap", x0=-7)
    assert result.status == ("feasible" if has_solution(problem) else "infeasible")
    ((formulation, inner, size, y),) = reductions
    with np.errstate(all="ignore"):
        if all(size):
            system = formulation.system
            assert sum(system.matrix.shape) < sum(problem.shape)
            rows = scipy.sparse.diags_array(system.matrix.scale) @ system.matrix.stored
            smaller = Problem(rows, system.upper, lower=system.lower, bounds=(system.low, system.high))
            answer = gpuproj.solve(smaller, presolve=False, tol=1e-9)
            inner, y = answer.x, answer.certificate
        x = formulation.restore(inner)
        if result.success:
            assert violation(problem, x) <= 1e-6
        else:
            norms = scipy.sparse.linalg.norm(problem.A, axis=1)
            assert_proves(problem, formulation.lift(y) / np.where(norms > 0, norms, 1), x)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("seed", [0, 1])
def test_on_every_backend(engine, reductions, seed, dtype):
    problem = model_like(seed, conflict=seed)
    result = engine.solve(problem, method="limap", dtype=dtype)
    assert reductions and result.success == has_solution(problem)
    if result.success:
        assert violation(problem, engine.get(result.x)) <= (1e-6 if dtype == "float64" else 1e-4)
    else:
        assert_proves(problem, engine.get(result.certificate), engine.get(result.x))


def test_the_compromise_and_the_report_are_the_users(reductions):
    problem = model_like(1, conflict=True).replace(weights=np.geomspace(1, 50, 40))
    on, off = (gpuproj.solve(problem, presolve=presolve) for presolve in (True, False))
    assert len(reductions) == 1 and on.status == off.status == "infeasible"
    assert half_squares(problem, on.x) == pytest.approx(half_squares(problem, off.x), rel=1e-6)
    assert "all rows         40" in on.report()


def test_the_history_and_the_callback_are_the_users(reductions):
    problem, seen = model_like(0), []
    result = gpuproj.solve(problem, callback=lambda step: seen.append((step.violation, violation(problem, step.x))))
    assert all(reductions[0].size) and len(seen) == result.iterations == len(result.history) - 1
    assert_allclose(*np.transpose(seen), atol=1e-12)
    assert result.history["violation"][0] == pytest.approx(violation(problem, np.zeros(50).clip(*problem.bounds)))
    assert result.history["violation"][-1] == result.violation


def test_a_limit_inside_the_smaller_system_gives_the_users_point(reductions):
    problem = model_like(0)
    result = gpuproj.solve(problem, max_iter=3)
    assert (result.status, result.iterations) == ("iteration_limit", 3)
    assert result.violation == pytest.approx(violation(problem, result.x))


def with_slacks(m=3000):
    random = np.random.default_rng(0)
    A = scipy.sparse.hstack([100 * scipy.sparse.random_array((m, m), density=4 / m, rng=random), scipy.sparse.eye(m)])
    b = random.normal(size=m)
    return Problem(A, b, lower=b, bounds=(np.repeat([0, -INF], m), None))


def test_slacks_need_no_search():
    problem = with_slacks()
    on, off = (gpuproj.solve(problem, method="limap", presolve=presolve, max_iter=50) for presolve in (True, False))
    assert on.iterations == 1 and violation(problem, on.x) <= 1e-6 and not off.success


def test_it_is_not_run_where_it_would_not_pay(monkeypatch):
    problem = with_slacks()
    x = gpuproj.solve(problem).x
    monkeypatch.setattr(feasibility, "presolve", None)
    assert np.array_equal(gpuproj.solve(problem, x0=x).x, x)
    assert gpuproj.solve(problem.replace(upper=problem.upper + 0.1), x0=x + 1e-9).success
    assert gpuproj.solve(generators.zlatev()).success and gpuproj.solve(generators.tomography(96, 40)).success


def test_only_a_truth_value_will_do():
    with pytest.raises(TypeError, match="presolve must be True or False"):
        gpuproj.solve([[1]], 1, presolve="off")
