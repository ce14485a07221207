"""Validation of the numbers and vectors that users pass in."""

import math
import numbers
from typing import Any

import numpy as np
from array_api_compat import is_array_api_obj, is_pydata_sparse_array

from gpuproj.helpers.arrays import NativeArray, Place, first_true, is_sparse, place_of
from gpuproj.helpers.foreign import native

# Modelling tools write this, or more, for "no limit".
NO_LIMIT = 1e20
FOR_COMPLEX_DATA = 'Stack the real and the imaginary parts, as the recipe "MRI" in docs/losses.md does'


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    number = float(value)
    if not (number.is_integer() and number >= least):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(number)


def real_number(name: str, value: Any, low: float = 0, high: float = math.inf, *, closed: bool = False) -> float:
    """A number strictly between `low` and `high`; with `closed`, it may equal `low`."""
    if not isinstance(value, numbers.Real) and is_array_api_obj(value) and value.ndim == 0:
        value = float(native(value))
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if not (low < number < high or (closed and number == low)):
        raise ValueError(f"{name} must lie in {'[' if closed else '('}{low:g}, {high:g}), not {value!r}")
    return number


def real_array(name: str, value: Any) -> NativeArray:
    """`value` as a dense array of real numbers, in the library that it came in."""
    if type(value) is np.ndarray and value.dtype == float:
        return value
    if type(value) is float:
        return np.asarray(value)
    value = native(value)
    if is_pydata_sparse_array(value):
        value = value.todense()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has a masked value at {_position(np.ma.getmaskarray(value))}: fill it in")
    if place_of(value).library == "numpy":
        value = _host_array(name, value)
    xp = place_of(value).xp
    if xp.isdtype(value.dtype, "complex floating"):
        where = _position(xp.imag(value) != 0)
        where = f", first at {where}" if where else ""
        raise TypeError(f"{name} must be real, but it holds complex numbers{where}. {FOR_COMPLEX_DATA}")
    return value


def _host_array(name: str, value: Any) -> NativeArray:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a regular array: its rows differ in length") from error
    if array.dtype.kind in "biufc":
        return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
    strangers = np.array([not isinstance(entry, numbers.Number) for entry in array.flat], dtype=bool)
    if strangers.any():
        where = f" at {_position(strangers.reshape(array.shape))}" if array.ndim else ""
        raise TypeError(f"{name} must hold numbers, but it has {array.reshape(-1)[strangers][:1].item()!r}{where}")
    return array.astype(complex if any(isinstance(entry, complex) for entry in array.flat) else float)


def _position(mask: NativeArray) -> str:
    flat = first_true(mask)
    if flat is None:
        return ""
    if mask.ndim == 2:
        return f"row {flat // mask.shape[1]}, column {flat % mask.shape[1]}"
    return f"index {flat}"


def require_finite(name: str, array: NativeArray) -> None:
    xp = place_of(array).xp
    where = _position(~xp.isfinite(array))
    if where:
        raise ValueError(f"{name} has a NaN or an infinity at {where}")


def vector(name: str, value: Any, size: int, unit: str, place: Place) -> NativeArray:
    """A private float64 vector with one entry for each `unit` ("row" or "column" of A, or such as "row of B").

    A scalar is repeated, and an image is flattened in C order.
    """
    value = native(value)
    array = real_array(name, value.toarray() if is_sparse(value) and not is_pydata_sparse_array(value) else value)
    xp = place.xp
    array = xp.astype(place.put(array), xp.float64, copy=True)
    if array.ndim == 0:
        array = array + place.full(size, 0, xp.float64)
    if math.prod(array.shape) != size:
        each = unit if " " in unit else f"{unit} of A"
        raise ValueError(
            f"{name} must be a scalar or have {size} entries, one for each {each}, not shape {tuple(array.shape)}"
        )
    array = xp.reshape(array, (size,))
    bad = first_true(xp.isnan(array))
    if bad is not None:
        raise ValueError(f"{name} is NaN at {unit.split()[0]} {bad}")
    return array


def finite_vector(name: str, value: Any, size: int, unit: str, place: Place) -> NativeArray:
    array = vector(name, value, size, unit, place)
    reject(name, array, place.xp.isinf(array), unit, "it must be finite")
    return array


def reject(name: str, array: NativeArray, mask: NativeArray, unit: str, rule: str) -> None:
    bad = first_true(mask)
    if bad is not None:
        raise ValueError(f"{name} is {float(array[bad]):g} at {unit.split()[0]} {bad}: {rule}")


def require_ordered(
    names: tuple[str, str], low: NativeArray, high: NativeArray, unit: str, where: NativeArray = True
) -> None:
    bad = first_true((low > high) & where)
    if bad is not None:
        raise ValueError(
            f"{names[0]} exceeds {names[1]} at {unit.split()[0]} {bad}: {float(low[bad])!r} > {float(high[bad])!r}"
        )


def interval(
    names: tuple[str, str], low: Any, high: Any, size: int, unit: str, place: Place
) -> tuple[NativeArray, NativeArray]:
    """Two sides as vectors, with an infinity for a side that is `None`."""
    low = vector(names[0], without_none(low, -math.inf), size, unit, place)
    high = vector(names[1], without_none(high, math.inf), size, unit, place)
    reject(names[0], low, low == math.inf, unit, "no number is that large; -inf means no lower side")
    reject(names[1], high, high == -math.inf, unit, "no number is that small; inf means no upper side")
    require_ordered(names, low, high, unit, (low > -NO_LIMIT) & (high < NO_LIMIT))
    return low, high


def without_none(side: Any, infinity: float) -> Any:
    """Put the infinity in place of each `None`, in lists of any depth."""
    if isinstance(side, list | tuple) or (isinstance(side, np.ndarray) and side.dtype == object and side.ndim):
        return [entry if type(entry) is float else without_none(entry, infinity) for entry in side]
    return infinity if side is None else side


def is_rounded(value: Any) -> bool:
    """Say whether an array, or anything in a list or a pair of bounds, has floats of fewer than 64 bits."""
    if isinstance(value, list | tuple):
        return any(is_rounded(entry) for entry in value if type(entry) not in (float, int))
    if hasattr(value, "lb") and hasattr(value, "ub"):
        return is_rounded((value.lb, value.ub))
    if type(value) is np.ndarray:
        return value.dtype.kind == "f" and value.itemsize < 8
    return str(getattr(value, "dtype", "")).endswith(("float32", "float16"))


def variable_bounds(bounds: Any, size: int, place: Place) -> tuple[NativeArray, NativeArray]:
    if bounds is None:
        low = high = None
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # scipy.optimize.Bounds stores a scalar as an array of one entry.
        low, high = (side[0] if np.shape(side) == (1,) else side for side in (bounds.lb, bounds.ub))
    elif _is_low_and_high(bounds, size):
        low, high = bounds
    else:
        raise ValueError(
            "bounds must be a tuple (low, high) of scalars or vectors, or a scipy.optimize.Bounds, and not a sequence "
            "of pairs. For 0 <= x <= 1, write bounds=(0, 1) or bounds=(np.zeros(n), np.ones(n)); "
            "to convert pairs, write bounds=tuple(map(list, zip(*pairs)))"
        )
    low, high = interval(("bounds[0]", "bounds[1]"), low, high, size, "column", place)
    return place.xp.where(low > -NO_LIMIT, low, -math.inf), place.xp.where(high < NO_LIMIT, high, math.inf)


def _is_low_and_high(bounds: Any, size: int) -> bool:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        return False
    if isinstance(bounds, list):
        return all(side is None or isinstance(side, numbers.Real) for side in bounds)
    # With two variables, ((0, 1), (0, 1)) reads as pairs just as well.
    return not (size == 2 and all(isinstance(side, tuple) for side in bounds))
