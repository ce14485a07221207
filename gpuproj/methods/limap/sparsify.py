"""A copy of a large matrix without its many tiny entries, such as the scattered dose of a beamlet."""

from gpuproj.backends.protocol import Matrix
from gpuproj.helpers.arrays import Array, is_sparse, ratio, to_host
from gpuproj.helpers.matrices import csr

# The entries that are dropped have this part of the sum of squares. The copy pays if it has at most the second part of
# the entries, since it is read entry by entry and needs exact products beside it.
_DROPPED_SQUARES, _MOST_KEPT = 1e-3, 0.2
# With less of a column's squares, steps would go too far in its variable.
_LEAST_OF_A_COLUMN = 0.5
_SAMPLE = 100_000
# Entries at a time: on the host they stay in the cache, and on a device each chunk takes a wait.
_HOST_CHUNK, _DEVICE_CHUNK = 2**16, 2**24


def sparsified(matrix: Matrix, weights: Array, column_squares: Array) -> Matrix | None:
    """Return the copy, if there is a good one. The squares are those of the matrix, with these weights for its rows."""
    backend, xp = matrix.backend, matrix.backend.xp
    if not (matrix.has_rows and is_sparse(A := matrix.stored)):
        return None
    units = xp.astype(ratio(xp, 1.0, xp.sqrt(column_squares)), A.data.dtype)

    def sizes(entries: slice) -> Array:
        """Beside the length of their column, so that its unit does not matter."""
        return xp.abs(A.data[entries]) * xp.take(units, A.indices[entries])

    # An odd stride, so that the sample does not keep to a few columns.
    sample = to_host(sizes(slice(0, None, matrix.entries // _SAMPLE | 1))).astype(float)
    sample.sort()
    squares = (sample * sample).cumsum()
    least = float(sample[(squares < _DROPPED_SQUARES * squares[-1]).sum()])
    if (sample >= least).mean() > _MOST_KEPT:
        return None
    chunk = _HOST_CHUNK if backend.reads_are_free else _DEVICE_CHUNK
    starts = range(0, matrix.entries, chunk)
    kept = xp.concat([start + backend.positions(sizes(slice(start, start + chunk)) >= least) for start in starts])
    indptr = xp.astype(xp.searchsorted(kept, xp.astype(A.indptr, xp.int64)), A.indptr.dtype)
    stored = csr(backend.place, xp.take(A.data, kept), xp.take(A.indices, kept), indptr, A.shape)
    found = backend.matrix(stored, matrix.dtype).view(backend, matrix.scale)
    is_whole = xp.all(found.column_squares(weights) >= _LEAST_OF_A_COLUMN * column_squares)
    return found if backend.read(is_whole)[0] else None
