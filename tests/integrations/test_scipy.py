import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from support import INF, assert_proves

import gpuproj

DISC = NonlinearConstraint(lambda x: [x @ x, x[0]], -INF, [4, INF], jac=lambda x: [2 * x, [1, 0]])


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csc_array])
def test_linear_rows_follow_those_of_a(engine, form):
    if engine.library == "strict" and form is not np.array:
        pytest.skip("array-api-strict has no sparse matrices")
    extra = LinearConstraint(form(np.array([[1, 1], [1, -1]])), [3, -INF], [INF, 5])
    result = engine.solve(np.eye(2), 1, constraints=[extra], weights=[1, 2])
    whole = gpuproj.Problem([[1, 0], [0, 1], [1, 1], [1, -1]], [1, 1, INF, 5], lower=[-INF, -INF, 3, -INF])
    assert_proves(whole, engine.get(result.certificate), engine.get(result.x))
    assert "constraints[0]" in result.report()


def test_alone_and_with_an_objective():
    result = gpuproj.solve(constraints=LinearConstraint([1, 1], 2), bounds=Bounds(0, 9), minimize=gpuproj.Distance())
    assert result.success and [*result.x, *result.multipliers] == pytest.approx([1, 1, -1], abs=1e-2)


def test_nonlinear():
    x = gpuproj.solve(constraints=[LinearConstraint([1, 1], 2.5), DISC], x0=[9, -9]).x
    assert x @ x <= 4 + 1e-4 and x.sum() >= 2.5 - 1e-5


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (NonlinearConstraint(np.sum, -INF, 1), "needs a function as its jac"),
        (NonlinearConstraint(np.sum, 0, 1, jac=np.ones_like), "has a lower side"),
        (NonlinearConstraint(np.sum, -INF, np.nan, jac=np.ones_like), "ub is nan"),
        (NonlinearConstraint(np.sum, -INF, [1, 2], jac=np.ones_like), "2 upper sides"),
        (LinearConstraint([1, 1, 1], 0), "is for 3 variables"),
        (LinearConstraint([1, 1], 2, 1), "lb exceeds"),
    ],
)
def test_bad_constraints_are_named(constraint, message):
    with pytest.raises(ValueError, match=rf"constraints\[0\].*{message}"):
        gpuproj.solve(np.eye(2), 1, constraints=[constraint])


def test_rows_cannot_join_an_operator():
    with pytest.raises(TypeError, match="cannot be an operator"):
        gpuproj.solve(scipy.sparse.linalg.aslinearoperator(np.eye(2)), 1, constraints=[LinearConstraint([1, 1], 0)])
