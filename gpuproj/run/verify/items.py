"""The rules for `feasible` and `optimal`, for the nearest points of many items at once.

Each test is the first and strictest that a single solve makes. An item that needs a closer look is left undecided.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gpuproj.backends.protocol import Pass
from gpuproj.helpers.arrays import Array, Namespace, along_rows, clip
from gpuproj.methods.proof.farkas import ROUNDINGS
from gpuproj.run.batch.items import ItemProblems, Multipliers
from gpuproj.run.verify.gap import TWELVE_DIGITS, Tolerances
from gpuproj.run.verify.item_sets import measure_sets, slack_of, support_of
from gpuproj.run.verify.nearest import (
    EPS,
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
    """The multipliers or the certificate, as a result has them."""
    excess: Array
    violated: Array
    set_lines: Array
    """As `SetMeasures` has them."""
    violation: Array
    max_residual: Array
    objective: Array
    bound: Array
    gap: Array
    """For an infeasible item, that of its compromise."""
    solves: Array
    is_optimal: Array
    is_infeasible: Array

    def unmeasured(self, xp: Namespace) -> "Verdicts":
        """Withhold the measures, where sets were left out. The rows alone would understate the violation."""
        nothing, unknown = xp.zeros_like(self.solves), xp.full_like(self.violation, math.inf)
        return self._replace(violation=unknown, max_residual=unknown, gap=unknown, solves=nothing, is_optimal=nothing)


class _Figures(NamedTuple):
    """What the verdict follows from. Each is a column."""

    objective: Array
    fixed: Array
    """The part of that which no x changes."""
    x_size: Array
    point_size: Array
    delta: Array
    violation: Array
    hidden: Array
    """The violation that rounding could hide."""
    slack: Array
    gain: Array
    support: Array
    support_size: Array
    weight: Array
    value: Array
    """Of the Lagrangian at its least, before the support is taken off."""
    value_size: Array
    extent: Array
    move_size: Array
    error: Array
    """The largest entry of the distance from x to where the Lagrangian is least."""


def verify_items(problems: ItemProblems, x: Array, y: Multipliers, tol: float, tolerances: Tolerances) -> Verdicts:
    backend, points, lower, upper, low, high, rows, metric, sets = problems
    xp, fused = backend.xp, backend.fused_items
    inside, (excess, violations, own) = xp.empty_like(points), (xp.empty_like(y.of_rows) for _ in range(3))
    objective, fixed, squares, x_size, point_size = fused(_points, x, points, low, high, metric.diagonal, out=[inside])
    delta, noise = backend.item_scalars(_allowances, x_size, squares, tol, tolerances.gap)
    z = rows.matrix.products(inside)
    of_rows = z, lower, upper, rows.scale, rows.norms, rows.sizes, rows.typical_entries
    support, size, weight, gain, violation, hidden, max_residual, slack, largest_term = fused(
        _rows, y.of_rows, *of_rows, noise, delta, out=[own, excess, violations]
    )
    g, lines, u, row_slack = rows.matrix.transposed_products(own), delta[:, :0], y.of_sets, slack
    if u is not None:
        u, more, more_size, more_weight = support_of(xp, sets, inside, u)
        support, size, weight, g = support + more, size + more_size, weight + more_weight, sets.add_transposed(g, u)
        found = measure_sets(xp, sets, inside, u, tol, is_proof=False)
        violation, max_residual = xp.maximum(violation, found.violation), xp.maximum(max_residual, found.max_residual)
        gain, lines, largest_term = gain + found.gain, found.lines, largest_term + more_weight / u.shape[1]
        slack = xp.maximum(slack, slack_of(xp, sets, inside, u, 1 / metric.mean(xp, inside), delta, tol))
    if metric.matrix is None:
        lagrangian = fused(_lagrangian, g, largest_term, points, inside, low, high, metric.diagonal)
    else:
        objective, *lagrangian = _with_dense_metric(problems, inside, g, problems.bound_multipliers(y), largest_term)
        fixed = 0 * fixed
    figures = _Figures(
        objective, fixed, x_size, point_size, delta, violation, hidden, slack, gain, support, size, weight, *lagrangian
    )
    allowed = tol, tolerances.gap, tolerances.abs_gap, tolerances.rounding
    violation, bound, gap, solves, is_optimal = backend.item_scalars(_verdict, *figures, *allowed)
    is_optimal = is_optimal > 0
    if bool(xp.any(is_optimal & (row_slack > SMALL_SLACK))):
        weights, sizes = xp.empty_like(own), (rows.typical_entries, rows.sizes, rows.scale)
        given = z, own, lower, upper, *sizes, delta, matrix_noise(rows.is_rounded, x_size)
        (total,) = fused(combined_slacks, *given, out=[weights])
        spread = along_rows(xp.sum, xp.abs(rows.matrix.transposed_products(weights)))[:, None]
        is_optimal = is_optimal & (total <= delta * spread)
    return Verdicts(
        inside, sets.for_user(own, u), excess, ~(violations <= tol), lines, violation, max_residual, objective, bound,
        gap, solves > 0, is_optimal, xp.zeros_like(is_optimal),
    )  # fmt: skip


def _allowances(xp: Namespace, x_size: Array, squares: Array, tol: Array, gap: Array) -> Sequence[Array]:
    """Return δ, and the error of a unit row's product."""
    return entry_tolerance(xp, x_size, gap, tol), EPS * xp.sqrt(squares)


def _verdict(xp: Namespace, *columns: Array) -> Sequence[Array]:
    """Return the violation, the bound and the gap, and as 1 or 0 whether x solves and whether it is optimal."""
    own, (tol, most_gap, abs_gap, most_rounding) = _Figures(*columns[:-4]), columns[-4:]
    value, size, one = own.value - own.support, own.value_size + own.support_size, 1 + 0 * own.delta
    rounding = ROUNDINGS * EPS * (size + own.weight * xp.sqrt(own.extent))
    solves = (own.violation <= tol) & ((own.hidden <= tol) | (own.hidden <= NOTICEABLE_ROUNDING))
    scale, difference = xp.abs(own.objective - own.fixed), own.objective - (value - rounding)
    is_within_gap = xp.maximum(own.gain, xp.abs(difference)) <= xp.maximum(most_gap * scale, abs_gap)
    is_rounding = xp.maximum(own.gain, xp.abs(own.objective - value)) <= xp.minimum(rounding, most_rounding * size)
    is_known = xp.abs(difference) < math.inf
    allowed = own.delta + rounding_allowance(xp, own.move_size, own.point_size, own.x_size)
    is_optimal = solves & is_known & (is_within_gap | is_rounding) & (own.error <= allowed) & (own.slack <= 1)
    gap = xp.where((difference <= 0) | (is_rounding & ~is_within_gap), 0.0, difference / scale)
    return (
        xp.where(own.violation <= math.inf, own.violation, math.inf),
        xp.where(is_known, xp.minimum(value - rounding, own.objective), -math.inf),
        xp.where(is_known, gap, math.inf),
        xp.where(solves, one, 0.0),
        xp.where(is_optimal, one, 0.0),
    )


def _points(xp: Namespace, x: Array, points: Array, low: Array, high: Array, weights: Array) -> Pass:
    x = clip(xp, xp.where(xp.abs(x) < math.inf, x, points), low, high)
    half = weights * (x - points) * (x - points) / 2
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


def _lagrangian(
    xp: Namespace, g: Array, terms: Array, points: Array, x: Array, low: Array, high: Array, weights: Array
) -> Pass:
    move = g / weights
    lowest = clip(xp, points - move, low, high)
    half, extent = weights * (lowest - points) * (lowest - points) / 2, xp.maximum(xp.abs(x), xp.abs(lowest))
    error = distance_from_clipped(xp, x, points - move, terms / weights, low, high)
    sums = half + g * lowest, half + xp.abs(g * lowest), extent * extent
    return (), sums, (xp.where(low < high, xp.abs(move), 0.0), error)


def _with_dense_metric(problems: ItemProblems, x: Array, g: Array, of_bounds: Array, terms: Array) -> Sequence[Array]:
    """Return the objective, and what `_lagrangian` does. No clip finds the least point, so bounds count as rows."""
    xp, metric, points = problems.backend.xp, problems.metric, problems.points
    sides = xp.where(of_bounds > 0, problems.high, problems.low)
    is_used = (of_bounds != 0) & xp.isfinite(sides)
    of_bounds, sides = xp.where(is_used, of_bounds, 0.0), xp.where(is_used, sides, x)
    move = metric.solved(g + of_bounds)
    given = g, of_bounds, sides, move, metric.times(move), terms / metric.diagonal, points, x, metric.times(x - points)
    return problems.backend.fused_items(_dense_lagrangian, *given)


def _dense_lagrangian(
    xp: Namespace, g: Array, of_bounds: Array, sides: Array, move: Array, pull: Array, terms: Array, points: Array,
    x: Array, pull_at_x: Array,
) -> Pass:  # fmt: skip
    lowest = points - move
    half, extent, by_bounds = move * pull / 2, xp.maximum(xp.abs(x), xp.abs(lowest)), of_bounds * (lowest - sides)
    size = xp.abs(half) + xp.abs(g * lowest) + xp.abs(of_bounds * extent)
    error = xp.maximum(xp.abs(x - lowest) + EPS * terms, xp.abs(x - sides))
    sums = (x - points) * pull_at_x / 2, half + g * lowest + by_bounds, size, extent * extent
    return (), sums, (xp.abs(move), error)
