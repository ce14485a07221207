"""Projections onto small polytopes, with answers and derivatives in exact arithmetic and none of gpuproj's code."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from support import INF

import gpuproj

SHAPES = ("simplex", "capped simplex", "assignment", "transport", "order", "box")
POINTS = ("normal", "whole", "ties", "one large", "far", "mask", "minus infinity", "offset", "offset and mask")
LIMITS = ("lower", "upper", "low", "high")


class Case(NamedTuple):
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    low: np.ndarray
    high: np.ndarray
    point: np.ndarray
    """In float64 or float32."""
    name: str

    def problem(self):
        return gpuproj.Problem(self.A, self.upper, lower=self.lower, bounds=(self.low, self.high))


def margins(rows, columns):
    return np.vstack([np.kron(np.eye(rows), np.ones(columns)), np.kron(np.ones(rows), np.eye(columns))])


def polytope(random, shape):
    """A, its lower and upper sides, and the bounds."""
    n, is_equation = int(random.integers(2, 13)), random.random() < 0.7
    if shape in ("simplex", "capped simplex"):
        total, cap = (random.choice([1, 1, 3]), INF) if shape == "simplex" else (random.integers(1, n), 1)
        return np.ones((1, n)), total if is_equation else -INF, total, 0, cap
    if shape == "assignment":
        size = int(random.integers(2, 5))
        return margins(size, size), 1 if is_equation else -INF, 1, 0, random.choice([1, INF])
    if shape == "transport":
        plan = random.integers(0, 4, random.integers(2, 5, 2)) / random.choice([1, 8])
        totals = margins(*plan.shape) @ plan.ravel()
        is_supply = np.arange(totals.size) < len(plan)
        return margins(*plan.shape), np.where(is_supply & (not is_equation), -INF, totals), totals, 0, INF
    if shape == "order":
        return -np.diff(np.eye(n), axis=0), -INF, 0, *[(-INF, INF), (0, 1), (0, INF)][random.integers(3)]
    low = random.integers(-2, 1, n)
    high = low + random.integers(0, 3, n)
    return (np.eye(n), low, high, -5, INF) if is_equation else (np.zeros((0, n)), 0, 0, low, high)


def scores(random, kind, n):
    point = random.integers(-3, 4, n).astype(float) if random.random() < 0.5 else random.normal(size=n)
    is_masked = random.random(n) < 0.3
    if kind in ("normal", "whole"):
        return random.normal(size=n) if kind == "normal" else np.round(point)
    if kind == "ties":
        return random.choice(point[:2], n)
    if kind == "one large":
        return np.where(np.arange(n) == random.integers(n), random.choice([300, -300, 1e5, 1e7]), point)
    if kind == "far":
        return point * 10.0 ** random.integers(1, 7)
    if kind.startswith("offset"):
        point = point + random.choice([1, -1]) * 10.0 ** random.integers(2, 9)
    return point if kind == "offset" else np.where(is_masked, -INF if kind == "minus infinity" else -1e9, point)


def case(seed):
    random = np.random.default_rng(seed)
    shape, kind = random.choice(SHAPES), random.choice(POINTS)
    A, *sides = polytope(random, shape)
    (m, n), dtype = A.shape, np.float32 if random.random() < 0.25 else np.float64
    lower, upper, low, high = (np.zeros(size) + side for side, size in zip(sides, (m, m, n, n), strict=True))
    point = scores(random, kind, n)
    # An infinite entry needs a bound to stop it.
    point = np.where(np.isinf(point) & np.isinf(low), -1e9, point)
    return Case(A, lower, upper, low, high, point.astype(dtype), f"{seed}: {shape}, {kind}")


def fractions(values):
    return np.array([Fraction(float(value)) for value in np.ravel(values)], object).reshape(np.shape(values))


def nearest(case, change=0):
    """The projection of `point + change` in fractions, or `None` if there is no solution.

    The constraints are G x <= h. Their multipliers y and slacks h − G p + G Gᵀy are complementary, and the criss-cross
    method of Klafszky and Terlaky solves that problem by principal pivots.
    """
    is_held = np.isinf(case.point)
    point = fractions(np.where(is_held, case.low, case.point)) + change
    identity = np.eye(point.size)
    G = np.vstack([case.A, -case.A, identity, -identity]).astype(int)
    h = np.concatenate([case.upper, -case.lower, np.where(is_held, case.low, case.high), -case.low])
    G, h = G[np.isfinite(h)], fractions(h[np.isfinite(h)])
    count = len(h)
    # Row i says: basic variable i + table[i, :-1] @ variables = table[i, -1]. The slacks come first.
    table = np.hstack([fractions(np.hstack([np.eye(count), -G @ G.T])), (h - G.astype(object) @ point)[:, None]])
    basis = np.arange(count)

    def other(i):
        return (basis[i] + count) % (2 * count)

    def pivot(row, column):
        used = np.flatnonzero(table[row] != 0)
        table[row, used] /= table[row, column]
        for i in np.flatnonzero(table[:, column] != 0):
            if i != row:
                table[i, used] -= table[i, column] * table[row, used]

    while (negative := np.flatnonzero(table[:, -1] < 0)).size:
        k = negative[0]
        j = k if table[k, other(k)] < 0 else next((j for j in range(count) if table[k, other(j)] < 0), None)
        if j is None:
            return None
        entering = other(k), other(j)
        pivot(k, entering[1])
        if j != k:
            pivot(j, entering[0])
            table[[k, j]] = table[[j, k]]
        basis[[k, j]] = entering
    return point - G.T.astype(object) @ np.where(basis >= count, table[:, -1], 0)


def derivative(case, x, direction):
    """Of the projection x along a direction of the point, or `None` if the two one-sided differences disagree."""
    step = Fraction(1, 2**200)
    forth, back = ((nearest(case, sign * step * fractions(direction)) - x) / (sign * step) for sign in (1, -1))
    return forth.astype(float) if (forth == back).all() else None


def derivative_by_limits(case, x, moves):
    """The same as the sides and the bounds move, by an array for each of `LIMITS`. Their step has to be a float."""
    differences = []
    for step in (2.0**-40, -(2.0**-40)):
        moved = nearest(case._replace(**{name: getattr(case, name) + step * moves[name] for name in LIMITS}))
        if moved is None:
            return None
        differences.append((moved - x) / Fraction(step))
    return differences[0].astype(float) if (differences[0] == differences[1]).all() else None


def one_limit(random, case):
    """Moves for a side or a bound. Equal ones move together."""
    moves = {name: np.zeros(getattr(case, name).size) for name in LIMITS}
    pair = LIMITS[:2] if len(case.A) and random.random() < 0.5 else LIMITS[2:]
    place, sides = random.integers(moves[pair[0]].size), [getattr(case, name) for name in pair]
    for name in pair if sides[0][place] == sides[1][place] else [random.choice(pair)]:
        moves[name][place] = 1
    return moves
