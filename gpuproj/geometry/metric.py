"""How a repair measures a change of multipliers, so that the least change keeps them where they are admissible."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from gpuproj.geometry.curvature import Groups, RankOne
from gpuproj.helpers.arrays import Array


class Metric(NamedTuple):
    """The least change whose gradient is z is `sizes · along(sizes · z)`."""

    sizes: Array
    along: Callable[[Array], Array] = lambda w: w
    """A symmetric map with eigenvalues from 0 to 1. It takes out what would cross the boundary."""
    updates: Sequence[RankOne] = ()
    """What turns `diag(sizes²)` into the whole map, if a factor can take that."""

    @classmethod
    def without(cls, groups: Groups, sizes: Array, normal: Array) -> "Metric":
        """Take out one direction in each group. Its length is at most 1, and 1 leaves nothing of it."""
        return cls(sizes, lambda w: w - normal * groups.totals(normal * w), [groups.rank_one(sizes * normal, -1.0)])

    def change(self, z: Array) -> Array:
        return self.sizes * self.along(self.sizes * z)
