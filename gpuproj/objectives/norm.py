"""A norm of `B @ x − center`."""

from functools import cached_property
from typing import Any

from gpuproj.geometry.mapped import OnMatrix
from gpuproj.geometry.norms import VectorNorm, checked_order
from gpuproj.geometry.primitives import LinearMap, Primitives, absolute_product, constant_rows, mean_square_row
from gpuproj.helpers.arrays import Array, Operand, shrunk
from gpuproj.objectives.base import PlacedTerm, Term


class Norm(OnMatrix, Term):
    """‖B @ x − center‖, in the norm of `order` 1, 2 or inf. B may take any form that A may."""

    def __init__(self, B: Any, center: Any = 0, order: float = 2) -> None:
        self._take_matrix(B, center=center)
        self.center, self.order = self._row_vector("center", center, B), checked_order(order)

    def place(self, backend: Primitives, dtype: Any, n: int, factor: float) -> PlacedTerm:
        center = backend.place.put(self.center, dtype)
        return PlacedNorm(backend, backend.matrix(self.B, dtype), factor, center, VectorNorm(backend, self.order))


class PlacedNorm(PlacedTerm):
    """The most of uᵀ(B x − center) over a ball of the dual norm."""

    matrix: LinearMap
    has_faces = True

    def __init__(
        self, backend: Primitives, matrix: LinearMap, factor: float, center: Array | None, norm: VectorNorm
    ) -> None:
        self.backend, self.matrix, self.factor, self._center = backend, matrix, factor, center
        self.norm, self.dual_norm = norm, norm.dual()

    @cached_property
    def weights(self) -> float:
        return 1 / mean_square_row(self.backend, self.matrix)

    @cached_property
    def column_squares(self) -> Array:
        return self.matrix.column_squares(
            self.backend.place.full(self.matrix.shape[0], self.weights, self.matrix.dtype)
        )

    @cached_property
    def largest_target(self) -> float:  # type: ignore[override]
        return 0.0 if self._center is None else float(self.backend.xp.max(self.backend.xp.abs(self._center)))

    def offset(self, z: Array) -> Array:
        return z if self._center is None else z - self._center

    def value(self, x: Array, z: Array | None) -> Array:
        assert z is not None
        return self.factor * self.norm.of(self.offset(z))

    def tangent(self, x: Array) -> Array:
        return self.factor * self.norm.subgradient(self.offset(self.matrix.product(x)))

    def admissible(self, u: Array) -> Array:
        # On a device the projection takes a fixed number of steps, and may end a little outside.
        u = self.dual_norm.inside(u, self.factor)
        return u * (self.factor / self.backend.xp.maximum(self.dual_norm.of(u), self.factor))

    def support(self, u: Array) -> Array:
        return 0 * u if self._center is None else u * self._center

    def gain(self, x: Array, z: Array, u: Array, part: float, error: Array) -> Array:
        xp, offset = self.backend.xp, self.offset(z)
        eased = shrunk(xp, offset, error if self._center is None else error + part * xp.abs(self._center))
        return self.factor * (self.norm.of(offset) - self.norm.of(eased)) - self.backend.dot(u, offset - eased)

    def fixed_value(self, x: Array, is_fixed: Array) -> Operand:
        xp, is_constant = self.backend.xp, constant_rows(self.backend, self.matrix, is_fixed)
        if not bool(xp.any(is_constant)):
            return 0.0
        # What is left of the norm when every other row meets its target, which is the least that it can be.
        return self.factor * self.norm.of(xp.where(is_constant, self.offset(self.matrix.product(x)), 0.0))

    def slopes(self) -> Array:
        ones = self.backend.place.full(self.matrix.shape[0], 1, self.matrix.dtype)
        # With multipliers that are all alike, on the edge of their ball.
        each = self.factor / max(1.0, float(self.dual_norm.of(ones)))
        return each * self.backend.xp.sqrt(self.column_squares / self.weights)

    def curvatures(self) -> float:
        return 0.0

    def flat_along(self) -> list[tuple[LinearMap, Operand, Operand]]:
        return []

    def far_slope(self, ray: Array) -> tuple[Operand, Operand]:
        images = self.matrix.product(ray), absolute_product(self.backend, self.matrix, ray)
        slope, size = (self.factor * self.norm.of(image) for image in images)
        return slope, size
