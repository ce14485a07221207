"""The base class for a user's own convex set."""

import copy
import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np

from gpuproj.constraints.base import Constraint, Linearisation, PlacedSet, Slab
from gpuproj.geometry.mapped import OnMatrix
from gpuproj.geometry.projection import ByFunction, Projection
from gpuproj.geometry.stacking import Group, Part
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, ratio
from gpuproj.helpers.foreign import as_given

# The two functions have to agree to this part of their terms, which leaves room for an iterative projection.
_AGREEMENT = 1e-6
# The sizes of the points at which that is checked.
_TRIAL_SIZES = (1e-3, 1.0, 1e3, 1e6)


class ConvexSet(OnMatrix, Constraint):
    """`B @ x` lies in a closed convex set C. A subclass gives the projection onto C, and its support function.

    B may take any form that A may, and by default is the identity. Both functions get a copy of a vector, in the array
    library and the precision that the solve runs on. They are checked against each other before each solve.

    Parameters
    ----------
    B
        The matrix or operator. By default it is the identity.
    name
        What the report calls it.

    Examples
    --------
    >>> class Cube(gpuproj.ConvexSet):
    ...     def project(self, z):
    ...         return z.clip(-1, 1)
    ...
    ...     def support(self, y):
    ...         return abs(y).sum()
    >>> print(gpuproj.solve([[1, 1]], lower=3, constraints=[Cube()]).status)
    infeasible
    """

    B: Any = None
    name = "convex set"
    is_polyhedral = False
    """Set it if C has no curved boundary. Otherwise a ray is accepted only if it leaves `B @ x` as it is."""
    _device: str | None = None

    def __init__(self, B: Any = None, *, name: str | None = None) -> None:
        self.name = name or type(self).__name__
        if B is not None:
            self._take_matrix(B)

    @abstractmethod
    def project(self, z: Any) -> Any:
        """The point of C that is nearest to z."""

    @abstractmethod
    def support(self, y: Any) -> Any:
        """The largest yᵀz for z in C. It is only asked for a y that is within rounding of one where that is finite."""

    def on_tensors(self, device: str) -> Self:
        other = copy.copy(self)
        other._device = device
        return other

    def as_parts(self) -> list[Part]:
        return [Part(_UsersSet, self, self.B, variant=object())] if self.B is None or self.B.shape[0] else []


class _UsersSet(PlacedSet):
    has_faces = True

    def __init__(self, group: Group) -> None:
        super().__init__(group.backend, group.matrix, group.runs)
        self._source = group.owners[0]
        if group.dtype == self.xp.float64:
            self.check()

    def _call(self, function: str, vector: Array, shape: tuple[int, ...]) -> Array:
        source = self._source
        value = getattr(source, function)(as_given(self.xp.asarray(vector, copy=True), source._device))
        value = self.backend.place.put(checks.real_array(f"{function} of {source.name!r}", value), vector.dtype)
        if tuple(value.shape) != shape:
            raise ValueError(f"{function} of {source.name!r} must return shape {shape}, not {tuple(value.shape)}")
        return self.xp.asarray(value)

    def project(self, z: Array) -> Array:
        return self._call("project", z, tuple(z.shape))

    @cached_property
    def projection(self) -> Projection:
        return ByFunction(self.parts, self._move_and_excess)

    def _move_and_excess(self, z: Array) -> tuple[Array, Array]:
        """The side of the half-space counts as a row's does, so the excess is less where that side is large."""
        distance, normal, side = self._half_space(z)
        return -distance * normal, distance * self.unit / self.xp.maximum(side, self.unit)

    def residual(self, z: Array) -> Array:
        return self.project(z) - z

    def support_terms(self, y: Array) -> tuple[Array, Array]:
        return 0 * y, self.xp.reshape(self._call("support", y, ()), (1,))

    def admissible(self, y: Array) -> Array:
        # Twice, since what is left of a y that lies mostly in the recession cone is rounding.
        cone = _RecessionCone(self)
        return -cone.residual(-cone.residual(y))

    def recession(self) -> PlacedSet:
        return _RecessionCone(self) if self._source.is_polyhedral else self._slab(0.0, 0.0)

    def price(self, y: Array) -> Array:
        return self.xp.sqrt(self.parts.sum(y * y))

    def linearise(self, x: Array) -> Linearisation:
        distance, normal, side = self._half_space(self.matrix.product(x))
        return Linearisation(self.xp.reshape(distance, (1,)), self.matrix.transposed(normal)[None, :], side)

    def _half_space(self, z: Array) -> tuple[Array, Array, Array]:
        """The one that holds the set and is furthest from z: its distance, its unit normal and the size of its side."""
        xp, dot, nearest = self.xp, self.backend.dot, self.project(z)
        distance = xp.sqrt(dot(z - nearest, z - nearest))
        normal = ratio(xp, z - nearest, distance)
        return distance, normal, xp.abs(dot(normal, nearest))

    def check(self) -> None:
        """If p is the projection of z, the support of z − p is reached at p. A proof rests on that being so."""
        xp, dot, name = self.xp, self.backend.dot, self._source.name
        trial = self.backend.place.put(np.random.default_rng(0).normal(size=self.matrix.shape[0]))
        for z in (sign * size * trial for size in _TRIAL_SIZES for sign in (1, -1)):
            nearest = self.project(z)
            checks.require_finite(f"project of {name!r}", nearest)
            y, size = z - nearest, math.sqrt(float(dot(nearest, nearest)))
            length, expected = math.sqrt(float(dot(y, y))), float(dot(y, nearest))
            if length <= _AGREEMENT * size or not length:
                continue
            if not abs((found := float(xp.sum(self.support(y)))) - expected) <= _AGREEMENT * length * (size + length):
                raise ValueError(
                    f"project and support of {name!r} do not describe the same convex set. With p = project(z) and "
                    f"y = z − p, support(y) must equal y @ p, but for one z they are {found:.9g} and {expected:.9g}"
                )


class _RecessionCone(Slab):
    """Its projection is the limit of project(t z) / t."""

    def __init__(self, whole: _UsersSet) -> None:
        super().__init__(whole.backend, whole.matrix, 0.0, 0.0)
        self._whole = whole

    @cached_property
    def projection(self) -> Projection:
        return ByFunction(self.parts, lambda z: (move := self.residual(z), self.xp.abs(move)))

    def residual(self, z: Array) -> Array:
        xp, limits = self.xp, self.xp.finfo(z.dtype)
        top = xp.max(xp.abs(z))
        # A power of two, which rounds nothing, and as large as leaves room for the user's squares.
        t = 2.0 ** xp.floor(math.log2(float(limits.max)) / 3 - xp.log2(xp.where(top > 0, top, xp.ones_like(top))))
        limit = self._whole.project(t * z) / t
        # What is left of the set's own distance from the origin is no part of the limit, least of all for z = 0.
        return xp.where((xp.abs(limit) > float(limits.eps) ** 2 * top) & (top > 0), limit, 0.0) - z
