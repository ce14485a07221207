"""A device array: it computes like NumPy's, and is at least as strict as CuPy's."""

import operator
from types import SimpleNamespace

import numpy as np

from cupy._ledger import current, ledger
from cupy.cuda import Device, OutOfMemoryError


def wrap(values):
    values = np.asarray(values)
    ledger.allocations += 1
    if values.nbytes > ledger.memory_limit:
        raise OutOfMemoryError(f"Out of memory allocating {values.nbytes:,} bytes")
    return ndarray(values, current.device)


def unwrap(value):
    """The operand of a kernel."""
    if isinstance(value, ndarray):
        if value._device != current.device:
            raise ValueError(f"the array is on device {value._device}, but the current one is {current.device}")
        return value._values
    if isinstance(value, np.ndarray):
        raise TypeError("a NumPy array cannot be the operand of a kernel")
    if isinstance(value, list | tuple):
        return type(value)(map(unwrap, value))
    return value


def compute(function, *arguments, **keywords):
    ledger.launch()
    with np.errstate(all="ignore"):
        result = wrap(function(*unwrap(arguments), **{name: unwrap(value) for name, value in keywords.items()}))
    ledger.written += result.size
    return result


def _index(key):
    parts = key if isinstance(key, tuple) else (key,)
    if any(isinstance(part, list) or getattr(part, "dtype", None) == np.dtype(bool) for part in parts):
        raise TypeError("indexing by a mask or a list is not in the double: it would make the host wait")
    return unwrap(parts if any(part is Ellipsis for part in parts) else (*parts, ...))


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, values, device):
        self._values, self._device = values, device

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __repr__(self):
        return f"double({self._values!r})"

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key):
        if isinstance(key, ndarray):
            return compute(lambda values: values[_index(key)], self)
        return self._view(self._values[_index(key)])

    def __setitem__(self, key, value):
        ledger.launch()
        unwrap(self)[_index(key)] = unwrap(value)

    def _view(self, values):
        return ndarray(values, self._device)

    @property
    def device(self):
        return Device(self._device)

    @property
    def data(self):
        return SimpleNamespace(ptr=self._values.ctypes.data)

    @property
    def T(self):
        return self._view(self._values.T)

    @property
    def mT(self):
        return self._view(self._values.mT)

    def get(self):
        ledger.wait(self.size)
        return self._values.copy()

    def set(self, arr):
        assert type(arr) is np.ndarray and (arr.shape, arr.dtype) == (self.shape, self.dtype)
        ledger.uploaded += arr.size
        unwrap(self)[...] = arr

    def reshape(self, shape):
        return self._view(self._values.reshape(shape))

    def view(self, dtype):
        return self._view(self._values.view(dtype))

    def copy(self):
        return compute(np.array, self, order="C")

    def astype(self, dtype, copy=True):
        return self if self.dtype == dtype and not copy else compute(np.ndarray.astype, self, dtype)

    def clip(self, min=None, max=None):
        return compute(np.clip, self, min, max)

    def max(self):
        return compute(np.max, self)


def _in_place(name):
    def apply(self, other):
        compute(getattr(operator, name), self, other)
        return self

    return apply


def _binary(name, reflected):
    def apply(self, other):
        return compute(getattr(operator, name), *((other, self) if reflected else (self, other)))

    return apply


for _name in ("shape", "dtype", "ndim", "size", "nbytes", "itemsize", "flags", "strides"):
    setattr(ndarray, _name, property(lambda self, name=_name: getattr(self._values, name)))
for _kind in (bool, int, float):
    setattr(ndarray, f"__{_kind.__name__}__", lambda self, kind=_kind: kind(self.get()))
for _name in ("neg", "abs", "invert"):
    setattr(ndarray, f"__{_name}__", lambda self, name=_name: compute(getattr(operator, name), self))
for _name in ("lt", "le", "gt", "ge", "eq", "ne"):
    setattr(ndarray, f"__{_name}__", _binary(f"__{_name}__", reflected=False))
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"):
    setattr(ndarray, f"__{_name}__", _binary(f"__{_name}__", reflected=False))
    setattr(ndarray, f"__r{_name}__", _binary(f"__{_name}__", reflected=True))
    setattr(ndarray, f"__i{_name}__", _in_place(f"__i{_name}__"))
