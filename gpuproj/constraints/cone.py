"""Second-order cones, any number of them as one segmented reduction."""

import copy
import math
from functools import cached_property
from typing import Any

import numpy as np

from gpuproj.constraints.base import Constraint, Linearisation, Placed, PlacedSet
from gpuproj.geometry.mapped import OnMatrix
from gpuproj.geometry.primitives import LinearMap, Primitives
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, Operand, largest, ratio, to_host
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

    def bind(self, backend: Primitives, dtype: Any, n: int, tol: float) -> list[Placed]:
        if not self.sizes.size:
            return []
        return [_Cones(backend, backend.matrix(self.B, dtype), backend.place.put(self.offset, dtype), self.sizes)]


class _Cones(PlacedSet):
    has_faces = True
    _aperture = 1.0
    """The most that the norm of the rest may be, as a part of the first entry."""

    def __init__(self, backend: Primitives, matrix: LinearMap, offset: Operand, sizes: NativeArray) -> None:
        super().__init__(backend, matrix)
        starts, put = np.append(0, np.cumsum(sizes)), backend.place.put
        owner = np.repeat(np.arange(sizes.size), sizes)
        self._offset, self._runs, self._heads = offset, backend.segments(starts.tolist()), put(starts[:-1])
        self._owner, self._is_head = put(owner), put(np.arange(owner.size) == starts[owner])

    def _split(self, z: Array) -> tuple[Array, Array, Array]:
        """The shifted values, and each cone's first entry and the norm of its rest."""
        xp, v = self.xp, z + self._offset
        return v, xp.take(v, self._heads), xp.sqrt(self._runs.sum(xp.where(self._is_head, 0.0, v * v)))

    def residual(self, z: Array) -> Array:
        xp, (v, head, rest) = self.xp, self._split(z)
        moves = self.backend.elementwise(_moves, head, rest, self._aperture)
        rise, factor = (xp.take(each, self._owner) for each in moves)
        return xp.where(self._is_head, rise, factor * v)

    def support(self, y: Array) -> Array:
        return -y * self._offset

    def recession(self) -> PlacedSet:
        other = copy.copy(self)
        other._offset = 0.0
        vars(other).pop("_units", None)
        return other

    def narrowed(self) -> PlacedSet:
        other = copy.copy(self)
        other._aperture = 1 - _NARROWER
        return other

    def holds_ray(self, z: Array, sizes: Array, tolerance: float) -> Array:
        """Twelve digits of a square are six of its root, so only entries that cancel to nothing get an allowance."""
        xp, runs = self.xp, self._runs
        z = xp.where(xp.abs(z) <= tolerance * sizes, 0.0, z)
        head, entries = xp.take(z, self._heads), xp.where(self._is_head, 0.0, xp.abs(z))
        top = runs.max(entries)
        is_top = ~self._is_head & (entries == xp.take(top, self._owner))
        ties = xp.maximum(runs.sum(xp.astype(is_top, z.dtype)) - 1, 0.0)
        rest = runs.sum(xp.where(is_top, 0.0, entries * entries)) + ties * top * top
        error = xp.where(rest > 0, _ROUNDINGS * float(xp.finfo(z.dtype).eps) * runs.sum(sizes), 0.0)
        return xp.all((head >= top) & ((head - top - error) * (head + top) >= rest))

    def excess(self, z: Array) -> Array:
        _, head, rest = self._split(z)
        return rest - head

    def price(self, y: Array) -> Array:
        return -self.xp.sum(self.xp.take(y, self._heads))

    @cached_property
    def _squares(self) -> tuple[Array, Array]:
        """Of each cone's entries of B, and the number of its rows that have any."""
        norms = self.xp.astype(self.matrix.row_norms(), self.matrix.dtype)
        return self._runs.sum(norms * norms), self._runs.sum(self.xp.astype(norms > 0, norms.dtype))

    @cached_property
    def weights(self) -> Array:
        squares, rows = self._squares
        return self.xp.take(self.xp.where(squares > 0, rows / squares, 1.0), self._owner)

    @cached_property
    def _units(self) -> Array:
        """As for a row with all the cone's entries, whose side is the offset of its first."""
        xp, size = self.xp, self.xp.sqrt(self._squares[0])
        if self.matrix.has_rows:
            least = 1 / self._runs.max(1 / xp.astype(self.matrix.least_entries(), size.dtype))
            size = tolerance_scale(xp, size, least)
        sides = self._offset if isinstance(self._offset, float) else xp.abs(xp.take(self._offset, self._heads))
        return xp.maximum(size, sides)

    def _violations(self, excess: Array) -> Array:
        xp = self.xp
        return xp.where(self._units > 0, xp.maximum(excess, 0.0) / self._units, xp.where(excess > 0, 1.0, 0 * excess))

    def error(self, z: Array) -> Array:
        return largest(self.xp, self._violations(self.excess(z)))

    def linearise(self, x: Array) -> Linearisation:
        """Of one function for all the cones: the distance from them."""
        xp, z = self.xp, self.matrix.product(x)
        r, excess = self.residual(z), self.excess(z)
        distance = xp.sqrt(xp.sum(self.weights * r * r, keepdims=True))
        gradient = self.matrix.transposed(-self.weights * r / xp.where(distance > 0, distance, math.inf))
        return Linearisation(distance, gradient[None, :], members=(excess, self._violations(excess)))


def _moves(xp: Namespace, head: Array, rest: Array, aperture: Array) -> tuple[Array, Array]:
    """What the projection adds to the first entry, and the part of the rest that it adds."""
    fall, is_opposite = xp.maximum(rest - aperture * head, 0.0) / (1 + aperture * aperture), aperture * rest <= -head
    return xp.where(is_opposite, -head, aperture * fall), xp.where(is_opposite, -1.0, -ratio(xp, fall, rest))
