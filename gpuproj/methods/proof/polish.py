"""Turn multipliers that nearly prove infeasibility into ones that do, to the last digits."""

from gpuproj.helpers.arrays import Array, largest, ratio
from gpuproj.methods.proof.correction import NEARLY_WRONG, Correction
from gpuproj.methods.proof.farkas import FarkasCheck, check_farkas, dual_residuals, dual_tolerance
from gpuproj.methods.proof.margin import Margin
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System

# Multipliers below one of these parts of the largest may be noise, which spoils every column that only they touch.
_NOISE_LEVELS = (0.0, 1e-13, 1e-10, 1e-8, 1e-6, 1e-4, 1e-3)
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
            y, spent = stack.admissible(_without_noise(stack, y)), len(_NOISE_LEVELS)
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


def _without_noise(stack: Stack, y: Array) -> Array:
    """y without the entries below whichever level leaves the columns nearest to cancelling."""
    system, backend, xp = stack.system, stack.system.backend, stack.system.xp
    top = backend.total(maxima=[largest(xp, xp.abs(y))])[2][0]

    def above(level: float) -> Array:
        return xp.where(xp.abs(y) > level * top, y, 0.0)

    def misfit(y: Array) -> Array:
        parts = ratio(xp, dual_residuals(system, stack.transposed(y)), stack.reach(y)[0])
        return backend.dot(parts, parts)

    misfits = backend.read(*(misfit(above(level)) for level in _NOISE_LEVELS))
    return above(_NOISE_LEVELS[misfits.index(min(misfits))])
