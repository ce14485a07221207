"""The problem as a solver sees it, after presolve and scaling, and the way back to the user's."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from gpuproj.helpers.arrays import Array, Operand
from gpuproj.methods.base import Duals
from gpuproj.methods.proof.duality import reduced_costs, stacked
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System


class Undo(NamedTuple):
    """From after a transformation to before it: for a point, and for the multipliers of the rows."""

    restore: Callable[[Array], Array] = lambda x: x
    lift: Callable[[Array, Operand], Array] = lambda y, rest: y
    """Its second argument is the share of the sets and the objective in the reduced costs."""


class Formulation(NamedTuple):
    source: System
    """The user's problem."""
    system: System
    undos: tuple[Undo, ...] = ()

    def then(self, system: System, *undos: Undo) -> "Formulation":
        return Formulation(self.source, system, self.undos + undos)

    def without_objective(self) -> "Formulation":
        return self.then(replace(self.system, terms=(), weights=self.source.weights)) if self.system.terms else self

    def restore(self, x: Array) -> Array:
        for undo in reversed(self.undos):
            x = undo.restore(x)
        return x

    def lift(self, y: Array, gradient: Operand = 0.0) -> Array:
        """Rows that presolve turned into bounds get the multipliers that balance the rest, and this gradient."""
        if not self.undos:
            return y
        of_rows, of_sets = y, list[Array]()
        if self.system.convex:
            of_rows, of_sets = Stack(self.system).split(y)
            shares = (each.matrix.transposed(own) for each, own in zip(self.source.sets, of_sets, strict=True))
            gradient = gradient + self.source.over_terms(shares)
        for undo in reversed(self.undos):
            of_rows = undo.lift(of_rows, gradient)
        return Stack(self.source).join(of_rows, of_sets)

    def lift_duals(self, duals: Duals) -> Duals:
        if not self.undos:
            return duals
        duals, stack = duals._replace(x=self.restore(duals.x)), Stack(self.source, with_terms=True)
        gradient = reduced_costs(stack, duals.x, stacked(stack, duals._replace(y=0 * duals.y))).g
        return duals._replace(y=self.lift(duals.y, gradient))
