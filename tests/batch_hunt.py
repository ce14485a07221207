"""Batches with planted answers: any matrix and metric, a ball or none, raw units, ties, and items with no solution."""

import sys
from collections import Counter

import conic
import numpy as np
import scipy.sparse

import gpuproj

ITEMS = 10


def planted(seed):
    """Return the problem, the points, the other arguments, each item's matrix, and the answers. NaN is for none."""
    random = np.random.default_rng(seed)
    n, m, is_own, is_whole = random.integers(2, 30), random.integers(2, 40), seed % 3 == 0, seed % 4 == 0
    shape = (ITEMS if is_own else 1, m, n)
    A = random.integers(-2, 3, shape).astype(float) if is_whole else random.normal(size=shape)
    A[:, -1] = -A[:, 0]
    unit, rows = (1.0, np.ones(m)) if is_whole else (10 ** random.uniform(-3, 5), 10 ** random.uniform(-3, 3, m))
    A = np.broadcast_to(A * rows[:, None], (ITEMS, m, n))
    x = unit * (random.integers(-3, 4, (ITEMS, n)) if is_whole else random.normal(size=(ITEMS, n)))
    constraints, pull = [], np.zeros((ITEMS, n))
    if seed % 5 < 2 and not is_whole:
        x *= unit / np.linalg.norm(x, axis=1, keepdims=True)
        constraints, pull = [gpuproj.Ball(0, unit)], x * random.choice([0.1, 3], (ITEMS, 1))
    # Each row is slack, tight with no multiplier, tight with one, or in every item an equation.
    kind, is_equation = random.choice(3, (ITEMS, m), p=[0.7, 0.1, 0.2]), random.random(m) < 0.2 * n / m
    is_equation[[0, -1]], z = False, np.einsum("kij,kj->ki", A, x)
    upper = z + (kind == 0) * ~is_equation * unit * rows * random.uniform(0.1, 2, (ITEMS, m))
    y = ((kind == 2) | is_equation) * unit / rows * random.uniform(0.1, 1, (ITEMS, m))
    at_bound = random.random((ITEMS, n)) < 0.15 * (seed % 2)
    pull += np.einsum("kij,ki->kj", A, y) - at_bound * unit * random.random((ITEMS, n))
    low = np.where(at_bound, x, x - 3 * unit if seed % 2 else -np.inf)
    metric, move = _metric(random, pull)
    points = x + move
    # The last row is the first turned round, so the two conflict.
    upper[::5, -1], x[::5] = -(upper[::5, 0] / rows[0] + unit * 10 ** random.uniform(-2, 0)) * rows[-1], np.nan
    matrix = A if is_own else scipy.sparse.csr_array(A[0]) if seed % 3 == 1 else A[0]
    given = {"lower": np.where(is_equation, z, -np.inf), "upper": upper, "bounds": (low, None)}
    problem = gpuproj.Problem(np.zeros((0, n)), constraints=constraints)
    return problem, points, given | {"matrix": matrix, "metric": metric}, A, x


def _metric(random, pull):
    """Return a metric, and the pull divided by it."""
    kind, size, n = random.integers(4), 10 ** random.uniform(-2, 2), pull.shape[1]
    if kind == 0:
        return None, pull
    if kind < 3:
        weights = size * 10 ** random.uniform(-2, 2, pull.shape)
        return (weights[0], pull / weights[0]) if kind == 1 else (weights[None], pull / weights)
    basis = np.linalg.qr(random.normal(size=(n, n)))[0]
    M = size * basis * 10 ** random.uniform(-2, 2, n) @ basis.T
    return M, np.linalg.solve(M, pull.T).T


def hunt(seeds, **keywords):
    found = Counter()
    for seed in seeds:
        problem, points, given, A, x = planted(seed)
        for k, result in enumerate(gpuproj.project(problem, points, **given, **{"max_iter": 1000} | keywords)):
            where = f"seed {seed}, item {k}: {result}"
            if result.status == "infeasible":
                assert np.isnan(x[k, 0]), where
                sides = {"lower": given["lower"][k], "bounds": (given["bounds"][0][k], None)}
                own = gpuproj.Problem(A[k], given["upper"][k], **sides, constraints=problem.constraints)
                conic.assert_proves(own, result.certificate)
            elif result.status == "optimal":
                assert abs(result.x - x[k]).max() <= 2e-3 * abs(x[k]).max() + 1e-4, where
            found[f"by {result.method}" if result.status in ("optimal", "infeasible") else "undecided"] += 1
    return found


if __name__ == "__main__":
    print(dict(hunt(range(*map(int, sys.argv[1:])), kernels="fused")))
