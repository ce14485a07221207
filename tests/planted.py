"""Problems with a planted optimum or ray, in small whole numbers and powers of two, so that the answer is exact.

Each row, set and term is built around a point, with multipliers that fit it. The last term balances their gradients.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.sparse
from conic import differences
from support import INF

import gpuproj
from gpuproj import Ball, Cone, Distance, Linear, Norm, NormBound, Quadratic, Quota, Squares, TailMean, TotalVariation
from gpuproj.objectives import Objective

KINDS = ("optimum", "optimum", "optimum", "zero", "ray", "optimum", "optimum", "zero", "ray", "fit")


class Planted(NamedTuple):
    problem: gpuproj.Problem
    least: float
    """−inf if there is a ray."""
    constant: float
    slack: float
    """What twelve digits of the data are worth, with room to spare."""
    kind: str


class Frame:
    """The user's variables are `units * (x + shift)`."""

    def __init__(self, random, n, is_uniform):
        def power(chance, most):
            return random.integers(most + 1) * (random.random() < chance)

        self.random, self.n, self.row_range = random, n, power(0.4, 30)
        self.units = 2.0 ** (self.powers(power(0.3, 30), 1) + self.powers(0 if is_uniform else power(0.4, 30), n))
        self.shift = np.resize(random.integers(-3, 4, 1 if is_uniform else n) * 2.0 ** power(1, 20), n)
        self.shift *= random.random() < 0.25
        self.factor = 2.0 ** self.powers(power(0.5, 40), 1)[0]

    def powers(self, most, size):
        return self.random.integers(-most, most + 1, size)

    def point(self, x):
        return self.units * (x + self.shift)

    def map(self, B, *sides, by_row=False):
        """B and its sides in the user's units, and the scale of the rows."""
        scale = 2.0 ** np.resize(self.powers(self.row_range, len(B) if by_row else 1), len(B))
        M = scale[:, None] * B / self.units
        M = scipy.sparse.csr_array(M) if self.random.random() < 0.5 else M
        return M, *(scale * (side + B @ self.shift) for side in sides), scale


class Builder:
    def __init__(self, random, n, kind, is_uniform):
        self.random, self.n, self.kind, self.frame = random, n, kind, Frame(random, n, is_uniform)
        self.x, self.gradient, self.least = self.whole(4, n), np.zeros(n), 0.0
        self.ray = self.whole(2, n) * (kind == "ray")
        self.lead = random.integers(n)
        self.ray[self.lead] = kind == "ray"
        self.ray = np.full(n, float(kind == "ray")) if is_uniform else self.ray

    def whole(self, most, size):
        return self.random.integers(-most, most + 1, size).astype(float)

    def matrix(self, m, along_ray=0):
        B = self.whole(3, (m, self.n)) * (self.random.random((m, self.n)) < 0.7)
        if self.kind == "ray":
            B[:, self.lead] += along_ray - B @ self.ray
        return B

    def price(self, size=None):
        return self.random.integers(0, 4, size) * (self.kind == "optimum")

    def limits(self, B):
        """Sides for B x. Some are met exactly, and of those some have no multiplier."""
        m, z, pick = len(B), B @ self.x, self.random.choice
        lower, upper = z - pick([0, 0, 2, INF, INF], m), z + pick([0, 0, 2, INF, INF], m)
        lower, upper = np.where(B @ self.ray < 0, -INF, lower), np.where(B @ self.ray > 0, INF, upper)
        self.gradient += B.T @ ((upper == z) * self.price(m) - (lower == z) * self.price(m))
        return lower, upper

    def arrow(self, m, order):
        """A vector, its norm, and a subgradient there times a whole number, which is also returned."""
        v = self.whole(3, m)
        if order == 2:
            v = self.random.permutation(np.r_[[(3, 4), (1,)][int(m < 2)], np.zeros(m)][:m]) * self.random.choice(
                [-1, 1], m
            )
            return v, np.linalg.norm(v), v, np.linalg.norm(v)
        slope = np.sign(v) if order == 1 else np.sign(v) * (np.arange(m) == abs(v).argmax())
        return v, np.linalg.norm(v, order), slope, 1

    def convex_set(self, name):
        random, frame, room = self.random, self.frame, self.random.choice([0, 0, 1])
        price = self.price() * (room == 0)
        if name == "ball":
            v, radius, slope, _ = self.arrow(self.n, 2)
            self.gradient += price * slope
            return Ball(frame.point(self.x - v), (radius + room) * frame.units[0])
        if name == "variation":
            D = differences((self.n,))
            self.gradient += price * D.T @ np.sign(D @ self.x)
            return TotalVariation((self.n,), (abs(D @ self.x).sum() + room) * frame.units[0])
        if name == "norm":
            B, order = self.matrix(3), random.choice([1, 2, INF])
            v, radius, slope, _ = self.arrow(3, order)
            self.gradient += price * B.T @ slope
            M, center, scale = frame.map(B, B @ self.x - v)
            return NormBound(M, center, (radius + room) * scale[0], order)
        if name == "cone":
            B = self.matrix(4, np.array([[0, 0, 0], [3, 1, 2], [2, 2, 0]][random.integers(3)] + [random.integers(2)]))
            v, head, slope, _ = self.arrow(2, 2)
            is_apex = random.random() < 0.2
            self.gradient += price * B.T @ np.r_[-head - is_apex, slope, -1]
            M, apex, _ = frame.map(B, B @ self.x - np.r_[(1 - is_apex) * np.r_[head, v] + [room, 0, 0], room])
            return Cone(M, -apex, [3, 1])
        # A tail's limit is the same for all its rows, so they all have the same sum along the shift.
        sign = random.choice([-1, 1])
        B = self.matrix(4, -sign * random.integers(0, 2, 4))
        z = sign * B @ (self.x + frame.shift)
        top, (M, scale) = np.argsort(-z)[:2], frame.map(B)
        side = "upper" if sign > 0 else "lower"
        if name == "quota":
            return Quota(M, 0.25, **{side: sign * scale[0] * (z[top[1]] + 1 + abs(z[top[1]]) / 64)})
        self.gradient += price * sign * B[top].sum(axis=0)
        return TailMean(M, 0.5, **{side: sign * scale[0] * (z[top].mean() + room)})

    def term(self, name):
        random, frame, x, away = self.random, self.frame, self.x, float(self.kind != "zero")
        if name == "quadratic":
            F = self.matrix(random.integers(1, self.n + 1))
            P, center = F.T @ F, x - away * self.whole(2, self.n)
            self.gradient += P @ (x - center)
            # About the user's origin, so its value lacks a constant.
            origin = center + frame.shift
            self.least += ((x - center) @ P @ (x - center) - origin @ P @ origin) / 2
            return Quadratic(P / np.outer(frame.units, frame.units), -P @ origin / frame.units)
        if name == "distance":
            weights, v = random.choice([0, 1, 4], self.n) * (self.ray == 0), away * self.whole(3, self.n)
            self.gradient += weights * v
            self.least += weights @ v**2 / 2
            return Distance(frame.point(x - v), weights / frame.units**2)
        if name == "variation":
            D = differences((self.n,))
            self.gradient += D.T @ np.sign(D @ x)
            self.least += abs(D @ x).sum()
            return TotalVariation((self.n,)) / frame.units[0]
        B = self.matrix(random.integers(1, 9))
        if name == "squares":
            v, room = away * self.whole(3, len(B)), random.choice([0, 0, 1, INF], len(B))
            self.gradient += B.T @ v
            self.least += v @ v / 2
            sides = B @ x - v - np.where(v >= 0, room, 0), B @ x - v + np.where(v < 0, room, 0)
            M, lower, upper, scale = frame.map(B, *sides, by_row=True)
            return Squares(M, lower=lower, upper=upper, weights=scale**-2)
        order = random.choice([1, 2, INF])
        v, norm, slope, factor = self.arrow(len(B), order)
        self.gradient += away * B.T @ slope
        self.least += away * factor * norm
        M, center, scale = frame.map(B, B @ x - away * v)
        return factor / scale[0] * Norm(M, center, order)

    def balance(self):
        """The term that makes the point optimal, or the ray one of descent."""
        frame, c = self.frame, -self.gradient
        if self.kind == "ray":
            c = self.whole(3, self.n)
            c[self.lead] -= c @ self.ray + 2.0 ** -self.random.integers(8)
        elif self.random.random() < 0.3:
            self.least += c @ c / 2
            return Distance(frame.point(self.x - c), frame.units**-2)
        self.least += c @ (self.x + frame.shift)
        return Linear(c / frame.units)


def planted(seed):
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    if kind == "fit":
        return polynomial_fit(random)
    sets = random.choice(["ball", "variation", "norm", "cone", "tail", "quota"], random.choice([0, 0, 0, 1, 1, 2]))
    terms = random.choice(["quadratic", "distance", "variation", "squares", "norm"], random.choice([0, 1, 1, 2]))
    sets = [name for name in sets if not (kind == "ray" and name == "ball")]
    n = random.integers(1, 9)
    built = Builder(random, n, kind, is_uniform=bool({"ball", "variation"} & {*sets, *terms}))
    frame = built.frame
    if kind == "zero" and "variation" in terms:
        built.x[:] = built.x[0]
    if kind == "zero" and not len(terms):
        # A linear objective through the origin, with multipliers.
        built.x, built.kind = -frame.shift, "optimum"

    m = random.integers(0, 9)
    A = built.matrix(m, built.whole(1, m))
    A, lower, upper, _ = frame.map(A, *built.limits(A), by_row=True)
    bounds = [frame.point(side) for side in built.limits(np.eye(n))] if random.random() < 0.7 else (-INF, INF)
    constraints, summands = [built.convex_set(name) for name in sets], [built.term(name) for name in terms]
    summands += [built.balance()] * (built.kind != "zero")
    offset = frame.factor * random.choice([0, 0, 0, 3, -1e6])
    minimize = Objective((frame.factor * sum(summands)).terms, offset)
    problem = gpuproj.Problem(
        A,
        upper,
        lower=lower,
        bounds=tuple(np.resize(side, n) for side in bounds),
        constraints=constraints,
        minimize=minimize,
    )
    size = 1 + abs(frame.shift).max() ** (2 if "quadratic" in terms else 1) / 10
    least = -INF if kind == "ray" else frame.factor * built.least + offset
    return Planted(problem, least, offset, 1e-9 * frame.factor * size + 1e-15 * abs(offset), kind)


def polynomial_fit(random):
    """In a raw variable such as a year or a timestamp. The least value is by elimination in fractions."""
    start, step, degree = [(1990, 1, 1), (1990, 1, 2), (1990, 3, 3), (1_700_000_000, 60, 1), (0, 1000, 3)][
        random.integers(5)
    ]
    t = start + step * np.arange(random.integers(degree + 2, 30))
    B = np.vander(t, degree + 1).astype(float)
    target = (random.integers(-20, 21, t.size) + random.choice([0, 10**4])) * 2.0 ** random.integers(-20, 21)
    columns = [np.array([Fraction(entry) for entry in column]) for column in (*B.T, target)]
    for k in range(degree + 1):
        unit = columns[k] / (columns[k] @ columns[k])
        columns[k + 1 :] = [other - (other @ unit) * columns[k] for other in columns[k + 1 :]]
    least = float(columns[-1] @ columns[-1] / 2)
    return Planted(
        gpuproj.Problem(minimize=Squares(B, target)), least, 0.0, 1e-12 * least + 1e-18 * target @ target, "fit"
    )


def line(start, step):
    return np.c_[start + step * np.arange(4), np.ones(4)], [0, 11, 19, 30]


def timestamps(start, apart=10):
    bounds = [start, start + 100], [start + 200] * 2
    return {"A": [[-1, 1]], "lower": apart, "bounds": bounds, "minimize": Linear([-1, 1])}


YEARS = np.arange(1990.0, 2025)
NOISE = np.random.default_rng(0).normal(size=YEARS.size)
# The arguments of `solve`, and the least value.
RAW_UNITS = {
    "mean": ({"minimize": Squares([[1], [1]], [1e4, 3e4])}, 1e8),
    "mean of timestamps": ({"minimize": Squares(np.ones((2, 1)), [1e12, 1e12 + 10])}, 25),
    "line in seconds": ({"minimize": Squares(*line(1.7e9, 60))}, 0.9),
    "line in milliseconds": ({"minimize": Squares(*line(1.7e12, 6e4))}, 0.9),
    "line in the 1-norm": ({"minimize": Norm(*line(1.7e9, 60), order=1)}, 2),
    "line in the largest miss": ({"minimize": Norm(*line(1.7e9, 60), order=INF)}, 0.75),
    "tiny root": ({"minimize": Squares([[1e9]], [1]), "bounds": (0, None)}, 0),
    "timestamps": (timestamps(1.7e12), 10),
    "timestamps off the grid": (timestamps(1.7e12, 10.1), 10.1),
    "far centre": ({"minimize": Norm([[1]], [1000]), "bounds": (0, 1e4)}, 0),
    "far centre in the 1-norm": ({"minimize": Norm([[1]], [1e9], 1), "bounds": (0, None)}, 0),
    "median": ({"minimize": Norm(np.ones((5, 1)), 1e7 + np.array([1, 5, 2, 9, 4]), 1)}, 11),
    "far vertex": ({"A": [[1, 1]], "upper": 1e15, "bounds": (0, None), "minimize": Linear([-1, -2])}, -2e15),
    "tiny vertex": ({"A": [[1, 1]], "upper": 1e-9, "bounds": (0, None), "minimize": Linear([-1, -2])}, -2e-9),
    "flat parabola": ({"minimize": Quadratic([[1e-12]], [-1])}, -5e11),
    "steep parabola": ({"minimize": Quadratic([[1e12]], [-1e-3])}, -5e-19),
    "cubic in years": (
        {"minimize": Squares(np.vander(YEARS, 4), NOISE)},
        np.sum((np.polynomial.Polynomial.fit(YEARS, NOISE, 3)(YEARS) - NOISE) ** 2) / 2,
    ),
}
