"""The terms of an objective as elements of f, each multiplied by the objective's weight."""

from collections.abc import Sequence
from typing import NamedTuple, cast

from gpuproj.backends.protocol import HessianTerm, Matrix, Pass
from gpuproj.geometry.curvature import CurvatureMap
from gpuproj.geometry.maps import Identity
from gpuproj.helpers.arrays import Array, Namespace, Operand
from gpuproj.methods.limap.elements import Element
from gpuproj.methods.limap.set_element import ProjectedElement
from gpuproj.methods.limap.smooth_elements import GradientElement, LossElement
from gpuproj.methods.limap.squares_elements import squares_element
from gpuproj.methods.system import System
from gpuproj.objectives import PlacedQuadratic, PlacedSquares, PlacedTerm
from gpuproj.objectives.base import GradientTerm
from gpuproj.objectives.loss import PlacedLoss


class TermElements(NamedTuple):
    """Makes the element that a term chooses."""

    system: System
    weight: float
    multipliers: Array | None

    def proximal(self, term: PlacedTerm) -> Element:
        return ProximalElement(self.system, term, self.weight, self.multipliers)

    def squared_distances(self, term: PlacedSquares) -> Element:
        return squares_element(self.system, term, self.weight)

    def quadratic(self, term: PlacedQuadratic) -> Element:
        return QuadraticElement(self.system, term, self.weight)

    def smooth_loss(self, term: PlacedLoss) -> Element:
        return LossElement(self.system, term, self.weight)

    def gradient(self, term: GradientTerm) -> Element:
        return GradientElement(self.system, term, self.weight)


class ProximalElement(ProjectedElement):
    """The Moreau envelope of any term. Its gradient is the weighted move of the term's proximal map."""

    def __init__(self, system: System, term: PlacedTerm, weight: float, dual: Array | None) -> None:
        zeros, self._proximal = system.backend.place.full(term.matrix.shape[0], 0, system.matrix.dtype), term.proximal()
        self._proximal.stretch(weight)
        shift = zeros if dual is None else weight / term.weights * dual
        super().__init__(system, term.matrix, self._proximal, term.weights, shift)

    def evaluate(self, t: Operand) -> Sequence[Operand]:
        squares, envelope, change, _ = self._measures(t)
        return envelope, change, squares, 0.0, 0.0

    def update_multipliers(self, factor: float) -> None:
        super().update_multipliers(factor)
        self._proximal.stretch(factor)


class QuadraticElement(Element):
    """Its z is x itself, and it keeps the gradient, which moves linearly too."""

    def __init__(self, system: System, term: PlacedQuadratic, weight: float) -> None:
        n = system.low.shape[0]
        super().__init__(system, Identity(system.backend, n, system.matrix.dtype), system.empty(n))
        self.term, self._weight, self._next_gradient = term, weight, system.empty(n)
        self._diagonal: Operand = term.factor if term.has_map else term.weights
        """The Hessian's product with p is this times `_curved`."""
        self._direction: Array | None = None

    def refresh(self, x: Array) -> None:
        term, away = self.term, x - self.term.point
        self.z = self.xp.asarray(x, copy=True)
        self._gradient = term.cost + self._diagonal * (term.matrix.product(away) if term.has_map else away)
        if self._direction is not None:
            term.check_curvature(term.factor * self.backend.dot(self._direction, self._image), self._direction)

    def clear_direction(self) -> None:
        self.w = self._curved = self.z

    def set_direction(self, p: Array) -> None:
        self.w = self._curved = p
        if self.term.has_map:
            self._direction = p
            self._curved = self._image = self.term.matrix.product(p, self._image)

    def start_line(self) -> None:
        self._line = self.backend.fused(_line, self.w, self._gradient, self._curved, self._diagonal, self._weight)

    def slopes(self, t: Array) -> Sequence[Array]:
        return self.backend.scalars(_on_line, *self._line, t)

    def evaluate(self, t: Operand) -> Sequence[Operand]:
        vectors = self.z, self.w, self._gradient, self._curved, self._diagonal, self.term.cost, self.term.point
        out = self._next, self._next_gradient, self.y
        return *self.backend.fused(_quadratic_values, *vectors, t, self._weight, out=out), 0.0, 0.0, 0.0, 0.0

    def negative_gradient(self, out: Array | None = None) -> Array:
        return self.y

    def accept(self) -> None:
        super().accept()
        self._gradient, self._next_gradient = self._next_gradient, self._gradient

    def update_multipliers(self, factor: float) -> None:
        self._weight *= factor

    def hessian(self) -> HessianTerm:
        if not self.term.has_map:
            return HessianTerm(None, self._weight * self.term.weights)
        return HessianTerm(cast(Matrix, self.term.matrix), float(self._weight * self.term.factor))

    def hessian_map(self) -> CurvatureMap:
        term, factor = self.term, self._weight * self._diagonal
        diagonal = self._weight * term.curvatures() + self.xp.zeros_like(self.z)
        return CurvatureMap(diagonal, lambda p: factor * (term.matrix.product(p) if term.has_map else p))


def _line(xp: Namespace, p: Array, gradient: Array, curved: Array, diagonal: Array, weight: Array) -> Pass:
    return (), (weight * gradient * p, weight * (diagonal * curved) * p), ()


def _on_line(xp: Namespace, slope: Array, curvature: Array, t: Array) -> tuple[Array, Array]:
    return slope + t * curvature, curvature


def _quadratic_values(
    xp: Namespace, x: Array, p: Array, gradient: Array, curved: Array, diagonal: Array, c: Array, point: Array,
    t: Array, weight: Array,
) -> Pass:  # fmt: skip
    x, gradient = x + t * p, gradient + t * (diagonal * curved)
    return (x, gradient, -weight * gradient), (weight * (2 * c * x + (gradient - c) * (x - point)),), ()
