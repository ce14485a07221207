"""Exponential, power and semidefinite cones: their projections, their verdicts and their arguments."""

import pickle
import sys
from decimal import Decimal, localcontext

import conic
import curved
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose
from support import INF, ROOT, Engine, backend_of

import gpuproj
from gpuproj import Distance, ExponentialCone, Linear, PowerCone, Semidefinite
from gpuproj.geometry.stacking import Setting, place_all

ORDER = 4


def cone_on(kind, size):
    B = scipy.sparse.eye_array(size, format="csr")
    if kind == "power":
        return PowerCone(B, np.resize([1e-6, 0.1, 1 / 3, 0.5, 0.9, 1 - 1e-6, 0.75], size // 3))
    return ExponentialCone(B) if kind == "exponential" else Semidefinite(ORDER, B)


def placed(cone, engine):
    backend = backend_of(engine)
    return place_all(Setting(backend, backend.xp.float64, cone.size), cone.as_parts())[0]


def with_extreme_sizes(random, width):
    spreads = np.repeat([0, 1, 3, 8, 20, 300], 300)[:, None]
    v = random.normal(size=(spreads.size, width)) * 10.0 ** (spreads * random.uniform(-1, 1, (spreads.size, width)))
    v *= np.where(spreads < 300, 10.0 ** random.uniform(-270, 270, spreads.shape), 1)
    return v * (random.random(v.shape) > 0.05)


def near_the_boundary(random, kind, count=1400):
    """Points of each face and edge of the cone and of its polar, moved a little."""
    (a, b), zero, rho = random.exponential(size=(2, count)), np.zeros(count), 10 * random.normal(size=count)
    if kind == "exponential":
        faces = [(a * rho, a, a * np.exp(rho)), (b, b * (1 - rho), -b * np.exp(-rho)), (-a, zero, b), (zero, -a, -b)]
        faces += [(-a, zero, zero), (zero, -a, zero), (zero, zero, a), (zero, zero, -a), (-a, -b, zero), (-a, zero, -b)]
    elif kind == "power":
        p, (a, b) = np.resize(cone_on(kind, 21).exponent, count), np.exp([rho, -rho * a])
        mean = a**p * b ** (1 - p)
        faces = [
            (a, b, mean),
            (-a * p, -b * (1 - p), mean),
            (a, zero, zero),
            (zero, -b, zero),
            (-a, b, zero),
            (zero, zero, a),
        ]
    else:
        Q = np.linalg.qr(random.normal(size=(count, ORDER, ORDER)))[0]
        faces = [((Q * random.choice([-1, 0, 0, 1, 1e-9], (count, 1, ORDER))) @ Q.mT).reshape(count, -1).T]
    v = np.concatenate([np.transpose(face) for face in faces])
    return v + abs(v).max(axis=1, keepdims=True) * random.normal(size=v.shape) * 10.0 ** random.uniform(
        -20, -2, (len(v), 1)
    )


def assert_is_in_dual_cones(cone, u, room):
    """Add a little of a point inside the dual cone."""
    inside = (
        np.eye(ORDER).ravel()
        if isinstance(cone, Semidefinite)
        else [-1, 1, 2]
        if isinstance(cone, ExponentialCone)
        else [1, 1, 0]
    )
    assert conic.in_dual_cones(cone, (u + room * np.array(inside)).ravel())


@pytest.mark.parametrize("points", ["extreme", "near the boundary"])
@pytest.mark.parametrize("kind", ["exponential", "power", "matrix"])
@pytest.mark.parametrize("name", ["numpy-library", "numpy-fused", "double-fused"])
def test_a_projection_meets_its_optimality_conditions(name, kind, points):
    """v = p − u is the projection if and only if p is in the cone, u is in its dual, and pᵀu = 0."""
    random, engine = np.random.default_rng(0), Engine(name)
    v = (
        with_extreme_sizes(random, ORDER**2 if kind == "matrix" else 3)
        if points == "extreme"
        else near_the_boundary(random, kind)
    )
    cone = cone_on(kind, v.size)
    with np.errstate(all="ignore"):
        u = engine.get(placed(cone, engine).residual(engine.put(v.ravel()))).reshape(v.shape)
        sizes = np.maximum(abs(v).max(axis=1, keepdims=True), 1e-305)
        p, u = v / sizes + u / sizes, u / sizes
        assert conic.in_cones(cone, p.ravel(), np.full(p.size, 2e-14))
        assert_is_in_dual_cones(cone, u, 2e-14)
    assert abs(np.sum(p * u, axis=1)).max() <= 2e-14


@pytest.mark.parametrize("kind", ["exponential", "power", "matrix"])
def test_the_curvature_is_the_derivative_of_the_projection(kind):
    (v, w), step = np.random.default_rng(0).normal(size=(2, 48 * 21)), 1e-6
    cones = placed(cone_on(kind, v.size), Engine("numpy-library"))
    with np.errstate(all="ignore"):
        for sign in (1, -1):
            # A shift makes the matrices mostly positive or negative, which takes another formula.
            at = v + 2 * sign * cones.interior()
            expected = (cones.residual(at - step * w) - cones.residual(at + step * w)) / (2 * step)
            assert_allclose(cones.projection.curvature_map(at).times(w), expected, atol=1e-5)


def exactly_in_dual(kind, u, exponent):
    with localcontext(prec=60):
        u = [Decimal(each) for each in u]
        if kind == "exponential":
            a, b, c = u
            return (a == 0 and b >= 0 and c >= 0) or (a < 0 < c and b >= a * (1 + (c / -a).ln()))
        if kind == "power":
            (a, b, c), p = u, Decimal(exponent)
            return min(a, b) >= 0 and (a / p) ** p * (b / (1 - p)) ** (1 - p) >= abs(c)
        U = np.reshape(u, (ORDER, ORDER))
        U = U + U.T
        for k in range(ORDER):
            if U[k, k] < 0 or (U[k, k] == 0 and U[k, k:].any()):
                return False
            U = U - np.outer(U[k], U[k]) / (U[k, k] or 1)
        return True


@pytest.mark.parametrize("kind", ["exponential", "power", "matrix"])
def test_admissible_multipliers_are_in_the_dual_cone_to_sixty_digits(kind):
    y = near_the_boundary(np.random.default_rng(1), kind, 35 if kind != "matrix" else 200)
    cone = cone_on(kind, y.size)
    cones = placed(cone, Engine("numpy-library"))
    with np.errstate(all="ignore"):
        found = cones.admissible(y.ravel())
        assert (cones.admissible(found) == found).all()
        nearest, moved = -cones.residual(y.ravel()).reshape(y.shape), found.reshape(y.shape)
    # A last entry of under 1e-150 of the first could round to zero. That first is under 1/340 of the second, and goes.
    is_cleared = (kind == "exponential") & (abs(nearest[:, -1]) <= 2e-150 * abs(nearest[:, 0]))
    assert (np.where(is_cleared, 1 / 340, 1e-9) * abs(y).max(axis=1) >= abs(moved - nearest).T).all()
    exponents = getattr(cone, "exponent", np.zeros(len(y)))
    assert all(exactly_in_dual(kind, -u, a) for u, a in zip(found.reshape(y.shape), exponents, strict=True))


@pytest.mark.parametrize("part", range(3))
def test_hunt_on_cones(part):
    seeds = [
        seed
        for seed in range(27 * part, 27 * part + 27)
        if curved.KINDS[seed % 9] not in ("no ray", "not attained") or seed % 27 < 9
    ]
    found = curved.hunt(seeds, kernels="fused", max_iter=200)
    assert sum(count for (_, outcome), count in found.items() if outcome == "decided") >= 15


ABOVE_EXP = ExponentialCone([[1, 0], [0, 0], [0, 1]], [0, 1, 0])


@pytest.mark.parametrize("method", ["auto", "limap"])
def test_the_least_exponential_of_thirty_is_right_or_undecided(method):
    result = gpuproj.solve(
        bounds=([30, None], None), constraints=[ABOVE_EXP], minimize=Linear([0, 1]), method=method, max_iter=150
    )
    assert result.status not in ("infeasible", "unbounded") and result.bound <= np.exp(30)
    assert result.status != "optimal" or result.objective == pytest.approx(np.exp(30), rel=1e-4)


def test_a_large_offset_excuses_no_other_entry():
    below = ExponentialCone([[1], [0], [0]], [0, 1, 1e13])
    result = gpuproj.solve(constraints=[below], x0=[1e5], max_iter=200, kernels="fused")
    assert result.success and result.x[0] <= np.log(1e13) + 1e-4


@pytest.mark.parametrize("method", ["auto", "limap"])
def test_the_largest_logarithm_stays_undecided(method):
    result = gpuproj.solve(
        constraints=[ABOVE_EXP], minimize=Linear([-1, 0]), method=method, max_iter=100, kernels="fused"
    )
    assert result.status == "feasible" and result.bound == -INF


@pytest.mark.parametrize("method", ["auto", "limap"])
def test_a_budget_for_two_concave_returns(method):
    B = np.zeros((6, 4))
    B[[0, 2, 3, 5], [0, 2, 1, 3]] = 1
    cones = PowerCone(B, [0.64, 0.36], [0, 1, 0, 0, 1, 0])
    settings = {"x0": [2500, 2500, 0, 0], "gap": 1e-8, "method": method, "kernels": "fused"}
    result = gpuproj.solve(
        [[1, 1, 0, 0]], 5000, lower=5000, constraints=[cones], minimize=Linear([0, 0, -0.05, -0.4]), **settings
    )
    assert result.status == "optimal" and result.x[0] == pytest.approx(3901.7, abs=1)


def test_the_least_correlation_that_two_others_allow(engine):
    fixed, values = np.eye(9)[[0, 4, 8, 1, 5]], [1, 1, 1, 0.6, -0.3]
    parts = {"constraints": [Semidefinite(3)], "minimize": Linear(engine.put(np.eye(9)[2])), "method": "limap"}
    result = engine.solve(fixed, values, lower=values, **parts)
    X = engine.get(result.x).reshape(3, 3)
    assert result.status == "optimal" and X[2, 0] == pytest.approx(-0.943151, abs=1e-4) and result.bound <= -0.94315
    assert np.linalg.eigvalsh(X + X.T)[0] >= -2e-6 and abs(X - X.T).max() <= 2e-6


def test_a_singular_matrix_is_its_own_nearest(engine):
    result = engine.solve(np.zeros((0, 4)), constraints=[Semidefinite(2)], minimize=Distance(np.diag([3.0, 0])))
    assert result.status == "optimal" and engine.get(result.x) == pytest.approx([3, 0, 0, 0], abs=1e-14)


def by_dykstra(C, is_fixed):
    X, correction = C, 0
    for _ in range(3000):
        values, Q = np.linalg.eigh(X - correction)
        Y = Q * np.maximum(values, 0) @ Q.T
        X, correction = np.where(is_fixed, C, Y), Y - (X - correction)
    return X


@pytest.mark.parametrize("as_bounds", [False, True])
def test_a_nearest_correlation_matrix(engine, as_bounds):
    C = np.triu(np.random.default_rng(0).uniform(-1, 1, (7, 7)), 1)
    C, is_fixed = C + C.T + np.eye(7), np.eye(7, dtype=bool)
    rows = {"A": np.eye(49)[::8], "upper": 1, "lower": 1}
    if as_bounds:
        rows = {"A": np.zeros((0, 49)), "bounds": (np.where(is_fixed, 1, -INF), np.where(is_fixed, 1, INF))}
    parts = {"constraints": [Semidefinite(7)], "minimize": 3 * Distance(engine.put(C))}
    result = engine.solve(**rows, **parts)
    X = engine.get(result.x).reshape(7, 7)
    assert (result.status, result.method) == ("optimal", "dual") and abs(X - by_dykstra(C, is_fixed)).max() <= 1e-5
    assert np.linalg.eigvalsh(X)[0] >= (-1e-6 if as_bounds else -1e-14) and (X == X.T).all()
    assert as_bounds or engine.solve(**rows, **parts, x0=result).iterations < result.iterations / 2


def test_the_dual_method_keeps_to_a_ball(without_clarabel):
    result = gpuproj.solve([[0, 1]], 0.6, constraints=[gpuproj.Ball(0, 1)], minimize=Distance([3, 4]))
    assert (result.status, result.method) == ("optimal", "dual") and result.x == pytest.approx([0.8, 0.6], abs=1e-5)


def test_matrices_of_several_orders_and_all_the_cones_together(engine):
    """x₀ >= exp(1) and x₁ >= x₀², as a power and by two Schur complements."""
    square = PowerCone(engine.put(np.array([[0.0, 1], [0, 0], [1, 0]])), 0.5, [0, 1, 0])
    pair = Semidefinite(2, engine.put(np.array([[0.0, 1], [1, 0], [1, 0], [0, 0]])), [[0, 0], [0, 1]])
    triple = Semidefinite(3, engine.put(np.outer(np.eye(3), [0, 1.0])), np.ones((3, 3)) - 9 * np.eye(3))
    grown = ExponentialCone(engine.put(np.array([[0.0, 0], [0, 0], [1, 0]])), [1, 1, 0])
    result = engine.solve(
        [[1, 1]], 99, constraints=[triple, square, pair, grown], minimize=Linear([1, 1]), method="limap"
    )
    assert result.status == "optimal" and engine.get(result.x) == pytest.approx([np.e, 9], abs=2e-3)


def test_a_problem_with_the_new_cones_can_be_stored():
    problem = gpuproj.Problem(constraints=[Semidefinite(1, [[1, 0]]), ABOVE_EXP], minimize=Linear([0, 1]))
    assert gpuproj.solve(pickle.loads(pickle.dumps(problem))).objective == pytest.approx(1, rel=1e-4)


def test_x_may_hold_several_matrices():
    result = gpuproj.solve(constraints=[Semidefinite(2)], minimize=Distance([[[1, 3], [1, 1]], -np.eye(2)]))
    assert result.x == pytest.approx([1.5] * 4 + [0] * 4) and gpuproj.solve(constraints=[Semidefinite(3)]).x.size == 9


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ExponentialCone(np.eye(4)), "three rows of B, but B has 4"),
        (lambda: PowerCone(np.eye(6), [0.5, 1]), "exponent is 1 at cone 1"),
        (lambda: PowerCone(np.eye(6), [0.5] * 3), "have 2 entries"),
        (lambda: PowerCone(np.eye(3), np.nan), "exponent is NaN"),
        (lambda: Semidefinite(3, np.eye(6)), "takes 9 rows, with both triangles, but B has 6"),
        (lambda: Semidefinite(0), "size must be a whole number of at least 1"),
        (lambda: Semidefinite(2, offset=[1, 2, 3]), "offset has 3"),
        (lambda: Semidefinite(2, offset=INF), "must be finite"),
        (lambda: gpuproj.solve(np.eye(5), 1, constraints=[Semidefinite(2)]), "the problem has 5"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_large_matrix_never_goes_to_clarabel(monkeypatch):
    monkeypatch.setattr("gpuproj.run.solvers.clarabel.ConicModel", lambda _: pytest.fail("it would fill the memory"))
    monkeypatch.setitem(vars(gpuproj.run.settings.DIRECT), "least_steps", 1e12)
    cone = Semidefinite(150, scipy.sparse.csr_array(np.eye(150).reshape(-1, 1)), -np.diag(np.arange(150.0)))
    result = gpuproj.solve(constraints=[cone], minimize=Linear(1), max_iter=10**9)
    assert result.status == "optimal" and result.x[0] == pytest.approx(149, rel=1e-4)


@pytest.mark.parametrize(
    "name", ["control1", "truss4", "theta1", "infp1", "infd1", "beck751", "isil01", "HMCR-n20-m400"]
)
def test_a_public_model(data, monkeypatch, name):
    monkeypatch.syspath_prepend(ROOT / "benchmarks" / "problems")
    monkeypatch.delitem(sys.modules, "conic_files", raising=False)
    import conic_files

    path, least = next(
        each for each in conic_files.least_values(data / "cones").items() if each[0].name.startswith(name)
    )
    result = gpuproj.solve(problem := conic_files.read(path), compromise=False)
    assert result.status == {INF: "infeasible", -INF: "unbounded"}.get(least, "optimal")
    if result.status == "optimal":
        assert result.objective == pytest.approx(least, rel=1e-4) and result.bound <= least + 1e-6 * abs(least)
        assert all(conic.holds(each, result.x, 1e-6) for each in problem.constraints)


def test_multipliers_stay_in_their_cone_when_a_large_skew_part_is_rounded():
    cone = Semidefinite(2, np.eye(4))
    y = placed(cone, Engine("numpy-library")).admissible(-np.array([1e-3, 0.065, -0.065 - 1e-9, 2.5e-16]))
    assert all(conic.in_dual_cones(cone, -factor * y) for factor in np.linspace(1, 2, 50))


def test_a_large_diagonal_does_not_hide_that_a_ray_is_not_symmetric():
    cones, z = placed(Semidefinite(2, np.eye(4)), Engine("numpy-library")), np.array([1, 1e-20, 0, 1])
    assert not cones.holds_ray(z, z, 1e-13) and cones.holds_ray(z[[0, 1, 1, 3]], z[[0, 1, 1, 3]], 1e-13)
