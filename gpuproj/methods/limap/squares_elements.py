"""A sum of squared distances in the objective, as an element of f."""

from collections.abc import Sequence
from functools import cached_property
from typing import cast

from gpuproj.backends.protocol import Matrix, Pass
from gpuproj.geometry.primitives import multiplied
from gpuproj.helpers.arrays import Array, Namespace, Operand
from gpuproj.methods.limap.elements import Element, RowElement, add_up
from gpuproj.methods.limap.settings import OUTER
from gpuproj.methods.limap.sparsify import sparsified
from gpuproj.methods.rows import Rows
from gpuproj.methods.system import System
from gpuproj.objectives import PlacedSquares


def squares_element(system: System, term: PlacedSquares, weight: float) -> Element:
    """Where every row always counts, no working set can shorten a step. Leaving out the tiny entries may."""
    plain = SquaresElement(system, term, weight)
    if not isinstance(term.matrix, Matrix) or term.matrix.entries < OUTER.sparsified_from or plain.may_be_inactive:
        return plain
    copy = sparsified(term.matrix, term.weights, term.column_squares)
    return plain if copy is None else SparsifiedSquares(system, term, weight, copy)


class SquaresElement(RowElement):
    """Rows that nothing has to meet, so that their units do not matter."""

    def __init__(self, system: System, term: PlacedSquares, weight: float) -> None:
        rows = Rows(
            cast(Matrix, term.matrix), term.lower, term.upper, (term.weights, term.weights), weight * term.weights
        )
        super().__init__(system, rows, term.lower)
        self._term = term

    @cached_property
    def may_be_inactive(self) -> bool:  # type: ignore[override]
        return bool(self.xp.any((self._term.lower < self._term.upper) | (self._term.weights == 0)))

    def within_reach(self, moved: Array, margin: Array) -> Array:
        self._lengths = self._system.adopt(self._term.row_norms)
        return super().within_reach(moved, margin) & (self._term.weights > 0)

    def evaluate(self, t: Operand) -> Sequence[Operand]:
        return super().evaluate(t)[0], 0.0, 0.0, 0.0, 0.0

    def update_multipliers(self, factor: float) -> None:
        weights = cast(Array, self.rows.weights)
        self.backend.fused(multiplied, weights, factor, out=[weights])


class SparsifiedSquares(SquaresElement):
    """Its steps multiply by a sparser copy of the matrix. That is a defect correction: each outer iteration makes the
    value exact, and adds the linear term that makes the gradient exact too.

    Once the copy has predicted a move badly, or Newton's method takes over, the steps go back to the matrix itself.
    """

    def __init__(self, system: System, term: PlacedSquares, weight: float, copy: Matrix) -> None:
        super().__init__(system, term, weight)
        self.matrix = self.step_map = copy
        self._exact_z: Array | None = None
        self._next_move = system.empty(copy.shape[1])

    def refresh(self, x: Array) -> None:
        xp, exact, weights = self.xp, self._term.matrix, cast(Array, self.rows.weights)
        z = exact.product(x)
        if self.matrix is not exact and self._exact_z is not None:
            error, move = z - self.z, z - self._exact_z
            squares = self.backend.read(*(self.backend.dot(weights * each, each) for each in (error, move)))
            if squares[0] > OUTER.sparsified_error**2 * squares[1] > 0:
                self.make_exact()
        self.z, self._exact_z, self._move = z, xp.asarray(z, copy=True), xp.zeros_like(x)
        y = weights * (self.rows.lower - z)
        self._defect = xp.zeros_like(x) if self.matrix is exact else exact.transposed(y) - self.matrix.transposed(y)

    def make_exact(self) -> None:
        self.matrix = self.step_map = self._term.matrix

    def set_direction(self, p: Array) -> None:
        super().set_direction(p)
        self._p = p

    def clear_direction(self) -> None:
        super().clear_direction()
        self._p = self._move

    def start_line(self) -> None:
        (self._descent,) = self.backend.fused(_inner_product, self._defect, self._p)

    def slopes(self, t: Array) -> Sequence[Array]:
        return self.backend.scalars(_less, self._descent, *super().slopes(t))

    def evaluate(self, t: Operand) -> Sequence[Operand]:
        f, *others = super().evaluate(t)
        (gain,) = self.backend.fused(_gain, self._move, self._p, t, self._defect, out=[self._next_move])
        return *self.backend.scalars(_less, gain, f), *others

    def negative_gradient(self, out: Array | None = None) -> Array:
        d = super().negative_gradient(out)
        return add_up(self.backend, [d, self._defect], d)

    def accept(self) -> None:
        super().accept()
        self._move, self._next_move = self._next_move, self._move

    def update_multipliers(self, factor: float) -> None:
        super().update_multipliers(factor)
        self.backend.fused(multiplied, self._defect, factor, out=[self._defect])


def _inner_product(xp: Namespace, a: Array, b: Array) -> Pass:
    return (), (a * b,), ()


def _gain(xp: Namespace, move: Array, p: Array, t: Array, defect: Array) -> Pass:
    move = move + t * p
    return (move,), (2 * defect * move,), ()


def _less(xp: Namespace, amount: Array, first: Array, *others: Array) -> tuple[Array, ...]:
    return first - amount, *others
