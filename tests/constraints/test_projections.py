"""One table of identities, for every set on every backend."""

import numpy as np
import pytest
from conic import excess
from numpy.testing import assert_allclose
from support import INF, backend_of

from gpuproj import Ball, Cone, NormBound, Quota, TailMean, TotalVariation
from gpuproj.backends.choice import choose_backend
from gpuproj.geometry.stacking import Setting, place_all
from gpuproj.helpers.arrays import place_of

N = 12
EYE, CENTER = np.eye(N), np.arange(N) / 4
SETS = {
    "ball": Ball(CENTER, 2),
    **{f"order {order}, radius {r}": NormBound(EYE, CENTER, r, order) for order in (1, 2, INF) for r in (0, 1.5)},
    "image": TotalVariation((3, 4), 5),
    "volume": TotalVariation((2, 3, 2), 5),
    "cone": Cone(EYE, CENTER),
    "cones": Cone(EYE, CENTER, [1, 2, 5, 4]),
    **{f"top {fraction}": TailMean(EYE, fraction, upper=0.5) for fraction in (0, 0.25, 0.3, 1)},
    "bottom": TailMean(EYE, 0.45, lower=-0.5),
    **{f"quota {fraction}": Quota(EYE, fraction, upper=0.5) for fraction in (0, 0.3, 1)},
    "quota below": Quota(EYE, 0.25, lower=-0.5),
}


@pytest.mark.parametrize("name", SETS)
def test_identities(engine, name):
    constraint, random = SETS[name], np.random.default_rng(0)
    backend = backend_of(engine)
    (placed,) = place_all(Setting(backend, backend.xp.float64, N), constraint.as_parts())
    rows = placed.matrix.shape[0]

    def call(function, v):
        with np.errstate(all="ignore"):
            found = function(engine.put(v))
        return engine.get(found) if found.ndim else float(found)

    # Far and near, and with many ties.
    points = [9 * random.normal(size=rows), random.integers(-2, 3, rows) * 1.0, np.zeros(rows), np.full(rows, 3.0)]
    points += [*random.normal(size=(6, rows))]
    projections = [v + call(placed.residual, v) for v in points]
    for v, p in zip(points, projections, strict=True):
        assert np.max(call(placed.excess, p)) <= 1e-12, "it lands in the set"
        assert_allclose(call(placed.residual, p), 0, atol=1e-12, err_msg="and then stays")
        assert all(np.linalg.norm(v - p) <= np.linalg.norm(v - q) + 1e-12 for q in projections), "it is the nearest"
        if rows == N:
            assert excess(constraint, p) <= 1e-12 or excess(constraint, p * (1 - 1e-12)) <= 0
        if constraint.is_convex:
            assert all((v - p) @ (q - p) <= 1e-10 for q in projections), "the set lies behind the plane there"
            assert call(placed.support, v - p).sum() == pytest.approx((v - p) @ p, abs=1e-10), "which supports it"
            assert_allclose(call(placed.admissible, v - p), v - p, atol=1e-12)
    x, y = random.normal(size=N), random.normal(size=rows)
    assert call(placed.matrix.product, x) @ y == pytest.approx(x @ call(placed.matrix.transposed, y))
    if constraint.is_convex:
        assert np.max(call(placed.excess, call(placed.matrix.product, x))) == pytest.approx(excess(constraint, x))


@pytest.mark.parametrize("name", SETS)
def test_no_projection_makes_the_host_wait(double, kernels, name):
    backend = choose_backend(EYE, 0, place_of(double.ones(1)), None, kernels, 1)
    (placed,) = place_all(Setting(backend, double.float64, N), SETS[name].as_parts())
    v = double.arange(placed.matrix.shape[0], dtype=float)
    placed.residual(v)
    double.ledger.reset()
    placed.residual(v)
    assert double.ledger.waits == 0
