"""Assembly of a generated matrix from some of its rows."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse

from gpuproj.helpers.arrays import NativeArray


def row_range(rows: slice | None, m: int) -> range:
    if rows is not None and not (isinstance(rows, slice) and rows.step in (None, 1)):
        raise TypeError(f"rows must be a slice of consecutive rows, not {rows!r}")
    return range(m)[rows or slice(None)]


def batches(rows: range, size: int) -> Iterable[tuple[int, slice]]:
    """The batches of `size` rows that `rows` meets: each one's number, and the part of it that is wanted."""
    for number in range(rows.start // size, -(-rows.stop // size)) if rows else ():
        yield number, slice(max(0, rows.start - number * size), min(size, rows.stop - number * size))


def stack(parts: list[NativeArray], n: int) -> NativeArray:
    """CSR parts as one matrix, with 32-bit indices where they fit."""
    if not parts:
        return scipy.sparse.csr_array((0, n))
    indptr = np.concatenate([[0], *(np.diff(part.indptr) for part in parts)]).cumsum()
    index = np.int32 if max(indptr[-1], n) < 2**31 else np.int64
    data = np.concatenate([part.data for part in parts])
    indices = np.concatenate([part.indices for part in parts], dtype=index)
    return scipy.sparse.csr_array((data, indices, indptr.astype(index)), shape=(indptr.size - 1, n))
