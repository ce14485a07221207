"""The squared distance from a set, known only through its projection."""

from abc import abstractmethod
from collections.abc import Sequence

from gpuproj.backends.protocol import Pass
from gpuproj.constraints import PlacedSet
from gpuproj.geometry.primitives import LinearMap
from gpuproj.helpers.arrays import Array, Namespace, Operand, ratio
from gpuproj.methods.limap.elements import Element
from gpuproj.methods.system import System


class ProjectedElement(Element):
    """A projection gives a slope and no curvature, so that comes from the last two slopes."""

    def __init__(self, system: System, matrix: LinearMap, weights: Operand, shift: Array | None) -> None:
        super().__init__(system, system.low)
        self.matrix, self._weights, self.shift = matrix, weights, shift

    @abstractmethod
    def _residual(self, v: Array) -> Array: ...

    def refresh(self, x: Array) -> None:
        self.z = self.matrix.product(x)

    def _at(self, t: Operand) -> tuple[Array, Array]:
        z, v = self.backend.elementwise(_along, self.z, self.w, t, 0.0 if self.shift is None else self.shift)
        return z, v

    def set_direction(self, p: Array) -> None:
        super().set_direction(p)
        self._last = 0.0, *self.backend.fused(_slope, self._y_at_x, self.w, 1.0)

    def slopes(self, t: Array) -> Sequence[Array]:
        (slope,) = self.backend.fused(_slope, self._residual(self._at(t)[1]), self.w, self._weights)
        (curvature,), self._last = self.backend.scalars(_secant, *self._last, t, slope), (t, slope)
        return slope, curvature

    def _evaluate(self, t: Operand) -> tuple[Array, Sequence[Array]]:
        """The shifted values, and the first four measures."""
        self._next, v = self._at(t)
        self.y = self.xp.empty_like(v)
        return v, self.backend.fused(_weighted, self._residual(v), self._weights, self.shift, out=[self.y])

    def accept(self) -> None:
        super().accept()
        self._y_at_x = self.y

    def update_multipliers(self, factor: float) -> None:
        self.shift = -factor * self.y / self._weights


class SetElement(ProjectedElement):
    def __init__(self, system: System, placed: PlacedSet, shift: Array | None = None) -> None:
        super().__init__(system, placed.matrix, placed.weights, shift)
        self._set = placed

    def _residual(self, v: Array) -> Array:
        return self._set.residual(v)

    def evaluate(self, t: Operand) -> Sequence[Operand]:
        return *self._evaluate(t)[1], self._set.error(self._next)


def _along(xp: Namespace, z: Array, w: Array, t: Array, shift: Array) -> tuple[Array, Array]:
    z = z + t * w
    return z, z + shift


def _slope(xp: Namespace, r: Array, w: Array, weights: Array) -> Pass:
    return (), (-weights * r * w,), ()


def _secant(xp: Namespace, t_before: Array, slope_before: Array, t: Array, slope: Array) -> tuple[Array]:
    return (ratio(xp, xp.abs(slope - slope_before), xp.abs(t - t_before)),)


def _weighted(xp: Namespace, r: Array, weights: Array, shift: Array) -> Pass:
    y, change = weights * r, r if shift is None else r + shift
    return (y,), (y * r, weights * change * change, y * r), (xp.sqrt(y * r),)
