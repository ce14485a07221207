"""The set in which a sum Σ h(z_i) is at most a limit: its projection and its support function."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuproj.geometry.curvature import Curvature, Groups
from gpuproj.geometry.projection import ByFunction, Projection
from gpuproj.geometry.roots import Root
from gpuproj.geometry.runs import Runs
from gpuproj.geometry.scalar import ScalarFunction, once_for_each, slopes_by_differences
from gpuproj.geometry.searches import Search
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, clip, ratio

# The relative step of the difference that finds the best multiplier for a support, and what its noise calls for.
_DIFFERENCE, _NOISE = 1e-6, 1e4
# So that no slope is rounded out of its range.
_ABOVE_EDGE = 1 + 1e-15
# An infinite excess would look like a breakdown, so a method is told of no more than this.
LARGE_EXCESS = 1e30


def nearest(xp: Namespace, function: ScalarFunction, v: Array, multiplier: Array, *data: Array) -> Array:
    """Return the projection of v, which is the proximal map with the constraint's multiplier as its step."""
    is_outside = multiplier + 0 * v > 0
    moved = function.prox(xp, v, xp.where(is_outside, multiplier, 1.0), *data)
    return xp.where(is_outside, moved, function.within_domain(xp, v, *data))


@once_for_each
def _nearest_for(function: ScalarFunction) -> Any:
    def nearest_point(xp: Namespace, v: Array, multiplier: Array, *data: Array) -> Array:
        return nearest(xp, function, v, multiplier, *data)

    return nearest_point


@once_for_each
def projection_search(function: ScalarFunction) -> type[Root]:
    """Make the search for the multiplier of a projection."""

    class OfProjection(Root):
        vector_count, is_compiled = len(function.vectors), function.is_compiled

        @staticmethod
        def summands(xp: Namespace, state: Any, key: Array, *data: Array) -> Sequence[Array]:
            value = function.value(xp, function.prox(xp, key, xp.exp(state.level + 0 * key), *data), *data)
            return value, xp.abs(value), function.value(xp, function.within_domain(xp, key, *data), *data)

    return OfProjection


def curvature_of(
    function: ScalarFunction, runs: Runs, v: Array, multiplier: Array, *data: Array
) -> tuple[Array, Array]:
    """Return D and u, for which the projection has the derivative diag(D) − u uᵀ in each run."""
    xp, project = runs.xp, _nearest_for(function)

    def projected(v: Array) -> Array:
        found: Array = runs.backend.elementwise(project, v, multiplier, *data)
        return found

    z = projected(v)
    slopes = slopes_by_differences(xp, projected, v, xp.abs(v) + xp.abs(z))
    slopes = clip(xp, slopes, 0.0, 1.0)
    normal = xp.where(multiplier + 0 * v > 0, v - z, 0.0)
    return slopes, ratio(xp, slopes * normal, xp.sqrt(runs.spread(runs.sum(slopes * normal * normal))))


def onto_level_set(function: ScalarFunction, runs: Runs, data: Sequence[Array], limits: NativeArray) -> Projection:
    """Make the projection onto the sets in which each run adds up to at most its limit."""
    kind = _onto(function)
    found: Projection = kind(runs, data, limits)
    if function.is_compiled:
        return found
    xp, search = runs.xp, found.new_search()

    def find(v: Array) -> tuple[Array, Array]:
        key = xp.astype(v, xp.float64)
        multiplier, total = map(runs.spread, search.by_library(key))
        at = found.data._replace(key=key, multiplier=multiplier, total=total)
        return xp.astype(kind.move(xp, [v], at)[0], v.dtype), xp.astype(kind.excess(xp, [v], at), v.dtype)

    return ByFunction(runs, find)


@once_for_each
def _onto(function: ScalarFunction) -> Any:
    names = ("key", "multiplier", "total", "limit", *function.vectors)

    class OntoLevelSet(Projection):
        At = NamedTuple("At", [(name, Any) for name in names])  # type: ignore[misc]

        def __init__(self, runs: Runs, data: Sequence[Array], limits: NativeArray) -> None:
            fields: list[Any] = [None, None, None, runs.each(limits, runs.xp.float64), *data]
            super().__init__(runs, None, self.At(*fields))
            self._vectors, self._limits = data, limits

        def new_search(self) -> Search:
            return projection_search(function)(self.runs, self._vectors, self._limits, np.abs(self._limits))

        @staticmethod
        def key(xp: Namespace, v: Sequence[Array], at: Any) -> Array:
            return v[0]

        @staticmethod
        def move(xp: Namespace, v: Sequence[Array], at: Any) -> Sequence[Array]:
            key, multiplier, _, _, *data = at
            return [nearest(xp, function, key, multiplier, *data) - key]

        @staticmethod
        def excess(xp: Namespace, v: Sequence[Array], at: Any) -> Array:
            key, _, total, limit, *data = at
            outside = xp.abs(function.within_domain(xp, key, *data) - key)
            return xp.minimum(xp.maximum(total - limit + 0 * key, outside), LARGE_EXCESS)

        def curvature(self, v: Array) -> Curvature:
            xp, at = self.xp, self._at(v)
            slopes, u = curvature_of(function, self.runs, at.key, at.multiplier, *self._vectors)
            return xp.astype(1 - slopes, v.dtype), [Groups(self.runs).rank_one(xp.astype(u, v.dtype), 1.0)]

    return OntoLevelSet


class Support:
    """The support function is the least of λ (limit + Σ h*(y / λ)) over λ > 0. So any λ gives a valid upper bound."""

    def __init__(self, function: ScalarFunction, runs: Runs, data: Sequence[Array], limits: NativeArray) -> None:
        self._function, self._runs, self._data, self._limits = function, runs, data, limits
        self._search = _support_search(function)(runs, data, limits, np.abs(limits))

    def multipliers(self, y: Array) -> Array:
        """Find the best λ for each run, or zero where y is zero."""
        runs, xp, search = self._runs, self._runs.xp, self._search
        keys = xp.astype(y, xp.float64)
        found = runs.backend.search(search, keys) if self._function.is_compiled else search.by_library(keys)
        return xp.where(runs.max(xp.abs(keys)) > 0, self._or_least(keys, found[0]), 0.0)

    def _or_least(self, y: Array, found: Array) -> Array:
        """Try the least λ that keeps the slopes in range, where the search has stopped one difference short of it."""
        runs, xp = self._runs, self._runs.xp
        least, most = self._function.slope_range(xp, *self._data)
        edge = _ABOVE_EDGE * runs.max(ratio(xp, xp.abs(y), xp.abs(xp.where(y > 0, most + 0 * y, least))))
        if not xp.any(is_near := (found <= (1 + 3 * _DIFFERENCE) * edge) & (edge > 0)):
            return found
        limits = runs.backend.place.put(self._limits)
        at_edge, at_found = (each * limits + runs.sum(self.of_entries(y, each)) for each in (edge, found))
        return xp.where(is_near & (at_edge < at_found), edge, found)

    def of_entries(self, y: Array, multipliers: Array) -> Array:
        """Return λ h*(y / λ) for each entry."""
        xp = self._runs.xp
        y = xp.astype(y, xp.float64)
        scale = self._runs.spread(multipliers) + 0 * y
        return xp.where((scale > 0) | (y != 0), _perspective(xp, self._function, y, scale, *self._data), 0.0)


def _perspective(xp: Namespace, function: ScalarFunction, y: Array, scale: Array, *data: Array) -> Array:
    u, (least, most) = y / scale, function.slope_range(xp, *data)
    return xp.where(
        (least <= u) & (u <= most), scale * function.conjugate(xp, clip(xp, u, least, most), *data), math.inf
    )


@once_for_each
def _support_search(function: ScalarFunction) -> type[Root]:
    class OfSupport(Root):
        """The sum is how fast Σ λ h*(y / λ) falls with λ. It is infinite where a slightly smaller λ is out of range."""

        vector_count, is_compiled = len(function.vectors), function.is_compiled

        @staticmethod
        def summands(xp: Namespace, state: Any, key: Array, *data: Array) -> Sequence[Array]:
            scale = xp.exp(state.level + 0 * key)
            below, above = (
                _perspective(xp, function, key, scale * (1 + sign * _DIFFERENCE), *data) for sign in (-1, 1)
            )
            return (below - above) / (2 * _DIFFERENCE * scale), _NOISE * xp.abs(above) / scale, 0 * key + math.inf

    return OfSupport
