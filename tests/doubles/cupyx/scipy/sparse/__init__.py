"""Sparse matrices of the double. SciPy computes, and each wait that CuPy 14.2 would make is counted."""

import cupy
import numpy as np
import scipy.sparse
from cupy._array import compute, unwrap, wrap
from cupy._ledger import ledger


class _Sparse:
    __array_ufunc__ = None

    def __init__(self, arg1, shape=None, dtype=None):
        kind = getattr(scipy.sparse, f"{self.format}_array")
        if isinstance(arg1, tuple) and not isinstance(arg1[0], int):
            ledger.wait(2)
            host = kind(unwrap(arg1), shape=shape, dtype=dtype)
        else:
            host = kind(arg1._host() if isinstance(arg1, _Sparse) else arg1, dtype=dtype, copy=True)
        self._adopt(host)

    def _adopt(self, host):
        if host.dtype.kind not in "fcb":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")
        self.shape, self._canonical = host.shape, None
        for part in self._parts:
            setattr(self, part, wrap(getattr(host, part)))
        return self

    def _host(self):
        data, *index = (unwrap(getattr(self, part)) for part in self._parts)
        assert index[0].dtype == index[1].dtype, "cuSPARSE needs one type for both index arrays"
        arrays = (data, tuple(index)) if self.format == "coo" else (data, *index)
        return getattr(scipy.sparse, f"{self.format}_array")(arrays, shape=self.shape)

    @property
    def dtype(self):
        return self.data.dtype

    @property
    def nnz(self):
        return self.data.size

    @property
    def T(self):
        return _of(self._host().T)

    def get(self):
        ledger.wait(self.nnz)
        return self._host().copy()

    def copy(self):
        return _of(self._host().copy())

    def toarray(self):
        return compute(self._host().toarray)

    def tocoo(self):
        return _of(self._host().tocoo())

    def tocsr(self):
        if self.format == "csr":
            return self
        ledger.launch()
        if self.format == "coo" or self.indices.dtype == np.int64:
            ledger.wait(1)
        converted = self._host().tocsr()
        if self.format == "csc":
            # cuSPARSE promises no order within a row.
            order = np.lexsort((-converted.indices, np.repeat(np.arange(self.shape[0]), np.diff(converted.indptr))))
            converted.data, converted.indices = converted.data[order], converted.indices[order]
        return _of(converted)


def _of(host):
    return object.__new__(globals()[f"{host.format}_array"])._adopt(host)


class coo_array(_Sparse):
    format, _parts = "coo", ("data", "row", "col")


class csc_array(_Sparse):
    format, _parts = "csc", ("data", "indices", "indptr")


class csr_array(_Sparse):
    format, _parts = "csr", ("data", "indices", "indptr")

    @property
    def has_canonical_format(self):
        if self._canonical is None:
            ledger.wait(1)
            self._canonical = self._host().has_canonical_format
        return self._canonical

    @has_canonical_format.setter
    def has_canonical_format(self, value):
        self._canonical = value

    def sum_duplicates(self):
        if not self.has_canonical_format:
            host = self._host().copy()
            host.sum_duplicates()
            self._adopt(host)._canonical = True

    def multiply(self, other):
        ledger.wait(1)
        return _of(self._host().multiply(other._host()).tocsr())

    def diagonal(self):
        return compute(self._host().diagonal)

    def sum(self, axis=None):
        return compute(self._host().sum, axis=axis)

    def __matmul__(self, other):
        if isinstance(other, csr_array):
            ledger.wait(1)
            return _of(self._host() @ other._host())
        assert isinstance(other, cupy.ndarray)
        assert other.dtype == self.dtype, "CuPy would convert the whole matrix in every product"
        self.sum_duplicates()
        # CuPy clears the output first.
        ledger.launch()
        # cuSPARSE does not promise the same bits twice, so every third product adds its terms in the other order.
        ledger.products += 1
        A = self._host()
        if ledger.products % 3 == 0:
            order = np.lexsort((-A.indices, np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))))
            A = scipy.sparse.csr_array((A.data[order], A.indices[order], A.indptr), shape=A.shape)
        return compute(A.__matmul__, other)
