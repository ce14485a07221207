"""The base for a kind of cone: what follows from its projection, its test of membership and a point inside it."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from gpuproj.constraints.base import Constraint, Linearisation, PlacedSet
from gpuproj.constraints.gradients import gradients
from gpuproj.geometry.conic import Conic, ConicRows, StandardCones, on_host, picks
from gpuproj.geometry.curvature import Groups
from gpuproj.geometry.mapped import OnMatrix
from gpuproj.geometry.projection import ByFunction, Projection, in_units
from gpuproj.geometry.runs import Runs
from gpuproj.geometry.stacking import Group, Part
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, NativeArray, Operand, to_host
from gpuproj.helpers.matrices import tolerance_scale

# A ray is sought this part inside the cone, so that rounding leaves it in the true one.
NARROWER = 1e-9
# The error of an entry of a product, in roundings of the sum of its terms' sizes.
_ROUNDINGS = 4
# An entry that is always zero gets this part of its cone's least tolerance. The others can gain the root of that.
_ALWAYS_ZERO = 1e-6


class Cones(PlacedSet):
    """Cones of one kind. Each part is one of the user's constraints, and each of the `runs` of v = z − center one cone.

    A subclass gives `project`, `contains` and `interior`. It may replace `projection` with one that fuses, and that
    knows its derivative.
    """

    has_faces = True

    def __init__(self, group: Group) -> None:
        super().__init__(group.backend, group.matrix, group.runs)
        sizes = self._sizes(group)
        self.runs = Runs(self.backend, np.concatenate(sizes))
        offsets = group.joined("offset")
        self.center = -offsets if bool(self.xp.any(offsets != 0)) else None
        self.faces, self.members = Groups(self.runs), Runs(self.backend, [each.size for each in sizes])
        self.has_conic_form = self.standard_form() is not None

    def _sizes(self, group: Group) -> list[NativeArray]:
        """List the sizes of each part's cones."""
        return [each.sizes for each in group.owners]

    @abstractmethod
    def project(self, v: Array) -> Array:
        """Return the nearest point of each cone."""

    @abstractmethod
    def contains(self, v: Array, errors: Array) -> Array:
        """Say of each cone whether it surely holds its entries, whose errors add up to at most that cone's `errors`."""

    @abstractmethod
    def interior(self) -> NativeArray:
        """Return a vector on the host that has length 1 in each run, and is inside both the cone and its dual."""

    def standard_form(self) -> StandardCones | None:
        """Name the cones for an interior-point method, if it has them."""
        return None

    @cached_property
    def projection(self) -> Projection:
        def move_and_excess(v: Array) -> tuple[Array, Array]:
            move = self.project(v) - v
            return move, self.xp.abs(move)

        return ByFunction(self.runs, move_and_excess, self.center)

    def admissible(self, y: Array) -> Array:
        # Twice, since what is left of a y that lies mostly in the cone is rounding.
        return super().admissible(super().admissible(y))

    def inwards(self, u: Array) -> Array:
        if not self.has_metric:
            return 0 * u
        return -self._interior / self.runs.spread(self.runs.max(self.xp.abs(self._interior)))

    def away(self, z: Array) -> Array:
        return -self._interior

    def support_terms(self, y: Array) -> tuple[Array, None]:
        return 0 * y if self.center is None else y * self.center, None

    def price(self, y: Array) -> Array:
        return -self.members.sum(self.runs.sum(y * self._interior))

    def conic_form(self) -> Conic:
        size, cones = self.runs.total, self.standard_form()
        assert cones is not None
        return Conic([ConicRows(cones, -on_host(self.center, size), picks(np.arange(size), size, -1.0))])

    def recession(self) -> Self:
        return self._moved_to(None)

    def narrowed(self) -> Self:
        return self._moved_to(NARROWER * self._interior / self.weights**0.5)

    def _moved_to(self, center: Array | None) -> Self:
        other = copy.copy(self)
        other.center = center
        for name in ("projection", "unit"):
            vars(other).pop(name, None)
        return other

    def holds_ray(self, z: Array, sizes: Array, tolerance: float) -> Array:
        """Allow only for entries that cancel to nothing: twelve digits of a square are six of its root."""
        xp = self.xp
        errors = _ROUNDINGS * float(xp.finfo(z.dtype).eps) * self.runs.sum(sizes)
        return xp.all(self.contains(xp.where(xp.abs(z) <= tolerance * sizes, 0.0, z), errors))

    @cached_property
    def _interior(self) -> Array:
        interior: Array = self.backend.place.put(self.interior(), self.matrix.dtype)
        return interior

    @cached_property
    def _squares(self) -> tuple[Array, Array]:
        """The sum of the squares of each cone's entries of B, and the number of its rows that have any."""
        norms = self.xp.astype(self.matrix.row_norms(), self.matrix.dtype)
        return self.runs.sum(norms * norms), self.runs.sum(self.xp.astype(norms > 0, norms.dtype))

    @cached_property
    def weights(self) -> Operand:
        squares, rows = self._squares
        return self.runs.each(to_host(self.xp.where(squares > 0, rows / squares, 1.0)), self.matrix.dtype)

    @cached_property
    def unit(self) -> Operand:
        return self._entry_units()

    def _entry_units(self) -> Array:
        """Each entry counts as a row, with its offset as the side. One that is always zero goes by its cone."""
        xp, units = self.xp, self.xp.astype(self.matrix.row_norms(), self.matrix.dtype)
        if self.matrix.has_rows:
            units = tolerance_scale(xp, units, xp.astype(self.matrix.least_entries(), units.dtype))
        units = units if self.center is None else xp.maximum(units, xp.abs(self.center))
        least = 1 / self.runs.max(1 / xp.where(units > 0, units, math.inf))
        return xp.where(units > 0, units, self.runs.spread(xp.where(least < math.inf, _ALWAYS_ZERO * least, 0.0)))

    def _misses(self, z: Array, residual: Array) -> tuple[Array, Array]:
        """Return the excess of each cone, which is its distance, and its violation."""
        xp, runs = self.xp, self.runs
        return xp.sqrt(runs.sum(residual * residual)), runs.max(in_units(xp, xp.abs(residual), self.unit))

    def linearise(self, x: Array) -> Linearisation:
        """Use one function for all the cones of a part: the distance from them."""
        xp, z = self.xp, self.matrix.product(x)
        r = self.residual(z)
        distances = xp.sqrt(self.parts.sum(self.weights * r * r))
        outward = -self.weights * r / self.parts.spread(xp.where(distances > 0, distances, math.inf))
        rows = gradients(self.matrix, self.parts, outward)
        return Linearisation(distances, rows, 0.0, self._misses(z, r), self.members)


class FromCvxpy(NamedTuple):
    """How to make one constraint from the rows that CVXPY gives to its kind."""

    rows: NativeArray
    """The map from those rows to its own. Its transpose takes the multipliers back."""
    make: Callable[[NativeArray, NativeArray], "ConeConstraint"]
    """From B and the offset."""

    @classmethod
    def as_they_are(cls, count: int, make: Callable[[NativeArray, NativeArray], "ConeConstraint"]) -> "FromCvxpy":
        return cls(picks(np.arange(count), count), make)


class ConeConstraint(OnMatrix, Constraint):
    """`B @ x + offset` is cut into runs of `sizes`, and each run lies in a cone. A subclass names their kind."""

    _kind: ClassVar[type[Cones]]
    _in_cvxpy: ClassVar[str | None] = None
    """The name of CVXPY's constraint for this kind, if `_from_cvxpy` takes it."""

    def __init__(self, B: Any, offset: Any = 0, sizes: Any = None, *, name: str = "cone") -> None:
        self._take(B, offset, name)
        rows = int(self.B.shape[0])
        given = np.array([rows][:rows]) if sizes is None else to_host(checks.real_array("sizes", sizes))
        if given.ndim != 1:
            raise ValueError(f"sizes must be a list with the size of each cone, such as [3] * 100, not {sizes!r}")
        bad = ~(np.isfinite(given) & (given >= 1) & (given == np.floor(given)))
        checks.reject("sizes", given, bad, "cone", "a size is a whole number of at least 1")
        self.sizes = given.astype(np.int64)
        if self.sizes.sum() != rows:
            raise ValueError(f"sizes add up to {self.sizes.sum()}, but B has {rows} rows")

    def _take(self, B: Any, offset: Any, name: str) -> None:
        self._take_matrix(B, offset=offset)
        self.offset = self._row_vector("offset", offset, B)
        self.name = name

    @classmethod
    def _from_cvxpy(cls, dims: Any) -> list[FromCvxpy]:
        """List the constraints for the cones of this kind in CVXPY's `dims`."""
        raise NotImplementedError

    @property
    def _has_derivative(self) -> bool:
        return self._kind.projection is not Cones.projection

    def as_parts(self) -> list[Part]:
        return [Part(self._kind, self, self.B)] if self.sizes.size else []
