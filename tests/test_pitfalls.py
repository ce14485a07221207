"""Small inputs of the kinds that have broken other solvers, for every method, backend and precision."""

import time

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from support import INF, METHODS, Engine, assert_proves, roomy, violation

import gpuproj
from gpuproj import Problem


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


@pytest.fixture(params=["float64", "float32"])
def dtype(request):
    return request.param


@pytest.fixture
def solve(engine, method, dtype):
    """Returns the result, and x on the host."""

    def run(*arguments, **keywords):
        result = engine.solve(*arguments, **{"method": method, "dtype": dtype} | keywords)
        return result, engine.get(result.x)

    return run


@pytest.fixture
def tol(dtype):
    return 1e-6 if dtype == "float64" else 1e-4


@pytest.fixture
def patience(method):
    """Iterations for a method that has no end in sight."""
    return 1000 if method == "auto" else 2 if method == "epa" else 20


def test_a_huge_side_does_not_hide_another_row(solve, tol):
    result, x = solve([[1, 0], [0, 1]], lower=[1e9, 1])
    assert result.success and x[0] >= 1e9 * (1 - tol) and x[1] >= 1 - tol


def test_a_solution_far_away(solve, method, patience, tol):
    result, x = solve([[0, 1], [-1e-8, 1]], [INF, 0], lower=[1, -INF], max_iter=patience)
    assert result.status != "infeasible"
    assert method != "auto" or (result.success and x[0] >= 1e8 * (1 - 3 * tol))


def test_a_single_feasible_point(solve, tol):
    result, x = solve([[1, 1]], 0, bounds=(0, None), x0=[1, 1])
    assert result.success and (x >= 0).all() and x.sum() <= 1.5 * tol


def test_rows_that_oppose_each_other(solve, method, patience):
    problem = Problem([[1.0], [1.0]], [0, INF], lower=[-INF, 1e-4])
    result, x = solve(problem, max_iter=patience, tol=1e-6)
    assert not result.success and np.isfinite(x).all()
    assert method != "auto" or result.status == "infeasible"


def test_an_empty_row(solve):
    A = [[1, 1], [0, 0]]
    assert solve(A, [-1, 0], lower=[-INF, -3])[0].success
    result, _ = solve(A, [-1, 5], lower=[-INF, 1e-9])
    assert result.status == "infeasible" and "Row 1" in result.message


def test_an_empty_row_has_a_certificate():
    problem = Problem([[1, 1], [0, 0]], [-1, -2])
    result = gpuproj.solve(problem)
    assert_proves(problem, result.certificate, result.x)


def test_no_rows(solve):
    for A in (np.zeros((0, 1)), scipy.sparse.csr_array((0, 1))):
        result, x = solve(A, bounds=(None, 2), x0=[5])
        assert result.success and x <= 2


def test_a_side_of_1e20_is_none(engine, solve):
    A = [[1, 2], [3, -1], [1, 1]]
    expected = solve(A, [-1, INF, INF], lower=[-INF, 2, -INF])[1]
    engine.assert_same(solve(A, [-1, 1e20, 1e30], lower=[-1e30, 2, -1e20], bounds=(-1e20, 1e30))[1], expected)


def test_a_side_of_1e20_counts_beside_a_huge_row(solve):
    result, x = solve([[1e19]], 1e20, x0=[50])
    assert result.success and x <= 10.01


@pytest.mark.parametrize("factor", [1e200, 1e-200])
def test_rows_of_extreme_size(solve, factor):
    A, upper = np.array([[1.0, 2], [3, -1]]), np.array([-1.0, -2])
    result, x = solve(scipy.sparse.csr_array(A * factor), upper * factor, max_iter=2)
    assert_allclose(x, solve(scipy.sparse.csr_array(A), upper, max_iter=2)[1], rtol=1e-4)
    assert np.isfinite(result.violation)


def test_a_feasible_start_is_returned_as_it_is(solve):
    result, x = solve([[1000, 1]], 1001, lower=1001, x0=[1, 1])
    assert (result.status, result.iterations, list(x)) == ("feasible", 0, [1, 1])


def test_float32_stalls_and_suggests_float64(engine, method):
    if engine.library != "numpy" and method not in ("auto", "daccim"):
        pytest.skip("a stall takes hundreds of iterations to notice, and the loop that notices it is shared")
    result = engine.solve([[1, -1], [0, 1]], [1, 1e8], lower=[1, 1e8], dtype="float32", method=method)
    assert result.status == "stalled" and "float64" in result.message


def test_a_sleeping_callback_changes_nothing(engine, solve, patience):
    problem, _ = roomy(m=12, n=5)
    plain, x = solve(problem, max_iter=patience)
    watched, again = solve(problem, max_iter=patience, callback=lambda _: time.sleep(0.001))
    engine.assert_same(x, again)
    if engine.repeats:
        assert_array_equal(plain.history["violation"], watched.history["violation"])


def test_duplicate_entries_are_summed(kernels, method, dtype, tol):
    A = scipy.sparse.csr_array(
        (np.array([1, 2, 3]), np.array([1, 0, 1], np.int64), np.array([0, 3], np.int64)), shape=(1, 2)
    )
    result = gpuproj.solve(A, -20, method=method, kernels=kernels, dtype=dtype)
    assert_allclose(result.x, [-2, -4], rtol=2 * tol)
    assert gpuproj.solve(A, -1, kernels=kernels, max_iter=0).violation == pytest.approx(1 / np.hypot(2, 4))
    assert list(A.data) == [1, 2, 3]


def test_read_only_unsorted_input_is_left_alone(kernels, method, dtype):
    parts = np.array([2.0, 1, -1, 3]), np.array([1, 0, 1, 0], np.int32), np.array([0, 2, 4], np.int32)
    upper, x0 = np.array([-1.0, -2]), np.array([5.0, 5])
    A, originals = scipy.sparse.csr_array(parts, shape=(2, 2)), [part.copy() for part in parts]
    for array in (A.data, A.indices, A.indptr, upper, x0):
        array.flags.writeable = False
    result = gpuproj.solve(A, upper, x0=x0, method=method, kernels=kernels, dtype=dtype)
    assert result.success and violation(Problem([[1, 2], [3, -1]], upper), result.x) <= 1e-4
    for array, original in zip((A.data, A.indices, A.indptr), originals, strict=True):
        assert_array_equal(array, original)


PLAIN = np.array([[1.0, 0, 1], [0, 1, 1], [1, 1, 0], [0, 0, 1]])
FORMS = {
    "list": np.ndarray.tolist,
    "integer": lambda A: A.astype(np.int8),
    "boolean": lambda A: A.astype(bool),
    "half": lambda A: A.astype(np.float16),
    "big-endian": lambda A: A.astype(">f8"),
    "matrix": lambda A: A.view(np.matrix),
    "fortran": np.asfortranarray,
    "strided": lambda A: np.repeat(A, 2, axis=1)[:, ::2],
    "sparse boolean": lambda A: scipy.sparse.csr_array(A.astype(bool)),
    **{name: getattr(scipy.sparse, name) for name in ("csr_matrix", "csc_array", "coo_array", "bsr_array")},
    **{name: getattr(scipy.sparse, name) for name in ("lil_array", "dok_array", "dia_array")},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_matrix_is_the_same(form, kernels, method):
    upper, settings = np.array([-1.0, -2, -3, 5]), {"method": method, "kernels": kernels, "max_iter": 3}
    result = gpuproj.solve(FORMS[form](PLAIN), upper[:, None], **settings)
    assert_allclose(Engine("numpy-library").get(result.x), gpuproj.solve(PLAIN, upper, **settings).x, atol=1e-9)


def with_entry(value):
    A = PLAIN.astype(type(value))
    A[2, 1] = value
    return A


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("value", [np.nan, INF, 1j])
def test_a_bad_entry_is_located(engine, form, value):
    with pytest.raises(TypeError if value == 1j else ValueError, match=r"A .*row 2, column 1"):
        engine.solve(form(with_entry(value)), 1)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"upper": [1, np.nan, 1, 1]}, ValueError, "upper is NaN at row 1"),
        ({"lower": [0, 0, 0, np.nan]}, ValueError, "lower is NaN at row 3"),
        ({"upper": [1, 1, 1j, 1]}, TypeError, "upper must be real.*index 2"),
        ({"upper": [1, 2]}, ValueError, "upper must .* 4 entries"),
        ({"upper": ["1", "2", "3", "4"]}, TypeError, "upper must hold numbers"),
        ({"upper": -INF}, ValueError, "upper is -inf at row 0"),
        ({"upper": [1, 1, 0, 1], "lower": 0.5}, ValueError, "lower exceeds upper at row 2"),
        ({"x0": [0, np.nan, 0]}, ValueError, "x0 is NaN at column 1"),
        ({"x0": [0, 0, INF]}, ValueError, "x0 is inf at column 2"),
        ({"bounds": (1, 0)}, ValueError, r"bounds\[0\] exceeds bounds\[1\] at column 0"),
        ({"weights": [1, 1, 0, 1]}, ValueError, "weights is 0 at row 2"),
        ({"groups": ["a"]}, ValueError, "groups must have 4 labels"),
        ({"method": "simplex"}, ValueError, "method must be one of 'auto'"),
        ({"method": gpuproj.ACIPA}, TypeError, r"ACIPA\(\)"),
        ({"backend": "torch"}, ValueError, "backend must be one of"),
        ({"kernels": 1}, TypeError, "kernels must be one of"),
        ({"stop": "never"}, ValueError, "stop must be one of"),
        ({"tol": -1}, ValueError, "tol must"),
        ({"tol": np.nan}, ValueError, "tol must"),
        ({"max_iter": 1.5}, ValueError, "max_iter must"),
        ({"time_limit": "1"}, TypeError, "time_limit must"),
        ({"dtype": int}, ValueError, "dtype must"),
        ({"threads": 0}, ValueError, "threads must"),
        ({"callback": 3}, TypeError, "callback must"),
        ({"comm": "world"}, TypeError, "comm must"),
    ],
    ids=str,
)
def test_bad_arguments_are_named(keywords, error, message):
    with pytest.raises(error, match=message):
        gpuproj.solve(PLAIN, **keywords)


@pytest.mark.parametrize("pairs", [[(0, 1), (0, 1)], ((0, 1), (0, 1)), np.array([[0, 1], [0, 1]])], ids=repr)
def test_bounds_as_pairs_are_refused(pairs):
    with pytest.raises(ValueError, match=r"bounds=\(0, 1\)"):
        gpuproj.solve([[1, 1]], 1, bounds=pairs)


def test_scipys_bounds_are_taken():
    assert list(gpuproj.solve([[1, 1]], 9, bounds=scipy.optimize.Bounds([1, 2], 3)).x) == [1, 2]


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.csc_array])
@pytest.mark.parametrize(("part", "value"), [("indices", 10**6), ("indices", -1), ("indptr", 10**6), ("indptr", -5)])
def test_corrupt_indices_never_reach_a_kernel(kernels, kind, part, value):
    A = kind(PLAIN)
    getattr(A, part)[1] = value
    with pytest.raises(ValueError, match=r"outside its shape|corrupt"):
        gpuproj.solve(A, 1, kernels=kernels)
