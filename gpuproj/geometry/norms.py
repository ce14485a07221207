"""Norms of order 1, 2 and infinity, and the projections onto their balls."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

from gpuproj.geometry.curvature import Curvature, Groups
from gpuproj.geometry.projection import Proximal
from gpuproj.geometry.runs import Runs
from gpuproj.geometry.searches import RootOfSum, Search, Threshold
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, Operand, ratio


def checked_order(order: Any) -> float:
    if isinstance(order, bool) or not isinstance(order, numbers.Real) or order not in (1, 2, math.inf):
        raise ValueError(f"order must be 1, 2 or inf, not {order!r}")
    return float(order)


class VectorNorm:
    """Entry j of all a vector's blocks is one arrow. This is a norm of the lengths of the arrows, in each run."""

    def __init__(self, runs: Runs, order: float) -> None:
        self.runs, self._xp, self.order = runs, runs.xp, order

    def dual(self) -> "VectorNorm":
        return VectorNorm(self.runs, {1: math.inf, 2: 2, math.inf: 1}[self.order])

    def of(self, v: Array) -> Array:
        if self.order == 2:
            return self._xp.sqrt(self.runs.sum(v * v))
        return self.runs.sum(self._lengths(v)) if self.order == 1 else self.runs.max(self._lengths(v))

    def subgradient(self, v: Array) -> Array:
        xp, runs = self._xp, self.runs
        if self.order == 2:
            return self.times(v, runs.spread(ratio(xp, 1.0, self.of(v))))
        lengths = self._lengths(v)
        if self.order == 1:
            return self.times(v, ratio(xp, 1.0, lengths))
        longest = xp.astype(lengths == runs.spread(runs.max(lengths)), v.dtype)
        return self.times(v, ratio(xp, longest / runs.spread(runs.sum(longest)), lengths))

    def times(self, v: Array, factors: Operand) -> Array:
        """Multiply each arrow by its factor."""
        return v * self.runs.on_all_axes(factors)

    def ball(self, center: Operand | None, radii: NativeArray, dtype: Any, *, inside: bool = False) -> "OntoBall":
        kind = {1: _OntoOrderOne, 2: _OntoOrderTwo, math.inf: _OntoOrderInfinity}[self.order]
        return kind(self.runs, center, radii, dtype, inside)  # type: ignore[abstract]

    def _lengths(self, v: Array) -> Array:
        return _length(self._xp, self.runs.blocks(v))


class OntoBall(Proximal):
    """Its move takes away the part of v outside the ball, which projects onto it.

    With `inside` it takes away the other part. That is the proximal map of the dual norm, by Moreau's identity.
    """

    class At(NamedTuple):
        radius: Any
        stretch: Any
        inside: Any
        key: Any = None
        threshold: Any = None
        norm: Any = None

    def __init__(self, runs: Runs, center: Operand | None, radii: NativeArray, dtype: Any, inside: bool) -> None:
        super().__init__(runs, center, self.At(runs.each(radii, dtype), 1.0, float(inside)))
        self._radii = radii

    @staticmethod
    def value(xp: Namespace, v: Sequence[Array], move: Sequence[Array], at: Any) -> Array:
        """Use that a norm is the inner product of its argument with its slope, which is `−move`."""
        first, *others = (-step * (block + step) for block, step in zip(v, move, strict=True))
        return sum(others, first)

    def _radial(self, v: Array, length: Array, cut: Operand, first: float) -> tuple[Array, Array]:
        """The curvature of `_less_part`: its diagonal, and the u of its update, which `first` makes negative."""
        xp, on_all_axes = self.xp, self.runs.on_all_axes
        is_beyond = length > cut
        part = xp.where(is_beyond, ratio(xp, cut, length), 1.0)
        u = v * on_all_axes(xp.where(is_beyond, ratio(xp, xp.sqrt(part), length), 0.0))
        return xp.astype(0 * v + on_all_axes(part if first else 1 - part), v.dtype), xp.astype(u, v.dtype)

    def _of_arrows(self, v: Array, length: Array, cut: Operand, first: float) -> Curvature:
        (diagonal, u), runs, sign = self._radial(v, length, cut, first), self.runs, 1 - 2 * first
        if runs.axes == 1:
            return self.xp.astype((length > cut) != bool(first), v.dtype), []
        return diagonal, [Groups(runs, by_arrow=True).rank_one(u, sign)]


class _OntoOrderOne(OntoBall):
    """What lies outside is each arrow, cut off at a threshold."""

    def new_search(self) -> Search:
        return Threshold(self.runs, radius=self._radii)

    @staticmethod
    def key(xp: Namespace, v: Sequence[Array], at: OntoBall.At) -> Array:
        key: Array = _length(xp, v) * (1 / at.stretch)
        return key

    @staticmethod
    def move(xp: Namespace, v: Sequence[Array], at: OntoBall.At) -> Sequence[Array]:
        return _less_part(xp, v, at.key, at.threshold, 1 - at.inside)

    @staticmethod
    def excess(xp: Namespace, v: Sequence[Array], at: OntoBall.At) -> Array:
        excess: Array = at.norm - at.radius
        return excess

    def curvature(self, v: Array) -> Curvature:
        """The threshold moves too, with the mean length of the arrows beyond it."""
        xp, at = self.xp, self._at(v)
        first, length = 1 - at.inside, _length(xp, self.runs.blocks(v))
        diagonal, updates = self._of_arrows(v, length, at.stretch * at.threshold, first)
        is_beyond = (at.key > at.threshold) & (at.threshold > 0)
        units = v * self.runs.on_all_axes(xp.where(is_beyond, ratio(xp, 1.0, length), 0.0))
        return diagonal, [*updates, Groups(self.runs).onto(units, 2 * first - 1)]


class _OntoOrderTwo(OntoBall):
    def new_search(self) -> Search:
        return RootOfSum(self.runs)

    @staticmethod
    def key(xp: Namespace, v: Sequence[Array], at: OntoBall.At) -> Array:
        return _square(v)

    @staticmethod
    def move(xp: Namespace, v: Sequence[Array], at: OntoBall.At) -> Sequence[Array]:
        return _less_part(xp, v, at.norm, at.stretch * at.radius, at.inside)

    excess = staticmethod(_OntoOrderOne.excess)

    def curvature(self, v: Array) -> Curvature:
        at = self._at(v)
        diagonal, u = self._radial(v, at.norm, at.stretch * at.radius, at.inside)
        return diagonal, [Groups(self.runs).rank_one(u, 1 - 2 * at.inside)]


class _OntoOrderInfinity(OntoBall):
    searches = False

    @staticmethod
    def move(xp: Namespace, v: Sequence[Array], at: OntoBall.At) -> Sequence[Array]:
        return _less_part(xp, v, _length(xp, v), at.stretch * at.radius, at.inside)

    @staticmethod
    def excess(xp: Namespace, v: Sequence[Array], at: OntoBall.At) -> Array:
        excess: Array = _length(xp, v) - at.radius
        return excess

    def curvature(self, v: Array) -> Curvature:
        at = self._at(v)
        return self._of_arrows(v, _length(self.xp, self.runs.blocks(v)), at.stretch * at.radius, at.inside)


def _square(v: Sequence[Array]) -> Array:
    return sum((block * block for block in v[1:]), v[0] * v[0])


def _length(xp: Namespace, v: Sequence[Array]) -> Array:
    return xp.sqrt(_square(v)) if v[1:] else xp.abs(v[0])


def _less_part(xp: Namespace, v: Sequence[Array], length: Array, cut: Operand, first: Operand) -> list[Array]:
    """Minus the part of v that its `length` has up to the `cut` if `first` is 1, and beyond it if that is 0."""
    kept = xp.minimum(length, cut)
    part = ratio(xp, (first - 1) * (length - kept) - first * kept, length)
    return [block * part for block in v]
