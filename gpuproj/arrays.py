"""Which library and device an array lives on, and how it moves between them."""

import contextlib
import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from array_api_compat import array_namespace, device, is_array_api_obj
from array_api_compat import numpy as numpy_namespace

# The array API has no static type that covers NumPy, CuPy and their sparse matrices.
Array: TypeAlias = Any


class Place(NamedTuple):
    """An array-API namespace and one of its devices."""

    xp: Any
    device: Any

    @property
    def library(self) -> str:
        return str(self.xp.__name__).removeprefix("array_api_compat.")

    def active(self) -> contextlib.AbstractContextManager[Any]:
        """CuPy works on its current device, wherever the arrays are."""
        return type(self.device)(self.device.id) if self.library == "cupy" else contextlib.nullcontext()

    def put(self, value: Any, dtype: Any = None) -> Array:
        """Bring `value` here, with no copy if it is here already."""
        source = place_of(value)
        if source.library == self.library:
            return self.xp.asarray(value, dtype=dtype, device=self.device)
        return self.xp.asarray(to_host(value), dtype=dtype, device=self.device)

    def full(self, shape: int | tuple[int, ...], value: float, dtype: Any) -> Array:
        return self.xp.full(shape, value, dtype=dtype, device=self.device)

    def arange(self, stop: int) -> Array:
        return self.xp.arange(stop, dtype=self.xp.int64, device=self.device)


HOST = Place(numpy_namespace, "cpu")


def is_sparse(value: Any) -> bool:
    return hasattr(value, "tocsr") and hasattr(value, "nnz")


def is_operator(value: Any) -> bool:
    return hasattr(value, "matvec") and not is_sparse(value)


def place_of(value: Any) -> Place:
    """Where a dense array or a sparse matrix lives. Everything else counts as host data."""
    if is_sparse(value):
        value = getattr(value, "data", None)
    if isinstance(value, np.ndarray | np.generic | list | tuple | float | int | None) or not is_array_api_obj(value):
        return HOST
    return Place(array_namespace(value), device(value))


def to_host(value: Any) -> Array:
    """The NumPy or SciPy form of an array from any library."""
    library = place_of(value).library
    if library == "numpy":
        return value
    return value.get() if library == "cupy" else np.from_dlpack(value, device="cpu")


def clip(xp: Any, x: Array, low: Array, high: Array) -> Array:
    # array-api-compat's own clip writes through masks, which makes a GPU wait.
    return xp.minimum(xp.maximum(x, low), high)


def ratio(xp: Any, top: Array, bottom: Array) -> Array:
    """top / bottom, and zero where bottom is not positive."""
    return top / xp.where(bottom > 0, bottom, math.inf)


def largest(xp: Any, magnitudes: Array) -> Array:
    """The maximum of nonnegative values, and zero when there are none."""
    return xp.max(magnitudes) if magnitudes.shape[0] else xp.sum(magnitudes)


def first_true(mask: Array) -> int | None:
    """The first flat position at which `mask` holds."""
    xp = place_of(mask).xp
    if not bool(xp.any(mask)):
        return None
    return int(xp.argmax(xp.astype(xp.reshape(mask, (-1,)), xp.uint8)))
