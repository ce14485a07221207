"""A stack of convex sets as the items of a batch see it. Every array has a row for each item."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, cast

from gpuproj.constraints import PlacedSet
from gpuproj.geometry.curvature import CurvatureMap
from gpuproj.geometry.repeated import RepeatedRuns
from gpuproj.helpers.arrays import Array, along_rows, ratio


class Update(NamedTuple):
    """The matrix `sign · u uᵀ` among the entries of each group."""

    member: Array
    """1 or 0, for each group and each entry. The items share it."""
    u: Array
    sign: float


class ItemCurvature(NamedTuple):
    """The derivative of an excess. It is the diagonal, unless `times` or the `updates` say more."""

    diagonal: Array
    times: Callable[[Array], Array] | None = None
    updates: Sequence[Update] = ()


class ItemSet:
    def __init__(self, single: PlacedSet, count: int) -> None:
        self.single, self._count, self.size = single, count, single.matrix.shape[0]

    @cached_property
    def placed(self) -> PlacedSet:
        """The sets of all items as one stack."""
        found: PlacedSet = self.single.group.repeated(self._count).placed()
        return found

    @property
    def runs(self) -> RepeatedRuns:
        return cast(RepeatedRuns, self.placed.parts)

    def taken(self, chosen: Array) -> "ItemSet":
        return self if chosen.shape[0] == self._count else ItemSet(self.single, chosen.shape[0])

    def excess(self, z: Array) -> Array:
        """Return z less its projection."""
        return -self.runs.by_item(self.placed.residual(self.runs.flat(z)))

    def curvature_map(self, z: Array) -> ItemCurvature:
        """Return it for products. Its diagonal leaves out the updates, since those only add a few eigenvalues."""
        runs, projection = self.runs, self.placed.projection
        v = projection.offset(runs.flat(z))
        if projection.suits_a_factor:
            parts = projection.curvature(v)
            diagonal, times = parts[0], CurvatureMap.of(projection.runs, parts).times
        else:
            diagonal, times = 0 * v, projection.curvature_map(v).times
        return ItemCurvature(runs.by_item(diagonal), lambda w: runs.by_item(times(runs.flat(w))))

    def curvature(self, z: Array) -> ItemCurvature:
        """Return it for a factor, if the projection `suits_a_factor`."""
        runs, projection, xp = self.runs, self.placed.projection, self.single.xp
        diagonal, found = projection.curvature(projection.offset(runs.flat(z)))
        updates = []
        for each in found:
            groups = runs.backend.place.arange(each.groups // self._count)[:, None]
            member = xp.astype(runs.by_item(each.owners)[:1, :] == groups, z.dtype)
            updates.append(Update(member, runs.by_item(each.u), each.sign))
        return ItemCurvature(runs.by_item(diagonal), None, updates)

    def point_for_derivative(self, z: Array, push: Array, shrink: float, margin: Array) -> Array:
        """Return the point that is `shrink` times as far outside as `z + push`, with the same projection.

        An entry that is not pushed moves out by the margin. So a tight limit counts whatever its multiplier.
        """
        xp, excess = self.single.xp, self.excess(z + push)
        nearest = z + push - excess
        away = self.runs.by_item(self.placed.away(self.runs.flat(nearest)))
        away = ratio(xp, away, along_rows(xp.max, xp.abs(away))[:, None])
        return nearest + xp.where(push == 0, margin / self.single.root_weights * away, shrink * excess)


class LinearisedSet(ItemSet):
    """The derivative of the projection at a point, in place of the projection. The backward pass solves with it."""

    def __init__(self, single: PlacedSet, at: Array) -> None:
        super().__init__(single, at.shape[0])
        self._at = at

    def taken(self, chosen: Array) -> ItemSet:
        is_whole = chosen.shape[0] == self._count
        return self if is_whole else LinearisedSet(self.single, self.single.xp.take(self._at, chosen, axis=0))

    def excess(self, z: Array) -> Array:
        assert self._map.times is not None
        return self._map.times(z)

    def curvature_map(self, z: Array) -> ItemCurvature:
        return self._map

    def curvature(self, z: Array) -> ItemCurvature:
        return self._for_factor

    @cached_property
    def _map(self) -> ItemCurvature:
        return super().curvature_map(self._at)

    @cached_property
    def _for_factor(self) -> ItemCurvature:
        return super().curvature(self._at)
