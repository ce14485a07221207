"""Which library and device an array lives on, and how it moves between them."""

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from array_api_compat import array_namespace, device, is_array_api_obj, is_pydata_sparse_array

from gpuproj.helpers import host
from gpuproj.helpers.array_types import Array as Array
from gpuproj.helpers.array_types import Namespace as Namespace
from gpuproj.helpers.array_types import NativeArray as NativeArray
from gpuproj.helpers.array_types import Operand as Operand
from gpuproj.helpers.foreign import adapter_of, native

# CuPy's `asarray` spares the host a wait by pinning a whole copy of what it uploads, which suits only small arrays.
_MOST_PINNED_BYTES = 1 << 16
# A device gives each row of a reduction one block of threads, so longer rows than this are reduced in pieces.
_PIECE = 2048
_HOST_TYPES = (np.ndarray, np.generic, list, tuple, float, int, type(None))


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

    def put(self, value: Any, dtype: Any = None) -> NativeArray:
        """Bring `value` here, with no copy if it is here already."""
        if self is HOST and type(value) is np.ndarray:
            return np.asarray(value, dtype)
        value = native(value)
        source = place_of(value)
        if source.library == self.library:
            return self.xp.asarray(value, dtype=dtype, device=self.device)
        value = to_host(value)
        if self.library != "cupy" or getattr(value, "nbytes", 0) <= _MOST_PINNED_BYTES:
            return self.xp.asarray(value, dtype=dtype, device=self.device)
        value = np.asarray(value, dtype, order="C")
        array = self.xp.empty(value.shape, dtype=value.dtype, device=self.device)
        with self.active():
            array.set(value)
        return array

    def full(self, shape: int | tuple[int, ...], value: float, dtype: Any) -> Array:
        return cast(Array, self.xp.full(shape, value, dtype=dtype, device=self.device))

    def arange(self, stop: int) -> NativeArray:
        return self.xp.arange(stop, dtype=self.xp.int64, device=self.device)


HOST = Place(host.namespace, "cpu")


def is_sparse(value: Any) -> bool:
    return hasattr(value, "tocsr") and hasattr(value, "nnz")


def is_operator(value: Any) -> bool:
    return hasattr(value, "matvec") and not is_sparse(value)


def place_of(value: Any) -> Place:
    """Where a dense array or a sparse matrix lives. Everything else counts as host data."""
    if type(value) is np.ndarray:
        return HOST
    if is_sparse(value):
        value = getattr(value, "data", None)
    if isinstance(value, _HOST_TYPES) or not is_array_api_obj(value):
        return HOST
    if (adapter := adapter_of(value)) is not None:
        return place_of(native(adapter.empty_beside(value))) if adapter.is_on_cuda(value) else HOST
    if is_pydata_sparse_array(value):
        return HOST
    return Place(array_namespace(value), device(value))


def first_device(values: Sequence[Any]) -> Place:
    return next((place for place in map(place_of, values) if place is not HOST), HOST)


def home_of_operator(A: Any, vectors: Sequence[Any]) -> Place:
    if any(kind.__module__.startswith("cupyx") for kind in type(A).__mro__):
        import cupy

        return place_of(cupy.empty(0))
    return first_device(vectors)


def to_host(value: Any) -> NativeArray:
    """The NumPy or SciPy form of an array from any library."""
    if type(value) is np.ndarray:
        return value
    value = native(value)
    library = place_of(value).library
    if library == "numpy":
        return value
    return value.get() if library == "cupy" else np.from_dlpack(value, device="cpu")


def clip(xp: Namespace, x: Array, low: Operand, high: Operand) -> Array:
    # array-api-compat's own clip writes through masks, which makes a GPU wait.
    return xp.minimum(xp.maximum(x, low), high)


def ratio(xp: Namespace, top: Operand, bottom: Array) -> Array:
    """top / bottom, and zero where bottom is not positive."""
    return top / xp.where(bottom > 0, bottom, math.inf)


def shrunk(xp: Namespace, values: Array, by: Operand) -> Array:
    """Moved towards zero by that much, but not past it."""
    return values - clip(xp, values, -by, by)


def moved(xp: Namespace, x: Array, t: Array, direction: Array) -> Array:
    return x + t * direction


def largest(xp: Namespace, magnitudes: Array) -> Array:
    """The maximum of nonnegative values, and zero when there are none."""
    return xp.max(magnitudes) if magnitudes.shape[0] else xp.sum(magnitudes)


def along_rows(reduce: Callable[..., Array], values: Array) -> Array:
    """`reduce(values, axis=-1)`, for a sum, a maximum or a minimum of a vector or of a stack of them."""
    place = place_of(values)
    while place is not HOST and values.ndim == 2 and values.shape[1] > _PIECE:
        rows, whole = values.shape[0], values.shape[1] // _PIECE
        pieces = place.xp.reshape(values[:, : whole * _PIECE], (rows, whole, _PIECE))
        rest = [reduce(values[:, whole * _PIECE :], axis=1)[:, None]] if values.shape[1] % _PIECE else []
        values = place.xp.concat([reduce(pieces, axis=2), *rest], axis=1)
    return reduce(values, axis=-1)


def of_items(xp: Namespace, value: Any, chosen: Array) -> Any:
    """Take the chosen items' rows. A number or a vector is shared by all items, and stays as it is."""
    return xp.take(value, chosen, axis=0) if getattr(value, "ndim", 0) >= 2 else value


def columns_of(array: Array, widths: Sequence[int]) -> list[Array]:
    """Cut a matrix into blocks of so many columns."""
    ends = itertools.accumulate(widths)
    # The standard allows no slice to start at the end.
    return [array[:, end - width : end] if width else array[:, :0] for end, width in zip(ends, widths, strict=True)]


def first_true(mask: Array) -> int | None:
    """The first flat position at which `mask` holds."""
    xp = place_of(mask).xp
    if not bool(xp.any(mask)):
        return None
    return int(xp.argmax(xp.astype(xp.reshape(mask, (-1,)), xp.uint8)))
