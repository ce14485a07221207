"""Sides that do not mean what they say: those that stand for no limit, and those that are only rounding."""

import math
from typing import NamedTuple

import numpy as np

from gpuproj.backends.protocol import Backend
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, along_rows, to_host

# Beside a row longer than this, a side of 1e20 is an ordinary number.
_HUGE_NORM = 1e10
# What a few sums leave of two equal numbers, as a part of them.
_ROUNDING = 2.0**-45
# The exponents of float64 span less than two to this power.
_EXPONENT_BITS, _LEAST_EXPONENT = 11, -1022


class Sides(NamedTuple):
    lower: Array
    upper: Array
    were_rounded: NativeArray
    """On the host: whether any has changed. If they have a row for each item, so has this."""


def without_far_sides(xp: Namespace, lower: Array, upper: Array, norms: Array) -> tuple[Array, Array]:
    """Put an infinity for each side that stands for no limit."""
    ordinary = norms <= _HUGE_NORM
    return (
        xp.where(ordinary & (lower <= -checks.NO_LIMIT), -math.inf, lower),
        xp.where(ordinary & (upper >= checks.NO_LIMIT), math.inf, upper),
    )


def without_rounded_sides(backend: Backend, lower: Array, upper: Array, norms: Array) -> Sides:
    """Put zero for each side that an empty row misses by mere rounding, beside the median size of the other sides.

    An empty row has no length to measure its excess by, so otherwise any miss would be a proof of infeasibility.
    """
    xp, is_empty = backend.xp, norms == 0
    if not backend.anywhere(bool(xp.any(is_empty))):
        return Sides(lower, upper, np.False_)
    is_missed = is_empty & ((lower > 0) | (upper < 0))
    if not backend.anywhere(bool(xp.any(is_missed))):
        return Sides(lower, upper, np.False_)
    sizes = [xp.where(is_missed | xp.isinf(side), 0.0, xp.abs(side)) for side in (lower, upper)]
    least = _ROUNDING * _median(backend, xp.concat(sizes, axis=is_missed.ndim - 1))
    is_rounding = is_missed & (xp.maximum(lower, -upper) <= (least if is_missed.ndim == 1 else least[:, None]))
    changes = backend.total(sums=[along_rows(xp.sum, xp.astype(is_rounding, xp.float64))])[1][0]
    lower, upper = xp.where(is_rounding & (lower > 0), 0.0, lower), xp.where(is_rounding & (upper < 0), 0.0, upper)
    return Sides(lower, upper, np.asarray(to_host(changes)) > 0)


def _median(backend: Backend, sizes: Array) -> Array:
    """Find the largest power of two that over half of the positive sizes reach, along the last axis.

    It is a bisection, which needs only counts, and so works over ranks.
    """
    xp = backend.xp

    def count(mask: Array) -> Array:
        return backend.total(sums=[along_rows(xp.sum, xp.astype(mask, xp.float64))])[1][0]

    total = count(sizes > 0)
    exponent = 0 * total + _LEAST_EXPONENT
    for bit in reversed(range(_EXPONENT_BITS)):
        level = 2.0 ** (exponent + 2**bit)
        is_reached = 2 * count(sizes >= (level if sizes.ndim == 1 else level[:, None])) > total
        exponent = xp.where(is_reached, exponent + 2**bit, exponent)
    return 2.0**exponent
