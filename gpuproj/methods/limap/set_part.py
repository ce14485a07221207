"""The squared distance from a set, known only through its projection."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

from gpuproj.backends.protocol import Pass
from gpuproj.constraints import PlacedSet
from gpuproj.geometry.workplace import LinearMap
from gpuproj.helpers.arrays import Array, ratio
from gpuproj.methods.limap.parts import Part
from gpuproj.methods.system import System


class ProjectedPart(Part):
    """A projection gives a slope and no curvature, so that comes from the last two slopes."""

    def __init__(self, system: System, matrix: LinearMap, weights: Array | float, shift: Array | None) -> None:
        super().__init__(system, None)
        self.matrix, self._weights, self.shift = matrix, weights, shift

    @abstractmethod
    def _residual(self, v: Array) -> Array: ...

    def refresh(self, x: Array) -> None:
        self.z = self.matrix.product(x)

    def _at(self, t: Array) -> tuple[Array, Array]:
        z, v = self.backend.elementwise(_along, self.z, self.w, t, 0.0 if self.shift is None else self.shift)
        return z, v

    def aim(self, p: Array) -> None:
        super().aim(p)
        self._last = 0.0, *self.backend.fused(_slope, self._y_at_x, self.w, 1.0)

    def slopes(self, t: Array) -> Sequence[Array]:
        (slope,) = self.backend.fused(_slope, self._residual(self._at(t)[1]), self.w, self._weights)
        (curvature,), self._last = self.backend.scalars(_secant, *self._last, t, slope), (t, slope)
        return slope, curvature

    def _visit(self, t: Array) -> tuple[Array, Sequence[Array]]:
        """The shifted values, and the first four measures."""
        self._next, v = self._at(t)
        self.y = self.xp.empty_like(v)
        return v, self.backend.fused(_weighted, self._residual(v), self._weights, self.shift, out=[self.y])

    def stay(self) -> None:
        super().stay()
        self._y_at_x = self.y

    def renew(self, factor: float) -> None:
        self.shift = -factor * self.y / self._weights


class SetPart(ProjectedPart):
    def __init__(self, system: System, placed: PlacedSet, shift: Array | None = None) -> None:
        super().__init__(system, placed.matrix, placed.weights, shift)
        self._set = placed

    def _residual(self, v: Array) -> Array:
        return self._set.residual(v)

    def visit(self, t: Array) -> Sequence[Array]:
        return *self._visit(t)[1], self._set.error(self._next)


def _along(xp: Any, z: Array, w: Array, t: Array, shift: Array) -> tuple[Array, Array]:
    z = z + t * w
    return z, z + shift


def _slope(xp: Any, r: Array, w: Array, weights: Array) -> Pass:
    return (), (-weights * r * w,), ()


def _secant(xp: Any, t_before: Array, slope_before: Array, t: Array, slope: Array) -> tuple[Array]:
    return (ratio(xp, xp.abs(slope - slope_before), xp.abs(t - t_before)),)


def _weighted(xp: Any, r: Array, weights: Array, shift: Array) -> Pass:
    y, change = weights * r, r if shift is None else r + shift
    return (y,), (y * r, weights * change * change, y * r), (xp.sqrt(y * r),)
