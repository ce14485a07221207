import dataclasses
import itertools

import numpy as np
import pytest
import reference
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import METHODS, PAPER_METHODS, Engine, roomy, violation

import gpuproj
from gpuproj import ACIPA, DACCIM, EPA, EPACIM, IPACIM, generators

SETTINGS = [DACCIM, ACIPA, EPACIM, IPACIM, EPA]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_solves_on_every_backend(engine, method, dtype):
    problem, _ = roomy(m=16, n=6)
    result = engine.solve(problem, method=method, dtype=dtype)
    x = engine.get(result.x)
    assert (result.status, result.kernels, x.dtype) == ("feasible", engine.kernels, dtype)
    assert violation(problem, x) <= (1e-6 if dtype == "float64" else 1e-4)
    assert result.violation == pytest.approx(violation(problem, x), abs=1e-13)


@pytest.mark.parametrize("method", METHODS)
def test_dense_and_sparse_take_the_same_steps(engine, method):
    problem, _ = roomy(1, m=16, n=6)
    sides = {"lower": problem.lower, "bounds": problem.bounds, "method": method, "max_iter": 2}
    dense = engine.iterates(problem.A.toarray(), problem.upper, **sides)
    assert_allclose(dense, Engine("numpy-library").iterates(problem.A, problem.upper, **sides), atol=1e-7)


# y <= 0 and 4x - 3y <= 0, from (3, 5), where only the first is violated: it leads to (3, 0). There the second has
# the unit normal (0.8, -0.6) and the excess 2.4, so d = (-1.92, 1.44) and rho = 5.76.
WEDGE = {"A": [[0, 1], [4, -3]], "upper": 0, "x0": [3, 5], "max_iter": 2}


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        (EPACIM(), [[3, 0], [1.08, 1.44]]),
        # Deflection removes the part of d that would raise y again: t = (-1.92, 0), and the step is (-3, 0).
        (DACCIM(), [[3, 0], [0, 0]]),
        (EPACIM(relaxation=0.5), [[3, 2.5], [3 - 0.36 * 7.06 / 4.36, 2.5 - 0.98 * 7.06 / 4.36]]),
        # At (3, -2.5) the plain step (-3.12, 2.34) stays within the old cut, y <= 0, so it is not deflected.
        (DACCIM(relaxation=1.5), [[3, -2.5], [-1.68, 1.01]]),
        # At (3, -0.5) it would cross it, so the step goes to the corner of both cuts: (-3, 0.5).
        (DACCIM(relaxation=1.1), [[3, -0.5], [-0.3, 0.05]]),
        # One block, met in one step: half the way for IPACIM. Then two blocks of one row, as for EPACIM at 0.5.
        (IPACIM(), [[3, 2.5], [3 - 0.36 * 7.06 / 4.36, 2.5 - 0.98 * 7.06 / 4.36]]),
        (ACIPA(), [[3, 0], [0, 0]]),
        (EPA(), [[3, 0], [1.08, 1.44]]),
    ],
    ids=repr,
)
def test_steps_worked_out_by_hand(engine, method, expected):
    assert_allclose(engine.iterates(**WEDGE, method=method), expected, atol=1e-8)


def test_a_bound_is_one_more_row(engine):
    iterates = engine.iterates([[4, -3]], 0, bounds=(None, [np.inf, 0]), x0=[3, 5], method="daccim")
    assert_allclose(iterates, [[3, 0], [0, 0]], atol=1e-12)


def unit_system(seed, m, n):
    random = np.random.default_rng(seed)
    A, point = random.normal(size=(m, n)), random.normal(size=n)
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    return A, A @ point + random.choice([0, 0.1], m), point, 5 * random.normal(size=n)


@pytest.mark.parametrize("method", ["acipa", "ipacim", "epa"])
def test_blocks_together_match_blocks_one_by_one(engine, method):
    A, b, _, x0 = unit_system(3, 37, 9)
    steps = 3
    iterates = engine.iterates(scipy.sparse.csr_array(A), b, x0=x0, method=method, max_iter=steps)
    assert_allclose(iterates, reference.block_iterates(method, A, b, x0, steps), atol=1e-6)


def assert_guarantee(engine, method, seed, m, n, steps):
    """‖x⁺ − x*‖² <= ‖x − x*‖² − ω(2 − ω)‖s‖², and s is at least as long as the undeflected cut is deep."""
    A, b, point, x0 = unit_system(seed, m, n)
    path = [x0, *engine.iterates(scipy.sparse.csr_array(A), b, x0=x0, method=method, max_iter=steps)]
    omega = method.relaxation
    assert len(path) > 1 or (A @ x0 <= b + 1e-5).all()
    for x, following in itertools.pairwise(path):
        step = np.sum((following - x) ** 2) / omega**2
        assert np.sum((following - point) ** 2) <= np.sum((x - point) ** 2) * (1 + 1e-9) - omega * (2 - omega) * step
        if method.name in ("daccim", "epacim"):
            r = np.minimum(b - A @ x, 0)
            least = (r @ r) ** 2 / np.sum((A.T @ r) ** 2)
        else:
            plain = reference.block_iterates("ipacim" if method.name == "acipa" else method.name, A, b, x, 1)[0]
            least = np.sum((plain - x) ** 2) * (0.9 if method.name == "epa" else 1)
        assert step >= least * (1 - 1e-6)


@pytest.mark.parametrize("relaxation", [0.5, 1, 1.5, 1.9])
@pytest.mark.parametrize("kind", SETTINGS)
@settings(max_examples=settings().max_examples // 4)
@given(seed=st.integers(0, 10**6), m=st.integers(2, 24), n=st.integers(2, 6))
def test_each_step_gains_what_its_lemma_states(kind, relaxation, seed, m, n):
    assert_guarantee(Engine("numpy-library"), kind(relaxation=relaxation), seed, m, n, 4 if kind is EPA else 12)


@pytest.mark.parametrize("relaxation", [0.5, 1.5, 1.9])
@pytest.mark.parametrize("kind", SETTINGS)
def test_the_guarantee_holds_on_every_backend(engine, kind, relaxation):
    assert_guarantee(engine, kind(relaxation=relaxation), 5, 12, 4, 2 if kind is EPA else 4)


@pytest.mark.parametrize(
    ("index", "alpha", "daccim", "acipa"),
    [(20, 4, 157, 62), (20, 16, 233, 112), (20, 256, 185, 64), (20, 4096, 299, 71), (100, 4, 915, 141)],
)
def test_typical_iteration_counts_on_zlatev_matrices(index, alpha, daccim, acipa):
    """Against one run of an independent trial in plain NumPy. Rounding alone can move DACCIM's count by a third, and
    double or halve ACIPA's. So this takes the median over starts that differ by rounding.
    """
    problem = generators.zlatev(index=index, alpha=alpha)
    starts = 1e-14 * np.random.default_rng(0).normal(size=(7 if index == 20 else 3, problem.shape[1]))
    for method, expected, factor, tried in (("daccim", daccim, 1.4, starts), ("acipa", acipa, 2, starts[:5])):
        counts = [gpuproj.solve(problem, method=method, stop="initial", x0=x0).iterations for x0 in tried]
        assert expected / factor <= np.median(counts) <= expected * factor, (method, counts)


@pytest.mark.parametrize("alpha", [4, 4096])
def test_the_first_iterates_on_zlatev_matrices(kernels, alpha):
    """Those are stable, so they are held to the reference closely."""
    problem, engine = generators.zlatev(600, 500, 10, alpha), Engine(f"numpy-{kernels}")
    norms = np.linalg.norm(problem.A.toarray(), axis=1)
    A, b, x0 = problem.A.toarray() / norms[:, None], problem.upper / norms, np.zeros(500)
    assert_allclose(engine.iterates(problem, method="daccim", max_iter=10), reference.daccim(A, b, x0, 10), atol=1e-9)
    expected = reference.block_iterates("acipa", A, b, x0, 2)
    assert_allclose(engine.iterates(problem, method="acipa", max_iter=2), expected, atol=1e-6)


def test_iteration_counts_on_random_matrices():
    """These converge so evenly that rounding moves no count."""
    dense = [
        gpuproj.solve(generators.random(800, 200, seed=seed), method="daccim", stop="initial") for seed in range(5)
    ]
    assert np.mean([result.iterations for result in dense]) == pytest.approx(38, rel=0.15)
    for shape, count in (((7500, 2500), 57), ((9500, 2000), 24)):
        result = gpuproj.solve(generators.random(*shape, 0.1), method="acipa", stop="initial")
        assert result.iterations == pytest.approx(count, rel=0.6)


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_the_papers_stopping_rule(method):
    A, b, _, x0 = unit_system(0, 30, 5)
    result = gpuproj.solve(A, b, x0=100 * x0, method=method, stop="initial", tol=1e-4)
    assert result.success
    assert (A @ result.x - b).max() <= 1e-4 * (A @ (100 * x0) - b).max()
    assert result.iterations <= gpuproj.solve(A, b, x0=100 * x0, method=method, tol=1e-4).iterations


def test_settings_are_frozen_and_checked():
    assert dataclasses.asdict(ACIPA()) == {"blocks": 4, "threshold": 5e-5, "relaxation": 1.0, "inner_steps": 15}
    with pytest.raises(dataclasses.FrozenInstanceError):
        ACIPA().blocks = 2
    for bad in ({"relaxation": 2}, {"relaxation": 0}, {"blocks": 0}, {"blocks": 1.5}, {"threshold": -1}):
        with pytest.raises(ValueError, match=next(iter(bad))):
            ACIPA(**bad)
