"""NumPy as an array-API namespace, without the wrappers that take most of the time on a small problem."""

import functools
import types
from typing import Any

import numpy as np
from array_api_compat import numpy as standard


def _astype(x: Any, dtype: Any, /, *, copy: bool = True) -> Any:
    return x.astype(dtype, copy=copy)


def _full(shape: Any, value: float, *, dtype: Any, device: Any = None) -> Any:
    array = np.empty(shape, dtype)
    array.fill(value)
    return array


def _zeros_like(x: Any, /, *, dtype: Any = None) -> Any:
    return np.zeros(x.shape, x.dtype if dtype is None else dtype)


def _reshape(x: Any, shape: tuple[int, ...], /) -> Any:
    return x.reshape(shape)


def _take(x: Any, indices: Any, /, *, axis: int | None = None) -> Any:
    return x.take(indices, axis)


_REDUCTIONS = {"sum": np.add, "max": np.maximum, "min": np.minimum, "any": np.logical_or, "all": np.logical_and}

namespace = types.ModuleType("numpy")
vars(namespace).update(
    {name: value for name, value in vars(standard).items() if not name.startswith("__")},
    **{name: functools.partial(each.reduce, axis=None) for name, each in _REDUCTIONS.items()},
    **{name: getattr(np, name) for name in ("asarray", "empty", "zeros", "finfo", "count_nonzero")},
    **{each.__name__[1:]: each for each in (_astype, _full, _zeros_like, _reshape, _take)},
)
