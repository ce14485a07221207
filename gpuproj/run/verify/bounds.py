"""The lower bound that multipliers prove, by weak duality.

It holds for every solution of a problem whose data agrees with the user's to twelve digits.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from gpuproj.helpers.arrays import Array, Namespace, largest, ratio
from gpuproj.methods.proof.duality import BOUND_TOLERANCE, ReducedCosts, lagrangian_at, reduced_costs, rounding_by_norms
from gpuproj.methods.proof.farkas import ROUNDINGS, SAFETY, dual_tolerance
from gpuproj.methods.stack import Stack
from gpuproj.run.prepare import Original

# Rounding that is this part of a bound, or the second part of the gap, is not worth the memory of a closer estimate.
_NEGLIGIBLE, _NEGLIGIBLE_IN_GAP = 1e-11, 1e-4
# Huge multipliers that cancel each other would hide a whole cost within their twelve digits. So the sums that make up
# the reduced costs may be only so many times the objective's own slopes, which leaves those five digits.
_MOST_GROWTH = 5e7
# A multiplier that is this part of the largest, or a reduced cost that is this part of its terms, is noise.
_NOISE = 1e-12


class Bound(NamedTuple):
    y: Array
    """As a `Stack` with terms has them."""
    value: float
    """Without the objective's offset, and before anything is taken off for rounding."""
    size: float
    """Of what was added up for it, noise aside."""
    rounding: float
    residuals: Array | None = None
    """For each column that cancels, what to take off as well for each unit of its variable."""


def check_bound(original: Original, x: Array, y: Array, gap: float = 0.0) -> Bound | None:
    """Return the bound, if every column that points at an infinite bound cancels. x says which bounds are far."""
    system, xp, whole = original.system, original.system.xp, Stack(original.system, with_terms=True)
    backend, y = system.backend, whole.admissible(y)
    costs, support = reduced_costs(whole, x, y), whole.support(y)
    if not bool(xp.any(costs.is_open)):
        value, size = lagrangian_at(system, costs, support, costs.lowest)
        # Where rounding could have turned the sign of a reduced cost, the other bound may be the one that counts.
        rounding = rounding_by_norms(whole, y, _extent(whole, x, y, costs.lowest, system.is_uncurved), size)
        if not math.isfinite(value - rounding):
            return None
        negligible = max(_NEGLIGIBLE, _NEGLIGIBLE_IN_GAP * min(gap, _NEGLIGIBLE_IN_GAP))
        if rounding <= negligible * original.scale_of(value - system.fixed_value) and not bool(
            xp.any(system.may_run_off)
        ):
            return Bound(y, value, size, rounding)

    stack, used = whole.on_support(y)
    least, most = (reach + xp.abs(system.cost) for reach in stack.reach(used))
    distances = xp.abs(costs.g - costs.linear)
    cancels = costs.is_open & (xp.abs(costs.g) <= max(BOUND_TOLERANCE, dual_tolerance(stack)) * (least + distances))
    lowest = xp.where(cancels, x, costs.lowest)
    if not bool(xp.all(xp.isfinite(lowest))) or _hides_a_cost(whole, y, costs, least):
        return None
    value, size = lagrangian_at(system, costs, support, lowest)
    errors, residuals = ROUNDINGS * system.eps * most, xp.where(cancels, SAFETY * xp.abs(costs.g), 0.0)
    is_unsure = ~cancels & (xp.abs(costs.g) < errors) & system.is_uncurved
    extent = _extent(whole, x, y, lowest, is_unsure)
    of_columns = backend.dot(errors, extent) + backend.dot(residuals, xp.abs(x)) / SAFETY
    rounding = ROUNDINGS * system.eps * size + float(of_columns)

    (top,) = backend.total(maxima=[largest(xp, xp.abs(y))])[2]
    clear = replace(costs, linear=xp.where(xp.abs(costs.linear) > _NOISE * least, costs.linear, 0.0))
    size = lagrangian_at(system, clear, whole.support(xp.where(xp.abs(y) > _NOISE * top, y, 0.0)), lowest)[1]
    return Bound(y, value, size, rounding, residuals) if math.isfinite(value - rounding) else None


def _extent(stack: Stack, x: Array, y: Array, lowest: Array, is_unsure: Array) -> Array:
    """How large each variable is, wherever an error in its reduced cost matters."""
    system = stack.system
    tangents = system.over_terms(term.extent(u) for term, u in stack.of_terms(y))
    found: Array = system.backend.elementwise(_largest, x, lowest, tangents, is_unsure, system.low, system.high)
    return found


def _largest(xp: Namespace, x: Array, lowest: Array, tangents: Array, is_unsure: Array, *bounds: Array) -> Array:
    low, high = (xp.where(is_unsure & (xp.abs(side) < math.inf), xp.abs(side), 0.0) for side in bounds)
    return xp.maximum(xp.maximum(xp.maximum(low, high), tangents), xp.maximum(xp.abs(x), xp.abs(lowest)))


def _hides_a_cost(stack: Stack, y: Array, costs: ReducedCosts, sizes: Array) -> bool:
    """Say whether huge multipliers could hide a cost in the unbounded columns that nearly cancel."""
    system, xp = stack.system, stack.system.xp
    is_open = system.may_run_off & (_MOST_GROWTH * xp.abs(costs.g) <= sizes)
    if not bool(xp.any(is_open)):
        return False
    own = xp.abs(system.cost) + system.over_terms(term.slope_sizes(u) for term, u in stack.of_terms(y))
    curvatures = system.over_terms(term.curvatures() for term in system.own_terms)
    lengths = xp.sqrt(system.column_norms**2 + ratio(xp, curvatures, xp.max(curvatures)))
    units = xp.where(own > 0, ratio(xp, 1.0, lengths), 0.0)
    return bool(xp.sum(xp.where(is_open, units, 0.0) * sizes) > _MOST_GROWTH * system.backend.dot(units, own))
