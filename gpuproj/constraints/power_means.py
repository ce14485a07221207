"""The sets in which a power mean is at most a limit, or at least one."""

import functools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpuproj.constraints.base import Linearisation, PlacedSet
from gpuproj.constraints.domain import Domain
from gpuproj.constraints.gradients import gradients
from gpuproj.constraints.level_set import SmoothSet
from gpuproj.geometry.affine import Epigraph, Expressions, norm_epigraph, totals
from gpuproj.geometry.conic import NONNEGATIVE, Conic, exponential, power_cones
from gpuproj.geometry.curvature import Curvature, Groups
from gpuproj.geometry.level_sets import curvature_of, nearest, projection_search
from gpuproj.geometry.norms import PositivePartNorm
from gpuproj.geometry.powers import ConcavePower, power_mean
from gpuproj.geometry.projection import Projection
from gpuproj.geometry.searches import Search
from gpuproj.geometry.stacking import Group
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, to_host


class _Means(PlacedSet):
    has_conic_form = has_many_cones = True

    @cached_property
    def _mean_squares(self) -> NativeArray:
        """A mean moves all its rows together. So their even sum counts as the unit row, where that is the longer.

        With a stiffer penalty, steps creep along the curved boundary.
        """
        sums = Linearisation(self._each(self._sides), gradients(self.matrix, self.parts, self._full(1)))
        return np.maximum(self.parts.mean_squares(self.matrix), to_host(sums.norms(self.xp)) ** 2 / self.parts.sizes)


class MeansBelow(_Means):
    """With an exponent a >= 1, the positive parts of m entries lie in a ball of radius `limit · m^(1 / a)`."""

    def __init__(self, group: Group) -> None:
        limits, exponent = np.array([each.upper for each in group.owners]), group.owners[0].exponent
        super().__init__(group.backend, group.matrix, group.runs, limits)
        self._norm, self._roots = PositivePartNorm(self.parts, exponent), self.parts.sizes ** (1 / exponent)

    @cached_property
    def projection(self) -> Projection:
        return self._norm.ball(None, self._sides * self._roots, self.matrix.dtype)

    @cached_property
    def _units(self) -> NativeArray:
        """The projection measures the norm, and not the mean."""
        return self._roots * np.where(self._sides > 0, self._sides, np.sqrt(self._mean_squares) / self.parts.sizes)

    def support_terms(self, y: Array) -> tuple[Array, Array]:
        return 0 * y, self._each(self._sides) * self.price(y)

    def price(self, y: Array) -> Array:
        return self._each(self._roots) * self._norm.dual().of(y)

    def conic_form(self) -> Conic:
        epigraph = norm_epigraph(self.parts, self._norm.order, 0.0, of_positive_parts=True)
        return epigraph.at_most(self._sides * self._roots)

    def recession(self) -> PlacedSet:
        return self._slab(-math.inf, 0.0)

    def excess(self, z: Array) -> Array:
        return self._norm.of(z) / self._each(self._roots) - self._each(self._sides)

    def outward(self, z: Array) -> Array:
        return self._norm.subgradient(z) / self.parts.spread(self._each(self._roots))


class MeansAbove(_Means, SmoothSet):
    """With an exponent a <= 1, the mean of a z >= 0 is concave."""

    def __init__(self, group: Group) -> None:
        super().__init__(group.backend, group.matrix, group.runs, [each.lower for each in group.owners])
        self._exponent, self._limits = group.owners[0].exponent, self._each(self._sides)
        self.domain = Domain(self.backend, self.matrix, 0.0, math.inf, self.parts)

    @cached_property
    def projection(self) -> Projection:
        kind, each = _onto_means(self._exponent), self.parts.each
        return kind(
            self.parts, None, kind.At(each(self._sides, self.matrix.dtype), each(self.parts.sizes, self.matrix.dtype))
        )

    def excess(self, z: Array) -> Array:
        return self._limits - power_mean(self.parts, self.xp.maximum(z, 0.0), self._exponent)

    def support_terms(self, y: Array) -> tuple[Array, Array]:
        return 0 * y, -self._limits * self.price(y)

    def price(self, y: Array) -> Array:
        """By Hölder's reverse inequality, |y|ᵀz is at least m times the means with conjugate exponents."""
        xp, a, sizes = self.xp, self._exponent, self.xp.abs(y)
        mean = 1 / self.parts.max(1 / sizes) if a == 1 else power_mean(self.parts, sizes, a / (a - 1))
        return self._each(self.parts.sizes) * xp.where(mean < math.inf, mean, 0.0)

    def conic_form(self) -> Conic:
        """With the limit L, each w is within L (z / L)^a, or L (1 + log(z / L)), and their mean has to reach L."""
        runs, a = self.parts, self._exponent
        s = Expressions(runs.total, runs.total)
        (w,), z, limit = s.own, s.z, s.constant(self._sides[runs.on_host])
        if a == 1:
            cones = s.within(NONNEGATIVE, z, z - w)
        elif a > 0:
            cones = s.within(power_cones(np.full(runs.total, a)), z, limit, w)
        elif a < 0:
            cones = s.within(power_cones(np.full(runs.total, 1 / (1 - a))), w, z, limit)
        else:
            cones = s.within(exponential(runs.total), w - limit, limit, z)
        return Epigraph(s, [cones], totals(runs, w - limit if a < 0 else limit - w)).at_most(np.zeros(runs.count))

    def recession(self) -> PlacedSet:
        return self._slab(0.0, math.inf)


@functools.cache
def _onto_means(exponent: float) -> type[Projection]:
    power = ConcavePower(exponent)

    class OntoMeansAbove(Projection):
        """The keys are the entries over the limit. A limit of zero leaves only z >= 0, which keys of 2 stand for."""

        class At(NamedTuple):
            limit: Any
            size: Any
            key: Any = None
            multiplier: Any = None
            total: Any = None

        def new_search(self) -> Search:
            return projection_search(power)(self.runs, [], 0.0, self.runs.sizes)

        @staticmethod
        def key(xp: Namespace, v: Sequence[Array], at: Any) -> Array:
            limit = at.limit + 0 * v[0]
            return xp.where(limit > 0, v[0] / limit, 2.0)

        @staticmethod
        def move(xp: Namespace, v: Sequence[Array], at: Any) -> Sequence[Array]:
            move = at.limit * (nearest(xp, power, at.key, at.multiplier) - at.key)
            return [xp.maximum(move, -v[0])]

        @staticmethod
        def excess(xp: Namespace, v: Sequence[Array], at: Any) -> Array:
            """This is right to the first order."""
            return xp.maximum(at.limit * xp.minimum(at.total / at.size + 0 * at.key, 1.0), -v[0])

        def curvature(self, v: Array) -> Curvature:
            xp, at = self.xp, self._at(v)
            slopes, u = curvature_of(power, self.runs, at.key, at.multiplier)
            slopes = xp.where((at.limit + 0 * v > 0) | (v > 0), slopes, 0.0)
            return xp.astype(1 - slopes, v.dtype), [Groups(self.runs).rank_one(xp.astype(u, v.dtype), 1.0)]

    return OntoMeansAbove
