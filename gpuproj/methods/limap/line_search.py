"""The exact minimum of the squared distances along a line."""

import math
from collections.abc import Sequence

from gpuproj.helpers.arrays import Array, Namespace, clip, ratio
from gpuproj.methods.limap.direction import Direction
from gpuproj.methods.limap.elements import Element
from gpuproj.methods.system import System

# The search ends once the slope is this part of the first. The Newton step taken from there is nearly always exact.
# Where it was not, and f rose, the next search goes on to the second figure.
_SLOPE_LEFT, _STRICT_SLOPE_LEFT = 0.03, 1e-6
# Where each look takes a costly projection, the first point with at most this part of the slope is kept as it is.
_ROUGH_SLOPE_LEFT = 0.9
# Each look then cuts at least this part off the bracket, or goes at most the inverse times as far.
_LEAST_PART = 0.25
_MOST_STEPS = 40
# Where looking at the slope would make the host wait, this many steps are taken without looking. A thorough
# search then looks once.
_DEVICE_STEPS = 4
# The most that one step multiplies t by, and the most that t gets where an objective may fall for ever.
_LEAP, _LONGEST = 1000.0, 1e6
# Newton's method creeps down an exponential. So where a loss has so many times the first slope, t falls to this part.
_STEEP, _RETREAT = 20.0, 0.1


def line_search(
    system: System, elements: Sequence[Element], direction: Direction, *, thorough: bool, strict: bool, most: float
) -> tuple[Array, Array]:
    """Find the t up to `most` and 1 / reach that minimises f(x + t p). Also return 1 if the search got there.

    The slope starts at −descent. For rows it is piecewise linear, so Newton's method lands on its root once it is on
    the right piece. A bracket keeps it safe. No product is needed.
    """
    backend, (_, descent, reach) = system.backend, direction
    with backend.one_launch():
        for element in elements:
            element.start_line()
        t, settled, *bracket = backend.scalars(
            _start, descent, reach, min(most, _LONGEST if system.terms else math.inf)
        )
    slope_left = _STRICT_SLOPE_LEFT if strict else _SLOPE_LEFT
    is_rough = system.has_costly_sets and not strict
    narrow = _narrow_roughly if is_rough else _narrow_steep if system.is_steep else _narrow
    for step in range(1, 1 + (_MOST_STEPS if thorough or is_rough or backend.reads_are_free else _DEVICE_STEPS)):
        for element in elements:
            element.locate(t)
        with backend.one_launch():
            slopes, *more = [element.slopes(t) for element in elements]
            for each in more:
                slopes = backend.scalars(_added, *slopes, *each)
            slopes = backend.total(sums=slopes)[1]
            t, settled, *bracket = backend.scalars(narrow, descent, slope_left, *slopes, t, settled, *bracket)
        if backend.reads_are_free and settled:
            break
        if (is_rough or (thorough and step == _DEVICE_STEPS)) and backend.read(settled)[0]:
            break
    return t, settled


def _added(xp: Namespace, slope: Array, curvature: Array, *others: Array) -> tuple[Array, Array]:
    return slope + others[0], curvature + others[1]


def _start(xp: Namespace, descent: Array, reach: Array, most: Array) -> tuple[Array, ...]:
    zero = 0 * descent
    reach = reach + zero
    longest = xp.where(reach * most > 1, ratio(xp, 1.0, reach), most)
    t, settled = xp.where(descent > 0, xp.minimum(longest, 1.0), zero), xp.where(descent > 0, zero, 1.0)
    return t, settled, zero, -descent, longest, zero


def _narrow(
    xp: Namespace, descent: Array, slope_left: Array, slope: Array, curvature: Array, t: Array,
    settled: Array, left: Array, left_slope: Array, right: Array, right_slope: Array,
) -> tuple[Array, ...]:  # fmt: skip
    falling = slope < 0
    left, left_slope = xp.where(falling, t, left), xp.where(falling, slope, left_slope)
    right, right_slope = xp.where(falling, right, t), xp.where(falling, right_slope, slope)
    newton, level = t - ratio(xp, slope, curvature), xp.abs(slope) <= slope_left * descent
    # With a linear objective, f may fall in a straight line for a long way.
    newton = xp.where(falling & (newton > _LEAP * t) | falling & (curvature <= 0), _LEAP * t, newton)
    # On a level stretch the curvature may be mere rounding, or that of a piece which ends long before the root.
    newton = xp.where(level, clip(xp, newton, t / 2, 2 * t), newton)
    # The chord can creep along one end of the bracket, so a strict search bisects.
    part = xp.where(slope_left + 0 * t < _SLOPE_LEFT / 2, 0.5, ratio(xp, -left_slope, right_slope - left_slope))
    fallback = xp.where(right_slope > 0, left + (right - left) * part, right)
    # An end of the bracket has been tried already, and trying it again would tell nothing new.
    is_new = (left < newton) & (newton < right) | level & (left <= newton) & (newton <= right)
    t = xp.where(settled > 0, t, xp.where(is_new, newton, fallback))
    settled = xp.where(level | (left == right), 1.0, settled)
    return t, settled, left, left_slope, right, right_slope


def _narrow_steep(xp: Namespace, descent: Array, slope_left: Array, slope: Array, *others: Array) -> tuple[Array, ...]:
    """Bisect log t while the right end is far up a wall, or something has overflowed there."""
    t, settled, left, left_slope, right, right_slope = _narrow(xp, descent, slope_left, slope, *others)
    middle = xp.where(left > 0, xp.sqrt(left * right), _RETREAT * right)
    is_first_retreat = (left == 0) & (t > 0) & (t < middle) & (right_slope < math.inf)
    bisects = (settled == 0) & ~(right_slope <= _STEEP * descent) & ~is_first_retreat
    return xp.where(bisects, middle, t), settled, left, left_slope, right, right_slope


def _narrow_roughly(
    xp: Namespace, descent: Array, slope_left: Array, slope: Array, curvature: Array, t: Array, *others: Array
) -> tuple[Array, ...]:
    """Keep the first point that meets Wolfe's strong condition, and keep each trial well within the bracket."""
    following, settled, left, left_slope, right, right_slope = _narrow(
        xp, descent, slope_left, slope, curvature, t, *others
    )
    margin = _LEAST_PART * (right - left)
    within = xp.where(right_slope > 0, clip(xp, following, left + margin, right - margin), following)
    within = xp.where(right_slope > 0, within, xp.minimum(within, t / _LEAST_PART))
    is_kept = (settled > 0) | (xp.abs(slope) <= _ROUGH_SLOPE_LEFT * descent)
    return xp.where(is_kept, t, within), xp.where(is_kept, 1.0, settled), left, left_slope, right, right_slope
