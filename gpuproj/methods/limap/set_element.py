"""The squared distance from sets, known only through their projection."""

from collections.abc import Sequence
from functools import cached_property

from gpuproj.backends.protocol import HessianTerm, Matrix, Pass, gram_of
from gpuproj.constraints import PlacedSet
from gpuproj.geometry.curvature import CurvatureMap
from gpuproj.geometry.maps import base_of
from gpuproj.geometry.primitives import LinearMap
from gpuproj.geometry.projection import Projection
from gpuproj.helpers.arrays import Array, Namespace, Operand
from gpuproj.methods.limap.elements import Element, secant
from gpuproj.methods.limap.function_element import FunctionElement
from gpuproj.methods.limap.projector import Projector
from gpuproj.methods.system import System


class ProjectedElement(Element):
    """A projection gives a slope and no curvature, so that comes from the last two slopes."""

    def __init__(
        self, system: System, matrix: LinearMap, projection: Projection, weights: Operand, shift: Array | None
    ) -> None:
        super().__init__(system, matrix, system.empty(matrix.shape[0]))
        self.shift, self._weights, self._projection = shift, weights, projection
        self._projector, self._block_weights = Projector(system, projection), projection.runs.blocks(weights)[0]
        self._y_at_x, self._spare = self.y, system.empty(matrix.shape[0])

    def refresh(self, x: Array) -> None:
        self.z = self.step_map.product(x, self.z)

    def start_line(self) -> None:
        self._last: tuple[Operand, Array] | None = None

    def locate(self, t: Operand, *, measure: bool = False) -> None:
        self._projector.locate(self.z, self.w, t, self.shift)

    def slopes(self, t: Array) -> Sequence[Array]:
        slope, *at_x = self._projector.slopes(self.w, self._block_weights, None if self._last else self._y_at_x)
        (curvature,), self._last = self.backend.scalars(secant, *self._last or (0.0, *at_x), t, slope), (t, slope)
        return slope, curvature

    def _measures(self, t: Operand, unit: Operand | None = None) -> Sequence[Array]:
        self.y = self._spare
        return self._projector.measures(self.z, self.w, t, self.shift, self._block_weights, unit, (self._next, self.y))

    def accept(self) -> None:
        super().accept()
        self._y_at_x, self._spare = self.y, self._y_at_x

    def update_multipliers(self, factor: float) -> None:
        assert self.shift is not None
        self.backend.fused(_shifts, self.y, self._weights, factor, out=[self.shift])

    def hessian(self) -> HessianTerm:
        diagonal, updates = self._projection.curvature(self._offsets())
        if self._projection.has_room and not updates and isinstance(base_of(self.matrix), Matrix):
            return gram_of(self.matrix, self._weights * diagonal)
        updates = [each._replace(u=self._weights**0.5 * each.u) for each in updates]
        return HessianTerm(self._stored, self._weights * diagonal, updates)

    def hessian_map(self) -> CurvatureMap:
        matrix, weights, (diagonal, times) = self.matrix, self._weights, self._projection.curvature_map(self._offsets())
        squares = matrix.column_squares(weights * diagonal)
        return CurvatureMap(squares, lambda p: matrix.transposed(weights * times(matrix.product(p))))

    def has_hessian(self) -> bool:
        return self._projection.has_curvature(self._offsets())

    def _offsets(self) -> Array:
        return self._projection.offset(self.z if self.shift is None else self.z + self.shift)

    @cached_property
    def _stored(self) -> Matrix:
        return self.backend.stored(self.matrix)


class SetElement(ProjectedElement):
    def __init__(self, system: System, placed: PlacedSet, shift: Array | None = None) -> None:
        super().__init__(system, placed.matrix, placed.projection, placed.weights, shift)
        self._unit, self.may_be_inactive = placed.unit, placed.projection.has_room
        self._is_measured_apart = shift is not None and not placed.projection.is_costly
        self._unshifted = Projector(system, placed.projection) if self._is_measured_apart else self._projector

    def within_reach(self, moved: Array, margin: Array) -> Array:
        if not self.may_be_inactive:
            return super().within_reach(moved, margin)
        near = self._projection.room(self._offsets()) <= self.xp.abs(moved) + margin / self._weights**0.5
        return near if self.shift is None else near | (self.shift != 0)

    def locate(self, t: Operand, *, measure: bool = False) -> None:
        super().locate(t)
        if measure and self._is_measured_apart:
            self._unshifted.locate(self.z, self.w, t, None)

    def evaluate(self, t: Operand) -> Sequence[Operand]:
        squares, _, change, most, *found = self._measures(t, None if self._is_measured_apart else self._unit)
        violation = found[0] if found else self._unshifted.violation(self._unit)
        return squares, change, squares, *self.backend.scalars(_root, most), violation


def set_element(system: System, placed: PlacedSet, multipliers: Array | None = None) -> Element:
    """Make the element for a set. With an objective it has multipliers, in the set's own units."""
    if placed.is_function:
        return FunctionElement(system, placed, multipliers)
    return SetElement(system, placed, None if multipliers is None else multipliers / placed.weights)


def _root(xp: Namespace, square: Array) -> tuple[Array]:
    return (xp.sqrt(square),)


def _shifts(xp: Namespace, y: Array, weights: Array, factor: Array) -> Pass:
    return (-factor * y / weights,), (), ()
