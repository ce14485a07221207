"""Validation of a matrix, and its reduction to one of three forms: canonical CSR, dense, or an operator."""

import math
import zlib
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from array_api_compat import is_pydata_sparse_array

from gpuproj.helpers import checks
from gpuproj.helpers.arrays import (
    HOST,
    NativeArray,
    Place,
    along_rows,
    first_true,
    is_operator,
    is_sparse,
    place_of,
    to_host,
)
from gpuproj.helpers.foreign import native

# A row's tolerance is relative to its norm, but to no more than this many times its smallest entry, or than this.
ENTRY_RANGE = 100.0
# The values that a checksum on a device takes at once.
_CHECKSUM_CHUNK = 1 << 22


def checked_matrix(name: str, A: Any) -> NativeArray:
    """`A` with finite float32 or float64 entries. It shares memory with the original where it can, and never writes."""
    A = native(A)
    if is_operator(A):
        if not hasattr(A, "rmatvec") or len(getattr(A, "shape", ())) != 2:
            raise TypeError(f"{name} is an operator, so it needs `shape` (rows, columns), `matvec` and `rmatvec`")
        if np.dtype(getattr(A, "dtype", None)).kind == "c":
            raise TypeError(f"{name} must be real, but it is an operator on complex numbers. {checks.FOR_COMPLEX_DATA}")
        return A
    if is_pydata_sparse_array(A) and A.ndim == 2 and A.fill_value == 0:
        A = A.asformat("coo").to_scipy_sparse()
    if is_pydata_sparse_array(A) or not is_sparse(A):
        A = checks.real_array(name, A)
    if len(A.shape) != 2:
        raise ValueError(f"{name} must be a matrix, with two dimensions, not of shape {tuple(A.shape)}")
    # A sum is the cheapest test for NaN and infinity, and its overflow only costs a closer look.
    with np.errstate(all="ignore"):
        return _checked_sparse(name, A) if is_sparse(A) else _checked_dense(name, A)


def stored_entries(A: NativeArray) -> int:
    """An operator counts as one, so that each of its products is half a pass."""
    return 1 if is_operator(A) else int(A.data.shape[0] if is_sparse(A) else A.shape[0] * A.shape[1])


def csr(
    place: Place, data: NativeArray, indices: NativeArray, indptr: NativeArray, shape: tuple[int, int]
) -> NativeArray:
    """A CSR matrix of the library at `place` around these very arrays, known to be sorted and free of duplicates."""
    if place.library == "cupy":
        # CuPy's constructor would wait for the device, to read both ends of indptr.
        matrix = sparse_module(place).csr_array(shape, dtype=data.dtype)
        matrix.data, matrix.indices, matrix.indptr = data, indices, indptr
    else:
        matrix = scipy.sparse.csr_array((data, indices, indptr), shape=shape)
    matrix.has_canonical_format = True
    return matrix


def host_csr(A: NativeArray) -> NativeArray:
    """A stored matrix as SciPy's CSR in float64, with no copy if it is that."""
    if is_sparse(A := to_host(A)):
        return scipy.sparse.csr_array(A, dtype=float)
    # SciPy's own way, through COO, takes three times as long.
    rows, columns = np.nonzero(A)
    return csr(HOST, A[rows, columns].astype(float), columns, np.searchsorted(rows, np.arange(len(A) + 1)), A.shape)


def index_type(*sizes: int) -> Any:
    """The narrowest type for indices up to these sizes."""
    return np.int32 if max(sizes) < 2**31 else np.int64


def put_csr(place: Place, A: NativeArray) -> NativeArray:
    """A canonical CSR matrix at `place`. A device gets the narrowest indices that will do."""
    if place is HOST:
        return to_host(A)
    xp, index = place_of(A).xp, index_type(A.data.shape[0], *A.shape)
    parts = A.data, xp.astype(A.indices, index, copy=False), xp.astype(A.indptr, index, copy=False)
    data, indices, indptr = map(place.put, parts)
    return csr(place, data, indices, indptr, A.shape)


def stored_arrays(A: NativeArray) -> list[NativeArray]:
    return [A.data, A.indices, A.indptr] if is_sparse(A) else [A]


def identity_of(A: NativeArray) -> Hashable:
    """Equal for two stored matrices only if they are the same memory."""
    library = place_of(A).library
    if library not in ("numpy", "cupy"):
        return id(A)
    arrays = stored_arrays(A)
    addresses = (array.data.ptr if library == "cupy" else array.ctypes.data for array in arrays)
    return tuple(A.shape), *addresses, *((array.shape, array.strides, array.dtype) for array in arrays)


def stacked_rows(place: Place, matrices: Sequence[NativeArray]) -> NativeArray:
    """Dense or canonical CSR matrices, one below another. It is on the host if they all are, and else at `place`."""
    if len(matrices) == 1:
        return matrices[0]
    place = HOST if all(place_of(each) is HOST for each in matrices) else place
    xp = place.xp
    if not is_sparse(matrices[0]):
        return xp.concat([place.put(each) for each in matrices])
    matrices = [put_csr(place, each) for each in matrices]
    data, indices = (xp.concat([getattr(each, name) for each in matrices]) for name in ("data", "indices"))
    lengths = xp.concat([each.indptr[1:] - each.indptr[:-1] for each in matrices])
    shape = lengths.shape[0], matrices[0].shape[1]
    index = index_type(data.shape[0], *shape)
    indptr = xp.astype(xp.cumulative_sum(lengths, dtype=xp.int64, include_initial=True), index)
    return csr(place, data, xp.astype(indices, index, copy=False), indptr, shape)


def checksum(array: NativeArray) -> int:
    """A number that changes with any value of the array, or its position."""
    place = place_of(array)
    if place.library != "cupy":
        array = to_host(array)
        return zlib.crc32(np.ascontiguousarray(array.T if array.flags.f_contiguous else array).data)
    xp = place.xp
    words, sums = xp.reshape(xp.ascontiguousarray(array), (-1,)).view(xp.uint32), []
    for start in range(0, words.shape[0], _CHECKSUM_CHUNK):
        chunk = xp.astype(words[start : start + _CHECKSUM_CHUNK], xp.int64)
        # Any constant with well-mixed bits will do. The products wrap around.
        mixed = (place.arange(chunk.shape[0]) + 1) * 0x1E3779B97F4A7C15
        sums.append(xp.sum(chunk * ((mixed * (mixed // 2**29)) | 1)))
    return zlib.crc32(to_host(xp.stack(sums))) if sums else 0


def least_entries(A: NativeArray) -> NativeArray:
    """The smallest nonzero magnitude in each row of a dense or a CSR matrix, and infinity where there is none."""
    place = place_of(A)
    xp, values = place.xp, A.data if is_sparse(A) else A
    magnitudes = xp.where(values == 0, math.inf, xp.abs(values))
    if not is_sparse(A):
        return along_rows(xp.min, magnitudes)
    least: NativeArray = place.full(A.shape[0], math.inf, values.dtype)
    if place is HOST:
        filled = A.indptr[1:] > A.indptr[:-1]
        least[filled] = np.minimum.reduceat(magnitudes, A.indptr[:-1][filled])
    else:
        lower_at(least, entry_rows(place, A.indptr, values.shape[0]), magnitudes)
    return least


def lower_at(least: NativeArray, positions: NativeArray, values: NativeArray) -> None:
    """CuPy's `minimum.at`, for floats that are not negative. On their bits, since it would round them to float32."""
    xp = place_of(least).xp
    bits = xp.uint64 if least.dtype == xp.float64 else xp.uint32
    xp.minimum.at(least.view(bits), positions, values.view(bits))


def tolerance_scale(xp: Any, norms: NativeArray, least: NativeArray) -> NativeArray:
    """What a row's excess is measured against, unless its side is larger. One huge entry cannot excuse the others."""
    return xp.minimum(norms, ENTRY_RANGE * xp.maximum(xp.astype(least, norms.dtype, copy=False), 1.0))


def sparse_module(place: Place) -> Any:
    if place.library == "cupy":
        import cupyx.scipy.sparse

        return cupyx.scipy.sparse
    return scipy.sparse


def spread(A: NativeArray, per_row: NativeArray) -> NativeArray:
    """For each stored entry of a CSR matrix, the value of its row."""
    place = place_of(A)
    if place.library == "numpy":
        return np.repeat(per_row, np.diff(A.indptr))
    return place.xp.take(per_row, entry_rows(place, A.indptr, A.data.shape[0]))


def entry_rows(place: Place, indptr: NativeArray, entries: int) -> NativeArray:
    # `repeat` would make a device report its output size to the host.
    return place.xp.searchsorted(indptr[1:], place.arange(entries), side="right")


def dense_part(A: NativeArray, rows: NativeArray, columns: NativeArray, longest: int) -> NativeArray:
    """Those rows and ascending columns of a CSR matrix whose rows have at most `longest` entries. No device waits."""
    place = place_of(A)
    if place is HOST:
        return (A[rows] if columns.size == A.shape[1] else A[rows][:, columns]).toarray()
    xp, count, width = place.xp, rows.shape[0], columns.shape[0]
    # Entries past a row's end, and those in other columns, all go to one more column.
    slots, cells = place.full(A.shape[1], width, xp.int64), place.full((count, width + 1), 0, A.dtype)
    slots[columns] = place.arange(width)
    entries = xp.take(A.indptr, rows)[:, None] + place.arange(longest)
    is_own = entries < xp.take(A.indptr, rows + 1)[:, None]
    entries = xp.where(is_own, entries, 0)
    cells[place.arange(count)[:, None], xp.where(is_own, slots[A.indices[entries]], width)] = A.data[entries]
    return cells[:, :width]


def with_values_as(A: NativeArray, dtype: Any) -> NativeArray:
    """In that precision, with no copy if it has it. The indices are shared."""
    place = place_of(A)
    values = place.xp.astype(A.data if is_sparse(A) else A, dtype, copy=False)
    return csr(place, values, A.indices, A.indptr, A.shape) if is_sparse(A) else values


def with_scaled_rows(A: NativeArray, scale: NativeArray, dtype: Any) -> NativeArray:
    """A copy of the values of `A` with row i multiplied by `scale[i]`. The indices are shared."""
    place = place_of(A)
    if not is_sparse(A):
        return place.xp.astype(A * scale[:, None], dtype, copy=False)
    data = spread(A, scale)
    data *= A.data
    return csr(place, place.xp.astype(data, dtype, copy=False), A.indices, A.indptr, A.shape)


def with_scaled_columns(A: NativeArray, scale: NativeArray) -> NativeArray:
    """A copy of the values of `A` with column j multiplied by `scale[j]`. The indices are shared."""
    place = place_of(A)
    with place.active():
        if not is_sparse(A):
            return A * place.put(scale)
        return csr(place, A.data * place.xp.take(place.put(scale), A.indices), A.indices, A.indptr, A.shape)


def _checked_dense(name: str, A: NativeArray) -> NativeArray:
    xp = place_of(A).xp
    if A.dtype not in (xp.float32, xp.float64):
        A = xp.astype(A, xp.float64)
    if not bool(xp.isfinite(xp.sum(A))):
        checks.require_finite(name, A)
    return A


def _checked_sparse(name: str, A: NativeArray) -> NativeArray:
    place = place_of(A)
    xp = place.xp
    _check_structure(name, A, xp)
    if A.dtype.kind != "c" and A.dtype not in (np.float32, np.float64):
        # Before duplicates are summed, since small integers would wrap around.
        A = _with_float_values(A, xp)
    source = A.tocsr()
    stored = int(source.indptr[-1])
    # A new wrapper, so that no cached flag of the caller's is trusted or set.
    parts = (source.data[:stored], source.indices[:stored], source.indptr)
    matrix = sparse_module(place).csr_array(tuple(xp.ascontiguousarray(part) for part in parts), shape=A.shape)
    if not matrix.has_canonical_format:
        matrix = matrix.copy() if A.format == "csr" else matrix
        matrix.sum_duplicates()
    if matrix.dtype.kind == "c":
        where = _locate(matrix, first_true(xp.imag(matrix.data) != 0))
        where = f", first at {where}" if where else ""
        raise TypeError(f"{name} must be real, but it holds complex numbers{where}. {checks.FOR_COMPLEX_DATA}")
    if not bool(xp.isfinite(xp.sum(matrix.data))):
        where = _locate(matrix, first_true(~xp.isfinite(matrix.data)))
        if where:
            raise ValueError(f"{name} has a NaN or an infinity at {where}")
    return matrix


def _with_float_values(A: NativeArray, xp: Any) -> NativeArray:
    entries = A.tocoo()
    return type(entries)((xp.astype(entries.data, xp.float64), (entries.row, entries.col)), shape=A.shape)


def _locate(A: NativeArray, entry: int | None) -> str:
    if entry is None:
        return ""
    return f"row {first_true(A.indptr[1:] > entry)}, column {int(A.indices[entry])}"


def _check_structure(name: str, A: NativeArray, xp: Any) -> None:
    """Compiled conversions and products trust the index arrays, so they are checked before any of those runs."""
    if A.format == "coo":
        for axis, indices, size in zip(("row", "column"), (A.row, A.col), A.shape, strict=True):
            if indices.shape != A.data.shape:
                raise ValueError(f"{name} is corrupt: its {axis} indices and its values differ in number")
            bad = _first_outside(indices, size, xp)
            if bad is not None:
                raise ValueError(f"{name} has {axis} index {int(indices[bad])}, outside its shape {A.shape}")
    elif A.format in ("csr", "csc", "bsr"):
        rows, columns = (size // block for size, block in zip(A.shape, getattr(A, "blocksize", (1, 1)), strict=True))
        major, lines, width = ("column", columns, rows) if A.format == "csc" else ("row", rows, columns)
        indptr = A.indptr
        if indptr.shape != (lines + 1,) or int(indptr[0]) != 0:
            raise ValueError(f"{name} is corrupt: indptr must start at 0 and have {lines + 1} entries")
        bad = first_true((indptr[1:] < indptr[:-1]) | (indptr[1:] > min(A.indices.shape[0], A.data.shape[0])))
        if bad is not None:
            raise ValueError(f"{name} is corrupt: indptr falls, or passes the stored entries, at {major} {bad}")
        bad = _first_outside(A.indices[: int(indptr[-1])], width, xp)
        if bad is not None:
            line = first_true(indptr[1:] > bad)
            raise ValueError(f"{name} has index {int(A.indices[bad])} in {major} {line}, outside its shape {A.shape}")


def _first_outside(indices: NativeArray, size: int, xp: Any) -> int | None:
    if indices.dtype.kind not in "iu":
        raise ValueError(f"the indices of a sparse matrix must be integers, not {indices.dtype}")
    # Seen as unsigned, a negative index is huge, so one maximum tests both ends.
    unsigned = xp.ascontiguousarray(indices).view(f"u{indices.dtype.itemsize}")
    if indices.shape[0] == 0 or int(xp.max(unsigned)) < min(size, 2 ** (8 * indices.dtype.itemsize - 1)):
        return None
    return first_true((indices < 0) | (indices >= size))
