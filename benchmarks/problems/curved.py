"""Thirteen textbook models with exponential, power or semidefinite cones. A `scale` of 10 has ten times the data."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from problems.textbook import both, regression, returns

MODELS: dict[str, Callable[[np.random.Generator, float], Any]] = {}


def model(function: Any) -> Any:
    MODELS[function.__name__.replace("_", " ")] = function
    return function


def invalid_correlations(random: Any, n: int) -> np.ndarray:
    """A few factors, and noise such as missing data leaves."""
    loadings, noise = random.normal(size=(n, 5)), np.triu(random.uniform(-0.3, 0.3, (n, n)), 1)
    loadings *= random.uniform(0.5, 1, (n, 1)) / np.linalg.norm(loadings, axis=1, keepdims=True)
    C = np.clip(loadings @ loadings.T + noise + noise.T, -1, 1)
    np.fill_diagonal(C, 1)
    return C


@model
def logistic_regression(random: Any, scale: float) -> Any:
    m, n = both(scale, 4000, 120)
    A, w = random.normal(size=(m, n)), cp.Variable(n)
    signs = np.sign(A @ (random.normal(size=n) * (random.random(n) < 0.2)) + random.logistic(size=m))
    margins = cp.multiply(signs, (A * 10 ** random.uniform(-1, 1, n)) @ w + cp.Variable())
    return cp.Problem(cp.Minimize(cp.sum(cp.logistic(-margins)) + 5 * cp.norm1(w)))


@model
def greatest_entropy(random: Any, scale: float) -> Any:
    n, m = both(scale, 4000, 80)
    A, p = random.normal(size=(m, n)), cp.Variable(n)
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(p))), [A @ p == A @ random.dirichlet(np.full(n, 0.1)), cp.sum(p) == 1])


@model
def raking(random: Any, scale: float) -> Any:
    n, levels = round(20_000 * scale), [2, 5, 8, 12, 30]
    cells = [scipy.sparse.csr_array((np.ones(n), (random.integers(k, size=n), np.arange(n)))) for k in levels]
    A, prior, w = scipy.sparse.vstack(cells), random.uniform(50, 150, n), cp.Variable(n)
    totals = A @ (prior * np.exp(0.1 * random.normal(size=A.shape[0]) @ A).clip(0.75, 1.35))
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(w, prior))), [A @ w == totals, w >= 0.7 * prior, w <= 1.4 * prior])


@model
def deblurring_counts(random: Any, scale: float) -> Any:
    n, taps = round(1500 * scale), np.arange(-7, 8)
    blur = scipy.sparse.diags_array(np.exp(-(taps**2) / 18) / 7.5, offsets=taps, shape=(n, n))
    counts, x = random.poisson(blur @ np.repeat(random.exponential(50, n // 50 + 1), 50)[:n] + 1), cp.Variable(n)
    means = blur @ x + 1
    return cp.Problem(cp.Minimize(cp.sum(means) - counts @ cp.log(means) + 0.5 * cp.norm1(cp.diff(x))), [x >= 0])


@model
def fair_rates(random: Any, scale: float) -> Any:
    flows, links = round(3000 * scale), round(1000 * scale)
    places = random.integers(links, size=4 * flows), np.repeat(np.arange(flows), 4)
    routes, x = scipy.sparse.csr_array((np.ones(4 * flows), places), shape=(links, flows)), cp.Variable(flows)
    return cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [routes @ x <= random.uniform(1, 10, links)])


@model
def Kelly_bets(random: Any, scale: float) -> Any:
    outcomes, n = both(scale, 2000, 40)
    R, chances = np.c_[random.uniform(0.5, 1.6, (outcomes, n - 1)), np.ones(outcomes)], random.dirichlet([2] * outcomes)
    R[:, :-1] *= random.choice([0.6, 1, 1.35], (outcomes, 1))
    bets = cp.Variable(n, nonneg=True)
    drawdown = cp.log_sum_exp(np.log(chances) - 6.5 * cp.log(R @ bets)) <= 0
    return cp.Problem(cp.Maximize(chances @ cp.log(R @ bets)), [cp.sum(bets) == 1, drawdown])


@model
def risk_parity(random: Any, scale: float) -> Any:
    (n,) = both(scale, 300)
    risk, x = cp.psd_wrap(1e4 * np.cov(returns(random, 2 * n, n).T)), cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.quad_form(x, risk) / 2 - cp.sum(cp.log(x)) / n))


@model
def market_impact(random: Any, scale: float) -> Any:
    n = round(1000 * scale)
    loadings, x = random.normal(size=(10, n)), cp.Variable(n)
    impact = random.uniform(0.5, 2, n) @ cp.power(cp.abs(x - 1 / n), 1.5, approx=False)
    gain = random.normal(0.05, 0.1, n) @ x - cp.sum_squares(loadings @ x) - impact
    return cp.Problem(cp.Maximize(gain), [cp.sum(x) == 1, x >= 0])


@model
def fit_in_a_norm(random: Any, scale: float) -> Any:
    A, b = regression(random, *both(scale, 2500, 60))
    return cp.Problem(cp.Minimize(cp.pnorm(A @ cp.Variable(A.shape[1]) - b, 1.37, approx=False)))


@model
def nearest_correlation(random: Any, scale: float) -> Any:
    (n,) = both(scale, 60)
    X = cp.Variable((n, n), symmetric=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - invalid_correlations(random, n))), [X >> 0, cp.diag(X) == 1])


@model
def max_cut(random: Any, scale: float) -> Any:
    (n,) = both(scale, 70)
    edges, X = np.triu(random.random((n, n)) < 0.2, 1), cp.Variable((n, n), symmetric=True)
    return cp.Problem(cp.Maximize(cp.sum(cp.multiply(edges, 1 - X)) / 2), [X >> 0, cp.diag(X) == 1])


@model
def matrix_completion(random: Any, scale: float) -> Any:
    m, n = both(scale, 40, 30)
    M, X = random.normal(size=(m, 3)) @ random.normal(size=(3, n)), cp.Variable((m, n))
    known = np.nonzero(random.random((m, n)) < 0.5)
    return cp.Problem(cp.Minimize(cp.normNuc(X)), [X[known] == M[known]])


@model
def Lyapunov_matrix(random: Any, scale: float) -> Any:
    n = round(20 * scale ** (1 / 3))
    T, P = np.eye(n) + random.normal(size=(n, n)) / (2 * n**0.5), cp.Variable((n, n), symmetric=True)
    turns = random.normal(size=(n, n)) + 0.3 * random.normal(size=(8, n, n))
    plants = T @ ((turns - turns.mT) / n**0.5 - 0.5 * np.eye(n)) @ np.linalg.inv(T)
    return cp.Problem(cp.Minimize(cp.trace(P)), [P >> np.eye(n), *(A.T @ P + P @ A << -np.eye(n) for A in plants)])
