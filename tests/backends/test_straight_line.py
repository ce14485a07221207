"""Passes over short vectors as straight lines of NumPy, against the functions that they were written from."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from gpuproj.backends.cpu.library import ScipyBackend


def mixed(xp, x, y, t, shift):
    z = x + t * y if shift is None else x + t * y + shift
    inside = xp.minimum(xp.maximum(z, -1.0), t)
    return (inside, x), (z * inside, t * z, xp.where(~(z > 0) | (x < y), z * inside, 0.0)), (xp.abs(z - inside),)


def test_outputs_sums_and_maxima():
    x, y, shift = np.random.default_rng(0).normal(size=(3, 50))
    for given in (None, shift):
        (first, second), sums, maxima = mixed(np, x, y, 0.3, given)
        # Each output is also an argument.
        own = [x.copy(), y.copy()]
        found = ScipyBackend().fused(mixed, *own, 0.3, given, out=own[::-1])
        assert_allclose(found, [*map(np.sum, sums), maxima[0].max()], rtol=1e-12)
        assert_array_equal(own, [second, first])


def test_a_nan_reaches_every_result():
    x = np.array([1.0, np.nan, -2])
    found = ScipyBackend().fused(mixed, x, np.ones(3), 0.3, None, out=[np.empty(3), np.empty(3)])
    assert np.isnan(found).all()


def test_a_long_chain_that_uses_each_value_twice():
    def logistic_map(xp, x):
        for _ in range(1500):
            x = 2.5 * x * (1 - x)
        return (), (x,), ()

    assert_allclose(ScipyBackend().fused(logistic_map, np.linspace(0.1, 0.9, 10)), [10 * 0.6])
