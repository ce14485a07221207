"""A cone that gpuproj does not know, in one file: symmetric 2 × 2 matrices with no negative eigenvalue."""

import math

import numpy as np

from gpuproj.constraints.cones import ConeConstraint, Cones


class _Matrices(Cones):
    """The matrix [[a, b], [b, c]] is stored as (a, √2 b, c), so that lengths are kept."""

    def _entries(self, v):
        rows = self.xp.reshape(v, (-1, 3))
        return rows[:, 0], rows[:, 1] / math.sqrt(2), rows[:, 2]

    def project(self, v):
        xp, (a, b, c) = self.xp, self._entries(v)
        mean, spread = (a + c) / 2, xp.sqrt((a - c) ** 2 / 4 + b * b)
        # With one eigenvalue of each sign, what is left is a multiple of the matrix less the negative one.
        least = xp.minimum(mean - spread, 0.0)
        part = xp.maximum(mean + spread, 0.0) / xp.where(spread > 0, 2 * spread, 1.0)
        part = xp.where(least < 0, part, 1.0)
        return xp.reshape(xp.stack([part * (a - least), part * b * math.sqrt(2), part * (c - least)], axis=1), (-1,))

    def contains(self, v, errors):
        xp, (a, b, c) = self.xp, self._entries(v)
        errors = xp.where(b == 0, 0.0, errors)
        return (a >= errors) & (c >= errors) & ((a - errors) * (c - errors) >= (xp.abs(b) + errors) ** 2)

    def interior(self):
        return np.tile([1, 0, 1], self.runs.count) / math.sqrt(2)


class Hyperbolic(ConeConstraint):
    """Each triple (a, b, c) of `B @ x + offset` has a, c >= 0 and 2 a c >= b²."""

    _kind = _Matrices

    def __init__(self, B, offset=0):
        super().__init__(B, offset, [3] * (B.shape[0] // 3))
