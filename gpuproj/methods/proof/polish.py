"""Turn multipliers that nearly prove infeasibility into ones that do, to the last digits."""

from functools import partial

from gpuproj.helpers.arrays import Array, ratio
from gpuproj.methods.proof.correction import NEARLY_WRONG, Correction
from gpuproj.methods.proof.farkas import FarkasCheck, check_farkas, dual_residuals, dual_tolerance
from gpuproj.methods.proof.margin import Margin
from gpuproj.methods.proof.noise import NOISE_LEVELS, without_noise
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System

# Each round drops the multipliers that vanished, and takes in the columns that have turned the wrong way.
_ROUNDS = 12
# A correction may also take multipliers out of their cone, and the two then have to be met alternately.
_ROUNDS_WITH_SETS = 40


def polish(system: System, x: Array, y: Array, steps: float) -> tuple[Array | None, float]:
    """A proof near the multipliers y, if about so many steps find one, and the steps that it took."""
    backend, xp = system.backend, system.xp
    stack, y = Stack(system).on_support(y)
    y, allowed = stack.admissible(y), dual_tolerance(stack)
    open_ended = xp.isinf(system.low) | xp.isinf(system.high)
    cancelled, spent = xp.zeros_like(open_ended), 0.0
    for attempt in range(_ROUNDS_WITH_SETS if system.convex else _ROUNDS):
        g, sums = stack.transposed(y), stack.reach(y)
        check = FarkasCheck(*backend.read(*check_farkas(stack, x, y, g, sums)))
        if check.proves(stack):
            return stack.on_all_rows(y), spent
        # Float32 has too few digits to cancel anything.
        if not check.margin > 0 or system.eps > allowed:
            break
        if attempt == 0 and (margin := Margin(stack, y, g)).applies:
            moved = margin.closed()
            other = FarkasCheck(
                *backend.read(*check_farkas(stack, x, moved, stack.transposed(moved), stack.reach(moved)))
            )
            if other.proves(stack):
                return stack.on_all_rows(moved), spent + 2
        if spent >= steps:
            break
        if attempt == 0:
            y, spent = stack.admissible(without_noise(stack, y, partial(_misses, stack))), len(NOISE_LEVELS)
            continue
        if check.dual_residual <= allowed:
            break
        cancelled = cancelled | (dual_residuals(system, g) > 0) | (open_ended & (xp.abs(g) <= NEARLY_WRONG * sums[0]))
        correction = Correction(stack, y)
        aim = correction.aim(g, sums[0], cancelled, allowed / 16)
        y, taken, _ = correction.by_iteration(g, aim.weights, aim.enough, steps - spent)
        spent += taken + 1
        if system.convex:
            # Reflected in the edge of their cone, multipliers land inside it, with room for the next correction.
            y = stack.admissible(2 * stack.admissible(y) - y)
    return None, spent


def _misses(stack: Stack, y: Array) -> Array:
    return ratio(stack.system.xp, dual_residuals(stack.system, stack.transposed(y)), stack.reach(y)[0])
