"""Problems with losses whose least value is known, since a linear term makes a chosen point optimal.

`python tests/losses.py 5000` is the long hunt. The formulas here use none of gpuproj's code.
"""

import collections
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from array_api_compat import array_namespace
from scipy.special import expit, huber, kl_div

import gpuproj

INF = np.inf


class Transmission(gpuproj.Loss):
    """The likelihood of the photons that get through, with no constant."""

    def __init__(self, B, counts):
        super().__init__(B)
        self.counts = counts

    def value(self, z):
        xp = array_namespace(z)
        return 9 * xp.exp(-z) + xp.asarray(self.counts) * z

    def derivative(self, z):
        xp = array_namespace(z)
        return xp.asarray(self.counts) - 9 * xp.exp(-z)


class Barrier(gpuproj.Loss):
    domain = (0, None)

    def value(self, z):
        return -array_namespace(z).log(z)

    def derivative(self, z):
        return -1 / z


def power_mean(z, a):
    z = np.maximum(z, 0)
    with np.errstate(all="ignore"):
        if a == 0:
            return np.exp(np.log(z).mean())
        unit = z.max() if a > 0 else z.min()
        return unit * np.mean((z / unit) ** a) ** (1 / a) if unit else 0.0


class Piece(NamedTuple):
    """A term, with its value as a function of x, and its gradient at the planted point."""

    term: object
    value: Callable
    gradient: np.ndarray


def _poisson(random, M, x):
    size = 10.0 ** random.uniform(-1, 4)
    B = abs(M) * (random.random(M.shape) < 0.7) * size if random.random() < 0.8 else M * size * np.sign(M @ x)[:, None]
    background = random.choice([0, 0, 0.15]) * abs(B @ x).mean() * np.ones(len(B))
    if (B @ x).min() < 0:
        B = B * np.sign(B @ x)[:, None]
    mean = B @ x + background
    counts = random.poisson(mean) * (random.random(len(B)) < 0.85)
    slopes = 1 - counts / np.where(counts > 0, mean, 1)

    def value(x):
        return kl_div(counts, np.maximum(B @ x + background, 0)).sum()

    return Piece(gpuproj.Poisson(_form(random, B), counts, background), value, slopes @ B)


def _entropy(random, M, x):
    if (x > 0).all() and random.random() < 0.7:
        prior = x * np.exp(random.normal(size=x.size))
        return Piece(gpuproj.RelativeEntropy(prior), lambda x: kl_div(x, prior).sum(), np.log(x / prior))
    B = M * np.sign(M @ x)[:, None] * 10.0 ** random.uniform(-3, 6)
    prior = B @ x * np.exp(random.normal(size=len(B)))
    term = gpuproj.RelativeEntropy(prior, _form(random, B))
    return Piece(term, lambda x: kl_div(np.maximum(B @ x, 0), prior).sum(), np.log(B @ x / prior) @ B)


def _logistic(random, M, x):
    labels, weights = random.random(len(M)) < expit(M @ x / 2), random.choice([0.5, 1, 3], len(M))
    term = gpuproj.Logistic(_form(random, M), labels, weights)
    return Piece(
        term, lambda x: weights @ np.logaddexp(0, (1 - 2 * labels) * (M @ x)), weights * (expit(M @ x) - labels) @ M
    )


def _huber(random, M, x):
    delta = 10.0 ** random.uniform(-3, 3)
    B = M * delta * random.choice([1, 10])
    target = B @ x + delta * random.standard_t(2, len(B))
    term = gpuproj.Huber(_form(random, B), target, delta)
    return Piece(term, lambda x: huber(delta, B @ x - target).sum(), np.clip(B @ x - target, -delta, delta) @ B)


def _norm(random, M, x):
    order, B = random.choice([1.1, 1.37, 1.5, 3, 8]), M * 10.0 ** random.uniform(-3, 3)
    d = abs(B @ x).mean() * random.normal(size=len(B))
    center, slopes = B @ x - d, np.sign(d) * (abs(d) / np.linalg.norm(d, order)) ** (order - 1)
    return Piece(
        gpuproj.Norm(_form(random, B), center, order), lambda x: np.linalg.norm(B @ x - center, order), slopes @ B
    )


def _mean(random, M, x):
    a, B = random.choice([1, 2, 3.5, 10, 40]), M * 10.0 ** random.uniform(-3, 3)
    B[0] *= np.sign(B[0] @ x)
    slopes = (B @ x > 0) * (np.maximum(B @ x, 0) / power_mean(B @ x, a)) ** (a - 1) / len(B)
    return Piece(gpuproj.PowerMean(_form(random, B), a), lambda x: power_mean(B @ x, a), slopes @ B)


def _squares(random, M, x):
    upper = M @ x + np.r_[-1, random.normal(size=len(M) - 1)]
    return Piece(
        gpuproj.Squares(M, upper=upper),
        lambda x: np.sum(np.maximum(M @ x - upper, 0) ** 2) / 2,
        np.maximum(M @ x - upper, 0) @ M,
    )


def _own(random, M, x):
    if random.random() < 0.5:
        counts = 1.0 + random.poisson(9 * np.exp(-np.clip(M @ x, -3, 3)))
        return Piece(
            Transmission(M, counts),
            lambda x: np.sum(9 * np.exp(-M @ x) + counts * (M @ x)),
            (counts - 9 * np.exp(-M @ x)) @ M,
        )
    B = M * np.sign(M @ x)[:, None] * 10.0 ** random.uniform(-2, 2)
    return Piece(Barrier(B), lambda x: -np.log(B @ x).sum(), -1 / (B @ x) @ B)


def _form(random, B):
    return scipy.sparse.csr_array(B) if random.random() < 0.3 else B


KINDS = [_poisson, _poisson, _entropy, _logistic, _huber, _norm, _mean, _squares, _own]


class Planted(NamedTuple):
    problem: gpuproj.Problem
    x: np.ndarray
    value: Callable
    excesses: list
    """For each set: a function of x that is at most zero within it, in parts of the limit."""
    size: float
    """Of what the least value is the sum of."""
    kinds: list


def planted(seed):
    random = np.random.default_rng(seed)
    n, spread = random.integers(2, 12), random.choice([0, 1, 3])
    units = 10.0 ** (random.uniform(-spread, spread, n) + random.uniform(-2, 2))
    is_positive = random.random() < 0.6
    x = units * (random.uniform(0.1, 2, n) if is_positive else random.normal(size=n))
    x[1:] *= random.random(n - 1) > random.choice([0, 0.3])

    def matrix(least=1):
        return random.normal(size=(random.integers(least, 3 * n + least), n)) / units / np.sqrt(n)

    def balanced(gradient):
        """A factor that gives a gradient a size near 1 in the variables' own units."""
        return 10.0 ** random.uniform(-1, 1) / (np.linalg.norm(gradient * units) or 1)

    makers = [KINDS[k] for k in random.choice(len(KINDS), random.integers(1, 3))]
    pieces = [make(random, matrix(n + 2 if make is makers[0] else 2), x) for make in makers]
    terms = [(balanced(piece.gradient), piece) for piece in pieces]
    slope, sets, excesses = sum(factor * piece.gradient for factor, piece in terms), [], []
    for k in random.choice(len(KINDS) + 2, random.choice([0, 0, 1, 1, 2])):
        M, is_tight = matrix(2), random.random() < 0.75
        if k < len(KINDS):
            piece = KINDS[k](random, M, x)
            limit = piece.value(x) + (not is_tight) * abs(piece.value(x)) / 2
            sets.append(gpuproj.AtMost(piece.term, limit))
            excesses.append(lambda x, piece=piece, limit=limit: (piece.value(x) - limit) / (abs(limit) or 1))
            gradient = piece.gradient
        else:
            a, B = random.choice([-20, -3, 0, 0.5, 1]), M * np.sign(M @ x)[:, None] * 10.0 ** random.uniform(-2, 2)
            limit = power_mean(B @ x, a) / (2 - is_tight)
            sets.append(gpuproj.PowerMean(B, a, lower=limit))
            excesses.append(lambda x, a=a, B=B, limit=limit: 1 - power_mean(B @ x, a) / limit)
            gradient = -((B @ x / limit) ** (a - 1)) @ B
        slope = slope + is_tight * balanced(gradient) * gradient
    A = matrix()[: random.integers(0, n)]
    y = random.normal(size=len(A)) * (random.random(len(A)) < 0.6)
    slope, is_equation = slope + y @ A, random.random(len(A)) < 0.3
    A = A * 10.0 ** random.uniform(-3, 3, (len(A), 1))
    lower = np.where((y < 0) | is_equation, A @ x, -INF)
    upper = np.where((y > 0) | is_equation, A @ x, np.where(y < 0, INF, A @ x + abs(A) @ units))
    low, high = np.full(n, 0 if is_positive else -INF), np.where(random.random() < 0.3, 9 * units, INF)
    pressed = (x == low) * random.random(n) / units
    cost, scale = pressed - slope, 10.0 ** random.uniform(-6, 6)
    minimize = scale * sum((factor * piece.term for factor, piece in terms), gpuproj.Linear(cost))

    def value(x):
        return scale * (cost @ x + sum(factor * piece.value(x) for factor, piece in terms))

    size = scale * (abs(cost) @ abs(x) + sum(factor * abs(piece.value(x)) for factor, piece in terms))
    problem = gpuproj.Problem(A, upper, lower=lower, bounds=(low, high), constraints=sets, minimize=minimize)
    kinds = [type(piece.term).__name__ for piece in pieces] + [each.name for each in sets]
    return Planted(problem, x, value, excesses, size, kinds)


def assert_right(case, result):
    """An undecided result passes, if its bound holds."""
    least, problem, x = case.value(case.x), case.problem, result.x
    assert result.status not in ("infeasible", "unbounded", "stationary")
    assert result.bound <= least + 1e-9 * case.size
    if result.status == "optimal":
        z, sizes = problem.A @ x, np.linalg.norm(problem.A, axis=1)
        side = np.clip(z, problem.lower, problem.upper)
        assert (abs(z - side) <= 1e-6 * np.maximum(sizes, abs(side))).all()
        assert (problem.bounds[0] <= x).all() and (x <= problem.bounds[1]).all()
        for each, excess in zip(problem.constraints, case.excesses, strict=True):
            # A norm's tolerance is relative to its gradient too.
            is_norm = isinstance(getattr(each, "term", None), gpuproj.Norm | gpuproj.PowerMean)
            assert excess(x) <= (1e-2 if is_norm else 1.01e-6)
        assert abs(result.objective - case.value(x)) <= 1e-9 * case.size
        assert result.objective <= least + 1.01e-4 * abs(result.objective) + 1e-9 * case.size


def hunt(seeds, **settings):
    """Print what is not `optimal`, and return the count of each status."""
    found = collections.Counter()
    for seed in seeds:
        case = planted(seed)
        result = gpuproj.solve(case.problem, **{"max_iter": 3000} | settings)
        # A bound has to hold from poor multipliers too.
        early = gpuproj.solve(case.problem, **settings | {"max_iter": seed % 3})
        try:
            assert_right(case, early)
            assert_right(case, result)
            status = str(result.status)
        except AssertionError:
            status = "WRONG"
        found[status] += 1
        if status != "optimal":
            print(seed, status, *case.kinds, result, flush=True)
    return found


if __name__ == "__main__":
    started = time.perf_counter()
    print(dict(hunt(range(*map(int, sys.argv[1:])), kernels="fused")), f"in {time.perf_counter() - started:.0f} s")
