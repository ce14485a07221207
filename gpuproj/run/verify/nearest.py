"""Whether a nearest point is right in every entry, which a small gap does not show if one entry fills the objective.

With δ = max(gap · ‖x‖∞, tol), x has to be within δ of clip(point − Aᵀy / weights), where the Lagrangian is least, and
every row or set that has a multiplier has to be tight. For an entropy that point is clip(prior · exp(−Aᵀy / factor)).
The elementwise functions here serve batches too.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from gpuproj.backends.protocol import Pass
from gpuproj.constraints import PlacedSet
from gpuproj.geometry.separable import Link
from gpuproj.helpers.arrays import Array, Namespace, Operand, clip, largest, ratio, shrunk
from gpuproj.helpers.checks import is_rounded
from gpuproj.methods.proof.farkas import ROUNDINGS
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System
from gpuproj.run.prepare import Original
from gpuproj.run.verify.points import Measurement

EPS = 2.0**-52
# Rounding is forgiven up to the δ of this gap and tolerance. Beyond it, the data does not say what the answer is.
_MOST_ROUNDING = 1e-4, 1e-6
SMALL_SLACK = 0.01
"""This part of the allowed slack is too little to add up, even along a thousand rows."""
# Nor does a slack add up within the rounding of float32, since redundant rows from there disagree by that much.
_FLOAT32_EPS = 2.0**-23


class EntryErrors(NamedTuple):
    """Each is divided by what is allowed, so the rule holds if neither is above 1."""

    stationarity: float = 0.0
    """The largest difference between x and the minimiser of the Lagrangian."""
    slack: float = 0.0
    """The largest distance of a row or a set from where its multiplier presses."""

    @property
    def are_allowed(self) -> bool:
        return self.stationarity <= 1 and self.slack <= 1


def entry_tolerance(xp: Namespace, x_size: Array, gap: Operand, tol: Operand) -> Array:
    """Return δ for a point whose largest entry has that size."""
    return xp.maximum(gap * x_size, tol) + ROUNDINGS * EPS * x_size


def rounding_allowance(xp: Namespace, move_size: Array, point_size: Array, x_size: Array) -> Array:
    """Return what rounding may add to point − Aᵀy / weights, from the largest entries of those two and of x.

    Multipliers can be needlessly large, so they never excuse more than the point itself does.
    """
    most = entry_tolerance(xp, x_size, *_MOST_ROUNDING)
    return xp.minimum(ROUNDINGS * EPS * xp.minimum(move_size, point_size), most)


def distance_from_clipped(
    xp: Namespace, x: Array, v: Array, terms: Array, low: Array, high: Array, link: type[Link] = Link
) -> Array:
    """Return |x − clip(v)| at its worst, for a v that was summed from terms of that size and so is rounded.

    Huge multipliers that cancel each other would otherwise pass with no digit left.
    """
    above, below = (clip(xp, link.point(xp, v + sign * EPS * terms), low, high) for sign in (1, -1))
    return xp.maximum(xp.abs(x - above), xp.abs(x - below))


def relative_slacks(
    xp: Namespace, y: Array, z: Array, lower: Array, upper: Array, entries: Array, sizes: Array, delta: Array
) -> Array:
    """Divide each row's distance from the side that its multiplier names, or that it violates, by what is allowed.

    That is δ times a typical entry, and not times the norm, since one variable may take up a long row's whole slack.
    As in the rule for `feasible`, one huge entry excuses no more than the side does.
    """
    allowed = _allowed_slacks(xp, z, entries, sizes, delta)
    return _over(xp, xp.abs(slacks_at(xp, y, z, lower, upper)), allowed)


def slacks_at(xp: Namespace, y: Array, z: Array, lower: Array, upper: Array) -> Array:
    """Return z less the side that its multiplier names, or that it violates."""
    return z - xp.where(y > 0, upper, xp.where(y < 0, lower, clip(xp, z, lower, upper)))


def combined_slacks(
    xp: Namespace, z: Array, y: Array, lower: Array, upper: Array, entries: Array, sizes: Array, scale: Array,
    delta: Array, noise: Array,
) -> Pass:  # fmt: skip
    """Return weights u that combine the rows by their slacks s, and the terms of uᵀs.

    Small slacks add up along a chain of rows, such as an order. If x + d makes them all tight, then uᵀs = −(Aᵀu)ᵀd. So
    some entry of d is at least uᵀs / ‖Aᵀu‖₁.
    """
    slacks = slacks_at(xp, y, z, lower, upper)
    small = SMALL_SLACK * _allowed_slacks(xp, z, entries, sizes, delta) + _FLOAT32_EPS * xp.abs(z)
    counted = xp.where(entries > 0, shrunk(xp, slacks * scale, small * scale + noise), 0.0)
    return (counted * scale,), (counted * counted,), ()


def matrix_noise(is_in_float32: bool, x_size: Array) -> Array:
    """Return the distance by which the rounding of an A in float32 may have moved a row at x."""
    return (_FLOAT32_EPS if is_in_float32 else 0.0) * x_size


def _allowed_slacks(xp: Namespace, z: Array, entries: Array, sizes: Array, delta: Array) -> Array:
    return delta * xp.minimum(entries, xp.maximum(sizes, xp.abs(z))) + ROUNDINGS * EPS * xp.abs(z)


def entry_errors(original: Original, point: Measurement, y: Array, gap: float) -> EntryErrors:
    """Measure x against admissible multipliers y, as a `Stack` has them. Sets that are not convex are left out."""
    system, x = original.system, point.x
    xp, backend, stack = system.xp, system.backend, Stack(system)
    assert system.divergence is not None
    link, centre, weights = system.divergence
    steps = xp.where(system.low < system.high, ratio(xp, 1.0, weights + 0 * x), 0.0)
    of_rows, of_sets = stack.split(y)
    move = stack.transposed(y) * steps
    move_size, point_size, x_size = (xp.max(xp.abs(each)) for each in (move, centre, x))
    delta = entry_tolerance(xp, x_size, gap, system.goal.tol)
    allowed = delta + rounding_allowance(xp, move_size, point_size, x_size)

    slacks = [largest(xp, _slacks_of_rows(original, point, of_rows, delta))]
    terms = [largest(xp, xp.abs(of_rows) * system.matrix.scale * original.loaded.typical_entries)]
    for each, own in zip(system.sets, of_sets, strict=True):
        terms.append(xp.max(xp.abs(own) / each.weights**0.5))
        if each.is_convex:
            slacks.append(
                _slack_of_sets(system, each, x, own * xp.sum(steps * link.slope(xp, x)) / steps.shape[0], allowed)
            )
    of_all, term = backend.total(maxima=[xp.max(xp.stack(slacks)), xp.max(xp.stack(terms))])[2]

    def error_with(sums: Operand) -> Array:
        (error,) = backend.fused(_stationarity_pass(link), x, centre, move, steps, sums, system.low, system.high)
        return _over(xp, xp.asarray(error, device=backend.place.device), allowed)

    least, stationarity, slack = backend.read(error_with(0.0), error_with(term), of_all)
    # The largest term of Aᵀy stands for all its sums, which takes no product and is nearly always enough.
    if least <= 1 < stationarity:
        (stationarity,) = backend.read(error_with(stack.reach(y)[0]))
    if SMALL_SLACK < slack <= 1:
        slack = max(slack, _added_up(original, point, of_rows, delta))
    return EntryErrors(*(math.inf if math.isnan(each) else each for each in (stationarity, slack)))


@functools.cache
def _stationarity_pass(link: Any) -> Callable[..., Pass]:
    def stationarity(
        xp: Namespace, x: Array, centre: Array, move: Array, steps: Array, sums: Array, low: Array, high: Array
    ) -> Pass:
        return (), (), (distance_from_clipped(xp, x, centre - move, sums * steps, low, high, link),)

    return stationarity


def without_slack_rows(original: Original, point: Measurement, y: Array, gap: float) -> Array:
    """Return y with zeros for the rows that are not tight at x, where an interior-point method leaves traces."""
    system, xp = original.system, original.system.xp
    of_rows, of_sets = Stack(system).cut(y)
    delta = entry_tolerance(xp, xp.max(xp.abs(point.x)), gap, system.goal.tol)
    is_tight = _slacks_of_rows(original, point, of_rows, delta) <= 1
    return xp.concat([xp.where(is_tight, of_rows, 0.0), *of_sets])


def _slacks_of_rows(original: Original, point: Measurement, y: Array, delta: Array) -> Array:
    xp, loaded = original.system.xp, original.loaded
    rows = original.lower, original.upper, loaded.typical_entries, loaded.sizes
    slacks, system = relative_slacks(xp, y, point.image, *rows, delta), original.system
    if system.separable.entropy and system.goal.tol:
        # An entropy spreads a row's slack over its entries in proportion, so the rule for `feasible` is enough.
        by_tolerance = xp.abs(slacks_at(xp, y, point.image, *rows[:2])) / xp.maximum(loaded.sizes, xp.abs(point.image))
        slacks = xp.minimum(slacks, by_tolerance / system.goal.tol)
    return xp.where(original.loaded.norms > 0, slacks, 0.0)


def _added_up(original: Original, point: Measurement, y: Array, delta: Array) -> float:
    """Return the least that some entry has to move for all rows with a slack to be tight at once, over δ."""
    xp, backend, loaded = original.system.xp, original.system.backend, original.loaded
    rows = original.lower, original.upper, loaded.typical_entries, loaded.sizes, loaded.scale
    noise = matrix_noise(is_rounded(loaded.A), xp.max(xp.abs(point.x)))
    (weights,), (terms,), _ = combined_slacks(xp, point.image, y, *rows, delta, noise)
    image, (total,), _ = backend.total(original.matrix.transposed(weights), [xp.sum(terms)])
    return backend.read(_over(xp, total, delta * xp.sum(xp.abs(image))))[0]


def _slack_of_sets(system: System, sets: PlacedSet, x: Array, y: Array, allowed: Array) -> Array:
    """Measure how far z is from the projection of z + y, which is z itself only if y is normal to the set there.

    The distance from the supporting hyperplane would not do: on a curved set it is only the square of the error.
    """
    xp, push = system.xp, y / sets.weights
    residual = xp.abs(sets.residual(sets.matrix.product(x) + push) + push)
    by_tolerance = system.goal.tol * sets.parts.on_all_axes(sets.unit)
    return xp.max(_over(xp, residual, xp.maximum(allowed / sets.weights**0.5, by_tolerance)))


def _over(xp: Namespace, error: Array, allowed: Array) -> Array:
    return xp.where(error == 0, 0.0, error / allowed)
