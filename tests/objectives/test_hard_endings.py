"""Solves whose point is easy, and whose verdict is not."""

import dataclasses

import conic
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from support import violation

import gpuproj
from gpuproj import Norm, NormBound, Problem, Quadratic, Squares, generators


def test_a_chain_of_warm_starts_does_not_wear_out():
    """Predictive control of two masses on springs, in a closed loop."""
    springs, push, steps = np.array([[-2.0, 1], [1, -2]]), np.array([[1.0], [0]]), 8
    motion = np.block([[np.zeros((2, 2)), np.eye(2), 0 * push], [springs, np.zeros((2, 2)), push], [np.zeros((1, 5))]])
    state, control = np.hsplit(scipy.linalg.expm(motion / 2)[:4], [4])
    shift = np.eye(steps + 1, k=-1)
    A = np.hstack([np.eye(4 * steps + 4) - np.kron(shift, state), -np.kron(shift[:, :-1], control)])
    limits, weights = np.repeat([[4, 0.5], [1, 0.1]], [4 * steps + 4, steps], axis=1)
    problem = Problem(A, bounds=(-limits, limits), minimize=Quadratic(np.diag(weights)))
    random, now, result, counts = np.random.default_rng(0), np.array([1.0, -1, 0, 0]), None, []
    for _ in range(45):
        sides = np.append(now, np.zeros(4 * steps))
        own = problem.replace(lower=sides, upper=sides)
        result = gpuproj.solve(own, method="limap", x0=result)
        assert result.status == "optimal" and violation(own, result.x) <= 1e-6
        counts.append(result.iterations)
        now = state @ now + control @ result.x[[-steps]] + random.uniform(-0.1, 0.1, 4)
    conic.assert_bounds(own, result, 1e-9)
    assert np.median(counts[-15:]) <= 1.5 * gpuproj.solve(own, method="limap").iterations


def test_a_warm_start_that_stalls_gives_way_to_a_cold_one():
    problem = Problem([[1, 1], [1, -1]], [2, 0], lower=[2, None], minimize=Squares(np.eye(2), [3, 0]))
    earlier = gpuproj.solve(problem, method="limap")
    useless = dataclasses.replace(earlier, x=np.array([-9.0, 11]), _warm=([None], 1e-40, 1.0, 1.0))
    result = gpuproj.solve(problem, method="limap", x0=useless)
    assert result.status == "optimal" and result.x == pytest.approx([1, 1], abs=1e-3)


def test_a_least_value_of_zero_at_the_origin(engine):
    B = np.random.default_rng(0).normal(size=(12, 6))
    result = engine.solve(np.ones((1, 6)), 9, bounds=(0, None), minimize=Squares(B), x0=1, method="limap", max_iter=200)
    assert result.status == "optimal" and not engine.get(result.x).any()


class Shifted(gpuproj.ConvexSet):
    """The box from 1 to 2, which leaves out the origin."""

    def project(self, z):
        return z.clip(1, 2)

    def support(self, y):
        return np.maximum(y, 2 * y).sum()


def test_a_least_value_of_zero_within_a_set_that_leaves_out_the_origin():
    result = gpuproj.solve(constraints=[Shifted()], minimize=Squares([[1, -1, 0]]))
    assert (result.status, result.bound) == ("optimal", 0) and result.x[0] == pytest.approx(result.x[1])
    assert (result.x >= 1 - 1e-6).all()


def from_some_frequencies(size):
    """The image with the least 1-norm of differences, near a third of the lines of a phantom's Fourier transform."""
    random = np.random.default_rng(0)
    lines = np.flatnonzero((random.random(size) < 0.3) | (np.arange(size) < 2))
    transform = np.kron(np.fft.fft(np.eye(size), norm="ortho")[lines], np.fft.fft(np.eye(size), norm="ortho"))
    F = scipy.sparse.linalg.aslinearoperator(np.vstack([transform.real, transform.imag]))
    noise = 0.01 * random.normal(size=F.shape[0])
    near = NormBound(F, F @ generators.phantom(size).ravel() + noise, np.linalg.norm(noise))
    return Problem(constraints=[near], minimize=Norm(scipy.sparse.csr_array(conic.differences((size, size))), order=1))


def test_free_variables_beside_a_norm_and_an_operator(monkeypatch):
    problem, settings = from_some_frequencies(20), {"gap": 3e-2, "max_iter": 600, "kernels": "library"}
    monkeypatch.setattr("gpuproj.methods.proof.repair.Repair._rounds", lambda *_: None)
    result = gpuproj.solve(problem, **settings)
    assert result.status == "optimal" and conic.excess(problem.constraints[0], result.x) <= 1e-5
    conic.assert_bounds(problem, result, 1e-9)
    monkeypatch.setattr("gpuproj.methods.proof.repair.can_shrink", lambda _: False)
    result = gpuproj.solve(problem, **settings | {"max_iter": 250})
    assert (result.status, result.bound) == ("feasible", 0) and "Give them bounds" in result.message


def test_multipliers_shrink_on_every_backend(engine, monkeypatch):
    """The least |x| + |y| + |x − y| with x + 2 y >= 2 is 4/3, at x = y."""
    monkeypatch.setattr("gpuproj.methods.proof.repair.Repair._rounds", lambda *_: None)
    monkeypatch.setattr("gpuproj.methods.proof.repair.Repair._solver", None)
    term = Norm([[1, 0], [0, 1], [1, -1]], order=1)
    result = engine.solve([[1, 2]], lower=2, minimize=term, method="limap", gap=1e-2, max_iter=300)
    assert result.status == "optimal" and 0.99 * 4 / 3 <= result.bound <= 4 / 3
