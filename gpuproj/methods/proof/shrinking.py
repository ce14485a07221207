"""A repair for an objective with no linear part, whose multipliers still cancel when all shrink by one factor.

So the open columns are cancelled with no regard to the balls that a norm's multipliers have to stay in. That is a far
better conditioned problem. Then everything shrinks until they are inside, which lowers the bound by the same part.
"""

from gpuproj.helpers.arrays import Array, largest, ratio
from gpuproj.methods.proof.correction import Correction
from gpuproj.methods.proof.farkas import dual_tolerance
from gpuproj.methods.stack import Stack

# The correction aims at this part of the tolerance, since its own residual drifts from the true one.
_AIM = 1 / 16
# It is repeated so often at most, each time from the true residual.
_ROUNDS = 3
# A multiplier that `admissible` moves by less than this part was admissible but for rounding.
_UNMOVED = 1e-9


def can_shrink(stack: Stack) -> bool:
    """Say whether the objective has a norm, and nothing that adds a slope of its own."""
    system = stack.system
    has_norm = any(term.has_faces for term in system.terms)
    return has_norm and not bool(system.xp.any((system.cost != 0) | ~system.is_uncurved))


def by_shrinking(stack: Stack, y: Array, steps: float) -> tuple[Array | None, float]:
    """Return multipliers near y whose unbounded columns cancel, if so many steps find them, and the steps taken."""
    system, xp, backend = stack.system, stack.system.xp, stack.system.backend
    is_unbounded, allowed, spent = xp.isinf(system.low) | xp.isinf(system.high), dual_tolerance(stack), 0.0
    for _ in range(_ROUNDS + 1):
        g, weights = stack.transposed(y), xp.where(is_unbounded, ratio(xp, 1.0, stack.reach(y)[0]), 0.0)
        (worst,) = backend.read(largest(xp, xp.abs(weights * g)))
        if worst <= allowed / 2:
            excesses = [term.overshoot(u) for term, u in stack.of_terms(y)]
            most = max(backend.read(*backend.total(maxima=[xp.max(xp.stack([1 + 0 * xp.sum(g[:0]), *excesses]))])[2]))
            return y / (most * (1 + allowed)), spent
        if spent >= steps:
            break
        # Equal weights keep the conditioning, and the column with the least terms sets the aim.
        even = xp.where(is_unbounded, xp.max(weights), 0.0 * weights)
        y, taken, _ = Correction(stack, y, sizes=_even_sizes(stack, y)).by_iteration(
            g, even, _AIM * allowed, steps - spent
        )
        spent += taken + 1
    return None, spent


def _even_sizes(stack: Stack, y: Array) -> Array:
    """Give the multipliers of a block whose signs are free the same size. The others may only change in proportion."""
    xp, (of_rows, of_blocks) = stack.system.xp, stack.split(y)
    sizes = []
    for block, own in zip(stack.blocks, of_blocks, strict=True):
        is_free = xp.all(xp.abs(block.admissible(-own / 2) + own / 2) <= _UNMOVED * xp.abs(own))
        sizes.append(xp.where(is_free, xp.sqrt(xp.sum(own * own) / own.shape[0]), xp.abs(own)))
    return stack.join(xp.abs(of_rows), sizes)
