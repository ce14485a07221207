"""The gradient of each set of a stack with respect to x."""

from gpuproj.geometry.maps import Gathered, Identity, base_of
from gpuproj.geometry.primitives import LinearMap
from gpuproj.geometry.runs import Runs
from gpuproj.helpers.arrays import Array, NativeArray, is_sparse
from gpuproj.helpers.matrices import csr, index_type

# A product with the transpose for each of so few sets is quicker than one sparse product for all.
_FEW_SETS = 4


def gradients(matrix: LinearMap, parts: Runs, y: Array) -> NativeArray:
    """Row k is the transpose's product with run k of y. The result is dense or CSR."""
    backend, xp, base = parts.backend, parts.xp, base_of(matrix)
    if parts.count == 1:
        return matrix.transposed(y)[None, :]
    if isinstance(base, Identity):
        return xp.reshape(y, (parts.count, -1))
    if parts.count <= _FEW_SETS or not (backend.has_sparse and hasattr(base, "stored")):
        owners = xp.concat([parts.owners] * parts.axes)
        return xp.stack([matrix.transposed(xp.where(owners == k, y, 0.0)) for k in range(parts.count)])
    place, index = backend.place, index_type(parts.total, *base.shape)
    rows = place.put(matrix.rows if isinstance(matrix, Gathered) else place.arange(parts.total), index)
    backend.entries_read += getattr(base, "entries", 0)
    found = csr(place, y, rows, place.put(parts.starts, index), (parts.count, base.shape[0])) @ base.stored
    if is_sparse(found):
        found.sum_duplicates()
    return found
