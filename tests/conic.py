"""Sets and terms by their definitions, in NumPy and for Clarabel, with none of gpuproj's code."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.special import entr, huber, kl_div, xlogy
from support import INF, library

import gpuproj
from gpuproj import Ball, Cone, Distance, Linear, Norm, NormBound, Quadratic, Squares, TailMean, TotalVariation
from gpuproj.objectives import Objective

DUAL_ORDER = {1: INF, 1.5: 3, 2: 2, 3: 1.5, INF: 1}


class Summand(NamedTuple):
    """Of a loss: its value and its conjugate, the limits of its slope, and where its domain starts."""

    value: Callable
    conjugate: Callable
    least: object
    most: object
    edge: object = -INF


def summand(t):
    """Return `None` for a term that is no loss."""
    if isinstance(t, gpuproj.Poisson):
        c, b = t.counts, t.background
        return Summand(lambda z: kl_div(c, np.maximum(z + b, 0)), lambda u: -xlogy(c, 1 - u) - u * b, -INF, 1, -b)
    if isinstance(t, gpuproj.RelativeEntropy):
        return Summand(lambda z: kl_div(np.maximum(z, 0), t.prior), lambda u: t.prior * np.expm1(u), -INF, INF, 0)
    if isinstance(t, gpuproj.Huber):
        return Summand(lambda z: huber(t.delta, z - t.target), lambda u: u * t.target + u * u / 2, -t.delta, t.delta)
    if isinstance(t, gpuproj.Logistic):
        w, y = t.weights, t.labels

        def conjugate(u):
            return -w * (entr(u / w + y) + entr(1 - y - u / w))

        return Summand(lambda z: w * (np.logaddexp(0, z) - y * z), conjugate, -w * y, w * (1 - y))
    return None


def power_norm(y, exponent):
    """The most of yᵀz for a power mean of at most 1."""
    assert (y >= 0).all()
    return y.size ** (1 / exponent) * np.linalg.norm(y, DUAL_ORDER[exponent])


def level_support(constraint, y):
    loss, limit = summand(constraint.term), constraint.limit / constraint.factor
    least = max(np.max(y / loss.most), np.max(y / loss.least), 1e-9 * abs(y).max()) * (1 + 1e-12)

    def bound(log):
        return least * np.exp(log) * (limit + loss.conjugate(y / (least * np.exp(log))).sum())

    return scipy.optimize.minimize_scalar(bound, bounds=(0, 40), options={"xatol": 1e-10}).fun if y.any() else 0


def dense(B):
    return B.toarray() if scipy.sparse.issparse(B) else B @ np.eye(B.shape[1])


def differences(shape):
    pixels = np.eye(np.prod(shape)).reshape(*shape, -1)
    blocks = [np.diff(pixels, axis=axis, append=pixels.take([-1], axis)) for axis in range(len(shape))]
    return np.concatenate(blocks).reshape(-1, pixels.shape[-1])


def tail_mean(values, fraction):
    k = max(1, fraction * values.size)
    return np.sort(values)[::-1] @ np.clip(k - np.arange(values.size), 0, 1) / k


CURVED = (gpuproj.ExponentialCone, gpuproj.PowerCone, gpuproj.Semidefinite)


def map_of(cone, n):
    return np.eye(n) if cone.B is None else dense(cone.B)


def in_cones(cone, z, room):
    """Whether each entry of z can move by its room to lie in the cones. For a matrix, the diagonal moves."""
    if isinstance(cone, gpuproj.Semidefinite):
        Z, R = (each.reshape(-1, cone.order, cone.order) for each in (z, room))
        roots = np.sqrt(np.diagonal(R, axis1=1, axis2=2))
        pairs, raised = roots[:, :, None] * roots[:, None, :], (Z + Z.mT) / 2 + np.eye(cone.order) * R
        units = np.sqrt(abs(np.diagonal(raised, axis1=1, axis2=2)))
        units = np.where(units > 0, units, 1e-150)
        least = np.linalg.eigvalsh(raised / units[:, :, None] / units[:, None, :]).min()
        return (abs(Z - Z.mT) <= 2 * np.maximum(pairs, R)).all() and least >= -1e-14
    (r, s, t), (dr, ds, dt) = z.reshape(-1, 3).T, room.reshape(-1, 3).T
    if isinstance(cone, gpuproj.PowerCone):
        a, r, s = cone.exponent, r + dr, s + ds
        return (r >= 0).all() and (s >= 0).all() and (r**a * s ** (1 - a) >= abs(t) - dt).all()
    r, t, best = r - dr, t + dt, np.clip(r - dr, np.maximum(s - ds, 0), s + ds)
    with np.errstate(all="ignore"):
        return ((best >= 0) & (t >= 0) & np.where(best > 0, r <= best * (np.log(t) - np.log(best)), r <= 0)).all()


def holds(cone, x, tol):
    """By the manual's rule, but for its stricter treatment of large entries and of those that are always zero."""
    B = map_of(cone, x.size)
    z, units = B @ x + cone.offset, np.maximum(np.linalg.norm(B, axis=1), abs(cone.offset))
    return in_cones(cone, z, tol * np.where(units > 0, units, 1e-6 * units.max()) + 1e-15 * abs(B) @ abs(x))


def in_dual_cones(cone, u):
    if isinstance(cone, gpuproj.Semidefinite):
        U = u.reshape(-1, cone.order, cone.order)
        return in_cones(cone, (U + U.mT).ravel(), 0 * u)
    a, b, c = u.reshape(-1, 3).T
    if isinstance(cone, gpuproj.PowerCone):
        return in_cones(cone, np.c_[a / cone.exponent, b / (1 - cone.exponent), c].ravel(), 0 * u)
    return in_cones(cone, np.c_[a - b, -a, c].ravel(), np.c_[1e-13 * abs(a), 0 * a, 0 * a].ravel())


def signed_limits(constraint):
    return [(sign, limit) for sign, limit in ((1, constraint.upper), (-1, constraint.lower)) if limit is not None]


def excess(constraint, x):
    """In the user's units. For a `Quota`, the entries too many."""
    c, x = constraint, np.asarray(x, float)
    if isinstance(c, Ball):
        return np.linalg.norm(x - c.center) - c.radius
    if isinstance(c, TotalVariation):
        return np.linalg.norm((differences(c.shape) @ x).reshape(len(c.shape), -1), axis=0).sum() - (c.bound or 0)
    if isinstance(c, CURVED):
        z = map_of(c, x.size) @ x + c.offset
        return next((room for room in np.geomspace(1e-12, 1e3, 61) if in_cones(c, z, room + 0 * z)), INF)
    z = c.B @ x
    if isinstance(c, gpuproj.AtMost):
        return c.factor * summand(c.term).value(z).sum() - c.limit
    if isinstance(c, gpuproj.PowerMean):
        return np.mean(np.maximum(z, 0) ** c.exponent) ** (1 / c.exponent) - (c.upper or 0)
    if isinstance(c, NormBound):
        return np.linalg.norm(z - c.center, c.order) - c.radius
    if isinstance(c, Cone):
        return max(np.linalg.norm(run[1:]) - run[0] for run in np.split(z + c.offset, np.cumsum(c.sizes)[:-1]))
    if isinstance(c, TailMean):
        return max(tail_mean(sign * z, c.fraction) - sign * limit for sign, limit in signed_limits(c))
    return max(np.sum(sign * z > sign * limit) for sign, limit in signed_limits(c)) - int(c.fraction * z.size + 1e-9)


def blocks(constraint, n):
    """For each block of a certificate: its map, and its support function, which asserts that it is finite."""
    c = constraint
    if isinstance(c, Ball):
        return [(np.eye(n), lambda y: np.sum(y * c.center) + c.radius * np.linalg.norm(y))]
    if isinstance(c, TotalVariation):
        return [(differences(c.shape), lambda y: c.bound * np.linalg.norm(y.reshape(len(c.shape), -1), axis=0).max())]
    if isinstance(c, NormBound):
        return [(dense(c.B), lambda y: y @ c.center + c.radius * np.linalg.norm(y, DUAL_ORDER[c.order]))]

    if isinstance(c, gpuproj.AtMost):
        return [(dense(c.B), lambda y: level_support(c, y))]
    if isinstance(c, gpuproj.PowerMean):
        return [(dense(c.B), lambda y: c.upper * power_norm(y, c.exponent))]

    def of_cones(y):
        for run in np.split(y, np.cumsum(c.sizes)[:-1]):
            assert np.linalg.norm(run[1:]) <= -run[0] * (1 + 1e-12)
        return -y @ c.offset

    def of_curved_cones(y):
        assert in_dual_cones(c, -y)
        return -np.sum(y * c.offset)

    if isinstance(c, CURVED):
        return [(map_of(c, n), of_curved_cones)]

    def of_tail(y, sign, limit):
        assert (sign * y >= 0).all() and (isinstance(c, TailMean) or not y.any())
        assert abs(y).max() * max(1, c.fraction * y.size) <= abs(y).sum() * (1 + 1e-12)
        return limit * y.sum()

    if isinstance(c, Cone):
        return [(dense(c.B), of_cones)]
    return [(dense(c.B), lambda y, side=side: of_tail(y, *side)) for side in signed_limits(c)]


def stacked(problem):
    maps = [block for constraint in problem.constraints for block in blocks(constraint, problem.shape[1])]
    return np.vstack([dense(problem.A), *(B for B, _ in maps)]), maps


def assert_proves(problem, y, tangents=()):
    (M, maps), m = stacked(problem), problem.shape[0]
    for (_, term), u in zip(problem.minimize.terms if tangents else (), tangents, strict=True):
        if u is not None:
            assert (u <= 0).all()
            M, y = np.vstack([M, dense(term.B)]), np.append(y, u)
            maps.append((dense(term.B), lambda u, term=term: np.sum(u * summand(term).edge)))
    g = M.T @ y
    own, *parts = np.split(y, np.cumsum([m, *(len(B) for B, _ in maps)])[:-1])
    most = own @ np.where(own > 0, problem.upper, np.where(own < 0, problem.lower, 0))
    most += sum(support(part) for (_, support), part in zip(maps, parts, strict=True))
    corner = np.where(g > 0, *problem.bounds)
    assert (abs(g) <= 1e-12 * (abs(M).T @ abs(y)))[np.isinf(corner)].all()
    assert g @ np.where(np.isinf(corner), 0, corner) > most


def value(objective, x):
    def of(term):
        if loss := summand(term):
            return loss.value(term.B @ x).sum()
        if isinstance(term, Linear):
            return np.sum(term.c * x)
        if isinstance(term, Quadratic):
            return x @ (term.P @ x) / 2 + term.c @ x
        if isinstance(term, Distance):
            return np.sum(term.weights * (x - term.point) ** 2) / 2
        if isinstance(term, Squares):
            return term.weights @ (term.B @ x - np.clip(term.B @ x, term.lower, term.upper)) ** 2 / 2
        return np.linalg.norm(term.B @ x - term.center, term.order) if isinstance(term, Norm) else excess(term, x)

    return sum(factor * of(term) for factor, term in objective.terms)


def size_of(objective, x):
    """Of what a linear objective or a distance is added up from."""
    term = objective.terms[0][1]
    return abs(term.c) @ abs(x) if isinstance(term, Linear) else np.sum(term.weights * (x**2 + term.point**2))


def by_clarabel(problem):
    """Its status, and the least value."""
    cp = library("cvxpy")
    x, kept = cp.Variable(problem.shape[1]), []

    def variation(shape):
        return cp.sum(cp.norm(cp.reshape(differences(shape) @ x, (len(shape), -1), order="C"), axis=0))

    for M, lower, upper in ((dense(problem.A), problem.lower, problem.upper), (np.eye(x.size), *problem.bounds)):
        kept += [
            sign * M[i] @ x <= sign * side[i]
            for sign, side in ((1, upper), (-1, lower))
            if (i := np.isfinite(side)).any()
        ]
    for c in problem.constraints:
        if isinstance(c, Ball):
            kept.append(cp.norm(x - c.center) <= c.radius)
        elif isinstance(c, TotalVariation):
            kept.append(variation(c.shape) <= c.bound)
        elif isinstance(c, NormBound):
            kept.append(cp.norm(c.B @ x - c.center, c.order) <= c.radius)
        elif isinstance(c, Cone):
            z, ends = c.B @ x + c.offset, np.cumsum(c.sizes)
            kept += [
                (cp.norm(z[a + 1 : b]) if b > a + 1 else 0) <= z[a] for a, b in zip(ends - c.sizes, ends, strict=True)
            ]
        else:
            k, t = max(1, c.fraction * c.B.shape[0]), cp.Variable(2)
            kept += [
                t[i] + cp.sum(cp.pos(s * c.B @ x - t[i])) / k <= s * v for i, (s, v) in enumerate(signed_limits(c))
            ]

    def of(term):
        if isinstance(term, Linear):
            return term.c @ x
        if isinstance(term, Quadratic):
            return cp.quad_form(x, cp.psd_wrap(term.P)) / 2 + term.c @ x
        if isinstance(term, Distance):
            return cp.sum_squares(cp.multiply(np.sqrt(term.weights), x - term.point)) / 2
        if isinstance(term, Squares):
            sides = ((1, term.upper), (-1, term.lower))
            return sum(cp.sum_squares(cp.pos(s * (term.B @ x - v))) / 2 for s, v in sides if np.isfinite(v).all())
        return cp.norm(term.B @ x - term.center, term.order) if isinstance(term, Norm) else variation(term.shape)

    terms = problem.minimize.terms if problem.minimize else ()
    model = cp.Problem(cp.Minimize(sum(factor * of(term) for factor, term in terms)), kept)
    try:
        model.solve(solver="CLARABEL")
    except (cp.SolverError, UserWarning):
        return "undecided", None
    return model.status, model.value


def random_sets(random, point, room):
    """One of each kind. They hold at `point` if `room` is not negative."""
    n = point.size
    B = [random.normal(size=(7, n)) * 10.0 ** random.integers(-1, 2) for _ in range(5)]
    size, order, fraction = (
        [abs(each).mean() for each in B],
        random.choice([1, 2, INF]),
        random.choice([0, 0.3, 0.5, 1]),
    )
    center, offset = B[0] @ point + size[0] * random.normal(size=7), size[1] * random.normal(size=7) - B[1] @ point
    for head, end in ((0, 3), (3, 4), (4, 7)):
        offset[head] += (
            np.linalg.norm((B[1] @ point + offset)[head + 1 : end]) - (B[1] @ point + offset)[head] + room * size[1]
        )
    return [
        Ball(point + np.eye(n)[0] * 3, max(0, 3 + room)),
        NormBound(B[0], center, max(0, np.linalg.norm(B[0] @ point - center, order) + room * size[0]), order),
        TotalVariation((2, n // 2), max(0, TotalVariation.of(point.reshape(2, -1)) + room)),
        Cone(scipy.sparse.csr_array(B[1]), offset, [3, 1, 3]),
        TailMean(B[2], fraction, upper=tail_mean(B[2] @ point, fraction) + room * size[2]),
        TailMean(B[3], 0.4, lower=-tail_mean(-B[3] @ point, 0.4) - room * size[3]),
    ]


def random_terms(random, n):
    F, B = random.normal(size=(3, n)), random.normal(size=(2, 5, n))
    return [
        Linear(random.normal(size=n)),
        Quadratic(F.T @ F, random.normal(size=n)),
        Distance(3 * random.normal(size=n), random.choice([0, 1, 5], n)),
        Squares(B[0], upper=random.normal(size=5), lower=random.choice([-9, -INF])),
        Norm(B[1], random.normal(size=5), random.choice([1, 2, INF])),
        TotalVariation((2, n // 2)),
    ]


def random_problem(seed, sets=3, terms=0, n=6):
    random = np.random.default_rng(seed)
    point, room = 2 * random.normal(size=n), random.choice([1, 0.1, 0.1, -1, -3] if not terms else [1, 1, 1, 0.1, -3])
    A = random.normal(size=(random.integers(0, 5), n))
    lower = np.where(random.random(len(A)) < 0.3, A @ point - max(room, 0), -INF)
    bounds = [None, (point - 1, None), (point - 2, point + 2)][random.integers(3)]
    kinds, summands = random_sets(random, point, room), random_terms(random, n)
    chosen = [kinds[k] for k in random.choice(6, sets, replace=False)]
    minimize = sum(random.uniform(0.1, 2) * summands[k] for k in random.choice(6, terms, replace=False)) or None
    sides = {"lower": lower, "bounds": bounds or (np.full(n, -INF), None)}
    return gpuproj.Problem(A, A @ point + max(room, 0), constraints=chosen, minimize=minimize, **sides)


def along_rays(problem):
    """Maps with the sides that a ray has to keep to."""
    n = problem.shape[1]
    yield dense(problem.A), problem.lower, problem.upper
    for _, term in problem.minimize.terms:
        if isinstance(term, Quadratic):
            yield dense(term.P), 0, 0
        elif isinstance(term, Distance):
            yield np.eye(n) * term.weights, 0, 0
        elif isinstance(term, Squares):
            yield dense(term.B), term.lower, term.upper
        elif loss := summand(term):
            yield dense(term.B), np.where(np.isinf(loss.least), 0, -INF), np.where(np.isinf(loss.most), 0, INF)
    for c in problem.constraints:
        if isinstance(c, Ball | NormBound | TotalVariation | gpuproj.AtMost):
            yield blocks(c, n)[0][0], 0, 0
        elif isinstance(c, gpuproj.PowerMean):
            yield dense(c.B), -INF, 0


def assert_is_ray(problem, v):
    low, high = problem.bounds
    assert (v[np.isfinite(low)] >= 0).all() and (v[np.isfinite(high)] <= 0).all()
    for M, lower, upper in along_rays(problem):
        z, allowed = M @ v, 1e-12 * abs(M) @ abs(v)
        assert ((z <= allowed) | np.isinf(upper)).all() and ((z >= -allowed) | np.isinf(lower)).all()
    for c in problem.constraints:
        if isinstance(c, Cone):
            z = np.where(abs(c.B @ v) <= 1e-12 * (abs(c.B) @ abs(v)), 0, c.B @ v)
            for head, *others in np.split(z, np.cumsum(c.sizes)[:-1]):
                *rest, top = np.sort(np.abs([0, *others]))
                assert head >= top and (head - top) * (head + top) >= np.sum(np.square(rest))
        elif isinstance(c, CURVED):
            B = map_of(c, v.size)
            z, errors = np.where(abs(B @ v) <= 1e-12 * (abs(B) @ abs(v)), 0, B @ v), 1e-14 * abs(B) @ abs(v)
            is_matrix = isinstance(c, gpuproj.Semidefinite)
            assert in_cones(c, z, errors * (1 - np.resize(np.eye(c.order), z.size)) if is_matrix else 0 * z)
        elif isinstance(c, TailMean):
            for sign, _ in signed_limits(c):
                assert tail_mean(sign * (c.B @ v), c.fraction) <= 1e-12 * (abs(c.B) @ abs(v)).max()

    def slope(term):
        if isinstance(term, Linear | Quadratic):
            return np.sum(term.c * v)
        if isinstance(term, Norm):
            return np.linalg.norm(term.B @ v, term.order)
        if loss := summand(term):
            ends = np.where(term.B @ v > 0, loss.most, loss.least)
            return np.where(np.isinf(ends), 0, ends) @ (term.B @ v)
        return excess(term, v) if isinstance(term, TotalVariation | gpuproj.PowerMean) else 0

    assert sum(factor * slope(term) for factor, term in problem.minimize.terms) < 0


def tangent_of(term, u, n):
    """Its map, its cost, and its conjugate at u, which asserts that it is finite."""
    if loss := summand(term):
        assert ((loss.least <= u) & (u <= loss.most)).all()
        return dense(term.B), 0, loss.conjugate(u).sum()
    if isinstance(term, gpuproj.PowerMean):
        assert power_norm(u, term.exponent) <= 1 + 1e-12
        return dense(term.B), 0, 0
    if isinstance(term, Quadratic):
        return dense(term.P), term.c, u @ (term.P @ u) / 2
    if isinstance(term, Squares):
        sides = np.where(u > 0, term.upper, np.where(u < 0, term.lower, 0))
        return dense(term.B), 0, u @ sides + np.sum(u[u != 0] ** 2 / term.weights[u != 0]) / 2
    if isinstance(term, Norm):
        assert np.linalg.norm(u, DUAL_ORDER[term.order]) <= 1 + 1e-12
        return dense(term.B), 0, u @ term.center
    if isinstance(term, TotalVariation):
        assert np.linalg.norm(u.reshape(len(term.shape), -1), axis=0).max() <= 1 + 1e-12
        return differences(term.shape), 0, 0
    return np.zeros((0, n)), getattr(term, "c", 0), 0


def assert_bounds(problem, result, slack):
    """The multipliers and the tangents prove the result's bound, by the rule in the manual."""
    (M, maps), (m, n), x, y = stacked(problem), problem.shape, result.x, result.multipliers
    own, *parts = np.split(y, np.cumsum([m, *(len(B) for B, _ in maps)])[:-1])
    bound = problem.minimize.constant - own @ np.where(own > 0, problem.upper, np.where(own < 0, problem.lower, 0))
    bound -= sum(support(part) for (_, support), part in zip(maps, parts, strict=True))
    g, size, weights, pull = M.T @ y, abs(M).T @ abs(y), np.zeros(n), np.zeros(n)
    for (factor, term), u in zip(problem.minimize.terms, result.tangents, strict=True):
        B, c, conjugate = tangent_of(term, u, n)
        u = u if len(B) else np.zeros(0)
        g, size, bound = (
            g + factor * (c + B.T @ u),
            size + factor * (abs(c) + abs(B).T @ abs(u)),
            bound - factor * conjugate,
        )
        if isinstance(term, Distance):
            weights, pull = weights + factor * term.weights, pull + factor * term.weights * term.point
    lowest = np.where(weights > 0, (pull - g) / np.where(weights > 0, weights, 1), np.where(g > 0, -INF, INF))
    lowest = np.clip(lowest, *problem.bounds)
    cancels = (abs(g) <= 1e-12 * size) & (weights == 0)
    assert cancels[np.isinf(lowest)].all()
    lowest = np.where(cancels, x, lowest)
    distances = [(factor, term) for factor, term in problem.minimize.terms if isinstance(term, Distance)]
    bound += g @ lowest + value(Objective(tuple(distances)), lowest)
    assert result.bound <= bound + slack + 1e-11 * size @ abs(lowest)
