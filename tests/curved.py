"""Planted problems with exponential, power and semidefinite cones, and the hunt for a false verdict on them.

The data is whole numbers times powers of two, so what is planted is exact.
`python tests/curved.py 0 3000` runs the hunt.
"""

import sys
from collections import Counter
from typing import NamedTuple

import conic
import numpy as np
from support import INF, violation

import gpuproj
from gpuproj import ExponentialCone, Linear, PowerCone, Semidefinite

KINDS = (
    "optimal",
    "optimal",
    "nearest",
    "no interior",
    "not attained",
    "infeasible",
    "unbounded",
    "no ray",
    "weakly infeasible",
)


class Block(NamedTuple):
    """A cone, a point z of it, and a point u of its dual with uᵀz = 0."""

    make: object
    z: np.ndarray
    u: np.ndarray
    inside: np.ndarray


def _exponential(random):
    a, b = random.integers(1, 5, 2)
    pairs = [([0, a, a], [-b, -b, b])] * 3 + [([-a, 0, b], [0, a, 0]), ([-a, 0, 0], [0, a, b])]
    pairs += [([0, 0, a], [0, b, 0]), ([a - 2, a, 30], [0, 0, 0]), ([0, 0, 0], [-1, a, b])]
    return Block(ExponentialCone, *np.array(pairs[random.integers(len(pairs))], float), np.array([-1.0, 1, 2]))


def _power(random):
    (a, b), sign, exponent = random.integers(1, 5, 2), random.choice([-1, 1]), random.choice([1, 2, 4, 5, 7]) / 8
    pairs = [([a, a, sign * a], [exponent * b, (1 - exponent) * b, -sign * b])] * 3
    pairs += [([a, 0, 0], [0, b, 0]), ([a + 1, b + 1, 1], [0, 0, 0]), ([0, 0, 0], [a + 1, b + 1, sign])]
    z, u = np.array(pairs[random.integers(len(pairs))], float)
    return Block(lambda B, offset: PowerCone(B, exponent, offset), z, u, np.array([2.0, 2, 1]))


def _matrix(random):
    size = int(random.integers(1, 6))
    L = np.tril(random.integers(-1, 2, (size, size)), -1) + np.eye(size)
    R, part = np.round(np.linalg.inv(L)), random.integers(0, 5, size)
    z, u = L * (part < 2) * random.integers(1, 4, size) @ L.T, R.T * (part > 2) * random.integers(1, 4, size) @ R
    return Block(lambda B, offset: Semidefinite(size, B, offset), z.ravel(), u.ravel(), np.eye(size).ravel())


def _map(random, block, n):
    """Rows for that cone. Those of a matrix are mostly symmetric by themselves."""
    B, size = (
        random.integers(-2, 3, (block.z.size, n)) * (random.random((block.z.size, n)) < 0.5),
        int(block.z.size**0.5),
    )
    if block.z.size != 3 and (size > 2 or random.random() < 0.7):
        B = B + B.reshape(size, size, n).swapaxes(0, 1).reshape(-1, n)
    return B.astype(float)


class Planted(NamedTuple):
    problem: gpuproj.Problem
    kind: str
    least: float
    unit: float
    """A typical change of the objective."""


def _awkward_part(random, kind):
    """Two more variables: a cone on them, their costs, and their lower bounds."""
    pair = lambda B, offset: Semidefinite(2, B, offset)  # noqa: E731
    mean = lambda B, offset: PowerCone(B, 0.5, offset)  # noqa: E731
    choices = {
        "no interior": [
            (pair, [[0, 0], [1, 0], [1, 0], [0, 1]], 0, [0, 1]),
            (pair, [[0, 0], [1, 0], [1, 0], [0, 0]], [0, 0, 0, 1], [1, 0]),
            (ExponentialCone, [[1, 0], [0, 0], [0, 1]], 0, [-1, 1]),
            (ExponentialCone, [[1, 0], [0, 0], [1, 0]], [0, 1, 1], [1, 0]),
            (mean, [[0, 0], [0, 0], [1, 0]], [0, 1, 0], [1, 0]),
        ],
        "not attained": [
            (pair, [[1, 0], [0, 0], [0, 0], [0, 1]], [0, 1, 1, 0], [1, 0]),
            (ExponentialCone, [[1, 0], [0, 0], [0, 1]], [0, 1, 0], [0, 1]),
            (mean, [[1, 0], [0, 1], [0, 0]], [0, 0, 1], [1, 0]),
        ],
        "no ray": [
            (ExponentialCone, [[1, 0], [0, 0], [0, 1]], [0, 1, 0], [-1, 0]),
            (mean, [[0, 1], [0, 0], [1, 0]], [0, 1, 0], [-1, 0]),
            (pair, [[0, 1], [1, 0], [1, 0], [0, 0]], [0, 0, 0, 1], [-1, 0]),
        ],
        "weakly infeasible": [
            (pair, [[0, 0], [0, 0], [0, 0], [0, 1]], [0, 1, 1, 0], [0, 0]),
            (ExponentialCone, [[1, 0], [0, 0], [0, 0]], [0, 1, 0], [0, 0]),
            (mean, [[0, 0], [0, 1], [0, 0]], [0, 0, 1], [0, 0]),
        ],
    }[kind]
    make, B, offset, cost = choices[random.integers(len(choices))]
    return make, np.array(B, float), np.zeros(len(B)) + offset, np.array(cost, float)


def planted(seed):
    random = np.random.default_rng(seed)
    kind, n, m = KINDS[seed % len(KINDS)], int(random.integers(2, 9)), int(random.integers(0, 4))
    blocks = [random.choice([_exponential, _power, _matrix])(random) for _ in range(random.integers(1, 5))]
    x, maps = random.integers(-3, 4, n).astype(float), [_map(random, each, n) for each in blocks]
    A, y, g = random.integers(-2, 3, (m, n)).astype(float), random.integers(-2, 3, m), random.integers(0, 5, n) // 3
    if kind == "unbounded":
        # The first variable leads into every cone, and touches no row.
        for B, each in zip(maps, blocks, strict=True):
            B[:, 0] = each.inside * random.integers(0, 3)
        A[:, 0] = 0
    is_equation = random.random(m) < 0.4
    upper = A @ x + np.where((y > 0) | is_equation, 0, random.choice([1, INF], m))
    lower = A @ x - np.where((y < 0) | is_equation, 0, random.choice([1, INF], m))
    low, high = np.where(g > 0, x, x - random.choice([5, INF, INF], n)), x + random.choice([5, INF, INF], n)
    cost = g - y @ A + sum(each.u @ B for each, B in zip(blocks, maps, strict=True))
    cones = [(each.make, B, each.z - B @ x) for each, B in zip(blocks, maps, strict=True)]
    least = cost @ x
    if kind == "infeasible":
        A, lower, upper, least = (
            np.vstack([A, cost]),
            np.append(lower, -INF),
            np.append(upper, least - 2.0 ** -random.integers(9)),
            INF,
        )
        cost = random.integers(-1, 2, n) * float(random.integers(2))
    elif kind == "unbounded":
        cost[0], high[0], least = -1, INF, -INF
    elif kind not in ("optimal", "nearest"):
        make, B, offset, own = _awkward_part(random, kind)
        cones = [(f, np.pad(M, ((0, 0), (0, 2))), b) for f, M, b in cones] + [
            (make, np.pad(B, ((0, 0), (n, 0))), offset)
        ]
        A, cost, low, high = (
            np.pad(A, ((0, 0), (0, 2))),
            np.append(cost, own),
            np.append(low, [-INF] * 2),
            np.append(high, [INF] * 2),
        )
        least = {"no ray": -INF, "weakly infeasible": INF}.get(kind, least)
    spread = random.choice([0, 3, 10])
    units, factor = 2.0 ** random.integers(-spread, spread + 1, cost.size), 2.0 ** random.integers(-spread, spread + 1)
    sizes = 2.0 ** random.integers(-spread, spread + 1, len(cones))
    objective = Linear(factor * cost * units)
    if kind == "nearest":
        objective, least = gpuproj.Distance((x - cost) / units, factor * units**2), cost @ cost / 2
    constraints = [make(size * B * units, size * offset) for (make, B, offset), size in zip(cones, sizes, strict=True)]
    problem = gpuproj.Problem(
        A * units, upper, lower=lower, bounds=(low / units, high / units), constraints=constraints, minimize=objective
    )
    return Planted(problem, kind, factor * least, factor)


def judge(case, result):
    """Assert that nothing false is claimed, and name the outcome."""
    problem, kind, least, unit = case
    if result.status == "infeasible":
        assert least == INF
        if result.violation != 1:
            conic.assert_proves(problem, result.certificate)
        return "decided"
    if result.status in ("optimal", "feasible", "unbounded"):
        assert violation(problem, result.x) <= 1.001e-6 and all(
            conic.holds(each, result.x, 1.001e-6) for each in problem.constraints
        )
    if result.status == "unbounded":
        # Where only the tolerance admits a point, a ray from there is right too.
        assert kind in ("unbounded", "infeasible", "weakly infeasible")
        conic.assert_is_ray(problem, result.certificate)
        return "decided"
    size = abs(least) if np.isfinite(least) else 0
    slack = 1e-11 * (unit + size + conic.size_of(problem.minimize, result.x))
    assert result.bound <= least + slack
    if result.status != "optimal":
        return "undecided"
    assert (
        least > -INF
        and conic.value(problem.minimize, result.x) <= least + 1.001e-4 * max(size, abs(result.objective)) + 1e6 * slack
    )
    return "decided" if result.objective >= least - 2e-4 * size - 1e5 * slack else "optimal, below the least value"


def hunt(seeds, max_iter=500, **keywords):
    found = Counter()
    for seed in seeds:
        case = planted(seed)
        result = gpuproj.solve(case.problem, method=("auto", "limap")[seed % 2], max_iter=max_iter, **keywords)
        try:
            found[case.kind, judge(case, result)] += 1
        except AssertionError as error:
            raise AssertionError(f"seed {seed}, {case.kind}, least value {case.least}: {result}") from error
    return found


if __name__ == "__main__":
    for key, count in sorted(hunt(range(*map(int, sys.argv[1:])), kernels="fused").items()):
        print(count, *key, sep="\t")
