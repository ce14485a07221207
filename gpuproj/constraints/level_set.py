"""The set in which a loss is at most a limit."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpuproj.constraints.base import Linearisation, PlacedSet
from gpuproj.constraints.domain import Domain
from gpuproj.constraints.gradients import gradients
from gpuproj.geometry.conic import Conic, on_host
from gpuproj.geometry.level_sets import LARGE_EXCESS, Support, onto_level_set
from gpuproj.geometry.projection import Projection
from gpuproj.geometry.scalar import ScalarFunction
from gpuproj.geometry.stacking import Group, Part
from gpuproj.helpers.arrays import Array, NativeArray, ratio


class _Limit(NamedTuple):
    term: Any
    limit: float
    name: str
    function: Any


def level_set(term: Any, function: Any, limit: float, name: str) -> list[Part]:
    """List the set in which a term is at most the limit. In place of a user's function comes what makes it."""
    if term.B is not None and not term.B.shape[0]:
        return []
    variant = function if isinstance(function, ScalarFunction) else object()
    return [Part(_of_losses, _Limit(term, limit, name, function), term.B, variant=variant)]


def _of_losses(group: Group) -> PlacedSet:
    function = group.owners[0].function
    function = function if isinstance(function, ScalarFunction) else function(group)
    data = [
        group.runs.join([getattr(each.term, name) for each in group.owners], group.dtype) for name in function.vectors
    ]
    return _LevelSets(group, function, data, np.array([each.limit for each in group.owners]))


class SmoothSet(PlacedSet):
    """A convex function of z is at most a limit, and z is in that function's domain.

    The function may be steep without end, so its excess is measured against the limit alone, and not its gradient.
    """

    domain: Domain

    @cached_property
    def _units(self) -> NativeArray:
        return np.where(self._sides > 0, self._sides, 1.0)

    def linearise(self, x: Array) -> Linearisation:
        """Take the half-space that touches the set at the projection, which exists even where the function does not."""
        xp, parts, z = self.xp, self.parts, self.matrix.product(x)
        outside, violations = map(parts.max, self.domain.misses(z))
        excess = self.excess(z)
        violations = xp.minimum(xp.maximum(excess / self._each(self._units), violations), LARGE_EXCESS)
        is_met = self.backend.reads_are_free and bool(xp.all(violations <= 0))
        move = 0 * z if is_met else self.residual(z)
        distances = xp.sqrt(parts.sum(move * move))
        rows = gradients(self.matrix, parts, ratio(xp, -move, parts.spread(distances)))
        return Linearisation(distances, rows, members=(xp.maximum(excess, outside), violations), parts=self.members)


class _LevelSets(SmoothSet):
    def __init__(self, group: Group, function: ScalarFunction, data: Sequence[Array], limits: NativeArray) -> None:
        super().__init__(group.backend, group.matrix, group.runs, np.abs(limits))
        self._function, self._data, self._limits = function, data, limits
        self.domain = Domain(self.backend, self.matrix, *function.domain(self.xp, *data), self.parts)
        self._support = Support(function, self.parts, data, limits)
        self.has_conic_form = self.has_many_cones = function.has_epigraph

    def conic_form(self) -> Conic:
        epigraph = self._function.epigraph(*(on_host(each, self.parts.total) for each in self._data))
        return epigraph.summed(self.parts).at_most(self._limits)

    @cached_property
    def projection(self) -> Projection:
        return onto_level_set(self._function, self.parts, self._data, self._limits)

    def excess(self, z: Array) -> Array:
        function, xp = self._function, self.xp
        values = function.value(xp, function.within_domain(xp, z, *self._data), *self._data)
        return self.parts.sum(values) - self._each(self._limits)

    def support_terms(self, y: Array) -> tuple[Array, Array]:
        xp, multipliers = self.xp, self._support.multipliers(y)
        of_sets = multipliers * self.backend.place.put(self._limits)
        return xp.astype(self._support.of_entries(y, multipliers), y.dtype), xp.astype(of_sets, y.dtype)

    def price(self, y: Array) -> Array:
        return self._support.multipliers(y)

    def recession(self) -> PlacedSet:
        """Return the directions in which no summand rises."""
        xp, far, (least, most) = self.xp, self._full(math.inf), self._function.slope_range(self.xp, *self._data)
        zeros = self._full(0)
        return self._slab(xp.where(least + zeros >= 0, -far, 0.0), xp.where(most + zeros <= 0, far, 0.0))
