"""Differentiable terms as elements of f. They need no multipliers, since LIMAP follows their gradients."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from gpuproj.backends.protocol import Pass
from gpuproj.geometry.primitives import LinearMap
from gpuproj.geometry.scalar import ScalarFunction, once_for_each
from gpuproj.helpers.arrays import Array, Namespace, Operand
from gpuproj.methods.limap.elements import Element, SecantElement
from gpuproj.methods.system import System
from gpuproj.objectives.base import GradientTerm
from gpuproj.objectives.loss import PlacedLoss


class LossElement(Element):
    """A loss whose formulas are fused with the line search."""

    def __init__(self, system: System, term: PlacedLoss, weight: float) -> None:
        super().__init__(system, term.matrix, system.empty(term.matrix.shape[0]))
        self._term, self._weight, self._passes = term, weight, _passes_of(term.function)

    def refresh(self, x: Array) -> None:
        self.z = self.step_map.product(x, self.z)

    def slopes(self, t: Array) -> Sequence[Array]:
        term = self._term
        return self.backend.fused(self._passes.slopes, self.z, self.w, t, self._weight, term.factors, *term.data)

    def evaluate(self, t: Operand) -> Sequence[Operand]:
        arguments = self.z, self.w, t, self._weight, self._term.factors, *self._term.data
        return *self.backend.fused(self._passes.values, *arguments, out=(self._next, self.y)), 0.0, 0.0, 0.0, 0.0

    def update_multipliers(self, factor: float) -> None:
        self._weight *= factor

    def gram(self) -> tuple[LinearMap, Array]:
        return self.matrix, self._weight * self._term.curvatures_at(self.z)


class _Passes(NamedTuple):
    slopes: Callable[..., Pass]
    values: Callable[..., Pass]


@once_for_each
def _passes_of(function: ScalarFunction) -> _Passes:
    def loss_slopes(xp: Namespace, z: Array, w: Array, t: Array, weight: Array, factors: Array, *data: Any) -> Pass:
        z, weighted = z + t * w, weight * factors * w
        return (), (weighted * function.derivative(xp, z, *data), weighted * w * function.curvature(xp, z, *data)), ()

    def loss_values(xp: Namespace, z: Array, w: Array, t: Array, weight: Array, factors: Array, *data: Any) -> Pass:
        z, weight = z + t * w, weight * factors
        return (z, -weight * function.derivative(xp, z, *data)), (2 * weight * function.value(xp, z, *data),), ()

    return _Passes(loss_slopes, loss_values)


class GradientElement(SecantElement):
    """A term that is called on whole vectors, such as a user's."""

    def __init__(self, system: System, term: GradientTerm, weight: float) -> None:
        super().__init__(system, term.matrix)
        self._term, self._weight = term, weight

    def locate(self, t: Operand, *, measure: bool = False) -> None:
        self._at = self._moved(t, is_x=not self._term.has_map)
        self.y = -self._weight * self._term.slopes_at(self._at)

    def evaluate(self, t: Operand) -> Sequence[Operand]:
        return 2 * self._weight * self._term.value(self._at, self._at), 0.0, 0.0, 0.0, 0.0

    def update_multipliers(self, factor: float) -> None:
        self._weight *= factor

    def gram(self) -> tuple[LinearMap, Array]:
        return self.matrix, self._weight * self._term.curvatures_at(self.z)

    def has_hessian(self) -> bool:
        return self._term.has_curvatures
