"""Labelled data in terms and sets is matched to the variables by label, or refused."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import library

import gpuproj
from gpuproj import Ball, Cone, Distance, Linear, Norm, NormBound, Problem, Quadratic, Quota, Squares, TailMean

pd = library("pandas")

NAMES, OTHER = ["u", "v", "w"], ["w", "u", "v"]
A = pd.DataFrame([[1.0, 1, 1]], columns=NAMES)
VECTOR = pd.Series([1.0, 2, 4], NAMES)
MATRIX = pd.DataFrame([[3.0, 1, 0], [1, 2, 0], [0, 0, 7]], NAMES, NAMES)
PARTS = {
    "linear": lambda v, M: Linear(v),
    "distance": lambda v, M: Distance(v, v),
    "weights alone": lambda v, M: Distance([1, 0, 0], v),
    "quadratic": lambda v, M: Quadratic(M, v),
    "squares": lambda v, M: Squares(M, 1),
    "norm": lambda v, M: Norm(M, 1),
    "ball": lambda v, M: Ball(v / 2, 1),
    "norm bound": lambda v, M: NormBound(M, 1, 1),
    "cone": lambda v, M: Cone(M, [-1, 0, 0]),
    "tail mean": lambda v, M: TailMean(M, 0.5, lower=1),
    "quota": lambda v, M: Quota(M, 0, lower=1),
}


def solved(part, matrix=A):
    is_term = hasattr(part, "as_objective")
    keywords = {"minimize": Distance() + part} if is_term else {"minimize": Distance(), "constraints": [part]}
    return gpuproj.solve(matrix, 9, gap=1e-10, **keywords).x


@pytest.mark.parametrize("name", PARTS)
def test_another_order_changes_nothing(name):
    expected = solved(PARTS[name](VECTOR.to_numpy(), MATRIX.to_numpy()))
    assert_allclose(solved(PARTS[name](VECTOR[OTHER], MATRIX[OTHER])), expected, atol=1e-4)
    assert (
        abs(solved(PARTS[name](VECTOR[OTHER].to_numpy(), MATRIX.loc[OTHER, OTHER].to_numpy())) - expected).max() > 0.01
    )


@pytest.mark.parametrize("name", PARTS)
def test_a_label_that_is_missing_is_named(name):
    names = {"w": "z"}
    with pytest.raises(ValueError, match="it has no 'w'"):
        solved(PARTS[name](VECTOR.rename(names), MATRIX.rename(index=names, columns=names)))


@pytest.mark.parametrize(
    "make",
    [
        lambda: Problem(minimize=Squares(MATRIX) + Linear(VECTOR[OTHER])),
        lambda: Problem(bounds=(VECTOR, None)).replace(minimize=Linear(VECTOR[OTHER])),
        lambda: gpuproj.solve(minimize=Distance(VECTOR), x0=VECTOR[OTHER]),
        lambda: Squares(np.eye(3), VECTOR, weights=VECTOR[OTHER]),
    ],
)
def test_two_orders_with_nothing_to_settle_them_are_refused(make):
    with pytest.raises(ValueError, match="different orders"):
        make()
