"""A limit on how many entries may pass a level: a dose-volume limit. It is not convex."""

import math
from functools import cached_property
from typing import Any

from gpuproj.constraints.base import Linearisation, PlacedSet, Slab
from gpuproj.constraints.tails import Tails
from gpuproj.geometry.primitives import LinearMap, Primitives
from gpuproj.helpers.arrays import Array, largest
from gpuproj.helpers.matrices import tolerance_scale

# In floating point 0.29 * 100 is just under 29.
_ROUNDING = 1 + 1e-12


class Quota(Tails):
    """At most `floor(fraction * rows)` entries of `B @ x` lie above `upper`, and as many below `lower`.

    The set is not convex, so a solve that fails to meet it proves nothing.
    """

    is_convex = False

    def __init__(
        self, B: Any, fraction: float, *, upper: float | None = None, lower: float | None = None, name: str = "quota"
    ) -> None:
        super().__init__(B, fraction, upper, lower, name)

    def _tail(self, backend: Primitives, matrix: LinearMap, sign: int, limit: float, tol: float) -> PlacedSet:
        return _Quota(backend, matrix, sign, limit, math.floor(self.fraction * matrix.shape[0] * _ROUNDING), tol)


class _Quota(PlacedSet):
    """It aims inside its limit by the tolerance, so that a count of the entries beyond it comes out right."""

    is_convex = False

    def __init__(
        self, backend: Primitives, matrix: LinearMap, sign: int, limit: float, exempt: int, tol: float
    ) -> None:
        super().__init__(backend, matrix)
        self._sign, self._limit, self._exempt, self._tol, self.side = sign, limit, exempt, tol, abs(limit)

    def _not_exempt(self, v: Array) -> Array:
        """The positive part of v, less its largest entries. Of equal ones, the first are exempt."""
        xp = self.xp
        if self._exempt >= v.shape[0]:
            return 0 * v
        edge = xp.sort(v, stable=False)[v.shape[0] - 1 - self._exempt]
        above, tied = v > edge, v == edge
        spare = self._exempt - xp.count_nonzero(above)
        is_exempt = above | (tied & (xp.cumulative_sum(xp.astype(tied, xp.int64)) <= spare))
        return xp.where(is_exempt, 0.0, xp.maximum(v, 0.0))

    def residual(self, z: Array) -> Array:
        return -self._sign * self._not_exempt(self._sign * z - (self._limit - self._tol * self.unit))

    def support(self, y: Array) -> Array:
        return self._sign * self._limit * y

    def admissible(self, y: Array) -> Array:
        return 0 * y

    def recession(self) -> PlacedSet:
        return Slab(self.backend, self.matrix, *((-math.inf, 0.0) if self._sign > 0 else (0.0, math.inf)))

    def excess(self, z: Array) -> Array:
        return self._not_exempt(self._sign * z - self._limit)

    def error(self, z: Array) -> Array:
        return largest(self.xp, self.xp.abs(self.residual(z))) / self.unit

    @cached_property
    def _row_units(self) -> Array:
        xp, sizes = self.xp, self.matrix.row_norms()
        if self.matrix.has_rows:
            sizes = tolerance_scale(xp, sizes, self.matrix.least_entries())
        return xp.astype(
            xp.where(xp.maximum(sizes, self.side) > 0, xp.maximum(sizes, self.side), 1.0), self.matrix.dtype
        )

    def linearise(self, x: Array) -> Linearisation:
        """For the verifier alone: the entries that are not exempt count as rows."""
        over = self._sign * self.matrix.product(x) - self._limit
        excess, violations = self._not_exempt(over), self._not_exempt(over / self._row_units)
        worst = self.xp.reshape(largest(self.xp, violations), (1,))
        return Linearisation(worst, self.xp.zeros_like(x)[None, :], members=(excess, violations))
