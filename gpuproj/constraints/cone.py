"""Second-order cones, any number of them as one segmented reduction."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from gpuproj.constraints.cones import NARROWER, ConeConstraint, Cones, FromCvxpy
from gpuproj.geometry.conic import StandardCones, second_order
from gpuproj.geometry.curvature import Curvature, Groups
from gpuproj.geometry.projection import Projection, Take, in_units
from gpuproj.geometry.runs import Runs
from gpuproj.geometry.searches import RootOfSum, Search
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, ratio
from gpuproj.helpers.matrices import tolerance_scale


class _OntoCones(Projection):
    class At(NamedTuple):
        in_rest: Any
        """1 for each entry but the first of a cone."""
        aperture: Any
        """The most that the norm of the rest may be, as a part of the first entry."""
        head: Any = None
        key: Any = None
        norm: Any = None

    def __init__(self, runs: Runs, center: Array | None, in_rest: Array, aperture: float) -> None:
        super().__init__(runs, center, self.At(in_rest, aperture))
        self._heads = runs.backend.place.put(np.repeat(runs.starts[:-1], runs.sizes))

    def new_search(self) -> Search:
        return RootOfSum(self.runs)

    @staticmethod
    def key(xp: Namespace, v: Sequence[Array], at: At) -> Array:
        return xp.where(at.in_rest > 0, v[0] * v[0], 0.0)

    def others(self, v: Array, take: Take) -> dict[str, Array]:
        return {"head": take(v, self._heads)}

    @staticmethod
    def move(xp: Namespace, v: Sequence[Array], at: At) -> Sequence[Array]:
        fall = xp.maximum(at.norm - at.aperture * at.head, 0.0) / (1 + at.aperture * at.aperture)
        onto_edge = xp.where(at.in_rest > 0, -ratio(xp, fall, at.norm) * v[0], at.aperture * fall)
        return [xp.where(at.aperture * at.norm <= -at.head, -v[0], onto_edge)]

    @staticmethod
    def excess(xp: Namespace, v: Sequence[Array], at: At) -> Array:
        excess: Array = at.norm - at.head
        return excess

    def curvature(self, v: Array) -> Curvature:
        """Beside an edge it is 1 along the normal, nothing along the edge, and between those around the axis."""
        xp, at = self.xp, self._at(v)
        norm = xp.astype(at.norm, v.dtype)
        is_beside = norm > xp.abs(at.head)
        around = xp.where(is_beside, ratio(xp, norm - at.head, 2 * norm), 0.0)
        outward = xp.where(is_beside, at.in_rest * ratio(xp, v, norm), 0.0)
        normal = xp.where(is_beside, outward + (at.in_rest - 1), 0.0) / math.sqrt(2)
        diagonal = xp.where(norm <= -at.head, 1.0, at.in_rest * around)
        return diagonal, [
            Groups(self.runs).rank_one(xp.sqrt(around) * outward, -1.0),
            Groups(self.runs).rank_one(normal, 1.0),
        ]


class _SecondOrder(Cones):
    _aperture = 1.0

    def interior(self) -> NativeArray:
        heads = np.zeros(self.runs.total)
        heads[self.runs.starts[:-1]] = 1
        return heads

    @cached_property
    def projection(self) -> Projection:
        return _OntoCones(self.runs, self.center, 1 - self._interior, self._aperture)

    def project(self, v: Array) -> Array:
        return v + self.projection.moves(v)

    def contains(self, v: Array, errors: Array) -> Array:
        """Take the largest entry of the rest apart, so that a point on an edge with one such entry passes exactly."""
        xp, runs, in_rest = self.xp, self.runs, 1 - self._interior
        head, entries = runs.sum(self._interior * v), in_rest * xp.abs(v)
        top = runs.max(entries)
        is_top = (in_rest > 0) & (entries == runs.spread(top))
        ties = xp.maximum(runs.sum(xp.astype(is_top, v.dtype)) - 1, 0.0)
        rest = runs.sum(xp.where(is_top, 0.0, entries * entries)) + ties * top * top
        return (head >= top) & ((head - top - xp.where(rest > 0, errors, 0.0)) * (head + top) >= rest)

    def standard_form(self) -> StandardCones:
        return second_order(self.runs.sizes)

    def excess(self, z: Array) -> Array:
        """Return by how much the norm of the rest exceeds the first entry, in each cone."""
        v = self.projection.offset(z)
        return self.xp.astype(self.projection.levels(v)[1]["norm"], v.dtype) - self.runs.sum(self._interior * v)

    def _cone_units(self) -> Array:
        """As for a row with all the cone's entries, whose side is the offset of the first."""
        xp, size = self.xp, self.xp.sqrt(self._squares[0])
        if self.matrix.has_rows:
            least = 1 / self.runs.max(1 / xp.astype(self.matrix.least_entries(), size.dtype))
            size = tolerance_scale(xp, size, least)
        return size if self.center is None else xp.maximum(size, xp.abs(self.runs.sum(self.center * self._interior)))

    @cached_property
    def unit(self) -> Array:
        return self.xp.take(self._cone_units(), self.runs.owners)

    def _misses(self, z: Array, residual: Array) -> tuple[Array, Array]:
        excess = self.excess(z)
        return excess, in_units(self.xp, excess, self.runs.max(self.unit))

    def admissible(self, y: Array) -> Array:
        # The closed form leaves no rounding of the part within the cone, so once is enough.
        return -self._recession.residual(y)

    def narrowed(self) -> Self:
        other = self._moved_to(None)
        other._aperture = 1 - NARROWER
        return other


class Cone(ConeConstraint):
    """Second-order cones: in each run of `B @ x + offset`, the first entry is at least the norm of the rest.

    Parameters
    ----------
    B
        The matrix or operator, in any form that `A` may take.
    offset
        A number for each row of B, or one for all.
    sizes
        The length of each run. By default there is one run.
    name
        What the report calls it.

    Examples
    --------
    >>> cone = gpuproj.Cone(np.eye(3))
    >>> print(gpuproj.solve(constraints=[cone], minimize=gpuproj.Distance([0, 3, 4])).x.round(2))
    [2.5 1.5 2. ]
    """

    _kind, _in_cvxpy = _SecondOrder, "SOC"

    @classmethod
    def _from_cvxpy(cls, dims: Any) -> list[FromCvxpy]:
        return [FromCvxpy.as_they_are(sum(dims.soc), lambda B, offset: cls(B, offset, dims.soc))]
