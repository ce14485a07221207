"""The Lagrangian dual function, whose value at any multipliers is a lower bound on the objective."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from gpuproj.helpers.arrays import Array
from gpuproj.methods.base import Duals
from gpuproj.methods.proof.farkas import ROUNDINGS
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System

# A reduced cost that points at an infinite bound counts as zero up to this part of its terms.
# The manual promises 1e-12, and a user's own sums round too.
BOUND_TOLERANCE = 5e-13
# A bound so many times further from x than x is long multiplies every error in a reduced cost, as an infinite one does.
_FAR = 1e3
# Open columns nearly cancel if this part of what they are made of is left.
_NEARLY = 1e-2


@dataclass
class ReducedCosts:
    system: System
    x: Array
    linear: Array
    """The slope of the Lagrangian without the separable part."""
    lowest: Array
    """Where the Lagrangian is least within the bounds. It may be infinite."""
    is_open: Array
    """The columns in which that is infinitely far from x, or very far."""

    @cached_property
    def g(self) -> Array:
        """The whole slope at x."""
        return self.linear + self.system.separable.slope(self.system.xp, self.x)


class Estimate(NamedTuple):
    """What multipliers would prove if the open columns cancelled. It steers a solve, and proves nothing."""

    x: Array
    y: Array
    at_x: float
    """The Lagrangian at x."""
    value: float
    size: float
    """Of what was added up for the value."""
    is_closed: bool
    """Whether no column is open, so that there is nothing to repair."""

    def nearly_cancels(self, stack: Stack) -> bool:
        """The value alone does not show that, since it charges nothing for a variable that is zero."""
        system, xp, costs = stack.system, stack.system.xp, reduced_costs(stack, self.x, self.y)
        sizes = stack.reach_by_norms(self.y)[1] + xp.abs(system.cost)
        return bool(xp.all(~costs.is_open | (xp.abs(costs.g) <= _NEARLY * sizes)))


def stacked(stack: Stack, duals: Duals) -> Array:
    """The multipliers of a method, for a stack with terms. Where a term has none, those of its tangent at x."""
    system = stack.system
    x, given = system.adopt(duals.x), duals.of_terms or [None] * len(system.own_terms)
    pairs = [(term, u) for term, u in zip(system.own_terms, given, strict=True) if term.has_map]
    return system.xp.concat(
        [system.adopt(duals.y), *(system.adopt(term.tangent(x) if u is None else u) for term, u in pairs)]
    )


def reduced_costs(stack: Stack, x: Array, y: Array) -> ReducedCosts:
    system, xp = stack.system, stack.system.xp
    linear, separable = stack.transposed(y) + system.cost, system.separable
    lowest = system.within_bounds(separable.minimiser(xp, linear))
    if separable.entropy:
        # No column is open, and none may pass for cancelled: at zero an entropy has no slope to judge that by.
        return ReducedCosts(system, x, linear, lowest, system.is_uncurved)
    corner = xp.where(linear > 0, system.low, xp.where(linear < 0, system.high, x))
    lowest = xp.where(system.is_uncurved, corner, lowest)
    return ReducedCosts(system, x, linear, lowest, ~(xp.abs(lowest - x) <= _FAR * xp.max(xp.abs(x))))


def lagrangian_at(system: System, costs: ReducedCosts, support: Array, v: Array) -> tuple[float, float]:
    """Its value at the point v, without the objective's offset, and the sum of the sizes of what was added for it."""
    xp, backend, zero = system.xp, system.backend, 0 * system.xp.sum(support[:0])
    distances = sum((term.value(v, None) for term in system.own_terms if term.separable()), zero)
    constant = sum((term.constant for term in system.own_terms), zero)
    value, size = distances - xp.sum(support) + constant, distances + xp.sum(xp.abs(support)) + xp.abs(constant)
    sums = backend.total(sums=[value, size])[1]
    found = backend.read(sums[0] + backend.dot(costs.linear, v), sums[1] + xp.sum(xp.abs(costs.linear * v)))
    return found[0], found[1]


def rounding_by_norms(stack: Stack, y: Array, extent: Array, size: float) -> float:
    """The most that rounding adds to the Lagrangian, for variables of that extent. It takes no product."""
    system, xp, backend, (of_rows, of_blocks) = stack.system, stack.system.xp, stack.system.backend, stack.split(y)
    shares = (backend.dot(xp.abs(own), each.row_norms) for each, own in zip(stack.blocks, of_blocks, strict=True))
    (weight,) = backend.total(sums=[sum(shares, xp.sum(xp.abs(of_rows)))])[1]
    reach = weight * xp.sqrt(backend.dot(extent, extent)) + xp.sum(xp.abs(system.cost * extent))
    return ROUNDINGS * system.eps * (size + float(reach))


def estimate(stack: Stack, x: Array, y: Array) -> Estimate:
    """Estimate the bound. An open column is charged what it would cost if its variable doubled, or went to zero."""
    system, xp, costs = stack.system, stack.system.xp, reduced_costs(stack, x, y)
    support, lowest, charge, is_closed = stack.support(y), costs.lowest, 0.0, not bool(xp.any(costs.is_open))
    if not is_closed:
        lowest, charge = (
            xp.where(costs.is_open, x, lowest),
            float(xp.sum(xp.where(costs.is_open, xp.abs(costs.g * x), 0.0))),
        )
    (at_x, _), (value, size) = (lagrangian_at(system, costs, support, v) for v in (x, lowest))
    return Estimate(x, y, at_x, value - charge, size, is_closed)
