"""A norm of `B @ x − center`."""

import math
from functools import cached_property
from typing import Any

from gpuproj.constraints.norms import NormBound
from gpuproj.geometry import conic
from gpuproj.geometry.affine import norm_epigraph
from gpuproj.geometry.curvature import Groups
from gpuproj.geometry.mapped import OnMatrix
from gpuproj.geometry.norms import PLAIN_ORDERS, OntoBall, VectorNorm, checked_order
from gpuproj.geometry.primitives import absolute_product, constant_rows
from gpuproj.geometry.runs import Runs
from gpuproj.geometry.stacking import Group, Part
from gpuproj.helpers.arrays import Array, NativeArray, Operand, ratio, shrunk
from gpuproj.objectives.base import PlacedTerm, StackedTerm, with_data_of


class Norm(OnMatrix, StackedTerm):
    """The term `‖B @ x − center‖`.

    Parameters
    ----------
    B
        The matrix or operator, in any form that `A` may take.
    center
        A number for each row of B, or one for all.
    order
        That of the norm: any number of at least 1, or `inf`.

    Examples
    --------
    >>> misfit = gpuproj.Norm([[1], [1], [1]], [1, 2, 9], order=1)
    >>> print(gpuproj.solve(minimize=misfit).x.round(2))
    [2.]
    """

    def __init__(self, B: Any, center: Any = 0, order: float = 2) -> None:
        self._take_matrix(B, center=center)
        self.center, self.order = self._row_vector("center", center, B), checked_order(order)

    def _part(self, factor: float) -> Part:
        return Part(_norms, self, self.B, factor, self.order)

    def _at_most(self, limit: float, name: str) -> list[Part]:
        return with_data_of(NormBound, self, radius=limit, name=name).as_parts()


class Lengths(OnMatrix, StackedTerm):
    """The sum of the lengths of many short vectors. `B @ x − center` has all their first entries, and so on."""

    def __init__(self, B: Any, center: Any, axes: int) -> None:
        self._take_matrix(B, center=center)
        self.center, self.axes = self._row_vector("center", center, B), axes

    def _part(self, factor: float) -> Part:
        # Each is placed alone, since a stack would need all first entries together.
        return Part(_lengths, self, self.B, factor, id(self))


def _lengths(group: Group) -> PlacedTerm:
    (term,) = group.owners
    group.runs = Runs(group.backend, [term.B.shape[0] // term.axes], term.axes)
    return PlacedNorm(group, group.joined("center"), VectorNorm(group.runs, 1), group.factors)


def _norms(group: Group) -> PlacedTerm:
    return PlacedNorm(group, group.joined("center"), VectorNorm(group.runs, group.owners[0].order), group.factors)


class PlacedNorm(PlacedTerm):
    """A sum of norms. Each is the most of uᵀ(B x − center) over a ball of the dual norm, whose radius is its factor."""

    has_faces = True

    def __init__(self, group: Group, center: Array | None, norm: VectorNorm, factors: NativeArray) -> None:
        super().__init__(group.backend, group.matrix, group.runs)
        self._radii, self._factors = factors, group.backend.place.put(factors, group.dtype)
        self._center, self._norm = center, norm
        self._dual_ball = self._norm.dual().ball(None, self._radii, group.dtype, inside=True)
        self.has_conic_form, self.has_many_cones = True, norm.order not in PLAIN_ORDERS
        is_curved = 1 < norm.order < math.inf or (norm.order == 1 and self.parts.axes > 1)
        self.faces = Groups(self.parts, by_arrow=norm.order == 1) if is_curved else None

    def proximal(self) -> OntoBall:
        return self._norm.dual().ball(self._center, self._radii * self._mean_squares, self.matrix.dtype, inside=True)

    @cached_property
    def largest_targets(self) -> Operand:  # type: ignore[override]
        return 0.0 if self._center is None else self.parts.spread(self.parts.max(self.backend.xp.abs(self._center)))

    def _offset(self, z: Array) -> Array:
        return z if self._center is None else z - self._center

    def _of(self, v: Array) -> Array:
        return self.backend.xp.sum(self._factors * self._norm.of(v))

    def value(self, x: Array, z: Array | None) -> Array:
        assert z is not None
        return self._of(self._offset(z))

    def tangent(self, x: Array) -> Array:
        slopes = self._norm.subgradient(self._offset(self.matrix.product(x)))
        return self._norm.times(slopes, self.parts.spread(self._factors))

    def admissible(self, u: Array) -> Array:
        # Rounding may leave the projection a little outside.
        is_plain, factors = self._norm.order in PLAIN_ORDERS, self._factors
        u = -self._dual_ball.residual(u) if is_plain else self._towards_ball(self._norm.counted(u))
        return self._norm.times(
            u, self.parts.spread(factors / self.backend.xp.maximum(self._norm.dual().of(u), factors))
        )

    def _towards_ball(self, u: Array) -> Array:
        """Take one step along the normal. Near the ball that is as good as a projection, which takes a search."""
        xp, dual, runs = self.xp, self._norm.dual(), self.parts
        normal = dual.subgradient(u)
        lengths = ratio(xp, xp.maximum(dual.of(u) - self._factors, 0.0), runs.sum(normal * normal))
        return shrunk(xp, u, runs.spread(lengths) * xp.abs(normal))

    def overshoot(self, u: Array) -> Array:
        return self.backend.xp.max(self._norm.dual().of(u) / self._factors)

    def support(self, u: Array) -> Array:
        return 0 * u if self._center is None else u * self._center

    def gain(self, x: Array, z: Array, u: Array, part: float, error: Array) -> Array:
        xp, offset = self.backend.xp, self._offset(z)
        eased = shrunk(xp, offset, error if self._center is None else error + part * xp.abs(self._center))
        falls = self._factors * (self._norm.of(offset) - self._norm.of(eased))
        return xp.sum(xp.maximum(falls - self.parts.sum(u * (offset - eased)), 0.0))

    def fixed_value(self, x: Array, is_fixed: Array) -> Operand:
        xp, is_constant = self.backend.xp, constant_rows(self.backend, self.matrix, is_fixed)
        if not bool(xp.any(is_constant)):
            return 0.0
        # What is left of the norm when every other row meets its target, which is the least that it can be.
        return self._of(xp.where(is_constant, self._offset(self.matrix.product(x)), 0.0))

    def conic_form(self) -> conic.Conic:
        if self.has_many_cones:
            center = conic.on_host(self._center, self.parts.total)
            return norm_epigraph(self.parts, self._norm.order, center).as_term(self._radii)
        return conic.norms(self.parts, self._norm.order, self._center, factors=self._radii)

    def slopes(self) -> Array:
        # With multipliers that are all alike, on the edge of their ball.
        xp, ones = self.backend.xp, self._full(1)
        each = self._factors / xp.maximum(self._norm.dual().of(ones), 1.0)
        top = xp.max(each)
        return top * xp.sqrt(self.matrix.column_squares(self._norm.times(ones, self.parts.spread((each / top) ** 2))))

    def far_slope(self, ray: Array) -> tuple[Operand, Operand]:
        return self._of(self.matrix.product(ray)), self._of(absolute_product(self.backend, self.matrix, ray))
