"""Solves that go on from an earlier answer, checked against the optimality conditions or against SciPy."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from support import library

import gpuproj
from gpuproj import Ball, Distance, Linear, Problem, Quadratic
from gpuproj.run.scheduler import turns
from gpuproj.run.solvers import conic_model

clarabel, qdldl = library("clarabel"), library("qdldl")
N = 30


def program(seed):
    random = np.random.default_rng(seed)
    A, root = random.normal(size=(20, N)), random.normal(size=(N, N))
    lower = np.where(np.arange(20) < 5, 1.0, -3.0)
    objective = Quadratic(root @ root.T + np.eye(N), 30 * random.normal(size=N))
    return Problem(A, np.ones(20), lower=lower, bounds=(-1, 1), minimize=objective)


def nudged(problem, seed, size=0.05):
    shift = size * np.random.default_rng(seed).normal(size=problem.shape[0])
    return problem.replace(lower=problem.lower + shift, upper=problem.upper + shift)


def assert_best(problem, result):
    """No feasible direction lowers the objective's tangent."""
    ((_, term),), A, x = problem.minimize.terms, problem.A, result.x
    slope = term.c + (term.P @ x if isinstance(term, Quadratic) else 0)
    rows = scipy.optimize.LinearConstraint(A, problem.lower, problem.upper)
    least = scipy.optimize.milp(slope, constraints=rows, bounds=scipy.optimize.Bounds(*problem.bounds)).fun
    assert result.status == "optimal" and max(*(A @ x - problem.upper), *(problem.lower - A @ x)) <= 1e-6
    assert slope @ x == pytest.approx(least, rel=1e-6, abs=1e-6)


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given, **named: calls.append(name) or function(*given, **named))
    return calls


@pytest.mark.parametrize("seed", range(3))
def test_a_run_of_programs_is_assembled_and_ordered_once(seed, monkeypatch):
    assemblies = counted(monkeypatch, conic_model.ConicModel, "_assemble_rows")
    orderings, problem = counted(monkeypatch, qdldl, "Solver"), program(seed)
    result = gpuproj.solve(problem)
    for step in range(6):
        result = gpuproj.solve(changed := nudged(problem, step), x0=result)
        assert result.method == "active-set"
        assert_best(changed, result)
    assert len(assemblies) == len(orderings) == 1


def test_the_active_set_travels_with_the_result():
    problem = program(0)
    start, changed = pickle.loads(pickle.dumps(gpuproj.solve(problem))), nudged(problem, 0)
    sides = {"lower": changed.lower, "bounds": changed.bounds, "minimize": changed.minimize}
    result = gpuproj.solve(changed.A, changed.upper, **sides, x0=start)
    assert result.method == "active-set"
    assert_best(changed, result)


@pytest.mark.parametrize("change", ["cost", "curvature", "A in place", "P in place", "side", "bound", "far"])
def test_nothing_stale_is_used(change):
    problem = program(1)
    start, ((_, term),) = gpuproj.solve(nudged(problem, 0), x0=gpuproj.solve(problem)), problem.minimize.terms
    if change.endswith("in place"):
        (problem.A if change[0] == "A" else term.P)[3, 3] += 0.5
    changed = {
        "cost": lambda: problem.replace(minimize=Quadratic(term.P, 100 * term.c)),
        "curvature": lambda: problem.replace(minimize=Quadratic(3 * term.P, term.c)),
        "side": lambda: problem.replace(lower=np.full(20, -np.inf)),
        "bound": lambda: problem.replace(bounds=(np.where(np.arange(N) < 2, 0.5, -1), 0.5)),
        "far": lambda: nudged(problem, 0, 2.0),
    }.get(change, lambda: problem)()
    result = gpuproj.solve(changed, x0=start)
    assert result.method in ("active-set", "clarabel")
    assert_best(changed, result)


def test_a_change_that_leaves_no_solution_is_proved():
    problem = Problem([[1.0, 1.0]], lower=1, bounds=(0, 1), minimize=Quadratic(np.eye(2)))
    result = gpuproj.solve(problem.replace(lower=2.001), x0=gpuproj.solve(problem))
    assert result.status == "infeasible" and result.certificate[0] < 0


def test_no_iterations_leave_the_start_as_it_is():
    start = gpuproj.solve(problem := program(0))
    assert np.array_equal(gpuproj.solve(nudged(problem, 0), x0=start, max_iter=0).x, start.x)


def test_threads_may_share_a_problem():
    problem = program(2)
    start = gpuproj.solve(problem, x0=gpuproj.solve(problem))
    changed = [nudged(problem, seed) for seed in range(12)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda each: gpuproj.solve(each, x0=start), changed))
    for each, result in zip(changed, results, strict=True):
        assert_best(each, result)


def test_clarabel_keeps_its_set_up_beside_a_cone(monkeypatch):
    set_ups, result = counted(monkeypatch, clarabel, "DefaultSolver"), None
    problem = Problem(np.ones((1, 3)), 10, constraints=[Ball(0, 1)])
    for cost in ([3, 4, 0], [0, 5, 12], [2, 1, 2], [200, 300, 600]):
        result = gpuproj.solve(problem.replace(minimize=Linear(cost)), x0=result)
        assert result.method == "clarabel" and np.allclose(result.x, -np.array(cost) / np.linalg.norm(cost), atol=1e-5)
    assert len(set_ups) == 2


def test_highs_goes_on_from_its_basis(monkeypatch):
    highspy, steps = library("highspy"), []
    run = highspy.Highs.run
    monkeypatch.setattr(
        highspy.Highs, "run", lambda self: (run(self), steps.append(self.getInfo().simplex_iteration_count))
    )
    problem = program(0).replace(minimize=Linear(np.random.default_rng(0).normal(size=N)))
    start, cold = gpuproj.solve(problem), sum(steps)
    steps.clear()
    result = gpuproj.solve(changed := nudged(problem, 0, 0.01), x0=start)
    assert result.method == "highs" and sum(steps) < cold / 3
    assert_best(changed, result)


def test_it_runs_beside_a_device(double):
    A = scipy.sparse.csr_array([[1.0, 1.0]])
    problem = Problem(A, 1, minimize=Distance([3, 3]) + gpuproj.Norm(np.eye(2), order=1))
    result = gpuproj.solve(problem.replace(upper=2), x0=gpuproj.solve(problem, backend="cupy"), backend="cupy")
    assert result.method == "active-set" and np.allclose(result.x, 1)


def test_parameters_of_cvxpy_take_the_same_path(monkeypatch):
    cp = library("cvxpy")
    from gpuproj.integrations.cvxpy import GPUPROJ

    assemblies = counted(monkeypatch, conic_model.ConicModel, "_assemble_rows")
    x, total, slope = cp.Variable(3), cp.Parameter(), cp.Parameter(value=1.0)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x)), [slope * cp.sum(x) >= total, x[0] <= 1])
    for total.value, best in ((1.5, [0.5] * 3), (6, [1, 2.5, 2.5]), (2.4, [0.8] * 3)):
        model.solve(solver=GPUPROJ(), warm_start=True)
        assert np.allclose(x.value, best, atol=1e-8)
    assert model.solver_stats.extra_stats.method == "active-set" and len(assemblies) == 1
    slope.value = 2.0
    model.solve(solver=GPUPROJ(), warm_start=True)
    assert np.allclose(x.value, 0.4, atol=1e-8) and len(assemblies) == 2


def chain(n=3000):
    """A smooth curve through a few points and above a floor, in uneven units. Its factor is sparse."""
    units = 2.0 ** np.random.default_rng(0).integers(-10, 11, n)
    differences = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)) * units
    ends = scipy.sparse.csr_array((units[[0, -1]], ([0, 1], [0, n - 1])), shape=(2, n))
    return Problem(ends, [0, 1], lower=[0, 1], minimize=gpuproj.Squares(differences.tocsr())), units


def test_limap_keeps_its_units_and_the_ordering_of_its_factor(monkeypatch):
    (problem, units), orderings = chain(), counted(monkeypatch, qdldl, "Solver")
    scalings, result, counts = counted(monkeypatch, turns, "units_for"), None, []
    for end in (1, 2, 3, 4):
        result = gpuproj.solve(problem.replace(lower=[0, end], upper=[0, end]), x0=result, method="limap")
        assert result.status == "optimal" and np.allclose(units * result.x, np.linspace(0, end, 3000), atol=0.02)
        counts.append((len(orderings), len(scalings)))
    assert counts[0][0] < counts[1][0] and counts[1] == counts[3]
    gpuproj.solve(problem.replace(minimize=2 * problem.minimize), x0=result, method="limap", max_iter=5)
    assert len(scalings) == counts[3][1] + 1


def test_what_limap_keeps_changes_no_answer():
    problem = chain()[0]
    start, moved = gpuproj.solve(problem, method="limap"), problem.replace(lower=[0, 2], upper=[0, 2])
    first, second = (gpuproj.solve(moved, x0=start, method="limap") for _ in range(2))
    assert first.iterations == second.iterations > 0 and np.array_equal(first.x, second.x)
