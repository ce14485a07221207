"""The scalar step of a batch's line searches."""

from collections.abc import Sequence

from gpuproj.helpers.arrays import Array, Namespace, ratio

# The most that one look multiplies the step by.
_LEAP = 10.0


def bracketed_newton(
    xp: Namespace, descent: Array, fall: Array, curvature: Array, t: Array, left: Array, right: Array, is_closed: Array
) -> Sequence[Array]:
    """Take Newton's step within a bracket. Its right end is the longest step, until a slope is negative."""
    is_rising = fall < descent
    left, right, is_closed = (
        xp.where(is_rising, t, left),
        xp.where(is_rising, right, t),
        xp.where(is_rising, is_closed, 1.0),
    )
    newton = xp.where(curvature > 0, t + ratio(xp, descent - fall, curvature), xp.where(is_rising, _LEAP * t, 0.0))
    chord = xp.where(is_rising | (left > 0), (left + right) / 2, t * ratio(xp, descent, fall))
    beyond = xp.where(is_closed > 0, chord, right)
    return xp.where(newton > right, beyond, xp.where(newton > left, newton, chord)), left, right, is_closed
