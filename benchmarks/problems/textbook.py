"""Twenty-six textbook models in CVXPY. With a `scale` of 10, each has about ten times the data."""

import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse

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


FIRST_SET = dict(MODELS)


@model
def network_flow(random: Any, scale: float) -> Any:
    nodes = round(2000 * scale)
    tails = np.tile(np.arange(nodes), 5)
    heads = (tails + np.append(np.ones(nodes, int), random.integers(2, 60, 4 * nodes))) % nodes
    arcs = np.arange(tails.size)
    signs, places = np.repeat([1.0, -1.0], arcs.size), (np.append(tails, heads), np.tile(arcs, 2))
    incidence, flow = scipy.sparse.csr_array((signs, places)), cp.Variable(arcs.size)
    capacities = random.uniform(5, 20, arcs.size)
    limits = [incidence @ flow == incidence @ (capacities * random.random(arcs.size)), flow >= 0, flow <= capacities]
    return cp.Problem(cp.Minimize(random.uniform(1, 10, arcs.size) @ flow + 0.1 * cp.sum_squares(flow)), limits)


@model
def basis_pursuit(random: Any, scale: float) -> Any:
    m, n = both(scale, 200, 800)
    A, x = random.normal(size=(m, n)), cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x == A @ (random.normal(size=n) * (random.random(n) < 0.04))])


@model
def convex_regression(random: Any, scale: float) -> Any:
    (n,) = both(scale, 80)
    points = random.uniform(-1, 1, (n, 2))
    data = np.sum(points**2, axis=1) + 0.1 * random.normal(size=n)
    values, slopes, (i, j) = cp.Variable(n), cp.Variable((n, 2)), np.nonzero(1 - np.eye(n))
    tangents = values[i] + cp.sum(cp.multiply(slopes[i], points[j] - points[i]), axis=1)
    return cp.Problem(cp.Minimize(cp.sum_squares(values - data)), [values[j] >= tangents])


@model
def obstacle(random: Any, scale: float) -> Any:
    (n,) = both(scale, 100)
    across, down = np.meshgrid(*[np.linspace(-1, 1, n)] * 2)
    floor = 0.5 - 2 * (across - random.uniform(-0.2, 0.2)) ** 2 - 3 * down**2 + 0.05 * np.sin(12 * across)
    u = cp.Variable((n, n))
    energy = cp.sum_squares(cp.diff(u, axis=0)) + cp.sum_squares(cp.diff(u, axis=1))
    return cp.Problem(cp.Minimize(energy), [u >= floor, u[0] == 0, u[-1] == 0, u[1:-1, 0] == 0, u[1:-1, -1] == 0])


@model
def rebalancing(random: Any, scale: float) -> Any:
    """A factor model with trading costs, in raw money."""
    n, wealth = round(2000 * scale), 5e7
    loadings, own = 0.02 * random.normal(size=(20, n)), random.uniform(0.01, 0.04, n)
    held, x = wealth * random.dirichlet(np.ones(n)), cp.Variable(n)
    risk = cp.sum_squares(loadings @ x) + cp.sum_squares(cp.multiply(own, x))
    gain = random.normal(1e-3, 2e-3, n) @ x - 1e-3 * cp.norm1(x - held) - 20 / wealth * risk
    return cp.Problem(cp.Maximize(gain), [cp.sum(x) == wealth, x >= 0, x <= 20 * wealth / n])


@model
def landing(random: Any, scale: float) -> Any:
    """The trajectory of least fuel, within a glide cone."""
    steps = round(600 * scale)
    place, speed, thrust, h = (
        cp.Variable((steps + 1, 3)),
        cp.Variable((steps + 1, 3)),
        cp.Variable((steps, 3)),
        40 / steps,
    )
    limits = [
        speed[1:] == speed[:-1] + h * (thrust - np.tile([0, 0, 1.6], (steps, 1))),
        place[1:] == place[:-1] + h / 2 * (speed[1:] + speed[:-1]),
        place[0] == np.append(random.uniform(-200, 200, 2), 800),
        speed[0] == np.append(random.uniform(-10, 10, 2), -20),
        place[-1] == 0,
        speed[-1] == 0,
        cp.norm(thrust, axis=1) <= 5,
        cp.norm(place[:, :2], axis=1) <= 2 * place[:, 2],
    ]
    return cp.Problem(cp.Minimize(h * cp.sum(cp.norm(thrust, axis=1))), limits)


@model
def antenna(random: Any, scale: float) -> Any:
    """The weights of an array with the lowest side lobes."""
    m, n = both(scale, 700, 40)
    places, angles = random.uniform(0, math.sqrt(n), (2, n)), np.append(0, np.linspace(0.25, 2 * np.pi - 0.25, m))
    phases, w = 2 * np.pi * np.column_stack([np.cos(angles), np.sin(angles)]) @ places, cp.Variable(2 * n)
    real, imaginary = np.hstack([np.cos(phases), -np.sin(phases)]), np.hstack([np.sin(phases), np.cos(phases)])
    lobes = cp.norm(cp.vstack([real[1:] @ w, imaginary[1:] @ w]), axis=0)
    return cp.Problem(cp.Minimize(cp.max(lobes)), [real[0] @ w == 1, imaginary[0] @ w == 0, cp.norm(w) <= 1])


@model
def group_lasso(random: Any, scale: float) -> Any:
    m, groups = both(scale, 300, 100)
    A, x = random.normal(size=(m, 8 * groups)), cp.Variable((groups, 8))
    b = A @ (random.normal(size=(groups, 8)) * (random.random((groups, 1)) < 0.1)).ravel() + random.normal(size=m)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ cp.vec(x, order="C") - b) + m / 2 * cp.sum(cp.norm(x, axis=1))))


@model
def nonnegative_fit(random: Any, scale: float) -> Any:
    m, n = both(scale, 1200, 400)
    A, x = random.random((m, n)), cp.Variable(n)
    b = A @ np.maximum(random.normal(size=n), 0) + random.normal(size=m)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= 0])


@model
def production_plan(random: Any, scale: float) -> Any:
    weeks, goods = both(scale, 52, 60)
    demand, use = random.poisson(40, (weeks, goods)), random.integers(0, 4, (goods, 8))
    made, stock = cp.Variable((weeks, goods), nonneg=True), cp.Variable((weeks + 1, goods), nonneg=True)
    capacity = np.tile(1.02 * (demand @ use).mean(axis=0), (weeks, 1))
    limits = [stock[1:] == stock[:-1] + made - demand, stock[0] == 20, made @ use <= capacity]
    costs = cp.sum(cp.multiply(random.uniform(5, 9, made.shape), made)) + 0.3 * cp.sum(stock)
    return cp.Problem(cp.Minimize(costs), limits)
