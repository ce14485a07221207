"""A new loss and a new cone, each one short file, reach every verdict on every backend."""

from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from hyperbolic import Hyperbolic
from pinball import Pinball
from support import INF, ROOT

import gpuproj
from gpuproj import Linear
from gpuproj.backends.cpu.library import ScipyBackend

RANDOM = np.random.default_rng(0)
B, TARGET = np.c_[np.ones(15), RANDOM.normal(size=15)], RANDOM.normal(size=15)


def test_each_is_short_and_unknown_to_the_package():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "gpuproj").rglob("*.py"))
    for name in ("Pinball", "Hyperbolic"):
        assert len(Path(__file__).with_name(f"{name.lower()}.py").read_text(encoding="utf-8").splitlines()) < 80
        assert name not in source


def pinball(d, quantile=0.3):
    return np.maximum(quantile * d, (quantile - 1) * d).sum()


def least_pinball(least_slope):
    """As a linear program in x and the two parts of each difference."""
    costs, bounds = np.r_[0, 0, [0.3] * 15, [0.7] * 15], [(None, None), (least_slope, None)] + [(0, None)] * 30
    return scipy.optimize.linprog(costs, A_eq=np.c_[B, -np.eye(15), np.eye(15)], b_eq=TARGET, bounds=bounds).fun


def test_the_loss_is_least(engine):
    loss = 2 * Pinball(engine.put(B), target=TARGET, quantile=0.3)
    result, least = engine.solve([[0, 1]], lower=0.5, minimize=loss), 2 * least_pinball(0.5)
    x = engine.get(result.x)
    assert result.status == "optimal" and x[1] >= 0.5 - 1e-6 and result.bound <= least + 1e-12
    assert 2 * pinball(B @ x - TARGET) == pytest.approx(result.objective) == pytest.approx(least, rel=1e-4)
    warm = engine.solve([[0, 1]], lower=0.5, minimize=loss, x0=result)
    assert warm.status == "optimal" and warm.iterations < result.iterations


def test_the_loss_beside_a_conflict(engine):
    loss = Pinball(engine.put(B), target=TARGET, quantile=0.3)
    result = engine.solve([[1, 1], [1, 1]], [0, INF], lower=[-INF, 1], minimize=loss)
    y = engine.get(result.certificate)
    assert result.status == "infeasible" and y[0] == pytest.approx(-y[1], rel=1e-12) and y[0] > 0


def test_the_loss_has_a_ray_only_if_it_rises_too_slowly(engine):
    # Along the first variable it rises by 15 × 0.3 in the end.
    loss = Pinball(engine.put(B), target=TARGET, quantile=0.3)
    result = engine.solve([[0, 1]], 1, lower=-1, minimize=loss + Linear([-5, 0]))
    ray = engine.get(result.certificate)
    assert result.status == "unbounded" and ray[1] == 0 and pinball(B @ ray) < 5 * ray[0]
    assert engine.solve([[0, 1]], 1, lower=-1, minimize=loss + Linear([-4, 0])).status == "optimal"


def cones(engine):
    """2 x₀ x₁ >= 4, and 2 x₂ >= x₀²."""
    rows = np.array([[1.0, 0, 0], [0, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 0], [0, 0, 0]])
    return rows, Hyperbolic(engine.put(rows), [0, 2, 0, 0, 0, 1])


def test_the_best_point_in_the_cone(engine):
    # The least of 2 / x₀ + x₀², which is at x₀ = 1.
    result = engine.solve([[1, 1, 1]], 99, constraints=[cones(engine)[1]], minimize=Linear([0, 1, 2]))
    x = engine.get(result.x)
    assert result.status == "optimal" and result.bound <= 3 and result.objective == pytest.approx(3, rel=1e-4)
    assert x == pytest.approx([1, 2, 0.5], abs=0.03) and x[0] * x[1] >= 2 - 1e-4 and 2 * x[2] >= x[0] ** 2 - 1e-4


def test_a_conflict_with_the_cone(engine):
    rows, cone = cones(engine)
    result = engine.solve([[1, 1, 0]], 2, bounds=(-9, 9), constraints=[cone])
    y = engine.get(result.certificate)
    for a, b, c in -y[1:].reshape(2, 3):
        assert min(a, c) >= 0 and 2 * a * c >= b * b * (1 - 1e-12)
    least = -9 * abs(y[0] * np.array([1, 1, 0]) + y[1:] @ rows).sum()
    assert result.status == "infeasible" and y[0] > 0 and least > 2 * y[0] - y[1:] @ [0, 2, 0, 0, 0, 1]


def test_a_ray_in_the_cone(engine):
    result = engine.solve([[1, 0, 0]], 3, constraints=[cones(engine)[1]], minimize=Linear([0, -1, -1]))
    ray = engine.get(result.certificate)
    assert result.status == "unbounded" and ray[0] == 0 and ray.min() >= 0 and ray.sum() > 0


def test_a_backend_of_ones_own():
    class Counting(ScipyBackend):
        kernels = "counting"

    problem = gpuproj.Problem([[1, 1]], 1, bounds=(0, 9))
    result = gpuproj.solve(problem, minimize=gpuproj.Distance([3, 3]), backend=Counting)
    assert result.kernels == "counting" and result.x == pytest.approx([0.5, 0.5], abs=1e-3)
    batch = gpuproj.project(problem, [[3, 3], [0, 0]], upper=[[1], [-1]], backend=Counting)
    assert [(each.status, each.kernels) for each in batch] == [("optimal", "counting"), ("infeasible", "counting")]
    for wrong in (Counting(), dict):
        with pytest.raises((TypeError, ValueError), match="backend must be"):
            gpuproj.solve(problem, backend=wrong)
