"""Newton's method with sets: the curvature of each kind, the solvers' updates of rank one, and whole solves."""

import sys

import conic
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from support import INF, backend_of, tune, violation

import gpuproj
from gpuproj import Ball, Cone, ConvexSet, Distance, Linear, Norm, NormBound, Quota, TailMean, TotalVariation
from gpuproj.backends.cpu.library import ScipyBackend
from gpuproj.backends.cpu.sparse_solver import SparseSolver
from gpuproj.geometry.stacking import Setting
from gpuproj.methods.limap.newton import Newton
from gpuproj.methods.limap.set_element import SetElement
from gpuproj.methods.limap.settings import DIRECTIONS
from gpuproj.methods.limap.term_elements import ProximalElement
from gpuproj.methods.system import Goal
from gpuproj.run.prepare import placed, prepare_original


class Box(ConvexSet):
    def project(self, z):
        return z.clip(-1, 1)

    def support(self, y):
        return abs(y).sum()


N = 12
B, C = np.random.default_rng(0).normal(size=(2, 18, N))
KINDS = {
    "balls": {"constraints": [Ball(0.3, 1), Ball(0, 100)]},
    **{f"norm bounds, {p}": {"constraints": [NormBound(B, 1, 3, p), NormBound(C, 0, 2, p)]} for p in (1, 2, INF)},
    "variation bound": {"constraints": [TotalVariation((3, 4), 4)]},
    "cones": {"constraints": [Cone(B, 0.1, [3, 1, 2, 3, 3, 6]), Cone(C, 0.1, [2] * 9)]},
    "tail means": {"constraints": [TailMean(B, 0.3, upper=1, lower=-1), TailMean(C, 0, upper=0.5)]},
    "quota": {"constraints": [Quota(B, 0.2, upper=0.5)]},
    "box by function": {"constraints": [Box(B)]},
    **{f"norms, {p}": {"minimize": 20 * Norm(B, 1, p) + 3000 * Norm(C, 0, p)} for p in (1, 2, INF)},
    "variation": {"minimize": TotalVariation((3, 4))},
}


def terms_at(backend, kind, x):
    system = prepare_original(gpuproj.Problem(np.zeros((0, N)), **KINDS[kind]), backend, Goal(1e-6), False).system
    elements = [SetElement(system, each) for each in system.sets] or [ProximalElement(system, *system.terms, 1.0, None)]
    for element in elements:
        element.refresh(system.adopt(x))
    return [element.hessian() for element in elements]


def hessian_by_differences(kind, x):
    """From the gradient, which the tests of each projection hold to its definition."""
    problem = gpuproj.Problem(np.zeros((0, N)), **KINDS[kind])
    (each,) = sum(placed(problem, Setting(ScipyBackend(), np.float64, N, 1e-6)), ())
    projection = each.projection if problem.constraints else each.proximal()

    def gradient(at):
        return -each.matrix.transposed(each.weights * projection.residual(each.matrix.product(at)))

    return np.array([(gradient(x + step) - gradient(x - step)) / 2e-7 for step in 1e-7 * np.eye(N)])


def assert_solves_newtons_equations(backend, kind, solver_for):
    for seed in range(3):
        x, right = np.random.default_rng(seed).normal(size=(2, N))
        put, free, pinned = backend.place.put, np.arange(N) > 1, np.eye(N)[0]
        terms = terms_at(backend, kind, x)
        solver = solver_for(terms)
        solver.load(terms, put(np.ones(N, bool)))
        p = np.array(backend.read(solver.solve_on(put(free), put(np.full(N, 0.01)), put(right), put(pinned))))
        hessian = hessian_by_differences(kind, x)
        assert hessian.any() and (p[~free] == pinned[~free]).all()
        assert_allclose((hessian @ p + 0.01 * p)[free], right[free], atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_the_dense_solver_has_the_hessian_of_each_kind(engine, kind):
    if engine.library != "numpy" and "function" in kind:
        pytest.skip("the function is NumPy's")
    backend = backend_of(engine)
    assert_solves_newtons_equations(backend, kind, lambda terms: backend.solver(terms, backend, False))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("factor", ["qdldl", "superlu"])
def test_so_has_the_sparse_one(monkeypatch, kind, factor):
    if factor == "superlu":
        monkeypatch.setitem(sys.modules, "qdldl", None)
    assert_solves_newtons_equations(ScipyBackend(), kind, SparseSolver)


@pytest.mark.parametrize("is_box", [True, False])
def test_a_set_of_the_users_gets_newton_steps_only_if_its_curvature_can_be_estimated(monkeypatch, is_box):
    class Turned(Box):
        """A box along other axes."""

        def project(self, z):
            return Q.T @ super().project(Q @ z)

        def support(self, y):
            return super().support(Q @ y)

    Q, steps, direction = np.linalg.qr(B[:N])[0], [], Newton.direction
    monkeypatch.setattr(Newton, "direction", lambda *arguments: steps.append(1) or direction(*arguments))
    tune(monkeypatch, DIRECTIONS, unscaled_steps=5, wait=0)
    point = 2 * C[0]
    own = Box() if is_box else Turned()
    result = gpuproj.solve(constraints=[own], minimize=Distance(point), method="limap", gap=1e-9, tol=1e-9)
    assert bool(steps) == is_box
    assert_allclose(result.x, point.clip(-1, 1) if is_box else Q.T @ (Q @ point).clip(-1, 1), atol=1e-4)


def linked_points(n):
    """The least length of a chain whose points are drawn to targets, with a cone for each link."""
    targets = np.cumsum(np.random.default_rng(0).normal(size=(n, 2)), axis=0)
    steps = scipy.sparse.eye_array(n - 1, n, k=1) - scipy.sparse.eye_array(n - 1, n)
    links = scipy.sparse.kron(steps, np.array([[0, 0], [1, 0], [0, 1.0]]))
    heads = scipy.sparse.kron(scipy.sparse.eye_array(n - 1), np.array([[1.0], [0], [0]]))
    point, is_length = np.append(targets, np.zeros(n - 1)), np.arange(3 * n - 1) >= 2 * n
    cones = Cone(scipy.sparse.hstack([links, heads], format="csr"), 0, [3] * (n - 1))
    return gpuproj.Problem(constraints=[cones], minimize=Distance(point, ~is_length) + Linear(30.0 * is_length))


@pytest.mark.parametrize("backend", ["numpy", "cupy"])
def test_it_ends_a_chain_of_cones_in_far_fewer_steps(request, monkeypatch, backend):
    double = request.getfixturevalue("double") if backend == "cupy" else None
    problem, settings = linked_points(60), {"method": "limap", "backend": backend, "kernels": "library"}
    reads, direction = [], Newton.direction

    def counted(*arguments):
        before = double.ledger.waits if double else 0
        found = direction(*arguments)
        reads.append((double.ledger.waits if double else 0) - before)
        return found

    monkeypatch.setattr(Newton, "direction", counted)
    result = gpuproj.solve(problem, **settings)
    assert result.status == "optimal" and violation(problem, result.x) <= 1e-6 and max(reads[1:]) <= 1
    assert result.objective == pytest.approx(conic.by_clarabel(problem)[1], rel=2e-4)
    conic.assert_bounds(problem, result, 1e-9)
    tune(monkeypatch, DIRECTIONS, first_steps=INF, unscaled_steps=INF)
    assert gpuproj.solve(problem, **settings, max_iter=2 * result.iterations).status != "optimal"


def test_every_mix_of_sets_and_terms_with_newton_from_the_start(monkeypatch):
    tune(monkeypatch, DIRECTIONS, unscaled_steps=1, wait=0)
    for seed in range(30):
        problem = conic.random_problem(seed, sets=1 + seed % 3, terms=seed % 3)
        result = gpuproj.solve(problem, method="limap", kernels="library")
        if result.status == "infeasible":
            conic.assert_proves(problem, result.certificate)
        else:
            assert result.status == ("optimal" if seed % 3 else "feasible") and violation(problem, result.x) <= 1e-6
