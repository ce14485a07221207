"""Move multipliers from the boundary of their cones to the inside, so that a repair has room.

Adding ε times a point e inside the dual cone lowers the bound by ε eᵀz (Jansson, Chaykin and Keil, SIAM J. Numer. Anal.
46, 2007). It matters most where the multipliers should be zero, and are noise that no small change of them cancels.
"""

from gpuproj.helpers.arrays import Array, ratio
from gpuproj.methods.proof.duality import ReducedCosts
from gpuproj.methods.stack import Stack

# More room than so many times the change that the columns call for is of no use.
_MOST_ROOM = 10


def with_room(stack: Stack, x: Array, y: Array, costs: ReducedCosts, loss: float) -> Array:
    """Return y moved inwards, as far as lowers the bound by at most that loss."""
    system, xp, (of_rows, parts) = stack.system, stack.system.xp, stack.cut(y)
    inwards = xp.concat([0 * of_rows, *(each.inwards(own) for each, own in zip(stack.blocks, parts, strict=True))])
    price = (
        xp.sum(stack.support(inwards)) - xp.sum(stack.support(0 * y)) - system.backend.dot(inwards, stack.product(x))
    )
    (price,) = system.backend.total(sums=[price])[1]
    needed = xp.max(xp.where(costs.is_open, ratio(xp, xp.abs(costs.g), system.column_norms), 0.0))
    return y + xp.minimum(_MOST_ROOM * needed, loss / xp.abs(price)) * inwards
