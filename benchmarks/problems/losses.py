"""Problems with losses, as plain data. Each has its objective and its check in NumPy, with none of gpuproj's code."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import expit, kl_div

from gpuproj import generators
from problems import sources

# Peers and gpuproj alike have to meet every total or limit to this part of it.
TOLERANCE = 1e-6


def differences(size: int) -> scipy.sparse.csr_array:
    step = scipy.sparse.diags_array([np.r_[-np.ones(size - 1), 0], np.ones(size - 1)], offsets=[0, 1])
    eye = scipy.sparse.eye_array(size)
    return scipy.sparse.vstack([scipy.sparse.kron(step, eye), scipy.sparse.kron(eye, step)], format="csr")


class Emission(NamedTuple):
    R: scipy.sparse.csr_array
    counts: np.ndarray
    background: float
    D: scipy.sparse.csr_array
    strength: float
    is_variation: bool
    angles: int

    def penalty(self, d: np.ndarray) -> float:
        return self.strength * (np.hypot(*d.reshape(2, -1)).sum() if self.is_variation else d @ d / 2)

    def value(self, x: np.ndarray) -> float:
        return kl_div(self.counts, self.R @ x + self.background).sum() + self.penalty(self.D @ x)


def emission(size: int, angles: int, is_variation: bool, seed: int = 0) -> Emission:
    """A ray has 80 counts in the mean, and 15% of them are background. The strengths give about the least error."""
    R, image = generators.tomography(size, angles).A, generators.phantom(size).ravel()
    R = R * (0.85 * 80 / (R @ image).mean())
    counts = np.random.default_rng(seed).poisson(R @ image + 0.15 * 80).astype(float)
    return Emission(R, counts, 0.15 * 80, differences(size), 4.0 if is_variation else 20.0, is_variation, angles)


class Raking(NamedTuple):
    categories: np.ndarray
    """Each line has every person's category in one margin."""
    totals: np.ndarray
    prior: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None

    def matrix(self) -> scipy.sparse.csr_array:
        ones, people = np.ones(self.prior.size), np.arange(self.prior.size, dtype=np.int32)
        blocks = [scipy.sparse.csr_array((ones, (line.astype(np.int32), people))) for line in self.categories]
        return scipy.sparse.vstack(blocks, format="csr")

    def error(self, x: np.ndarray) -> float:
        return abs(np.array([np.bincount(line, x) for line in self.categories]) / self.totals - 1).max()


def raking(people: int, is_bounded: bool, seed: int = 0) -> Raking:
    """Five margins of 80 categories. As in a survey they are correlated, by 0.5, and some people respond less."""
    random = np.random.default_rng(seed)
    scores = (random.normal(size=people) + random.normal(size=(5, people))) / np.sqrt(2)
    categories = (80 * expit(1.7 * scores)).astype(int)
    prior = random.uniform(50, 150, people)
    true = prior * np.clip(np.exp(0.25 * random.normal(size=5) @ scores + 0.1 * random.normal(size=people)), 0.6, 1.8)
    totals = np.array([np.bincount(line, true) for line in categories])
    return Raking(categories, totals, prior, (0.5 * prior, 2 * prior) if is_bounded else None)


class Transport(NamedTuple):
    cost: np.ndarray
    supply: np.ndarray
    demand: np.ndarray
    epsilon: float

    def matrix(self) -> scipy.sparse.csr_array:
        eye, ones = scipy.sparse.eye_array(self.supply.size), np.ones((1, self.supply.size))
        return scipy.sparse.vstack(
            [scipy.sparse.kron(eye, ones, "csr"), scipy.sparse.kron(ones, eye, "csr")], format="csr"
        )

    def error(self, x: np.ndarray) -> float:
        plan = x.reshape(self.cost.shape)
        return max(abs(plan.sum(1) / self.supply - 1).max(), abs(plan.sum(0) / self.demand - 1).max())


def transport(size: int, clusters: int, seed: int = 0) -> Transport:
    """The costs are squared distances between points of a square, or of clusters in it. ε is 0.3% of the largest."""
    random = np.random.default_rng(seed)
    sources, sinks = random.random((2, size, 2))
    if clusters:
        centres = random.random((clusters, 2))[np.arange(size) % clusters]
        sources, sinks = centres + 0.1 * sources, centres + 0.1 * sinks
    cost = ((sources[:, None] - sinks) ** 2).sum(axis=2)
    supply, demand = random.uniform(50, 150, (2, size))
    return Transport(cost, supply, demand * supply.sum() / demand.sum(), 0.003 * cost.max())


class Regression(NamedTuple):
    X: np.ndarray
    labels: np.ndarray
    A: np.ndarray
    low: np.ndarray
    radius: float
    """The coefficients have A x <= 0, x >= low, and a 1-norm of at most this."""

    def value(self, x: np.ndarray) -> float:
        return np.logaddexp(0, (1 - 2 * self.labels) * (self.X @ x)).sum()

    def error(self, x: np.ndarray) -> float:
        rows = self.A @ x / np.linalg.norm(self.A, axis=1)
        return max(rows.max(), (self.low - x).max(), abs(x).sum() / self.radius - 1)


def regression(samples: int, features: int = 120, seed: int = 0) -> Regression:
    """The columns differ a hundredfold in scale. Twenty coefficients are in order, and thirty are at least zero."""
    random = np.random.default_rng(seed)
    scales = 10 ** random.uniform(-1, 1, features)
    X, true = random.normal(size=(samples, features)) * scales, 0.3 * random.normal(size=features) / scales
    labels, eye = (random.random(samples) < expit(X @ true)).astype(float), np.eye(features)
    low = np.where(np.arange(features) >= features - 30, 0, -np.inf)
    return Regression(X, labels, eye[:19] - eye[1:20], low, 0.5 * abs(true).sum())


class Plan(NamedTuple):
    cost: tuple[scipy.sparse.csr_array, float]
    """The doses of a structure, and the exponent of its gEUD."""
    limits: list[tuple[scipy.sparse.csr_array, float, float]]
    """The same with a limit, which is a lower one for a negative exponent."""

    def value(self, x: np.ndarray) -> float:
        return geud(self.cost[0] @ x, self.cost[1])

    def error(self, x: np.ndarray) -> float:
        return max(-x.min(), *(np.sign(a) * (geud(B @ x, a) / limit - 1) for B, a, limit in self.limits))


def geud(dose: np.ndarray, exponent: float) -> float:
    return float(np.mean(dose**exponent) ** (1 / exponent))


def plan() -> Plan:
    """The least gEUD of the core of TG-119, for a target that is neither cold nor hot, and a limit on the body."""
    target, core, body = (each.astype(float) for each in sources.tg119_structures())
    return Plan((core, 8), [(target, -20, 49.0), (target, 20, 51.5), (body, 4, 21.0)])
