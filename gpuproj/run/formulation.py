"""The problem as a solver sees it, after presolve and scaling, and the way back to the user's."""

from dataclasses import dataclass, replace

from gpuproj.helpers.arrays import Array
from gpuproj.methods.base import Duals
from gpuproj.methods.proof.duality import reduced_costs, stacked
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System
from gpuproj.run.presolve import Reduction
from gpuproj.run.scaling import Scaling


@dataclass(frozen=True)
class Formulation:
    source: System
    """The user's problem, in the working precision."""
    system: System
    reduction: Reduction | None = None
    scaling: Scaling | None = None
    """It came after the reduction."""

    @property
    def is_users(self) -> bool:
        return self.reduction is None and self.scaling is None

    def without_objective(self) -> "Formulation":
        return replace(self, system=replace(self.system, terms=())) if self.system.terms else self

    def restore(self, x: Array) -> Array:
        x = x if self.scaling is None else self.scaling.restore(x)
        return x if self.reduction is None else self.reduction.restore(x)

    def lift(self, y: Array, gradient: Array = 0.0) -> Array:
        """Rows that presolve turned into bounds get the multipliers that balance the rest, and this gradient."""
        y = y if self.scaling is None else self.scaling.lift(y)
        if self.reduction is None or not self.source.convex:
            return y if self.reduction is None else self.reduction.lift(y, gradient)
        xp, m = self.source.xp, self.source.matrix.shape[0]
        gradient = gradient + Stack(self.source).transposed(xp.concat([0 * y[:m], y[m:]]))
        return xp.concat([self.reduction.lift(y[:m], gradient), y[m:]])

    def lift_duals(self, duals: Duals) -> Duals:
        duals, gradient = duals._replace(x=self.restore(duals.x)), 0.0
        if self.reduction is not None:
            stack = Stack(self.source, with_terms=True)
            gradient = reduced_costs(stack, duals.x, stacked(stack, duals._replace(y=0 * duals.y))).g
        return duals._replace(y=self.lift(duals.y, gradient))
