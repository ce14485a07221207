"""The checks behind `optimal` and `unbounded`, in float64 and on the user's own data."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from gpuproj.constraints.base import PlacedSet, Slab
from gpuproj.helpers.arrays import Array, clip, largest, ratio
from gpuproj.methods.base import Duals
from gpuproj.methods.stack import magnitudes
from gpuproj.methods.system import System
from gpuproj.objectives import Objective, PlacedNorm, PlacedQuadratic
from gpuproj.run.verify import Judge, Measurement

# Near zero, the gap is relative to what the objective can change by if each x_j moves by this part of max(1, |x_j|).
_RESOLUTION = 1e-6
# On a column that only linear terms touch, all but this part of a reduced cost has to cancel. Multipliers up to this
# part of the largest may be noise.
_UNCANCELLED, _NOISE = 1e-2, 1e-6
# A ray may leave a row by this part of Σ_j |a_ij v_j|. The manual promises 1e-12. Its slope must be clear of rounding.
_RAY_LEFTOVER, _RAY_SLOPE = 1e-13, 1e-9
_ROUNDINGS = 8


class Bound(NamedTuple):
    """By weak duality, every solution has an objective of at least `value - rate * its distance from duals.x`."""

    duals: Duals
    value: float
    rate: float
    """The length of the reduced costs that point at infinite bounds."""
    cancels: bool
    """If not, there is no bound."""
    radius: float
    at_x: float
    """The Lagrangian at duals.x, of which `value` is the least."""
    local: float
    """The same as `value`, but with the multipliers of a `Quota`, so that it holds only nearby."""


class Assessment(NamedTuple):
    point: Measurement
    objective: float
    bound: float
    gap: float
    doubt: float
    """The gap, or more if the tolerance on the rows may have bought a better objective."""
    duals: Duals | None
    is_local_optimum: bool
    parts: tuple[float, float]
    """Of the doubt: from multipliers that do not balance the gradient, and from rows that they do not fit."""


class Appraiser:
    def __init__(self, judge: Judge, objective: Objective) -> None:
        self._judge, self._system, self._constant = judge, judge.original.system, objective.constant
        self._xp, self._backend = self._system.xp, self._system.backend

    def objective(self, x: Array) -> float:
        zero = 0 * self._backend.dot(x, x)
        return self._sum(sum((term.value(x) for term in self._system.own_terms), zero)) + self._constant

    def _sum(self, scalar: Array) -> float:
        return self._backend.read(*self._backend.total(sums=[scalar])[1])[0]

    def _over_terms(self, shares: list[Array]) -> Array:
        return self._backend.total(sum(shares, self._xp.zeros_like(self._system.low)))[0]

    @cached_property
    def _shape(self) -> tuple[Array, Array]:
        terms = self._system.own_terms
        return self._over_terms([t.slopes() for t in terms]), self._over_terms([t.curvatures() for t in terms])

    @cached_property
    def _separable(self) -> tuple[Array, Array]:
        """The sum of the `Distance` terms has these weights and this centre."""
        terms = [term for term in self._system.own_terms if isinstance(term, PlacedQuadratic)]
        weights = self._over_terms([term.weights for term in terms])
        return weights, ratio(self._xp, self._over_terms([term.weights * term.point for term in terms]), weights)

    @cached_property
    def _columns(self) -> tuple[Array, Array]:
        """What distances are measured by, and which columns only linear terms touch."""
        xp, curvatures = self._xp, self._shape[1]
        norms = [term.column_squares for term in self._system.own_terms if isinstance(term, PlacedNorm)]
        own = self._over_terms(norms) + ratio(xp, curvatures, xp.max(curvatures))
        return xp.sqrt(self._system.column_norms**2 + own), own == 0

    def _radius(self, x: Array) -> float:
        xp, system = self._xp, self._system
        scaled = xp.where(xp.isinf(system.low) | xp.isinf(system.high), self._columns[0] * x, 0.0)
        return max(1.0, math.sqrt(float(self._backend.dot(scaled, scaled))))

    def bound(self, duals: Duals) -> Bound:
        system, stack = self._system, self._judge.stack
        x, y = system.within_bounds(system.adopt(duals.x)), system.adopt(duals.y)
        duals = duals._replace(x=x, y=y, of_terms=[u if u is None else system.adopt(u) for u in duals.of_terms])
        value, rate, cancels, at_x = self._dual_function(duals, stack.admissible(y))
        radius = self._radius(x) if rate else 1.0
        local = value - rate * radius
        if not system.is_convex:
            local, local_rate, _, at_x = self._dual_function(duals, y, nearby=True)
            local -= local_rate * self._radius(x)
        return Bound(duals, value, rate, cancels, radius, at_x, local)

    def _dual_function(self, duals: Duals, y: Array, nearby: bool = False) -> tuple[float, float, bool, float]:
        xp, backend, system, stack, x = self._xp, self._backend, self._system, self._judge.stack, duals.x
        given = duals.of_terms or [None] * len(system.own_terms)
        minorants = [term.minorant(x, u) for term, u in zip(system.own_terms, given, strict=True)]
        pull, gradient = stack.transposed(y), self._over_terms([gradient for _, gradient in minorants])
        g, (weights, centre), support = pull + gradient, self._separable, stack.support(y)
        corner = xp.where(g > 0, system.low, system.high)
        is_open = xp.isinf(corner) & (weights == 0)
        lowest = clip(xp, centre - ratio(xp, g, weights), system.low, system.high)
        lowest = xp.where(weights > 0, lowest, xp.where(is_open, x, corner))
        value = self._sum(sum((value for value, _ in minorants), -xp.sum(support))) + float(backend.dot(pull, x))
        quadratics = [term for term in system.own_terms if isinstance(term, PlacedQuadratic)]
        least, at_x = (
            value + self._constant + self._sum(sum((term.separable(v) for term in quadratics), 0 * xp.sum(x)))
            for v in (lowest, x)
        )
        size = self._sum(xp.sum(xp.abs(support))) + float(
            backend.dot(xp.abs(pull) + xp.abs(gradient), xp.abs(x) + xp.abs(lowest))
        )
        least += float(backend.dot(g, lowest - x)) - _ROUNDINGS * system.eps * size
        leftover = xp.where(is_open, xp.abs(g), 0.0)
        scaled = xp.where(leftover > 0, leftover / self._columns[0], 0.0)
        rate = math.sqrt(float(backend.dot(scaled, scaled)))
        return least, rate, nearby or not rate or self._cancels(y, leftover, gradient), at_x

    def _cancels(self, y: Array, leftover: Array, gradient: Array) -> bool:
        """A small cost that nothing opposes can add up over any distance, so no charge covers it."""
        xp, stack = self._xp, self._judge.stack
        leftover = xp.where(self._columns[1], leftover, 0.0) - _UNCANCELLED * xp.abs(gradient)
        if not float(xp.max(leftover)) > 0:
            return True
        top = self._backend.total(maxima=[largest(xp, xp.abs(y))])[2][0]
        allowed = xp.where(y != 0, _UNCANCELLED * xp.abs(y) + _NOISE * top, 0.0)
        return bool(xp.all(leftover <= (stack.reach if stack.is_stored else stack.reach_by_norms)(allowed)[1]))

    def assess(self, point: Measurement, bound: Bound | None, tolerance: float) -> Assessment:
        xp, system, x, objective = self._xp, self._system, point.x, self.objective(point.x)
        least, bought = -math.inf, 0.0
        if bound is not None:
            least = bound.value - (bound.rate * max(bound.radius, self._radius(x)) if bound.rate else 0)
            least = least if bound.cancels else -math.inf
            of_rows, of_sets = self._judge.stack.split(bound.duals.y)
            costs = (
                xp.sum(xp.abs(y * each.residual(each.matrix.product(x))))
                for each, y in zip(system.sets, of_sets, strict=True)
                if each.is_convex
            )
            bought = self._sum(sum(costs, self._backend.dot(xp.abs(of_rows), point.excess * system.matrix.scale)))
        if all(term.is_nonnegative for term in system.terms) and not least > self._constant:
            least, bought = self._constant, 0.0
        least = -math.inf if math.isnan(least) else least
        move, (slopes, curvatures) = _RESOLUTION * xp.maximum(xp.abs(x), 1.0), self._shape
        floor = float(self._backend.dot(slopes + curvatures * move / 2, move))

        def relative(amount: float) -> float:
            return amount / max(abs(objective), floor) if amount > 0 and (objective or floor) else 0.0

        gap, doubt = relative(objective - least), relative(max(abs(objective - least), bought))
        is_local = bound is not None and not system.is_convex and relative(abs(objective - bound.local)) <= tolerance
        parts = doubt, doubt
        if bound is not None:
            inner = max(relative(bound.at_x - bound.local), 0 if bound.cancels else tolerance)
            parts = inner, relative(max(abs(objective - bound.at_x), bought))
        if not math.isfinite(objective):
            gap = doubt = math.inf
        return Assessment(point, objective, min(least, objective), gap, doubt, bound and bound.duals, is_local, parts)

    def is_ray(self, ray: Array) -> bool:
        """Whether every point on from a solution in this direction is one, with an objective that falls for ever."""
        xp, backend, system = self._xp, self._backend, self._system
        cone = recession_of(system)
        if not bool(xp.all((cone.low <= ray) & (ray <= cone.high))):
            return False
        rows, stays = Slab(backend, system.matrix, cone.lower, cone.upper), True
        for each in (rows, *cone.sets):
            matrix = each.matrix
            if matrix.has_rows:
                reach = matrix.mapped(magnitudes).product(xp.abs(ray))
            else:
                reach = (1.0 if each is rows else matrix.row_norms()) * xp.sqrt(backend.dot(ray, ray))
            stays = stays and bool(xp.all(xp.abs(each.residual(matrix.product(ray))) <= _RAY_LEFTOVER * reach))
        slopes = [term.far_slope(ray) for term in system.terms]
        slope, size = (sum(map(float, column)) for column in zip(*slopes, strict=True))
        return not backend.anywhere(not (stays and slope < -_RAY_SLOPE * size))


def recession_of(system: System) -> System:
    """The directions in which the solutions go on for ever, and the objective does not grow quadratically."""
    xp, backend = system.xp, system.backend
    lower, upper, low, high = (
        xp.where(xp.isfinite(side), 0.0, side) for side in (system.lower, system.upper, system.low, system.high)
    )
    cones = [each.recession() for each in system.convex if isinstance(each, PlacedSet)]
    cones += [Slab(backend, *limits) for term in system.terms for limits in term.flat_along()]
    goal = replace(system.goal, tol=0.0)
    return replace(
        system, lower=lower, upper=upper, low=low, high=high, convex=tuple(cones), terms=(), weights=None, goal=goal
    )
