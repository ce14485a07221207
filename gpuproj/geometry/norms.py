"""Norms of order 1, 2 and infinity, and the projections onto their balls."""

import math
import numbers
from typing import Any, cast

from gpuproj.geometry.primitives import Primitives
from gpuproj.helpers.arrays import Array, Namespace, Operand, largest, ratio

# The threshold of a ball of order 1 starts from the last one, and is then exact in two or three steps. Where a look
# would make the host wait it gets so many, which is enough from zero too. No verdict depends on it.
_DEVICE_STEPS, _MOST_STEPS = 12, 200


def checked_order(order: Any) -> float:
    if isinstance(order, bool) or not isinstance(order, numbers.Real) or order not in (1, 2, math.inf):
        raise ValueError(f"order must be 1, 2 or inf, not {order!r}")
    return float(order)


class VectorNorm:
    """A vector is `axes` blocks, and entry j of all blocks is one arrow. This is a norm of the arrows' lengths."""

    def __init__(self, backend: Primitives, order: float, axes: int = 1) -> None:
        self._backend, self._xp, self._order, self._axes = backend, backend.xp, order, axes
        self._threshold: Operand = 0.0

    def dual(self) -> "VectorNorm":
        return VectorNorm(self._backend, {1: math.inf, 2: 2, math.inf: 1}[self._order], self._axes)

    def of(self, v: Array) -> Array:
        if self._order == 2:
            return self._xp.sqrt(self._xp.sum(v * v))
        return self._xp.sum(self._lengths(v)) if self._order == 1 else largest(self._xp, self._lengths(v))

    def subgradient(self, v: Array) -> Array:
        xp = self._xp
        if self._order == 2:
            return v / xp.where(self.of(v) > 0, self.of(v), xp.ones_like(v))
        lengths = self._lengths(v)
        if self._order == 1:
            return self._times(v, ratio(xp, 1.0, lengths))
        longest = xp.astype(lengths == largest(xp, lengths), v.dtype)
        return self._times(v, ratio(xp, longest / xp.sum(longest), lengths))

    def inside(self, v: Array, radius: float) -> Array:
        """The projection of v onto the ball."""
        return self._split(v, radius, keep_inside=True)

    def outside(self, v: Array, radius: float) -> Array:
        """v less its projection."""
        return self._split(v, radius, keep_inside=False)

    def _split(self, v: Array, radius: float, keep_inside: bool) -> Array:
        backend, out = self._backend, self._xp.empty_like(v)
        if self._order == 2:
            (part,) = backend.scalars(_part_within, backend.dot(v, v), radius)
            backend.fused(_share, v, part, float(keep_inside), out=[out])
        elif self._order == 1:
            # What the projection takes away is each arrow, cut off at a threshold.
            threshold = self._threshold_for(self._lengths(v), radius) if radius else math.inf
            backend.fused(_cut, *self._blocks(v), threshold, float(not keep_inside), out=self._blocks(out))
        else:
            backend.fused(_cut, *self._blocks(v), radius, float(keep_inside), out=self._blocks(out))
        return out

    def _threshold_for(self, lengths: Array, radius: float) -> Operand:
        """The lengths exceed it by `radius` in all. Newton's method finds it with no sort (Michelot)."""
        backend, count_before = self._backend, -1.0
        for step in range(_MOST_STEPS if backend.reads_are_free else _DEVICE_STEPS):
            excess, count = backend.fused(_above, lengths, self._threshold)
            (self._threshold,) = backend.scalars(_newton, self._threshold, excess, count, radius)
            if backend.reads_are_free and step and float(count) == count_before:
                break
            count_before = float(count) if backend.reads_are_free else 0
        return self._threshold

    def _blocks(self, v: Array) -> list[Array]:
        size = v.shape[0] // self._axes
        return [v[axis * size : (axis + 1) * size] for axis in range(self._axes)]

    def _lengths(self, v: Array) -> Array:
        return cast(Array, self._backend.elementwise(_length, *self._blocks(v)))

    def _times(self, v: Array, factors: Array) -> Array:
        return self._xp.concat([block * factors for block in self._blocks(v)])


def _length(xp: Namespace, first: Array, *others: Array) -> Array:
    return xp.sqrt(sum((other * other for other in others), first * first)) if others else xp.abs(first)


def _part_within(xp: Namespace, squares: Array, radius: Array) -> tuple[Array]:
    length = xp.sqrt(squares)
    return (xp.where(length > radius, ratio(xp, radius, length), 1.0 + 0 * length),)


def _share(xp: Namespace, v: Array, part: Array, inner: Array) -> Any:
    return [v * (inner * part + (1 - inner) * (1 - part))], (), ()


def _cut(xp: Namespace, *arguments: Array) -> Any:
    """Each arrow up to a length if `inner` is 1, and the rest of it if that is 0."""
    *blocks, most, inner = arguments
    length = _length(xp, *blocks)
    kept = xp.minimum(length, most)
    part = ratio(xp, inner * kept + (1 - inner) * (length - kept), length)
    return [block * part for block in blocks], (), ()


def _above(xp: Namespace, lengths: Array, threshold: Array) -> Any:
    excess = xp.maximum(lengths - threshold, 0.0)
    return (), (excess, xp.where(excess > 0, 1.0, excess)), ()


def _newton(xp: Namespace, threshold: Array, excess: Array, count: Array, radius: Array) -> tuple[Array]:
    following = threshold + ratio(xp, excess - radius, count)
    return (xp.where((count > 0) & (following > 0), following, 0.0),)
