"""How good a proof of infeasibility some multipliers are."""

import math
from typing import NamedTuple

from gpuproj.arrays import Array, largest, ratio
from gpuproj.methods.system import System

# An entry of g = Aᵀy that points at an infinite bound counts as zero up to this part of ‖column‖ · ‖y‖.
LEFTOVER = 1e-8
# The margin must be this many times what the leftover could explain at x.
_SAFETY = 10


class Evidence(NamedTuple):
    """Every x* within the bounds has gᵀx* >= least, and every solution has gᵀx* <= Σ y_i side_i."""

    margin: Array
    """least − Σ y_i side_i, which is positive in a proof."""
    doubt: Array
    """How much of the margin the leftover and rounding could explain."""
    leftover: Array
    squares: Array
    """Σ y_i² / weight_i"""
    length: Array
    """‖y‖"""

    @property
    def proves(self) -> bool:
        return bool(self.margin > self.doubt and self.leftover <= LEFTOVER)

    def gap(self, f: float) -> float:
        """The part by which a weighted sum of squared distances `f` may exceed the least one, by duality."""
        return float(1 - (self.margin / self.squares) * (self.margin / f)) if f > 0 else math.inf


def weigh_evidence(system: System, x: Array, y: Array, g: Array) -> Evidence:
    """For multipliers y on unit rows, positive on an upper side, and g = Aᵀy summed over all rows."""
    xp, backend = system.xp, system.backend
    terms = y * xp.where(y > 0, system.upper, xp.where(y < 0, system.lower, 0.0))
    local = [xp.sum(terms), xp.sum(xp.abs(terms)), backend.dot(y, y)]
    local.append(local[2] if system.weights is None else backend.dot(y, y / system.weights))
    sides, sides_size, yy, squares = backend.total(sums=local)[1]

    corner = xp.where(g > 0, system.low, system.high)
    open_ended = xp.isinf(corner)
    corner = xp.where(open_ended, 0.0, corner)
    leftover = xp.where(open_ended, xp.abs(g), 0.0)
    # By Cauchy and Schwarz this bounds Σ_i |a_ij y_i|, and so the rounding in g_j.
    reach = system.column_norms * xp.sqrt(yy)
    rounding = 8 * system.eps * (sides_size + backend.dot(reach, xp.maximum(xp.abs(corner), xp.abs(x))))
    return Evidence(
        margin=backend.dot(g, corner) - sides,
        doubt=_SAFETY * backend.dot(leftover, xp.abs(x)) + rounding,
        leftover=largest(xp, ratio(xp, leftover, reach)),
        squares=squares,
        length=xp.sqrt(yy),
    )
