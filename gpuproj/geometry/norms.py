"""Norms, and the projections onto their balls."""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

from gpuproj.geometry.curvature import Curvature, Groups
from gpuproj.geometry.level_sets import curvature_of, nearest, projection_search
from gpuproj.geometry.powers import ConvexPower, power_mean
from gpuproj.geometry.projection import Proximal
from gpuproj.geometry.runs import Runs
from gpuproj.geometry.searches import RootOfSum, Search, Threshold
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, Operand, ratio

# The orders that have formulas of their own, and need no power cones.
PLAIN_ORDERS = (1, 2, math.inf)
# A sum of powers that has overflowed counts as this, since an infinite excess would look like a breakdown.
_LARGE = 1e300


def checked_order(order: Any) -> float:
    if isinstance(order, bool) or not isinstance(order, numbers.Real) or not float(order) >= 1:
        raise ValueError(f"order must be a number of at least 1, or inf, not {order!r}")
    return float(order)


class VectorNorm:
    """Entry j of all a vector's blocks is one arrow. This is a norm of the lengths of the arrows, in each run.

    Only the `PLAIN_ORDERS` take more than one block.
    """

    def __init__(self, runs: Runs, order: float) -> None:
        self.runs, self._xp, self.order = runs, runs.xp, order

    def dual(self) -> "VectorNorm":
        return VectorNorm(self.runs, {1: math.inf, math.inf: 1}.get(self.order) or self.order / (self.order - 1))

    def counted(self, v: Array) -> Array:
        """Return the part of v that the norm measures."""
        return v

    def of(self, v: Array) -> Array:
        runs, v = self.runs, self.counted(v)
        if self.order == 2:
            return self._xp.sqrt(runs.sum(v * v))
        if self.order not in PLAIN_ORDERS:
            roots: Array = runs.backend.place.put(runs.sizes ** (1 / self.order), v.dtype)
            return power_mean(runs, self._xp.abs(v), self.order) * roots
        return runs.sum(self._lengths(v)) if self.order == 1 else runs.max(self._lengths(v))

    def subgradient(self, v: Array) -> Array:
        xp, runs, v = self._xp, self.runs, self.counted(v)
        if self.order == 2:
            return self.times(v, runs.spread(ratio(xp, 1.0, self.of(v))))
        lengths = self._lengths(v)
        if self.order == 1:
            return self.times(v, ratio(xp, 1.0, lengths))
        if self.order < math.inf:
            return ratio(xp, v, lengths) * ratio(xp, lengths, runs.spread(self.of(v))) ** (self.order - 1)
        longest = xp.astype(lengths == runs.spread(runs.max(lengths)), v.dtype)
        return self.times(v, ratio(xp, longest / runs.spread(runs.sum(longest)), lengths))

    def times(self, v: Array, factors: Operand) -> Array:
        """Multiply each arrow by its factor."""
        return v * self.runs.on_all_axes(factors)

    def ball(self, center: Operand | None, radii: NativeArray, dtype: Any, *, inside: bool = False) -> "OntoBall":
        return self._ball_kind()(self.runs, center, radii, dtype, inside)

    def _ball_kind(self) -> type["OntoBall"]:
        plain: dict[float, Any] = {1: _OntoOrderOne, 2: _OntoOrderTwo, math.inf: _OntoOrderInfinity}
        return plain.get(self.order) or _onto_any_order(self.order)

    def _lengths(self, v: Array) -> Array:
        return _length(self._xp, self.runs.blocks(v))


class PositivePartNorm(VectorNorm):
    """The norm of max(v, 0). Its slopes are those of the norm that have no negative entry."""

    def dual(self) -> VectorNorm:
        return PositivePartNorm(self.runs, super().dual().order)

    def counted(self, v: Array) -> Array:
        return self._xp.maximum(v, 0.0)

    def _ball_kind(self) -> type["OntoBall"]:
        return _on_positive_part(super()._ball_kind())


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
        multiplier: Any = None
        total: Any = None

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


@functools.cache
def _onto_any_order(order: float) -> type[OntoBall]:
    power = ConvexPower(order)

    class OntoAnyOrder(OntoBall):
        """The keys are the magnitudes over the radius, so the search is for the unit ball."""

        def new_search(self) -> Search:
            return projection_search(power)(self.runs, [], 1 / order, 1 / order)

        @staticmethod
        def key(xp: Namespace, v: Sequence[Array], at: OntoBall.At) -> Array:
            return ratio(xp, xp.abs(v[0]), at.stretch * at.radius + 0 * v[0])

        @staticmethod
        def move(xp: Namespace, v: Sequence[Array], at: OntoBall.At) -> Sequence[Array]:
            kept = v[0] * ratio(xp, nearest(xp, power, at.key, at.multiplier), at.key)
            return [(1 - at.inside) * (kept - v[0]) - at.inside * kept]

        @staticmethod
        def excess(xp: Namespace, v: Sequence[Array], at: OntoBall.At) -> Array:
            norm = xp.exp(xp.log(xp.minimum(order * at.total, _LARGE)) / order)
            return xp.where(at.radius + 0 * v[0] > 0, at.radius * (norm - 1), xp.abs(v[0]))

        def curvature(self, v: Array) -> Curvature:
            xp, at = self.xp, self._at(v)
            slopes, u = curvature_of(power, self.runs, xp.maximum(at.key, 1 / _LARGE), at.multiplier)
            slopes, u = xp.where(at.radius + 0 * v > 0, slopes, 0.0), xp.astype(xp.where(v < 0, -u, u), v.dtype)
            update = Groups(self.runs).rank_one(u, 1 - 2 * at.inside)
            return xp.astype(slopes if at.inside else 1 - slopes, v.dtype), [update]

    return OntoAnyOrder


@functools.cache
def _on_positive_part(kind: Any) -> type[OntoBall]:
    class OnPositivePart(kind):  # type: ignore[misc]
        """A negative entry stays where it is, and counts as zero."""

        @staticmethod
        def key(xp: Namespace, v: Sequence[Array], at: OntoBall.At) -> Any:
            return kind.key(xp, [xp.maximum(v[0], 0.0)], at)

        @staticmethod
        def move(xp: Namespace, v: Sequence[Array], at: OntoBall.At) -> Any:
            return kind.move(xp, [xp.maximum(v[0], 0.0)], at)

        @staticmethod
        def excess(xp: Namespace, v: Sequence[Array], at: OntoBall.At) -> Any:
            return kind.excess(xp, [xp.maximum(v[0], 0.0)], at)

        def curvature(self, v: Array) -> Curvature:
            diagonal, updates = super().curvature(self.xp.maximum(v, 0.0))
            return self.xp.where(v > 0, diagonal, 0.0), updates

    return OnPositivePart


def _square(v: Sequence[Array]) -> Array:
    return sum((block * block for block in v[1:]), v[0] * v[0])


def _length(xp: Namespace, v: Sequence[Array]) -> Array:
    return xp.sqrt(_square(v)) if v[1:] else xp.abs(v[0])


def _less_part(xp: Namespace, v: Sequence[Array], length: Array, cut: Operand, first: Operand) -> list[Array]:
    """Minus the part of v that its `length` has up to the `cut` if `first` is 1, and beyond it if that is 0."""
    kept = xp.minimum(length, cut)
    part = ratio(xp, (first - 1) * (length - kept) - first * kept, length)
    return [block * part for block in v]
