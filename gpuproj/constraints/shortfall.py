"""The convex limit that a `Quota` implies.

If at most k entries are beyond a limit, and none by more than some depth, then the amounts by which they are beyond it
add up to at most k times that depth. That product is the set's radius.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpuproj.constraints.base import PlacedSet
from gpuproj.constraints.tails import PlacedTails
from gpuproj.geometry.conic import NONNEGATIVE, Conic, ConicRows, picks
from gpuproj.geometry.curvature import Curvature, Groups
from gpuproj.geometry.projection import Projection
from gpuproj.geometry.runs import Runs
from gpuproj.geometry.searches import Search, Threshold
from gpuproj.geometry.stacking import Group
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, Operand


class _OntoShortfalls(Projection):
    """Each entry beyond the limit moves back by one threshold, or to the limit."""

    class At(NamedTuple):
        sign: Any
        radius: Any
        key: Any = None
        threshold: Any = None
        norm: Any = None

    has_room = True

    def __init__(self, runs: Runs, limit: Operand, sign: Operand, radii: NativeArray, dtype: Any) -> None:
        super().__init__(runs, limit, self.At(sign, runs.each(radii, dtype)))
        self._radii = radii

    def new_search(self) -> Search:
        return Threshold(self.runs, radius=self._radii)

    def room(self, v: Array) -> Array:
        room: Array = -self.data.sign * v
        return room

    @staticmethod
    def key(xp: Namespace, v: Sequence[Array], at: At) -> Array:
        return xp.maximum(at.sign * v[0], 0.0)

    @staticmethod
    def move(xp: Namespace, v: Sequence[Array], at: At) -> Sequence[Array]:
        return [-at.sign * xp.minimum(at.key, at.threshold)]

    @staticmethod
    def excess(xp: Namespace, v: Sequence[Array], at: At) -> Array:
        excess: Array = at.norm - at.radius
        return excess

    def curvature(self, v: Array) -> Curvature:
        xp, at = self.xp, self._at(v)
        is_beyond = (at.key > at.threshold) & (at.threshold > 0)
        return xp.astype((at.key > 0) & (at.key <= at.threshold), v.dtype), [
            Groups(self.runs).onto(xp.astype(is_beyond, v.dtype), 1.0)
        ]


class Shortfalls(PlacedTails):
    has_conic_form = is_relaxation = True

    def __init__(self, group: Group, radii: NativeArray) -> None:
        """An infinite radius limits nothing."""
        super().__init__(group)
        self._radii, self._is_limited = radii, np.isfinite(radii)

    @cached_property
    def projection(self) -> Projection:
        return _OntoShortfalls(self.parts, self._limit, self._sign, self._radii, self.matrix.dtype)

    def support_terms(self, y: Array) -> tuple[Array, Array]:
        radii = self.backend.place.put(np.where(self._is_limited, self._radii, 0), y.dtype)
        return self._limit * y, radii * self.parts.max(self.xp.abs(y))

    def recession(self) -> PlacedSet:
        return self._not_beyond(self._is_limited)

    def excess(self, z: Array) -> Array:
        beyond = self.xp.maximum(self._sign * (z - self._limit), 0.0)
        radii: Array = self.backend.place.put(self._radii, z.dtype)
        return self.parts.sum(beyond) - radii

    def outward(self, z: Array) -> Array:
        return self._sign * self.xp.astype(self._sign * (z - self._limit) > 0, z.dtype)

    def conic_form(self) -> Conic:
        """Each entry is beyond the limit by at most an own variable, and those add up to at most the radius."""
        size, owners = self.parts.total, self.parts.on_host
        signs, entries, totals = self._signs[owners], np.arange(size), picks(owners, self.parts.count).T.tocsr()
        rows = [
            ConicRows(NONNEGATIVE, signs * self._limits[owners], picks(entries, size, signs), -picks(entries, size)),
            ConicRows(NONNEGATIVE, np.zeros(size), None, -picks(entries, size)),
            ConicRows(NONNEGATIVE, self._radii[self._is_limited], None, totals[self._is_limited]),
        ]
        return Conic(rows, np.zeros(size))
