"""The rules for `feasible` and `optimal`, for the nearest points of many items at once.

Each test is the first and strictest that a single solve makes. An item that needs a closer look is left undecided.
"""

import math
from typing import NamedTuple

from gpuproj.backends.protocol import Pass
from gpuproj.helpers.arrays import Array, Namespace, along_rows, clip
from gpuproj.methods.proof.farkas import ROUNDINGS
from gpuproj.run.prepare import Original
from gpuproj.run.verify.gap import TWELVE_DIGITS, Tolerances
from gpuproj.run.verify.nearest import (
    SMALL_SLACK,
    combined_slacks,
    distance_from_clipped,
    entry_tolerance,
    matrix_noise,
    relative_slacks,
    rounding_allowance,
)
from gpuproj.run.verify.points import NOTICEABLE_ROUNDING


class Verdicts(NamedTuple):
    """Each has a row for each item. All from `violation` on are columns."""

    x: Array
    y: Array
    """In the user's units."""
    excess: Array
    violated: Array
    violation: Array
    max_residual: Array
    objective: Array
    bound: Array
    gap: Array
    solves: Array
    is_optimal: Array

    def unmeasured(self, xp: Namespace) -> "Verdicts":
        """Withhold the measures of a problem with sets, since the rows alone would understate the violation."""
        nothing, unknown = xp.zeros_like(self.solves), xp.full_like(self.violation, math.inf)
        return self._replace(violation=unknown, max_residual=unknown, gap=unknown, solves=nothing, is_optimal=nothing)


def verify_items(
    original: Original, points: Array, sides: tuple[Array, Array], bounds: tuple[Array, Array], x: Array, y: Array,
    tol: float, tolerances: Tolerances,
) -> Verdicts:  # fmt: skip
    """The sides are in the user's units, and the multipliers y are those of the unit rows."""
    system, xp, loaded, matrix = original.system, original.system.xp, original.loaded, original.matrix
    fused, eps = system.backend.fused_items, system.eps
    inside, excess, violations, own = (system.empty(*each.shape) for each in (x, y, y, y))
    objective, fixed, squares, x_size, point_size = fused(_points, x, points, *bounds, out=[inside])
    delta = entry_tolerance(xp, x_size, tolerances.gap, tol)
    z, entries = matrix.products(inside), original.loaded.typical_entries
    rows = z, *sides, loaded.scale, loaded.norms, loaded.sizes, entries
    support, size, weight, gain, violation, hidden, max_residual, slack, largest_term = fused(
        _rows, y, *rows, eps * xp.sqrt(squares), delta, out=[own, excess, violations]
    )
    g = matrix.transposed_products(own)
    value, more, extent, move_size, error = fused(_lagrangian, g, largest_term, points, inside, *bounds)
    value, size = value - support, size + more
    rounding = ROUNDINGS * eps * (size + weight * xp.sqrt(extent))

    solves = (violation <= tol) & (hidden <= max(tol, NOTICEABLE_ROUNDING))
    scale, difference = xp.abs(objective - fixed), objective - (value - rounding)
    is_within_gap = xp.maximum(xp.abs(difference), gain) <= xp.maximum(tolerances.gap * scale, tolerances.abs_gap)
    is_rounding = xp.maximum(xp.abs(objective - value), gain) <= xp.minimum(rounding, tolerances.rounding * size)
    is_known = xp.isfinite(difference)
    allowed = delta + rounding_allowance(xp, move_size, point_size, x_size)
    entries_are_right = (error <= allowed) & (slack <= 1)
    is_optimal = solves & is_known & (is_within_gap | is_rounding) & entries_are_right
    gap = xp.where((difference <= 0) | (is_rounding & ~is_within_gap), 0.0, difference / scale)
    bound = xp.where(is_known, xp.minimum(value - rounding, objective), -math.inf)
    if bool(xp.any(is_optimal & (slack > SMALL_SLACK))):
        weights, of_rows = system.empty(*y.shape), (*sides, entries, loaded.sizes, loaded.scale)
        (total,) = fused(combined_slacks, z, own, *of_rows, delta, matrix_noise(original, x_size), out=[weights])
        spread = along_rows(xp.sum, xp.abs(matrix.transposed_products(weights)))[:, None]
        is_optimal = is_optimal & (total <= delta * spread)
    return Verdicts(
        inside, own, excess, ~(violations <= tol), xp.where(xp.isnan(violation), math.inf, violation), max_residual,
        objective, bound, xp.where(is_known, gap, math.inf), solves, is_optimal,
    )  # fmt: skip


def _points(xp: Namespace, x: Array, points: Array, low: Array, high: Array) -> Pass:
    x = clip(xp, xp.where(xp.abs(x) < math.inf, x, points), low, high)
    half = (x - points) * (x - points) / 2
    return (x,), (half, xp.where(low == high, half, 0.0), x * x), (xp.abs(x), xp.abs(points))


def _rows(
    xp: Namespace, y: Array, z: Array, lower: Array, upper: Array, scale: Array, norms: Array, sizes: Array,
    entries: Array, error: Array, delta: Array,
) -> Pass:  # fmt: skip
    side, own = clip(xp, z, lower, upper), xp.where(y > 0, upper, lower)
    # A multiplier counts only if it has a side.
    is_used = (y != 0) & (xp.abs(y) < math.inf) & (xp.abs(own) < math.inf) & (norms > 0)
    y, own, excess = xp.where(is_used, y * scale, 0.0), xp.where(is_used, own, 0.0), xp.abs(z - side)
    # An empty row that is not met counts as a violation of 1, and has no tolerance.
    violation = xp.where(norms > 0, excess / xp.maximum(sizes, xp.abs(side)), xp.where(excess > 0, 1.0, excess))
    above, below = (z - upper) + error * norms, (lower - z) + error * norms
    hidden, unit = xp.maximum(above, below), xp.maximum(sizes, xp.abs(xp.where(above > below, upper, lower)))
    hidden = xp.where(hidden > 0, xp.where(norms > 0, hidden / unit, math.inf), 0.0)
    sums = y * own, xp.abs(y * own), xp.abs(y) * norms, xp.where(violation > TWELVE_DIGITS, xp.abs(y) * excess, 0.0)
    slack = relative_slacks(xp, y, z, lower, upper, entries, sizes, delta)
    return (y, excess, violation), sums, (violation, hidden, excess, slack, xp.abs(y) * entries)


def _lagrangian(xp: Namespace, g: Array, terms: Array, points: Array, x: Array, low: Array, high: Array) -> Pass:
    lowest = clip(xp, points - g, low, high)
    half, extent = (lowest - points) * (lowest - points) / 2, xp.maximum(xp.abs(x), xp.abs(lowest))
    sums = half + g * lowest, half + xp.abs(g * lowest), extent * extent
    return (), sums, (xp.where(low < high, xp.abs(g), 0.0), distance_from_clipped(xp, x, points - g, terms, low, high))
