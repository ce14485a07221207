"""Turn multipliers that nearly prove infeasibility into ones that do, to the last digits."""

from typing import Any

from gpuproj.helpers.arrays import Array, largest, ratio
from gpuproj.methods.proof.farkas import Evidence, allowed_leftover, leftovers, weigh_evidence
from gpuproj.methods.rows import Rows, all_rows, some_rows
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System

# Multipliers below one of these parts of the largest may be noise, which spoils every column that only they touch.
_NOISE_LEVELS = (0.0, 1e-13, 1e-10, 1e-8, 1e-6, 1e-4, 1e-3)
# A column that is this near to pointing at an infinite bound is cancelled too, or the correction might tip it over.
_NEARLY_WRONG = 1e-6
# A multiplier that the correction shrinks to this part was on its way to zero.
_VANISHED = 1e-7
# Each round drops the multipliers that vanished, and takes in the columns that have turned the wrong way.
_ROUNDS = 12
# A correction may also take multipliers out of their cone, and the two then have to be met by turns.
_ROUNDS_WITH_SETS = 40
_STEPS_BETWEEN_LOOKS = 10
# A push aims so many times as far past zero as the worst column falls short, in so many steps. A shortfall above this
# part of a column would take more of the margin than there usually is.
_PUSH, _PUSH_STEPS, _MOST_SHORTFALL = 2, 4, 0.03


def polish(system: System, x: Array, y: Array, steps: float) -> tuple[Array | None, float]:
    """A proof near the multipliers y, if about so many steps find one, and the steps that it took."""
    backend, xp = system.backend, system.xp
    stack, used = Stack(system, _support(system, y)), y != 0
    chosen, allowed = stack.rows.chosen, allowed_leftover(stack)
    y = stack.admissible(y) if chosen is None else xp.take(y, chosen)
    open_ended = xp.isinf(system.low) | xp.isinf(system.high)
    cancelled, spent = xp.zeros_like(open_ended), 0.0
    for attempt in range(_ROUNDS_WITH_SETS if system.convex else _ROUNDS):
        g, sums = stack.transposed(y), stack.reach(y)
        evidence = Evidence(*backend.read(*weigh_evidence(stack, x, y, g, sums)))
        if evidence.proves(stack):
            return y if chosen is None else backend.expand(y, used), spent
        # Float32 has too few digits to cancel anything.
        if not evidence.margin > 0 or spent >= steps or system.eps > allowed:
            break
        if attempt == 0:
            if (
                evidence.leftover <= _MOST_SHORTFALL
                and (y_pushed := _pushed(stack, x, y, g, sums[0], evidence)) is not None
            ):
                return y_pushed if chosen is None else backend.expand(y_pushed, used), _PUSH_STEPS
            y, spent = stack.admissible(_without_noise(stack, y)), len(_NOISE_LEVELS)
            continue
        if evidence.leftover <= allowed:
            break
        cancelled = cancelled | (leftovers(system, g) > 0) | (open_ended & (xp.abs(g) <= _NEARLY_WRONG * sums[0]))
        factors, taken = _cancel(stack, y, g, xp.where(cancelled, ratio(xp, 1.0, sums[0]), 0.0), steps - spent)
        y, spent = xp.where(factors > _VANISHED, y * factors, 0.0), spent + taken + 1
        if system.convex:
            # Reflected in the edge of their cone, multipliers land inside it, with room for the next correction.
            y = stack.admissible(2 * stack.admissible(y) - y)
    return None, spent


def _support(system: System, y: Array) -> Rows:
    if system.convex or not system.matrix.has_rows:
        return all_rows(system)
    xp, used = system.xp, y != 0
    sizes = xp.count_nonzero(used), xp.sum(xp.where(used, system.matrix.lengths, 0), dtype=xp.int64)
    return some_rows(system, used, *map(int, system.backend.read(*sizes)))


def _pushed(stack: Stack, x: Array, y: Array, g: Array, reach: Array, evidence: Evidence) -> Array | None:
    """A proof in which no column points at an infinite bound at all, if a few steps find one.

    Where every variable has a bound, as beam weights and pixels do, that is often far easier than to cancel them.
    """
    system, xp = stack.system, stack.system.xp
    way = xp.astype(xp.isinf(system.high), g.dtype) - xp.astype(xp.isinf(system.low), g.dtype)
    if system.backend.read(xp.count_nonzero((way == 0) & (leftovers(system, g) > 0)))[0]:
        return None
    aim = _PUSH * evidence.leftover * reach
    weights = xp.where((way != 0) & (way * g < aim), ratio(xp, 1.0, reach), 0.0)
    y = stack.admissible(y * xp.maximum(_cancel(stack, y, g - way * aim, weights, _PUSH_STEPS)[0], 0.0))
    found = Evidence(*system.backend.read(*weigh_evidence(stack, x, y, stack.transposed(y), stack.reach(y))))
    return y if found.proves(stack) else None


def _without_noise(stack: Stack, y: Array) -> Array:
    """y without the entries below whichever level leaves the columns nearest to cancelling."""
    system, backend, xp = stack.system, stack.system.backend, stack.system.xp
    top = backend.total(maxima=[largest(xp, xp.abs(y))])[2][0]

    def above(level: float) -> Array:
        return xp.where(xp.abs(y) > level * top, y, 0.0)

    def misfit(y: Array) -> Array:
        parts = ratio(xp, leftovers(system, stack.transposed(y)), stack.reach(y)[0])
        return backend.dot(parts, parts)

    misfits = backend.read(*(misfit(above(level)) for level in _NOISE_LEVELS))
    return above(_NOISE_LEVELS[misfits.index(min(misfits))])


def _cancel(stack: Stack, y: Array, g: Array, weights: Array, steps: float) -> tuple[Array, int]:
    """The factors u nearest to 1 with weights · Aᵀ(u y) = 0, by conjugate gradients on the least squares (CGLS).

    Factors keep the zeros and the signs of y, and with these weights no scaling of rows or columns changes them.
    """
    system, backend, xp = stack.system, stack.system.backend, stack.system.xp
    u, p, r = xp.ones_like(y), xp.zeros_like(y), -weights * g
    squares_before, enough, step = backend.place.full((), 0, y.dtype)[()], allowed_leftover(stack) / 16, 0
    while step < steps:
        step += 1
        s = y * stack.product(weights * r)
        (squares,) = backend.total(sums=[backend.dot(s, s)])[1]
        p = backend.elementwise(_conjugate, s, squares, squares_before, p)
        q = weights * stack.transposed(y * p)
        length, squares_before = ratio(xp, squares, backend.dot(q, q)), squares
        u, r = u + length * p, r - length * q
        # Small systems are solved in a few steps, after which further ones would only stir the rounding.
        if step % _STEPS_BETWEEN_LOOKS == 0 or step < _STEPS_BETWEEN_LOOKS:
            (left,) = backend.read(xp.max(xp.abs(r)))
            if backend.anywhere(system.goal.is_overdue()):
                return u, int(steps)
            if not left > enough:
                break
    return u, step


def _conjugate(xp: Any, s: Array, squares: Array, squares_before: Array, p: Array) -> Array:
    return s + ratio(xp, squares, squares_before) * p
