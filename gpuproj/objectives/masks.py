"""Infinite entries of a point, as attention masks have. Each holds its variable at the bound that stops it."""

import dataclasses
from typing import Any, NamedTuple

from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, Namespace, clip, place_of
from gpuproj.objectives.base import Objective
from gpuproj.objectives.quadratic import HUGE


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


def with_finite_points(objective: Objective | None, low: Array, high: Array) -> dict[str, Any]:
    """Apply that to each term that draws x to such a point. Return what changes, as keywords of `Problem.replace`."""
    points = [term._far_point(factor) for factor, term in objective.terms] if objective else []
    if objective is None or all(point is None for point in points):
        return {}
    home, terms = place_of(low), list(objective.terms)
    xp = home.xp
    with home.active():
        pressed = zeros = xp.zeros_like(low)
        for k, point in ((k, home.put(point) + zeros) for k, point in enumerate(points) if point is not None):
            checks.reject("point", point, is_unstopped(xp, point, low, high), "column", "no finite bound stops it")
            is_opposed = xp.isinf(point) & (point == -pressed)
            checks.reject("point", point, is_opposed, "column", "another Distance has the opposite infinity there")
            pressed = xp.where(xp.isinf(point), point, pressed)
            point, low, high = held_at_bounds(xp, point, low, high)
            terms[k] = terms[k][0], terms[k][1]._drawing_to(point)
    return {"bounds": (low, high), "minimize": dataclasses.replace(objective, terms=tuple(terms))}
