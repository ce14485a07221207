"""Bounds on a norm."""

from functools import cached_property
from typing import Any

from gpuproj.constraints.base import Constraint, PlacedSet
from gpuproj.geometry import conic
from gpuproj.geometry.affine import norm_epigraph
from gpuproj.geometry.mapped import OnMatrix
from gpuproj.geometry.norms import PLAIN_ORDERS, VectorNorm, checked_order
from gpuproj.geometry.projection import Projection
from gpuproj.geometry.stacking import Group, Part
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, place_of
from gpuproj.helpers.foreign import tensor_device


class Ball(Constraint):
    """The constraint `‖x − center‖ <= radius`.

    Parameters
    ----------
    center
        A vector, or one number for every variable.
    radius
        A number of at least zero.
    name
        What the report calls it.

    Examples
    --------
    >>> ball = gpuproj.Ball(0, 5)
    >>> print(gpuproj.solve(constraints=[ball], minimize=gpuproj.Distance([6, 8])).x.round(2))
    [3. 4.]
    """

    def __init__(self, center: Any, radius: float, *, name: str = "ball") -> None:
        self._note_labels(center=center)
        self.tensor_device, center = tensor_device(center), checks.real_array("center", center)
        checks.require_finite("center", center)
        xp = place_of(center).xp
        center = xp.reshape(center, (-1,)) if center.ndim > 1 else center
        self.center = self.data = xp.astype(center, xp.float64, copy=True)
        self.radius = checks.real_number("radius", radius, closed=True)
        self.size = center.shape[0] if center.ndim else None
        self.name = name

    def as_parts(self) -> list[Part]:
        return [Part(_balls, self)]


class NormBound(OnMatrix, Constraint):
    """The constraint `‖B @ x − center‖ <= radius`.

    Parameters
    ----------
    B
        The matrix or operator, in any form that `A` may take.
    center
        A number for each row of B, or one for all.
    radius
        A number of at least zero.
    order
        That of the norm: any number of at least 1, or `inf`.
    name
        What the report calls it.

    Examples
    --------
    >>> budget = gpuproj.NormBound(np.eye(2), 0, 2, order=1)
    >>> print(gpuproj.solve(constraints=[budget], minimize=gpuproj.Distance([3, 2])).x.round(2))
    [1.5 0.5]
    """

    order = 2.0

    def __init__(self, B: Any, center: Any, radius: float, order: float = 2, *, name: str = "norm bound") -> None:
        self._take_matrix(B, center=center)
        self.center, self.radius = (
            self._row_vector("center", center, B),
            checks.real_number("radius", radius, closed=True),
        )
        self.order, self.name = checked_order(order), name

    def as_parts(self) -> list[Part]:
        return [Part(_balls, self, self.B, variant=self.order)] if self.B.shape[0] else []


def _balls(group: Group) -> PlacedSet:
    order = getattr(group.owners[0], "order", 2)
    return NormBalls(group, group.joined("center"), [each.radius for each in group.owners], order)


class NormBalls(PlacedSet):
    def __init__(self, group: Group, center: Array | None, radii: list[float], order: float) -> None:
        super().__init__(group.backend, group.matrix, group.runs, radii)
        self._center, self._norm = center, VectorNorm(self.parts, order)
        self.has_conic_form, self.has_many_cones = True, order not in PLAIN_ORDERS
        self._radii: Array = group.backend.place.put(radii, group.dtype)

    @cached_property
    def projection(self) -> Projection:
        return self._norm.ball(self._center, self._sides, self.matrix.dtype)

    def support_terms(self, y: Array) -> tuple[Array, Array]:
        return 0 * y if self._center is None else y * self._center, self._radii * self.price(y)

    def conic_form(self) -> conic.Conic:
        if self.has_many_cones:
            center = conic.on_host(self._center, self.parts.total)
            return norm_epigraph(self.parts, self._norm.order, center).at_most(self._sides)
        return conic.norms(self.parts, self._norm.order, self._center, radii=self._sides)

    def recession(self) -> PlacedSet:
        return self._slab(0.0, 0.0)

    def excess(self, z: Array) -> Array:
        return self._norm.of(self.projection.offset(z)) - self._radii

    def outward(self, z: Array) -> Array:
        return self._norm.subgradient(self.projection.offset(z))

    def price(self, y: Array) -> Array:
        return self._norm.dual().of(y)
