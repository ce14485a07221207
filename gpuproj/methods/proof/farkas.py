"""How good a proof of infeasibility some multipliers are."""

import math
from typing import NamedTuple

from gpuproj.helpers.arrays import Array, largest, ratio
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System

# An entry of g = Aᵀy that points at an infinite bound counts as zero up to this part of Σ_i |a_ij y_i|.
# The manual promises 1e-12. Two more digits cost the polish little, and keep timestamps in milliseconds apart.
DUAL_TOLERANCE = 2e-14
# An operator's sums are known only from below, and it rounds in ways of its own.
OPERATOR_DUAL_TOLERANCE = 1e-12
# The margin must be this many times what the dual residual could explain at x.
SAFETY = 10
# The error of a sum, in roundings of the sum of its terms' sizes.
ROUNDINGS = 8


class FarkasCheck(NamedTuple):
    """Every x* within the bounds has gᵀx* >= least, and every solution has gᵀx* <= Σ y_i side_i."""

    margin: float
    """least − Σ y_i side_i, which is positive in a proof."""
    error: float
    """How much of the margin the dual residual and rounding could explain."""
    dual_residual: float
    squares: float
    """Σ y_i² / weight_i"""

    def proves(self, stack: Stack) -> bool:
        """Say whether it is a proof. That holds only if the dual residual was measured against `Stack.reach`."""
        return bool(self.margin > self.error and self.dual_residual <= dual_tolerance(stack))

    def gap(self, f: float) -> float:
        """The part by which a weighted sum of squared distances `f` may exceed the least one, by duality."""
        return float(1 - (self.margin / self.squares) * (self.margin / f)) if f > 0 < self.squares else math.inf


def dual_tolerance(stack: Stack) -> float:
    return DUAL_TOLERANCE if stack.is_stored else OPERATOR_DUAL_TOLERANCE


def dual_residuals(system: System, g: Array) -> Array:
    """|g_j| where it points at an infinite bound, and zero elsewhere."""
    xp = system.xp
    return xp.where(xp.isinf(xp.where(g > 0, system.low, system.high)), xp.abs(g), 0.0)


def check_farkas(stack: Stack, x: Array, y: Array, g: Array, reach: tuple[Array, Array]) -> tuple[Array, ...]:
    """A `FarkasCheck`'s fields, for admissible multipliers y and their product g with the transpose."""
    system, terms = stack.system, stack.support(y)
    xp, backend = system.xp, system.backend
    local = [xp.sum(terms), xp.sum(xp.abs(terms)), stack.squares(y)]
    sides, sides_size, squares = backend.total(sums=local)[1]

    corner, residuals = xp.where(g > 0, system.low, system.high), dual_residuals(system, g)
    corner = xp.where(xp.isinf(corner), 0.0, corner)
    # Where rounding could have turned the sign of g_j, the other bound may be the one that counts.
    other = xp.where(g > 0, system.high, system.low)
    other = xp.where(xp.isfinite(other) & (xp.abs(g) < ROUNDINGS * system.eps * reach[1]), other, 0.0)
    extent = xp.maximum(xp.maximum(xp.abs(corner), xp.abs(other)), xp.abs(x))
    rounding = ROUNDINGS * system.eps * (sides_size + backend.dot(reach[1], extent))
    error = SAFETY * backend.dot(residuals, xp.abs(x)) + rounding
    worst = largest(xp, ratio(xp, residuals, xp.maximum(reach[0], residuals)))
    return backend.dot(g, corner) - sides, error, worst, squares
