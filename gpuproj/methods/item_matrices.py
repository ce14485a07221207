"""Dense matrices for a batch: one that the items share, or one for each."""

from typing import NamedTuple

from gpuproj.backends.protocol import Backend
from gpuproj.geometry.primitives import BlockMap
from gpuproj.helpers.arrays import Array


class DenseRows(NamedTuple):
    backend: Backend
    stored: Array
    """A matrix, or a stack with one for each item."""

    def products(self, x: Array, out: Array | None = None) -> Array:
        return self._times(x, self.stored.mT, out)

    def transposed_products(self, y: Array, out: Array | None = None) -> Array:
        return self._times(y, self.stored, out)

    def _times(self, rows: Array, matrix: Array, out: Array | None) -> Array:
        backend, xp = self.backend, self.backend.xp
        if matrix.ndim == 2:
            return backend.multiply(rows, matrix, out)
        if out is None:
            out = xp.empty((rows.shape[0], matrix.shape[2]), dtype=rows.dtype, device=backend.place.device)
        return backend.combine_items(rows, xp.permute_dims(matrix, (1, 0, 2)), out)


def matrix_for(matrix: BlockMap, chosen: Array) -> BlockMap:
    """Return the map of only those items, whose indices ascend."""
    if isinstance(matrix, DenseRows) and matrix.stored.ndim == 3 and chosen.shape[0] < matrix.stored.shape[0]:
        return matrix._replace(stored=matrix.backend.xp.take(matrix.stored, chosen, axis=0))
    return matrix
