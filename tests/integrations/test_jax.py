"""JAX's arrays go in, and come back."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from support import library, roomy, violation

import gpuproj

jax = library("jax")
jnp = jax.numpy


def test_the_first_problem_of_the_readme():
    A, upper = jnp.array([[1, 1], [1, -1]]), jnp.array([4.0, 1])
    result = gpuproj.solve(A, upper=upper, lower=jnp.array([3, -jnp.inf]), bounds=(jnp.zeros(2), jnp.array(2)))
    assert result.success and isinstance(result.x, jax.Array) and np.asarray(result.x) == pytest.approx([1.5, 1.5])
    assert (A @ result.x.astype("float32") <= upper).all()


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_the_answer_keeps_the_digits_that_were_verified(kernels, dtype):
    A, upper = jnp.asarray(roomy()[0].A.toarray(), dtype), roomy()[0].upper + 0.5
    result = gpuproj.solve(A, upper, x0=jnp.full(8, 9.0), tol=1e-12, kernels=kernels)
    assert result.success and violation(gpuproj.Problem(np.asarray(A, float), upper), np.asarray(result.x)) <= 1e-12
    assert not jax.config.jax_enable_x64


def test_sets_terms_proofs_and_pickles():
    ball, cost = gpuproj.Ball(jnp.zeros(2), 5), gpuproj.Linear(jnp.array([-3.0, -4]))
    problem = pickle.loads(pickle.dumps(gpuproj.Problem(constraints=[ball], minimize=cost)))
    best = gpuproj.solve(problem)
    assert np.asarray(best.x) == pytest.approx([3, 4], abs=1e-2) and isinstance(best.multipliers, jax.Array)
    assert gpuproj.solve(problem, x0=best).success
    none = gpuproj.solve(jnp.ones((1, 2)), lower=9, constraints=[ball])
    assert none.status == "infeasible" and isinstance(none.certificate, jax.Array) and "ball" in none.report()


def test_a_users_functions_get_jax_arrays():
    seen, M = [], jnp.array([[1.0, 2], [3, 1]])
    disc = gpuproj.Convex(lambda x: jnp.sum(x * x) - 1, jax.grad(lambda x: jnp.sum(x * x)))
    result = gpuproj.solve(M, 1, constraints=[disc], x0=[-3, 3], tol=1e-4, callback=lambda step: seen.append(step.x))
    assert result.success and np.linalg.norm(result.x) <= 1.001 and all(isinstance(x, jax.Array) for x in seen)
    operator = SimpleNamespace(shape=(2, 2), matvec=lambda x: x.at[0].mul(2), rmatvec=lambda y: y.at[0].mul(2))
    result = gpuproj.solve(operator, jnp.array([1.0, 3]), lower=jnp.array([1.0, 3]), tol=1e-10)
    assert np.asarray(result.x) == pytest.approx([0.5, 3], abs=1e-9)


def test_a_batch():
    batch = gpuproj.project(gpuproj.Problem([[1, 1]], 1), jnp.array([[3.0, 3], [0, 0]]))
    assert isinstance(batch.x, jax.Array) and batch.success.all() and batch[0].success
    assert np.asarray(batch.x) == pytest.approx(np.array([[0.5, 0.5], [0, 0]]), abs=1e-5)


def test_tracing_is_refused_by_name():
    with pytest.raises(TypeError, match=r"under jax\.jit"):
        jax.jit(lambda upper: gpuproj.solve([[1.0]], upper).x)(jnp.ones(1))
