"""A norm of `B @ x − center`."""

from functools import cached_property
from typing import Any

from gpuproj.geometry.mapped import OnMatrix
from gpuproj.geometry.norms import VectorNorm, checked_order
from gpuproj.geometry.workplace import LinearMap, Workplace, mean_square_row
from gpuproj.helpers.arrays import Array
from gpuproj.objectives.base import PlacedTerm, Term


class Norm(OnMatrix, Term):
    """‖B @ x − center‖, in the norm of `order` 1, 2 or inf. B may take any form that A may."""

    def __init__(self, B: Any, center: Any = 0, order: float = 2) -> None:
        self._take_matrix(B, center)
        self.center, self.order = self._row_vector("center", center, B), checked_order(order)

    def place(self, backend: Workplace, dtype: Any, n: int, factor: float) -> PlacedTerm:
        center = backend.place.put(self.center, dtype)
        return PlacedNorm(backend, backend.matrix(self.B, dtype), factor, center, VectorNorm(backend, self.order))


class PlacedNorm(PlacedTerm):
    """The most of uᵀ(B x − center) over a ball of the dual norm. So it has multipliers u, as a constraint has."""

    def __init__(
        self, backend: Workplace, matrix: LinearMap, factor: float, center: Array | None, norm: VectorNorm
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

    def offset(self, z: Array) -> Array:
        return z if self._center is None else z - self._center

    def value(self, x: Array) -> Array:
        return self.factor * self.norm.of(self.offset(self.matrix.product(x)))

    def minorant(self, x: Array, dual: Array | None) -> tuple[Array, Array]:
        xp, offset = self.backend.xp, self.offset(self.matrix.product(x))
        u = self.factor * self.norm.subgradient(offset) if dual is None else dual
        u = u * (self.factor / xp.maximum(self.dual_norm.of(u), self.factor))
        return self.backend.dot(u, offset), self.matrix.transposed(u)

    def slopes(self) -> Array:
        ones = self.backend.place.full(self.matrix.shape[0], 1, self.matrix.dtype)
        # With multipliers that are all alike, on the edge of their ball.
        each = self.factor / max(1.0, float(self.dual_norm.of(ones)))
        return each * self.backend.xp.sqrt(self.column_squares / self.weights)

    def curvatures(self) -> float:
        return 0.0

    def flat_along(self) -> list[tuple[LinearMap, Array, Array]]:
        return []

    def far_slope(self, ray: Array) -> tuple[Array, Array]:
        slope = self.factor * self.norm.of(self.matrix.product(ray))
        return slope, slope
