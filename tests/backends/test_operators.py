from types import SimpleNamespace

import numpy as np
import pylops
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose
from support import assert_proves, conflicting, roomy, violation

import gpuproj


def operator_on(engine, problem):
    A = engine.put(problem.A.toarray())
    return SimpleNamespace(shape=A.shape, matvec=lambda x: A @ x, rmatvec=lambda y: y @ A)


def sides(problem):
    return {"lower": problem.lower, "bounds": problem.bounds}


@pytest.mark.parametrize("method", ["auto", "daccim", "epacim"])
def test_with_row_norms_an_operator_takes_the_matrixs_steps(engine, method):
    problem, _ = roomy()
    settings = {"method": method, "max_iter": 4, **sides(problem)}
    norms = scipy.sparse.linalg.norm(problem.A, axis=1)
    found = engine.iterates(operator_on(engine, problem), engine.put(problem.upper), row_norms=norms, **settings)
    assert_allclose(found, engine.iterates(problem.A, problem.upper, **settings), atol=1e-9)


@pytest.mark.parametrize("wrap", [scipy.sparse.linalg.aslinearoperator, pylops.MatrixMult])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_estimated_norms_are_close_and_repeat(wrap, dtype):
    problem, _ = roomy(m=200, n=40)
    first, again = (gpuproj.solve(wrap(problem.A), problem.upper, dtype=dtype, **sides(problem)) for _ in range(2))
    assert first.success and np.array_equal(first.x, again.x)
    assert violation(problem, first.x) <= (2e-6 if dtype == "float64" else 2e-4)


def test_an_operator_can_be_proved_infeasible():
    problem = conflicting()
    norms = scipy.sparse.linalg.norm(problem.A, axis=1)
    result = gpuproj.solve(pylops.MatrixMult(problem.A), problem.upper, row_norms=norms, **sides(problem))
    assert_proves(problem, result.certificate, result.x)


def test_cupys_operator_runs_on_the_device(double):
    from cupyx.scipy.sparse.linalg import LinearOperator

    A = double.asarray([[1.0, 2], [3, -1]])
    result = gpuproj.solve(LinearOperator((2, 2), lambda x: A @ x, lambda y: y @ A), [-1, -2], kernels="library")
    assert result.success and result.backend == "cupy" and isinstance(result.x, double.ndarray)


@pytest.mark.parametrize("method", ["acipa", "ipacim", "epa"])
def test_block_methods_say_why_they_cannot(method):
    with pytest.raises(ValueError, match="blocks of rows"):
        gpuproj.solve(pylops.Identity(3), 1, method=method)


A = np.arange(6.0).reshape(3, 2)


@pytest.mark.parametrize(
    ("parts", "error", "message"),
    [
        ({"rmatvec": lambda y: 1.01 * y @ A}, ValueError, "not the adjoint"),
        ({"rmatvec": lambda y: y}, ValueError, "rmatvec returned 3 entries"),
        ({"matvec": lambda x: A @ x * np.nan}, ValueError, "matvec returned a NaN"),
        ({"matvec": lambda x: A @ x * 1j}, TypeError, "must be real"),
        ({"shape": (3,)}, TypeError, "needs `shape`"),
    ],
)
def test_a_faulty_operator_is_named(parts, error, message):
    operator = SimpleNamespace(**{"shape": (3, 2), "matvec": A.__matmul__, "rmatvec": A.__rmatmul__} | parts)
    with pytest.raises(error, match=message):
        gpuproj.solve(operator, 1)


def test_an_operator_without_its_transpose_is_refused():
    with pytest.raises(TypeError, match="must define rmatvec"):
        gpuproj.solve(scipy.sparse.linalg.LinearOperator((3, 2), A.__matmul__), 1)
