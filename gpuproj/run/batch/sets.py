"""All the sets of a batch, whose multipliers lie side by side: stack by stack, or for the user in the user's order."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from gpuproj.geometry.maps import Image
from gpuproj.geometry.stacking import by_part
from gpuproj.helpers.arrays import Array, NativeArray, columns_of
from gpuproj.methods.item_sets import ItemSet, LinearisedSet
from gpuproj.methods.system import System
from gpuproj.problem import Problem


class ItemSets(NamedTuple):
    stacks: Sequence[ItemSet] = ()
    penalty: Array | None = None
    """If they are linearised: the σ for which that holds, as a column."""

    @classmethod
    def of(cls, system: System, count: int, linearised_at: Array | None, penalty: Array | None) -> Self:
        plain = cls([ItemSet(each, count) for each in system.all_sets])
        if linearised_at is None:
            return plain
        return cls([LinearisedSet(each.single, at) for each, at in plain.split(linearised_at)], penalty)

    @property
    def size(self) -> int:
        return sum(each.size for each in self.stacks)

    def taken(self, chosen: Array) -> "ItemSets":
        penalty = None if self.penalty is None else self.stacks[0].single.xp.take(self.penalty, chosen, axis=0)
        return ItemSets([each.taken(chosen) for each in self.stacks], penalty)

    def split(self, u: Array) -> list[tuple[ItemSet, Array]]:
        """Pair each stack with its columns."""
        return list(zip(self.stacks, columns_of(u, [each.size for each in self.stacks]), strict=True))

    def add_transposed(self, g: Array, u: Array | None) -> Array:
        """Add the product of the multipliers with the sets' maps."""
        pairs = [] if u is None else self.split(u)
        return sum((each.single.matrix.transposed_products(own) for each, own in pairs), g)

    def for_user(self, y: Array, u: Array | None) -> Array:
        """Join the multipliers of the rows and of the sets, as a result has them."""
        if u is None or not self.stacks:
            return y
        place = self.stacks[0].single.backend.place
        joined: Array = place.xp.concat([y, place.xp.take(u, place.put(self._order()), axis=1)], axis=1)
        return joined

    def from_user(self, multipliers: Array, m: int) -> tuple[Array, Array | None]:
        """Undo `for_user`. Multipliers that do not fit these sets are left out."""
        y, u = columns_of(multipliers, [m, multipliers.shape[1] - m])
        if not self.stacks or u.shape[1] != self.size:
            return y, None
        place = self.stacks[0].single.backend.place
        return y, place.xp.take(u, place.put(np.argsort(self._order())), axis=1)

    def _order(self) -> NativeArray:
        """Return the place in the stacks of each of the user's multipliers."""
        firsts, pieces = np.cumsum([0, *(each.size for each in self.stacks)]), []
        for each, first in zip(self.stacks, firsts, strict=False):
            parts = each.single.parts
            blocks = np.split(first + np.arange(each.size).reshape(parts.axes, -1), parts.starts[1:-1], axis=1)
            pieces.append([block.ravel() for block in blocks])
        return np.concatenate(by_part([each.single for each in self.stacks], pieces))


def set_rows(problem: Problem) -> int:
    """Count the rows of the sets' maps."""
    n = problem.shape[1]
    sources = [part.source for each in problem.constraints for part in each.as_parts()]
    return sum(
        n if each is None else each.pixels * each.blocks if isinstance(each, Image) else int(each.shape[0])
        for each in sources
    )
