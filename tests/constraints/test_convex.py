import itertools

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from support import METHODS

import gpuproj
from gpuproj import Ball, Convex, NormBound, Problem, TotalVariation


def total_variation(image):
    down, across = (np.diff(image, axis=axis, append=image.take([-1], axis)) for axis in (0, 1))
    return np.hypot(down, across).sum()


@pytest.mark.parametrize("method", METHODS)
def test_rows_bounds_and_every_kind_of_constraint_together(engine, method):
    random = np.random.default_rng(0)
    point, A, B = random.uniform(0.5, 1, 6), random.normal(size=(3, 6)), random.normal(size=(4, 6))
    limit, diagonal = total_variation(point.reshape(2, 3)) + 1, engine.put(np.eye(6))
    constraints = [
        Ball(point, 1.0),
        NormBound(B, B @ point, 2.0),
        TotalVariation((2, 3), limit),
        Convex(lambda x: x * x - 1.5, lambda x: 2 * x * diagonal),
    ]
    result = engine.solve(
        A, A @ point + 0.5, bounds=(0, None), constraints=constraints, x0=[3, -2] * 3, method=method, tol=1e-4
    )
    x = engine.get(result.x)
    assert result.success and (x >= 0).all()
    excesses = [*(A @ (x - point) - 0.5), np.linalg.norm(x - point) - 1, np.linalg.norm(B @ (x - point)) - 2]
    assert max(*excesses, total_variation(x.reshape(2, 3)) - limit, *(x * x - 1.5)) <= 1e-3


def test_one_step_onto_a_ball_without_a():
    result = gpuproj.solve(constraints=[Ball([3, 4], 1)])
    assert (result.iterations, result.method) == (1, "limap")
    assert_allclose(result.x, [2.4, 3.2])


def test_passes_count_the_matrix_of_a_norm_bound():
    result = gpuproj.solve(constraints=[NormBound(np.eye(40), 1, 1)], method="daccim")
    assert (result.iterations, result.passes) == (1, 2)


def test_a_linear_function_takes_the_steps_of_its_rows():
    A, b = np.array([[0.0, 1], [4, -3]]), np.zeros(2)
    for gradient in (A, scipy.sparse.csr_array(A)):
        result = gpuproj.solve(constraints=[Convex(lambda x: A @ x - b, lambda x, rows=gradient: rows)], x0=[3, 5])
        assert result.iterations == 2
        assert_allclose(result.x, [0, 0], atol=1e-12)


@pytest.mark.parametrize("relaxation", [0.5, 1, 1.9])
@pytest.mark.parametrize("kind", [gpuproj.DACCIM, gpuproj.ACIPA])
def test_each_step_still_gets_nearer(kind, relaxation):
    random = np.random.default_rng(1)
    point, A, path = random.normal(size=9), random.normal(size=(5, 9)), [10 * random.normal(size=9)]
    constraints = [Ball(point + offset, np.linalg.norm(offset)) for offset in random.normal(size=(4, 9))]
    constraints.append(TotalVariation((3, 3), total_variation(point.reshape(3, 3))))
    settings = {"method": kind(relaxation=relaxation), "max_iter": 30, "callback": lambda step: path.append(step.x)}
    gpuproj.solve(A, A @ point, constraints=constraints, x0=path[0], **settings)
    assert len(path) > 4
    for x, following in itertools.pairwise(path):
        gain = (2 - relaxation) / relaxation * np.sum((following - x) ** 2)
        assert np.sum((following - point) ** 2) <= np.sum((x - point) ** 2) - gain + 1e-9


def test_total_variation_of_an_image_and_of_a_volume():
    assert TotalVariation.of([[0, 3], [4, 4]]) == 5 + 1
    assert TotalVariation.of(np.arange(2)[:, None, None] * np.ones((2, 3, 4))) == 12


def test_the_papers_methods_leave_disjoint_balls_undecided_and_report_them():
    balls = [Ball([0, 0], 1, name="left"), Ball([5, 0], 1, name="right")]
    result = gpuproj.solve(constraints=balls, method="daccim", max_iter=200)
    assert result.status in ("iteration_limit", "stalled") and result.certificate is None
    assert np.isfinite(result.x).all() and "left" in result.report() and "right" in result.report()


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Ball([0, np.nan], 1), ValueError, "center has a NaN"),
        (lambda: Ball(0, -1), ValueError, "radius"),
        (lambda: NormBound(np.eye(2), [1, 2, 3], 1), ValueError, "center must .* 2 entries"),
        (lambda: TotalVariation(16, 1), TypeError, "shape must be a tuple"),
        (lambda: Convex(1, 2), TypeError, "functions of x"),
        (lambda: Problem(np.eye(2), 1, constraints=[Ball([0, 0, 0], 1)]), ValueError, "is for 3 variables"),
        (lambda: Problem(np.eye(2), 1, constraints=[abs]), TypeError, "must be a Ball"),
        (lambda: Problem(constraints=[Ball(0, 1)]), ValueError, "number of variables is unknown"),
        (
            lambda: gpuproj.solve(constraints=[Convex(np.sum, np.sign)], x0=[1], method="limap"),
            ValueError,
            "cannot take convex",
        ),
        (
            lambda: gpuproj.solve(constraints=[Convex(np.sum, np.sum)], x0=[1, 1]),
            ValueError,
            r"must have shape \(1, 2\)",
        ),
        (lambda: gpuproj.solve(constraints=[Convex(np.log, np.diag)], x0=[-1, 1]), ValueError, "value .* has a NaN"),
    ],
)
def test_bad_constraints_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make()
