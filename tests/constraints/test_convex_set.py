"""A user's own sets get solutions, proofs and objectives. The expected values are worked out by hand."""

import pickle

import numpy as np
import pytest
from array_api_compat import array_namespace
from numpy.testing import assert_allclose
from support import library

import gpuproj
from gpuproj import ConvexSet, Distance, Linear, Problem


class UnitBall(ConvexSet):
    def project(self, z):
        xp = array_namespace(z)
        return z / xp.maximum(xp.sqrt(xp.sum(z * z)), xp.ones_like(z))

    def support(self, y):
        xp = array_namespace(y)
        return xp.sqrt(xp.sum(y * y))


class AtLeastOne(ConvexSet):
    is_polyhedral = True

    def project(self, z):
        xp = array_namespace(z)
        return xp.maximum(z, xp.ones_like(z))

    def support(self, y):
        return array_namespace(y).sum(y)


class SecondOrder(ConvexSet):
    def project(self, z):
        rest = np.linalg.norm(z[1:])
        if rest <= abs(z[0]):
            return z * (z[0] > 0)
        return (z[0] + rest) / 2 * np.r_[1, z[1:] / rest]

    def support(self, y):
        return 0.0


def test_a_point_a_proof_and_an_optimum_on_every_backend(engine):
    ball = [UnitBall()]
    x = engine.get(engine.solve([[1, 1]], lower=1.4, constraints=ball).x)
    assert x.sum() >= 1.4 - 2e-6 and np.linalg.norm(x) <= 1 + 2e-6

    result = engine.solve([[1, 1]], lower=2, constraints=ball)
    row, *y = engine.get(result.certificate)
    assert result.status == "infeasible" and 2 * row + np.linalg.norm(y) < 0
    assert_allclose(y, [-row, -row], rtol=1e-12)

    result = engine.solve([[1, 1]], 9, constraints=ball, minimize=Linear([3, 4]), gap=1e-3)
    assert result.status == "optimal" and -5.005 <= result.bound <= -5 and result.objective == pytest.approx(-5, 1e-3)


@pytest.mark.parametrize("unit, dtype", [(1e-6, "float64"), (1e6, "float64"), (1, "float32")])
def test_an_ellipse_in_any_units(unit, dtype):
    ellipse = UnitBall(np.diag([1 / 3, 1 / 4]) / unit)
    result = gpuproj.solve(constraints=[ellipse], minimize=Linear([-1, -1]), dtype=dtype, tol=1e-5 * min(unit, 1))
    assert result.objective == pytest.approx(-5 * unit, 2e-3) and result.bound <= -5 * unit


def test_a_set_that_goes_on_for_ever():
    B = np.array([[1.0, 1], [1, -1]])
    problem = Problem(constraints=[AtLeastOne(B)])
    result = gpuproj.solve(problem, minimize=Linear([3, 1]))
    assert result.status == "optimal" and result.bound <= 3 == pytest.approx(result.objective, 1e-4)

    result = gpuproj.solve(problem, minimize=Linear([1, 3]))
    assert result.status == "unbounded" and result.certificate @ [1, 3] < 0 and (B @ result.certificate >= -1e-12).all()

    result = gpuproj.solve([[1, 0]], 0.5, constraints=[AtLeastOne(B)])
    row, *y = result.certificate
    assert result.status == "infeasible" and max(y) <= 0 and row / 2 + sum(y) < 0
    assert_allclose(B.T @ y, [-row, 0], atol=1e-12)


def test_a_curved_set_gets_no_ray_from_rounding():
    """x² <= y, where the direction (1e-9, 1) looks like a ray in float64. The least value is −2.5e11."""
    parabola = SecondOrder(np.array([[0, 1, 1], [0, 1, -1], [2, 0, 0]]))
    bounds = ([-np.inf, -np.inf, 1], [np.inf, np.inf, 1])
    result = gpuproj.solve(constraints=[parabola], bounds=bounds, minimize=Linear([-1, 1e-12, 0]), max_iter=500)
    assert result.status != "unbounded" and result.bound <= -2.5e11
    result = gpuproj.solve(constraints=[parabola], bounds=bounds, minimize=Linear([-2, 1, 0]))
    assert result.status == "optimal" and result.objective == pytest.approx(-1, 1e-4)


def test_the_papers_methods_the_report_and_a_pickle():
    problem = pickle.loads(pickle.dumps(Problem([[1, 1]], lower=1.3, constraints=[UnitBall(name="disc")])))
    x = gpuproj.solve(problem, method="daccim", x0=[5, -5]).x
    assert x.sum() >= 1.3 - 2e-6 and np.linalg.norm(x) <= 1 + 2e-6
    assert "disc" in gpuproj.solve(problem.replace(lower=2)).report()


def test_tensors_reach_its_functions():
    torch = library("torch")

    class Box(ConvexSet):
        def project(self, z):
            return z.clamp(-1, 1)

        def support(self, y):
            return y.abs().sum()

    result = gpuproj.solve(constraints=[Box(torch.eye(2))], minimize=Distance([3, 0.5]))
    assert_allclose(result.x.numpy(), [1, 0.5], atol=1e-2)


@pytest.mark.parametrize(
    "functions, message",
    [
        ({"support": lambda _, y: np.linalg.norm(y) / 2}, "do not describe the same convex set"),
        ({"project": lambda _, z: z.clip(-1, 1)}, "do not describe the same convex set"),
        ({"support": lambda _, y: y}, r"support of 'Wrong' must return shape \(\)"),
        ({"project": lambda _, z: z[:1]}, r"project of 'Wrong' must return shape \(3,\), not \(1,\)"),
        ({"project": lambda _, z: z * np.nan}, "project of 'Wrong'"),
    ],
)
def test_functions_that_do_not_fit_are_refused(functions, message):
    with pytest.raises(ValueError, match=message):
        gpuproj.solve([[1, 1, 1]], lower=1.5, constraints=[type("Wrong", (UnitBall,), functions)()])
