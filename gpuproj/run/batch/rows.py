"""The rows of a batch and their sizes, whether the items share them or have their own."""

import math
from typing import NamedTuple, Self

from gpuproj.backends.protocol import Backend, Matrix, Pass
from gpuproj.geometry.primitives import BlockMap, absolute
from gpuproj.helpers.arrays import Array, Namespace, of_items, ratio
from gpuproj.helpers.matrices import tolerance_scale
from gpuproj.methods.item_matrices import DenseRows, matrix_for
from gpuproj.run.prepare import Original


class ItemRows(NamedTuple):
    """The arrays are those of `Loaded`. Each is a vector, or has a row for each item."""

    matrix: BlockMap
    unit: BlockMap
    """The same with rows of length 1."""
    norms: Array
    sizes: Array
    scale: Array
    typical_entries: Array
    floor: Array | None
    is_rounded: bool
    """Whether they came in float32."""

    @classmethod
    def shared(cls, original: Original, is_rounded: bool) -> Self:
        own = original.loaded
        sizes = own.norms, own.sizes, own.scale, own.typical_entries, own.floor
        return cls(original.matrix, original.system.matrix, *sizes, is_rounded)

    @classmethod
    def for_each_item(cls, backend: Backend, matrices: Array, is_rounded: bool) -> Self:
        xp, (count, m, n) = backend.xp, matrices.shape
        flat = xp.reshape(matrices, (count * m, n))
        top, inverse_of_least = backend.fused_items(_extremes, flat)
        (squares,) = backend.fused_items(_relative_squares, flat, ratio(xp, 1.0, top))
        norms = xp.reshape(top * xp.sqrt(squares), (count, m))
        sizes = tolerance_scale(xp, norms, xp.reshape(1 / inverse_of_least, (count, m)))
        scale = 1 / xp.where(norms > 0, norms, 1.0)
        both = DenseRows(backend, matrices), DenseRows(backend, matrices * scale[:, :, None])
        floor = xp.where(sizes < norms, sizes * scale, 1.0)
        return cls(*both, norms, sizes, scale, norms / math.sqrt(n), floor, is_rounded)

    @property
    def is_shared(self) -> bool:
        return isinstance(self.matrix, Matrix)

    def magnitudes(self) -> BlockMap:
        """Return the map of the entries' sizes. Not for an operator."""
        if isinstance(self.matrix, DenseRows):
            return self.matrix._replace(stored=self.matrix.backend.xp.abs(self.matrix.stored))
        assert isinstance(self.matrix, Matrix)
        return absolute(self.matrix)

    def taken(self, xp: Namespace, chosen: Array) -> "ItemRows":
        norms, sizes, scale, entries, floor = (of_items(xp, each, chosen) for each in self[2:7])
        both = matrix_for(self.matrix, chosen), matrix_for(self.unit, chosen)
        return ItemRows(*both, norms, sizes, scale, entries, floor, self.is_rounded)


def _extremes(xp: Namespace, rows: Array) -> Pass:
    return (), (), (xp.abs(rows), ratio(xp, 1.0, xp.abs(rows)))


def _relative_squares(xp: Namespace, rows: Array, factor: Array) -> Pass:
    """Beside its largest entry, no square of a row overflows."""
    return (), ((factor * rows) * (factor * rows),), ()
