"""Input in the forms that other libraries give it."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import sparse
from numpy.testing import assert_allclose, assert_array_equal
from support import INF, library, python

import gpuproj
from gpuproj import NormBound, Problem

FRAME = pd.DataFrame(np.eye(2), index=["p", "q"], columns=["u", "v"])


def test_series_are_matched_by_label():
    rows, columns = pd.Series({"q": 2, "p": 1}), pd.Series({"v": 20, "u": 10})
    problem = Problem(FRAME, rows, lower=-rows, weights=rows, groups=rows, bounds=(None, columns))
    for vector in (problem.upper, -problem.lower, problem.weights, problem.groups, problem.bounds[1] / 10):
        assert_array_equal(vector, [1, 2])
    assert_array_equal(pickle.loads(pickle.dumps(problem)).replace(upper=2 * rows).upper, [2, 4])
    assert_array_equal(gpuproj.solve(FRAME, 99, x0=columns).x, [10, 20])
    assert_array_equal(NormBound(FRAME, rows, 1).center, [1, 2])
    assert_array_equal(Problem(pd.DataFrame(np.eye(2)), pd.Series({1: 2, 0: 1})).upper, [1, 2])
    assert_array_equal(Problem(FRAME, pd.Series([1, 2])).upper, [1, 2])


def test_labels_that_do_not_match_are_refused():
    with pytest.raises(ValueError, match=r"upper cannot be matched .* no 'q'"):
        Problem(FRAME, pd.Series({"r": 2, "p": 1}))
    with pytest.raises(ValueError, match="different orders"):
        Problem(np.eye(2), pd.Series({"q": 2, "p": 1}), lower=pd.Series({"p": 0, "q": 0}))


@pytest.mark.parametrize("form", ["coo", "gcxs", "dok"])
def test_pydata_sparse(form):
    A, upper = np.array([[1.0, 0], [3, -1]]), np.array([-1.0, -2])
    result = gpuproj.solve(sparse.COO(A).asformat(form), sparse.COO(upper))
    assert_allclose(result.x, gpuproj.solve(A, upper).x)
    assert_array_equal(Problem(sparse.COO.from_numpy(A, fill_value=3).asformat(form)).A, A)


def test_images_are_flattened_in_c_order():
    image = np.asfortranarray(np.arange(6.0).reshape(2, 3))
    assert_array_equal(gpuproj.solve(np.ones((1, 6)), 99, x0=image).x, range(6))
    assert_array_equal(gpuproj.solve(np.eye(6), image, lower=image, bounds=(image, None)).x, range(6))
    assert_array_equal(gpuproj.solve(constraints=[gpuproj.Ball(image, 0)], x0=image).x, range(6))
    with pytest.raises(ValueError, match="x0 must"):
        gpuproj.solve(np.ones((1, 5)), 99, x0=image)


@pytest.mark.parametrize("form", [pd.MultiIndex.from_tuples, list, pd.Series])
def test_tuples_are_labels(form):
    problem = Problem(np.eye(3), 1, groups=form([("a", 1), ("b", 2), ("a", 1)]))
    assert list(problem.groups) == ["('a', 1)", "('b', 2)", "('a', 1)"]


@pytest.mark.parametrize("pairs", [[(0, None), (None, 5)], [(0, None), (None, 5), (1, 2)]])
def test_the_recipe_for_pairs_works_when_pasted(pairs):
    A = np.ones((1, len(pairs)))
    with pytest.raises(ValueError, match="convert pairs") as caught:
        Problem(A, 1, bounds=pairs)
    recipe = re.search(r"convert pairs, write bounds=(.*)", str(caught.value))[1]
    assert_array_equal(np.array(Problem(A, 1, bounds=eval(recipe)).bounds)[:, :2], [[0, -INF], [INF, 5]])


FORKED = """
import multiprocessing, numba, numpy as np

@numba.njit(parallel=True)
def own(x):
    return (x * x).sum()

def status(seed):
    import gpuproj
    return gpuproj.solve(gpuproj.generators.random(1500, 300, 0.5, seed=seed), kernels="fused", threads=2).status

own(np.ones(100))
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert pool.map_async(status, range(2)).get(250) == ["feasible"] * 2
"""


def test_a_pool_forked_after_the_users_own_parallel_code():
    library("numba")
    run = python("-c", FORKED)
    assert run.returncode == 0, run.stderr
