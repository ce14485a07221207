"""Bounds on a norm."""

from typing import Any

from gpuproj.constraints.base import Constraint, Placed, PlacedSet, Slab
from gpuproj.geometry.mapped import OnMatrix
from gpuproj.geometry.maps import Identity
from gpuproj.geometry.norms import VectorNorm, checked_order
from gpuproj.geometry.primitives import LinearMap, Primitives
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, place_of
from gpuproj.helpers.foreign import tensor_device


class Ball(Constraint):
    """‖x − center‖ <= radius. A scalar `center` stands for that value in every variable."""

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

    def bind(self, backend: Primitives, dtype: Any, n: int, tol: float) -> list[Placed]:
        center = backend.place.put(self.center, dtype)
        return [NormBall(backend, Identity(backend, n, dtype), center, self.radius, VectorNorm(backend, 2))]


class NormBound(OnMatrix, Constraint):
    """‖B @ x − center‖ <= radius, in the norm of `order` 1, 2 or inf. B may take any form that A may."""

    order = 2.0

    def __init__(self, B: Any, center: Any, radius: float, order: float = 2, *, name: str = "norm bound") -> None:
        self._take_matrix(B, center=center)
        self.center, self.radius = (
            self._row_vector("center", center, B),
            checks.real_number("radius", radius, closed=True),
        )
        self.order, self.name = checked_order(order), name

    def bind(self, backend: Primitives, dtype: Any, n: int, tol: float) -> list[Placed]:
        if not self.B.shape[0]:
            return []
        matrix, center = backend.matrix(self.B, dtype), backend.place.put(self.center, dtype)
        return [NormBall(backend, matrix, center, self.radius, VectorNorm(backend, self.order))]


class NormBall(PlacedSet):
    def __init__(
        self, backend: Primitives, matrix: LinearMap, center: Array | None, radius: float, norm: VectorNorm
    ) -> None:
        super().__init__(backend, matrix)
        self._center, self.side, self._norm = center, radius, norm

    def _offset(self, z: Array) -> Array:
        return z if self._center is None else z - self._center

    def residual(self, z: Array) -> Array:
        return -self._norm.outside(self._offset(z), self.side)

    def support(self, y: Array) -> Array:
        reach = self.xp.reshape(self.side * self.price(y), (1,))
        return reach if self._center is None else self.xp.concat([y * self._center, reach])

    def recession(self) -> PlacedSet:
        return Slab(self.backend, self.matrix, 0.0, 0.0)

    def excess(self, z: Array) -> Array:
        return self._norm.of(self._offset(z)) - self.side

    def outward(self, z: Array) -> Array:
        return self._norm.subgradient(self._offset(z))

    def price(self, y: Array) -> Array:
        return self._norm.dual().of(y)
