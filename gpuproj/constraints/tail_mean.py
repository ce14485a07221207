"""A limit on the mean of a tail: CVaR, or mean tail dose."""

import math
from typing import Any

from gpuproj.constraints.base import PlacedSet
from gpuproj.constraints.tails import Tails
from gpuproj.geometry.primitives import LinearMap, Primitives
from gpuproj.helpers.arrays import Array, clip


class TailMean(Tails):
    """The mean of the largest `fraction` of `B @ x` is at most `upper`, and that of the smallest at least `lower`.

    A fraction that splits an entry counts part of it. One of zero limits the largest entry, or the smallest.
    """

    def __init__(
        self,
        B: Any,
        fraction: float,
        *,
        upper: float | None = None,
        lower: float | None = None,
        name: str = "tail mean",
    ) -> None:
        super().__init__(B, fraction, upper, lower, name)
        if self.upper is not None and self.lower is not None and self.lower > self.upper:
            raise ValueError(f"lower exceeds upper: {lower!r} > {upper!r}")

    def _tail(self, backend: Primitives, matrix: LinearMap, sign: int, limit: float, tol: float) -> PlacedSet:
        return _Tail(backend, matrix, sign, limit, max(1.0, self.fraction * matrix.shape[0]))


class _Tail(PlacedSet):
    """The k largest entries of `sign * z` add up to at most `k * limit`."""

    has_faces = True

    def __init__(self, backend: Primitives, matrix: LinearMap, sign: int, limit: float, k: float) -> None:
        super().__init__(backend, matrix)
        self._sign, self._limit, self._k, self.side = sign, limit, k, abs(limit)
        self._counts = self.xp.astype(backend.place.arange(matrix.shape[0] + 1), self.xp.float64)

    def _sorted(self, z: Array) -> tuple[Array, Array, Array]:
        """How far each entry is over the limit; the same negated and ascending; and the sums of the largest."""
        xp = self.xp
        v = self._sign * xp.astype(z, xp.float64) - self._limit
        negated = xp.sort(-v, stable=False)
        return v, negated, -xp.cumulative_sum(negated, include_initial=True)

    def _tail_sum(self, negated: Array, sums: Array) -> Array:
        whole = math.ceil(self._k) - 1
        return sums[whole] - (self._k - whole) * negated[whole]

    def residual(self, z: Array) -> Array:
        """−clip(v − θ, 0, λ): the c largest entries fall by λ, the next fall to θ, and the rest stay.

        The moves add up to k λ, and the tail ends on its limit. That settles c by a test at each entry, and then θ as
        the root of a convex, piecewise linear function: the largest of its pieces' roots.
        """
        xp, k, counts, (v, negated, sums) = self.xp, self._k, self._counts, self._sorted(z)
        # Suppose that entry i is the first not to fall by the whole of λ, and that it is at θ + λ.
        most = math.ceil(k) - 1
        top = -negated[:most]
        above_top = sums[:most] - counts[:most] * top
        theta = -above_top / k
        moving = xp.searchsorted(negated, -theta)
        moves = xp.take(sums, moving) - xp.take(counts, moving) * theta - above_top
        c = xp.sum(xp.astype(moves < k * (top - theta), xp.float64))
        top_sum = xp.sum(xp.where(counts[1:] <= c, -negated, 0.0))
        roots = (c * (sums - top_sum) - (k - c) * top_sum) / (c * (counts - c) + (k - c) ** 2)
        theta = xp.max(xp.where(counts >= c, roots, -math.inf))
        fall = xp.sum(xp.where(counts[1:] > c, xp.maximum(-negated - theta, 0.0), 0.0)) / (k - c)
        fall = xp.where(self._tail_sum(negated, sums) > 0, fall, 0.0)
        return xp.astype(-self._sign * clip(xp, v - theta, 0.0, fall), z.dtype)

    def support(self, y: Array) -> Array:
        return self._sign * self._limit * y

    def recession(self) -> PlacedSet:
        return _Tail(self.backend, self.matrix, self._sign, 0.0, self._k)

    def excess(self, z: Array) -> Array:
        return self.xp.astype(self._tail_sum(*self._sorted(z)[1:]) / self._k, z.dtype)

    def outward(self, z: Array) -> Array:
        xp, (v, negated, _) = self.xp, self._sorted(z)
        edge = -negated[math.ceil(self._k) - 1]
        above, tied = xp.astype(v > edge, v.dtype), xp.astype(v == edge, v.dtype)
        return xp.astype(self._sign * (above + tied * (self._k - xp.sum(above)) / xp.sum(tied)) / self._k, z.dtype)
