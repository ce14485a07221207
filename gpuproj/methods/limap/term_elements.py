"""The terms of an objective as elements of f, each multiplied by the objective's weight."""

from collections.abc import Sequence
from typing import cast

from gpuproj.backends.protocol import HessianTerm, Matrix, Pass
from gpuproj.helpers.arrays import Array, Namespace, Operand
from gpuproj.methods.limap.elements import Element, RowElement
from gpuproj.methods.limap.set_element import ProjectedElement
from gpuproj.methods.rows import Rows
from gpuproj.methods.system import System
from gpuproj.objectives import PlacedNorm, PlacedQuadratic, PlacedSquares, PlacedTerm


def term_element(system: System, term: PlacedTerm, weight: float, dual: Array | None) -> Element:
    if isinstance(term, PlacedNorm):
        return NormElement(system, term, weight, dual)
    if isinstance(term, PlacedSquares):
        return _SquaresElement(system, term, weight)
    return QuadraticElement(system, cast(PlacedQuadratic, term), weight)


def has_hessian(term: PlacedTerm) -> bool:
    if isinstance(term, PlacedQuadratic):
        return term.matrix is None or term.matrix.has_rows
    return isinstance(term, PlacedSquares) and term.matrix.has_rows


class _SquaresElement(RowElement):
    """Rows that nothing has to meet, so that their units do not matter."""

    def __init__(self, system: System, term: PlacedSquares, weight: float) -> None:
        rows = Rows(
            cast(Matrix, term.matrix), term.lower, term.upper, (term.weights, term.weights), weight * term.weights
        )
        super().__init__(system, rows, term.lower)

    def evaluate(self, t: Operand) -> Sequence[Operand]:
        return super().evaluate(t)[0], 0.0, 0.0, 0.0, 0.0

    def update_multipliers(self, factor: float) -> None:
        self.rows = self.rows._replace(weights=factor * cast(Array, self.rows.weights))


class NormElement(ProjectedElement):
    """The Moreau envelope of a norm, whose gradient is a projection onto a ball of the dual norm."""

    def __init__(self, system: System, term: PlacedNorm, weight: float, dual: Array | None) -> None:
        zeros = system.backend.place.full(term.matrix.shape[0], 0, system.matrix.dtype)
        super().__init__(system, term.matrix, term.weights, zeros if dual is None else weight / term.weights * dual)
        self._term, self._radius = term, weight * term.factor / term.weights

    def _residual(self, v: Array) -> Array:
        return -self._term.dual_norm.inside(self._term.offset(v), self._radius)

    def evaluate(self, t: Operand) -> Sequence[Operand]:
        v, (squares, change, _, _) = self._evaluate(t)
        (f,) = self.backend.scalars(_envelope, self.backend.dot(self.y, self._term.offset(v)), squares)
        return f, change, squares, 0.0, 0.0

    def update_multipliers(self, factor: float) -> None:
        super().update_multipliers(factor)
        self._radius *= factor


class QuadraticElement(Element):
    """Its z is x itself, and it keeps the gradient, which moves linearly too."""

    def __init__(self, system: System, term: PlacedQuadratic, weight: float) -> None:
        super().__init__(system, system.low)
        self.term, self._weight = term, weight
        self._direction: tuple[Array, Array] | None = None

    def _curved(self, v: Array) -> Array:
        return self.term.weights * v if self.term.matrix is None else self.term.factor * self.term.matrix.product(v)

    def refresh(self, x: Array) -> None:
        term = self.term
        self.z, self._gradient = self.xp.asarray(x, copy=True), term.cost + self._curved(x - term.point)
        if self._direction is not None and term.matrix is not None:
            term.check_curvature(self.backend.dot(*self._direction), self._direction[0])

    def clear_direction(self) -> None:
        self.w = self._curved_p = self.z

    def set_direction(self, p: Array) -> None:
        self.w, self._curved_p = p, self._curved(p)
        self._line = self.backend.fused(_line, p, self._gradient, self._curved_p, self._weight)
        if self.term.matrix is not None:
            self._direction = self.xp.asarray(p, copy=True), self._curved_p

    def slopes(self, t: Array) -> Sequence[Array]:
        return self.backend.scalars(_on_line, *self._line, t)

    def evaluate(self, t: Operand) -> Sequence[Operand]:
        self._next, self._next_gradient, self.y = out = [self.xp.empty_like(self.z) for _ in range(3)]
        vectors = self.z, self.w, self._gradient, self._curved_p, self.term.cost, self.term.point
        return *self.backend.fused(_quadratic_values, *vectors, t, self._weight, out=out), 0.0, 0.0, 0.0, 0.0

    def negative_gradient(self, out: Array | None = None) -> Array:
        return self.y

    def accept(self) -> None:
        self.z, self._gradient = self._next, self._next_gradient

    def update_multipliers(self, factor: float) -> None:
        self._weight *= factor

    def hessian(self) -> HessianTerm:
        if self.term.matrix is None:
            return HessianTerm(None, self._weight * self.term.weights)
        return HessianTerm(cast(Matrix, self.term.matrix), float(self._weight * self.term.factor))


def _envelope(xp: Namespace, inner: Array, squares: Array) -> tuple[Array]:
    return (-2 * inner - squares,)


def _line(xp: Namespace, p: Array, gradient: Array, curved_p: Array, weight: Array) -> Pass:
    return (), (weight * gradient * p, weight * curved_p * p), ()


def _on_line(xp: Namespace, slope: Array, curvature: Array, t: Array) -> tuple[Array, Array]:
    return slope + t * curvature, curvature


def _quadratic_values(
    xp: Namespace, x: Array, p: Array, gradient: Array, curved_p: Array, c: Array, point: Array, t: Array, weight: Array
) -> Pass:
    x, gradient = x + t * p, gradient + t * curved_p
    return (x, gradient, -weight * gradient), (weight * (2 * c * x + (gradient - c) * (x - point)),), ()
