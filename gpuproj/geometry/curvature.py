"""The derivative of a projection: a diagonal, and updates of rank one within groups of entries."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

from gpuproj.geometry.runs import Runs
from gpuproj.helpers.arrays import Array, ratio


class RankOne(NamedTuple):
    """A block-diagonal matrix: `sign · u uᵀ` among the entries that have the same owner."""

    owners: Array
    groups: int
    u: Array
    sign: float


Curvature: TypeAlias = tuple[Array, list[RankOne]]
"""A diagonal, and updates of it. Those that are negative do not overlap, and take no more than it has."""


class CurvatureMap(NamedTuple):
    """A curvature as conjugate gradients need it."""

    diagonal: Array
    """It only serves the preconditioner, so an estimate will do."""
    times: Callable[[Array], Array]

    @classmethod
    def of(cls, runs: Runs, curvature: Curvature) -> "CurvatureMap":
        diagonal, updates = curvature
        pairs = [(Groups(runs, by_arrow=each.groups != runs.count), each) for each in updates]

        def times(w: Array) -> Array:
            return sum((each.sign * each.u * groups.totals(each.u * w) for groups, each in pairs), diagonal * w)

        return cls(sum((each.sign * each.u * each.u for each in updates), diagonal), times)


class Groups(NamedTuple):
    """The runs of a vector, or with `by_arrow` its arrows: entry j of all its blocks."""

    runs: Runs
    by_arrow: bool = False

    def rank_one(self, u: Array, sign: float) -> RankOne:
        runs = self.runs
        owners, count = (
            (runs.backend.place.arange(runs.total), runs.total) if self.by_arrow else (runs.owners, runs.count)
        )
        return RankOne(runs.xp.concat([owners] * runs.axes), count, u, sign)

    def totals(self, values: Array) -> Array:
        """Give each entry the sum over its group."""
        runs, (first, *others) = self.runs, self.runs.blocks(values)
        return cast(Array, runs.on_all_axes(sum(others, first) if self.by_arrow else runs.spread(runs.sum(values))))

    def unit(self, u: Array) -> Array:
        """Scale u to length 1 in each group, unless it is zero there."""
        return ratio(self.runs.xp, u, self.runs.xp.sqrt(self.totals(u * u)))

    def onto(self, u: Array, sign: float) -> RankOne:
        """The orthogonal projection onto u in each group."""
        return self.rank_one(self.unit(u), sign)
