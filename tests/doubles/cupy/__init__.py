"""A test double of CuPy. See ../README.md."""

import builtins
from types import SimpleNamespace

import numpy as np

from cupy import cuda, fft, linalg
from cupy._array import compute, ndarray, unwrap, wrap
from cupy._ledger import current, ledger
from cupy._raw import RawModule

__version__ = "0+double"

# The functions that launch a kernel, with the keywords that each accepts.
FUNCTIONS = {
    **dict.fromkeys(("abs", "sqrt", "hypot", "isfinite", "isinf", "isnan", "imag", "nextafter", "log2", "floor"), ()),
    **dict.fromkeys(("exp", "expm1", "log", "log1p"), ()),
    **dict.fromkeys(("maximum", "minimum", "where", "argmax", "count_nonzero"), ()),
    **dict.fromkeys(("zeros", "ones", "full", "zeros_like", "ones_like", "full_like", "empty_like"), ("dtype",)),
    **dict.fromkeys(("min", "all", "take", "stack", "concatenate", "sort"), ("axis",)),
    **dict.fromkeys(("max", "any"), ("axis", "keepdims")),
    "sum": ("axis", "dtype", "keepdims"),
    "cumsum": ("axis", "dtype"),
    "arange": ("stop", "step", "dtype"),
    "searchsorted": ("side",),
}
# array-api-compat gives these other names as it is imported. gpuproj calls none of them.
UNUSED = ["arccos", "arccosh", "arcsin", "arcsinh", "arctan", "arctan2", "arctanh", "left_shift", "right_shift"]
UNUSED += ["invert", "power", "round"]
LONGEST_LINE = 4096
# CuPy takes these from NumPy.
TYPES = [
    "bool_",
    "dtype",
    "finfo",
    "iinfo",
    "isdtype",
    "issubdtype",
    "integer",
    "intp",
    "float32",
    "float64",
    "complex64",
    "complex128",
]
TYPES += [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]


def _function(name, keywords):
    def call(*arguments, **given):
        if set(given) - set(keywords):
            raise TypeError(f"the double's {name} has only the keywords {keywords}, not {set(given)}")
        if name not in ("zeros", "ones", "full", "arange", "stack", "concatenate"):
            assert builtins.any(isinstance(argument, ndarray) for argument in arguments), f"{name} needs a device array"
        if name in ("stack", "concatenate"):
            assert builtins.all(isinstance(part, ndarray) for part in arguments[0]), f"{name} needs device arrays"
            # CuPy copies each small part with a kernel of its own.
            ledger.launches += len(arguments[0]) - 1
        if name in ("sum", "max", "min") and given.get("axis") is not None and arguments[0].ndim > 1:
            # Each result gets one block of threads, however many values it is made from.
            assert (
                arguments[0].shape[given["axis"]] <= LONGEST_LINE
                or arguments[0].size >= 1000 * arguments[0].shape[given["axis"]]
            ), "this reduction leaves a GPU idle"
        return compute(getattr(np, name), *arguments, **given)

    return call


def _minimum_at(target, positions, values):
    """CuPy's atomic minimum of float64 values calls `fminf`."""
    np.minimum.at(target, positions, values)
    if target.dtype == np.float64:
        target[positions] = target[positions].astype(np.float32)
    return 0


globals().update({name: _function(name, keywords) for name, keywords in FUNCTIONS.items()}, **dict.fromkeys(UNUSED))
globals()["minimum"].at = lambda *operands: compute(_minimum_at, *operands)
globals().update({name: getattr(np, name) for name in TYPES})


def empty(shape, dtype=float):
    """Filled with values that spoil any result that reads them."""
    dtype = np.dtype(dtype or float)
    return wrap(np.full(shape, np.nan if dtype.kind == "f" else 113, dtype))


def array(obj, dtype=None, copy=True):
    if not isinstance(obj, ndarray):
        ledger.uploaded += np.size(obj)
        ledger.pinned = builtins.max(ledger.pinned, np.asarray(obj).nbytes)
        return wrap(np.array(obj, dtype))
    if obj._device != current.device:
        return wrap(np.array(obj._values, dtype))
    return obj.astype(dtype or obj.dtype, copy=copy)


def asarray(a, dtype=None):
    return array(a, dtype, copy=False)


def ascontiguousarray(a):
    return a if a.flags.c_contiguous else a.copy()


def dot(a, b, out):
    assert a.dtype == b.dtype == out.dtype and out.flags.c_contiguous
    ledger.launch()
    np.dot(unwrap(a), unwrap(b), out=unwrap(out))
    return out


def reshape(a, shape):
    return a.reshape(shape)


def transpose(a, axes):
    return a._view(unwrap(a).transpose(axes))


def flatnonzero(a):
    ledger.wait(1)
    return compute(np.flatnonzero, a)


def get_default_memory_pool():
    return SimpleNamespace(free_bytes=lambda: 0)


def asnumpy(a):
    return a.get()


__all__ = ["RawModule", "array", "asarray", "ascontiguousarray", "asnumpy", "cuda", "empty", "fft", "flatnonzero"]
__all__ += ["dot", "get_default_memory_pool", "linalg", "ndarray", "reshape", "transpose", *FUNCTIONS, *UNUSED, *TYPES]
