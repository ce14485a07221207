"""Infinite entries of a point, as attention masks have. Each holds its variable at the bound that stops it."""

import dataclasses
from typing import NamedTuple

from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, Namespace, clip
from gpuproj.objectives import Distance, Term
from gpuproj.problem import Problem, home_of

# Masks are also written as the least float, whose square overflows. No multiplier that can be verified is this large.
HUGE = 1e100


class Held(NamedTuple):
    points: Array
    low: Array
    high: Array


def is_unstopped(xp: Namespace, points: Array, low: Array, high: Array) -> Array:
    """Mark the infinite entries that have no finite bound on their side."""
    return xp.isinf(points) & xp.isinf(xp.where(points > 0, high, low))


def held_at_bounds(xp: Namespace, points: Array, low: Array, high: Array) -> Held:
    """Fix the variable of each infinite entry at its bound, and bring in the huge entries that a bound stops."""
    bound, is_infinite = xp.where(points > 0, high, low), xp.isinf(points)
    points = xp.where(xp.isfinite(bound), clip(xp, points, -HUGE, HUGE), points)
    return Held(*(xp.where(is_infinite, bound, each) for each in (points, low, high)))


def with_finite_points(problem: Problem) -> Problem:
    """Apply that to each `Distance` of the objective."""
    objective = problem.minimize
    if objective is None or not any(_has_mask(term) for _, term in objective.terms):
        return problem
    home, n, terms = home_of(problem), problem.shape[1], list[tuple[float, Term]]()
    xp, (low, high) = home.xp, problem.bounds
    with home.active():
        pressed = home.full(n, 0, xp.float64)
        for factor, term in objective.terms:
            if isinstance(term, Distance) and _has_mask(term):
                point = xp.where(factor * home.put(term.weights) > 0, home.put(term.point), home.full(n, 0, xp.float64))
                checks.reject("point", point, is_unstopped(xp, point, low, high), "column", "no finite bound stops it")
                is_opposed = xp.isinf(point) & (point == -pressed)
                checks.reject("point", point, is_opposed, "column", "another Distance has the opposite infinity there")
                pressed = xp.where(xp.isinf(point), point, pressed)
                point, low, high = held_at_bounds(xp, point, low, high)
                term = Distance(point, term.weights)
            terms.append((factor, term))
    return problem.replace(bounds=(low, high), minimize=dataclasses.replace(objective, terms=tuple(terms)))


def _has_mask(term: Term) -> bool:
    return isinstance(term, Distance) and term._largest > HUGE
