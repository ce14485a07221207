"""The gradient of each set of a stack with respect to x."""

import numpy as np

from gpuproj.geometry.maps import Gathered, Identity, base_of
from gpuproj.geometry.primitives import LinearMap
from gpuproj.geometry.repeated import Repeated, RepeatedRuns
from gpuproj.geometry.runs import Runs
from gpuproj.helpers.arrays import Array, NativeArray, is_sparse
from gpuproj.helpers.matrices import csr, index_type

# A product with the transpose for each of so few sets is quicker than one sparse product for all.
_FEW_SETS = 4


def gradients(matrix: LinearMap, parts: Runs, y: Array) -> NativeArray:
    """Row k is the transpose's product with run k of y. The result is dense or CSR.

    In a batch, each row has only the columns of its own item.
    """
    items, single = 1, parts
    if isinstance(matrix, Repeated):
        items, single, matrix = matrix.runs.items, matrix.runs.single, matrix.single
    backend, xp, base = parts.backend, parts.xp, base_of(matrix)
    if parts.count == 1:
        return matrix.transposed(y)[None, :]
    if isinstance(base, Identity):
        return xp.reshape(y, (parts.count, -1))
    if single.count <= _FEW_SETS or not (backend.has_sparse and hasattr(base, "stored")):
        owners = xp.concat([single.owners] * single.axes)
        if not isinstance(parts, RepeatedRuns):
            return xp.stack([matrix.transposed(xp.where(owners == k, y, 0.0)) for k in range(parts.count)])
        found = [matrix.transposed_products(xp.where(owners == k, parts.by_item(y), 0.0)) for k in range(single.count)]
        return xp.reshape(xp.stack(found, axis=1), (parts.count, -1))
    place, index = backend.place, index_type(parts.total, *base.shape)
    rows = place.put(np.tile(matrix.rows if isinstance(matrix, Gathered) else np.arange(single.total), items), index)
    backend.entries_read += items * getattr(base, "entries", 0)
    product = csr(place, y, rows, place.put(parts.starts, index), (parts.count, base.shape[0])) @ base.stored
    if is_sparse(product):
        product.sum_duplicates()
    return product
