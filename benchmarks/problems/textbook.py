"""Sixteen textbook models in CVXPY. With a `scale` of 10, each has about ten times the data."""

import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg

MODELS: dict[str, Callable[[np.random.Generator, float], Any]] = {}


def model(function: Any) -> Any:
    MODELS[function.__name__.replace("_", " ")] = function
    return function


def both(scale: float, *sizes: int) -> list[int]:
    """The two sides of a dense matrix."""
    return [round(size * math.sqrt(scale)) for size in sizes]


def returns(random: Any, days: int, assets: int) -> np.ndarray:
    factors = random.normal(size=(days, 5)) @ random.normal(size=(5, assets))
    return 0.005 * factors + 0.01 * random.standard_t(5, (days, assets)) + random.uniform(0, 1e-3, assets)


def regression(random: Any, m: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    A = random.normal(size=(m, n))
    return A, A @ random.normal(size=n) + random.standard_t(2, m)


@model
def lasso(random: Any, scale: float) -> Any:
    m, n = both(scale, 400, 1500)
    A, x = random.normal(size=(m, n)), cp.Variable(n)
    b = A @ (random.normal(size=n) * (random.random(n) < 0.03)) + random.normal(size=m)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + 0.1 * abs(A.T @ b).max() * cp.norm1(x)))


@model
def least_variance(random: Any, scale: float) -> Any:
    (n,) = both(scale, 400)
    R, x = returns(random, 2 * n, n), cp.Variable(n)
    limits = [cp.sum(x) == 1, x >= 0, R.mean(axis=0) @ x >= np.quantile(R.mean(axis=0), 0.7)]
    return cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(1e4 * np.cov(R.T)))), limits)


@model
def least_CVaR(random: Any, scale: float) -> Any:
    days, n = both(scale, 3000, 100)
    R, x, level = 100 * returns(random, days, n), cp.Variable(n), cp.Variable()
    return cp.Problem(cp.Minimize(level + cp.sum(cp.pos(-R @ x - level)) / (0.05 * days)), [cp.sum(x) == 1, x >= 0])


@model
def minimax_filter(random: Any, scale: float) -> Any:
    points, taps = both(scale, 1500, 60)
    w = np.linspace(0, np.pi, points)
    w = w[(w <= 1) | (w >= 1 + 6 / taps)]
    h = cp.Variable(taps)
    return cp.Problem(cp.Minimize(cp.norm_inf(np.cos(np.outer(w, np.arange(taps))) @ h - (w <= 1))))


@model
def Huber_regression(random: Any, scale: float) -> Any:
    A, b = regression(random, *both(scale, 3000, 100))
    x = cp.Variable(A.shape[1])
    return cp.Problem(cp.Minimize(cp.sum(cp.huber((A * 10 ** random.uniform(-1, 1, x.size)) @ x - b))))


@model
def deconvolution(random: Any, scale: float) -> Any:
    (n,) = both(scale, 600)
    blur, x = scipy.linalg.toeplitz(np.exp(-((np.arange(n) / 25) ** 2) / 2) + 1e-3 / (1 + np.arange(n))), cp.Variable(n)
    b = blur @ (random.exponential(size=n) * (random.random(n) < 0.03)) + 0.05 * random.normal(size=n)
    return cp.Problem(cp.Minimize(cp.sum_squares(blur @ x - b)), [x >= 0])


@model
def risk_limit(random: Any, scale: float) -> Any:
    (n,) = both(scale, 300)
    R, x = 100 * returns(random, 2 * n, n), cp.Variable(n)
    risk = cp.norm((R - R.mean(axis=0)) @ x) / math.sqrt(len(R))
    return cp.Problem(cp.Maximize(R.mean(axis=0) @ x), [cp.sum(x) == 1, x >= 0, risk <= 0.3])


@model
def battery(random: Any, scale: float) -> Any:
    hours = round(8760 * scale)
    price = 50 + 20 * np.sin(np.arange(hours) * np.pi / 12) + 10 * random.normal(size=hours)
    charge, discharge, level = cp.Variable(hours), cp.Variable(hours), cp.Variable(hours + 1)
    limits = [cp.diff(level) == 0.95 * charge - discharge / 0.95, level[0] == 0, level >= 0, level <= 4]
    limits += [charge >= 0, charge <= 1, discharge >= 0, discharge <= 1]
    return cp.Problem(cp.Minimize(price @ (charge - discharge)), limits)


@model
def denoising(random: Any, scale: float) -> Any:
    (n,) = both(scale, 134)
    i, j = np.indices((n, n)) / n
    image, U = ((i - 0.5) ** 2 + (j - 0.4) ** 2 < 0.09) + 0.5 * (j > 0.7), cp.Variable((n, n))
    return cp.Problem(cp.Minimize(cp.sum_squares(U - image - 0.1 * random.normal(size=(n, n))) + 0.2 * cp.tv(U)))


@model
def facilities(random: Any, scale: float) -> Any:
    n = round(200 * scale)
    X, sites = cp.Variable((n, 2)), np.cumsum(random.normal(size=(n, 2)), axis=0) + 3 * random.normal(size=(3, n, 2))
    to_sites = sum(cp.sum(cp.norm(X - each, axis=1)) for each in sites)
    return cp.Problem(cp.Minimize(to_sites + 2 * cp.sum(cp.norm(X[1:] - X[:-1], axis=1))))


@model
def transport(random: Any, scale: float) -> Any:
    (n,) = both(scale, 200)
    sources, sinks, X = random.random((n, 1, 2)), random.random((n, 2)), cp.Variable((n, n))
    supply, demand = random.dirichlet(np.full(n, 5), 2) * n
    limits = [X >= 0, cp.sum(X, axis=1) == supply, cp.sum(X, axis=0) == demand]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(np.linalg.norm(sources - sinks, axis=2), X))), limits)


@model
def isotonic_regression(random: Any, scale: float) -> Any:
    x = cp.Variable(n := round(20_000 * scale))
    return cp.Problem(
        cp.Minimize(cp.sum_squares(x - np.linspace(0, 3, n) ** 2 - random.normal(size=n))), [cp.diff(x) >= 0]
    )


@model
def trend_filter(random: Any, scale: float) -> Any:
    x = cp.Variable(n := round(3000 * scale))
    y = np.cumsum(np.repeat(random.normal(size=n // 300) / 50, 300)) + random.normal(size=n)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + 50 * cp.norm1(cp.diff(x, 2))))


@model
def control(random: Any, scale: float) -> Any:
    steps, A = round(100 * scale), np.eye(12) + 0.1 * random.normal(size=(12, 12))
    A, B = A / abs(np.linalg.eigvals(A)).max(), random.normal(size=(12, 4))
    x, u = cp.Variable((12, steps + 1)), cp.Variable((4, steps))
    limits = [x[:, 1:] == A @ x[:, :-1] + B @ u, x[:, 0] == 10 * random.normal(size=12), u <= 0.5, u >= -0.5]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + 0.1 * cp.sum_squares(u)), limits)


@model
def quantile_regression(random: Any, scale: float) -> Any:
    A, b = regression(random, *both(scale, 4000, 30))
    errors = b - A @ cp.Variable(A.shape[1]) - cp.Variable()
    return cp.Problem(cp.Minimize(cp.sum(cp.maximum(0.9 * errors, -0.1 * errors))))


@model
def support_vectors(random: Any, scale: float) -> Any:
    A, scores = regression(random, *both(scale, 3000, 100))
    w = cp.Variable(A.shape[1])
    hinges = cp.pos(1 - cp.multiply(np.sign(scores), A @ w + cp.Variable()))
    return cp.Problem(cp.Minimize(cp.sum_squares(w) / 2 + cp.sum(hinges)))
