"""The exact minimum of the squared distances along a line."""

import math
from collections.abc import Sequence
from typing import Any

from gpuproj.helpers.arrays import Array, ratio
from gpuproj.methods.limap.guide import Direction
from gpuproj.methods.limap.parts import Part
from gpuproj.methods.system import System

# The search ends once the slope is this part of the first. The Newton step taken from there is nearly always exact.
_SLOPE_LEFT = 0.03
_MOST_STEPS = 40
# Where looking at the slope would make the host wait, this many steps are taken without looking.
_BLIND_STEPS = 4
# The most that one step multiplies t by, and the most that t gets where an objective may fall for ever.
_LEAP, _LONGEST = 1000.0, 1e6


def line_search(system: System, parts: Sequence[Part], direction: Direction, thorough: bool) -> Array:
    """The t in [0, 1 / reach] that minimises f(x + t p), whose slope at 0 is −descent.

    The slope is increasing and piecewise linear in t, so Newton's method lands on its root once it is on the right
    piece. A bracket keeps it safe. No product with the matrix is needed.
    """
    backend, (_, descent, reach) = system.backend, direction
    t, settled, *bracket = backend.scalars(_start, descent, reach, _LONGEST if system.terms else math.inf)
    for _ in range(_MOST_STEPS if thorough or backend.reads_are_free else _BLIND_STEPS):
        slopes = parts[0].slopes(t)
        for part in parts[1:]:
            slopes = backend.scalars(_added, *slopes, *part.slopes(t))
        slopes = backend.total(sums=slopes)[1]
        t, settled, *bracket = backend.scalars(_narrow, descent, *slopes, t, settled, *bracket)
        if backend.reads_are_free and settled:
            break
    return t


def _added(xp: Any, slope: Array, curvature: Array, *others: Array) -> tuple[Array, Array]:
    return slope + others[0], curvature + others[1]


def _start(xp: Any, descent: Array, reach: Array, most: Array) -> tuple[Array, ...]:
    zero = 0 * descent
    longest = xp.where(reach * most > 1, ratio(xp, 1.0, reach), most)
    return (
        xp.where(descent > 0, xp.minimum(longest, 1.0), zero),
        xp.where(descent > 0, zero, 1.0),
        zero,
        -descent,
        longest,
        zero,
    )


def _narrow(
    xp: Any, descent: Array, slope: Array, curvature: Array, t: Array, settled: Array,
    left: Array, left_slope: Array, right: Array, right_slope: Array,
) -> tuple[Array, ...]:  # fmt: skip
    falling = slope < 0
    left, left_slope = xp.where(falling, t, left), xp.where(falling, slope, left_slope)
    right, right_slope = xp.where(falling, right, t), xp.where(falling, right_slope, slope)
    newton, level = t - ratio(xp, slope, curvature), xp.abs(slope) <= _SLOPE_LEFT * descent
    # With a linear objective, f may fall in a straight line for a long way.
    newton = xp.where(falling & (newton > _LEAP * t) | falling & (curvature <= 0), _LEAP * t, newton)
    # On a level stretch, both derivatives may be mere rounding, and their ratio anything.
    newton = xp.where(level, xp.minimum(newton, 2 * t), newton)
    chord = xp.where(right_slope > 0, left + (right - left) * ratio(xp, -left_slope, right_slope - left_slope), right)
    t = xp.where(settled > 0, t, xp.where((left <= newton) & (newton <= right), newton, chord))
    settled = xp.where(level | (left == right), 1.0, settled)
    return t, settled, left, left_slope, right, right_slope
