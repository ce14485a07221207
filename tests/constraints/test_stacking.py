"""Sets and terms of one kind are solved as one, and answer in the order that the user gave."""

import conic
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from support import INF, violation

import gpuproj
from gpuproj import Ball, Distance, Norm, NormBound, Problem, Squares, TailMean


def mixed(seed, room, terms=False, wrap=scipy.sparse.linalg.aslinearoperator):
    """Six of each kind, shuffled, in several forms and scales, and some on one matrix."""
    random = np.random.default_rng(seed)
    point = random.normal(size=6)
    sets = [each for _ in range(6) for each in conic.random_sets(random, point, room)]
    for B in (random.normal(size=(9, 6)), scipy.sparse.csr_array(random.normal(size=(4, 6)))):
        z, operator = B @ point, wrap(B)
        sets += [TailMean(B, 0.3, upper=z.max() + 1, lower=z.min() - 1), TailMean(B, 0.6, upper=z.max() + 1)]
        sets += [NormBound(M, z + 0.1, 9, order) for M in (B, B, operator, operator) for order in (1, INF)]
    summands = [each for _ in range(3) for each in conic.random_terms(random, 6)] + [Squares(B, 1), Squares(B, upper=0)]
    minimize = sum(random.uniform(0.1, 2) * summands[k] for k in random.permutation(len(summands))) if terms else None
    sets = [sets[k] for k in random.permutation(len(sets))]
    for number, each in enumerate(sets):
        each.name = f"set{number}"
    return Problem(random.normal(size=(2, 6)), 9, bounds=(-9, 9), constraints=sets, minimize=minimize)


@pytest.mark.parametrize("method", ["limap", "daccim"])
def test_a_point(kernels, method):
    problem = mixed(0, 0.5)
    result = gpuproj.solve(problem, x0=5, kernels=kernels, method=method)
    assert result.success and max(conic.excess(each, result.x) for each in problem.constraints) <= 1e-3


@pytest.mark.parametrize("backend", ["numpy", "cupy"])
def test_a_proof_and_its_report(backend, request):
    if backend == "cupy":
        request.getfixturevalue("double")
    problem = mixed(1, -1) if backend == "numpy" else mixed(1, -1, wrap=lambda B: B)
    result = gpuproj.solve(problem, backend=backend, kernels="library")
    conic.assert_proves(problem, result.certificate)
    worst = {}
    for name, _, _, excess, _ in map(
        str.split, (line for line in result.report(limit=None).splitlines() if line[:3] == "set")
    ):
        worst[name] = max(worst.get(name, 0), float(excess))
    assert worst == pytest.approx({c.name: max(0, conic.excess(c, result.x)) for c in problem.constraints}, rel=1e-3)


def test_an_optimum_and_a_warm_start():
    problem = mixed(2, 1, terms=True)
    result = gpuproj.solve(problem, kernels="library")
    assert result.status == "optimal" and violation(problem, result.x) <= 1e-6
    assert result.objective == pytest.approx(conic.value(problem.minimize, result.x), rel=1e-12)
    conic.assert_bounds(problem, result, 1e-9)
    assert gpuproj.solve(problem, x0=result, kernels="library").iterations <= result.iterations / 3


def test_five_hundred_balls(engine):
    """Their centres lie on the unit circle, so with a radius of 2 they have about the unit disc in common."""
    angles = np.linspace(0, 2 * np.pi, 500 if engine.library != "strict" else 8, endpoint=False)
    balls = [Ball([np.cos(angle), np.sin(angle)], 2) for angle in angles]
    result = engine.solve(np.zeros((0, 2)), constraints=balls, x0=[9, 0])
    assert result.success and engine.get(result.x) == pytest.approx([0.5, 0], abs=0.501)


def test_each_set_has_its_own_price():
    balls = [Ball([0, 0], 9, name="wide"), NormBound(np.eye(2), 0, 9, 1, name="diamond"), Ball([0, 0], 1, name="unit")]
    lines = gpuproj.solve(constraints=balls, minimize=Distance([3, 4])).report().splitlines()[3:6]
    prices = {line.split()[0]: float(line.split()[-1]) for line in lines}
    assert prices == pytest.approx({"unit": 4, "wide": 0, "diamond": 0}, abs=1e-2)


def test_a_group_lasso():
    """Each group of the target shrinks by the factor on its norm."""
    target, eye = np.array([3.0, 4, 0.3, 0.4, 0, 6, 8]), scipy.sparse.eye_array(7, format="csr")
    norms = 2.5 * Norm(eye[:2]) + Norm(eye[2:4]) + 9 * Norm(eye[4:])
    result = gpuproj.solve(minimize=Distance(target) + norms, gap=1e-9)
    assert result.x == pytest.approx([1.5, 2, 0, 0, 0, 0.6, 0.8], abs=1e-3)


def test_a_matrix_that_sets_share_is_read_once():
    B = np.random.default_rng(0).normal(size=(300, 400))
    one, many = ([NormBound(B, k, 1) for k in range(count)] for count in (1, 4))
    passes = [gpuproj.solve(constraints=each, x0=1, max_iter=8, kernels="library").passes for each in (one, many)]
    assert passes[1] < 1.5 * passes[0]
