"""Second-order cones, any number of them as one segmented reduction."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpuproj.constraints.base import Constraint, Linearisation, PlacedSet
from gpuproj.constraints.gradients import gradients
from gpuproj.geometry.conic import Conic, ConicRows, on_host, picks
from gpuproj.geometry.curvature import Curvature, Groups
from gpuproj.geometry.mapped import OnMatrix
from gpuproj.geometry.projection import Projection, Take, in_units
from gpuproj.geometry.runs import Runs
from gpuproj.geometry.searches import RootOfSum, Search
from gpuproj.geometry.stacking import Group, Part
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, Namespace, Operand, ratio, to_host
from gpuproj.helpers.matrices import tolerance_scale

# A ray is sought in a cone that is narrower by this part, so that rounding leaves it inside the true one.
_NARROWER = 1e-9
# The error of an entry of a product, in roundings of the sum of its terms' sizes.
_ROUNDINGS = 4


class Cone(OnMatrix, Constraint):
    """`B @ x + offset` is cut into runs of `sizes`, and in each the first entry is at least the norm of the rest.

    By default there is one run. B may take any form that A may.
    """

    def __init__(self, B: Any, offset: Any = 0, sizes: Any = None, *, name: str = "cone") -> None:
        self._take_matrix(B, offset=offset)
        self.offset, self.name, rows = self._row_vector("offset", offset, B), name, int(self.B.shape[0])
        given = np.array([rows][:rows]) if sizes is None else to_host(checks.real_array("sizes", sizes))
        if given.ndim != 1:
            raise ValueError(f"sizes must be a list with the size of each cone, such as [3] * 100, not {sizes!r}")
        bad = ~(np.isfinite(given) & (given >= 1) & (given == np.floor(given)))
        checks.reject("sizes", given, bad, "cone", "a size is a whole number of at least 1")
        self.sizes = given.astype(np.int64)
        if self.sizes.sum() != rows:
            raise ValueError(f"sizes add up to {self.sizes.sum()}, but B has {rows} rows")

    def as_parts(self) -> list[Part]:
        return [Part(_Cones, self, self.B)] if self.sizes.size else []


class _OntoCones(Projection):
    """`aperture` is the most that the norm of the rest may be, as a part of the first entry."""

    def __init__(self, runs: Runs, center: Array | None, in_rest: Array, aperture: float) -> None:
        super().__init__(runs, center, in_rest=in_rest, aperture=aperture)
        self._heads = runs.backend.place.put(np.repeat(runs.starts[:-1], runs.sizes))

    def new_search(self) -> Search:
        return RootOfSum(self.runs)

    @staticmethod
    def key(xp: Namespace, v: Sequence[Array], at: Any) -> Array:
        return xp.where(at.in_rest > 0, v[0] * v[0], 0.0)

    def others(self, v: Array, take: Take) -> dict[str, Array]:
        return {"head": take(v, self._heads)}

    @staticmethod
    def move(xp: Namespace, v: Sequence[Array], at: Any) -> Sequence[Array]:
        fall = xp.maximum(at.norm - at.aperture * at.head, 0.0) / (1 + at.aperture * at.aperture)
        onto_edge = xp.where(at.in_rest > 0, -ratio(xp, fall, at.norm) * v[0], at.aperture * fall)
        return [xp.where(at.aperture * at.norm <= -at.head, -v[0], onto_edge)]

    @staticmethod
    def excess(xp: Namespace, v: Sequence[Array], at: Any) -> Array:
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


class _Cones(PlacedSet):
    """Each of its parts is a `Cone`, and each of its runs one cone."""

    has_faces = has_conic_form = True

    def __init__(self, group: Group) -> None:
        super().__init__(group.backend, group.matrix, group.runs)
        backend, sizes = group.backend, [each.sizes for each in group.owners]
        self._runs, self._members = Runs(backend, np.concatenate(sizes)), Runs(backend, [each.size for each in sizes])
        in_rest = np.ones(self._runs.total)
        in_rest[self._runs.starts[:-1]] = 0
        self._heads, self._in_rest = backend.place.put(self._runs.starts[:-1]), backend.place.put(in_rest, group.dtype)
        self._center: Array | None = -group.joined("offset")
        self._aperture, self.faces = 1.0, Groups(self._runs)

    @cached_property
    def projection(self) -> Projection:
        return _OntoCones(self._runs, self._center, self._in_rest, self._aperture)

    def support_terms(self, y: Array) -> tuple[Array, None]:
        return 0 * y if self._center is None else y * self._center, None

    def conic_form(self) -> Conic:
        size = self._runs.total
        return Conic([ConicRows(self._runs.sizes, -on_host(self._center, size), picks(np.arange(size), size, -1.0))])

    def recession(self) -> PlacedSet:
        return self._through_zero(1.0)

    def narrowed(self) -> PlacedSet:
        return self._through_zero(1 - _NARROWER)

    def _through_zero(self, aperture: float) -> PlacedSet:
        other = copy.copy(self)
        other._center, other._aperture = None, aperture
        for name in ("projection", "unit", "_cone_units"):
            vars(other).pop(name, None)
        return other

    def holds_ray(self, z: Array, sizes: Array, tolerance: float) -> Array:
        """Twelve digits of a square are six of its root, so only entries that cancel to nothing get an allowance."""
        xp, runs = self.xp, self._runs
        z = xp.where(xp.abs(z) <= tolerance * sizes, 0.0, z)
        head, entries = xp.take(z, self._heads), self._in_rest * xp.abs(z)
        top = runs.max(entries)
        is_top = (self._in_rest > 0) & (entries == runs.spread(top))
        ties = xp.maximum(runs.sum(xp.astype(is_top, z.dtype)) - 1, 0.0)
        rest = runs.sum(xp.where(is_top, 0.0, entries * entries)) + ties * top * top
        error = xp.where(rest > 0, _ROUNDINGS * float(xp.finfo(z.dtype).eps) * runs.sum(sizes), 0.0)
        return xp.all((head >= top) & ((head - top - error) * (head + top) >= rest))

    def excess(self, z: Array) -> Array:
        """Of each cone."""
        v = self.projection.offset(z)
        return self.xp.astype(self.projection.levels(v)[1]["norm"], v.dtype) - self.xp.take(v, self._heads)

    def price(self, y: Array) -> Array:
        return -self._members.sum(self.xp.take(y, self._heads))

    @cached_property
    def _squares(self) -> tuple[Array, Array]:
        """Of each cone's entries of B, and the number of its rows that have any."""
        norms = self.xp.astype(self.matrix.row_norms(), self.matrix.dtype)
        return self._runs.sum(norms * norms), self._runs.sum(self.xp.astype(norms > 0, norms.dtype))

    @cached_property
    def weights(self) -> Array:
        squares, rows = self._squares
        return self.xp.take(self.xp.where(squares > 0, rows / squares, 1.0), self._runs.owners)

    @cached_property
    def _cone_units(self) -> Array:
        """As for a row with all the cone's entries, whose side is the offset of its first."""
        xp, size = self.xp, self.xp.sqrt(self._squares[0])
        if self.matrix.has_rows:
            least = 1 / self._runs.max(1 / xp.astype(self.matrix.least_entries(), size.dtype))
            size = tolerance_scale(xp, size, least)
        return size if self._center is None else xp.maximum(size, xp.abs(xp.take(self._center, self._heads)))

    @cached_property
    def unit(self) -> Operand:
        return self.xp.take(self._cone_units, self._runs.owners)

    def linearise(self, x: Array) -> Linearisation:
        """Of one function for all the cones of a part: the distance from them."""
        xp, z = self.xp, self.matrix.product(x)
        r, excess = self.residual(z), self.excess(z)
        distances = xp.sqrt(self.parts.sum(self.weights * r * r))
        outward = -self.weights * r / self.parts.spread(xp.where(distances > 0, distances, math.inf))
        members = excess, in_units(xp, excess, self._cone_units)
        return Linearisation(distances, gradients(self.matrix, self.parts, outward), 0.0, members, self._members)
