"""The sets of one problem, once for each item of a batch. To the sets' own code they are just a larger stack."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuproj.geometry.primitives import LinearMap
from gpuproj.geometry.runs import Runs
from gpuproj.helpers.arrays import Array, NativeArray


class RepeatedRuns(Runs):
    """Within each block, the runs of the first item come first."""

    def __init__(self, single: Runs, items: int) -> None:
        super().__init__(single.backend, np.tile(single.sizes, items), single.axes)
        self.single, self.items = single, items

    def join(self, pieces: Sequence[NativeArray], dtype: Any) -> Array:
        """Every item has the same pieces."""
        return self.tiled(self.single.join(pieces[: self.single.count], dtype))

    def tiled(self, vector: Array) -> Array:
        return self.flat(self.backend.place.full((self.items, 1), 0, vector.dtype) + vector)

    def flat(self, rows: Array) -> Array:
        """Turn an array with a row for each item into one vector."""
        return self.xp.reshape(self._swapped(rows, self.items, self.axes), (-1,))

    def by_item(self, vector: Array) -> Array:
        """Undo `flat`."""
        return self.xp.reshape(self._swapped(vector, self.axes, self.items), (self.items, -1))

    def _swapped(self, values: Array, first: int, second: int) -> Array:
        xp = self.xp
        return values if self.axes == 1 else xp.permute_dims(xp.reshape(values, (first, second, -1)), (1, 0, 2))


class Repeated(NamedTuple):
    """A block-diagonal map, from the items' points laid end to end. It has what measuring a point needs."""

    single: LinearMap
    runs: RepeatedRuns

    @property
    def shape(self) -> tuple[int, int]:
        return self.runs.items * self.single.shape[0], self.runs.items * self.single.shape[1]

    @property
    def dtype(self) -> Any:
        return self.single.dtype

    @property
    def has_rows(self) -> bool:
        return self.single.has_rows

    def product(self, x: Array, out: Array | None = None) -> Array:
        return self.runs.flat(self.single.products(self.runs.xp.reshape(x, (self.runs.items, -1))))

    def row_norms(self) -> Array:
        return self.runs.tiled(self.single.row_norms())

    def least_entries(self) -> Array:
        return self.runs.tiled(self.single.least_entries())
